"""The fit of a band in plain NumPy: the oracle of `band_loops`."""

from dataclasses import replace

import numpy as np
from gaiaphase.detect.likelihood.bands import Band, BandFit, Core, _spatial_step
from gaiaphase.detect.likelihood.signal import MotionKernel

from gaiaphase.arrays import Floats, Ints
from gaiaphase.model import constants as c
from gaiaphase.model.background import Background
from gaiaphase.model.gaussians import diagonal, widened
from gaiaphase.model.sky_grid import SkyGrid
from gaiaphase.sky.tiling import HALF_WIDTH_DEG

_CORNER = np.sqrt(2) * HALF_WIDTH_DEG


def fit_band(
    background: Background, band: Band, stars: Ints, steps: int, core: Core | None = None
) -> BandFit:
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
        if field.is_uneven:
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
