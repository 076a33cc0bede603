"""The one test of whether an object is only a part of another, which is called its host."""

import numpy as np

from gaiaphase.arrays import Bools, Floats

MOTION_FLOOR, MOTION_ERRORS = 0.15, 3.5
"""Tuned on the fragments of real clusters and of wide mock dwarfs: a part's motion differs from its
host's by less than this many mas/yr plus this many errors of the difference."""
CONTRAST = 10.0
"""Tuned on the same: the centre of a part is less than this many times as dense as its host is
there."""


def is_part(
    central_density: Floats | float,
    host_density: Floats | float,
    motion_offset: Floats | float,
    motion_error: Floats | float,
) -> Bools:
    """Whether an object moves with a host, a dwarf or a ridge, and does not stand out from it.

        |Δμ| < floor + k σ(Δμ)    and    Σ₀ < contrast × Σ(host)

    Two fits are of the same object if either is part of the other. The arguments broadcast, and
    the answer is False where any of them is NaN.

    Parameters
    ----------
    central_density
        The object's surface density at its own centre, Σ₀.
    host_density
        The host's surface density at that place, in the same units and to the same depth.
    motion_offset
        The length of the difference between their motions at that place, in mas/yr.
    motion_error
        The error of that difference along one axis: both errors, and any dispersion of the host,
        added in quadrature.
    """
    comoving = motion_offset < MOTION_FLOOR + MOTION_ERRORS * motion_error
    return np.asarray(comoving & (central_density < CONTRAST * host_density))
