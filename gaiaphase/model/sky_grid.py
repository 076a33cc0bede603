"""The background on the sky: which part of a field is covered, and how densely."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.compiled import record
from gaiaphase.model import constants as c
from gaiaphase.model.gaussians import gaussian_matrix
from gaiaphase.model.kernels.maps import covered_cells, density_map


@dataclass(frozen=True)
class SkyGrid:
    """A grid over the stars' bounding box. Its maps have the axes x and y."""

    corner: Floats
    step: Floats
    """(2,) each: the low corner, and the sides of a cell."""
    cells: Ints
    """Each star's cell, as a flat index."""
    covered: Floats
    """The mask: 1 where the input has stars to give, and 0 in gaps."""

    @classmethod
    def around(cls, position: Floats) -> Self:
        """The grid of stars at (2, N) positions.

        A cell is a gap if a square that should hold `GAP_STARS` can be laid over it and holds
        none. That is a morphological closing of the occupied cells (Serra 1982). A nearly empty
        square between two full ones is a gap too: an unscanned lane, or a cluster's crowded core.
        """
        low, high = position.min(axis=1), position.max(axis=1)
        side = np.maximum((high - low) * (1 + 2 / position.shape[1]), 2 * c.MIN_RADIUS)
        corner, step = (low + high - side) / 2, side / c.GRID
        scaled = (position - corner[:, None]) / step[:, None]
        column, row = np.minimum(scaled.astype(np.int64), c.GRID - 1)
        cells = column * c.GRID + row
        return cls(
            corner, step, cells, covered_cells(_binned(cells, None).astype(np.int64), record(c))
        )

    @cached_property
    def centres(self) -> Floats:
        """(2, GRID): x and y of the cells."""
        return self.corner[:, None] + self.step[:, None] * (np.arange(c.GRID) + 0.5)

    @cached_property
    def bordered(self) -> Floats:
        """The mask with a cell of zeros round it."""
        mask = np.zeros((c.GRID + 2, c.GRID + 2))
        mask[1:-1, 1:-1] = self.covered
        return mask

    @cached_property
    def frame(self) -> Floats:
        """The corner, and the cells in a unit of length."""
        return np.append(self.corner, 1 / self.step)

    def zoomed(self, zoom: float) -> Self:
        """The same grid with every length multiplied."""
        return replace(self, corner=self.corner * zoom, step=self.step * zoom)

    def covered_centres(self, every: int = 1) -> Floats:
        """(2, cells): x and y of the covered cells, or of every so-manieth along each axis."""
        some = slice(every // 2, None, every)
        column, row = np.nonzero(self.covered[some, some])
        return np.array([self.centres[0, some][column], self.centres[1, some][row]])

    def area(self, half_width: float = np.inf) -> float:
        """The area that is covered, within this distance of the field's middle on both axes."""
        if half_width == np.inf:
            return float(self.covered.sum() * self.step.prod())
        x, y = np.clip((half_width - np.abs(self.centres)) / self.step[:, None] + 0.5, 0, 1)
        return float(x @ self.covered @ y * self.step.prod())

    def covers(self, x: Floats, y: Floats) -> Floats:
        """The mask at any positions."""
        column, row = (
            np.minimum(np.maximum((values - corner) / step + 1, 0), c.GRID + 1).astype(np.intp)
            for values, corner, step in zip((x, y), self.corner, self.step, strict=True)
        )
        return np.asarray(self.bordered[column, row])

    def at_stars(self, values: Floats) -> Floats:
        """A map's value at each star."""
        return values.ravel()[self.cells]

    def histogram(self, weights: Floats | None, stars: Ints | slice = slice(None)) -> Floats:
        """The map of the weights of all stars, or of some."""
        return _binned(self.cells[stars], weights)

    def smoothing(self, width: float) -> list[Floats]:
        """Matrices X and Y such that X M Y is the map M under a Gaussian of this width."""
        apart = np.abs(np.arange(c.GRID) - np.arange(c.GRID)[:, None])
        return [gaussian_matrix(axis[:1], axis, width)[0][apart] for axis in self.centres]

    def flat_density(self, weights: Floats) -> Floats:
        """Weighted stars per unit of area, the same everywhere."""
        return np.full(self.covered.shape, (weights.sum() + 1) / self.area())

    def density(self, weights: Floats, detail: float = c.DETAIL_STARS) -> Floats:
        """Weighted stars per unit of area: flat, but for significant structure."""
        return self.mapped(self.histogram(weights), np.ones(self.covered.shape), detail)

    def mapped(self, counts: Floats, like: Floats, detail: float = c.DETAIL_STARS) -> Floats:
        """The same from the stars in each cell, starting from the map `like` instead of a flat one.

        Passes with ever narrower Gaussians K correct the map ρ by the counts n, as in the
        multiscale method of Richardson and Lucy (Starck & Murtagh 1994):

            ρ ← ρ (1 + g e / Kρ)        e = Kn − Kρ        g = max(1 − k² K²ρ / e², 0)

        g is the non-negative garrote (Gao 1998), which drops an excess e below k = `DETAIL_SIGMA`.
        """
        return density_map(counts, self.covered, like, self.step, float(detail), record(c))


def _binned(cells: Ints, weights: Floats | None) -> Floats:
    return np.asarray(np.bincount(cells, weights, c.GRID**2).reshape(c.GRID, c.GRID))
