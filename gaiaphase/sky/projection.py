"""Directions on the sphere and the gnomonic projection. Angles are in degrees."""

import numpy as np
from numpy.typing import ArrayLike

from gaiaphase.arrays import Floats

PHASE_SPACE = ("ra", "dec", "pmra", "pmdec")
"""The columns of a position and its motion."""


def unit_vectors(ra: ArrayLike, dec: ArrayLike) -> Floats:
    """Cartesian directions, shape (..., 3)."""
    lon, lat = np.radians(ra), np.radians(dec)
    cos_lat = np.cos(lat)
    vectors = np.empty((*np.shape(x := cos_lat * np.cos(lon)), 3), dtype=x.dtype)
    vectors[..., 0], vectors[..., 1], vectors[..., 2] = x, cos_lat * np.sin(lon), np.sin(lat)
    return vectors


def angles(vectors: Floats) -> tuple[Floats, Floats]:
    """RA in [0, 360) and Dec of directions of any length, shape (..., 3)."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    # The second modulo catches tiny negative angles, which the first rounds up to 360.
    return np.degrees(np.arctan2(y, x)) % 360 % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def separation(ra: ArrayLike, dec: ArrayLike, other_ra: ArrayLike, other_dec: ArrayLike) -> Floats:
    """Great-circle distance; the arguments broadcast."""
    a, b = unit_vectors(ra, dec), unit_vectors(other_ra, other_dec)
    half = np.arctan2(np.linalg.norm(a - b, axis=-1), np.linalg.norm(a + b, axis=-1))
    return np.asarray(np.degrees(2 * half))


def local_axes(ra: float, dec: float) -> Floats:
    """Rows: the east, north and outward directions at a point."""
    return unit_vectors([ra + 90, ra, ra], [0, dec + 90, dec])


def project(vectors: Floats, ra: float, dec: float) -> tuple[Floats, Floats]:
    """Gnomonic x (east) and y (north) about a centre; NaN on the far hemisphere."""
    # Written out, not as a matrix product, so that a star's value is the same to the last bit
    # wherever it stands in the array.
    east, north, out = (
        vectors[..., 0] * axis[0] + vectors[..., 1] * axis[1] + vectors[..., 2] * axis[2]
        for axis in local_axes(ra, dec)
    )
    depth = np.where(out > 0, out, np.nan)
    return east / depth, north / depth


def deproject(x: ArrayLike, y: ArrayLike, ra: float, dec: float) -> tuple[Floats, Floats]:
    """RA and Dec of gnomonic coordinates about a centre."""
    east, north, out = local_axes(ra, dec)
    return angles(np.multiply.outer(x, east) + np.multiply.outer(y, north) + out)


def chord(angle: float | Floats) -> Floats:
    """The straight distance between unit vectors that lie this angle apart."""
    return np.asarray(2 * np.sin(np.radians(np.minimum(angle, 180)) / 2))
