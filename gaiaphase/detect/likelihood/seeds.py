"""Where to start fits: wavelet peaks of the stars, weighted for each distance and motion.

For a trial motion and band of distance, a star's weight is what it would add to ln L at the centre
of a barely detectable dwarf, of central density Σ₀:

    weight = ln(1 + Σ₀ u(μ) × `Background.odds` × the band's ratio)

This is the matched filter of Rockosi et al. 2002, which saturates for single stars. Each weighted
map is scored on three scales by `gaiaphase.wavelet.starlet`.
"""

from functools import cache

import numpy as np
from scipy.ndimage import maximum_filter

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.gaussians import exponent, gaussian_matrix, inverse, powers, widened
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood import priors
from gaiaphase.detect.likelihood.background import Background, PreparedField
from gaiaphase.detect.likelihood.photometry import Templates
from gaiaphase.detect.likelihood.signal import Clumps
from gaiaphase.sky.tiling import HALF_WIDTH_DEG
from gaiaphase.stellar.motion import KM_S
from gaiaphase.stellar.population import kiloparsecs
from gaiaphase.wavelet.backend import Array, Backend
from gaiaphase.wavelet.starlet import Scale, best_scores, finest_planes

_SIDE = 2 * HALF_WIDTH_DEG


def find_seeds(background: Background, backend: Backend) -> Clumps:
    """The highest peaks, best first. The background's templates are the bands of distance.

    worth = score + `PRIOR_WEIGHT` ln prior + `SCALE_BONUS` log₂ scale
    """
    field, bands = background.field, background.templates
    motion, band, spacing = _trials(field, bands)
    # One blur for all bands, so that a star's weights are a single product of matrices.
    blur = np.median(spacing) ** 2 / c.SPACING_VARIANCE
    planes = _weighted_maps(background, motion, band, blur, backend)
    chance = priors.motion_prior(field, motion, blur, bands.modulus[band])
    bonus = c.PRIOR_WEIGHT * np.log(chance * bands.prior[band] * spacing**2)
    peaks = []
    for score, which in best_scores(backend, planes, _matrices()[0], _scales(background), bonus):
        centres, width = _centres(len(score)), _SIDE / len(score)
        inside = np.abs(centres) < field.searched + width / 2
        score = np.where(np.outer(inside, inside), score, -np.inf)
        row, column = np.nonzero((score == maximum_filter(score, 3)) & np.isfinite(score))
        radius = np.full(len(row), width)
        worth = score[row, column] + c.PRIOR_WEIGHT * priors.log_radius_prior(field, radius)
        worth += c.SCALE_BONUS * np.log2(radius)
        peaks.append([worth, centres[column], centres[row], radius, which[row, column]])
    worth, x, y, radius, trial = np.concatenate(peaks, axis=1)
    # Rounded, so that the last bits of a device's sums seldom change the order.
    best = np.argsort(-worth.round(3), kind="stable")[: c.SEEDS]
    chosen = trial[best].astype(np.int64)
    return Clumps.start(np.array([x[best], y[best]]), radius[best], motion[:, chosen], band[chosen])


def _weighted_maps(
    background: Background, motion: Floats, band: Ints, blur: float, backend: Backend
) -> Array:
    """A map for each trial. With a Gaussian u(μ), a star's log odds are linear in the trial's
    powers of motion, and in a row for each band that is 1 at the trial's own."""
    stars, bands = background.field.stars, background.templates
    density = background.field.grid.at_stars(background.density)
    scale = np.array([[c.SEED_ERROR_SCALE], [1], [c.SEED_ERROR_SCALE]])
    precision, determinant = inverse(widened(stars.covariance, scale, blur))
    central = np.maximum(c.CONTRAST * np.sqrt(density), c.MIN_CONTRAST * density)
    central *= c.WIDE_CONTRAST if background.field.zoom > 1 else 1
    peak = central * background.odds / (2 * np.pi * np.sqrt(determinant))
    kept = np.flatnonzero(peak * bands.ratio.max(axis=1)[bands.cells] > c.MIN_SEED_ODDS)
    constant, *of_motion = exponent(precision[:, kept], stars.motion[:, kept], np.log(peak[kept]))
    of_band = np.log(bands.ratio)[bands.cells[kept]] + constant[:, None]
    features = np.ascontiguousarray(np.hstack([np.transpose(of_motion), of_band]), np.float32)
    _, *motion_powers = powers(*motion)
    trials = np.vstack([*motion_powers, band == np.arange(len(c.SPACINGS))[:, None]])
    x, y = (stars.position[:, kept] / HALF_WIDTH_DEG + 1) * (max(c.SEED_GRIDS) / 2)
    return finest_planes(backend, x, y, features, trials, max(c.SEED_GRIDS))


def _trials(field: PreparedField, bands: Templates) -> tuple[Floats, Ints, Floats]:
    """The motions to try, (2, W), with the band and the spacing of each: a disc of bound orbits."""
    parts = []
    for band, distance in enumerate(kiloparsecs(bands.modulus)):
        centre = field.reflex / distance if band else np.zeros(2)
        reach = c.FASTEST / (KM_S * distance) if band else c.WHOLE_CUT * field.max_pm
        spacing = max(c.SPACINGS[band], 2 * reach / c.MAX_MOTIONS)
        steps = np.arange(-int(reach / spacing), int(reach / spacing) + 1) * spacing
        offsets = np.reshape(np.meshgrid(steps, steps), (2, -1))
        motion = offsets + centre[:, None]
        good = (np.hypot(*offsets) <= reach) & (np.abs(motion).max(axis=0) < field.max_pm)
        parts.append(np.vstack([motion[:, good], np.outer([band, spacing], np.ones(good.sum()))]))
    u, v, bands_tried, spacings = np.hstack(parts)
    return np.array([u, v]), bands_tried.astype(np.int64), spacings


def _scales(background: Background) -> list[Scale]:
    """The scales, with what the background's map expects on each for a local mean of 1."""
    grid, (mean, smooths, spreads), cells = background.field.grid, _matrices(), max(c.SEED_GRIDS)
    x, y = (gaussian_matrix(_centres(cells), axis, _SIDE / cells) for axis in grid.centres)
    plane = y @ (np.sqrt(background.density) * grid.covered).T @ x.T
    local = mean @ plane @ mean.T
    return [
        Scale(smooth, spread, smooth @ plane @ smooth.T / (spread @ local @ spread.T + 1e-9))
        for smooth, spread in zip(smooths, spreads, strict=True)
    ]


@cache
def _matrices() -> tuple[Floats, list[Floats], list[Floats]]:
    """From the finest grid to the local mean and to each scale, and from the mean to each scale."""
    (most, *fewer), (down, up) = c.SEED_GRIDS, c.MEAN_WIDTH * np.array(c.MEAN_SPLIT)
    finest, coarse, smooths = _centres(most), _centres(c.MEAN_GRID), [np.eye(most)]
    for cells in fewer:
        matrix = gaussian_matrix(_centres(cells), finest, _SIDE * np.sqrt(cells**-2 - most**-2))
        kernel = matrix @ gaussian_matrix(finest, _centres(cells), _SIDE / most)
        smooths.append(matrix / kernel.max())
    spreads = [gaussian_matrix(_centres(cells), coarse, up) for cells in c.SEED_GRIDS]
    return gaussian_matrix(coarse, finest, down), smooths, spreads


def _centres(cells: int) -> Floats:
    return np.asarray(((np.arange(cells) + 0.5) * (2 / cells) - 1) * HALF_WIDTH_DEG)
