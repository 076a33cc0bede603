"""The field's proper motions as a Gaussian mixture, fitted to binned counts."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.model.gaussians import exponent, inverse, powers

TOLERANCE = 1e-3
"""A model is done when a step gains less than this in log-likelihood per star.

This and the k-means start are the usual defaults, under which the paper's score was calibrated.
A tighter fit gives a bright dwarf a component of its own, and lowers its score by up to 10%.
"""
MAX_STEPS = 100
K_MEANS_STEPS = 6
BIN_VARIANCE = 1 / 12
"""The variance of a position inside one bin, which keeps components from collapsing."""


@dataclass(frozen=True)
class Mixture:
    """Gaussians in units of bins, measured from the middle of the grid."""

    parameters: Floats
    """(6, K): weight, mean u, mean v, variance of u, covariance, variance of v."""

    def probabilities(self, bins: int) -> Floats:
        """The chance of each cell, (bins, bins). What falls outside the grid is lost."""
        weights = self.parameters[0]
        density = np.exp(np.maximum(_coefficients(self.parameters) @ _features(bins), -60))
        # A component narrower than a bin is overcounted by its value at the bin's centre.
        scale = weights / np.maximum(density.sum(axis=1), weights)
        return np.asarray(scale @ density).reshape(bins, bins)


def fit_mixture(cells: Ints, bins: int, max_components: int) -> Mixture:
    """The mixture of 1 to `max_components` Gaussians with the lowest BIC.

    All sizes are fitted side by side, by expectation-maximisation from a fixed start.

    Parameters
    ----------
    cells : (N, 2) int
        Each star's bin in pmra and pmdec; at least one.
    """
    counts = np.bincount(cells[:, 0] * bins + cells[:, 1], minlength=bins**2)
    occupied = np.flatnonzero(counts)
    features = _features(bins).take(occupied, axis=1)
    share = counts[occupied] / len(cells)
    weighted = (features * share).T.copy()
    sizes = np.arange(1, max_components + 1)
    model = np.repeat(sizes - 1, sizes)
    belongs = (model == sizes[:, None] - 1).astype(np.float64)

    parameters = _from_sums(_k_means(features, weighted, model))
    likelihood, active = np.full(max_components, -np.inf), np.ones(max_components, dtype=bool)
    for _ in range(MAX_STEPS):
        density = _coefficients(parameters) @ features
        np.exp(np.maximum(density, -200, out=density), out=density)
        total = belongs @ density
        previous, likelihood = likelihood, np.log(total) @ share
        if not active.any():
            break
        density *= (1 / total)[model]
        parameters = np.where(active[model], _from_sums(density @ weighted), parameters)
        active &= likelihood - previous >= TOLERANCE
    bic = (6 * sizes - 1) * np.log(len(cells)) - 2 * len(cells) * likelihood
    return Mixture(parameters[:, model == np.argmin(bic)])


@lru_cache(maxsize=4)
def _features(bins: int) -> Floats:
    """1, u, v, u², uv and v² of every cell, (6, bins²)."""
    return powers(*np.indices((bins, bins)).reshape(2, -1) - (bins - 1) / 2)


def _k_means(features: Floats, weighted: Floats, model: Ints) -> Floats:
    """Each component's sums of the features after k-means, begun on a ring round the mean."""
    _, u, v, uu, uv, vv = _from_sums(weighted.sum(axis=0)[None])[:, 0]
    variances, axes = np.linalg.eigh([[uu, uv], [uv, vv]])
    turn = 2 * np.pi * np.arange(len(model)) / (model + 1)
    centres = np.column_stack([np.sin(turn), np.cos(turn)]) @ (axes * np.sqrt(variances)).T + (u, v)
    firsts = np.searchsorted(model, np.arange(model[-1] + 2))
    for _ in range(K_MEANS_STEPS):
        nearness = np.column_stack([-(centres**2).sum(axis=1) / 2, centres]) @ features[:3]
        for start, stop in pairwise(firsts):
            nearness[start:stop] = nearness[start:stop] == nearness[start:stop].max(axis=0)
        sums = nearness @ weighted
        centres = sums[:, 1:3] / np.maximum(sums[:, :1], 1e-30)
    # Where centres coincide a cell is counted for each.
    return np.asarray(sums / np.add.reduceat(sums[:, 0], firsts[:-1])[model, None])


def _from_sums(sums: Floats) -> Floats:
    """Parameters from each component's weighted sums of the features, (K, 6)."""
    weight = np.maximum(sums[:, 0], 1e-30)
    _, u, v, uu, uv, vv = sums.T / weight
    uu, uv, vv = uu - u * u + BIN_VARIANCE, uv - u * v, vv - v * v + BIN_VARIANCE
    return np.array([weight, u, v, uu, uv, vv])


def _coefficients(parameters: Floats) -> Floats:
    """Each component's log density as coefficients of the features, (K, 6)."""
    weight, mean, (precision, determinant) = parameters[0], parameters[1:3], inverse(parameters[3:])
    return exponent(precision, mean, np.log(weight / (2 * np.pi * np.sqrt(determinant)))).T
