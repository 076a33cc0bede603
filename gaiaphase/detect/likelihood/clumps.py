"""The parameters of clumps that are being fitted, and the two densities that they define."""

from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Self

import numpy as np
from scipy.special import ndtr

from gaiaphase.arrays import Floats, Ints

FREEDOM = 14
"""Motion errors follow Student's t with this many degrees: 8% wider than quoted, with tails."""


@dataclass(frozen=True)
class Clumps:
    """Arrays whose last axis runs over the clumps. Angles are degrees in the field's plane."""

    position: Floats
    """(2, S)"""
    size: Floats
    """The half-light radius of a circle of the same area."""
    stretch: Floats
    """(2, S): the two components of the elongation; zero for a round clump."""
    motion: Floats
    """(2, S), in mas/yr along the field's axes."""
    count: Floats
    """λ: the stars that the whole profile holds, covered or not."""
    sheet: Floats
    """Like stars per square degree that are spread evenly round the clump, as in a stream."""
    template: Ints
    widening: Floats
    """(2, S): a factor on the stars' variances in motion, and a variance to add."""
    penalty: Floats
    """The log of the prior of the template and motion, less that of the template's posterior."""
    ts: Floats

    @classmethod
    def start(cls, position: Floats, size: Floats, motion: Floats, template: Ints) -> Self:
        """Round clumps of a few stars."""
        zero, one = np.zeros(len(size)), np.ones(len(size))
        flat, plain = np.array([zero, zero]), np.array([one, zero])
        return cls(position, size, flat, motion, 10 * one, zero, template, plain, zero, zero)

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """Several sets as one."""
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([getattr(p, name) for p in parts], axis=-1) for name in names))

    def __len__(self) -> int:
        return len(self.size)

    def __getitem__(self, index: Ints | list[int] | slice) -> Self:
        return replace(self, **{name: value[..., index] for name, value in vars(self).items()})

    @property
    def shape(self) -> Floats:
        """(3, S): xx, xy and yy of the matrix that turns an offset into a squared radius."""
        plus, cross = self.stretch
        mean = np.sqrt(1 + plus**2 + cross**2)
        return np.asarray(np.array([mean - plus, -cross, mean + plus]) / self.size**2)

    @property
    def major(self) -> Floats:
        """The semi-major axis of the ellipse that holds half of the stars."""
        return np.asarray(self.size * np.exp(np.arcsinh(np.hypot(*self.stretch)) / 2))

    def quantiles(self, points: int) -> Floats:
        """(2, S, points): offsets from the centre that each stand for an equal share of stars."""
        xx, xy, yy = self.shape[:, :, None] * self.size[:, None] ** 2
        x, y = unit_plummer(points)
        scale = self.size[:, None] / np.sqrt(xx + yy + 2)
        return np.asarray(scale * [(yy + 1) * x - xy * y, (xx + 1) * y - xy * x])


@cache
def unit_plummer(points: int) -> Floats:
    """(2, points): a sunflower spiral that samples a Plummer profile of radius 1 evenly."""
    enclosed = (np.arange(points // 2) + 0.5) / (points // 2)
    turn = np.arange(points // 2) * np.pi * (3 - np.sqrt(5)) / 2
    half = np.sqrt(enclosed / (1 - enclosed)) * [np.cos(turn), np.sin(turn)]
    return np.hstack([half, -half])


def motion_density(
    offset: Floats, precision: Floats, peak: Floats
) -> tuple[Floats, Floats, Floats]:
    """Student's t for (2, P) offsets from the clump's motion, and (3, P) inverse covariances.

    Returns the density, given its `peak`, the weight of each star in a mean, and the (2, P)
    gradient of the log density in the clump's motion.
    """
    pull = precision[:2] * offset[0] + precision[1:] * offset[1]
    fall = 1 / (1 + (pull[0] * offset[0] + pull[1] * offset[1]) / FREEDOM)
    weight = fall * (1 + 2 / FREEDOM)
    return peak * np.square(np.square(np.square(fall))), weight, pull * weight


def inside_cut(motion: Floats, spread: Floats, max_pm: float) -> tuple[Floats, Floats]:
    """The share of stars with these (2, P) errors that pass the cut, and its log's gradient."""
    spread = spread * np.sqrt(FREEDOM / (FREEDOM - 2))
    share, gradient = np.ones(spread.shape), np.zeros(spread.shape)
    near = np.nonzero(max_pm - np.abs(motion) < 3.5 * spread)
    high, low = (max_pm - motion[near]) / spread[near], (-max_pm - motion[near]) / spread[near]
    share[near] = np.maximum(ndtr(high) - ndtr(low), 1e-3)
    edges = np.exp(-0.5 * np.minimum(low**2, 100)) - np.exp(-0.5 * np.minimum(high**2, 100))
    gradient[near] = edges / (np.sqrt(2 * np.pi) * spread[near] * share[near])
    return share[0] * share[1], gradient
