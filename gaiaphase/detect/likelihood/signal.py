"""The signal on the sky and in motion: the parameters of clumps, and their two densities."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from scipy.special import ndtr

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.gaussians import diagonal, inverse
from gaiaphase.detect.likelihood import constants as c


@dataclass(frozen=True)
class Clumps:
    """The parameters of S clumps. The last axis of each array runs over them."""

    position: Floats
    """(2, S)"""
    radius: Floats
    """a: the half-light radius of a circle of the same area."""
    motion: Floats
    """(2, S)"""
    template: Ints
    shear: Floats
    """(2, S): the components e₊ and e× of the elongation; zero for a round clump."""
    richness: Floats
    """λ: the stars that the whole profile holds, observed or not."""
    uniform: Floats
    """η: stars per square degree like the clump's but spread evenly, as in a stream."""
    error_scale: Floats
    motion_variance: Floats
    """A factor on the members' covariances, and the square of the clump's own dispersion."""
    template_volume: Floats
    """The log of the prior of the template and motion, less that of the template's posterior."""
    ts: Floats

    @classmethod
    def start(cls, position: Floats, radius: Floats, motion: Floats, template: Ints) -> Self:
        """Round clumps of a few stars."""
        zero, one = np.zeros(len(radius)), np.ones(len(radius))
        shear, richness = np.array([zero, zero]), c.START_RICHNESS * one
        return cls(position, radius, motion, template, shear, richness, zero, one, zero, zero, zero)

    @classmethod
    def elliptical(cls, position: Floats, major: Floats, flattening: Floats, angle: Floats) -> Self:
        """Clumps at rest, of an ellipticity 1 − b/a and a position angle in degrees."""
        ratio, twice = 1 - flattening, 2 * np.radians(angle)
        rest, template = np.zeros(position.shape), np.zeros(len(major), dtype=np.int64)
        shear = (1 / ratio - ratio) / 2 * np.array([-np.cos(twice), np.sin(twice)])
        return replace(cls.start(position, major * np.sqrt(ratio), rest, template), shear=shear)

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """Several sets as one."""
        return cls(*(np.concatenate([vars(p)[name] for p in parts], -1) for name in vars(parts[0])))

    @classmethod
    def from_parameters(cls, parameters: Floats) -> Self:
        """The reverse of `parameters`."""
        rows = np.ascontiguousarray(parameters.T)
        return cls(rows[:2], rows[2], rows[3:5], rows[5].astype(np.int64), rows[6:8], *rows[8:])

    def parameters(self) -> Floats:
        """(S, parameters), as the compiled loops take them."""
        rows = np.concatenate(list(vars(self).values()), axis=None, dtype=np.float64)
        return rows.reshape(-1, len(self)).T.copy()

    def __len__(self) -> int:
        return len(self.radius)

    def __getitem__(self, index: Ints | list[int] | slice) -> Self:
        return type(self)(*(value[..., index] for value in vars(self).values()))

    def without_template(self) -> Self:
        """With template 0, which every set of templates has, until one is chosen."""
        return replace(self, template=0 * self.template)

    @property
    def shape(self) -> Floats:
        """(3, S): the matrix Q of determinant a⁻⁴ that gives r² = dᵀQd for an offset d.

        Q = [[m − e₊, −e×], [−e×, m + e₊]] / a²        m = √(1 + e₊² + e×²)
        """
        plus, cross = self.shear
        mean = np.sqrt(1 + plus**2 + cross**2)
        return np.asarray(np.array([mean - plus, -cross, mean + plus]) / self.radius**2)

    @property
    def major(self) -> Floats:
        """The semi-major axis of the half-light ellipse: a exp(arsinh |e| / 2)."""
        return np.asarray(self.radius * np.exp(np.arcsinh(np.hypot(*self.shear)) / 2))

    def quantiles(self, points: int) -> Floats:
        """(2, S, points): offsets that each stand for an equal share of stars: Q^(−1/2) d."""
        xx, xy, yy = self.shape[:, :, None] * self.radius[:, None] ** 2
        (x, y), scale = unit_plummer(points), self.radius[:, None] / np.sqrt(xx + yy + 2)
        return np.asarray(scale * [(yy + 1) * x - xy * y, (xx + 1) * y - xy * x])


