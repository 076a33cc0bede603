"""From ts to p_field, the chance that a like piece of sky with no dwarf gives as good a clump."""

import hashlib
import json
from collections.abc import Collection, Sequence
from functools import cache
from importlib.resources import files
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np

from gaiaphase.detect import association, depth
from gaiaphase.model import constants as c
from gaiaphase.model.background import PreparedField
from gaiaphase.releases import DEFAULT_RELEASE
from gaiaphase.settings import Calibration, Cuts, Likelihood, Settings
from gaiaphase.sky.tiling import FIELD_AREA

FIRST_MODEL = {"version": 1, "calibration": "41888995d6f378c8"}
"""The `model_record` of release 0.1.0, which did not save it."""


class Conditions(NamedTuple):
    """What the false alarms of a field depend on."""

    columns: str
    stars: float
    """In a whole field of the same density."""
    share: float
    """Of a whole field's false alarms, for the part of the counted square that is covered."""
    scale: int = 2
    release: str = DEFAULT_RELEASE
    """The one whose astrometry the stars have."""

    @classmethod
    def of(cls, field: PreparedField) -> Self:
        stars = len(field.stars) * FIELD_AREA / field.grid.area()
        share = field.grid.area(field.searched) / (2 * field.searched) ** 2
        share = max(share, c.MIN_AREA) ** c.AREA_POWER
        return cls(field.stars.columns, stars, share, field.scale.width, field.survey.astrometry)

    @property
    def name(self) -> str:
        """The name of the tail that serves."""
        return self.columns + f"@{self.scale}" * (self.scale > 2)


def p_field(
    ts: float, conditions: Conditions, rules: Likelihood, *, fills_table: bool = False
) -> float:
    """The chance of as good a clump, at any scale, in the sky that one 2° field counts.

    Chance clumps are a Poisson process whose rate r falls exponentially with ts (Gumbel 1958):

        p_field = 1 − exp(−tries × r)        ln r = (location − ts) / length

    A calibration of model 2 may have a tail that is k times as long below the rate r₀, so that
    ln r ← ln r₀ + (ln r − ln r₀) / k there.

    A clump that fills a small table has a longer tail of its own, whatever the calibration. Few
    stars are left to fit its background, which therefore takes its stars for rarer than they are.
    """
    if fills_table:
        location, length = c.FILLING_TAIL
        log_rate, conditions = (location - ts) / length, conditions._replace(share=1.0)
    else:
        location, length, log_far_rate, stretch = _tail(conditions, rules.calibration)
        log_rate = (location - ts) / length
        log_rate = max(log_rate, log_far_rate + (log_rate - log_far_rate) / stretch)
    return float(-np.expm1(-_tries(conditions, rules.scales) * np.exp(np.clip(log_rate, -690, 50))))


def ts_at(chance: float, conditions: Conditions, rules: Likelihood) -> float:
    """The inverse of `p_field`."""
    if chance >= 1:
        return 0.0
    location, length, log_far_rate, stretch = _tail(conditions, rules.calibration)
    log_rate = float(np.log(-np.log1p(-chance) / _tries(conditions, rules.scales)))
    return location - length * min(log_rate, log_far_rate + (log_rate - log_far_rate) * stretch)


def _tries(conditions: Conditions, scales: Sequence[int]) -> float:
    """How many whole fields of all scales fit into the covered sky of one 2° field.

    The coverage of a wide field does not count. A smaller input holds fewer wide clumps, but it
    also holds fewer 2° fields to share them among.
    """
    covered = conditions.share if conditions.scale == 2 else 1.0
    return covered * sum((2 / scale) ** 2 for scale in scales)


def _tail(conditions: Conditions, calibration: Calibration | None) -> tuple[float, ...]:
    """The location, the length, ln r₀ and k. The built-in tails serve where a user's are absent."""
    tail = (built_in().tails | (calibration.tails if calibration else {}))[conditions.name]
    at, nodes = np.log(conditions.stars), np.log(tail.stars)
    location, length = (float(np.interp(at, nodes, each)) for each in (tail.location, tail.scale))
    location += length * float(np.log(tail.releases.get(conditions.release, 1)))
    return location, length, float(np.log(tail.far_rate)), tail.far_stretch


@cache
def built_in() -> Calibration:
    """The calibration that comes with the package."""
    return Calibration.model_validate_json((files(__package__) / "calibration.json").read_bytes())


def constants_digest(modules: Sequence[ModuleType] = (c, association, depth)) -> str:
    """A digest of the values of the constants in some modules; by default those of the model."""
    values = {
        name: value
        for module in modules
        for name, value in vars(module).items()
        if name.isupper() and name != "MODEL"
    }
    # Rounded, because the last digit of a derived constant depends on the processor.
    text = json.dumps(values, default=np.ndarray.tolist)
    return _digest(json.loads(text, parse_float=lambda number: f"{float(number):.9g}"))


def _digest(values: object) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


def model_record(settings: Settings) -> dict[str, object] | None:
    """What decides a p_field besides the settings: the model, its constants, and the built-in
    tails if any of them serve."""
    if settings.method != "likelihood":
        return None
    record: dict[str, object] = {"version": c.MODEL, "constants": constants_digest()}
    tails, own = built_in().tails, settings.likelihood.calibration
    if not (own and own.tails.keys() >= tails.keys()):
        numbers = {name: tail.model_dump(exclude={"fields"}) for name, tail in tails.items()}
        record["calibration"] = _digest(numbers)
    return record


def calibration_warning(
    settings: Settings, used_columns: Collection[str], scales: Collection[int]
) -> str | None:
    """Why no calibration covers a search of fields of these scales; None if one does."""
    if settings.method != "likelihood":
        return None
    extras = {"pmra_error": "+errors", "phot_g_mean_mag": "+g", "bp_rp": "+colour"}
    columns = "astrometry" + "".join(word for name, word in extras.items() if name in used_columns)
    names = {Conditions(columns, 1, 1, scale).name for scale in scales}
    own = settings.likelihood.calibration
    serving = {"likelihood.calibration": own} if own else {}
    if not (own and own.tails.keys() >= names):
        lacking = ", which serves for the columns or scales that yours lacks," * bool(own)
        serving[f"the built-in calibration{lacking}"] = built_in()
    faults = {name: _fault(each, settings.cuts) for name, each in serving.items()}
    causes = [f"{name} {fault}" for name, fault in faults.items() if fault]
    if not causes:
        return None
    return (
        f"p_field and n_false are NOT CALIBRATED for this search: {'; '.join(causes)}. "
        "Run gaiaphase false-alarms on the same input and settings to make a calibration."
    )


def _fault(calibration: Calibration, cuts: Cuts) -> str | None:
    """Why a calibration does not fit today's model with these cuts, if it does not."""
    if calibration.model != c.MODEL:
        return f"is of model {calibration.model}, and not of {c.MODEL}"
    if calibration.constants != constants_digest():
        return "was made with other constants of the model"
    if calibration.cuts is None:
        return "does not record its cuts"
    changed = [
        f"cuts.{name} = {value:g} and not {getattr(cuts, name):g}"
        for name, value in calibration.cuts
        if value != getattr(cuts, name)
    ]
    return f"is for {', and '.join(changed)}" if changed else None
