"""The few HEALPix operations that we need, in the nested scheme. Angles are in degrees.

The formulae are those of Górski et al. 2005. They are written in NumPy because the HEALPix
library of `hats` imports Astropy, which every worker would pay for; the tests compare the two.
"""

import numpy as np
from numpy.typing import ArrayLike

from gaiaphase.arrays import Floats, Ints
from gaiaphase.sky.projection import chord, unit_vectors

MAX_ORDER = 29
_MASKS: tuple[int, ...] = tuple((2**64 - 1) // (2 ** (1 << step) + 1) for step in range(6))
"""Runs of 1, 2, 4, ... set bits between as many clear ones."""
_CONES_AT_ONCE = 2048


def pixel_count(order: int) -> int:
    """How many pixels cover the sphere."""
    return 12 << 2 * order


def pixel_area(order: int) -> float:
    """The area of a pixel in square degrees."""
    return 360**2 / np.pi / pixel_count(order)


def pixel_radius(order: int) -> float:
    """A distance from its centre that no point of any pixel exceeds."""
    return 62.0 / (1 << order)


def span(order: int, pixel: int) -> tuple[int, int]:
    """The range of the order-29 pixels inside a pixel."""
    return pixel << 2 * (MAX_ORDER - order), pixel + 1 << 2 * (MAX_ORDER - order)


def pixel_of(ra: ArrayLike, dec: ArrayLike, order: int) -> Ints:
    """The pixel that holds each of some finite positions."""
    side = 1 << order
    turn, lat = np.broadcast_arrays(np.mod(ra, 360.0) % 360 / 90, np.radians(dec))
    z = np.sin(lat)

    rising = (side * (0.5 + turn - 0.75 * z)).astype(np.int64)
    falling = (side * (0.5 + turn + 0.75 * z)).astype(np.int64)
    a, b = rising >> order, falling >> order
    face = np.where(a == b, a % 4 + 4, np.where(a < b, a % 4, b % 4 + 8))
    x, y = falling & (side - 1), side - 1 - (rising & (side - 1))

    cap, north, quadrant = np.abs(z) > 2 / 3, z > 0, turn.astype(np.int64)
    reach = side * np.sqrt(6) * np.sin(np.pi / 4 - np.abs(lat) / 2)
    east = np.minimum(((turn - quadrant) * reach).astype(np.int64), side - 1)
    west = np.minimum(((1 - turn + quadrant) * reach).astype(np.int64), side - 1)
    face = np.where(cap, np.where(north, quadrant, quadrant + 8), face)
    x = np.where(cap, np.where(north, side - 1 - west, east), x)
    y = np.where(cap, np.where(north, side - 1 - east, west), y)
    return np.asarray(face << 2 * order | _spread(x) | _spread(y) << 1)


def pixel_points(
    order: int, pixels: ArrayLike, u: ArrayLike, v: ArrayLike
) -> tuple[Floats, Floats]:
    """RA and Dec of points in pixels. Uniform `u` and `v` in [0, 1) are uniform on the sky."""
    pixels = np.asarray(pixels, dtype=np.int64)
    face, within = pixels >> 2 * order, pixels & ((1 << 2 * order) - 1)
    x = (_gather(within) + np.asarray(u)) / (1 << order)
    y = (_gather(within >> 1) + np.asarray(v)) / (1 << order)
    height = x + y - face // 4  # 2 at the north pole, -2 at the south pole
    width = np.minimum(2 - np.abs(height), 1)
    ra = 45 * (2 * (face % 4) + (face // 4 != 1) + (x - y) / np.maximum(width, 1e-300))
    in_cap = np.sign(height) * (np.pi / 2 - 2 * np.arcsin(width / np.sqrt(6)))
    lat = np.where(width < 1, in_cap, np.arcsin(np.clip(height, -1, 1) * 2 / 3))
    return ra % 360 % 360, np.degrees(lat)


def pixel_centres(order: int, pixels: ArrayLike) -> tuple[Floats, Floats]:
    """RA and Dec of the centres of pixels."""
    return pixel_points(order, pixels, 0.5, 0.5)


def cone_pixels(ra: float, dec: float, radius: float, order: int) -> Ints:
    """The sorted pixels that touch a cone, with perhaps a few that only come close."""
    pixels = np.arange(12)
    for level in range(order + 1):
        pixels = children(pixels) if level else pixels
        chords = np.linalg.norm(_directions(level, pixels) - unit_vectors(ra, dec), axis=-1)
        pixels = pixels[chords <= _chord(radius + pixel_radius(level))]
    orders = np.full(len(pixels), order)
    return pixels[overlaps(orders, pixels, np.array([ra]), np.array([dec]), radius)[0]]


def children(pixels: Ints) -> Ints:
    """The four pixels of the next order inside each pixel."""
    return (4 * pixels[:, None] + np.arange(4)).ravel()


def overlaps(orders: Ints, pixels: Ints, ra: Floats, dec: Floats, radius: float) -> list[Ints]:
    """Which of some disjoint pixels of mixed order touch each cone.

    Parameters
    ----------
    orders, pixels : (n,) arrays
    ra, dec : (m,) arrays
        The centres of the cones.
    radius : float

    Returns
    -------
    list of m arrays
        Sorted indices into `pixels`. None that touches is left out, and one that does not is
        included only if it comes within 1% of the radius (at least 1 arcsec) of the cone.
    """
    centres = unit_vectors(ra, dec).reshape(-1, 3)
    if not len(pixels):
        return [np.empty(0, np.int64) for _ in centres]
    shifts = 2 * (MAX_ORDER - orders)
    by_start = np.argsort(pixels << shifts)
    starts, stops = (pixels << shifts)[by_start], (pixels + 1 << shifts)[by_start]
    found: list[Ints] = []
    for first in range(0, len(centres), _CONES_AT_ONCE):
        some = centres[first : first + _CONES_AT_ONCE]
        cone, rank = np.divmod(_descend(starts, stops, some, radius), len(pixels))
        index = by_start[rank]
        index = index[np.lexsort((index, cone))]
        found += np.split(index, np.searchsorted(cone, np.arange(1, len(some))))
    return found


def _descend(starts: Ints, stops: Ints, centres: Floats, radius: float) -> Ints:
    """Sorted codes, cone * len(starts) + span, of the cones and order-29 spans that touch.

    A cell is split until its centre is inside the cone, or its bounding circle is outside.
    """
    cone, cell = np.divmod(np.arange(12 * len(centres)), 12)
    found = []
    for order in range(MAX_ORDER + 1):
        cells, which = np.unique(cell, return_inverse=True)
        low, high = cells << 2 * (MAX_ORDER - order), cells + 1 << 2 * (MAX_ORDER - order)
        span = np.minimum(np.searchsorted(stops, low, side="right"), len(starts) - 1)
        occupied = (starts[span] < high) & (stops[span] > low)
        enclosed = (starts[span] <= low) & (stops[span] >= high)

        chords = np.linalg.norm(_directions(order, cells)[which] - centres[cone], axis=-1)
        near = occupied[which] & (chords <= _chord(radius + pixel_radius(order)))
        finest = pixel_radius(order) <= max(radius / 100, 1 / 3600)
        touching = near & enclosed[which] & (finest | (chords <= _chord(radius)))
        codes = cone * len(starts) + span[which]
        found.append(np.unique(codes[touching]))
        undecided = near & ~(enclosed[which] & np.isin(codes, found[-1]))
        cone, cell = np.repeat(cone[undecided], 4), children(cell[undecided])
        if not len(cell):
            break
    return np.sort(np.concatenate(found))


def _directions(order: int, pixels: Ints) -> Floats:
    return unit_vectors(*pixel_centres(order, pixels))


def _chord(angle: float) -> float:
    return float(chord(angle)) if angle < 180 else np.inf


def _spread(bits: Ints) -> Ints:
    """Move bit i to bit 2i."""
    for step in reversed(range(5)):
        bits = (bits | bits << (1 << step)) & _MASKS[step]
    return bits


def _gather(bits: Ints) -> Ints:
    """Move bit 2i to bit i."""
    bits = bits & _MASKS[0]
    for step in range(5):
        bits = (bits | bits >> (1 << step)) & _MASKS[step + 1]
    return bits
