"""The square fields that tile the sky. Angles are in degrees.

The constants are of the 2° fields. A field of another *scale* is `scale` / 2 times as wide.
"""

from functools import cache

import numpy as np

from gaiaphase.arrays import Floats

FIELDS = 33_002

HALF_WIDTH = 0.0175
"""A field is the square |x|, |y| < HALF_WIDTH of the gnomonic projection about its centre."""

HALF_WIDTH_DEG = float(np.degrees(HALF_WIDTH))
"""The same in degrees at the centre's scale, for converting small offsets."""

FIELD_AREA = (2 * HALF_WIDTH_DEG) ** 2
"""In square degrees."""

CORNER_RADIUS = float(np.degrees(np.arctan(np.sqrt(2) * HALF_WIDTH)))
"""A cone of this radius holds a whole field."""

COVERING_RADIUS = 0.861
"""No point of the sphere is further than this from a centre of the tiling."""

WIDE_PITCH = 0.7
"""Tuned by judgement, on no recorded benchmark: the distance between wide fields, over their width.
Each point then lies in about two."""


def half_width(scale: float) -> float:
    """`HALF_WIDTH` at a scale."""
    return HALF_WIDTH * scale / 2


def field_area(scale: float) -> float:
    """`FIELD_AREA` at a scale."""
    return FIELD_AREA * (scale / 2) ** 2


def corner_radius(scale: float) -> float:
    """`CORNER_RADIUS` at a scale."""
    return float(np.degrees(np.arctan(np.sqrt(2) * half_width(scale))))


def field_count(scale: int) -> int:
    """How many fields of a scale tile the sky."""
    return len(field_centres(scale)[0])


@cache
def field_centres(scale: int = 2) -> tuple[Floats, Floats]:
    """RA and Dec of the centres of a scale's tiling, from north to south.

    The 2° fields lie on a Fibonacci lattice. Wider ones lie in rings of declination, `WIDE_PITCH`
    of their width apart, which keeps every point further from an edge with fewer fields.
    """
    if scale == 2:
        index = np.arange(FIELDS)
        ra = 360 * (index * (3 - np.sqrt(5)) / 2 % 1)
        dec = np.degrees(np.arcsin(1 - (2 * index + 1) / FIELDS))
    else:
        pitch = WIDE_PITCH * scale
        rings = np.linspace(90, -90, int(np.ceil(180 / pitch)) + 1)
        longest = 360 * np.cos(np.radians(np.maximum(np.abs(rings) - pitch / 2, 0)))
        counts = np.where(np.abs(rings) < 90, np.ceil(longest / pitch), 1).astype(int)
        ra = np.concatenate([np.arange(count) * 360 / count for count in counts])
        dec = np.repeat(rings, counts)
    ra.flags.writeable = dec.flags.writeable = False
    return ra, dec
