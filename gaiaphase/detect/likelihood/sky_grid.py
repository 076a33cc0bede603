"""The background on the sky: which part of a field is covered, and how densely."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter, uniform_filter

from gaiaphase.arrays import Bools, Floats, Ints
from gaiaphase.detect.gaussians import gaussian_matrix
from gaiaphase.detect.likelihood import constants as c


@dataclass(frozen=True)
class SkyGrid:
    """A grid over the stars' bounding box. Its maps have the axes x and y."""

    corner: Floats
    step: Floats
    """(2,) each, in degrees."""
    cells: Ints
    """Each star's cell, as a flat index."""
    covered: Floats
    """The mask: 1 where the input has stars to give, and 0 in gaps."""

    @classmethod
    def around(cls, position: Floats) -> Self:
        """The grid of stars at (2, N) positions.

        A cell is a gap if a square that should hold `GAP_STARS` can be laid over it and holds
        none. That is a morphological closing of the occupied cells (Serra 1982).
        """
        low, high = position.min(axis=1), position.max(axis=1)
        side = np.maximum((high - low) * (1 + 2 / position.shape[1]), c.MIN_SIDE)
        corner, step = (low + high - side) / 2, side / c.GRID
        column, row = np.clip((position.T - corner) / step, 0, c.GRID - 1).astype(np.int64).T
        counts = _binned(cells := column * c.GRID + row, None).astype(np.float64)
        for window in c.GAP_WINDOWS:
            sums = uniform_filter(np.pad(counts, window // 2), window, mode="constant") * window**2
            if np.quantile(sums[sums > 0.5], c.GAP_QUANTILE) >= c.GAP_STARS:
                break
        inner, chosen = slice(window // 2, window // 2 + c.GRID), c.GAP_WINDOWS.index(window)
        covered = minimum_filter(sums > 0.5, window)[inner, inner]
        # The squares also shave the true border, by about the distance between stars.
        covered = maximum_filter(covered, 2 * (window // c.BORDER_CELLS) + 1)
        for narrow in c.GAP_WINDOWS[max(chosen - 2, 1) : chosen + 1]:
            covered &= ~_lanes(counts, narrow) | (counts > 0)
        return cls(corner, step, cells, covered.astype(np.float64))

    @cached_property
    def centres(self) -> Floats:
        """(2, GRID): x and y of the cells."""
        return self.corner[:, None] + self.step[:, None] * (np.arange(c.GRID) + 0.5)

    @cached_property
    def _bordered(self) -> Floats:
        return np.pad(self.covered, 1)

    def area(self, half_width: float = np.inf) -> float:
        """Square degrees covered, within this distance of the field's middle on both axes."""
        x, y = np.clip((half_width - np.abs(self.centres)) / self.step[:, None] + 0.5, 0, 1)
        return float(x @ self.covered @ y * self.step.prod())

    def covers(self, x: Floats, y: Floats) -> Floats:
        """The mask at any positions."""
        column, row = (
            np.minimum(np.maximum((values - corner) / step + 1, 0), c.GRID + 1).astype(np.intp)
            for values, corner, step in zip((x, y), self.corner, self.step, strict=True)
        )
        return np.asarray(self._bordered[column, row])

    def at_stars(self, values: Floats) -> Floats:
        """A map's value at each star."""
        return values.ravel()[self.cells]

    def histogram(self, weights: Floats | None, stars: Ints | slice = slice(None)) -> Floats:
        """The map of the weights of all stars, or of some."""
        return _binned(self.cells[stars], weights)

    def smoothing(self, width: float) -> list[Floats]:
        """Matrices X and Y such that X M Y is the map M under a Gaussian of this width."""
        return [gaussian_matrix(axis, axis, width) for axis in self.centres]

    def flat_density(self, weights: Floats) -> Floats:
        """Weighted stars per square degree, the same everywhere."""
        return np.full(self.covered.shape, (weights.sum() + 1) / self.area())

    def density(
        self, weights: Floats, detail: float = c.DETAIL_STARS, like: Floats | None = None
    ) -> Floats:
        """Weighted stars per square degree: flat, or `like` a map, but for significant structure.

        Passes with ever narrower Gaussians K correct the map ρ by the counts n, as in the
        multiscale method of Richardson and Lucy (Starck & Murtagh 1994):

            ρ ← ρ (1 + g e / Kρ)        e = Kn − Kρ        g = max(1 − k² K²ρ / e², 0)

        g is the non-negative garrote (Gao 1998), which drops an excess e below k = `DETAIL_SIGMA`.
        """
        counts, cell = self.histogram(weights), float(self.step.prod())
        mean = max(float(counts.sum()), 1.0) / self.covered.sum()
        finest = max(np.sqrt(detail * cell / (4 * np.pi * mean)), c.MIN_MAP_WIDTH * self.step.min())
        shape = np.ones(counts.shape) if like is None else like
        level = shape * (mean / np.average(shape, weights=self.covered))
        for octave, passes in Counter(c.MAP_OCTAVES).items():
            if (width := finest * 2.0**octave) > c.GRID * self.step.max() / 2:
                continue
            x, y = self.smoothing(width)
            observed = x @ counts @ y
            for _ in range(passes):
                expected = level * self.covered
                smooth = x @ expected @ y + 1e-9
                excess = observed - smooth
                noise = c.DETAIL_SIGMA**2 * ((x * x) @ expected @ (y * y))
                garrote = np.maximum(1 - noise / (excess**2 + 1e-9), 0)
                level *= np.maximum(1 + garrote * excess / np.maximum(smooth, 1), c.MIN_MAP_FACTOR)
        return np.asarray(level / cell)


def _binned(cells: Ints, weights: Floats | None) -> Floats:
    return np.asarray(np.bincount(cells, weights, c.GRID**2).reshape(c.GRID, c.GRID))


def _lanes(counts: Floats, window: int) -> Bools:
    """Nearly empty squares between two full ones: unscanned lanes, and a cluster's crowded core."""
    sums = np.rint(uniform_filter(counts, window, mode="constant") * window**2)
    padded, sides = np.pad(sums, window), np.zeros(sums.shape)
    for x, y in window * np.array([(1, 0), (0, 1), (1, 1), (1, -1)]):
        one = padded[window + x :, window + y :][: c.GRID, : c.GRID]
        other = padded[window - x :, window - y :][: c.GRID, : c.GRID]
        sides = np.maximum(sides, np.minimum(one, other))
    lanes = (sides >= c.GAP_STARS) & (c.LANE_CONTRAST * sums < sides)
    return np.asarray(maximum_filter(lanes, window))
