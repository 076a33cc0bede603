"""The results of `measure`, for use in Python."""

import os
from functools import cached_property
from numbers import Integral
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
from astropy.table import Table

from gaiaphase.errors import InputError, warn
from gaiaphase.measurement.layouts import FAILED, UNITS, field_layout
from gaiaphase.measurement.measure_store import DAMAGED, MeasureStore
from gaiaphase.measurement.outcome import DETECTED, PARAMETERS
from gaiaphase.settings import Settings
from gaiaphase.tables.reading import read_saved
from gaiaphase.tables.stars import make_schema
from gaiaphase.tables.writing import to_astropy


class Measurements:
    """The results in a folder of `measure`, as Astropy tables with units.

    Attributes
    ----------
    path
        The folder.
    record
        The content of `measure.json`.
    settings
        The settings that were used.
    complete
        Whether every target has a result: none failed, and none is still to do.
    """

    def __init__(self, path: str | os.PathLike[str], *, owner: object = None) -> None:
        self._store = MeasureStore(path)
        self._owner = owner  # Keeps a temporary folder for as long as this object lives.
        self.path = self._store.path
        self.record = self._store.read_record()
        self.settings = Settings.load(self.record["settings"])
        self.complete: bool = self.record["complete"]

    def __repr__(self) -> str:
        counts = self.record["statuses"] or {}
        found = f"{sum(counts.values())} targets, {counts.get(DETECTED, 0)} detected"
        return f"<Measurements: {found}, {'complete' if self.complete else 'INCOMPLETE'}>"

    @cached_property
    def table(self) -> Table:
        """A row per target, in the order given."""
        return to_astropy(self._rows, UNITS)

    @property
    def measurements(self) -> Table:
        """The same as `table`."""
        return self.table

    @cached_property
    def members(self) -> Table:
        """A row per member star, by `target_id`, then by falling probability."""
        return to_astropy(self.arrow("members"), UNITS)

    def arrow(self, name: str) -> pa.Table:
        """The table "measurements" or "members", as an Arrow table."""
        if self.record["statuses"] is None:
            raise InputError(f"{self.path}: has no results yet; repeat the command to finish it")
        table = read_saved(self.path / f"{name}.parquet", "repeat the command that wrote it")
        return table.replace_schema_metadata()

    def samples(self, target: str | int) -> Table:
        """Draws from the posterior of a target, given by name or `target_id`; empty if none."""
        path = self._store.samples(self._row(target) + 1)
        none = make_schema(" ".join(PARAMETERS)).empty_table()
        return to_astropy(read_saved(path, DAMAGED) if path.exists() else none, UNITS)

    def field_stars(self, target: str | int) -> pa.Table:
        """Stars of the field that was fitted; empty if none was. A row stands for `weight` stars.

        They are all of a field of up to 20,000 stars. Of a larger one they are the nearest 20,000,
        or an even sample if those would not reach 4 half-light radii.
        """
        path = self._store.field_stars(self._row(target) + 1)
        if not path.exists():
            return field_layout(self.record["input"]["columns"]).empty_table()
        return read_saved(path, DAMAGED).replace_schema_metadata()

    def region_file(self, target: str | int) -> Path | None:
        """The file for DS9 and Aladin, if the target is detected."""
        row = self._row(target)
        path = self._store.region(row + 1, self._rows["name"][row].as_py())
        return path if path.exists() else None

    def warn_if_incomplete(self) -> "Measurements":
        """Warn if targets are missing from the results, and return them."""
        if not self.complete:
            failed = (self.record["statuses"] or {}).get(FAILED)
            detail = f": {failed:,} of the targets failed" if failed else ""
            warn(f"{self.path}: the measurements are incomplete{detail}")
        return self

    @cached_property
    def _rows(self) -> pa.Table:
        return self.arrow("measurements")

    def _row(self, target: str | int) -> int:
        if isinstance(target, Integral) and 1 <= int(target) <= len(self._rows):
            return int(target) - 1
        named = self._rows.filter(pc.equal(self._rows["name"], str(target)))
        ids = named["target_id"].to_pylist() if isinstance(target, str) else []
        if len(ids) > 1:
            listed = ", ".join(map(str, ids[:10]))
            raise InputError(f"{self.path}: {target!r} names targets {listed}; give the target_id")
        if not ids:
            raise InputError(f"{self.path}: has no target {target!r}")
        return int(ids[0]) - 1


def is_measure_folder(path: str | os.PathLike[str]) -> bool:
    """Whether `measure` has written to this folder."""
    return MeasureStore(path).record.is_file()


def open_measurements(path: str | os.PathLike[str]) -> Measurements:
    """Open a folder that `measure` wrote. An incomplete one gives a warning."""
    return Measurements(path).warn_if_incomplete()
