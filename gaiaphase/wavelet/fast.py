"""The fast filter: any set of boxes of the cube, straight from the points."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from gaiaphase.arrays import Floats, Ints, Rows
from gaiaphase.settings import Filter
from gaiaphase.wavelet.backend import CPU, Array, Backend
from gaiaphase.wavelet.kernels import contract, expand, upload_matrices
from gaiaphase.wavelet.operators import Term, filter_terms
from gaiaphase.wavelet.packing import pack

MAX_RANK = 16
"""A term of at most this rank is summed once per field, into a core of at most 16⁴ numbers."""

NEGLIGIBLE = 5e-7
"""Matrix entries and singular values below this share of the largest are dropped."""

PACKING_WIDTH = 30
"""Whole fields are packed for the screen's grid, which is about this wide."""


@dataclass(frozen=True)
class Fields:
    """The points of several fields, ready to be filtered."""

    cells: list[Ints]
    """Per field, (4, N), sorted by x and y."""
    packed: list[Array]
    cores: list[Array]
    """Per low-rank term, (fields, r, r, r, r)."""


@dataclass(frozen=True)
class Boxes(Rows):
    """Boxes of voxels, `low` <= index < `high`, in the order x, y, pmra, pmdec."""

    field: Ints
    """(B,)"""
    low: Ints
    """(B, 4)"""
    high: Ints
    """(B, 4)"""


