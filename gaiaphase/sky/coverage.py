"""How much of a field its stars cover, and where, for inputs that are cones, strips or patches."""

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from gaiaphase.arrays import Bools, Floats, Ints

GRID = 96
WINDOWS = (6, 8, 11, 16, 23, 32, 48, 96)
"""Widths of the test square, in cells of a grid laid over the stars' bounding box."""
EXPECTED = 16
"""A square that should hold this many stars is empty by chance once in nine million."""
MINIMUM = 1e-4
_NEIGHBOURS = 9.0
"""A circle that should hold this many stars is empty once in 8,000."""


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


class Covered:
    """Points inside the outline of a field's stars, and not in a hole among them.

    It is made from the `points` of a field and its `covered_share`.
    """

    def __init__(self, points: Floats, coverage: float) -> None:
        self._whole = coverage >= 1
        self._sides = np.array([[0.0, 0.0, 1.0]])  # which no point is inside of
        if self._whole or len(points) < 3:
            return
        stars = points[:, :2]
        try:
            self._sides = ConvexHull(stars).equations
        except QhullError:  # The stars lie on a line.
            return
        self._tree = KDTree(stars)
        # The median gap holds ln 2 stars. A bright dwarf would shrink it, so it is taken over area.
        axis = np.linspace(stars.min(axis=0), stars.max(axis=0), 40).T
        probes = np.reshape(np.meshgrid(*axis), (2, -1)).T
        gaps = np.sort(self._tree.query(probes[self._outlined(probes)])[0])
        surveyed = round(coverage * 4 / np.ptp(stars, axis=0).prod() * len(probes))
        gap = np.median(gaps[: max(surveyed, 1)]) if len(gaps) else np.inf
        self._reach = gap * np.sqrt(_NEIGHBOURS / np.log(2))

    def __call__(self, points: Floats) -> Bools:
        """Which (N, 2) `points`, scaled like those of the field, are covered."""
        inside: Bools = np.abs(points).max(axis=1) < 1
        if not self._whole:
            inside &= self._outlined(points)
            if inside.any():
                inside[inside] = self._tree.query(points[inside])[0] < self._reach
        return inside

    def _outlined(self, points: Floats) -> Bools:
        return np.asarray((points @ self._sides[:, :2].T + self._sides[:, 2] <= 0).all(axis=1))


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
