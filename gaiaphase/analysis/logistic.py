"""A smooth probability fitted to yes-or-no outcomes, with its uncertainty."""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from gaiaphase.arrays import Bools, Floats, Ints

DEGREE = 4
_LINEAR_SPREAD = 20.0
_CURVED_SPREADS = (0.3, 1.0, 3.0, 10.0)
_AT_ONCE = 20_000


@dataclass(frozen=True, eq=False)
class Logistic:
    """Log odds as a Legendre polynomial in variables that run from -1 to 1.

    The coefficients have a Gaussian prior that narrows with the degree. Its width is the one
    with the highest evidence, so few outcomes give nearly a plane. Their covariance is Laplace's.
    """

    powers: Ints
    """(terms, variables)"""
    coefficients: Floats
    covariance: Floats

    @classmethod
    def fit(cls, points: Floats, outcomes: Bools) -> Self:
        """Fit (N, variables) `points`. A variable that is 0 throughout gets no terms."""
        choices = [range(DEGREE + 1 if column.any() else 1) for column in points.T]
        powers = np.array([each for each in product(*choices) if sum(each) <= DEGREE])
        terms, degree = _terms(points, powers), powers.sum(axis=1)
        fits, start = [], np.zeros(len(powers))
        for curved in _CURVED_SPREADS:
            spread = np.where(degree < 2, _LINEAR_SPREAD, curved * 0.4 ** (degree - 2.0))
            fits.append(_maximise(terms, outcomes, spread**-2, start))
            start = fits[-1][1]
        _, coefficients, curvature = max(fits, key=lambda fit: fit[0])
        return cls(powers, coefficients, np.linalg.inv(curvature).astype(float))

    def terms(self, points: Floats) -> Floats:
        """(N, terms): the log odds are these times the coefficients."""
        return _terms(points, self.powers)

    def probability(self, points: Floats, sigmas: float = 0.0) -> Floats:
        """The fitted probability, or that which lies some standard errors above it."""
        odds = np.empty(len(points))
        for start in range(0, len(points), _AT_ONCE):
            terms = self.terms(points[start : start + _AT_ONCE])
            error = np.sqrt((terms @ self.covariance * terms).sum(axis=1)) if sigmas else 0
            odds[start : start + _AT_ONCE] = terms @ self.coefficients + sigmas * error
        return np.asarray(expit(odds))


def _terms(points: Floats, powers: Ints) -> Floats:
    terms = np.ones((len(points), len(powers)))
    for values, power in zip(points.T, powers.T, strict=True):
        terms *= legvander(values, power.max())[:, power]
    return terms


def _maximise(
    terms: Floats, outcomes: Bools, precision: Floats, start: Floats
) -> tuple[float, Floats, Floats]:
    """The log evidence, the best coefficients and the curvature there."""
    signs = np.where(outcomes, 1.0, -1.0)

    def cost(at: Floats) -> tuple[float, Floats]:
        height = log_expit(signs * (terms @ at)).sum() - precision @ at**2 / 2
        return -height, precision * at - terms.T @ (outcomes - expit(terms @ at))

    def curvature(at: Floats) -> Floats:
        chance = expit(terms @ at)
        return np.asarray(terms.T * (chance * (1 - chance)) @ terms + np.diag(precision))

    best = minimize(cost, start, jac=True, hess=curvature, method="trust-exact")
    volume = np.log(precision).sum() - np.linalg.slogdet(best.hess)[1]
    return float(volume / 2 - best.fun), best.x, best.hess
