"""Peaks of an undecimated wavelet transform of weighted points, for many weightings at once.

Each weighting is a plane of a cube with axes (y, x, weighting). A wavelet coefficient is the
difference between a plane's Gaussian smoothing on one scale and its local mean, which is a much
broader one. It is scored against the local variance by a square root, as counts are.

On a device, many sets of points go through it as one. The CPU has `starlet_loops` instead.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Floats, Ints, Singles
from gaiaphase.compiled.lanes import WIDTH
from gaiaphase.wavelet.backend import Array, Backend
from gaiaphase.wavelet.starlet_loops import highest_scores

_AT_ONCE = 256
"""Points to a block. Bounds the temporaries, whatever the size of the field."""
_ONSET, _ONE = 3.0, 50.0
"""(L + 3 + |L + 3|)² / 50 is within 0.17 of ln(1 + e^L) for L up to 4, at a tenth of the cost."""
_NEVER = -1e6
"""The bonus of a weighting that only pads the others."""

Peaks = list[tuple[Floats, Ints]]
"""For each scale, the highest score at each (y, x) of its grid and the weighting that has it."""


class Starlet(NamedTuple):
    """The transform. Its matrices serve both axes, and are (outputs, inputs)."""

    mean: Singles
    """From the finest grid to that of the local mean."""
    smooths: tuple[Singles, ...]
    """From the finest grid to each scale's; the result's kernel peaks at 1."""
    spreads: tuple[Singles, ...]
    """From the grid of the local mean to each scale's."""


class WeightedPoints(NamedTuple):
    """Points that are summed on the finest grid, with a Gaussian kernel one cell wide.

    Under a weighting, a point's weight is about ln(1 + exp(its features · the weighting)).
    """

    x: Floats
    y: Floats
    """(N,) each, in cells."""
    features: Singles
    weightings: Floats
    """(N, F) and (F, W)."""
    bonus: Floats
    """(W,): added to each weighting's scores, which are in standard deviations."""
    exposures: Sequence[Floats]
    """(y, x) on each scale's grid: the sum expected there for a local mean of 1."""


def peak_scores(backend: Backend, starlet: Starlet, sets: Sequence[WeightedPoints]) -> list[Peaks]:
    """The peaks of each set of points."""
    if backend.xp is np:
        return [_compiled(starlet, points) for points in sets]
    count, xp = max(len(points.bonus) for points in sets), backend.xp
    planes = _finest_planes(backend, sets, starlet.mean.shape[1], count)
    bonus = _single(backend, [_padded(each.bonus, count, _NEVER)[None] / 2 for each in sets])
    local, scales = _both_axes(backend, starlet.mean, planes), []
    for number, (smooth, spread) in enumerate(zip(starlet.smooths, starlet.spreads, strict=True)):
        side, shape = len(smooth), (len(sets), len(smooth) ** 2, count)
        seen = planes if side == planes.shape[1] else _both_axes(backend, smooth, planes)
        expected = xp.reshape(_both_axes(backend, spread, local), shape)
        expected *= _single(backend, [each.exposures[number].reshape(-1, 1) for each in sets])
        score = xp.sqrt(xp.reshape(seen, shape) + 0.375) - xp.sqrt(expected + 0.375) + bonus
        best, which = (backend.download(top(score, axis=2)) for top in (xp.max, xp.argmax))
        grid = len(sets), side, side
        scales.append(zip(2.0 * best.reshape(grid), which.reshape(grid), strict=True))
    return [list(own) for own in zip(*scales, strict=True)]


