"""Which fields a run searches."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Floats, Ints, Rows
from gaiaphase.detect.field import MIN_WIDE_COVERAGE
from gaiaphase.errors import InputError
from gaiaphase.limits import Degrees, check_angle
from gaiaphase.pipeline.inputs import Input
from gaiaphase.references.downloads import ReferenceFolder
from gaiaphase.references.names import resolve_target
from gaiaphase.sky.crossmatch import Points, nearest
from gaiaphase.sky.frames import galactic
from gaiaphase.sky.projection import angles, separation, unit_vectors
from gaiaphase.sky.tiling import COVERING_RADIUS, FIELDS, field_area, field_centres, field_count

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

Target: TypeAlias = "str | SkyCoord"

SINGLE_FIELD = -1
"""The `field_id` of a field that is centred where the user asks, not on the tiling."""
WIDE_IDS = 100_000
"""A wide field's id is its number plus this times its scale, or minus its scale if it is single."""


@dataclass(frozen=True)
class Area:
    """The part of the sky to search, in degrees. With no position it is all the input covers."""

    ra: float | None = None
    dec: float | None = None
    radius: float | None = None
    min_latitude: float = 0.0

    def __post_init__(self) -> None:
        if (self.ra is None) != (self.dec is None):
            raise InputError("ra and dec: give both or neither")
        if self.radius is not None and self.ra is None:
            raise InputError("radius: needs a position (ra and dec, or a target)")
        for name, value in vars(self).items():
            object.__setattr__(self, name, None if value is None else check_angle(name, value))


def make_area(
    ra: "Degrees | None",
    dec: "Degrees | None",
    target: "Target | None",
    radius: "Degrees | None",
    min_latitude: Degrees = 0.0,
    reference: ReferenceFolder = None,
) -> Area:
    """The area to search, from numbers, quantities, a `SkyCoord` or an object's name."""
    if target is not None and (ra is not None or dec is not None):
        raise InputError("target: give either a target or ra and dec, not both")
    if isinstance(target, str):
        ra, dec = resolve_target(target, reference=reference)
    elif target is not None:
        if not getattr(target, "isscalar", False):
            raise InputError(f"target: expected a name or one SkyCoord, not {target!r}")
        ra, dec = target.icrs.ra, target.icrs.dec
    return Area(ra, dec, radius, 0.0 if min_latitude is None else min_latitude)


class Shard(NamedTuple):
    """One of `total` equal shares of a run."""

    number: int = 0
    total: int = 1

    @classmethod
    def parse(cls, text: str | None) -> "Shard":
        """Read "I/N". Shard N is shard 0, so arrays may count from 0 or from 1."""
        if text is None:
            return cls()
        found = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
        if not found or not int(found[1]) <= int(found[2]) or not 1 <= int(found[2]) <= FIELDS:
            raise InputError(f"shard: expected I/N with 0 <= I <= N <= {FIELDS}, not {text!r}")
        return cls(int(found[1]) % int(found[2]), int(found[2]))


@dataclass(frozen=True)
class Centres(Rows):
    """Some fields."""

    field_id: Ints
    ra: Floats
    dec: Floats

    @classmethod
    def of(cls, table: pa.Table) -> "Centres":
        """Those of a table of fields."""
        return cls(*(table[name].to_numpy() for name in ("field_id", "ra", "dec")))

    @classmethod
    def single(cls, ra: float, dec: float, scale: int = 2) -> "Centres":
        """One field, centred on a position."""
        number = SINGLE_FIELD if scale == 2 else -scale
        return cls(np.array([number]), np.array([ra % 360]), np.array([dec]))

    @classmethod
    def tiling(cls, scale: int = 2) -> "Centres":
        """All the fields of a scale."""
        first = 0 if scale == 2 else scale * WIDE_IDS
        return cls(first + np.arange(field_count(scale)), *field_centres(scale))

    @classmethod
    def join(cls, parts: Sequence["Centres"]) -> "Centres":
        """Several sets as one."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    @property
    def scale(self) -> Ints:
        """Each one's width in degrees."""
        return scale_of(self.field_id)

    def bounding_cone(self) -> tuple[float, float, float]:
        """RA, Dec and radius of a cone that holds the centres."""
        ra, dec = map(float, angles(unit_vectors(self.ra, self.dec).sum(axis=0)))
        return ra, dec, float(separation(self.ra, self.dec, ra, dec).max())


def scale_of(field_id: Ints) -> Ints:
    """The widths of the fields that have these ids, in degrees."""
    return np.asarray(np.maximum(np.where(field_id < 0, -field_id, field_id // WIDE_IDS), 2))


def with_wide_fields(fields: Centres, source: Input) -> Centres:
    """Some 2° fields and, at each wider scale for which the input is large enough, the nearest."""
    parts = [fields]
    for scale in source.settings.scales[1:]:
        if not len(fields) or source.area < MIN_WIDE_COVERAGE * field_area(scale):
            break
        if fields.field_id[0] == SINGLE_FIELD:
            parts.append(Centres.single(fields.ra[0], fields.dec[0], scale))
        else:
            tiles = Centres.tiling(scale)
            index, _ = nearest(Points.at(fields.ra, fields.dec), Points.at(tiles.ra, tiles.dec))
            parts.append(tiles[np.unique(index)])
    return Centres.join(parts)


def plan_fields(area: Area, source: Input) -> Centres:
    """One field at a position, the fields that cover a cone, or those that cover the input."""
    fields = Centres.tiling()
    if area.ra is None or area.dec is None:
        fields = fields[source.covers(fields.ra, fields.dec)]
    elif area.radius is None:
        fields = Centres.single(area.ra, area.dec)
    else:
        distance = separation(fields.ra, fields.dec, area.ra, area.dec)
        fields = fields[distance <= area.radius + COVERING_RADIUS]
    return fields[np.abs(galactic(fields.ra, fields.dec)[1]) >= area.min_latitude]
