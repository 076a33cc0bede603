"""Batches of neighbouring targets, and the task that a worker runs on one. It writes nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from typing_extensions import TypedDict

from gaiaphase.arrays import Floats
from gaiaphase.errors import cause
from gaiaphase.measurement import assessment, outcome
from gaiaphase.measurement.layouts import FAILED
from gaiaphase.measurement.outcome import FLAGS, Expected, Measurement
from gaiaphase.pipeline.batches import MIN_BATCHES, Batch, make_batches
from gaiaphase.pipeline.inputs import Input
from gaiaphase.pipeline.loading import BatchStars, table_of
from gaiaphase.pipeline.plan import WIDE_IDS, Centres
from gaiaphase.sky.projection import separation
from gaiaphase.tables.stars import G_BAND

BATCH_TARGETS = 8, 32
"""The fewest and the most neighbours that a task may take. A result holds about 1 MB for each."""
FIELD_STARS, REACH = 20_000, 4
"""The most stars that are saved of a field, and the half-light radii that they must span."""

_MESSAGES = {
    outcome.NOT_COVERED: "the input has no stars there that pass the cuts, or too few",
    outcome.NO_BACKGROUND: "the input is so small that an object could be its own background; "
    "get a whole field with gaiaphase fetch",
    outcome.BEYOND_CUT: "something there moves faster than the cut; raise the setting cuts.max_pm",
}


class Choices(TypedDict):
    """What decides a measurement, besides the stars, the target and the settings."""

    seed: int
    posterior: bool
    level: float


@dataclass(frozen=True)
class TargetBatch:
    """Neighbouring targets by their ids, and the pieces of the input that their fields need."""

    targets: Mapping[int, Expected]
    stars: Batch


@dataclass(frozen=True)
class Finished:
    """One target's result, as it is saved."""

    row: dict[str, Any]
    """Values for `outcome_layout`."""
    members: pa.Table | None = None
    samples: pa.Table | None = None
    field_stars: pa.Table | None = None


def plan_batches(
    targets: Mapping[int, Expected], source: Input, *, alone: bool = False
) -> list[TargetBatch]:
    """Group the targets as a search groups its fields, or make a batch of each one `alone`."""
    widest = [max(assessment.scales_for(each, source.settings)) for each in targets.values()]
    # A field's id says its scale, and the rest of it which target it serves.
    ids = np.array(widest, dtype=np.int64) * WIDE_IDS + np.array(list(targets), dtype=np.int64) - 1
    ra, dec = np.array([(each.ra, each.dec) for each in targets.values()]).reshape(-1, 2).T
    most = 1 if alone else int(np.clip(len(targets) // MIN_BATCHES, *BATCH_TARGETS))
    batches = []
    for batch in make_batches(Centres(ids, ra, dec), source, max_fields=most, last_fits=False):
        own = (batch.fields.field_id % WIDE_IDS + 1).tolist()
        batches.append(TargetBatch({number: targets[number] for number in own}, batch))
    return batches


def measure_batch(batch: TargetBatch, *, choices: Choices) -> list[Finished]:
    """Measure a batch. A target that fails is recorded with its cause, and the others go on."""
    stars, results = BatchStars(batch.stars), []
    for target_id, expected in batch.targets.items():
        try:
            found = assessment.assess(stars.field, expected, **choices)
            results.append(_finished(target_id, expected, found))
        except Exception as error:
            results.append(failure(target_id, error))
    return results


def failure(target_id: int, error: Exception) -> Finished:
    """The result of a target whose measurement ended with an error."""
    return Finished({"target_id": target_id, "status": FAILED, "message": cause(error)})


def _finished(target_id: int, expected: Expected, found: Measurement) -> Finished:
    known = {name: value for name, value in found.figures.items() if not np.isnan(value)}
    if found.status != outcome.DETECTED:
        known = {name: value for name, value in known.items() if name not in ("ra", "dec")}
    row: dict[str, Any] = {name: float(value) for name, value in known.items()}
    row |= {name: bool(known.get(name)) for name in FLAGS}
    row |= {"target_id": target_id, "status": found.status}
    row["message"] = found.message or _MESSAGES.get(found.status)
    if found.stars is None:
        return Finished(row)
    stars, members = table_of(found.stars), None
    if len(found.members):
        order = np.lexsort((found.stars.column(G_BAND, found.members), -found.probability))
        members = stars.take(found.members[order])
        members = members.append_column("probability", [found.probability[order]])
    centre = known.get("ra", expected.ra), known.get("dec", expected.dec)
    apart = separation(found.stars.column("ra"), found.stars.column("dec"), *centre)
    saved = _bounded(stars, apart, REACH * known.get("r_half", expected.r_half) / 60)
    return Finished(row, members, pa.table(found.samples) if found.samples else None, saved)


def _bounded(stars: pa.Table, apart: Floats, reach: float) -> pa.Table:
    """The stars nearest to the target, or an even sample if those end within `reach` degrees."""
    rows, weight = np.sort(np.argsort(apart, kind="stable")[:FIELD_STARS]), 1.0
    if len(stars) > FIELD_STARS and apart[rows].max() < reach:
        weight = len(stars) / FIELD_STARS
        rows = np.arange(FIELD_STARS) * len(stars) // FIELD_STARS
    return stars.take(rows).append_column("weight", [np.full(len(rows), weight)])
