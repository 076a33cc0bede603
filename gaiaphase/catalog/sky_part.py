"""The part of the sky that a fetch asks for, as cones and as ranges of `source_id`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.sky.cone import Cone
from gaiaphase.sky.frames import GALACTIC_AXES
from gaiaphase.sky.healpix import children, pixel_area, pixel_centres, pixel_count, pixel_radius
from gaiaphase.sky.projection import angles, separation

ID_ORDER, FINE_ORDER = 5, 7
"""The HEALPix orders of the pixels whose ids are asked for: in general, and for a small cone."""
SMALL_CONE = 4.0
"""Degrees. A larger cone would have too many ranges of ids at the fine order."""
IDS_PER_SQUARE_DEGREE = int(2**35 / pixel_area(12))
"""Cited: `source_id >> 35` is a pixel of order 12. So a number of ids is a measure of area."""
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
    def _ranges(self) -> tuple[Ints, Ints]:
        """Starts and stops of the runs of pixels whose ids its stars may have."""
        pixels = self._near(ID_ORDER, np.arange(pixel_count(ID_ORDER)))
        last = FINE_ORDER if self.cone.radius <= SMALL_CONE else ID_ORDER
        for order in range(ID_ORDER + 1, last + 1):
            pixels = self._near(order, children(pixels))
        gaps, shift = np.diff(pixels) > 1, 35 + 2 * (12 - last)
        return pixels[np.r_[True, gaps]] << shift, pixels[np.r_[gaps, True]] + 1 << shift

    def id_ranges(self, start: int, stop: int) -> list[tuple[int, int]]:
        """Start and stop of the ranges of ids, between these two, that its stars may have."""
        lows, highs = np.maximum(self._ranges[0], start), np.minimum(self._ranges[1], stop)
        return list(zip(lows[lows < highs].tolist(), highs[lows < highs].tolist(), strict=True))

    def misses_stars(self, ids: Ints, ra: Floats, dec: Floats) -> bool:
        """Whether some stars show that `id_ranges` cannot be trusted to hold the others."""
        if (pixels := ids >> 35).max(initial=0) >= pixel_count(12):
            return True
        strays = separation(ra, dec, *pixel_centres(12, pixels)) > ID_SLACK + pixel_radius(12)
        everywhere = self.cone.whole and not self.caps
        return not everywhere and bool(strays.sum() > MAX_STRAYS * len(ids))

    def __str__(self) -> str:
        ra, dec, radius = self.cone
        where = f"within {radius:g}° of RA {ra:.4f}°, Dec {dec:+.4f}°"
        latitude = f", at |b| ≥ {self.min_latitude:g}°" * bool(self.min_latitude)
        return ("over the whole sky" if self.cone.whole else where) + latitude

    def _near(self, order: int, pixels: Ints) -> Ints:
        """Those of some pixels that may lie within `ID_SLACK` of it."""
        centres, reach = pixel_centres(order, pixels), pixel_radius(order) + ID_SLACK
        cone, *caps = (
            separation(*centres, each.ra, each.dec) <= each.radius + reach
            for each in (self.cone, *self.caps)
        )
        return pixels[cone & np.any(caps, axis=0) if caps else cone]

    def _distance(self, other: Cone) -> float:
        return float(separation(np.array(self.cone.ra), np.array(self.cone.dec), *other[:2]))
