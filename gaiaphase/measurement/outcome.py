"""What goes into the measurement of one target, and what comes out."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.field import Field
from gaiaphase.measurement import tuning as t

DETECTED, NOT_DETECTED = "detected", "not_detected"
NOT_COVERED = "not_covered"
"""The input has no stars there, or too few."""
NO_BACKGROUND = "no_background"
"""Nothing is detected, but the input is so small that an object could be its own background."""
BEYOND_CUT = "beyond_cut"
"""Something is there, but it moves faster than the cut, so that only its tail is seen."""

PARAMETERS = (
    *("ra", "dec", "pmra", "pmdec", "r_half", "ellipticity", "position_angle"),
    *("distance", "m_v", "n_members"),
)
"""What has a posterior."""

FIGURES = (
    *("p_target", "ts", "log_bayes"),
    *(name + suffix for name in PARAMETERS for suffix in ("", "_error")),
    *("n_members_limit", "m_v_limit", "limit_distance"),
    *("pmra_second", "pmdec_second", "p_second"),
    *("reddening", "metallicity", "offset", "scale", "n_effective", "r_hat"),
)
"""The numbers of a measurement."""
FLAGS: tuple[str, ...] = ("flag_unconverged", "flag_second_mode", "flag_edge", "flag_tension")
FLAGS += ("flag_crowded", "flag_small", "flag_uncalibrated")


@dataclass(frozen=True)
class Expected:
    """What is known of a target beforehand. NaN is unknown; an unknown error takes a default."""

    ra: float
    dec: float
    ra_error: float = np.nan
    dec_error: float = np.nan
    """Degrees, as angles on the sky."""
    r_half: float = np.nan
    r_half_error: float = np.nan
    """Arcmin: the semi-major axis of the half-light ellipse."""
    ellipticity: float = np.nan
    ellipticity_error: float = np.nan
    position_angle: float = np.nan
    position_angle_error: float = np.nan
    """Degrees east of north."""
    distance: float = np.nan
    distance_error: float = np.nan
    """kpc."""
    rough: bool = False
    """Whether place and size only say where to look, as when the same stars gave them."""

    @property
    def priors(self) -> list[str]:
        """The names of those that are given, besides the place."""
        names = "r_half", "ellipticity", "position_angle", "distance"
        return [name for name in names if not np.isnan(getattr(self, name))]

    @property
    def limit_distance(self) -> float:
        """The distance that is given, or else the usual one for a limit."""
        return t.LIMIT_DISTANCE if np.isnan(self.distance) else self.distance

    def without(self, names: Collection[str]) -> Self:
        """With some priors left out. Without its "place" it may lie anywhere in a field."""
        changes: dict[str, Any] = {name: np.nan for name in names if name != "place"}
        if "place" in names:
            changes |= {"ra_error": 90.0, "dec_error": 90.0}
        return replace(self, **changes)


@dataclass(frozen=True)
class Measurement:
    """One target's result."""

    status: str
    figures: dict[str, float] = field(default_factory=dict)
    """Those of `FIGURES`, `FLAGS` and any further terms that are known. Other flags are false."""
    stars: Field | None = None
    """The field that was fitted, unless the target is not covered."""
    members: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    probability: Floats = field(default_factory=lambda: np.zeros(0))
    """Sorted indices into the field's stars, and the probability of each: all from 0.01."""
    samples: dict[str, Floats] = field(default_factory=dict)
    """Equally long draws from the posterior, for those of the parameters that are known."""
    message: str = ""


TARGET_MODEL = 2
"""The version of these statistics, which a folder of measurements records."""
