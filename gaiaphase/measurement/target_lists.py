"""What is to be measured: the targets of a table, of a name or a position, or of a run."""

import hashlib
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pyarrow as pa

from gaiaphase.errors import InputError, log, warn
from gaiaphase.limits import Degrees, check_count, check_range
from gaiaphase.measurement.layouts import FROM_RUN, GIVEN, MAX_TARGETS
from gaiaphase.measurement.outcome import Expected
from gaiaphase.pipeline.inputs import Inputs
from gaiaphase.pipeline.plan import Target, make_area
from gaiaphase.pipeline.reduce import designation
from gaiaphase.pipeline.run import Run
from gaiaphase.references.downloads import ReferenceFolder
from gaiaphase.references.names import resolve_object
from gaiaphase.settings import Settings
from gaiaphase.tables.columns.targets import read_targets
from gaiaphase.tables.reading import TableSource, origin_of
from gaiaphase.tables.stars import make_schema

TOP = 20
"""How many of a run's candidates are measured, unless a number is given."""
MAX_NAME = 200

RunLike: TypeAlias = Run | str | os.PathLike[str]


class ListedTarget(NamedTuple):
    """One target."""

    name: str
    expected: Expected
    fault: str | None = None
    """Why it cannot be measured. It then has no priors, and perhaps no place."""


@dataclass(frozen=True)
class TargetList:
    """The targets in the order given. A target's id is its place here, from 1."""

    origin: str
    entries: Sequence[ListedTarget]
    carried: pa.Table | None = None
    """The columns of `FROM_RUN`, if these are a run's candidates."""

    def table(self) -> pa.Table:
        """The targets as they were understood."""
        layout = make_schema(f"target_id:int64 name:string {' '.join(GIVEN)} rough:bool")
        columns = {n: [getattr(w.expected, n) for w in self.entries] for n in layout.names[2:]}
        columns["target_id"] = list(range(1, len(self.entries) + 1))
        columns["name"] = [entry.name for entry in self.entries]
        arrays = [pa.array(columns[f.name], f.type, from_pandas=True) for f in layout]
        return pa.table(arrays, schema=layout)

    def record(self) -> dict[str, Any]:
        """What a folder saves of it. The fingerprint is the same in any format of file."""
        digest = hashlib.sha256()
        for name, expected, fault in self.entries:
            values = [getattr(expected, key) for key in GIVEN]
            digest.update(repr((name, values, expected.rough, bool(fault))).encode())
        return {
            "origin": self.origin,
            "count": len(self.entries),
            "fingerprint": digest.hexdigest(),
        }


def from_table(source: TableSource) -> TargetList:
    """A target for each row, whether or not its values can be used."""
    entries = []
    for number, (name, values, fault) in enumerate(read_targets(source, MAX_TARGETS), 1):
        try:
            expected = _checked(values)
        except InputError as error:
            expected, fault = Expected(math.nan, math.nan), fault or str(error)
        if fault:
            expected = _place_alone(values)
        entries.append(ListedTarget(_name(name, expected) or f"row {number}", expected, fault))
    return TargetList(origin_of(source), entries)


def from_place(
    target: "Target | None",
    ra: "Degrees | None",
    dec: "Degrees | None",
    priors: Mapping[str, object],
    reference: ReferenceFolder,
) -> TargetList:
    """One target. The size that a name brings with it only says how wide to look."""
    for name in priors:
        if (stem := name.removesuffix("_error")) not in (*priors, "ra", "dec"):
            raise InputError(f"{name}: needs {stem}")
    name, rough = "", False
    if isinstance(target, str) and ra is None and dec is None:
        (ra, dec, size), name, target = resolve_object(target, reference=reference), target, None
        if rough := "r_half" not in priors and size > 0:
            priors = {**priors, "r_half": _within_limits(size)}
    area = make_area(ra, dec, target, None)
    expected = _checked({"ra": area.ra, "dec": area.dec, **priors}, rough=rough)
    return TargetList(name := _name(name, expected), [ListedTarget(name, expected)])


def from_run(source: RunLike, top: int | None) -> TargetList:
    """The leading candidates of a run."""
    top = TOP if top is None else check_count("top", top, MAX_TARGETS, low=1)
    run = _opened(source).warn_if_incomplete()
    rows, entries = run.arrow("candidates").slice(0, top).to_pylist(), []
    for row in rows:
        size = {"r_half": _within_limits(row["r_half"])} if (row.get("r_half") or 0) > 0 else {}
        expected = _checked({"ra": row["ra"], "dec": row["dec"], **size}, rough=True)
        entries.append(ListedTarget(row["name"], expected))
    if run.calibration_warning:
        warn(f"{run.path}: {run.calibration_warning}")
    log.info(
        f"{run.path}: its first {len(rows):,} candidates are the targets. A place that was chosen "
        "from the same stars must be judged by p_field, not by p_target"
        + " (a run of the paper's method has no p_field)"
        * (run.settings.method == "paper")
    )
    return TargetList(str(run.path), entries, pa.Table.from_pylist(rows, FROM_RUN))


def settings_of_run(source: RunLike, inputs: Inputs) -> Settings:
    """A run's settings. Its release and its names of columns are kept only for its own files."""
    run = _opened(source)
    own = {Path(name).name for name in run.record["input"]["names"]}
    given = inputs if isinstance(inputs, list | tuple) else [inputs]
    if all(Path(each).name in own for each in given if isinstance(each, str | os.PathLike)):
        return run.settings
    return run.settings.updated({"release": None, "columns": {}})


def _opened(source: RunLike) -> Run:
    return source if isinstance(source, Run) else Run(source)


def _checked(values: Mapping[str, object], *, rough: bool = False) -> Expected:
    """Numbers or quantities as what is expected. An error without its value is left out."""
    if missing := [name for name in ("ra", "dec") if name not in values]:
        raise InputError(f"has no {' and no '.join(missing)}")
    numbers = {
        name: check_range(name, value, *GIVEN[name])
        for name, value in values.items()
        if name.removesuffix("_error") in values
    }
    return Expected(**numbers | {"ra": numbers["ra"] % 360 % 360}, rough=rough)


def _place_alone(values: Mapping[str, float]) -> Expected:
    try:
        return _checked({name: values[name] for name in ("ra", "dec") if name in values})
    except InputError:
        return Expected(math.nan, math.nan)


def _within_limits(r_half: float) -> float:
    return min(max(r_half, GIVEN["r_half"].low), GIVEN["r_half"].high)


def _name(given: str, expected: Expected) -> str:
    """A name on one line, or else one from the position, if there is one."""
    printable = "".join(c if c.isprintable() else " " for c in given)
    if (name := " ".join(printable.split())[:MAX_NAME].rstrip()) or math.isnan(expected.ra):
        return name
    return designation(expected.ra, expected.dec)
