"""A band of stars that move together: a stream if it is thin, and a slope of the field if not.

With s along the band and d across it, its stars have the surface density and the mean motion

    ρ = exp(a + b s + c s² − d² / 2σ²)        μ = μ₀ + s ∂μ/∂s

Their other factors, and the uniform part η, are those of a dwarf. c is bounded, so that a band is
much longer than it is wide, and the ridge may lie beyond the field.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.compiled import record
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.background import Background, PreparedField
from gaiaphase.detect.likelihood.loops.band_loops import band_integrals, band_stars, band_sums
from gaiaphase.detect.likelihood.loops.ratio_loops import moving_with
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

    def motion_at(self, position: Floats) -> Floats:
        """μ at (2, N) positions."""
        along = np.array([np.cos(self.angle), np.sin(self.angle)])
        return np.asarray(self.motion + self.gradient * (along @ position - along @ self.origin))

    def parameters(self) -> Floats:
        """As the compiled loops take them."""
        turn, rest = (
            (np.cos(self.angle), np.sin(self.angle)),
            (self.variance, self.uniform, self.core),
        )
        parts = self.origin, turn, self.width, self.along, self.motion, self.gradient, rest
        return np.concatenate(parts, axis=None)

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
    stars, drift = background.field.stars, (c.BAND_GRADIENT * background.field.zoom / 2) ** 2
    margin = (
        band.variance + c.MOTION_MARGIN + drift * np.square(stars.position - band.origin).sum(0)
    )
    motion = band.motion_at(stars.position)
    return moving_with(stars.motion, stars.covariance, motion, margin, c.MOTION_CHI2)


def fit_band(
    background: Background, band: Band, stars: Ints, steps: int, core: Core | None = None
) -> BandFit:
    """Climb ln L = Σ ln(1 + (ρ + η) ratio + λ core) − ∫ρ − η area − λ f, by Fisher's scoring.

    The gradient in the parameters θ of ρ is Σ p φ − ∫ρ φ, with φ = ∂ ln ρ / ∂θ and p a star's share
    in the band. The information is Σ p² φ φᵀ, steadied by a part of ∫ρ φ φᵀ.
    """
    field, area = background.field, background.field.grid.area()
    measured = field.stars.position, field.stars.motion, field.stars.covariance
    factor = background.odds[stars] * background.templates.of(stars, band.template)
    own, fraction = (core.odds[stars], core.fraction) if core else (np.zeros(len(stars)), 0.0)
    rows = band_stars(*measured, stars, np.array([factor, own, background.unexplained[stars]]))
    # Z of `Background.normalised` changes as the band's motion does.
    best, about = (
        BandFit(band, -np.inf, stars, own),
        (area * field.is_uneven, float(field.max_pm), record(c)),
    )
    for _ in range(steps + 1):
        value, odds, on_sky, in_motion = band_sums(band.parameters(), rows, *about)
        expected, others = integrals(field.grid, band), [band.uniform * area, band.core * fraction]
        value -= expected[0, 0] + sum(others)
        gain = value - best.log_likelihood
        if gain > 0:
            best = BandFit(band, value, stars, odds[: len(stars)].astype(np.float64))
        if abs(gain) < c.BAND_SETTLED:
            break
        steady = np.diag([*[0] * expected.shape[1], *others])
        steady[:-2, :-2] = expected[1:]
        information = on_sky[1:] + c.BAND_STEADY * steady + c.BAND_DAMPING * np.eye(8)
        moving = _motion_step(band, field, in_motion)
        band = _spatial_step(moving, on_sky[0] - np.append(expected[0], others), information)
    return best


def integrals(grid: SkyGrid, band: Band) -> Floats:
    """∫ρ φ over the covered field, and then the rows of ∫ρ φ φᵀ. With u = d/σ,

        φ = (1, s, s², u, u s, u²)

    is for a, b and c; for a shift and a turn, in units of σ; and for ln σ.
    """
    return band_integrals(band.parameters(), grid.bordered, grid.frame, _CORNER, record(c))


def _spatial_step(band: Band, gradient: Floats, information: Floats) -> Band:
    """One step. A parameter that would leave its bounds is held there, and the others follow."""
    shortest = max(c.BAND_RATIO * band.width, c.MIN_BAND_LENGTH)
    low, high = np.full(len(gradient), -np.inf), np.full(len(gradient), np.inf)
    low[2], high[2] = -0.5 / shortest**2 - band.along[2], -band.along[2]
    low[5], high[5] = (math.log(bound / band.width) for bound in c.BAND_WIDTHS)
    step = np.linalg.solve(information, gradient)
    if (held := (step < low) | (step > high)).any():
        step, free = step.clip(low, high) * held, np.flatnonzero(~held)
        rest = (gradient - information @ step)[free]
        step[free] = np.linalg.solve(information[free][:, free], rest)
    step /= max(np.abs(step / c.MAX_BAND_STEPS).max(), 1)
    *along, shift, turn, widen, uniform, core = step.clip(low, high).tolist()
    across = np.array([[-math.sin(band.angle)], [math.cos(band.angle)]])
    return replace(
        band,
        origin=band.origin + shift * band.width * across,
        angle=band.angle + math.atan(turn * band.width),
        width=band.width * math.exp(widen),
        along=band.along + along,
        uniform=band.uniform * math.exp(uniform),
        core=band.core * math.exp(core),
    )


def _motion_step(band: Band, field: PreparedField, sums: Floats) -> Band:
    """A weighted regression of each motion on s, and a step of scoring for the variance."""
    (of_1, of_s, of_ss, pull, turn, score, information), stiff = (
        sums.T,
        (c.BAND_GRADIENT * field.zoom) ** -2,
    )
    of_1, of_ss, turn = of_1 + c.MOTION_DAMPING, of_ss + stiff, turn - stiff * band.gradient[:, 0]
    change = np.array([of_ss * pull - of_s * turn, of_1 * turn - of_s * pull]) / (
        of_1 * of_ss - of_s**2
    )
    line = np.hstack([band.motion, band.gradient]) + change.T
    widen = score.sum() / (information.sum() + c.VARIANCE_DAMPING)
    variance = float(min(max(band.variance + widen, 0), c.MAX_BAND_DISPERSION**2))
    limit = c.BEYOND_CUT * field.max_pm
    return replace(
        band, motion=line[:, :1].clip(-limit, limit), gradient=line[:, 1:], variance=variance
    )
