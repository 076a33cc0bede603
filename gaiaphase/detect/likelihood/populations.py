"""The background in motion, parallax and flags: a mixture whose shares vary with colour and G."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.likelihood.stars import Stars

SAMPLE = 15_000
"""The mixture is fitted to at most about this many of the background's stars."""
QUASARS, EVEN, FIXED = 0, 1, 2
"""The first two populations have fixed motions: none at all, and evenly spread, for the tails."""
FLAGGED_MEMBERS = np.array([0.1, 0.3])
"""How often a dwarf's stars carry each flag, against the field's stars."""
STRAYS = 0.03
"""The share of a dwarf's stars whose parallax and flags may be like the field's."""

_LIMITS = np.arange(-1, 5.1, 0.5)  # of parallax over error, to which each star's own is rounded
_MAGNITUDE_NODES, _COLOUR_NODES = (0.02, 0.15, 0.4, 0.7, 0.95), (0.01, 0.06, 0.2, 0.45, 0.7, 0.93)
_NODE_STARS = 4.0  # the weight of the whole field's shares at each node
_GRID, _CHUNK = 32, 50_000

Singles = NDArray[np.float32]


@dataclass(frozen=True)
class Sample:
    """What the mixture needs of some stars. The last axis runs over them."""

    features: Singles
    """The six powers of motion, parallax over error, the two flags, and one row for each limit."""
    at_rest: Singles
    """The density of a star's motion if it is a quasar."""
    nodes: Singles
    """Each star's share in the nodes of a coarse colour-magnitude grid."""


