"""The screen: from every third voxel per axis, the boxes in which the cube can reach a peak.

The cube is P - L, where P is the points smoothed with the Gaussian, times a positive weight, and L
is made of broad terms. Each voxel lies a third of the way from a node of the coarse grid, a, to a
neighbouring node, b = a + 3d, where d is in {-1, 0, 1}⁴. Since log P + |x|²/2σ² is convex for any
sum of Gaussians of one width,

    P(a + d) <= P(a)^(2/3) P(b)^(1/3) exp(|d|²/σ²)

wherever the points are. L is close to linear over that step. `docs/method.md` gives the rest.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
from numpy.typing import NDArray

from gaiaphase.arrays import Floats, Ints
from gaiaphase.wavelet.backend import Array
from gaiaphase.wavelet.fast import Boxes, FastFilter, Fields
from gaiaphase.wavelet.kernels import contract, expand
from gaiaphase.wavelet.labelling import Runs, find_runs, label
from gaiaphase.wavelet.operators import Term, gaussian, searched_range

STRIDE = 3
PADDING = 3
"""Voxels added round the nodes of a box: two to reach all that they stand for, and one to spare."""

SHARP_ALLOWANCE = 0.05
"""Share of P added because the finest scale is not amplified, so that P is not quite Gaussian."""
BROAD_ALLOWANCE = 0.10
"""Share of |L| added because L is not quite linear between nodes."""
LEVEL_ALLOWANCE = 0.05
"""Share of the threshold given away on top of both."""

MAX_SHARP_DEVIATION = 0.06
MAX_BROAD_CURVATURE = 0.03
"""The allowances hold for matrices within these limits, as shares of their highest entry."""

_DIRECTIONS = np.array([step for step in product((-1, 0, 1), repeat=4) if any(step)])

Grid = NDArray[np.float32]


@dataclass(frozen=True)
class Screen:
    """The coarse grid of a filter, and its matrices on the device."""

    filter: FastFilter
    nodes: Ints
    sharp: list[Array]
    broad: list[list[Array]]

    def grids(self, fields: Fields) -> tuple[Grid, Grid]:
        """P and -L at the nodes, each (fields, y, pmra, pmdec, x + 1); rows end with a zero."""
        backend, xp = self.filter.backend, self.filter.backend.xp
        nodes = np.tile(np.append(self.nodes, self.filter.bins), (len(fields.cells), 1))
        x, other = backend.upload_indices([nodes, nodes[:, :-1]])
        rows = [x, other, other, other]
        sharp = contract(backend, self.sharp, rows, fields.packed)
        parts = [
            expand(backend, tables, rows, xp.astype(core, xp.float32))
            for tables, core in zip(self.broad, fields.cores, strict=True)
        ]
        broad = sum(parts[1:], parts[0]) if parts else xp.zeros_like(sharp)
        return backend.download(sharp), backend.download(broad)

    def boxes(self, fields: Fields, region_level: Floats, peak_level: Floats) -> Boxes:
        """Boxes that hold every voxel above `peak_level`, and likely the regions round them."""
        runs = [
            self._runs(field, sharp, broad, region_level[field], peak_level[field])
            for field, (sharp, broad) in enumerate(zip(*self.grids(fields), strict=True))
        ]
        groups = label(runs)
        groups = groups[groups.peak > 0]
        first, last = searched_range(self.filter.bins)
        return Boxes(
            groups.box,
            np.maximum(self.nodes[groups.low] - PADDING, first),
            np.minimum(self.nodes[groups.high - 1] + PADDING + 1, last),
        )

    def suspects(self, sharp: Grid, broad: Grid, level: float) -> Ints:
        """Flat indices of nodes such that each voxel above `level` is within 2 voxels of one."""
        level = float(level) * (1 - LEVEL_ALLOWANCE)
        gains = (1 + SHARP_ALLOWANCE) * np.exp(
            (_DIRECTIONS**2).sum(axis=1, dtype=np.float32) / self.filter.settings.smoothing**2
        )
        shape, sharp, broad = sharp.shape, sharp.ravel(), broad.ravel()
        # A geometric mean is below the arithmetic one, so one of a and b passes this test alone.
        bound = np.abs(broad)
        bound *= BROAD_ALLOWANCE
        bound += broad
        nodes = np.flatnonzero(sharp * gains.max() + bound >= level)
        if len(nodes) > 20_000:
            return nodes  # In a crowded field the closer look costs more than it saves.
        # At the grid's faces a step wraps round to an unrelated node, which can only add suspects.
        others = nodes[:, None] + _DIRECTIONS @ np.cumprod([1, *shape[:0:-1]])[::-1]
        here, there = np.cbrt(sharp[nodes, None]), np.cbrt(sharp.take(others, mode="clip"))
        near, far = bound[nodes, None], bound.take(others, mode="clip")
        shared, third = here * there * gains, (far - near) / 3
        between = np.maximum(shared * here + third, shared * there + 2 * third).max(axis=1)
        at_node = (1 + SHARP_ALLOWANCE) * sharp[nodes]
        return nodes[np.maximum(between, at_node) + bound[nodes] >= level]

    def _runs(self, field: int, sharp: Grid, broad: Grid, region: float, peak: float) -> Runs:
        suspect = np.zeros(sharp.shape, dtype=bool)
        suspect.ravel()[self.suspects(sharp, broad, peak)] = True
        inside = (sharp + broad >= float(region)) | suspect
        inside[..., -1] = False
        return find_runs(suspect[None], inside[None], np.array([field]), np.zeros((1, 4), int))


@lru_cache(maxsize=4)
def screen_for(fast: FastFilter) -> Screen | None:
    """The screen of a filter, or None if the filter is not of the form that the bound needs."""
    first, last = searched_range(fast.bins)
    nodes = np.arange(first, last + STRIDE - 1, STRIDE)
    if nodes[-1] >= fast.bins or fast.settings.smoothing < 2:
        return None
    smooth = gaussian(fast.settings)

    def is_gaussian(matrix: Floats) -> bool:
        deviation = np.abs(matrix - smooth)[first:last].max()
        return bool(deviation <= MAX_SHARP_DEVIATION * smooth[first:last].max())

    def is_broad(matrix: Floats) -> bool:
        curvature = np.abs(np.diff(matrix[first:last], 2, axis=0)).max()
        return bool(curvature <= MAX_BROAD_CURVATURE * np.abs(matrix[first:last]).max())

    if not all(is_broad(term.position) and is_broad(term.motion) for term in fast.broad):
        return None
    if not all(is_gaussian(term.position) for term in fast.sharp):
        return None
    sharp = [term for term in fast.sharp if is_gaussian(term.motion)]
    weights = [term.weight for term in sharp]
    if not weights or min(weights) < 0:
        return None
    # The authors' layout also has terms that are sharp in position only. They must cancel.
    mixed = [term for term in fast.sharp if term not in sharp]
    for term in mixed:
        alike = sum(other.weight for other in mixed if np.array_equal(other.motion, term.motion))
        if alike or not is_broad(term.motion):
            return None
    # Terms that are nearly equal act as their weighted mean, to second order in the difference.
    position = np.average([term.position for term in sharp], axis=0, weights=weights)
    motion = np.average([term.motion for term in sharp], axis=0, weights=weights)
    xp = fast.backend.xp
    return Screen(
        fast,
        nodes,
        fast.tables([Term(sum(weights), position, motion)], np.float32),
        [[xp.astype(table, xp.float32) for table in tables] for tables in fast.synthesis],
    )
