"""A run's target lists, for use in Python."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import Final, NotRequired

import pyarrow as pa
import pyarrow.compute as pc
from astropy.table import Table
from typing_extensions import TypedDict

from gaiaphase.errors import os_errors
from gaiaphase.lists.rules import Rules
from gaiaphase.lists.target_table import TargetRemarks, TargetTables, make_targets
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.run import Run
from gaiaphase.tables.stars import make_schema
from gaiaphase.tables.writing import to_astropy

REMARKS: Final = ("warnings", "notes", "credits")
_CUT_COUNTS = make_schema("cut:string removes:string flagged:int64 removed:int64 left:int64")
NAMES = ("annotated", "clean", "gold", "gold_rr_lyrae")
"""The paper's lists."""
UNITS = schema.UNITS | {"r_half_pc": "pc", "ebv": "mag"}
"""Of the targets and streams."""
FORMAT_VERSION = 2
"""Of the folder. The first had no number, and no targets or streams."""


class CutCount(TypedDict):
    """A row of the table of cuts. The counts are None for a cut that was not applied."""

    cut: str
    removes: str
    flagged: int | None
    removed: int | None
    left: int


class ListsRecord(TypedDict):
    """The content of `selection.json`."""

    run_state: str
    rules: dict[str, object]
    cuts: list[CutCount]
    warnings: list[str]
    """Why the clean list is less than its name says."""
    notes: list[str]
    credits: list[str]
    confirmed_with: str | None
    rr_lyrae: list[str] | None
    """The ids of the members that are RR Lyrae, as text so that no reader of JSON rounds them."""
    format_version: NotRequired[int]
    targets: NotRequired[TargetRemarks]


@dataclass(frozen=True, eq=False, repr=False)
class Lists:
    """The target lists of a run, as Astropy tables with units, best first.

    Attributes
    ----------
    run
        The run that they were made from.
    record
        The content of `selection.json`. Its `warnings` name the cuts that were not applied.
    """

    run: Run
    record: ListsRecord
    rows: pa.Table
    known: pa.Table
    made: TargetTables | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        counts = ", ".join(f"{len(rows)} {name}" for name, rows in self.arrow().items())
        return f"<Lists: {counts}{', WITH WARNINGS' * bool(self.record['warnings'])}>"

    @cached_property
    def targets(self) -> Table:
        """Every significant candidate that is no known object, with its `kind` and `cautions`."""
        return to_astropy(self.target_tables.targets, UNITS, self.target_meta())

    @cached_property
    def streams(self) -> Table:
        """A row per stream of the run, with its `name` if it is a known one."""
        return to_astropy(self.target_tables.streams, UNITS, self.target_meta())

    @cached_property
    def target_tables(self) -> TargetTables:
        """Those two as Arrow tables. Lists that were stored without them get what their own known
        objects allow, and say so."""
        if self.made is not None:
            return self.made
        rules = Rules.load(self.record["rules"])
        return make_targets(self.run, self.rows, self.known, rules, self.not_applied(), None)

    @cached_property
    def annotated(self) -> Table:
        """Every candidate, with each cut's flag."""
        return self.astropy(self.rows)

    @cached_property
    def clean(self) -> Table:
        """The candidates that pass every applied cut."""
        return self.astropy(self.arrow()["clean"])

    @cached_property
    def gold(self) -> Table | None:
        """The clean candidates that the second run confirms; None without a second run."""
        rows = self.arrow().get("gold")
        return None if rows is None else self.astropy(rows)

    @cached_property
    def gold_rr_lyrae(self) -> Table | None:
        """The gold candidates with an RR Lyrae member; None unless both were asked for."""
        rows = self.arrow().get("gold_rr_lyrae")
        return None if rows is None else self.astropy(rows)

    @cached_property
    def cuts(self) -> Table:
        """A row per cut: how many it `flagged`, and how many it `removed` of those still `left`."""
        return to_astropy(pa.Table.from_pylist(self.record["cuts"], _CUT_COUNTS), {})

    def arrow(self) -> dict[str, pa.Table]:
        """The paper's lists that exist, by name, as Arrow tables."""
        lists = {"annotated": self.rows, "clean": self.rows.filter(pc.field("clean"))}
        if self.record["confirmed_with"] is not None:
            lists["gold"] = lists["clean"].filter(pc.field("confirmed"))
            if self.record["rr_lyrae"] is not None:
                lists["gold_rr_lyrae"] = lists["gold"].filter(pc.field("rr_lyrae"))
        return lists

    def astropy(self, rows: pa.Table) -> Table:
        """Some of the rows with their units and `meta`."""
        return to_astropy(rows, schema.UNITS, self.meta())

    def not_applied(self) -> list[str]:
        """The cuts that were skipped, or had no catalogue."""
        return [row["cut"] for row in self.record["cuts"] if row["flagged"] is None]

    def meta(self) -> dict[str, object]:
        """What the reader of a list must know."""
        remarks = {key: list(self.record[key]) for key in REMARKS}
        return {"complete": self.run.complete, "cuts_not_applied": self.not_applied(), **remarks}

    def target_meta(self) -> dict[str, object]:
        """What the reader of the targets or the streams must know."""
        own = self.target_tables.remarks
        remarks = {key: list(dict.fromkeys(own[key] + self.record[key])) for key in REMARKS}
        if not self.target_tables.targets["ebv"].null_count:
            remarks["notes"] = [text for text in remarks["notes"] if not text.startswith("E(B-V)")]
        return self.meta() | remarks


def run_state(run: Run) -> str:
    """A digest that changes whenever a reduce changes the run's results."""
    digest = hashlib.sha256(json.dumps(run.record, sort_keys=True).encode())
    for name in ("candidates", "members"):
        path = run.path / f"{name}.parquet"
        with os_errors(path, "cannot be read; run gaiaphase reduce"), path.open("rb") as stream:
            digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()
