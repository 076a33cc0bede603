"""What goes into the measurement of one target, and what comes out."""

from dataclasses import dataclass, field

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.field import Field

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
FLAGS += ("flag_crowded", "flag_small")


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


@dataclass(frozen=True)
class Measurement:
    """One target's result."""

    status: str
    figures: dict[str, float] = field(default_factory=dict)
    """Those of `FIGURES` and `FLAGS` that are known. The others are missing, or false."""
    stars: Field | None = None
    """The field that was fitted, unless the target is not covered."""
    members: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    probability: Floats = field(default_factory=lambda: np.zeros(0))
    """Sorted indices into the field's stars, and the probability of each: all from 0.01."""
    samples: dict[str, Floats] = field(default_factory=dict)
    """Equally long draws from the posterior, for those of `PARAMETERS` that are known."""


TARGET_MODEL = 1
"""The version of these statistics, which a folder of measurements records."""
