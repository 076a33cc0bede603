"""The folder of `measure`: its record, and what it holds of the targets that are done.

A batch saves each target's own files and then, in one file, their rows. A target is done if it has
a row, and its files have the size that the row states.
"""

import os
import re
import unicodedata
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NotRequired

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from typing_extensions import TypedDict

from gaiaphase.errors import InputError, os_errors, warn
from gaiaphase.folders import Folder, remove_partials, stamp
from gaiaphase.measurement.layouts import UNITS, field_layout, member_layout, outcome_layout
from gaiaphase.measurement.target_work import Choices, Finished
from gaiaphase.pipeline.inputs import Input, InputRecord
from gaiaphase.pipeline.store import SavedSettings
from gaiaphase.pipeline.user_terms import TermRecord, changed_terms
from gaiaphase.settings import Settings, differences
from gaiaphase.tables.reading import read_saved
from gaiaphase.tables.writing import write_table

RECORD = "measure.json"
FORMAT_VERSION = 2
DAMAGED = "delete it and repeat the command that wrote it"
"""What to do about a target's file that cannot be read."""
_NAME_LENGTH = 40
_SIZE = pa.field("bytes", pa.int64())


class _Targets(TypedDict):
    origin: str
    count: int
    fingerprint: str


class _Layout(TypedDict):
    """The content of `measure.json`."""

    package_version: str
    complete: bool
    settings: SavedSettings
    choices: Choices
    model: dict[str, object]
    terms: NotRequired[dict[str, TermRecord]]
    targets: _Targets
    input: InputRecord
    used_columns: list[str]
    rr_lyrae: str | None
    statuses: dict[str, int] | None
    n_members: NotRequired[int]


class MeasureStore(Folder):
    """A folder of measurements. It may not exist yet."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path, RECORD, "a folder of measurements", stamp(FORMAT_VERSION))
        self.parts = self.path / "parts"

    def read_record(self) -> dict[str, Any]:
        """The saved record."""
        record = self.read(layout=_Layout)
        if record["statuses"] is not None and "n_members" not in record:
            raise InputError(f"{self.record} is damaged: it has no entry 'n_members'")
        return record

    def begin(self, record: Mapping[str, Any]) -> None:
        """Begin the work, or refuse to go on if anything has changed. The caller has claimed it."""
        if self.check():
            self.refuse(_changes(self.read_record(), record))
        else:
            self.write(record)
        for below in ("", "*/"):
            remove_partials(self.path, below)

    def members(self, target_id: int) -> Path:
        """Where a target's members wait to join those of the others."""
        return self.parts / f"{target_id:04d}.members.parquet"

    def samples(self, target_id: int) -> Path:
        """Where the draws from a target's posterior are."""
        return self.path / "samples" / f"{target_id:04d}.parquet"

    def field_stars(self, target_id: int) -> Path:
        """Where the stars around a target are."""
        return self.path / "field_stars" / f"{target_id:04d}.parquet"

    def region(self, target_id: int, name: str) -> Path:
        """Where a target's region file is. The id keeps alike names apart on any file system."""
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        stem = re.sub(r"[^A-Za-z0-9+-]+", "_", f"{target_id:04d} {plain[:_NAME_LENGTH]}")
        return self.path / "regions" / f"{stem.rstrip('_')}.reg"

    def save_targets(self, results: Sequence[Finished], source: Input) -> None:
        """Add targets to the folder."""
        rows, own = [], pa.schema(list(member_layout(source.columns))[2:])
        around, layout = field_layout(source.columns), outcome_layout(source.terms.parameters)
        for result in results:
            target_id = result.row["target_id"]
            tables = _with(result.members, own), result.samples, _with(result.field_stars, around)
            for path, table in zip(self._files(target_id), tables, strict=True):
                if table is not None:
                    write_table(path, table, UNITS)
            rows.append(result.row | {"bytes": self._size(target_id)})
        if rows:
            name = f"{rows[0]['target_id']:04d}-{uuid.uuid4().hex[:12]}.rows.parquet"
            write_table(self.parts / name, pa.Table.from_pylist(rows, layout.append(_SIZE)))

    def saved_rows(self, layout: pa.Schema) -> pa.Table:
        """The rows of the targets that are done. The caller has claimed the folder."""
        tables = [layout.append(_SIZE).empty_table()]
        for path in sorted(self.parts.glob("[!.]*.rows.parquet")):
            try:
                tables.append(read_saved(path, "its targets are measured again"))
            except InputError as error:
                warn(str(error))
                with os_errors(path, "cannot be removed"):
                    path.unlink()
        rows = pa.concat_tables(tables, promote_options="default")  # Older rows lack newer columns.
        sizes = [self._size(number) for number in rows["target_id"].to_pylist()]
        rows = rows.filter(pc.equal(rows["bytes"], pa.array(sizes, pa.int64())))
        first = np.unique(rows["target_id"].to_numpy(), return_index=True)[1]
        return rows.take(first).select(layout.names)

    def _files(self, target_id: int) -> tuple[Path, ...]:
        return self.members(target_id), self.samples(target_id), self.field_stars(target_id)

    def _size(self, target_id: int) -> int:
        return sum(path.stat().st_size for path in self._files(target_id) if path.exists())


def _with(stars: pa.Table | None, layout: pa.Schema) -> pa.Table | None:
    """The stars with every column of the input, though their partitions may lack some."""
    if stars is None:
        return None
    whole = pa.concat_tables([layout.empty_table(), stars], promote_options="default")
    return whole.select(layout.names)


def _changes(saved: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    # Loaded first, so that settings which an older release lacked take their defaults.
    settings = Settings.load(saved["settings"]).model_dump(mode="json")
    changes = [*differences(settings, now["settings"])]
    changes += changed_terms(saved.get("terms", {}), now["terms"])
    stars, theirs = now["input"], saved["input"]
    # Other settings cut a table otherwise, which would look like other stars.
    if not changes and theirs["fingerprint"] != stars["fingerprint"]:
        names = [", ".join(each["names"]) for each in (stars, theirs)]
        changes.append("the input {} does not hold the stars that {} held".format(*names))
    if not changes and any(theirs.get(k) != stars.get(k) for k in ("columns", "column_sources")):
        changes.append("other columns of the input would serve than in its saved results")
    if saved["targets"]["fingerprint"] != now["targets"]["fingerprint"]:
        lists = ["{count:,} of {origin}".format(**each["targets"]) for each in (now, saved)]
        changes.append("the targets ({}) or their priors are not as before ({})".format(*lists))
    return [*changes, *differences(saved["choices"], now["choices"])]
