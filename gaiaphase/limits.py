"""The default thresholds, and the checks of angles and ranges."""

from contextlib import suppress
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias

from gaiaphase.errors import InputError

if TYPE_CHECKING:
    from astropy.units import Quantity

MIN_SIGMA_P = 8.0
"""Cited: the threshold of Darragh-Ford et al. 2021. That of sigma_w goes with the release."""
MAX_P_FIELD = 3e-5
"""Derived: one false candidate among the 33,002 fields of the sky."""
MAX_N_FALSE, SMALL_RUN_P_FIELD = 1.0, 0.01
"""The same for a run of any size. The second keeps noise out of runs of under 100 fields."""
MIN_LATITUDE, MIN_HOST_LATITUDE = 20.0, 10.0
"""Cited: the least |b| of the paper's lists and forecast, and of its mocks' fields, in degrees."""
SCALES = (2, 8, 20)
"""Tuned by judgement, on no recorded benchmark: the widths of the fields that the likelihood
searches, in degrees. The paper's is 2."""
SMALL_TABLE = 0.25
"""Tuned on small cones of real stars: a table of fewer square degrees, which is a cone of 0.28°,
may hold too little background."""

MAX_SEED = 2**63 - 1
ANGLES = {"ra": (-360, 360), "dec": (-90, 90), "radius": (0, 180), "min_latitude": (0, 90)}
Degrees: TypeAlias = "float | Quantity"


def check_range(name: str, value: Any, low: float, high: float, unit: str = "") -> float:
    """A number or quantity from `low` to `high`, as a plain number in `unit`."""
    with suppress(TypeError, ValueError):
        number = value.to_value(unit) if hasattr(value, "to_value") else value
        if not isinstance(number, str) and low <= float(number) <= high:
            return float(number)
    span = f"{low:,.10g} to {high:,.10g} {unit}".rstrip()
    if name.startswith("--"):
        raise InputError(f"{name} {value}: must be a number from {span}")
    raise InputError(f"{name}: must be a number from {span}, not {value}")


def check_angle(name: str, value: object) -> float:
    """One of the `ANGLES`, in degrees."""
    return check_range(name, value, *ANGLES[name.lstrip("-")], "deg")


def check_count(name: str, value: object, high: int = MAX_SEED, low: int = 0) -> int:
    """A whole number from `low` to `high`."""
    if not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name}: must be a whole number from {low} to {high:,}, not {value}")
    return int(value)
