"""The background on the sky: which part of a field is covered, and how densely."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter, uniform_filter

from gaiaphase.arrays import Bools, Floats, Ints

GRID = 64
SMALLEST_SIDE = 0.02
"""Of the mapped box, in degrees."""
WINDOWS = (1, 3, 5, 7, 9, 13, 17, 25, 33)
"""Widths, in cells, of the square that is laid over the map to find gaps."""
GAP_STARS = 14
"""A square that should hold this many stars and holds none is a gap."""
DETAIL_STARS = 100
"""The map shows no detail that holds fewer background stars; smaller clumps are for the fit."""
DETAIL_SIGMA = 3.0
"""Detail below this significance is noise, and is left out."""


def gaussian_matrix(outputs: Floats, inputs: Floats, width: float) -> Floats:
    """Weights that peak at 1, cut off before they become subnormal and slow."""
    square = ((outputs[:, None] - inputs) / width) ** 2
    return np.where(square < 25, np.exp(-0.5 * np.minimum(square, 25)), 0)


@dataclass(frozen=True)
class Surface:
    """A grid over the stars' bounding box, with axes x and y."""

    corner: Floats
    step: Floats
    """(2,) each, in degrees."""
    cells: Ints
    """Each star's cell, as a flat index."""
    covered: Floats
    """(GRID, GRID): 1 where the input has stars to give, and 0 in gaps."""

    @classmethod
    def around(cls, position: Floats) -> Self:
        """The surface of stars at (2, N) positions."""
        low, high = position.min(axis=1), position.max(axis=1)
        side = np.maximum((high - low) * (1 + 2 / len(position[0])), SMALLEST_SIDE)
        corner, step = (low + high - side) / 2, side / GRID
        column, row = np.clip((position.T - corner) / step, 0, GRID - 1).astype(np.int64).T
        cells = column * GRID + row
        counts = np.bincount(cells, minlength=GRID**2).reshape(GRID, GRID).astype(np.float64)
        for window in WINDOWS:
            padded = np.pad(counts, window // 2)
            sums = uniform_filter(padded, window, mode="constant") * window**2
            # A low quantile, so that a bright dwarf does not make the field round it look empty.
            if np.quantile(sums[sums > 0.5], 0.35) >= GAP_STARS:
                break
        inner = slice(window // 2, window // 2 + GRID)
        covered = minimum_filter(sums > 0.5, window)[inner, inner]
        # The squares also shave the true border, by about the distance between stars.
        covered = maximum_filter(covered, 2 * (window // 8) + 1)
        for narrow in WINDOWS[max(WINDOWS.index(window) - 2, 1) : WINDOWS.index(window) + 1]:
            covered &= ~_lanes(counts, narrow) | (counts > 0)
        return cls(corner, step, cells, covered.astype(np.float64))

    @cached_property
    def centres(self) -> Floats:
        """(2, GRID): x and y of the cells."""
        return self.corner[:, None] + self.step[:, None] * (np.arange(GRID) + 0.5)

    @cached_property
    def _bordered(self) -> Floats:
        return np.pad(self.covered, 1)

    def area(self, half_width: float = np.inf) -> float:
        """Square degrees covered, within this distance of the field's middle on both axes."""
        x, y = np.clip((half_width - np.abs(self.centres)) / self.step[:, None] + 0.5, 0, 1)
        return float(x @ self.covered @ y * self.step.prod())

    def covers(self, x: Floats, y: Floats) -> Floats:
        """1 or 0 at any positions."""
        column, row = (
            np.minimum(np.maximum((values - corner) / step + 1, 0), GRID + 1).astype(np.intp)
            for values, corner, step in zip((x, y), self.corner, self.step, strict=True)
        )
        return np.asarray(self._bordered[column, row])

    def density(self, weights: Floats, detail: float = DETAIL_STARS) -> Floats:
        """Weighted stars per square degree, (GRID, GRID): flat but for significant structure.

        Each pass corrects the map by the ratio of seen to expected stars on a finer scale.
        """
        counts = np.bincount(self.cells, weights, GRID**2).reshape(GRID, GRID)
        mean = max(float(counts.sum()), 1.0) / self.covered.sum()
        cell = float(self.step.prod())
        finest = max(np.sqrt(detail * cell / (4 * np.pi * mean)), 0.7 * self.step.min())
        level = np.full((GRID, GRID), mean)
        for width in finest * 2.0 ** np.array([3, 2, 2, 1, 1, 0, 0]):
            if width > GRID * self.step.max() / 2:
                continue
            x, y = (gaussian_matrix(axis, axis, width) for axis in self.centres)
            expected = level * self.covered
            smooth = x @ expected @ y + 1e-9
            excess = x @ counts @ y - smooth
            noise = DETAIL_SIGMA**2 * ((x * x) @ expected @ (y * y))
            kept = np.maximum(1 - noise / (excess**2 + 1e-9), 0)
            level *= np.maximum(1 + kept * excess / np.maximum(smooth, 1), 0.1)
        return np.asarray(level / cell)


def _lanes(counts: Floats, window: int) -> Bools:
    """Nearly empty squares between two full ones: unscanned lanes, and a cluster's crowded core."""
    sums = np.rint(uniform_filter(counts, window, mode="constant") * window**2)
    padded, sides = np.pad(sums, window), np.zeros((GRID, GRID))
    for x, y in window * np.array([(1, 0), (0, 1), (1, 1), (1, -1)]):
        one, other = (
            padded[window + sign * x :, window + sign * y :][:GRID, :GRID] for sign in (1, -1)
        )
        sides = np.maximum(sides, np.minimum(one, other))
    return np.asarray(maximum_filter((sides >= GAP_STARS) & (8 * sums < sides), window))