def _compiled(starlet: Starlet, points: WeightedPoints) -> Peaks:
    count, centres = -(-len(points.bonus) // WIDTH) * WIDTH, np.arange(starlet.mean.shape[1])
    blocks = _padded(points.weightings, count, 0).reshape(-1, count // WIDTH, WIDTH).swapaxes(0, 1)
    bonus, across = _padded(points.bonus / 2, count, _NEVER), _kernel(centres[:, None] - centres)
    exposure = np.concatenate([each.T.ravel() for each in points.exposures], dtype=np.float32)
    tried = np.ascontiguousarray(blocks), bonus, across
    best, which = highest_scores(*points[:3], *tried, *starlet, exposure, _ONSET, _ONE)
    peaks, start = [], 0
    for side in map(len, starlet.smooths):
        own, start = slice(start, start + side**2), start + side**2
        grids = (each[own].reshape(side, side).T for each in (2.0 * best, which.astype(np.int64)))
        peaks.append((next(grids).astype(np.float64), next(grids)))
    return peaks


def _finest_planes(
    backend: Backend, sets: Sequence[WeightedPoints], cells: int, count: int
) -> Array:
    """(sets, cells, cells × count), on the device, in units of each weighting's typical weight."""
    xp, fields, centres = backend.xp, len(sets), np.arange(cells) + 0.5
    # Points are packed in blocks that share a row, so that the sums are matrix products.
    width = int(np.clip(max(len(each.x) for each in sets) // (2 * cells), 4, _AT_ONCE))
    packed = [_blocks(np.minimum(each.y, cells - 1).astype(np.int64), width) for each in sets]
    step = max(backend.voxels // (fields * max(width, cells) * count), 1)
    tried = [np.vstack([each.weightings, np.ones(len(each.bonus))]) for each in sets]
    weightings = _single(backend, [_padded(each, count, 0) for each in tried])
    planes = xp.zeros((fields, cells, cells * count), dtype=xp.float32, device=backend.device)
    first = second = xp.zeros((fields, 1, count), dtype=xp.float32, device=backend.device)
    for start in range(0, most := max(len(rows) for _, rows in packed), step):
        blocks = min(step, most - start)
        own = np.zeros((fields, blocks, width, weightings.shape[1]), dtype=np.float32)
        x, y = np.zeros((fields, blocks, 1, width)), np.zeros((fields, 1, blocks))
        for number, (each, (slots, rows)) in enumerate(zip(sets, packed, strict=True)):
            some = len(points := slots[start : start + blocks])
            own[number, :some, :, :-1] = each.features[points] * (points >= 0)[:, :, None]
            own[number, :some, :, -1] = _ONSET * (points >= 0)
            x[number, :some, 0], y[number, 0, :some] = each.x[points], rows[start : start + blocks]
        weights = _single(backend, own.reshape(fields, blocks * width, -1)) @ weightings
        weights += xp.abs(weights)
        weights *= weights
        along = _single(backend, _kernel(centres[:, None] - x))
        lines = along @ xp.reshape(weights, (fields, blocks, width, count))
        across = _single(backend, _kernel(centres[:, None] - 0.5 - y))
        planes += across @ xp.reshape(lines, (fields, blocks, -1))
        first = first + xp.sum(weights, axis=1, keepdims=True)
        second = second + xp.sum(weights * weights, axis=1, keepdims=True)
    # A Gaussian kernel halves the ratio of variance to mean. The constants are for empty planes.
    unit = (second + 4 * _ONE**2) / (first + 2 * _ONE) / 2
    return xp.reshape(xp.reshape(planes, (fields, -1, count)) / unit, (fields, cells, -1))


def _both_axes(backend: Backend, matrix: Singles, planes: Array) -> Array:
    xp, (outputs, inputs), device_matrix = backend.xp, matrix.shape, _single(backend, matrix)
    rows = xp.reshape(device_matrix @ planes, (planes.shape[0], outputs, inputs, -1))
    return xp.reshape(device_matrix @ rows, (planes.shape[0], outputs, -1))


def _blocks(row: Ints, width: int) -> tuple[Ints, Ints]:
    """(blocks, width) indices of points that share a row, padded with -1, and each block's row."""
    order, sizes = np.argsort(row, kind="stable"), np.bincount(row)
    blocks = -(-sizes // width)
    padding = blocks * width - sizes
    slots = np.full(blocks.sum() * width, -1)
    slots[np.arange(len(row)) + (np.cumsum(padding) - padding)[row[order]]] = order
    return slots.reshape(-1, width), np.repeat(np.arange(len(sizes)), blocks)


def _padded(values: Floats, count: int, fill: float) -> Singles:
    """With so many along the last axis."""
    padded = np.full((*values.shape[:-1], count), fill, dtype=np.float32)
    padded[..., : values.shape[-1]] = values
    return padded


def _kernel(offsets: Floats | Ints) -> Singles:
    square = np.square(offsets.astype(np.float32))
    return np.asarray(np.exp(-0.5 * np.minimum(square, 25)) * (square < 25))


def _single(backend: Backend, values: Array) -> Array:
    return backend.upload(np.ascontiguousarray(values, dtype=np.float32))
