"""The part of the sky that a fetch asks for, as cones and as ranges of `source_id`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.sky.cone import Cone
from gaiaphase.sky.frames import GALACTIC_AXES
from gaiaphase.sky.healpix import pixel_centres, pixel_count, pixel_radius
from gaiaphase.sky.projection import angles, separation

ID_ORDER = 5
ID_SHIFT = 35 + 2 * (12 - ID_ORDER)
"""Cited: `source_id >> 35` is a pixel of order 12. So `source_id >> ID_SHIFT` is of `ID_ORDER`."""
ID_SLACK = 0.1
"""Degrees by which a star may lie off the pixel of its id. In real tables, none of 321,000 stars
is over 50 arcsec from that pixel's centre."""
MAX_STRAYS = 0.01
"""The share of stars that may lie farther off. Only those at the area's border can be missed."""


@dataclass(frozen=True)
class SkyPart:
    """What lies in a cone, at |b| of `min_latitude` or more."""

    cone: Cone
    min_latitude: float = 0.0

    @cached_property
    def caps(self) -> tuple[Cone, ...]:
        """The cones round the Galactic poles, of which a star must lie in one; none if all do."""
        poles = (angles(sign * GALACTIC_AXES[2]) for sign in (1, -1))
        radius = round(90 - self.min_latitude, 8)
        caps = tuple(Cone(round(float(ra), 8), round(float(dec), 8), radius) for ra, dec in poles)
        inside = any(self._distance(cap) + self.cone.radius <= radius for cap in caps)
        return () if inside or not self.min_latitude else caps

    @property
    def empty(self) -> bool:
        """Whether the cut in latitude leaves nothing of the cone."""
        reached = [self._distance(cap) < self.cone.radius + cap.radius for cap in self.caps]
        return self.min_latitude >= 90 or (bool(reached) and not any(reached))

    @property
    def cones(self) -> tuple[Cone, ...]:
        """Cones that it fills and that hold all of it; none if it has another shape."""
        if not self.caps:
            return (self.cone,)
        return self.caps if self.cone.whole else ()

    @cached_property
    def pixels(self) -> Ints:
        """The sorted pixels of `ID_ORDER` whose ids its stars may have."""
        pixels = np.arange(pixel_count(ID_ORDER))
        centres, reach = pixel_centres(ID_ORDER, pixels), pixel_radius(ID_ORDER) + ID_SLACK
        cone, *caps = (
            separation(*centres, each.ra, each.dec) <= each.radius + reach
            for each in (self.cone, *self.caps)
        )
        return pixels[cone & np.any(caps, axis=0) if caps else cone]

    def id_ranges(self, start: int, stop: int) -> list[tuple[int, int]]:
        """Start and stop of the ranges of ids, between these two, that its stars may have."""
        gaps = np.diff(self.pixels) > 1
        firsts, lasts = self.pixels[np.r_[True, gaps]], self.pixels[np.r_[gaps, True]]
        lows, highs = np.maximum(firsts << ID_SHIFT, start), np.minimum(lasts + 1 << ID_SHIFT, stop)
        return [(int(low), int(high)) for low, high in zip(lows, highs, strict=True) if low < high]

    def misses_stars(self, ids: Ints, ra: Floats, dec: Floats) -> bool:
        """Whether some stars show that `id_ranges` cannot be trusted to hold the others."""
        strays = separation(ra, dec, *pixel_centres(12, ids >> 35)) > ID_SLACK + pixel_radius(12)
        return len(self.pixels) < pixel_count(ID_ORDER) and strays.sum() > MAX_STRAYS * len(ids)

    def __str__(self) -> str:
        ra, dec, radius = self.cone
        where = f"within {radius:g}° of RA {ra:.4f}°, Dec {dec:+.4f}°"
        latitude = f", at |b| ≥ {self.min_latitude:g}°" * bool(self.min_latitude)
        return ("over the whole sky" if self.cone.whole else where) + latitude

    def _distance(self, other: Cone) -> float:
        return float(separation(np.array(self.cone.ra), np.array(self.cone.dec), *other[:2]))
