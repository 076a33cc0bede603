"""The Sun's place and motion in the Galaxy, with the values of Astropy's defaults."""

import numpy as np
from numpy.typing import ArrayLike

from gaiaphase.arrays import Floats
from gaiaphase.sky.frames import GALACTIC_AXES, sky_axes

KM_S = 4.740470
"""km/s of 1 mas/yr at 1 kpc."""
SUN_RADIUS = 8.122
"""kpc from the Galactic centre."""
SUN_VELOCITY = np.array([12.9, 245.6, 7.78])
"""km/s along the Galactic axes."""


def solar_reflex(ra: ArrayLike, dec: ArrayLike, distance: ArrayLike) -> tuple[Floats, Floats]:
    """pmra and pmdec, in mas/yr, of an object at rest in the Galaxy at `distance` kpc."""
    east, north, _ = np.einsum("j,ij...->i...", SUN_VELOCITY @ GALACTIC_AXES, sky_axes(ra, dec))
    scale = -1 / (KM_S * np.asarray(distance, dtype=np.float64))
    return np.asarray(east * scale), np.asarray(north * scale)
