"""Where to start fits: wavelet peaks of the stars, weighted for each distance and motion.

For a trial motion and bin of distance, a star's weight is what it would add to ln L at the centre
of a barely detectable dwarf, of central density Σ₀:

    weight = ln(1 + Σ₀ u(μ) × `Background.odds` × the bin's ratio)

This is the matched filter of Rockosi et al. 2002, which saturates for single stars. Each weighted
map is scored for three sizes of kernel by `gaiaphase.wavelet.starlet`.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Floats, Ints, median
from gaiaphase.compiled import record
from gaiaphase.detect.likelihood.clump import Clump
from gaiaphase.detect.likelihood.kernels.stars import seed_features
from gaiaphase.model import constants as c
from gaiaphase.model import priors
from gaiaphase.model.background import Background, PreparedField
from gaiaphase.model.diagram import Templates
from gaiaphase.model.gaussians import gaussian_matrix, powers
from gaiaphase.sky.tiling import HALF_WIDTH_DEG
from gaiaphase.stellar.motion import KM_S
from gaiaphase.stellar.population import kiloparsecs
from gaiaphase.wavelet.backend import Backend
from gaiaphase.wavelet.starlet import Peaks, Starlet, WeightedPoints, peak_scores

_SIDE = 2 * HALF_WIDTH_DEG


class Trials(NamedTuple):
    """The motions that are tried, (2, W), with the bin of distance and the spacing of each."""

    motion: Floats
    distance_bin: Ints
    spacing: Floats


def find_seeds(backgrounds: Sequence[Background], backend: Backend) -> list[list[Clump]]:
    """Each field's highest peaks, best first, from one launch. Templates are bins of distance."""
    trials = [_trials(each.field, each.templates.by_distance) for each in backgrounds]
    peaks = peak_scores(backend, _starlet(), list(map(_weighted_points, backgrounds, trials)))
    return list(map(_best, backgrounds, trials, peaks))


def _best(background: Background, trials: Trials, sizes: Peaks) -> list[Clump]:
    """worth = score + `PRIOR_WEIGHT` ln prior"""
    field, peaks = background.field, []
    for score, which in sizes:
        centres, width = _centres(len(score)), _SIDE / len(score)
        inside = np.abs(centres) < field.searched + width / 2
        padded = np.full((len(score) + 2,) * 2, -np.inf)
        padded[1:-1, 1:-1] = score = np.where(inside[:, None] & inside, score, -np.inf)
        top = np.maximum(np.maximum(padded[:-2], padded[2:]), padded[1:-1])
        top = np.maximum(np.maximum(top[:, :-2], top[:, 2:]), top[:, 1:-1])
        row, column = np.nonzero((score == top) & np.isfinite(score))
        bonus = c.PRIOR_WEIGHT * priors.log_radius_prior(field, np.array(width))
        worth = score[row, column] + bonus
        radius = np.full(len(row), width)
        peaks.append([worth, centres[column], centres[row], radius, which[row, column]])
    worth, x, y, radius, trial = np.concatenate(peaks, axis=1)
    # Rounded, so that the last bits of a device's sums seldom change the order.
    best = np.argsort(-worth.round(3), kind="stable")[: c.SEEDS]
    chosen = trial[best].astype(np.int64)
    columns = x[best], y[best], radius[best], *trials.motion[:, chosen], trials.distance_bin[chosen]
    return list(map(Clump, *(each.tolist() for each in columns)))


def _weighted_points(background: Background, trials: Trials) -> WeightedPoints:
    """The stars, with a weighting for each trial.

    With a Gaussian u(μ), a star's log odds are linear in the powers of the trial's motion, and in
    one row for each bin of distance that is 1 for the trial's own bin.
    """
    field, stars, bins = background.field, background.stars, background.templates.by_distance
    motion, own_bin, spacing = trials
    # One blur serves all bins, so that a star's weights are a single product of matrices.
    blur = median(spacing) ** 2 / 12
    central = c.CONTRAST * np.sqrt(background.density) / field.scale.usual_radius
    peak = field.grid.at_stars(central) * background.odds
    measured = stars.motion, stars.covariance, peak, bins.cells, np.log(bins.ratio)
    kept, features = seed_features(*measured, blur, record(c))
    _, *motion_powers = powers(*motion)
    weightings = np.vstack([*motion_powers, own_bin == np.arange(len(c.SPACINGS))[:, None]])
    x, y = (stars.position.take(kept, 1) / HALF_WIDTH_DEG + 1) * (max(c.SEED_GRIDS) / 2)
    chance = priors.motion_prior(field, motion, blur, bins.modulus[own_bin])
    bonus = c.PRIOR_WEIGHT * np.log(chance * bins.prior[own_bin] * spacing**2)
    return WeightedPoints(x, y, features, weightings, bonus, _exposures(background))


def _trials(field: PreparedField, bins: Templates) -> Trials:
    """A disc of bound orbits for each bin of distance. The nearest tries all of the cut."""
    parts, spacings = [], []
    for number, distance in enumerate(kiloparsecs(bins.modulus).tolist()):
        centre = field.reflex / distance if number else np.zeros(2)
        reach = c.FASTEST / (KM_S * distance) if number else np.sqrt(2) * field.max_pm
        spacings.append(max(c.SPACINGS[number], 2 * reach / c.MAX_MOTIONS))
        parts.append(motion_lattice(centre, reach, spacings[-1], field.max_pm))
    numbers = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    return Trials(np.concatenate(parts, axis=1), numbers, np.array(spacings)[numbers])


def motion_lattice(centre: Floats, reach: float, spacing: float, max_pm: float) -> Floats:
    """(2, W): the motions of a square lattice that lie in a disc, and inside the cut."""
    steps = np.arange(-int(reach / spacing), int(reach / spacing) + 1) * spacing
    u, v = steps + centre[0], steps + centre[1]
    good = (np.hypot(steps[:, None], steps) <= reach) & (np.abs(u) < max_pm)
    row, column = np.nonzero(good & (np.abs(v) < max_pm)[:, None])
    return np.array([u[column], v[row]])


def _exposures(background: Background) -> list[Floats]:
    """What the background's map expects under each kernel for a local mean of 1."""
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
    """The local mean is taken over the largest radius that a clump may have."""
    (most, *fewer), (down, up) = c.SEED_GRIDS, np.full(2, c.MAX_RADIUS / np.sqrt(2))
    finest, coarse, smooths = _centres(most), _centres(fewer[-1] // 2), [np.eye(most)]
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
