"""The Galactic frame and the Sun's motion in it, with the values of Astropy's defaults."""

import numpy as np
from numpy.typing import ArrayLike

from gaiaphase.arrays import Floats

KM_S = 4.740470
"""km/s of 1 mas/yr at 1 kpc."""
SUN_RADIUS = 8.122
"""kpc from the Galactic centre."""
SUN_VELOCITY = np.array([12.9, 245.6, 7.78])
"""km/s along the Galactic axes."""
GALACTIC_AXES = np.array(
    [
        [-0.0548755604, -0.8734370902, -0.4838350155],
        [0.4941094279, -0.4448296300, 0.7469822445],
        [-0.8676661490, -0.1980763734, 0.4559837762],
    ]
)
"""Rows: the ICRS directions of the Galactic centre, of rotation and of the north pole."""


def sky_axes(ra: ArrayLike, dec: ArrayLike) -> Floats:
    """East, north and outward directions in ICRS, shape (3 directions, 3 components, ...)."""
    lon, lat = np.broadcast_arrays(np.radians(ra), np.radians(dec))
    sin_lon, cos_lon, sin_lat, cos_lat = np.sin(lon), np.cos(lon), np.sin(lat), np.cos(lat)
    return np.array(
        [
            [-sin_lon, cos_lon, np.zeros_like(lon)],
            [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat],
            [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat],
        ]
    )


def solar_reflex(ra: ArrayLike, dec: ArrayLike, distance: ArrayLike) -> tuple[Floats, Floats]:
    """pmra and pmdec, in mas/yr, of an object at rest in the Galaxy at `distance` kpc."""
    east, north, _ = np.einsum("j,ij...->i...", SUN_VELOCITY @ GALACTIC_AXES, sky_axes(ra, dec))
    scale = -1 / (KM_S * np.asarray(distance, dtype=np.float64))
    return np.asarray(east * scale), np.asarray(north * scale)
