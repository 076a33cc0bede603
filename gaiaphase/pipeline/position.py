"""Positions as users give them, stripped once to plain degrees."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from gaiaphase.errors import InputError
from gaiaphase.pipeline.plan import Area

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.units import Quantity

Degrees: TypeAlias = "float | Quantity"
Target: TypeAlias = "str | SkyCoord"


def make_area(
    ra: "Degrees | None",
    dec: "Degrees | None",
    target: "Target | None",
    radius: "Degrees | None",
    min_latitude: Degrees = 0.0,
    reference: str | os.PathLike[str] | None = None,
) -> Area:
    """The area to search, from numbers, quantities, a `SkyCoord` or an object's name."""
    if target is not None and (ra is not None or dec is not None):
        raise InputError("target: give either a target or ra and dec, not both")
    if isinstance(target, str):
        from gaiaphase.references.names import resolve_target

        ra, dec = resolve_target(target, reference=None if reference is None else Path(reference))
    elif target is not None:
        if not getattr(target, "isscalar", False):
            raise InputError(f"target: expected a name or one SkyCoord, not {target!r}")
        ra, dec = target.icrs.ra, target.icrs.dec
    return Area(
        _degrees("ra", ra),
        _degrees("dec", dec),
        _degrees("radius", radius),
        _degrees("min_latitude", min_latitude) or 0.0,
    )


def _degrees(name: str, value: "Degrees | None") -> float | None:
    if value is None:
        return None
    try:
        return float(value.to_value("deg") if hasattr(value, "to_value") else value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: expected one angle, not {value!r}") from error
