"""Where to start fits: wavelet peaks of the stars, weighted for each distance and motion."""

from functools import cache

import numpy as np
from scipy.ndimage import maximum_filter

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.likelihood import priors
from gaiaphase.detect.likelihood.clumps import Clumps
from gaiaphase.detect.likelihood.model import Model, Scene
from gaiaphase.detect.likelihood.photometry import Templates
from gaiaphase.detect.likelihood.surface import gaussian_matrix
from gaiaphase.sky.tiling import HALF_WIDTH_DEG
from gaiaphase.stellar.motion import KM_S
from gaiaphase.wavelet.backend import Backend
from gaiaphase.wavelet.starlet import Scale, best_scores, finest_planes

SEEDS = 20
GRIDS = (48, 24, 12)
"""Cells across the field on each scale. The kernels are one cell wide: 2.5, 5 and 10 arcmin."""
MEAN_GRID, MEAN_WIDTH = 6, 0.6
"""The same for the local mean, and its width in degrees."""
SPACINGS = (0.95, 0.65, 0.5, 0.4, 0.33, 0.3)
"""Between the motions that are tried in each band of distance, in mas/yr."""
FASTEST = 400.0
"""km/s. In the nearest band every motion is tried."""
CONTRAST = 18.0
"""The central density of a barely detectable dwarf, over the root of the field's, per deg²."""
LEAST_CONTRAST = 0.15
"""The least that it is taken to be, over the field's own density."""
PRIOR_WEIGHT = 0.22
"""Standard deviations of score for each e-folding of the prior."""

SCALE_BONUS = 0.55
"""For each doubling of the scale, since chance has fewer tries on a coarser grid."""

_MOST_ACROSS = 24


def find_seeds(model: Model, bands: Templates, backend: Backend) -> Clumps:
    """The highest peaks, best first. Their templates are among `bands`."""
    scene, stars = model.scene, model.scene.stars
    motion, band, spacing = _trials(scene, bands)
    density = model.density.ravel()[scene.surface.cells]
    xx, xy, yy = stars.covariance
    # One blur for all bands, so that a star's weights are a single product of matrices.
    blur = np.median(spacing) ** 2 / 10
    xx, yy = 1.15 * xx + blur, 1.15 * yy + blur
    determinant = xx * yy - xy * xy
    central = np.maximum(CONTRAST * np.sqrt(density), LEAST_CONTRAST * density)
    height = central * model.odds / (2 * np.pi * np.sqrt(determinant))
    kept = np.flatnonzero(height * bands.table.max(axis=1)[bands.cells] > 0.1)
    a, b, c = np.array([yy[kept], -xy[kept], xx[kept]]) / determinant[kept]
    u, v = stars.motion[:, kept]
    pull_u, pull_v = a * u + b * v, b * u + c * v
    features = np.empty((len(kept), 5 + len(SPACINGS)), dtype=np.float32)
    features[:, :5] = np.transpose([pull_u, pull_v, -a / 2, -b, -c / 2])
    features[:, 5:] = np.log(bands.table)[bands.cells[kept]]
    features[:, 5:] += (np.log(height[kept]) - (pull_u * u + pull_v * v) / 2)[:, None]
    u, v = motion
    weightings = np.vstack([u, v, u * u, u * v, v * v, band == np.arange(len(SPACINGS))[:, None]])

    x, y = (stars.position[:, kept] / HALF_WIDTH_DEG + 1) * (GRIDS[0] / 2)
    planes = finest_planes(backend, x, y, features, weightings, GRIDS[0])
    chance = priors.motion_prior(motion, blur, bands.modulus[band], scene.reflex, scene.max_pm)
    bonus = PRIOR_WEIGHT * np.log(chance * bands.prior[band] * spacing**2)
    scores = best_scores(backend, planes, _matrices()[0], _scales(model), bonus)

    peaks = []
    for score, which in scores:
        centres, width = _centres(len(score)), 2 * HALF_WIDTH_DEG / len(score)
        inside = np.abs(centres) < scene.searched + width / 2
        score = np.where(np.outer(inside, inside), score, -np.inf)
        row, column = np.nonzero((score == maximum_filter(score, 3)) & np.isfinite(score))
        size = np.full(len(row), width)
        worth = score[row, column] + PRIOR_WEIGHT * priors.log_size_prior(size)
        worth += SCALE_BONUS * np.log2(size)
        peaks.append([worth, centres[column], centres[row], size, which[row, column]])
    worth, x, y, size, trial = np.concatenate(peaks, axis=1)
    # Rounded, so that the last bits of a device's sums seldom change the order.
    best = np.argsort(-worth.round(3), kind="stable")[:SEEDS]
    chosen = trial[best].astype(np.int64)
    return Clumps.start(np.array([x[best], y[best]]), size[best], motion[:, chosen], band[chosen])


