"""The Galactic frame, and the turning of local axes across the sky."""

import numpy as np
from numpy.typing import ArrayLike

from gaiaphase.arrays import Floats
from gaiaphase.sky.projection import angles, unit_vectors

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


def great_circle(ra: float, dec: float, position_angle: float) -> Floats:
    """Rows: the axes of a frame whose equator leaves its origin, here, at this position angle."""
    (east, north, middle), angle = sky_axes(ra, dec), np.radians(position_angle)
    sin, cos = np.sin(angle), np.cos(angle)
    return np.array([middle, sin * east + cos * north, sin * north - cos * east])


def galactic(ra: ArrayLike, dec: ArrayLike) -> tuple[Floats, Floats]:
    """Galactic longitude and latitude."""
    return angles((unit_vectors(ra, dec)[..., None, :] * GALACTIC_AXES).sum(axis=-1))


def axis_turn(
    ra: Floats, dec: Floats, centre_ra: float | Floats, centre_dec: float | Floats
) -> Floats:
    """The angle θ, in radians, from a field's x axis to the local east, towards y.

        tan(θ/2) = tan(Δα/2) sin((δ + δ₀)/2) / cos((δ − δ₀)/2)

    This is Napier's analogy in the triangle of the star, the field's centre and the pole.
    """
    half = np.radians(ra - centre_ra) / 2
    along = np.sin(np.radians(dec + centre_dec) / 2) / np.cos(np.radians(dec - centre_dec) / 2)
    return np.asarray(2 * np.arctan2(np.sin(half) * along, np.cos(half)))


def turned(vectors: Floats, angle: Floats) -> Floats:
    """Vectors of shape (2, ...), rotated."""
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([cos * vectors[0] - sin * vectors[1], sin * vectors[0] + cos * vectors[1]])


def turned_angle(position_angle: Floats | float, angle: Floats) -> Floats:
    """A position angle, in degrees from y towards x, after the same rotation."""
    return np.asarray(position_angle - np.degrees(angle))


def turned_covariance(covariance: Floats, angle: Floats) -> Floats:
    """Covariances of shape (3, ...), rotated."""
    xx, xy, yy = covariance
    stretch, shear = turned(np.array([(xx - yy) / 2, xy]), 2 * angle)
    return np.array([(xx + yy) / 2 + stretch, shear, (xx + yy) / 2 - stretch])


def motion_difference(
    ra: Floats,
    dec: Floats,
    motion: Floats,
    other_ra: float | Floats,
    other_dec: float | Floats,
    other: Floats,
) -> Floats:
    """The length of the difference of (2, ...) motions at two places, also where north turns."""
    return np.asarray(np.hypot(*turned(motion, axis_turn(ra, dec, other_ra, other_dec)) - other))
