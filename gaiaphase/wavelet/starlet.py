"""Peaks of an undecimated wavelet transform of weighted points, for many weightings at once.

Each weighting is a plane of a cube with axes (y, x, weighting). A wavelet coefficient is the
difference between a plane's Gaussian smoothing on one scale and its local mean, which is a much
broader one. It is scored against the local variance by a square root, as counts are.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gaiaphase.arrays import Floats, Ints
from gaiaphase.wavelet.backend import Array, Backend

_AT_ONCE = 256
"""Points to a block. Bounds the temporaries, whatever the size of the field."""
_ONSET, _ONE = 3.0, 50.0
"""(L + 3 + |L + 3|)² / 50 is within 0.17 of ln(1 + e^L) for L up to 4, at a tenth of the cost."""


@dataclass(frozen=True)
class Scale:
    """One scale of the transform. The matrices serve both axes, and are (outputs, inputs)."""

    smooth: Floats
    """From the finest grid to this scale's; the result's kernel peaks at 1."""
    spread: Floats
    """From the grid of the local mean to this scale's."""
    exposure: Floats
    """(y, x) on this scale's grid: the sum expected here for a local mean of 1."""


def finest_planes(
    backend: Backend,
    x: Floats,
    y: Floats,
    features: NDArray[np.floating],
    weightings: Floats,
    cells: int,
) -> Array:
    """Sum the points on a grid, with a Gaussian kernel one cell wide that peaks at 1.

    Under a weighting, a point's weight is about ln(1 + exp(its features · the weighting)).

    Parameters
    ----------
    x, y : (N,)
        In cells, from 0 to `cells`.
    features : (N, F)
    weightings : (F, W)

    Returns
    -------
    (cells, cells × W)
        The planes, on the device, in units of each weighting's typical weight.
    """
    xp, count = backend.xp, weightings.shape[1]
    # Points are packed in blocks that share a row, so that the sums are matrix products.
    width = int(np.clip(len(x) // (2 * cells), 4, _AT_ONCE))
    slots, rows = _blocks(np.minimum(y, cells - 1).astype(np.int64), width)
    centres, step = np.arange(cells) + 0.5, max(backend.voxels // 4 // (width * count), 1)
    device_weightings = _single(backend, np.vstack([weightings, np.ones(count)]))
    planes = xp.zeros((cells, cells * count), dtype=xp.float32, device=backend.device)
    first = second = xp.zeros(count, dtype=xp.float32, device=backend.device)
    for start in range(0, len(rows), 3 * cells):
        points, blocks = slots[start : start + 3 * cells], []
        own = np.column_stack([features[points.ravel()], np.full(points.size, _ONSET)])
        own = _single(backend, (own * (points >= 0).reshape(-1, 1)).reshape(*points.shape, -1))
        along = _single(backend, _kernel(centres[:, None] - x[points][:, None, :]))
        for at in range(0, len(points), step):
            some = slice(at, min(at + step, len(points)))
            weights = xp.reshape(own[some, ...], (-1, own.shape[2])) @ device_weightings
            weights += xp.abs(weights)
            weights *= weights
            blocks.append(along[some, ...] @ xp.reshape(weights, (-1, width, count)))
            ones = xp.ones(weights.shape[0], dtype=xp.float32, device=backend.device)
            first = first + ones @ weights
            weights *= weights
            second = second + ones @ weights
        across = _kernel(centres[:, None] - centres[rows[start : start + 3 * cells]])
        planes += _single(backend, across) @ xp.reshape(xp.concat(blocks), (len(points), -1))
    # A Gaussian kernel halves the ratio of variance to mean. The constants are for empty planes.
    unit = (second + 4 * _ONE**2) / (first + 2 * _ONE) / 2
    return xp.reshape(xp.reshape(planes, (-1, count)) / unit, (cells, -1))


def best_scores(
    backend: Backend, planes: Array, mean: Floats, scales: Sequence[Scale], bonus: Floats
) -> list[tuple[Floats, Ints]]:
    """For each scale, the highest score at each (y, x) of its grid and the weighting that has it.

    Parameters
    ----------
    planes
        From `finest_planes`.
    mean
        The matrix from the finest grid to that of the local mean.
    bonus : (W,)
        Added to each weighting's scores, which are in standard deviations.
    """
    xp, half_bonus = backend.xp, _single(backend, bonus / 2)
    local, found = _both_axes(backend, mean, planes), []
    for scale in scales:
        side = len(scale.smooth)
        finest = side == planes.shape[0]
        seen = planes if finest else _both_axes(backend, scale.smooth, planes)
        expected = xp.reshape(_both_axes(backend, scale.spread, local), (side * side, -1))
        expected *= _single(backend, scale.exposure.reshape(-1, 1))
        expected += 0.375
        score = xp.sqrt(xp.reshape(seen, (side * side, -1)) + 0.375)
        score -= xp.sqrt(expected)
        score += half_bonus
        which = xp.argmax(score, axis=1)
        starts = xp.arange(side * side, device=backend.device) * score.shape[1]
        best = backend.download(xp.take(xp.reshape(score, (-1,)), starts + which, axis=0))
        which = backend.download(which)
        found.append((2.0 * best.reshape(side, side), which.reshape(side, side)))
    return found


def _both_axes(backend: Backend, matrix: Floats, planes: Array) -> Array:
    xp, (outputs, inputs), device_matrix = backend.xp, matrix.shape, _single(backend, matrix)
    if outputs < inputs:
        planes = xp.reshape(device_matrix @ planes, (outputs, inputs, -1))
        return xp.reshape(device_matrix @ planes, (outputs, -1))
    planes = device_matrix @ xp.reshape(planes, (inputs, inputs, -1))
    return device_matrix @ xp.reshape(planes, (inputs, -1))


def _blocks(row: Ints, width: int) -> tuple[Ints, Ints]:
    """(blocks, width) indices of points that share a row, padded with -1, and each block's row."""
    order, sizes = np.argsort(row, kind="stable"), np.bincount(row)
    blocks = -(-sizes // width)
    padding = blocks * width - sizes
    slots = np.full(blocks.sum() * width, -1)
    slots[np.arange(len(row)) + (np.cumsum(padding) - padding)[row[order]]] = order
    return slots.reshape(-1, width), np.repeat(np.arange(len(sizes)), blocks)


def _kernel(offsets: Floats) -> Array:
    square = np.square(offsets.astype(np.float32))
    return np.exp(-0.5 * np.minimum(square, 25)) * (square < 25)


def _single(backend: Backend, values: Array) -> Array:
    return backend.upload(np.ascontiguousarray(values, dtype=np.float32))
