"""A run's results, for use in Python."""

import os
from collections import Counter
from functools import cached_property
from pathlib import Path

import pyarrow as pa
from astropy.table import Table

from gaiaphase.errors import InputError, warn
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.reduce import reduce_run
from gaiaphase.pipeline.store import RunStore, predates_scales, saved_settings, saved_warning
from gaiaphase.tables.reading import read_saved
from gaiaphase.tables.writing import to_astropy


class Run:
    """The results in a run folder, as Astropy tables with units. Each is read when first used.

    Attributes
    ----------
    path
        The folder.
    record
        The content of `run.json`.
    settings
        The settings of the search.
    complete
        Whether every planned field was searched.
    release
        The Gaia release, where its input or its settings state one.
    calibration_warning
        Why no calibration covers the search, so that `p_field` only ranks; or None.
    """

    def __init__(self, path: str | os.PathLike[str], *, owner: object = None) -> None:
        self.path = Path(path).expanduser()
        self._owner = owner  # Keeps a temporary folder for as long as this object lives.
        self.record = RunStore(self.path).read_record()
        self.settings = saved_settings(self.record)
        self.complete = self.record["complete"]
        self.release = self.record["input"]["release"] or self.settings.release
        self.calibration_warning = saved_warning(self.record)

    def __repr__(self) -> str:
        state = "complete" if self.complete else "INCOMPLETE"
        return f"<Run: {self.record['n_candidates']} candidates, {state}>"

    @cached_property
    def candidates(self) -> Table:
        """A row per candidate, best first."""
        return self._astropy("candidates")

    @cached_property
    def members(self) -> Table:
        """A row per member star, by `candidate_id`."""
        return self._astropy("members")

    @cached_property
    def fields(self) -> Table:
        """A row per planned 2° field."""
        return self._astropy("fields")

    @cached_property
    def wide_fields(self) -> Table:
        """A row per planned field of a wider scale."""
        return self._astropy("wide_fields")

    @cached_property
    def streams(self) -> Table:
        """A row per segment of a stream, by `stream_id`."""
        return self._astropy("streams")

    @cached_property
    def stream_members(self) -> Table:
        """A row per member star, by `stream_id`."""
        return self._astropy("stream_members")

    @cached_property
    def detections(self) -> Table:
        """All that each field found, with the `reason` and `parent_id` of what is no candidate."""
        return self._astropy("detections")

    def arrow(self, name: str) -> pa.Table:
        """One of the tables, by name, as an Arrow table."""
        if self.record["n_candidates"] is None:
            raise InputError(
                f"{self.path}: has no results yet; repeat the search to finish it, or merge what "
                "is done with gaiaphase reduce"
            )
        path = self.path / f"{name}.parquet"
        empty = schema.wide_schemas(self.record["input"]["columns"]).get(name)
        if empty and (self.settings.method == "paper" or predates_scales(self.record)):
            return empty.empty_table()
        table = read_saved(path, "run gaiaphase reduce").replace_schema_metadata()
        return schema.flagged(schema.up_to_date(table), self.calibration_warning)

    def _astropy(self, name: str) -> Table:
        return to_astropy(self.arrow(name), schema.UNITS, schema.meta(self.calibration_warning))

    def warn_if_incomplete(self) -> "Run":
        """Warn if fields are missing from the results, and return the run."""
        if not self.complete:
            counts = Counter(self.record["fields"]) + Counter(self.record.get("wide_fields", {}))
            missing = [f"{counts[s]:,} {s}" for s in (schema.FAILED, schema.PENDING) if s in counts]
            detail = f": of {sum(counts.values()):,} fields, {', '.join(missing)}" * bool(missing)
            warn(f"{self.path}: the run is incomplete{detail}")
        return self


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open a run folder. An incomplete one gives a warning."""
    return Run(path).warn_if_incomplete()


def reduce(path: str | os.PathLike[str]) -> Run:
    """Merge the batches that a run has saved so far, and write its results again."""
    store = RunStore(path)
    store.read_record()
    with store.claim(wait=True):
        reduce_run(store)
    return open_run(path)
