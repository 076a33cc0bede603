"""Checks of the numbers that describe a mock."""

from numbers import Integral, Real

from gaiaphase.errors import InputError

MAX_SEED = 2**63 - 1


def check_range(name: str, value: object, low: float, high: float, unit: str = "") -> None:
    """Refuse anything but a number from `low` to `high`."""
    if not isinstance(value, Real) or not low <= float(value) <= high:
        span = f"{low:,.10g} to {high:,.10g} {unit}".rstrip()
        raise InputError(f"{name}: must be a number from {span}, not {value}")


def check_count(name: str, value: object, high: int) -> None:
    """Refuse anything but a whole number from 0 to `high`."""
    if not isinstance(value, Integral) or not 0 <= int(value) <= high:
        raise InputError(f"{name}: must be a whole number from 0 to {high:,}, not {value}")


def check_position(ra: object, dec: object) -> None:
    """Refuse a position that is not in degrees on the sphere."""
    check_range("ra", ra, -360, 360, "degrees")
    check_range("dec", dec, -90, 90, "degrees")
