"""The random field that turns the filtered cube into the paper's score."""

from dataclasses import dataclass

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.paper.mixture import fit_mixture
from gaiaphase.settings import Settings
from gaiaphase.wavelet.fast import fast_filter
from gaiaphase.wavelet.operators import cube_moments, filter_terms
from gaiaphase.wavelet.regions import whole_cubes


@dataclass(frozen=True)
class RandomField:
    """score = (cube - mean) / (n * std)."""

    mean: float
    std: float
    n: float
    crowded: bool
    """Whether n was held at 1, because the field has more stars than n was fitted for."""

    def score(self, values: Floats) -> Floats:
        """The score of cube values."""
        return (values - self.mean) / (self.n * self.std)

    def level(self, score: float) -> float:
        """The cube value that has this score. It is kept positive: a void is never a region."""
        return max(self.mean + score * self.n * self.std, 1e-6 * self.std)


def fit_background(cells: Ints, coverage: float, settings: Settings) -> RandomField:
    """The background of a field: uniform positions, and motions from a Gaussian mixture.

    A partly covered field is compared with a whole one of the same density.

    Parameters
    ----------
    cells : (N, 4) int
    """
    rules, bins = settings.detection, settings.filter.bins
    stars = len(cells) / coverage
    expected = stars * fit_mixture(cells[:, 2:], bins, rules.max_components).probabilities(bins)
    if rules.background == "exact":
        mean, std = cube_moments(filter_terms(settings.filter), expected)
    else:
        mean, std = drawn_moments(expected, settings, np.random.default_rng(len(cells)))
    n = rules.n_intercept + rules.n_slope * float(np.log10(stars))
    return RandomField(mean, std, max(n, 1.0), n < 1)


def drawn_moments(
    expected: Floats, settings: Settings, rng: np.random.Generator
) -> tuple[float, float]:
    """Mean and standard deviation over the filtered cube of one drawn field, as in the paper.

    Parameters
    ----------
    expected : (bins, bins)
        Expected stars in each motion cell.
    """
    bins = len(expected)
    counts = rng.poisson(expected.ravel())
    if not counts.any():  # A cube of zeros has no spread to divide by.
        counts[np.argmax(expected)] = 1
    motions = np.repeat(np.arange(bins**2), counts)
    cells = np.column_stack([rng.integers(bins, size=(len(motions), 2)), *divmod(motions, bins)])
    fast = fast_filter(settings.filter)
    total = square = 0.0
    for _, _, values in fast.evaluate(fast.prepare([cells]), whole_cubes(1, 0, bins)):
        total += values.sum()
        square += np.vdot(values, values)
    mean = total / bins**4
    return float(mean), float(np.sqrt(square / bins**4 - mean**2))