def plummer_term(shape: Floats, offset: Floats) -> Floats:
    """1 + r², in the profile of Plummer 1911, made elliptical as in Martin et al. 2008:

    u(x, y) = 1 / (π a² (1 + r²)²)
    """
    (xx, xy, yy), (x, y) = shape, offset
    return np.asarray(1 + x * (xx * x + 2 * xy * y) + yy * y * y)


@cache
def unit_plummer(points: int) -> Floats:
    """(2, points): a spiral (Vogel 1979) on the profile of a = 1, which holds r²/(1 + r²) within
    r."""
    enclosed = (np.arange(points // 2) + 0.5) / (points // 2)
    turn = np.arange(points // 2) * np.pi * (3 - np.sqrt(5)) / 2
    half = np.sqrt(enclosed / (1 - enclosed)) * [np.cos(turn), np.sin(turn)]
    return np.hstack([half, -half])


@cache
def sampled_points(points: int) -> Floats:
    """(4, points): `unit_plummer`; then half of twice as many, even on a disc of radius 1."""
    x, y = half = unit_plummer(2 * points)[:, :points]
    return np.vstack([unit_plummer(points), half / np.sqrt(1 + x * x + y * y)])


class MotionKernel:
    """The density of stars' motions about a clump's: Student's t, normalised inside the cut.

        u(μ) = (1 + χ²/ν)^(−(ν + 2)/2) / (2π √|C| S)        χ² = dᵀC⁻¹d

    d is the offset, C the star's covariance, ν = `FREEDOM`, and S the share inside the cut, which
    changes slowly and stays as it is at `motion`. u comes multiplied by each star's `factor`.
    """

    def __init__(self, covariance: Floats, motion: Floats, max_pm: float, factor: Floats) -> None:
        (self.precision, determinant), self.max_pm = inverse(covariance), max_pm
        share, self.cut_gradient = inside_cut(motion, np.sqrt(diagonal(covariance)), max_pm)
        self.peak = factor / (2 * np.pi * np.sqrt(determinant) * share)

    def at(self, offset: Floats) -> tuple[Floats, Floats, Floats]:
        """u; the star's weight in a mean (Lange, Little & Taylor 1989); and ∂ ln u / ∂ motion:

        w = (ν + 2) / (ν + χ²)        gradient = w C⁻¹d − ∂ ln S / ∂ motion
        """
        (uu, uv, vv), (u, v) = self.precision, offset
        scaled = np.array([uu * u + uv * v, uv * u + vv * v])
        base = 1 / (1 + (scaled[0] * u + scaled[1] * v) / c.FREEDOM)
        weight = base * (1 + 2 / c.FREEDOM)
        density = self.peak * _power(base, (c.FREEDOM + 2) / 2)
        return density, weight, scaled * weight - self.cut_gradient


def inside_cut(motion: Floats, error: Floats, max_pm: float) -> tuple[Floats, Floats]:
    """S, and the gradient of ln S, for (2, P) motions and errors.

        S = Π [Φ((max_pm − μ)/s) − Φ((−max_pm − μ)/s)]        s² = σ² ν / (ν − 2)

    The product is over the two axes, for a Gaussian with the variance of Student's t.
    """
    spread = error * np.sqrt(c.FREEDOM / (c.FREEDOM - 2))
    share, gradient = np.ones(spread.shape), np.zeros(spread.shape)
    near = np.flatnonzero(max_pm - np.abs(motion) < c.CUT_REACH * spread)
    motion, spread = motion.take(near), spread.take(near)
    high, low = (max_pm - motion) / spread, (-max_pm - motion) / spread
    share.ravel()[near] = inside = np.maximum(ndtr(high) - ndtr(low), c.MIN_INSIDE_CUT)
    edges = np.exp(-0.5 * np.minimum(low**2, 100)) - np.exp(-0.5 * np.minimum(high**2, 100))
    gradient.ravel()[near] = edges / (np.sqrt(2 * np.pi) * spread * inside)
    return share.prod(axis=0), gradient


def _power(base: Floats, power: float) -> Floats:
    """By squaring as far as that goes, which is several times faster."""
    if power % 2 == 0:
        return np.square(_power(base, power / 2))
    return base if power == 1 else base**power
