"""What an ingest reads: files, folders, catalogues and tables, and the task that reads them."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from stat import S_ISREG
from typing import TYPE_CHECKING, TypeAlias

import pyarrow as pa
from pydantic import BaseModel

from gaiaphase.catalog.hats_format import COLLECTION, INGEST_MARKER, PROPERTIES
from gaiaphase.catalog.hats_partition import Partition, iter_partition
from gaiaphase.catalog.hats_read import is_hats, open_catalog
from gaiaphase.catalog.lsdb_catalogs import (
    LsdbPartition,
    is_lsdb,
    lsdb_partitions,
    lsdb_record,
    saved_at,
)
from gaiaphase.catalog.storage import is_url
from gaiaphase.errors import GaiaphaseError, InputError, warn
from gaiaphase.ingestion.spill import Spill, write_spills
from gaiaphase.settings import Settings
from gaiaphase.tables.columns.choice import Served, join_served
from gaiaphase.tables.formats.packing import parquet_files
from gaiaphase.tables.reading import TableSource, iter_table, table_record
from gaiaphase.tables.record import TableRecord
from gaiaphase.tables.stars import apply_cuts

if TYPE_CHECKING:
    from lsdb import Catalog as LsdbCatalog

IngestInput: TypeAlias = "TableSource | LsdbCatalog"

MAX_SOURCES = 500_000
TASK_BYTES = 256 << 20
TASK_SOURCES = 200

_TABLE = re.compile(
    r"(?i).*\.(e?csv|tsv|tab|tbl|txt|dat|vot|votable|xml|fits?|parquet|parq|pq"
    r"|h5|hdf5?|feather|arrow|np[yz]|xlsx|tar|tgz|rdb|tst)"
    r"(\.(gz|bz2|xz|zst|zip))?"
)
_COMPANION = re.compile(r"(?i)[._].*|md5sum.*|readme.*|index\.html.*|robots\.txt")
_OF_HATS = re.compile(
    r"partition_info\.csv|(point_map|skymap.*)\.fits|(data_thumbnail|per_pixel_statistics)\.parquet"
)


@dataclass(frozen=True)
class Source:
    """The unit of reading: a table file, a partition of a catalogue, or a table in memory."""

    name: str
    stamp: str
    """Changes when the content does."""
    size: int
    content: Path | Partition | LsdbPartition | pa.Table
    known: TableRecord = field(default_factory=TableRecord)
    served: Served = field(default_factory=dict)

    @property
    def is_local(self) -> bool:
        """Whether only this process can read it, since tasks never carry stars."""
        return isinstance(self.content, pa.Table | LsdbPartition)

    def record(self) -> TableRecord:
        """The cuts, release and area that the source records."""
        return table_record(self.content) if isinstance(self.content, Path) else self.known

    def read(self, settings: Settings, served: list[Served]) -> Iterable[pa.Table]:
        """Its uncut stars, in parts. The columns that served are added to `served`."""
        if isinstance(self.content, Path):
            return _parts(self.content, settings, served)
        if isinstance(self.content, LsdbPartition):
            return _parts(self.content.compute(), self.known.resolve(settings, self.name), served)
        served.append(self.served)
        if isinstance(self.content, Partition):
            return iter_partition(self.content)
        return [self.content]


def list_sources(inputs: Sequence[IngestInput], out: Path, settings: Settings) -> list[Source]:
    """The sources of `inputs`, each once and sorted by name. No file of stars is opened."""
    found: dict[str, Source] = {}
    for item in inputs:
        for source in _expand(item, out, settings):
            found[source.name] = source
            if len(found) > MAX_SOURCES:
                raise InputError(f"{source.name}: is over the limit of {MAX_SOURCES:,} files")
    if not found:
        raise InputError("there is nothing to ingest: no table or partition was given")
    return [found[name] for name in sorted(found)]


def group_sources(sources: Sequence[Source]) -> list[tuple[Source, ...]]:
    """Join small sources into tasks, leaving enough tasks to share out. The largest come first."""
    target = min(TASK_BYTES, max(sum(source.size for source in sources) // 32, 1 << 20))
    groups: list[list[Source]] = []
    size = 0
    for source in sources:
        size += source.size
        if not groups or size > target or len(groups[-1]) == TASK_SOURCES:
            groups.append([])
            size = source.size
        groups[-1].append(source)
    return sorted(map(tuple, groups), key=lambda group: -sum(source.size for source in group))


def _parts(table: TableSource, settings: Settings, served: list[Served]) -> Iterator[pa.Table]:
    return iter_table(table, columns=settings.columns, release=settings.release, served=served)


def _expand(item: IngestInput, out: Path, settings: Settings) -> Iterator[Source]:
    if is_lsdb(item):
        yield from _lsdb_sources(item, settings)
    elif not isinstance(item, str | os.PathLike):
        served: list[Served] = []
        stars = pa.concat_tables(_parts(item, settings, served))
        digest = hashlib.sha256()
        for batch in stars.to_batches():
            digest.update(batch.serialize())
        name = f"the table in memory with checksum {digest.hexdigest()[:16]}"
        yield Source(name, "", stars.nbytes, stars, table_record(item), join_served(served))
    elif is_hats(item) and not _is_bare_tree(item):
        yield from _hats_sources(item, settings)
    else:
        path = Path(item).expanduser().resolve()
        try:
            for file in _folder_tables(path, out) if path.is_dir() else [path]:
                status = file.stat()
                if not S_ISREG(status.st_mode):
                    raise InputError(f"{file}: is not a regular file; save the table first")
                stamp = f"{status.st_size} bytes at {status.st_mtime_ns}"
                yield Source(str(file), stamp, status.st_size, file)
        except OSError as error:
            raise InputError(f"{error.filename}: cannot be read: {error.strerror}") from error


def _hats_sources(
    location: str | os.PathLike[str], settings: Settings, only: Collection[str] | None = None
) -> Iterator[Source]:
    catalog = open_catalog(location, columns=settings.columns, release=settings.release, only=only)
    catalog.resolve(settings, catalog.location)
    record = TableRecord(catalog.cones, catalog.cuts, catalog.release)
    for part in catalog.partitions:
        size = TASK_BYTES if part.size is None else part.size
        yield Source(part.location, catalog.fingerprint, size, part, record, catalog.served)


def _lsdb_sources(catalog: "LsdbCatalog", settings: Settings) -> Iterator[Source]:
    if location := saved_at(catalog):
        yield from _hats_sources(location, settings, list(catalog.columns))
        return
    record = lsdb_record(catalog)
    for part in lsdb_partitions(catalog):
        # Its size is unknown until it is computed, and serves only to group the tasks.
        yield Source(f"the LSDB partition {part.key}", "", 1 << 20, part, record)


def _is_bare_tree(item: str | os.PathLike[str]) -> bool:
    """Whether a folder is laid out like a catalogue, with nothing that describes it as one."""
    if is_url(item) or not (folder := Path(item).expanduser()).is_dir():
        return False
    if any((folder / name).exists() for name in (*PROPERTIES, COLLECTION, INGEST_MARKER)):
        return False
    warn(f"{folder}: has no hats.properties, so nothing shows whether any of its files is missing")
    return True


def _folder_tables(folder: Path, out: Path) -> list[Path]:
    """The table files directly in a folder, with a warning of what is left out or missing; or if
    there are none, the Parquet files below it."""
    names = {path.name for path in folder.iterdir() if path != out}
    wanted = {name for name in names if not _COMPANION.fullmatch(name)}
    tables = {name for name in wanted if _TABLE.fullmatch(name) and not (folder / name).is_dir()}
    if all(map(_OF_HATS.fullmatch, tables)):
        below = (path for path in parquet_files(folder) if out not in path.parents)
        if files := [path for path in below if not _OF_HATS.fullmatch(path.name)]:
            return files
        raise InputError(
            f"{folder}: is no HATS catalogue and has no table files directly in it, "
            "nor Parquet files below it"
        )
    listed = {
        name
        for checksums in names & {"MD5SUM.txt", "_MD5SUM.txt"}
        for name in re.findall(r"[\w-]+\.csv\.gz", (folder / checksums).read_text("latin-1"))
    }
    for odd, problem in (
        (wanted - tables, "entries are not named as table files and are left out"),
        (listed - tables, "files of its checksum list are absent, so the sky has holes"),
    ):
        if odd:
            warn(f"{folder}: {len(odd):,} {problem}, such as {min(odd)}")
    return [folder / name for name in tables]


class Receipt(BaseModel, frozen=True):
    """One finished reading task."""

    stamps: dict[str, str]
    spills: tuple[Spill, ...]
    counts: dict[str, int]
    records: tuple[tuple[str, TableRecord], ...]
    served: Served = {}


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
    served: list[Served] = []

    def passing() -> Iterator[pa.Table]:
        for source in sources:
            started.append(source.name)
            record, before = source.record(), counts["rows_read"]
            record.resolve(settings, source.name)
            for part in source.read(settings, served):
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
        served=join_served(served),
    )
