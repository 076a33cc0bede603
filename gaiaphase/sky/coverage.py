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
    widest = 0
    for window in WINDOWS:
        if window > widest:
            widest = max(window, WINDOWS[3])
            running = _running(counts, widest - 1)
        inner = slice(widest - window, len(running) - (widest - window))
        stars = _squares(running[inner, inner], window)
        # A low quantile, so that a bright dwarf does not make the field round it look empty.
        filled = np.count_nonzero(stars)
        if np.count_nonzero(stars >= EXPECTED) >= filled - int(0.35 * filled):
            break
    covered = _window_sums((stars == 0).astype(np.int64), window) == 0
    if width * height / 4 * covered.mean() > 0.99:
        return 1.0
    on_border = int(counts[_window_sums((stars == 1).astype(np.int64), window) > 0].sum())

    cells = _squares(_running(covered.astype(np.int64), window - 1), window)
    full = 2 * cells >= cells.max()
    typical_stars = _quantile(stars[full] / cells[full], 0.5) * covered.sum()
    inner_stars = max(min(typical_stars, len(x)) - on_border, 1)
    share = width * height / 4 * covered.mean() * (1 + on_border / inner_stars)
    noise = min(np.sqrt(on_border) / inner_stars, 0.1)
    return 1.0 if share > 0.99 - 3 * noise else max(float(share), MINIMUM)


def _window_sums(counts: Ints, window: int) -> Ints:
    """The sum in every square of this width that fits in the grid."""
    return _squares(_running(counts, 0), window)


def _running(counts: Ints, pad: int) -> Ints:
    """The sums below and left of each corner, with so many empty cells round the grid."""
    total = np.zeros((len(counts) + 2 * pad + 1,) * 2, dtype="i4")
    total[pad + 1 : len(total) - pad, pad + 1 : len(total) - pad] = counts
    return total.cumsum(axis=0, out=total).cumsum(axis=1, out=total)


def _squares(running: Ints, window: int) -> Ints:
    strips = running[window:] - running[:-window]
    return strips[:, window:] - strips[:, :-window]


def _quantile(values: Floats | Ints, share: float) -> float:
    rank = int(share * len(values))
    return float(np.partition(values, rank)[rank])