class FastFilter:
    """The filter's matrices on a device. Get one from `fast_filter`."""

    def __init__(self, settings: Filter, backend: Backend) -> None:
        self.settings, self.backend, self.bins = settings, backend, settings.bins
        limit = min(MAX_RANK, self.bins // 3)
        self.sharp: list[Term] = []
        self.broad: list[Term] = []
        self._analysis: list[list[Array]] = []
        self.synthesis: list[list[Array]] = []
        for term in filter_terms(settings):
            (a_out, a_in), (b_out, b_in) = _factorise(term.position), _factorise(term.motion)
            if max(len(a_in), len(b_in)) <= limit:
                self.broad.append(term)
                self._analysis.append(self.tables([Term(term.weight, a_in, b_in)]))
                self.synthesis.append(self.tables([Term(1, a_out, b_out)]))
            else:
                self.sharp.append(Term(term.weight, _trim(term.position), _trim(term.motion)))
        self._sharp_tables = self.tables(self.sharp) if self.sharp else None
        position = max((_reach(term.position) for term in self.sharp), default=0)
        motion = max((_reach(term.motion) for term in self.sharp), default=0)
        self.reach = np.array([position, position, motion, motion])
        """Points further than this from a box act on it only through the cores."""

    def tables(self, terms: Sequence[Term], dtype: type[np.floating] = np.float64) -> list[Array]:
        """The matrices of `terms` on the device, by axis; those of x carry the weights."""
        x, y, motion = (
            upload_matrices(self.backend, matrices, dtype)
            for matrices in (
                [term.weight * term.position for term in terms],
                [term.position for term in terms],
                [term.motion for term in terms],
            )
        )
        return [x, y, motion, motion]

    def prepare(self, fields: Sequence[Ints]) -> Fields:
        """Take in the points of some fields, each (N, 4) bins in x, y, pmra, pmdec."""
        backend, shape = self.backend, (self.bins,) * 4
        # Sorting on all four axes makes every sum independent of the order of the input.
        keys = [np.sort(np.ravel_multi_index(tuple(cells.T), shape)) for cells in fields]
        cells = [np.stack(np.unravel_index(key, shape)) for key in keys]
        item = np.repeat(np.arange(len(keys)), [len(key) for key in keys])
        layout = pack(np.concatenate(cells, axis=1), item, len(keys), self.bins, PACKING_WIDTH)
        *packed, counting = backend.upload_indices(
            [*layout, np.tile(np.arange(MAX_RANK), (len(keys), 1))]
        )
        cores = [
            contract(backend, tables, [counting[:, : t.shape[2] - 1] for t in tables], packed)
            for tables in self._analysis
        ]
        return Fields(cells, packed, cores)

    def evaluate(self, fields: Fields, boxes: Boxes) -> Iterator[tuple[Ints, Boxes, Floats]]:
        """Yield the voxels of `boxes`, a launch at a time.

        Large boxes are cut into tiles along pmra, and small ones share a launch.

        Yields
        ------
        (T,) int
            The box that each tile belongs to.
        Boxes
            The tiles.
        (T, nx, ny, nu, nv) float
            Their voxels, padded with zeros, of which every row along pmdec ends with at least one.
        """
        owner, tiles = _cut(boxes, self.backend.voxels)
        for group in _group(tiles, self.backend.voxels):
            yield owner[group], tiles[group], self._launch(fields, tiles[group])

    def _launch(self, fields: Fields, tiles: Boxes) -> Floats:
        backend, xp = self.backend, self.backend.xp
        shape = (tiles.high - tiles.low).max(axis=0) + np.array([0, 0, 0, 1])
        wanted = tiles.low[:, :, None] + np.arange(shape.max())
        wanted[wanted >= tiles.high[:, :, None]] = self.bins
        layout = pack(*self._near(fields, tiles), len(tiles), self.bins, int(shape[0]))
        field, *indices = backend.upload_indices(
            [tiles.field, *(wanted[:, axis, :size] for axis, size in enumerate(shape)), *layout]
        )
        rows, packed = indices[:4], indices[4:]
        parts = [
            expand(backend, tables, rows, xp.take(core, field, axis=0))
            for tables, core in zip(self.synthesis, fields.cores, strict=True)
        ]
        if self._sharp_tables:
            parts.append(contract(backend, self._sharp_tables, rows, packed))
        for part in parts[1:]:
            parts[0] += part
        return backend.download(parts[0])

    def _near(self, fields: Fields, tiles: Boxes) -> tuple[Ints, Ints]:
        """The points within reach of each tile, and the tile of each. Tiles are sorted by field."""
        low = np.maximum(tiles.low - self.reach, 0)
        width = (np.minimum(tiles.high + self.reach, self.bins) - low).astype(np.uint8)
        found, items = [], []
        for field in np.unique(tiles.field):
            cells, own = fields.cells[field], np.flatnonzero(tiles.field == field)
            # In bytes, a bin below the lower bound wraps round to a large offset.
            offsets = cells.astype(np.uint8) - low[own, :, None].astype(np.uint8)
            tile, point = np.nonzero((offsets < width[own, :, None]).all(axis=1))
            found.append(cells.take(point, axis=1))
            items.append(own[tile])
        return np.concatenate(found, axis=1), np.concatenate(items)


@lru_cache(maxsize=4)
def fast_filter(settings: Filter, backend: Backend = CPU) -> FastFilter:
    """The fast filter for these settings, built once per process."""
    return FastFilter(settings, backend)


def _factorise(matrix: Floats) -> tuple[Floats, Floats]:
    """Thin factors of a matrix: (outputs, rank) and (rank, inputs)."""
    left, values, right = np.linalg.svd(matrix)
    rank = int((values > NEGLIGIBLE * values[0]).sum())
    return left[:, :rank] * values[:rank], right[:rank]


def _trim(matrix: Floats) -> Floats:
    return np.where(np.abs(matrix) > NEGLIGIBLE * np.abs(matrix).max(), matrix, 0)


def _reach(matrix: Floats) -> int:
    return int(np.abs(np.subtract(*np.nonzero(matrix))).max())


def _cut(boxes: Boxes, voxels: int) -> tuple[Ints, Boxes]:
    """Tiles of at most about `voxels` each, and the box that each comes from."""
    size = boxes.high - boxes.low
    large = size.prod(axis=1) > voxels
    owners = np.flatnonzero(~large).tolist()
    bounds = list(np.stack([boxes.low[~large], boxes.high[~large]], axis=1))
    for box in np.flatnonzero(large).tolist():
        low, high = boxes.low[box], boxes.high[box]
        pieces = min(-(-size[box].prod() // voxels), size[box, 2])
        for start, stop in pairwise(np.linspace(low[2], high[2], pieces + 1).round()):
            owners.append(box)
            bounds.append([[*low[:2], start, low[3]], [*high[:2], stop, high[3]]])
    owner = np.array(owners, dtype=np.int64)
    corners = np.array(bounds, dtype=np.int64).reshape(-1, 2, 4)
    return owner, Boxes(boxes.field[owner], corners[:, 0], corners[:, 1])


def _group(tiles: Boxes, voxels: int) -> Iterator[Ints]:
    """Sets of tiles of like size, such that padding wastes less than another launch would cost."""
    sizes = tiles.high - tiles.low
    volumes = sizes.prod(axis=1)
    order = np.argsort(volumes, kind="stable")
    while len(order):
        padded = np.maximum.accumulate(sizes[order]).prod(axis=1) * np.arange(1, len(order) + 1)
        fits = (padded <= voxels) & (padded - np.cumsum(volumes[order]) <= voxels // 8)
        count = max(int(fits.sum()), 1)
        group, order = order[:count], order[count:]
        yield group[np.argsort(tiles.field[group], kind="stable")]
