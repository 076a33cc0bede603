"""From ts to p_field, the chance that a like field with no dwarf gives as high a ts."""

import hashlib
import json
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import NamedTuple, Self

import numpy as np

from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.background import PreparedField
from gaiaphase.errors import warn
from gaiaphase.settings import Calibration, Settings
from gaiaphase.sky.tiling import FIELD_AREA, FIELDS, field_count

FIRST_MODEL = {"version": 1, "calibration": "41888995d6f378c8"}
"""The `model_record` of release 0.1.0, which did not save it."""
FAR_TAILS = {2: (1.0, 1.0), 8: (0.021, 1.71), 20: (1.0, 1.0)}
"""Tuned by `benchmarks.validation.empty_skies`: for each scale, the rate of false alarms
below which the tail is longer, and by what factor. Those of 2° and 20° are long enough already."""


class Conditions(NamedTuple):
    """What the false alarms of a field depend on."""

    columns: str
    stars: float
    """In a whole field of the same density."""
    share: float
    """Of a whole field's false alarms, for the part of the searched area that is covered."""
    scale: int = 2

    @classmethod
    def of(cls, field: PreparedField) -> Self:
        stars = len(field.stars) * FIELD_AREA / field.grid.area()
        share = field.grid.area(field.searched) / (2 * field.searched) ** 2
        return cls(field.stars.columns, stars, max(share, c.MIN_AREA) ** c.AREA_POWER, field.scale)

    @property
    def name(self) -> str:
        """Of the tail that serves."""
        return self.columns + f"@{self.scale}" * (self.scale > 2)


@cache
def built_in() -> Calibration:
    """The calibration that comes with the package."""
    return Calibration.model_validate_json((files(__package__) / "calibration.json").read_bytes())


def model_record(settings: Settings) -> dict[str, object] | None:
    """What decides a p_field besides the settings: the model, and the built-in tails if any
    serve."""
    if settings.method != "likelihood":
        return None
    tails, own = built_in().tails, settings.likelihood.calibration
    if own and own.tails.keys() >= tails.keys():
        return {"version": c.MODEL}
    numbers = {name: tail.model_dump(exclude={"fields"}) for name, tail in tails.items()}
    digest = hashlib.sha256(json.dumps(numbers, sort_keys=True).encode()).hexdigest()
    return {"version": c.MODEL, "calibration": digest[:16]}


def warn_of_old_calibration(settings: Settings) -> None:
    """Say what a user's calibration of an earlier model still covers."""
    own = settings.likelihood.calibration
    if settings.method == "likelihood" and own and own.model < c.MODEL:
        warn(
            f"likelihood.calibration: is of model {own.model}, and covers only the 2° fields, "
            f"whose ts has changed little in model {c.MODEL}; wider fields use the built-in "
            "calibration. gaiaphase false-alarms makes a new one"
        )


def tries(scales: Sequence[int]) -> float:
    """How many a 2° field's share of the sky holds, if each field of each tiling is one try."""
    return sum(map(field_count, scales)) / FIELDS


def over_scales(chance: float, scales: Sequence[int]) -> float:
    """From the chance in one whole field, of any scale, to that in a 2° field's share of sky."""
    return float(-np.expm1(tries(scales) * np.log1p(-chance))) if chance < 1 else 1.0


def p_field(ts: float, conditions: Conditions, calibration: Calibration | None = None) -> float:
    """The distribution of a maximum (Gumbel 1958), fitted to empty fields by their density:

        p_field = 1 − exp(−share × r)        ln r = (location − ts) / scale

    In fields of 8° the rarest clumps come more often than that, so below the rate r₀ their
    tail is k times as long: ln r ← ln r₀ + (ln r − ln r₀) / k.

    The built-in tails serve for columns that another calibration lacks.
    """
    location, scale, far, stretch = _tail(conditions, calibration)
    log_rate = (location - ts) / scale
    return _chance(max(log_rate, far + (log_rate - far) / stretch), conditions.share)


def ts_at(chance: float, conditions: Conditions, calibration: Calibration | None = None) -> float:
    """The inverse of `p_field`."""
    if chance >= 1:
        return 0.0
    location, scale, far, stretch = _tail(conditions, calibration)
    log_rate = float(np.log(-np.log1p(-chance) / conditions.share))
    return location - scale * min(log_rate, far + (log_rate - far) * stretch)


def _tail(conditions: Conditions, calibration: Calibration | None) -> tuple[float, ...]:
    """The location, the scale, ln r₀ and k."""
    tail = (built_in().tails | (calibration.tails if calibration else {}))[conditions.name]
    at, nodes = np.log(conditions.stars), np.log(tail.stars)
    near = (float(np.interp(at, nodes, values)) for values in (tail.location, tail.scale))
    return *near, float(np.log(tail.far_rate)), tail.far_stretch


def with_far_tails(calibration: Calibration) -> Calibration:
    """The same with `FAR_TAILS`, which lie beyond what its own few thousand fields can show."""
    tails = {}
    for name, tail in calibration.tails.items():
        rate, stretch = FAR_TAILS[int(name.partition("@")[2] or 2)]
        tails[name] = tail.model_copy(update={"far_rate": rate, "far_stretch": stretch})
    return calibration.model_copy(update={"tails": tails})


def p_filling(ts: float) -> float:
    """The same for a clump that fills a small table. Few stars are then left to fit the background,
    which finds the clump's own stars rarer than they are, so that chance has a longer tail."""
    location, scale = c.FILLING_TAIL
    return _chance((location - ts) / scale, 1)


def _chance(log_rate: float, share: float) -> float:
    return float(-np.expm1(-share * np.exp(np.clip(log_rate, -690, 50))))
