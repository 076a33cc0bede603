"""The run folder: its record, its locks, and which fields are done."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TypedDict, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from gaiaphase import __version__
from gaiaphase.detect.likelihood.columns import used_columns
from gaiaphase.errors import InputError
from gaiaphase.folders import PARTIAL_SUFFIX, atomic_path, check_folder, claim_folder
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.parts import SavedPart
from gaiaphase.pipeline.plan import Centres, Shard
from gaiaphase.settings import Settings, differences

FORMAT_VERSION = 1
RECORD = "run.json"
_KIND = "a run folder"


class InputRecord(TypedDict):
    """What was searched."""

    names: list[str]
    fingerprint: str
    release: str | None
    columns: list[str]
    counts: dict[str, int]


class Record(TypedDict):
    """The content of `run.json`."""

    format_version: int
    package_version: str
    complete: bool
    settings: dict[str, object]
    area: dict[str, float | None]
    input: InputRecord
    used_columns: list[str]
    fields: dict[str, int]
    rows: dict[str, int]
    n_candidates: int | None


def new_record(settings: Settings, area: Mapping[str, float | None], source: InputRecord) -> Record:
    """The record of a run that has not begun."""
    return Record(
        format_version=FORMAT_VERSION,
        package_version=__version__,
        complete=False,
        settings=settings.model_dump(mode="json"),
        area=dict(area),
        input=source,
        used_columns=used_columns(source["columns"], settings),
        fields={},
        rows={},
        n_candidates=None,
    )


class RunStore:
    """A run folder, which may not exist yet."""

    def __init__(self, root: Path) -> None:
        self.root, self.parts = root, root / "parts"

    def exclusive(self) -> AbstractContextManager[None]:
        """Keep other processes from changing the record and the results, waiting if need be."""
        return claim_folder(self.root, marker=RECORD, kind=_KIND, wait=True)

    def read_record(self) -> Record:
        """The saved record."""
        path = self.root / RECORD
        try:
            record = json.loads(path.read_text(encoding="utf-8"))
            if record["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path}: has format version {record['format_version']}; upgrade gaiaphase"
                )
            if missing := Record.__required_keys__ - record.keys():
                raise KeyError(min(missing))
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(f"{self.root}: is not a run folder: it has no {RECORD}") from None
        except (OSError, json.JSONDecodeError, UnicodeError, KeyError, TypeError) as error:
            raise InputError(f"{path}: is not the record of a run: {error!r}") from error
        return cast(Record, record)

    def write_record(self, record: Record) -> None:
        """Replace the record. The caller holds `exclusive`."""
        with atomic_path(self.root / RECORD) as partial:
            partial.write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")

    def check_same(self, record: Record) -> None:
        """Refuse to continue the saved run, if there is one, with anything changed."""
        check_folder(self.root, marker=RECORD, kind=_KIND)
        if not (self.root / RECORD).exists():
            return
        saved = self.read_record()
        # Loaded first, so that settings which an older release lacked take their defaults.
        settings = Settings.load(saved["settings"]).model_dump(mode="json")
        changes = [
            *differences(settings, record["settings"]),
            *differences(saved["area"], record["area"]),
        ]
        if not changes and saved["input"]["fingerprint"] != record["input"]["fingerprint"]:
            now, before = (", ".join(each["input"]["names"]) for each in (record, saved))
            changes = [f"the input {now} does not hold the stars that {before} held"]
        if changes:
            raise InputError(
                f"{self.root}: holds a different run: {'; '.join(changes)}. Choose another folder"
            )

    @contextmanager
    def claim(self, record: Record, plan: Centres, shard: Shard) -> Iterator[None]:
        """Begin or continue a run, as the only process that searches this shard of it."""
        lock = FileLock(self.root / f".lock-{shard.number}-of-{shard.total}")
        with self.exclusive():
            self.check_same(record)
            alone = not self.is_busy()
            try:
                lock.acquire(timeout=0)
            except Timeout:
                raise InputError(
                    f"{self.root}: another gaiaphase process is already doing this search"
                ) from None
            if not (self.root / RECORD).exists():
                self.write_record(record)
            self.parts.mkdir(exist_ok=True)
            with atomic_path(self.parts / "plan.parquet") as partial:
                pq.write_table(pa.table(vars(plan)), partial)
            if alone:
                for folder in (self.root, self.parts):
                    for leftover in folder.glob(f".*{PARTIAL_SUFFIX}"):
                        leftover.unlink()
        try:
            yield
        finally:
            lock.release()

    def is_busy(self) -> bool:
        """Whether a process is searching any shard. The caller holds `exclusive`."""
        for path in self.root.glob(".lock-*"):
            try:
                with FileLock(path, timeout=0):
                    pass
            except Timeout:
                return True
        return False

    def read_plan(self) -> Centres:
        """The fields of the whole run."""
        path = self.parts / "plan.parquet"
        try:
            table = pq.ParquetFile(path).read()
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"{path}: cannot be read; repeat the search: {error}") from error
        return Centres(*(column.to_numpy() for column in table.columns))


def field_table(plan: Centres, parts: Sequence[SavedPart]) -> pa.Table:
    """A row per planned field: its result, else its failure, else that it is pending."""
    pending = {**vars(plan), "status": pa.repeat(schema.PENDING, len(plan))}
    tables = [*(part.fields for part in parts), pa.table(pending)]
    rows = pa.concat_tables([schema.FIELDS.empty_table(), *tables], promote_options="default")
    order = pa.array([schema.OK, schema.EMPTY, schema.FAILED, schema.PENDING])
    ids, rank = rows["field_id"].to_numpy(), pc.index_in(rows["status"], order).to_numpy()
    best = np.lexsort((rank, ids))
    first = np.diff(ids[best], prepend=-np.inf) != 0
    return rows.take(best[first & np.isin(ids[best], plan.field_id)])


def unfinished(fields: pa.Table) -> pa.Table:
    """The rows of a field table that failed or are pending."""
    return fields.filter(pc.is_in(fields["status"], pa.array([schema.FAILED, schema.PENDING])))
