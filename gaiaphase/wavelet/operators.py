"""The filter as a short sum of separable terms.

From histogram to smoothed cube everything is linear and acts on one axis at a time, so the filter
is a sum of terms ``weight * (a ⊗ a ⊗ b ⊗ b)``: one matrix `a` on both position axes and one matrix
`b` on both motion axes. Rows are output voxels and columns are input bins.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pywt
from scipy.ndimage import gaussian_filter

from gaiaphase.arrays import Floats
from gaiaphase.settings import Filter

_Smoother = tuple[str, int]
"""A wavelet and the number of levels whose details are removed."""

_GAUSSIAN_ONLY: _Smoother = ("", 0)


@dataclass(frozen=True, eq=False)
class Term:
    """One separable term; the matrices have shape (bins, bins)."""

    weight: float
    position: Floats
    motion: Floats


def searched_range(bins: int) -> tuple[int, int]:
    """First and one past the last voxel searched on each axis: the outer eighth is left out."""
    return bins // 16, bins - bins // 16


def searched_share(bins: int) -> float:
    """The share of each axis that is searched."""
    return 1 - 2 * searched_range(bins)[0] / bins


def gaussian(settings: Filter) -> Floats:
    """The matrix of the final smoothing."""
    return np.asarray(gaussian_filter(np.eye(settings.bins), (settings.smoothing, 0)))


def low_pass(wavelet: str, levels: int, bins: int) -> Floats:
    """The matrix of "decompose, zero the details, reconstruct", with zero padding."""
    matrix, lengths = np.eye(bins), []
    for _ in range(levels):
        lengths.append(len(matrix))
        matrix = pywt.dwt(matrix, wavelet, mode="zero", axis=0)[0]
    for length in reversed(lengths):
        matrix = pywt.idwt(matrix, None, wavelet, mode="zero", axis=0)[:length]
    return matrix


@lru_cache(maxsize=8)
def filter_terms(settings: Filter) -> tuple[Term, ...]:
    """The terms whose sum is the filter.

    The details of scale j are what j levels of low-pass keep and j + 1 levels remove, so each
    amplified scale adds a difference of terms, and those of adjacent scales cancel.
    """
    counts: defaultdict[tuple[_Smoother, _Smoother], int] = defaultdict(int)
    for wavelet in settings.wavelets:
        for scale in settings.scales:
            for level, sign in ((scale, 1), (scale + 1, -1)):
                smoother = (wavelet, level) if level else _GAUSSIAN_ONLY
                if settings.layout == "4d":
                    counts[smoother, smoother] += sign
                else:
                    counts[_GAUSSIAN_ONLY, smoother] += sign
                    counts[smoother, (wavelet, settings.levels)] += sign
    weights = {pair: count * (settings.factor - 1) for pair, count in counts.items()}
    plain = (_GAUSSIAN_ONLY, _GAUSSIAN_ONLY)
    weights[plain] = weights.get(plain, 0) + len(settings.wavelets)
    smooth = gaussian(settings)
    return tuple(
        Term(weight, *(smooth @ low_pass(*smoother, settings.bins) for smoother in pair))
        for pair, weight in sorted(weights.items())
        if weight
    )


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
