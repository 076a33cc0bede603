"""A band of stars that move together: a stream if it is thin, and a slope of the field if not.

With s along the band and d across it, its stars have the surface density and the mean motion

    ρ = exp(a + b s + c s² − d² / 2σ²)        μ = μ₀ + s ∂μ/∂s

Their other factors, and the uniform part η, are those of a dwarf. c is bounded, so that a band is
much longer than it is wide, and the ridge may lie beyond the field.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.gaussians import diagonal, widened
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.background import Background
from gaiaphase.detect.likelihood.signal import MotionKernel
from gaiaphase.detect.likelihood.sky_grid import SkyGrid
from gaiaphase.sky.frames import turned
from gaiaphase.sky.tiling import HALF_WIDTH_DEG

_CORNER = np.sqrt(2) * HALF_WIDTH_DEG


@dataclass(frozen=True)
class Band:
    """The parameters of one band."""

    origin: Floats
    """(2, 1): the point of the ridge where s = 0."""
    angle: float
    """From x towards y, in radians."""
    width: float
    """σ."""
    along: Floats
    """a, b and c."""
    motion: Floats
    gradient: Floats
    """(2, 1) each: μ₀ and ∂μ/∂s."""
    variance: float
    template: int
    uniform: float
    core: float = 0.0
    """The richness of a dwarf that is fitted with it."""

    def frame(self, position: Floats) -> Floats:
        """s and d of (2, N) positions."""
        return turned(position - self.origin, np.array(-self.angle))

    def place(self, s: Floats, d: Floats) -> Floats:
        """The reverse."""
        return turned(np.array([s, d]), np.array(self.angle)) + self.origin

    def density(self, s: Floats, d: Floats) -> Floats:
        """ρ."""
        level, slope, curve = self.along
        log = level + s * (slope + curve * s) - 0.5 * (d / self.width) ** 2
        return np.asarray(np.exp(np.clip(log, -50, 30)))


class Core(NamedTuple):
    """A dwarf of fixed shape: each star's odds for a richness of 1, and its observed fraction."""

    odds: Floats
    fraction: float


class BandFit(NamedTuple):
    """A band, and what it makes of the stars that it was fitted to."""

    band: Band
    log_likelihood: float
    """Of the band with the core, against the background and uniform part."""
    stars: Ints
    odds: Floats
    """Of the band, against the same."""


def comoving(background: Background, band: Band) -> Ints:
    """The stars whose motion a fit from this start may reach."""
    field = background.field
    drift = c.BAND_GRADIENT * field.zoom * np.hypot(*(field.stars.position - band.origin))
    variance = diagonal(field.stars.covariance) + band.variance + c.MOTION_MARGIN + drift**2 / 4
    motion = band.motion + band.gradient * band.frame(field.stars.position)[0]
    return np.flatnonzero(((field.stars.motion - motion) ** 2 / variance).sum(0) < c.MOTION_CHI2)


def fit_band(
    background: Background, band: Band, stars: Ints, steps: int, core: Core | None = None
) -> BandFit:
    """Climb ln L = Σ ln(1 + (ρ + η) ratio + λ core) − ∫ρ − η area − λ f, by Fisher's scoring.

    The gradient in the parameters θ of ρ is Σ p φ − ∫ρ φ, with φ = ∂ ln ρ / ∂θ and p a star's share
    in the band. The information is Σ p² φ φᵀ, steadied by a part of ∫ρ φ φᵀ.
    """
    field, templates = background.field, background.templates
    position, motion = field.stars.position[:, stars], field.stars.motion[:, stars]
    covariance, area = field.stars.covariance[:, stars], field.grid.area()
    factor = background.odds[stars] * templates.of(stars, band.template)
    own, fraction = (core.odds[stars], core.fraction) if core else (np.zeros(len(stars)), 0.0)
    best, left = BandFit(band, -np.inf, stars, own), background.unexplained[stars]
    for _ in range(steps + 1):
        s, d = band.frame(position)
        mean = band.motion + band.gradient * s
        kernel = MotionKernel(widened(covariance, 1, band.variance), mean, field.max_pm, factor)
        ratio, weight, pull = kernel.at(offset := motion - mean)
        density, of_core = band.density(s, d), band.core * own
        if field.zoom > 1:
            # Z of `Background.normalised`, which changes as the band's motion does.
            ratio = ratio / max(float(ratio @ left) / area, 1)
        odds = np.array([density * ratio, band.uniform * ratio, of_core])
        grid_s, grid_d, expected = _quadrature(field.grid, band)
        totals = np.array([expected.sum(), band.uniform * area, band.core * fraction])
        value = float(np.log1p(total := odds.sum(axis=0)).sum() - totals.sum())
        gain = value - best.log_likelihood
        if gain > 0:
            best = BandFit(band, value, stars, odds[0] / (1 + odds[1]))
        if abs(gain) < c.BAND_SETTLED:
            break
        p, *others = odds / (1 + total)
        scores = np.vstack([p * _slopes(band, s, d), others])
        slopes = _slopes(band, grid_s, grid_d)
        gradient = scores.sum(axis=1) - np.append(slopes @ expected, totals[1:])
        steady = np.diag([*[0] * len(slopes), *totals[1:]])
        steady[:-2, :-2] = (slopes * expected) @ slopes.T
        information = scores @ scores.T + c.BAND_STEADY * steady + c.BAND_DAMPING * np.eye(8)
        moving = _motion_step(band, field.zoom, s, p, kernel, weight, pull, offset)
        band = _spatial_step(moving, gradient, information)
    return best


