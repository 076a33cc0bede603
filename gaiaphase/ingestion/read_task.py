"""The reading task of an ingest: sources in, spills of the stars that pass the cuts out."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from gaiaphase.errors import GaiaphaseError, InputError
from gaiaphase.ingestion.receipts import Receipt
from gaiaphase.ingestion.sources import Source
from gaiaphase.ingestion.spill import write_spills
from gaiaphase.settings import Settings
from gaiaphase.tables.record import TableRecord
from gaiaphase.tables.stars import apply_cuts


@dataclass(frozen=True)
class BadSource:
    """A source that cannot be used, and why."""

    name: str
    error: InputError


def read_sources(
    folder: Path, settings: Settings, sources: Sequence[Source]
) -> Receipt | BadSource:
    """Stream the sources through the cuts into spills in `folder`."""
    if not folder.is_dir():
        raise GaiaphaseError(
            f"{folder.parent}: a worker cannot see this folder; "
            "ingest needs a file system that all workers share"
        )
    counts: Counter[str] = Counter()
    records: dict[TableRecord, str] = {}
    started: list[str] = []

    def passing() -> Iterator[pa.Table]:
        for source in sources:
            started.append(source.name)
            record, before = source.record(), counts["rows_read"]
            record.resolve(settings, source.name)
            for part in source.read(settings):
                kept, dropped = apply_cuts(part, settings.cuts)
                counts.update(dropped, rows_read=len(part))
                yield kept
            records.setdefault(record.counted(counts["rows_read"] - before), source.name)

    try:
        spills = tuple(write_spills(folder, passing()))
    except InputError as error:
        return BadSource(started[-1], error)
    return Receipt(
        stamps={source.name: source.stamp for source in sources},
        spills=spills,
        counts=counts,
        records=tuple((name, record) for record, name in records.items()),
    )