def _trials(scene: Scene, bands: Templates) -> tuple[Floats, Ints, Floats]:
    """The motions to try, (2, W), with the band and the spacing of each."""
    parts = []
    for band, distance in enumerate(priors.kiloparsecs(bands.modulus)):
        centre = scene.reflex / distance if band else np.zeros(2)
        reach = FASTEST / (KM_S * distance) + 0.1 if band else 1.5 * scene.max_pm
        spacing = max(SPACINGS[band], 2 * reach / _MOST_ACROSS)
        steps = np.arange(-int(reach / spacing), int(reach / spacing) + 1) * spacing
        offsets = np.reshape(np.meshgrid(steps, steps), (2, -1))
        motion = offsets + centre[:, None]
        good = (np.hypot(*offsets) <= reach) & (np.abs(motion).max(axis=0) < scene.max_pm)
        parts.append(np.vstack([motion[:, good], np.outer([band, spacing], np.ones(good.sum()))]))
    joined = np.hstack(parts)
    return joined[:2], joined[2].astype(np.int64), joined[3]


def _scales(model: Model) -> list[Scale]:
    """The scales, with what the background map expects on each for a local mean of 1."""
    surface, (mean, smooths, spreads) = model.scene.surface, _matrices()
    width = 2 * HALF_WIDTH_DEG / GRIDS[0]
    x, y = (gaussian_matrix(_centres(GRIDS[0]), axis, width) for axis in surface.centres)
    plane = y @ (np.sqrt(model.density) * surface.covered).T @ x.T
    local = mean @ plane @ mean.T
    return [
        Scale(smooth, spread, smooth @ plane @ smooth.T / (spread @ local @ spread.T + 1e-9))
        for smooth, spread in zip(smooths, spreads, strict=True)
    ]


@cache
def _matrices() -> tuple[Floats, list[Floats], list[Floats]]:
    """From the finest grid to the local mean and to each scale, and from the mean to each scale."""
    finest, coarse = _centres(GRIDS[0]), _centres(MEAN_GRID)
    smooths = [np.eye(GRIDS[0])]
    for cells in GRIDS[1:]:
        width = 2 * HALF_WIDTH_DEG * np.sqrt(cells**-2 - GRIDS[0] ** -2)
        matrix = gaussian_matrix(_centres(cells), finest, width)
        kernel = matrix @ gaussian_matrix(finest, _centres(cells), 2 * HALF_WIDTH_DEG / GRIDS[0])
        smooths.append(matrix / kernel.max())
    spreads = [gaussian_matrix(_centres(cells), coarse, MEAN_WIDTH * 0.6) for cells in GRIDS]
    return gaussian_matrix(coarse, finest, MEAN_WIDTH * 0.8), smooths, spreads


def _centres(cells: int) -> Floats:
    return np.asarray(((np.arange(cells) + 0.5) * (2 / cells) - 1) * HALF_WIDTH_DEG)
