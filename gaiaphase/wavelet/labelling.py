"""Connected regions in 4D, found from runs of voxels and never from a labelled cube.

Voxels are joined over all 80 neighbours. A *run* is an unbroken row of them along pmdec.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gaiaphase.arrays import Bools, Floats, Ints, Rows

_BITS = 8
"""A run's key holds its box, x, y, pmra and pmdec, with this many bits for each coordinate."""

_SHIFTS = np.array([3, 2, 1, 0]) * _BITS

_STRAIGHT = 1 << _SHIFTS[:3]
_DIAGONAL = np.setdiff1d(
    [np.dot(step, _STRAIGHT) for step in product((-1, 0, 1), repeat=3) if step > (0, 0, 0)],
    _STRAIGHT,
)
"""The differences in key between a row and the 13 neighbouring rows that follow it."""

_RUNS_AT_ONCE = 2**14

Runs = tuple[Ints, Ints, Floats]
"""The key of each run's first voxel, its length, and its highest value."""


@dataclass(frozen=True)
class Regions(Rows):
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

    @staticmethod
    def join(parts: Sequence["Regions"]) -> "Regions":
        """One set from several."""
        columns = ([getattr(part, field.name) for part in parts] for field in fields(Regions))
        return Regions(*map(np.concatenate, columns))


def find_runs(values: NDArray[Any], inside: Bools, box: Ints, low: Ints) -> Runs:
    """The runs of some tiles.

    Parameters
    ----------
    values, inside : (T, nx, ny, nu, nv)
        Every row of `inside` along pmdec must end with False.
    box : (T,)
    low : (T, 4)
        The voxel at each tile's origin.
    """
    flat = inside.ravel()
    edges = np.flatnonzero(flat[1:] != flat[:-1]) + 1
    if flat[0]:
        edges = np.concatenate([[0], edges])
    tile, x, y, u, v = np.unravel_index(edges[::2], inside.shape)
    origin = (box << 4 * _BITS) + (low << _SHIFTS).sum(axis=1)
    keys = origin[tile] + (x << 3 * _BITS | y << 2 * _BITS | u << _BITS | v)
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
    high[3] += lengths - 1
    # Twice a run's centre is a whole number, so these sums are exact in any order.
    doubled = low + high - 1
    squares = 3 * doubled**2
    squares[3] += lengths**2 - 1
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
    count = len(starts)
    labels = np.arange(count)
    starts_beyond = np.append(starts, np.iinfo(np.int64).max)
    # Direct neighbours join nearly everything, so the diagonals then add few links.
    for steps in (_STRAIGHT, _DIAGONAL):
        links = [np.zeros((2, 0), dtype=np.int64)]
        for first in range(0, count, _RUNS_AT_ONCE):
            part = slice(first, first + _RUNS_AT_ONCE)
            other = np.searchsorted(ends, (starts[part] + steps[:, None]).ravel())
            limit = (ends[part] + steps[:, None]).ravel()
            own = np.tile(labels[part], len(steps))
            while len(touching := np.flatnonzero(starts_beyond[other] <= limit)):
                own, other, limit = own[touching], other[touching], limit[touching]
                new = np.flatnonzero(own != labels[other])
                links.append(np.stack([own[new], labels[other[new]]]))
                other += 1
        if (pairs := np.concatenate(links, axis=1)).size:
            graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(count, count))
            labels = connected_components(graph, directed=False)[1][labels]
    return labels.astype(np.int64)
