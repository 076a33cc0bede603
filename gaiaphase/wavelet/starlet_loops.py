"""`starlet` on the CPU, compiled. A lane is a weighting, so a plane's cell is one vector.

One plane is made and scored at a time, which keeps the work in the processor's cache.
"""

import numpy as np

from gaiaphase.arrays import Floats, Singles
from gaiaphase.compiled import inner, kernel
from gaiaphase.compiled.lanes import (
    WIDTH,
    Lanes,
    add,
    any_above,
    exp,
    filled,
    highest,
    load,
    maximum,
    sqrt,
    store,
    where_above,
)

_REACH = 5
"""Cells on each side that a point's kernel reaches."""


@inner
def _transposed(matrix: Singles, plane: Singles, columns: int, stride: int, out: Singles) -> None:
    """out[j, o] = Σᵢ matrix[o, i] plane[i, j], four outputs at a time.

    Twice over, that applies a matrix to both axes. Rows are `stride` cells apart in both planes.
    """
    (outputs, inputs), step = matrix.shape, stride * WIDTH
    for o in range(0, outputs, 4):
        first, last = 0, inputs
        while first < last and matrix[o, first] == 0:
            first += 1
        while first < last and matrix[min(o + 3, outputs - 1), last - 1] == 0:
            last -= 1
        one, two = matrix[o, first:last], matrix[min(o + 1, outputs - 1), first:last]
        three, four = (
            matrix[min(o + 2, outputs - 1), first:last],
            matrix[min(o + 3, outputs - 1), first:last],
        )
        for j in range(columns):
            a = b = c = d = filled(0)
            for i in range(len(one)):
                lanes = load(plane, (first + i) * step + j * WIDTH)
                a, b, c, d = (
                    a + one[i] * lanes,
                    b + two[i] * lanes,
                    c + three[i] * lanes,
                    d + four[i] * lanes,
                )
            at = j * step + o * WIDTH
            store(out, at, a)
            store(out, at + WIDTH, b)
            store(out, at + 2 * WIDTH, c)
            store(out, at + 3 * WIDTH, d)


@inner
def _deposit(
    x: Floats,
    y: Floats,
    features: Singles,
    weightings: Singles,
    onset: float,
    one: float,
    cells: int,
    stride: int,
    plane: Singles,
    taps: Singles,
) -> Lanes:
    """Add the points to their rows of a plane. The result is 1 over the typical weight."""
    first = second = filled(0)
    for start in range(0, len(x), 1024):
        weights = squares = filled(0)
        for i in range(start, min(start + 1024, len(x))):
            own, weight, other = features[i], filled(onset), filled(0)
            for feature in range(0, len(own) - 1, 2):
                weight += own[feature] * load(weightings, feature * WIDTH)
                other += own[feature + 1] * load(weightings, (feature + 1) * WIDTH)
            if len(own) % 2:
                other += own[len(own) - 1] * load(weightings, (len(own) - 1) * WIDTH)
            weight += other
            if any_above(weight, 0):
                weight = maximum(weight, 0.0)
                weight *= 4 * weight
                weights, squares = weights + weight, squares + weight * weight
                column = min(max(int(x[i] + 0.5), 0), cells)
                at = (min(max(int(y[i]), 0), cells - 1) * stride + column) * WIDTH
                for tap in range(2 * _REACH):
                    add(plane, at + tap * WIDTH, taps[i, tap] * weight)
        first, second = first + weights, second + squares
    # A Gaussian kernel halves the ratio of variance to mean. The constants are for empty planes.
    return 2 * (first + 2 * one) / (second + 4 * one * one)


@kernel
def highest_scores(
    x: Floats,
    y: Floats,
    features: Singles,
    weightings: Singles,
    bonus: Singles,
    across: Singles,
    mean: Singles,
    smooths: tuple[Singles, ...],
    spreads: tuple[Singles, ...],
    exposure: Singles,
    onset: float,
    one: float,
) -> Singles:
    """(2, cells of all scales): half the best score of each cell, and the weighting that has it.

    `weightings` is (blocks, features, `WIDTH`). The cells run along y first, in `exposure` too.
    Each matrix must be a band that moves to the right, or be full.
    """
    cells, lane = len(across), np.empty(WIDTH, np.float32)
    stride = (cells + 2 * _REACH) | 1
    work, taps = (
        np.empty((4, (cells + 1) * stride * WIDTH), np.float32),
        np.empty((len(x) + 1, 2 * _REACH), np.float32),
    )
    scratch, finest, local, seen = work[0], work[1], work[2], work[3]
    for k in range(WIDTH):
        lane[k] = k
    for i in range(len(x)):
        apart = load(lane, 0) + (min(max(int(x[i] + 0.5), 0), cells) - _REACH + 0.5 - x[i])
        store(taps, i * 2 * _REACH, exp(-0.5 * apart * apart))
    best = np.full((2, len(exposure)), -np.inf, np.float32)
    for block in range(len(weightings)):
        for at in range(0, len(scratch), WIDTH):
            store(scratch, at, 0)
        per_unit = _deposit(
            x, y, features, weightings[block], onset, one, cells, stride, scratch, taps
        )
        _transposed(across, scratch[_REACH * WIDTH :], cells, stride, finest)
        _transposed(mean, finest, cells, stride, scratch)
        _transposed(mean, scratch, len(mean), stride, local)
        extra, number, cell = load(bonus, block * WIDTH), load(lane, 0) + block * WIDTH, 0
        for scale in range(len(smooths)):
            spread, side, plane = spreads[scale], len(smooths[scale]), finest
            if side < cells:
                _transposed(smooths[scale], finest, cells, stride, scratch)
                _transposed(smooths[scale], scratch, side, stride, seen)
                plane = seen
            _transposed(spread, local, len(mean), stride, scratch)
            for column in range(side):
                _transposed(
                    spread,
                    scratch[column * WIDTH :],
                    1,
                    stride,
                    local[len(mean) * stride * WIDTH :],
                )
                for row in range(side):
                    expected = load(local, (len(mean) * stride + row) * WIDTH) * per_unit
                    score = sqrt(load(plane, (column * stride + row) * WIDTH) * per_unit + 0.375)
                    score += extra - sqrt(expected * exposure[cell] + 0.375)
                    if any_above(score, best[0, cell]):
                        best[0, cell] = highest(score)
                        best[1, cell] = -highest(0 - where_above(best[0, cell], score, 1e9, number))
                    cell += 1
    return best
