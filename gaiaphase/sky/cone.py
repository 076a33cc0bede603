"""A circle on the sky."""

from typing import NamedTuple, Self

import numpy as np

from gaiaphase.arrays import Bools, Floats
from gaiaphase.errors import InputError
from gaiaphase.limits import Degrees, check_angle
from gaiaphase.sky.projection import angles, chord, local_axes, unit_vectors


class Cone(NamedTuple):
    """Its centre and radius, in degrees. The default is the whole sphere."""

    ra: float = 0.0
    dec: float = 90.0
    radius: float = 180.0

    @classmethod
    def from_options(
        cls, ra: "Degrees | None", dec: "Degrees | None", radius: "Degrees | None"
    ) -> Self:
        """The cone given by all three values, or the whole sphere given by none."""
        if ra is None and dec is None and radius is None:
            return cls()
        if ra is None or dec is None or radius is None:
            raise InputError(
                "ra, dec and radius: give all three for a patch, or none for the whole sphere"
            )
        return cls(
            check_angle("ra", ra) % 360, check_angle("dec", dec), check_angle("radius", radius)
        )

    @property
    def whole(self) -> bool:
        """Whether this is the whole sphere."""
        return self.radius >= 180

    def contains(self, directions: Floats) -> Bools:
        """Which unit vectors, shape (..., 3), lie inside."""
        if self.whole:
            return np.ones(directions.shape[:-1], dtype=bool)
        offsets = directions - unit_vectors(self.ra, self.dec)
        return np.asarray(np.einsum("...i,...i", offsets, offsets) <= chord(self.radius) ** 2)

    def draw(self, rng: np.random.Generator) -> tuple[float, float]:
        """RA and Dec of a point chosen evenly inside."""
        angle = 2 * np.arcsin(np.sqrt(rng.random()) * np.sin(np.radians(self.radius) / 2))
        turn = rng.uniform(0, 2 * np.pi)
        local = np.array(
            [np.sin(angle) * np.cos(turn), np.sin(angle) * np.sin(turn), np.cos(angle)]
        )
        ra, dec = angles(local @ local_axes(self.ra, self.dec))
        return float(ra), float(dec)
