"""The reading task of an ingest: sources in, spills of the stars that pass the cuts out."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import pyarrow as pa

from gaiaphase.catalog.hats_format import refuse_looser
from gaiaphase.errors import GaiaphaseError, InputError
from gaiaphase.ingestion.receipts import Receipt
from gaiaphase.ingestion.sources import Source
from gaiaphase.ingestion.spill import write_spills
from gaiaphase.settings import Settings
from gaiaphase.tables.record import TableRecord
from gaiaphase.tables.stars import apply_cuts


@dataclass(frozen=True)
class ReadTask:
    """Some sources to spill into `folder`."""

    folder: Path
    sources: tuple[Source, ...]
    settings: Settings


@dataclass(frozen=True)
class BadSource:
    """A source that cannot be used, and why."""

    name: str
    error: InputError


def read_sources(task: ReadTask) -> Receipt | BadSource:
    """Stream the sources through the cuts into spills."""
    if not task.folder.is_dir():
        raise GaiaphaseError(
            f"{task.folder.parent}: a worker cannot see this folder; "
            "ingest needs a file system that all workers share"
        )
    counts: Counter[str] = Counter()
    records: dict[TableRecord, str] = {}
    started: list[str] = []

    def passing() -> Iterator[pa.Table]:
        for source in task.sources:
            started.append(source.name)
            record, before = _checked_record(source, task.settings), counts["rows_read"]
            for part in source.read(task.settings):
                kept, dropped = apply_cuts(part, task.settings.cuts)
                counts.update(dropped, rows_read=len(part))
                yield kept
            if record.rows not in (None, counts["rows_read"] - before):
                record = replace(record, cones=())  # An edited table no longer fills its cone.
            records.setdefault(record, source.name)

    try:
        spills = tuple(write_spills(task.folder, passing()))
    except InputError as error:
        return BadSource(started[-1], error)
    return Receipt(
        stamps={source.name: source.stamp for source in task.sources},
        spills=spills,
        counts=counts,
        records=tuple((name, record) for record, name in records.items()),
    )


def _checked_record(source: Source, settings: Settings) -> TableRecord:
    record = source.record()
    refuse_looser(record.cuts, settings.cuts, source.name)
    if record.release and settings.release and record.release != settings.release:
        raise InputError(
            f"{source.name}: is of {record.release}, but the setting release is {settings.release}"
        )
    return record
