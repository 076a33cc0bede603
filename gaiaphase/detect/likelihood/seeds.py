"""Where to start fits: wavelet peaks of the stars, weighted for each distance and motion.

For a trial motion and band of distance, a star's weight is what it would add to ln L at the centre
of a barely detectable dwarf, of central density Σ₀:

    weight = ln(1 + Σ₀ u(μ) × `Background.odds` × the band's ratio)

This is the matched filter of Rockosi et al. 2002, which saturates for single stars. Each weighted
map is scored on three scales by `gaiaphase.wavelet.starlet`.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Floats, Ints, median
from gaiaphase.compiled import record
from gaiaphase.detect.gaussians import gaussian_matrix, powers
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood import priors
from gaiaphase.detect.likelihood.background import Background, PreparedField
from gaiaphase.detect.likelihood.loops.ratio_loops import seed_features
from gaiaphase.detect.likelihood.photometry import Templates
from gaiaphase.detect.likelihood.signal import Clumps
from gaiaphase.sky.tiling import HALF_WIDTH_DEG
from gaiaphase.stellar.motion import KM_S
from gaiaphase.stellar.population import kiloparsecs
from gaiaphase.wavelet.backend import Backend
from gaiaphase.wavelet.starlet import Peaks, Starlet, WeightedPoints, peak_scores

_SIDE = 2 * HALF_WIDTH_DEG


class Tried(NamedTuple):
    """The motions that are tried, (2, W), with the band and the spacing of each."""

    motion: Floats
    band: Ints
    spacing: Floats


def find_seeds(backgrounds: Sequence[Background], backend: Backend) -> list[Clumps]:
    """Each field's highest peaks, best first, from one launch. Templates are bands of distance."""
    tried = [_trials(each.field, each.templates) for each in backgrounds]
    peaks = peak_scores(backend, _starlet(), list(map(_weighted_points, backgrounds, tried)))
    return list(map(_best, backgrounds, tried, peaks))


def _best(background: Background, tried: Tried, scales: Peaks) -> Clumps:
    """worth = score + `PRIOR_WEIGHT` ln prior + `SCALE_BONUS` log₂ scale"""
    field, peaks = background.field, []
    for score, which in scales:
        centres, width = _centres(len(score)), _SIDE / len(score)
        inside = np.abs(centres) < field.searched + width / 2
        padded = np.full((len(score) + 2,) * 2, -np.inf)
        padded[1:-1, 1:-1] = score = np.where(inside[:, None] & inside, score, -np.inf)
        top = np.maximum(np.maximum(padded[:-2], padded[2:]), padded[1:-1])
        top = np.maximum(np.maximum(top[:, :-2], top[:, 2:]), top[:, 1:-1])
        row, column = np.nonzero((score == top) & np.isfinite(score))
        radius = np.full(len(row), width)
        worth = score[row, column] + c.PRIOR_WEIGHT * priors.log_radius_prior(field, radius)
        worth += c.SCALE_BONUS * np.log2(width)
        peaks.append([worth, centres[column], centres[row], radius, which[row, column]])
    worth, x, y, radius, trial = np.concatenate(peaks, axis=1)
    # Rounded, so that the last bits of a device's sums seldom change the order.
    best = np.argsort(-worth.round(3), kind="stable")[: c.SEEDS]
    place, chosen = np.array([x[best], y[best]]), trial[best].astype(np.int64)
    return Clumps.start(place, radius[best], tried.motion[:, chosen], tried.band[chosen])


