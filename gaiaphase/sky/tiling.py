"""The square fields that tile the sky. Angles are in degrees."""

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


@cache
def field_centres() -> tuple[Floats, Floats]:
    """RA and Dec of the Fibonacci lattice of centres, from north to south."""
    index = np.arange(FIELDS)
    ra = 360 * (index * (3 - np.sqrt(5)) / 2 % 1)
    dec = np.degrees(np.arcsin(1 - (2 * index + 1) / FIELDS))
    ra.flags.writeable = dec.flags.writeable = False
    return ra, dec
