"""How much of a field its stars cover, for inputs that are cones, strips or patches."""

import numpy as np

from gaiaphase.arrays import Floats, Ints

GRID = 96
WINDOWS = (6, 8, 11, 16, 23, 32, 48, 96)
"""Widths of the test square, in cells of a grid laid over the stars' bounding box."""
EXPECTED = 16
"""A square that should hold this many stars is empty by chance once in nine million."""
MINIMUM = 1e-4


def covered_share(x: Floats, y: Floats) -> float:
    """The share of the square |x|, |y| < 1 that was surveyed, judged from the stars in it.

    A place is uncovered if a square that should hold many stars can be laid over it and holds
    none. That also shaves the true border, by one star's share of area for each star that alone
    keeps a square from being empty, which is added back. A field that is covered to within the
    noise of this gives exactly 1.
    """
    width, height = float(np.ptp(x)), float(np.ptp(y))
    if not width * height:
        return MINIMUM
    column = np.minimum(((x - x.min()) * (GRID / width)).astype(np.int64), GRID - 1)
    row = np.minimum(((y - y.min()) * (GRID / height)).astype(np.int64), GRID - 1)
    counts = np.bincount(column * GRID + row, minlength=GRID**2).reshape(GRID, GRID)
    for window in WINDOWS:
        stars = _window_sums(np.pad(counts, window - 1), window)
        # A low quantile, so that a bright dwarf does not make the field round it look empty.
        if _quantile(stars[stars > 0], 0.35) >= EXPECTED:
            break
    covered = _window_sums((stars == 0).astype(np.int64), window) == 0
    on_border = int(counts[_window_sums((stars == 1).astype(np.int64), window) > 0].sum())

    cells = _window_sums(np.pad(covered, window - 1).astype(np.int64), window)
    filled = 2 * cells >= cells.max()
    typical_stars = _quantile(stars[filled] / cells[filled], 0.5) * covered.sum()
    inner_stars = max(min(typical_stars, len(x)) - on_border, 1)
    share = width * height / 4 * covered.mean() * (1 + on_border / inner_stars)
    noise = min(np.sqrt(on_border) / inner_stars, 0.1)
    return 1.0 if share > 0.99 - 3 * noise else max(float(share), MINIMUM)


def _window_sums(counts: Ints, window: int) -> Ints:
    """The sum in every square of this width that fits in the grid."""
    total = np.zeros((len(counts) + 1,) * 2, dtype=np.int64)
    counts.cumsum(axis=0).cumsum(axis=1, out=total[1:, 1:])
    strips = total[window:] - total[:-window]
    return strips[:, window:] - strips[:, :-window]


def _quantile(values: Floats | Ints, share: float) -> float:
    rank = int(share * len(values))
    return float(np.partition(values, rank)[rank])