@dataclass(frozen=True)
class Populations:
    """The mixture. Motions are in units of the cut, and densities are normalised inside it."""

    max_pm: float
    grid: tuple[Floats, Floats]
    """The magnitudes and colours of the nodes."""
    moments: Floats
    """(5, K - FIXED): mean u and v; variance of u, covariance and variance of v."""
    nearness: Floats
    """(K,) the mean of parallax over error, before the cut."""
    flagged: Floats
    """(2, K) the chance of each flag."""
    shares: Floats
    """(K, nodes)"""
    everyone: Sample | None = None
    """Kept from one fit to the next, unless the field is large."""

    @classmethod
    def start(cls, stars: Stars, weights: Floats, max_pm: float) -> Self:
        """A first guess: Gaussians on a spiral round the mean motion."""
        free = int(np.clip(np.log2(weights.sum() / 25 + 1), 1, 8))
        motion = stars.motion / max_pm
        mean = np.average(motion, axis=1, weights=weights + 1e-9)
        spread = np.sqrt(np.average((motion.T - mean) ** 2, axis=0, weights=weights + 1e-9))
        turn, radius = 2.4 * np.arange(free), 1.5 * np.sqrt(np.arange(free) / free)
        centres = mean[:, None] + spread[:, None] * radius * [np.cos(turn), np.sin(turn)]
        variances = np.outer(spread**2, 0.2 + 0.3 * radius)
        moments = _bounded(np.vstack([centres, variances[0], np.zeros(free), variances[1]]))
        colours = stars.colour[~np.isnan(stars.colour)]
        grid = (
            np.unique(np.quantile(stars.magnitude, _MAGNITUDE_NODES)),
            np.unique(np.quantile(colours, _COLOUR_NODES)) if len(colours) else np.zeros(1),
        )
        shares = np.array([0.05, 0.05, *[0.9 / free] * free])
        shares = np.repeat(shares[:, None], len(grid[0]) * (len(grid[1]) + 1), axis=1)
        flagged = np.outer(stars.flags.mean(axis=1), np.ones(FIXED + free)).clip(1e-4, 0.99)
        flagged[0, QUASARS] = min(10 * flagged[0, QUASARS], 0.9)
        nearness = np.array([0, 0.5, *(0.6 * radius)])
        guess = cls(max_pm, grid, moments, nearness, flagged, shares)
        if len(stars) < _CHUNK:
            return replace(guess, everyone=guess._sample(stars, np.arange(len(stars))))
        return guess

    def fitted(self, stars: Stars, weights: Floats, steps: int) -> Self:
        """The mixture after some steps of expectation-maximisation on the weighted stars."""
        stride = max(int(weights.sum()) // SAMPLE, len(stars) // (4 * SAMPLE)) + 1
        chosen, weights = np.arange(0, len(stars), stride), weights[::stride]
        sample, model = self._sample(stars, chosen), self
        for _ in range(steps):
            model = model._step(sample, np.maximum(weights, 1e-4).astype(np.float32))
        return model

    def odds(self, stars: Stars) -> Floats:
        """For each star, a dwarf's density in parallax and flags over the field's in everything.

        Multiplied by the dwarf's density in motion, per (mas/yr)², it is a likelihood ratio.
        """
        rates = stars.flags.mean(axis=1) * FLAGGED_MEMBERS
        own = _other_coefficients(np.zeros(1), np.maximum(rates, 1e-5)[:, None])
        parts = []
        for chunk in np.array_split(np.arange(len(stars)), len(stars) // _CHUNK + 1):
            sample = self._sample(stars, chunk)
            rest = np.exp(self._logs[:, 6:] @ sample.features[6:]) * self._local(sample)
            moving = _densities(self._logs[:, :6], sample.features[:6], sample.at_rest)
            dwarf = np.exp(own[0] @ sample.features[6:])
            dwarf = (1 - STRAYS) * dwarf + STRAYS * rest.sum(axis=0)
            parts.append(dwarf / (moving * rest).sum(axis=0))
        return np.concatenate(parts, dtype=np.float64) * self.max_pm**2

    def memberships(self, stars: Stars, chosen: Ints) -> Floats:
        """(K, chosen): the chance that each of these stars belongs to each population."""
        sample = self._sample(stars, chosen)
        joint = _densities(self._logs, sample.features, sample.at_rest)
        joint *= self._local(sample)
        return np.asarray(joint / joint.sum(axis=0), dtype=np.float64)

    def _sample(self, stars: Stars, chosen: Ints) -> Sample:
        if self.everyone and len(chosen) == len(stars):
            return self.everyone
        if self.everyone:
            return Sample(*(each.take(chosen, axis=-1) for each in vars(self.everyone).values()))
        (u, v), (xx, xy, yy) = stars.motion[:, chosen], stars.covariance[:, chosen]
        determinant = xx * yy - xy * xy
        square = (yy * u * u - 2 * xy * u * v + xx * v * v) / determinant
        at_rest = (1 + square / 10) ** -6 * self.max_pm**2 / (2 * np.pi * np.sqrt(determinant))
        parallax, limit = stars.parallax[:, chosen]
        level = np.searchsorted(_LIMITS[:-1] + 0.25, limit) == np.arange(len(_LIMITS))[:, None]
        powers = _powers(u / self.max_pm, v / self.max_pm)
        features = np.vstack([powers, parallax.clip(-4, 6), stars.flags[:, chosen], level])
        missing = np.isnan(stars.colour[chosen])
        rows = _hats(stars.magnitude[chosen], self.grid[0])
        columns = _hats(np.nan_to_num(stars.colour[chosen]), self.grid[1]) * ~missing
        nodes = rows[:, None] * np.vstack([columns, missing])
        parts = features, np.maximum(at_rest, 1e-9), nodes.reshape(-1, len(chosen))
        return Sample(*(part.astype(np.float32) for part in parts))

    def _local(self, sample: Sample) -> Singles:
        return self.shares.astype(np.float32) @ sample.nodes

    @cached_property
    def _gaussians(self) -> tuple[Floats, Floats]:
        return _inside(self.moments)

    @cached_property
    def _logs(self) -> Singles:
        """Log densities as coefficients of the features."""
        motion = np.zeros((len(self.nearness), 6))
        motion[EVEN, 0] = -np.log(4)
        motion[FIXED:] = self._gaussians[0]
        other = _other_coefficients(self.nearness, self.flagged)
        return np.hstack([motion, other]).astype(np.float32)

    def _step(self, sample: Sample, weights: Singles) -> Self:
        density = _densities(self._logs, sample.features, sample.at_rest)
        local = self._local(sample)
        density *= weights / np.einsum("kn,kn->n", density, local)
        sums = (sample.features @ (density * local).T).astype(np.float64)
        count = sums[0]
        overall = count + 0.5
        overall[EVEN] += 0.01 * count.sum()
        shares = self.shares * (density @ sample.nodes.T)
        shares += _NODE_STARS * (overall / overall.sum())[:, None]
        shares[EVEN] += 0.005 * shares.sum(axis=0)

        # The cuts hide part of each Gaussian, so its visible moments are matched to the stars'.
        visible = self._gaussians[1]
        seen = (sums[:6, FIXED:] + 2 * visible) / (count[FIXED:] + 2)
        moments = _bounded(self.moments + _central(seen) - _central(visible))
        room = _LIMITS[:, None] - self.nearness
        lost = np.exp(-0.5 * room**2 - log_ndtr(room)) / np.sqrt(2 * np.pi)
        surplus = sums[6] - count * self.nearness + (sums[9:] * lost).sum(axis=0)
        nearness = np.clip(self.nearness + 1.3 * surplus / (count + 3), 0, 4)
        nearness[QUASARS] = 0
        usual = (sums[7:9].sum(axis=1, keepdims=True) + 1e-3) / (count.sum() + 1)
        flagged = np.clip((sums[7:9] + 5 * usual) / (count + 5), 1e-5, 0.99)
        shares /= shares.sum(axis=0)
        return replace(self, moments=moments, nearness=nearness, flagged=flagged, shares=shares)


def _densities(coefficients: Singles, features: Singles, at_rest: Singles) -> Singles:
    density: Singles = np.exp(np.maximum(coefficients @ features, -35))
    density[QUASARS] *= at_rest
    return density


def _other_coefficients(nearness: Floats, flagged: Floats) -> Floats:
    """Of parallax, flags and limits, leaving out the Gaussian factor that all populations share."""
    constant = np.log1p(-flagged).sum(axis=0) - nearness**2 / 2
    by_limit = constant - log_ndtr(_LIMITS[:, None] - nearness)
    return np.vstack([nearness, np.log(flagged / (1 - flagged)), by_limit]).T


def _inside(moments: Floats) -> tuple[Floats, Floats]:
    """Gaussians cut to the box: coefficients of their log densities, and means of the powers."""
    u, v, uu, uv, vv = moments
    a, b, c = np.array([vv, -uv, uu]) / (uu * vv - uv * uv)
    pull_u, pull_v = a * u + b * v, b * u + c * v
    logs = np.array([np.zeros(len(u)), pull_u, pull_v, -a / 2, -b, -c / 2]).T
    values = logs @ _box()
    top = values.max(axis=1)
    sums = _box() @ np.exp(np.maximum(values.T - top, -60).astype(np.float32))
    logs[:, 0] = -top - np.log(sums[0] * 4 / _GRID**2)
    return logs, sums / sums[0]


def _central(means: Floats) -> Floats:
    _, u, v, uu, uv, vv = means
    return np.array([u, v, uu - u * u, uv - u * v, vv - v * v])


def _bounded(moments: Floats) -> Floats:
    uu, vv = np.clip(moments[[2, 4]], (2 / _GRID) ** 2, 2)
    most = 0.9 * np.sqrt(uu * vv)
    return np.array([*np.clip(moments[:2], -1.5, 1.5), uu, np.clip(moments[3], -most, most), vv])


def _powers(u: Floats, v: Floats) -> Floats:
    return np.array([np.ones(len(u)), u, v, u * u, u * v, v * v])


@cache
def _box() -> Floats:
    u, v = (np.indices((_GRID, _GRID)).reshape(2, -1) + 0.5) * (2 / _GRID) - 1
    return _powers(u, v)


def _hats(values: Floats, nodes: Floats) -> Floats:
    """(nodes, values): the weights of linear interpolation."""
    steps = np.arange(len(nodes))
    return np.asarray(np.maximum(1 - np.abs(np.interp(values, nodes, steps) - steps[:, None]), 0))
