"""Connected regions in 4D, found from runs of voxels and never from a labelled cube.

Voxels are joined over all 80 neighbours. A *run* is an unbroken row of them along x.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gaiaphase.arrays import Bools, Floats, Ints

_BITS = 8
"""A run's key holds its box, y, pmra, pmdec and x, with this many bits for each coordinate."""

_SHIFTS = np.array([0, 3, 2, 1]) * _BITS

_ROW_STEPS = np.array([step for step in product((-1, 0, 1), repeat=3) if step > (0, 0, 0)]) @ (
    1 << _SHIFTS[1:]
)

Runs = tuple[Ints, Ints, Floats]
"""The key of each run's first voxel, its length, and its highest value."""


@dataclass(frozen=True)
class Regions:
    """Connected sets of voxels. Coordinates are voxel indices in x, y, pmra, pmdec."""

    box: Ints
    """(R,) the box in which each was found."""
    first: Ints
    """(R,) a number for its first voxel, the same in whichever box it is found whole."""
    peak: Floats
    """(R,)"""
    low: Ints
    """(R, 4)"""
    high: Ints
    """(R, 4), one past the last voxel."""
    mean: Floats
    """(R, 4), unweighted."""
    std: Floats
    """(R, 4), unweighted."""

    def __len__(self) -> int:
        return len(self.box)

    def __getitem__(self, index: Ints | Bools) -> "Regions":
        return Regions(*(getattr(self, field.name)[index] for field in fields(self)))

    @staticmethod
    def join(parts: Sequence["Regions"]) -> "Regions":
        """One set from several."""
        columns = ([getattr(part, field.name) for part in parts] for field in fields(Regions))
        return Regions(*map(np.concatenate, columns))


def find_runs(values: NDArray[Any], inside: Bools, box: Ints, low: Ints) -> Runs:
    """The runs of some tiles.

    Parameters
    ----------
    values, inside : (T, ny, nu, nv, nx)
        Every row of `inside` along x must end with False.
    box : (T,)
    low : (T, 4)
        The voxel at each tile's origin.
    """
    flat = inside.ravel()
    edges = np.flatnonzero(flat[1:] != flat[:-1]) + 1
    if flat[0]:
        edges = np.concatenate([[0], edges])
    tile, y, u, v, x = np.unravel_index(edges[::2], inside.shape)
    origin = (box << 4 * _BITS) + (low << _SHIFTS).sum(axis=1)
    keys = origin[tile] + (((y << _BITS) + u << _BITS) + v << _BITS) + x
    lengths = edges[1::2] - edges[::2]
    peaks = np.maximum.reduceat(values.ravel()[flat], np.cumsum(lengths) - lengths)
    return keys, lengths, peaks.astype(np.float64)


def label(parts: Sequence[Runs]) -> Regions:
    """Join runs into regions. Runs of different boxes are never joined."""
    keys, lengths, peaks = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.argsort(keys, kind="stable")
    keys, lengths, peaks = keys[order], lengths[order], peaks[order]
    labels = _connect(keys, keys + lengths)
    order = np.argsort(labels, kind="stable")
    keys, lengths, peaks = keys[order], lengths[order], peaks[order]
    starts = np.flatnonzero(np.diff(labels[order], prepend=-1))

    low = (keys >> _SHIFTS[:, None]) & ((1 << _BITS) - 1)
    high = low + 1
    high[0] += lengths - 1
    # Twice a run's centre is a whole number, so these sums are exact in any order.
    doubled = low + high - 1
    squares = 3 * doubled**2
    squares[0] += lengths**2 - 1
    voxels = np.add.reduceat(lengths, starts)
    mean = np.add.reduceat(doubled * lengths, starts, axis=1) / (2 * voxels)
    variance = np.add.reduceat(squares * lengths, starts, axis=1) / (12 * voxels) - mean**2
    return Regions(
        box=keys[starts] >> 4 * _BITS,
        first=keys[starts] & ((1 << 4 * _BITS) - 1),
        peak=np.maximum.reduceat(peaks, starts),
        low=np.minimum.reduceat(low, starts, axis=1).T,
        high=np.maximum.reduceat(high, starts, axis=1).T,
        mean=mean.T,
        std=np.sqrt(np.maximum(variance, 0)).T,
    )


def _connect(starts: Ints, ends: Ints) -> Ints:
    """Component of each run, given sorted keys of first voxels and of one past the last."""
    labels = np.arange(len(starts))
    count = len(starts)
    # Direct neighbours join nearly everything; the diagonals then add few links between the labels.
    straight = np.isin(_ROW_STEPS, 1 << _SHIFTS[1:])
    for steps in (_ROW_STEPS[straight], _ROW_STEPS[~straight]):
        pairs = []
        for step in steps:
            other = np.searchsorted(ends, starts + step)
            run = np.arange(len(starts))
            while len(run):
                touching = (other < len(starts)) & (
                    starts.take(other, mode="clip") <= ends[run] + step
                )
                run, other = run[touching], other[touching]
                pair = np.stack([labels[run], labels[other]])
                pairs.append(pair[:, pair[0] != pair[1]])
                other = other + 1
        if pairs and (links := np.concatenate(pairs, axis=1)).size:
            graph = coo_array((np.ones(links.shape[1]), tuple(links)), shape=(count, count))
            count, merged = connected_components(graph, directed=False)
            labels = merged[labels]
    return labels.astype(np.int64)
