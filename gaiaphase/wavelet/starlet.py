"""Peaks of an undecimated wavelet transform of weighted points, for many weightings at once.

Each weighting is a plane of a cube with axes (y, x, weighting). A wavelet coefficient is the
difference between a plane's Gaussian smoothing on one scale and its local mean, which is a much
broader one. It is scored against the local variance by a square root, as counts are.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.wavelet.backend import Array, Backend

_AT_ONCE = 4096
"""Points. Bounds the temporaries, whatever the size of the field."""


@dataclass(frozen=True)
class Scale:
    """One scale of the transform. The matrices serve both axes, and have shape (outputs, inputs)."""

    smooth: Floats
    """From the finest grid to this scale's; the result's kernel peaks at 1."""
    spread: Floats
    """From the grid of the local mean to this scale's."""
    exposure: Floats
    """(y, x) on this scale's grid: the sum expected here for a local mean of 1."""


def finest_planes(
    backend: Backend, x: Floats, y: Floats, features: Floats, weightings: Floats, cells: int
) -> tuple[Array, Array]:
    """Sum the points on a grid, with a Gaussian kernel one cell wide that peaks at 1.

    Under a weighting, a point's weight is ln(1 + exp(its features · the weighting)).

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
    (W,)
        That weight.
    """
    xp, count = backend.xp, weightings.shape[1]
    # Points are packed in blocks that share a half-cell row, so the sums are matrix products.
    row = np.minimum(2 * y, 2 * cells - 1).astype(np.int64)
    width = int(np.clip(len(x) // cells, 4, 256))
    slots, rows = _blocks(row, width)
    centres = np.arange(cells) + 0.5
    device_weightings = _single(backend, weightings)
    planes = xp.zeros((cells, cells * count), dtype=xp.float32, device=backend.device)
    first = second = xp.zeros(count, dtype=xp.float32, device=backend.device)
    step = min(max(_AT_ONCE // width, 1), 4 * cells)
    for start in range(0, len(rows), step):
        points = slots[start : start + step]
        filled = points >= 0
        along = _kernel(centres[:, None] - x[points][:, None, :]) * filled[:, None, :]
        across = _kernel(centres[:, None] - (rows[start : start + step] + 0.5) / 2)
        logs = _single(backend, features[points.ravel()]) @ device_weightings
        weights = xp.log(1 + xp.exp(xp.clip(logs, -20.0, 20.0)))
        present = _single(backend, filled.ravel())
        first, second = first + present @ weights, second + present @ (weights * weights)
        by_block = _single(backend, along) @ xp.reshape(weights, (*points.shape, count))
        planes += _single(backend, across) @ xp.reshape(by_block, (len(points), -1))
    # A Gaussian kernel halves the ratio of variance to mean. The constants are for empty planes.
    unit = (second + 4) / (first + 2) / 2
    return xp.reshape(xp.reshape(planes, (-1, count)) / unit, (cells, -1)), unit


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
        best, which = (backend.download(each(score, axis=1)) for each in (xp.max, xp.argmax))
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
