"""The paper's sigma_w and sigma_p at places that the likelihood has found."""

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.detect.field import Field
from gaiaphase.detect.members import inside_ellipses, poisson_significance
from gaiaphase.detect.paper.background import fit_background
from gaiaphase.wavelet.backend import Backend
from gaiaphase.wavelet.fast import Boxes, fast_filter

REACH = 3
"""Bins on each side of the centre in which the peak is looked for: the width of the smoothing."""
RADIUS = 7
"""Bins: about that of the paper's ellipses in motion, and of its smaller ones on the sky."""


def paper_significance(field: Field, centre: Floats, radii: Floats) -> float:
    """sigma_p of all the stars in a sky ellipse that move with a centre; NaN if under three do.

    The likelihood's own members would not do: those with large errors span the whole cube.
    """
    radii = np.maximum([*radii, 0, 0], 2 * RADIUS / field.settings.filter.bins)
    [stars] = inside_ellipses(field.points, centre[None], radii[None])
    return poisson_significance(field.points, stars, field.coverage) if len(stars) > 2 else np.nan


def paper_scores(field: Field, centres: Floats, backend: Backend) -> tuple[list[float], bool]:
    """The highest score near each of (M, 4) centres, and whether the field counts as crowded."""
    fast, cells = fast_filter(field.settings.filter, backend), field.cells()
    background = fit_background(cells, field.coverage, field.settings)
    middle = np.clip((centres + 1) * (fast.bins / 2), 0, fast.bins - 1).astype(np.int64)
    low, high = np.maximum(middle - REACH, 0), np.minimum(middle + REACH + 1, fast.bins)
    boxes = Boxes(np.zeros(len(centres), dtype=np.int64), low, high)
    peaks = np.full(len(centres), -np.inf)
    for owners, tiles, values in fast.evaluate(fast.prepare([cells]), boxes):
        for owner, size, tile in zip(owners, tiles.high - tiles.low, values, strict=True):
            peaks[owner] = max(peaks[owner], tile[tuple(map(slice, size))].max())
    return background.score(peaks).round(5).tolist(), background.crowded
