"""The screen: from every third voxel per axis, the boxes in which the cube can reach a peak.

The cube is P - L, where P is the points smoothed with the Gaussian, times a positive weight, and L
is made of broad terms. Both are evaluated at the *nodes* of a coarse grid, and two tests follow.

1. Wherever the points are, P(x + d) P(x - d) >= P(x)² exp(-|d|²/σ²). So at the node nearest to a
   local maximum, P exp(4/σ²) - L is at least that maximum, but for the curvature of L.
2. The Gaussian passes under 1% of what the coarse grid cannot resolve. So round the nodes that
   pass the first test the cube is interpolated, and held against the threshold with a margin.

`docs/reference/filter.md` has the derivation, and `docs/results.md` the measured slack.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from gaiaphase.arrays import Bools, Floats, Ints
from gaiaphase.wavelet.backend import Array
from gaiaphase.wavelet.fast import Boxes, FastFilter, Fields
from gaiaphase.wavelet.kernels import contract, expand, multiply_axes
from gaiaphase.wavelet.labelling import find_runs, label
from gaiaphase.wavelet.operators import Term, gaussian, searched_range

STRIDE = 3
BLOCK = 2
"""Nodes per axis that are interpolated together."""
STENCIL = 6
"""Nodes per axis that a block is interpolated from."""
OUTLINE = 0.92
PADDING = 3
"""A first box holds the connected nodes above this share of the region level, and this many voxels
more, so that its regions mostly close at the first try. They affect only the speed."""

ALLOWANCE = 0.05
"""Both tests give away this share of the threshold, and this share of the local size of the cube:
P + 2|L| in the first, the largest magnitude on the stencil in the second."""

MIN_SMOOTHING = 3.0
MAX_SHARP_DEVIATION = 0.06
MAX_BROAD_CURVATURE = 0.03
"""The allowance holds for matrices within these limits, as shares of their highest entry."""

Grid = NDArray[np.float32]


@dataclass(frozen=True)
class Screen:
    """The coarse grid of a filter, and its matrices."""

    filter: FastFilter
    nodes: Ints
    sharp: list[Array]
    broad: list[list[Array]]
    stencils: Ints
    """The first node of each block's stencil."""
    weights: Grid
    """(blocks, BLOCK * STRIDE, STENCIL): a block's voxels from its stencil."""

    def grids(self, fields: Fields) -> tuple[Grid, Grid]:
        """P and -L at the nodes, each (fields, n, n, n, n + 1); rows end with a zero."""
        backend, xp = self.filter.backend, self.filter.backend.xp
        nodes = np.tile(np.append(self.nodes, self.filter.bins), (len(fields.cells), 1))
        plain, ended = backend.upload_indices([nodes[:, :-1], nodes])
        rows = [plain, plain, plain, ended]
        sharp = contract(backend, self.sharp, rows, fields.packed)
        parts = [
            expand(backend, tables, rows, xp.astype(core, xp.float32))
            for tables, core in zip(self.broad, fields.cores, strict=True)
        ]
        broad = sum(parts[1:], parts[0]) if parts else xp.zeros_like(sharp)
        return backend.download(sharp), backend.download(broad)

    def boxes(self, fields: Fields, region_level: Floats, peak_level: Floats) -> Boxes:
        """Boxes that hold each local maximum above `peak_level`, and likely its region."""
        runs = []
        for field, (sharp, broad) in enumerate(zip(*self.grids(fields), strict=True)):
            level = float(peak_level[field]) * (1 - ALLOWANCE)
            cube = sharp + broad
            suspect = self._suspects(cube, self.bound(sharp, broad) >= level, level)
            inside = (cube >= OUTLINE * float(region_level[field])) | suspect
            origin = np.zeros((1, 4), dtype=np.int64)
            runs.append(find_runs(suspect[None], inside[None], np.array([field]), origin))
        groups = label(runs)
        groups = groups[groups.peak > 0]
        first, last = searched_range(self.filter.bins)
        return Boxes(
            groups.box,
            np.maximum(self.nodes[groups.low] - PADDING, first),
            np.minimum(self.nodes[groups.high - 1] + PADDING + 1, last),
        )

    def bound(self, sharp: Grid, broad: Grid) -> Grid:
        """The first test: no local maximum within one voxel of a node is higher than this."""
        bound = np.abs(broad)
        bound *= 2 * ALLOWANCE
        bound += broad
        bound += sharp * (float(np.exp(4 / self.filter.settings.smoothing**2)) + ALLOWANCE)
        return bound

    def estimate(self, cube: Grid, blocks: Ints) -> tuple[Grid, Grid]:
        """The second test: the interpolated voxels of (4, B) blocks, and each block's margin."""
        windows = sliding_window_view(cube, (STENCIL,) * 4)[tuple(self.stencils[blocks])]
        flat = windows.reshape(len(windows), -1)
        margin = ALLOWANCE * np.maximum(flat.max(axis=1), -flat.min(axis=1))
        return multiply_axes(np, list(self.weights[blocks]), windows), margin

    def _suspects(self, cube: Grid, possible: Bools, level: float) -> Bools:
        """The nodes that pass both tests."""
        shape = (len(self.stencils),) * 4
        nodes = np.array(np.unravel_index(np.flatnonzero(possible), cube.shape))
        wanted = np.zeros(shape, dtype=bool)
        wanted[tuple(nodes // BLOCK)] = True
        blocks = np.array(np.unravel_index(np.flatnonzero(wanted), shape))
        suspect = np.zeros(cube.shape, dtype=bool)
        for start in range(0, blocks.shape[1], 128):
            some = blocks[:, start : start + 128]
            values, margin = self.estimate(cube, some)
            high = values.reshape(len(values), -1) >= (level - margin)[:, None]
            block, *voxel = np.unravel_index(np.flatnonzero(high), values.shape)
            near = some[:, block] * BLOCK + np.array(voxel) // STRIDE
            suspect[tuple(np.minimum(near, len(self.nodes) - 1))] = True
        return suspect & possible


@lru_cache(maxsize=4)
def screen_for(fast: FastFilter) -> Screen | None:
    """The screen of a filter, or None if the filter is not of the form that the bound needs."""
    first, last = searched_range(fast.bins)
    # No node may lie just inside an end: the first test needs the voxel opposite to it.
    nodes = np.arange(first - ((last - first) % STRIDE == 2), last + 1, STRIDE)
    if first < 1 or len(nodes) < STENCIL or fast.settings.smoothing < MIN_SMOOTHING:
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
        *_interpolation(smooth, nodes, first, last),
    )


def _interpolation(smooth: Floats, nodes: Ints, first: int, last: int) -> tuple[Ints, Grid]:
    """Each block's stencil, and the least-squares weights that give its rows from the stencil's."""
    leaders = np.arange(0, len(nodes), BLOCK)
    stencils = np.clip(leaders - (STENCIL - BLOCK) // 2, 0, len(nodes) - STENCIL)
    weights = np.zeros((len(leaders), BLOCK * STRIDE, STENCIL), dtype=np.float32)
    for block, (leader, start) in enumerate(zip(leaders, stencils, strict=True)):
        rows = nodes[leader] - 1 + np.arange(BLOCK * STRIDE)
        searched = (rows >= first) & (rows < last)
        known = smooth[nodes[start : start + STENCIL]]
        weights[block, searched] = smooth[rows[searched]] @ np.linalg.pinv(known)
    return stencils, weights
