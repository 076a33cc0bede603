"""The background's mixture in plain NumPy: the oracle of `mixture_loops`.

The logarithm of each factor is linear in a star's *features*, so that all components at all stars
are one product of matrices.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np
from gaiaphase.detect.likelihood.data import EXTRAGALACTIC, Stars
from numpy.polynomial.polynomial import polyval
from scipy.special import log_ndtr

from gaiaphase.arrays import Floats, Ints
from gaiaphase.model import constants as c
from gaiaphase.model.gaussians import chi_square, diagonal, exponent, inverse, powers

QUASARS, TAIL, GAUSSIANS = 0, 1, slice(2, None)
"""The components."""
ONE, MOTION_POWERS, PARALLAX, FLAGS, LIMIT = 0, slice(0, 6), 6, slice(7, 9), slice(9, None)
NOT_MOTION = slice(PARALLAX, None)
"""The rows of the features. `LIMIT` has one for each of `c.LIMITS`, which is 1 at the star's
own."""


class Sample(NamedTuple):
    """What the mixture needs of some stars. The last axis runs over them."""

    features: Floats
    at_rest: Floats
    """The density of a star's motion if it is a quasar."""
    nodes: Floats
    """Each star's share in each node."""
    position: Floats


@dataclass(frozen=True)
class FieldMixture:
    """The mixture, of K components. Motions are in units of the cut."""

    max_pm: float
    magnitudes: Floats
    colours: Floats
    """Of the nodes. Each magnitude has a further node, for stars with no colour."""
    mean: Floats
    covariance: Floats
    """(2, Gaussians) and (3, Gaussians), before the cut."""
    parallax: Floats
    """(K,): m."""
    flag_rates: Floats
    """(2, K): q."""
    weights: Floats
    """(K, nodes): w."""
    tilt: Floats | None
    """(K, 2): t."""

    @classmethod
    def start(cls, stars: Stars, weights: Floats, max_pm: float, *, tilted: bool) -> Self:
        """A first guess: Gaussians on a spiral round the mean motion."""
        count = int(np.clip(np.log2(weights.sum() / c.STARS_PER_GAUSSIAN + 1), 1, c.MAX_GAUSSIANS))
        motion, steps = stars.motion / max_pm, np.arange(count)
        middle = np.average(motion, axis=1, weights=weights + 1e-9)
        spread = np.sqrt(np.average((motion.T - middle) ** 2, axis=0, weights=weights + 1e-9))
        turn, radius = c.START_TURN * steps, c.START_RADIUS * np.sqrt(steps / count)
        mean = middle[:, None] + spread[:, None] * radius * [np.cos(turn), np.sin(turn)]
        uu, vv = np.outer(spread**2, polyval(radius, c.START_VARIANCE))
        known = stars.colour[~np.isnan(stars.colour)]
        magnitudes = np.unique(np.quantile(stars.magnitude, c.MAGNITUDE_NODES))
        colours = np.unique(np.quantile(known, c.COLOUR_NODES)) if len(known) else np.zeros(1)
        (quasars, tail, rest), (near, nearer) = c.START_WEIGHTS, c.START_PARALLAX
        shares = np.array([quasars, tail, *[rest / count] * count])
        rates = np.outer(stars.flags.mean(axis=1), np.ones(len(shares))).clip(1e-4, 0.99)
        factor, most = c.START_QUASAR_FLAGS
        rates[EXTRAGALACTIC, QUASARS] = min(factor * rates[EXTRAGALACTIC, QUASARS], most)
        shares = np.repeat(shares[:, None], len(magnitudes) * (len(colours) + 1), axis=1)
        gaussians = _bounded(mean, np.array([uu, 0 * uu, vv]))
        parallax = np.array([0, near, *nearer * radius])
        tilt = np.zeros((len(shares), 2)) if tilted else None
        return cls(max_pm, magnitudes, colours, *gaussians, parallax, rates, shares, tilt)

    def fitted(self, stars: Stars, weights: Floats, steps: int) -> Self:
        """The mixture after some steps of expectation-maximisation on the weighted stars."""
        stride = max(int(weights.sum()), len(stars) // c.MAX_SAMPLE_FACTOR) // c.MIXTURE_SAMPLE + 1
        sample, mixture = self._sample(stars, np.arange(0, len(stars), stride)), self
        used = np.maximum(weights[::stride], c.MIN_STAR_WEIGHT)
        for _ in range(steps):
            mixture = mixture._step(sample, used)
        return mixture

    def odds(self, stars: Stars) -> Floats:
        """For each star, a dwarf's density in parallax and flags over b, per (mas/yr)².

        A dwarf's stars are a component with m = 0 and lower q, but for a few like the field's.
        """
        rates = np.maximum(stars.flags.mean(axis=1) * c.MEMBER_FLAG_RATES, 1e-5)
        [own], logs = _parallax_and_flags(np.zeros(1), rates[:, None]), self._logs
        features, at_rest, *_ = sample = self._sample(stars, np.arange(len(stars)))
        rest = np.exp(logs[:, NOT_MOTION] @ features[NOT_MOTION]) * self._weights_at(sample)[0]
        moving = _densities(logs[:, MOTION_POWERS], features[MOTION_POWERS], at_rest)
        dwarf = (1 - c.ASTROMETRIC_OUTLIERS) * np.exp(own @ features[NOT_MOTION])
        dwarf += c.ASTROMETRIC_OUTLIERS * rest.sum(axis=0)
        return dwarf / (moving * rest).sum(axis=0) * self.max_pm**2

    def responsibilities(self, stars: Stars, chosen: Ints) -> Floats:
        """(K, chosen): the chance that each of these stars belongs to each component."""
        features, at_rest, *_ = sample = self._sample(stars, chosen)
        joint = _densities(self._logs, features, at_rest) * self._weights_at(sample)[0]
        return np.asarray(joint / joint.sum(axis=0), dtype=np.float64)

    def _sample(self, stars: Stars, chosen: Ints) -> Sample:
        # A quasar's motion is its error: Student's t about zero, as in `signal.MotionKernel`.
        motion, covariance = stars.motion[:, chosen], stars.covariance[:, chosen]
        base = 1 + chi_square(covariance, motion) / c.QUASAR_FREEDOM
        shape = base ** -(c.QUASAR_FREEDOM / 2 + 1)
        at_rest = shape * self.max_pm**2 / (2 * np.pi * np.sqrt(inverse(covariance)[1]))
        nearest = np.searchsorted(c.LIMITS[:-1] + c.LIMIT_STEP / 2, stars.parallax_limit[chosen])
        limit = nearest == np.arange(len(c.LIMITS))[:, None]
        parallax = stars.parallax[chosen].clip(*c.PARALLAX_RANGE)
        features = [powers(*motion / self.max_pm), parallax, stars.flags[:, chosen], limit]
        missing = np.isnan(colour := stars.colour[chosen])
        columns = np.vstack([hats(np.nan_to_num(colour), self.colours) * ~missing, missing])
        nodes = hats(stars.magnitude[chosen], self.magnitudes)[:, None] * columns
        parts = np.vstack(features), np.maximum(at_rest, 1e-9), nodes.reshape(-1, len(chosen))
        return Sample(*parts, stars.position[:, chosen])

    def _weights_at(self, sample: Sample) -> tuple[Floats, Floats | None]:
        """(K, stars): w, and the factor on it that is due to the tilt."""
        weights = self.weights @ sample.nodes
        if self.tilt is None:
            return weights, None
        factor = np.exp(self.tilt @ sample.position)
        factor /= np.einsum("kn,kn->n", factor, weights)
        return weights * factor, factor

    @cached_property
    def _truncated(self) -> tuple[Floats, Floats]:
        """The Gaussians inside the cut: coefficients of their log densities, and means of
        powers."""
        logs = exponent(inverse(self.covariance)[0], self.mean).T
        logs[:, ONE] = 0
        top = (values := logs @ _motion_grid()).max(axis=1)
        sums = _motion_grid() @ np.exp(np.maximum(values.T - top, -60))
        logs[:, ONE] = -top - np.log(sums[ONE] * 4 / c.MOTION_GRID**2)
        return logs, sums / sums[ONE]

    @cached_property
    def _logs(self) -> Floats:
        """(K, features): log densities as coefficients. The cut is a square of area 4."""
        motion = np.zeros((len(self.parallax), MOTION_POWERS.stop))
        motion[TAIL, ONE], motion[GAUSSIANS] = -np.log(4), self._truncated[0]
        others = _parallax_and_flags(self.parallax, self.flag_rates)
        return np.hstack([motion, others])

    def _step(self, sample: Sample, star_weights: Floats) -> Self:
        """The step that `FieldMixture.fitted` describes."""
        density = _densities(self._logs, sample.features, sample.at_rest)
        local, factor = self._weights_at(sample)
        density *= star_weights / np.einsum("kn,kn->n", density, local)
        sums = (sample.features @ (density * local).T).astype(np.float64)
        count, overall = sums[ONE], sums[ONE] + c.PRIOR_COMPONENT

        overall[TAIL] += c.TAIL_OVERALL * count.sum()
        tilt = self.tilt
        if tilt is None or factor is None:
            weights = self.weights * (density @ sample.nodes.T)
        else:
            expected, position = local * star_weights, sample.position.T
            slope = (density * local - expected) @ position - c.PRIOR_TILT * tilt
            step = slope / (expected @ position**2 + c.PRIOR_TILT)
            tilt = tilt + np.clip(step, -c.MAX_TILT_STEP, c.MAX_TILT_STEP)
            exposure = (factor * star_weights) @ sample.nodes.T + 1e-9
            weights = self.weights * ((density * factor) @ sample.nodes.T)
            weights *= (sample.nodes @ star_weights) / exposure
        weights += c.PRIOR_NODE * (overall / overall.sum())[:, None]
        weights[TAIL] += c.TAIL_LOCAL * weights.sum(axis=0)
        weights /= weights.sum(axis=0)

        _, inside = self._truncated
        seen = sums[MOTION_POWERS, GAUSSIANS] + c.PRIOR_MOMENTS * inside
        seen /= count[GAUSSIANS] + c.PRIOR_MOMENTS
        moments = zip((self.mean, self.covariance), _moments(seen), _moments(inside), strict=True)
        mean, covariance = _bounded(*(now + stars - model for now, stars, model in moments))

        room = c.LIMITS[:, None] - self.parallax
        hidden = np.exp(-0.5 * room**2 - log_ndtr(room)) / np.sqrt(2 * np.pi)
        score = sums[PARALLAX] - count * self.parallax + (sums[LIMIT] * hidden).sum(axis=0)
        parallax = self.parallax + c.PARALLAX_STEP * score / (count + c.PRIOR_PARALLAX)
        parallax = np.clip(parallax, 0, c.MAX_MEAN_PARALLAX)
        parallax[QUASARS] = 0

        usual = (sums[FLAGS].sum(axis=1, keepdims=True) + 1e-3) / (count.sum() + 1)
        rates = np.clip((sums[FLAGS] + c.PRIOR_FLAGS * usual) / (count + c.PRIOR_FLAGS), 1e-5, 0.99)
        moved = replace(self, mean=mean, covariance=covariance, parallax=parallax)
        return replace(moved, flag_rates=rates, weights=weights, tilt=tilt)


def hats(values: Floats, nodes: Floats) -> Floats:
    """(nodes, values): the weights of linear interpolation."""
    steps = np.arange(len(nodes))
    return np.asarray(np.maximum(1 - np.abs(np.interp(values, nodes, steps) - steps[:, None]), 0))


def _densities(coefficients: Floats, features: Floats, at_rest: Floats) -> Floats:
    density: Floats = coefficients @ features
    np.exp(np.maximum(density, -35, out=density), out=density)
    density[QUASARS] *= at_rest
    return density


def _parallax_and_flags(parallax: Floats, rates: Floats) -> Floats:
    """Coefficients of the `NOT_MOTION` features, less the factor φ(ϖ) that all components share."""
    constant = np.log1p(-rates).sum(axis=0) - parallax**2 / 2
    by_limit = constant - log_ndtr(c.LIMITS[:, None] - parallax)
    return np.vstack([parallax, np.log(rates / (1 - rates)), by_limit]).T


def _moments(mean_powers: Floats) -> tuple[Floats, Floats]:
    _, u, v, uu, uv, vv = mean_powers
    return np.array([u, v]), np.array([uu - u * u, uv - u * v, vv - v * v])


def _bounded(mean: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    uu, vv = np.clip(diagonal(covariance), (2 / c.MOTION_GRID) ** 2, c.MAX_VARIANCE)
    _, uv, _ = covariance
    most = c.MAX_GAUSSIAN_CORRELATION * np.sqrt(uu * vv)
    return np.clip(mean, -c.MAX_MEAN, c.MAX_MEAN), np.array([uu, np.clip(uv, -most, most), vv])


@cache
def _motion_grid() -> Floats:
    cells = np.indices((c.MOTION_GRID, c.MOTION_GRID)).reshape(2, -1)
    return powers(*(cells + 0.5) * (2 / c.MOTION_GRID) - 1)
