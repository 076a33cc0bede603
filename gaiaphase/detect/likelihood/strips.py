"""Where to start the fit of a band: a Radon transform of the stars that are like a clump's."""

from dataclasses import replace

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.background import PreparedField
from gaiaphase.detect.likelihood.bands import Band
from gaiaphase.detect.likelihood.loops.band_loops import below_edges
from gaiaphase.detect.likelihood.signal import Clumps

_ANGLES = np.arange(c.STRIP_ANGLES) * np.pi / c.STRIP_ANGLES
_NORMALS = np.column_stack([-np.sin(_ANGLES), np.cos(_ANGLES)])


def best_strip(
    field: PreparedField, clump: Clumps, start: Band, stars: Ints, ratio: Floats, sigma: float
) -> Band | None:
    """The strip near the clump in which its kind of star stands out most, beyond its own core.

        z = 2 (√(T + ⅜) − √(E + ⅜))        T = Σ ln(1 + ratio × the clump's density at half light)

    That is the transform of Anscombe 1948, with T in units of a typical star's weight. E is the
    whole field's T, times the strip's share of the area. There is none unless z reaches `sigma`.
    """
    radius, core = clump.radius.item(), min(2 * clump.radius.item(), c.MAX_STRIP_GAP)
    offset = field.stars.position.take(stars, 1) - clump.position
    weight = np.log1p(ratio * clump.richness / (4 * np.pi * radius**2)) * (
        np.square(offset).sum(axis=0) > core**2
    )
    column, row = np.nonzero(field.grid.covered[1::3, 1::3])
    cells = (
        np.array([field.grid.centres[0, 1::3][column], field.grid.centres[1, 1::3][row]])
        - clump.position
    )
    kept, beyond = weight > c.NEGLIGIBLE_ODDS * weight.max(initial=0), np.hypot(*cells) > core
    if not (kept.any() and beyond.any()):
        return None
    weight = weight[kept] * weight[kept].sum() / (weight[kept] @ weight[kept])
    seen, shares = _below(offset[:, kept], weight), _below(cells, beyond / beyond.sum())

    reach = min(int(radius / c.STRIP_STEP) + 1, c.STRIP_BINS // 3)
    middle, half = c.STRIP_BINS + np.arange(-reach, reach + 1)[:, None], np.array(c.STRIP_HALVES)
    # The cells are too coarse for a thin strip, whose area is a part of a wider one's.
    coarse = half.clip(int(3 * field.grid.step.max() / c.STRIP_STEP) + 1, half.max())
    share = (shares[:, middle + coarse] - shares[:, middle - coarse]) * half / coarse
    total, mean = seen[:, middle + half] - seen[:, middle - half], share * weight.sum()
    score = 2 * (np.sqrt(total + 3 / 8) - np.sqrt(mean + 3 / 8)) / np.sqrt(1 - share.clip(0, 0.9))
    if score.max() < sigma:
        return None
    angle, shift, size = best = np.unravel_index(score.argmax(), score.shape)
    area = max(share[best], 1e-3) * field.grid.area() * beyond.mean()
    return replace(
        start,
        origin=clump.position + _NORMALS[angle][:, None] * (shift - reach) * c.STRIP_STEP,
        angle=float(_ANGLES[angle]),
        width=float(half[size] * c.STRIP_STEP * 2 / 3),
        along=np.array([np.log(max((total - mean)[best], 1) / area) + 1 / 2, 0, 0]),
    )


def _below(points: Floats, values: Floats) -> Floats:
    """(angles, edges): the sum of the points' values on one side of each edge of a strip."""
    points, normals = np.ascontiguousarray(points), _NORMALS / c.STRIP_STEP
    return below_edges(points, values, normals, 2 * c.STRIP_BINS + 2)
