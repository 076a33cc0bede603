"""A run's results, for use in Python."""

import os
import warnings
from functools import cached_property
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from astropy.table import Table

from gaiaphase.errors import GaiaphaseWarning, InputError
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.outputs import to_astropy
from gaiaphase.pipeline.reduce import reduce_run
from gaiaphase.pipeline.store import RunStore
from gaiaphase.settings import Settings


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
    """

    def __init__(self, path: str | os.PathLike[str], *, owner: object = None) -> None:
        self.path = Path(path).expanduser()
        self._owner = owner  # Keeps a temporary folder for as long as this object lives.
        self.record = RunStore(self.path).read_record()
        self.settings = Settings.load(self.record["settings"])
        self.complete = self.record["complete"]

    def __repr__(self) -> str:
        state = "complete" if self.complete else "INCOMPLETE"
        return f"<Run: {self.record['n_candidates']} candidates, {state}>"

    @cached_property
    def candidates(self) -> Table:
        """A row per candidate, best first."""
        return to_astropy(self.arrow("candidates"))

    @cached_property
    def members(self) -> Table:
        """A row per member star, by `candidate_id`."""
        return to_astropy(self.arrow("members"))

    @cached_property
    def fields(self) -> Table:
        """A row per planned field."""
        return to_astropy(self.arrow("fields"))

    @cached_property
    def detections(self) -> Table:
        """Each field's own view of each candidate, before the merge."""
        return to_astropy(self.arrow("detections"))

    def arrow(self, name: str) -> pa.Table:
        """One of the four tables, by name, as an Arrow table."""
        path = self.path / f"{name}.parquet"
        if self.record["n_candidates"] is None:
            raise InputError(
                f"{self.path}: has no results yet; repeat the search to finish it, or merge what "
                "is done with gaiaphase reduce"
            )
        try:
            with pq.ParquetFile(path) as file:
                return file.read().replace_schema_metadata()
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"{path}: cannot be read; run gaiaphase reduce: {error}") from error

    def warn_if_incomplete(self) -> "Run":
        """Warn if fields are missing from the results, and return the run."""
        if not self.complete:
            counts = self.record["fields"]
            missing = [f"{counts[s]:,} {s}" for s in (schema.FAILED, schema.PENDING) if s in counts]
            warnings.warn(
                f"{self.path}: the run is incomplete"
                + (
                    f": of {sum(counts.values()):,} fields, {', '.join(missing)}" if missing else ""
                ),
                GaiaphaseWarning,
                stacklevel=3,
            )
        return self


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open a run folder. An incomplete one gives a warning."""
    return Run(path).warn_if_incomplete()


def reduce(path: str | os.PathLike[str]) -> Run:
    """Merge the batches that a run has saved so far, and write its results again."""
    store = RunStore(Path(path).expanduser())
    store.read_record()
    with store.exclusive():
        reduce_run(store)
    return open_run(path)
