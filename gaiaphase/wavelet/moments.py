"""Mean and spread of a filtered random field, without drawing one."""

from collections.abc import Sequence

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.wavelet.operators import Term


def cube_moments(terms: Sequence[Term], expected: Floats) -> tuple[float, float]:
    """Mean and standard deviation, over all voxels, of a filtered Poisson field.

    For a filter K and expected counts q, a voxel has mean Kq and variance (K∘K)q. The variance
    over the cube is the average of the voxels' variances plus the variance of their means.

    Parameters
    ----------
    expected : (bins, bins)
        Expected points in each motion cell. They are spread evenly over position.
    """
    bins = len(expected)
    flat = [term.position.mean(axis=1) for term in terms]
    moved = [term.motion @ expected @ term.motion.T for term in terms]
    total = square = 0.0
    for i, one in enumerate(terms):
        total += one.weight * flat[i].sum() ** 2 * moved[i].sum()
        for j, other in enumerate(terms[: i + 1]):
            of_means = (flat[i] @ flat[j]) ** 2 * np.vdot(moved[i], moved[j])
            overlap = np.einsum("oi,oi->i", one.motion, other.motion)
            noise = (np.vdot(one.position, other.position) / bins) ** 2 * (
                overlap @ expected @ overlap
            )
            square += (1 if i == j else 2) * one.weight * other.weight * (of_means + noise)
    mean = total / bins**4
    return float(mean), float(np.sqrt(max(square / bins**4 - mean**2, 0.0)))