def _weighted_points(background: Background, tried: Tried) -> WeightedPoints:
    """The stars, with a weighting for each trial. With a Gaussian u(μ), a star's log odds are
    linear in the trial's powers of motion, and in a row for each band that is 1 at its own."""
    stars, bands, (motion, band, spacing) = background.field.stars, background.templates, tried
    # One blur for all bands, so that a star's weights are a single product of matrices.
    blur = median(spacing) ** 2 / c.SPACING_VARIANCE
    central = np.maximum(
        c.CONTRAST * np.sqrt(background.density), c.MIN_CONTRAST * background.density
    )
    central *= c.WIDE_CONTRAST if background.field.zoom > 1 else 1
    peak = background.field.grid.at_stars(central) * background.odds
    measured = stars.motion, stars.covariance, peak, bands.cells, np.log(bands.ratio)
    kept, features = seed_features(*measured, blur, record(c))
    _, *motion_powers = powers(*motion)
    trials = np.vstack([*motion_powers, band == np.arange(len(c.SPACINGS))[:, None]])
    x, y = (stars.position.take(kept, 1) / HALF_WIDTH_DEG + 1) * (max(c.SEED_GRIDS) / 2)
    chance = priors.motion_prior(background.field, motion, blur, bands.modulus[band])
    bonus = c.PRIOR_WEIGHT * np.log(chance * bands.prior[band] * spacing**2)
    return WeightedPoints(x, y, features, trials, bonus, _exposures(background))


def _trials(field: PreparedField, bands: Templates) -> Tried:
    """A disc of bound orbits for each band."""
    parts, spacings = [], []
    for band, distance in enumerate(kiloparsecs(bands.modulus).tolist()):
        centre = field.reflex / distance if band else np.zeros(2)
        reach = c.FASTEST / (KM_S * distance) if band else c.WHOLE_CUT * field.max_pm
        spacings.append(max(c.SPACINGS[band], 2 * reach / c.MAX_MOTIONS))
        parts.append(motion_lattice(centre, reach, spacings[-1], field.max_pm))
    numbers = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    return Tried(np.concatenate(parts, axis=1), numbers, np.array(spacings)[numbers])


def motion_lattice(centre: Floats, reach: float, spacing: float, max_pm: float) -> Floats:
    """(2, W): the motions of a square lattice that lie in a disc, and inside the cut."""
    steps = np.arange(-int(reach / spacing), int(reach / spacing) + 1) * spacing
    u, v = steps + centre[0], steps + centre[1]
    good = (np.hypot(steps[:, None], steps) <= reach) & (np.abs(u) < max_pm)
    row, column = np.nonzero(good & (np.abs(v) < max_pm)[:, None])
    return np.array([u[column], v[row]])


def _exposures(background: Background) -> list[Floats]:
    """What the background's map expects on each scale for a local mean of 1."""
    grid, (mean, smooths, spreads), cells = background.field.grid, _starlet(), max(c.SEED_GRIDS)
    x, y = (gaussian_matrix(_centres(cells), axis, _SIDE / cells) for axis in grid.centres)
    plane = y @ (np.sqrt(background.density) * grid.covered).T @ x.T
    local = mean @ plane @ mean.T
    return [
        smooth @ plane @ smooth.T / (spread @ local @ spread.T + 1e-9)
        for smooth, spread in zip(smooths, spreads, strict=True)
    ]


@cache
def _starlet() -> Starlet:
    (most, *fewer), (down, up) = c.SEED_GRIDS, c.MEAN_WIDTH * np.array(c.MEAN_SPLIT)
    finest, coarse, smooths = _centres(most), _centres(c.MEAN_GRID), [np.eye(most)]
    for cells in fewer:
        matrix = gaussian_matrix(_centres(cells), finest, _SIDE * np.sqrt(cells**-2 - most**-2))
        kernel = matrix @ gaussian_matrix(finest, _centres(cells), _SIDE / most)
        smooths.append(matrix / kernel.max())
    spreads = [gaussian_matrix(_centres(cells), coarse, up) for cells in c.SEED_GRIDS]
    both = (tuple(matrix.astype(np.float32) for matrix in each) for each in (smooths, spreads))
    return Starlet(gaussian_matrix(coarse, finest, down).astype(np.float32), *both)


@cache
def _centres(cells: int) -> Floats:
    return np.asarray(((np.arange(cells) + 0.5) * (2 / cells) - 1) * HALF_WIDTH_DEG)
