"""The mask and the map of a field in plain NumPy and SciPy: the oracle of `map_loops`."""

from collections import Counter

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter, uniform_filter

from gaiaphase.model import constants as c


def covered_cells(counts):
    for window in c.GAP_WINDOWS:
        padded = np.pad(counts, window // 2)
        sums = np.rint(uniform_filter(padded, window, mode="constant") * window**2)
        if np.quantile(sums[sums > 0.5], c.GAP_QUANTILE) >= c.GAP_STARS:
            break
    inner, chosen = slice(window // 2, window // 2 + c.GRID), c.GAP_WINDOWS.index(window)
    covered = minimum_filter(sums > 0.5, window)[inner, inner]
    # The squares also shave the true border, by about the distance between stars.
    covered = maximum_filter(covered, 2 * (window // c.BORDER_CELLS) + 1)
    for narrow in c.GAP_WINDOWS[max(chosen - 2, 1) : chosen + 1]:
        covered &= ~_lanes(counts, narrow) | (counts > 0)
    return covered


def density(grid, weights, like=None, detail=c.DETAIL_STARS):
    counts, cell = grid.histogram(weights), float(grid.step.prod())
    mean = max(float(counts.sum()), 1.0) / grid.covered.sum()
    finest = max(np.sqrt(detail * cell / (4 * np.pi * mean)), c.MIN_MAP_WIDTH * grid.step.min())
    shape = np.ones(counts.shape) if like is None else like
    level = shape * (mean / np.average(shape, weights=grid.covered))
    for octave, passes in Counter(c.MAP_OCTAVES).items():
        if (width := finest * 2.0**octave) > c.GRID * grid.step.max() / 2:
            continue
        x, y = grid.smoothing(width)
        observed = x @ counts @ y
        for _ in range(passes):
            expected = level * grid.covered
            smooth = x @ expected @ y + 1e-9
            excess = observed - smooth
            noise = c.DETAIL_SIGMA**2 * ((x * x) @ expected @ (y * y))
            garrote = np.maximum(1 - noise / (excess**2 + 1e-9), 0)
            level *= np.maximum(1 + garrote * excess / np.maximum(smooth, 1), c.MIN_MAP_FACTOR)
    return np.asarray(level / cell)


def _lanes(counts, window):
    """Nearly empty squares between two full ones: unscanned lanes, and a cluster's crowded core."""
    sums = np.rint(uniform_filter(counts, window, mode="constant") * window**2)
    padded, sides = np.pad(sums, window), np.zeros(sums.shape)
    for x, y in window * np.array([(1, 0), (0, 1), (1, 1), (1, -1)]):
        one = padded[window + x :, window + y :][: c.GRID, : c.GRID]
        other = padded[window - x :, window - y :][: c.GRID, : c.GRID]
        sides = np.maximum(sides, np.minimum(one, other))
    lanes = (sides >= c.GAP_STARS) & (c.LANE_CONTRAST * sums < sides)
    return np.asarray(maximum_filter(lanes, window))
