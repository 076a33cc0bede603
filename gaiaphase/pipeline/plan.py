"""Which fields a run searches."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Bools, Floats, Ints
from gaiaphase.errors import InputError
from gaiaphase.pipeline.inputs import Input
from gaiaphase.sky.projection import angles, separation, unit_vectors
from gaiaphase.sky.tiling import COVERING_RADIUS, FIELDS, field_centres
from gaiaphase.stellar.motion import GALACTIC_AXES

SINGLE_FIELD = -1
"""The `field_id` of a field that is centred where the user asks, not on the tiling."""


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
        limits = {"ra": (-360, 360), "dec": (-90, 90), "radius": (0, 180), "min_latitude": (0, 90)}
        for name, (low, high) in limits.items():
            if (value := getattr(self, name)) is not None and not low <= value <= high:
                raise InputError(f"{name}: must be from {low} to {high} degrees, not {value:g}")


class Shard(NamedTuple):
    """One of `count` equal shares of a run."""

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
class Centres:
    """Some fields."""

    field_id: Ints
    ra: Floats
    dec: Floats

    def __len__(self) -> int:
        return len(self.field_id)

    def __getitem__(self, index: Ints | Bools) -> "Centres":
        return Centres(self.field_id[index], self.ra[index], self.dec[index])

    def bounding_cone(self) -> tuple[float, float, float]:
        """RA, Dec and radius of a cone that holds the centres."""
        ra, dec = map(float, angles(unit_vectors(self.ra, self.dec).sum(axis=0)))
        return ra, dec, float(separation(self.ra, self.dec, ra, dec).max())


def galactic(ra: Floats, dec: Floats) -> tuple[Floats, Floats]:
    """Galactic longitude and latitude."""
    return angles((unit_vectors(ra, dec)[..., None, :] * GALACTIC_AXES).sum(axis=-1))


def plan_fields(area: Area, source: Input) -> Centres:
    """One field at a position, the fields that cover a cone, or those that cover the input."""
    fields = Centres(np.arange(FIELDS), *field_centres())
    if area.ra is None or area.dec is None:
        fields = fields[source.covers(fields.ra, fields.dec)]
    elif area.radius is None:
        fields = Centres(np.array([SINGLE_FIELD]), np.array([area.ra % 360]), np.array([area.dec]))
    else:
        distance = separation(fields.ra, fields.dec, area.ra, area.dec)
        fields = fields[distance <= area.radius + COVERING_RADIUS]
    return fields[np.abs(galactic(fields.ra, fields.dec)[1]) >= area.min_latitude]
