"""The algebra of Gaussians in a plane, for many at once.

A symmetric 2 × 2 matrix is three rows, xx, xy and yy, and a vector is two. Further axes run over
the stars or the clumps.
"""

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.model import constants as c


def diagonal(matrix: Floats) -> Floats:
    """The rows xx and yy."""
    return matrix[::2]


def widened(covariance: Floats, scale: Floats | float, variance: Floats | float) -> Floats:
    """scale × C + variance × I."""
    result = covariance * scale
    diagonal(result)[...] += variance
    return result


def inverse(covariance: Floats) -> tuple[Floats, Floats]:
    """C⁻¹, and the determinant of C."""
    xx, xy, yy = covariance
    determinant = xx * yy - xy * xy
    return np.array([yy, -xy, xx]) / determinant, determinant


def quadratic_form(matrix: Floats, vector: Floats) -> Floats:
    """vᵀ M v."""
    (xx, xy, yy), (x, y) = matrix, vector
    return np.asarray(xx * x * x + 2 * xy * x * y + yy * y * y)


def chi_square(covariance: Floats, offset: Floats) -> Floats:
    """dᵀ C⁻¹ d."""
    xx, xy, yy = covariance
    return np.asarray(quadratic_form(np.array([yy, -xy, xx]), offset) / (xx * yy - xy * xy))


def student_t(covariance: Floats, offset: Floats) -> Floats:
    """The density of Gaia's errors in motion, whose tails are longer than a Gaussian's.

    t(d; C) = (1 + χ²/ν)^(−(ν + 2)/2) / (2π √|C|)        χ² = dᵀC⁻¹d        ν = `FREEDOM`
    """
    precision, determinant = inverse(covariance)
    tail = (1 + quadratic_form(precision, offset) / c.FREEDOM) ** (-(c.FREEDOM + 2) / 2)
    return np.asarray(tail / (2 * np.pi * np.sqrt(determinant)))


def student_weight(covariance: Floats, offset: Floats) -> Floats:
    """w = (ν + 2) / (ν + χ²): a star's weight in a mean under that law (Lange et al. 1989)."""
    return np.asarray((c.FREEDOM + 2) / (c.FREEDOM + chi_square(covariance, offset)))


def powers(u: Floats, v: Floats) -> Floats:
    """The rows 1, u, v, u², uv and v²."""
    return np.array([np.ones(len(u)), u, v, u * u, u * v, v * v])


def exponent(precision: Floats, mean: Floats, constant: Floats | float = 0.0) -> Floats:
    """constant − ½ (x − m)ᵀ P (x − m), as coefficients of the `powers` of x.

    In this form the densities of many Gaussians at many points are one product of matrices.
    """
    (uu, uv, vv), (u, v) = precision, mean
    of_u, of_v = uu * u + uv * v, uv * u + vv * v
    return np.array([constant - (of_u * u + of_v * v) / 2, of_u, of_v, -uu / 2, -uv, -vv / 2])


def gaussian_matrix(outputs: Floats, inputs: Floats, width: float) -> Floats:
    """Smoothing weights that peak at 1, cut off at 5σ before they become subnormal and slow."""
    square = ((outputs[:, None] - inputs) / width) ** 2
    return np.exp(-0.5 * square, out=np.zeros(square.shape), where=square < 25)