def _quadrature(grid: SkyGrid, band: Band) -> tuple[Floats, Floats, Floats]:
    """s and d of points that cover the band inside the field, and the stars expected at each."""
    (middle_s,), (middle_d,) = band.frame(np.zeros((2, 1)))
    reach = c.BAND_REACH * band.width
    low = max(-reach, middle_d - _CORNER)
    span = np.array([2 * _CORNER, max(min(reach, middle_d + _CORNER) - low, 0)])
    # A lattice by the golden ratio, in which no two points share an s or a d.
    steps = np.arange(c.BAND_POINTS) + 0.5
    s = middle_s - _CORNER + span[0] * steps / c.BAND_POINTS
    d = low + span[1] * (steps * (np.sqrt(5) - 1) / 2 % 1)
    covered = grid.covers(*band.place(s, d))
    return s, d, band.density(s, d) * covered * span.prod() / c.BAND_POINTS


def _slopes(band: Band, s: Floats, d: Floats) -> Floats:
    """φ: of a, b and c; of a shift and a turn, in units of σ; and of ln σ."""
    u = d / band.width
    return np.array([np.ones(len(s)), s, s * s, u, u * s, u * u])


def _spatial_step(band: Band, gradient: Floats, information: Floats) -> Band:
    """One step. A parameter that would leave its bounds is held there, and the others follow."""
    shortest = max(c.BAND_RATIO * band.width, c.MIN_BAND_LENGTH)
    low, high = np.full((2, len(gradient)), [[-np.inf], [np.inf]])
    low[2], high[2] = np.array([-0.5 / shortest**2, 0]) - band.along[2]
    low[5], high[5] = np.log(np.array(c.BAND_WIDTHS) / band.width)
    step = np.linalg.solve(information, gradient)
    if (held := (step < low) | (step > high)).any():
        step, free = np.clip(step, low, high) * held, np.flatnonzero(~held)
        rest = (gradient - information @ step)[free]
        step[free] = np.linalg.solve(information[np.ix_(free, free)], rest)
    step /= max(np.abs(step / c.MAX_BAND_STEPS).max(), 1)
    *along, shift, turn, widen, uniform, core = np.clip(step, low, high)
    return replace(
        band,
        origin=band.place(np.zeros(1), np.array([shift * band.width])),
        angle=band.angle + float(np.arctan(turn * band.width)),
        width=band.width * float(np.exp(widen)),
        along=band.along + along,
        uniform=band.uniform * float(np.exp(uniform)),
        core=band.core * float(np.exp(core)),
    )


def _motion_step(
    band: Band,
    zoom: float,
    s: Floats,
    p: Floats,
    kernel: MotionKernel,
    weight: Floats,
    pull: Floats,
    offset: Floats,
) -> Band:
    """A weighted regression of each motion on s, and a step of scoring for the variance."""
    terms, precision = np.array([np.ones(len(s)), s]), diagonal(kernel.precision)
    prior = np.diag([c.MOTION_DAMPING, (c.BAND_GRADIENT * zoom) ** -2])
    line = np.hstack([band.motion, band.gradient])
    for axis, coefficients in enumerate(line):
        information = (terms * p * weight * precision[axis]) @ terms.T + prior
        slope = terms @ (p * pull[axis]) - prior @ [0, coefficients[1]]
        coefficients += np.linalg.solve(information, slope)
    score = ((weight * precision * offset**2 - 1) * precision).sum(axis=0) @ p
    widen = score / ((precision**2).sum(axis=0) @ p + c.VARIANCE_DAMPING)
    variance = float(np.clip(band.variance + widen, 0, c.MAX_BAND_DISPERSION**2))
    limit = c.BEYOND_CUT * kernel.max_pm
    return replace(
        band, motion=line[:, :1].clip(-limit, limit), gradient=line[:, 1:], variance=variance
    )
