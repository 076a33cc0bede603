"""The field's proper motions as a Gaussian mixture, fitted to binned counts."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gaiaphase.arrays import Floats, Ints

TOLERANCE = 3e-4
"""The fit stops when no model gains more than this in log-likelihood per star in a step."""
MAX_STEPS = 60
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

    parameters = _from_sums(_start(features, share, sizes) @ weighted)
    previous = np.full(max_components, -np.inf)
    for _ in range(MAX_STEPS):
        density = _coefficients(parameters) @ features
        np.exp(np.maximum(density, -200, out=density), out=density)
        total = belongs @ density
        likelihood = np.log(total) @ share
        density *= (1 / total)[model]
        parameters = _from_sums(density @ weighted)
        if (likelihood - previous).max() < TOLERANCE:
            break
        previous = likelihood
    bic = (6 * sizes - 1) * np.log(len(cells)) - 2 * len(cells) * likelihood
    return Mixture(parameters[:, model == np.argmin(bic)])


@lru_cache(maxsize=4)
def _features(bins: int) -> Floats:
    """1, u, v, u², uv and v² of every cell, (6, bins²)."""
    u, v = np.indices((bins, bins)).reshape(2, -1) - (bins - 1) / 2
    return np.stack([np.ones(bins**2), u, v, u * u, u * v, v * v])


def _start(features: Floats, share: Floats, sizes: Ints) -> Floats:
    """First assignment of cells to components: rings of equal counts round the densest place."""
    points = features[1:3]
    centre = points @ share
    for width in (16, 8, 8, 4, 4):
        distance = ((points - centre[:, None]) ** 2).sum(axis=0)
        pull = share * np.exp((distance.min() - distance) / (2 * width**2))
        centre = points @ pull / pull.sum()
    order = np.argsort(distance, kind="stable")
    quantile = np.empty(len(share))
    quantile[order] = np.cumsum(share[order]) - share[order] / 2
    rings = [(quantile * size).astype(int) == ring for size in sizes for ring in range(size)]
    return np.array(rings, dtype=np.float64)


def _from_sums(sums: Floats) -> Floats:
    """Parameters from each component's weighted sums of the features, (K, 6)."""
    weight = np.maximum(sums[:, 0], 1e-30)
    _, u, v, uu, uv, vv = sums.T / weight
    return np.array(
        [weight, u, v, uu - u * u + BIN_VARIANCE, uv - u * v, vv - v * v + BIN_VARIANCE]
    )


def _coefficients(parameters: Floats) -> Floats:
    """Each component's log density as coefficients of the features, (K, 6)."""
    weight, u, v, uu, uv, vv = parameters
    determinant = uu * vv - uv * uv
    a, b, c = vv / determinant, -uv / determinant, uu / determinant
    pull_u, pull_v = a * u + b * v, b * u + c * v
    constant = np.log(weight / (2 * np.pi * np.sqrt(determinant))) - (pull_u * u + pull_v * v) / 2
    return np.array([constant, pull_u, pull_v, -a / 2, -b, -c / 2]).T
