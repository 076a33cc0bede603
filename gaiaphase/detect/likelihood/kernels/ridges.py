"""The loops of `ridges`. A ridge is a record with the fields of `RidgeParameters`."""

import math
from typing import Any

import numpy as np

from gaiaphase.arrays import Floats, Ints, Singles
from gaiaphase.compiled import Constants, inlined, inner, kernel
from gaiaphase.compiled.lanes import (
    WIDTH,
    Lanes,
    add,
    exp,
    load,
    log1p,
    maximum,
    store,
    total,
    where_above,
)
from gaiaphase.model.kernels.formulae import covers, motion_kernel, student

_ROWS = 10
"""Of a block of stars: position, motion, covariance, the rest of u/b, the core's odds, 1 − p."""
_SUMMED = 64


@kernel
def below_edges(points: Floats, values: Floats, normals: Floats, edges: int) -> Floats:
    """(normals, edges): the sum of the points' values on one side of each edge, in unit steps."""
    sums, bins = np.zeros((len(normals), edges)), np.empty(len(normals), np.uint32)
    of_x, of_y = normals[:, 0].copy(), normals[:, 1].copy()
    for i in range(len(values)):
        x, y = points[0, i], points[1, i]
        for angle in range(len(bins)):
            place = of_x[angle] * x + of_y[angle] * y + edges / 2
            bins[angle] = np.int32(min(place, edges - 1.0) if place > 0 else 0.0)
        for angle in range(len(bins)):
            sums[angle, bins[angle]] += values[i]
    for angle in range(len(bins)):
        for edge in range(1, edges):
            sums[angle, edge] += sums[angle, edge - 1]
    return sums


@inlined
def _density(ridge: Any, s: Lanes, across: Lanes) -> Lanes:
    """ρ, at a distance from the crest in σ."""
    log = maximum(
        ridge.level + s * (ridge.slope + ridge.curvature * s) - 0.5 * across * across, -50.0
    )
    return exp(where_above(log, 30, 30, log))


@inlined
def _add_outer(part: Singles, weight: Lanes, vector: tuple[Lanes, ...]) -> None:
    """Add weight × vector to the first row, and its outer product to the triangle after it."""
    for a in range(len(vector)):
        weighted = weight * vector[a]
        add(part, a * WIDTH, weighted)
        for b in range(a + 1):
            add(part, ((a + 1) * len(vector) + b) * WIDTH, weighted * vector[b])


@inner
def _flush(part: Singles, sums: Floats, outer: bool) -> None:
    """Move sums from single to double precision. A triangle of `_add_outer` is mirrored."""
    rows, columns = sums.shape
    for row in range(rows):
        for column in range(min(row, columns) if outer and row else columns):
            sums[row, column] += total(load(part, (row * columns + column) * WIDTH))
            store(part, (row * columns + column) * WIDTH, 0)
            if outer and row:
                sums[column + 1, row - 1] = sums[row, column]


@kernel
def ridge_integrals(
    ridges: Any, mask: Floats, frame: Floats, corner: float, constants: Constants
) -> Floats:
    """(7, 6): ∫ρ φ and ∫ρ φ φᵀ over what is covered, from a lattice by the golden ratio."""
    c, ridge, sums = constants[0], ridges[0], np.zeros((7, 6))
    x, y, width = ridge.x, ridge.y, ridge.width
    cos, sin = math.cos(ridge.angle), math.sin(ridge.angle)
    middle_s, middle_d = -cos * x - sin * y, sin * x - cos * y
    low = max(-c.RIDGE_REACH * width, middle_d - corner)
    span = max(min(c.RIDGE_REACH * width, middle_d + corner) - low, 0)
    part, rows = np.zeros((7, 6, WIDTH), np.float32), np.empty((3, WIDTH), np.float32)
    for start in range(0, c.RIDGE_POINTS, WIDTH):
        for k in range(WIDTH):
            s = middle_s - corner + 2 * corner * (start + k + 0.5) / c.RIDGE_POINTS
            turn = (start + k + 0.5) * (math.sqrt(5) - 1) / 2
            d = low + span * (turn - int(turn))
            covered = covers(mask, frame, x + cos * s - sin * d, y + sin * s + cos * d)
            rows[0, k], rows[1, k], rows[2, k] = (
                s,
                d / width,
                covered * (start + k < c.RIDGE_POINTS),
            )
        along, u = load(rows, 0), load(rows, WIDTH)
        stars = (
            _density(ridge, along, u) * load(rows, 2 * WIDTH) * (2 * corner * span / c.RIDGE_POINTS)
        )
        _add_outer(part, stars, (1 + 0 * u, along, along * along, u, u * along, u * u))
    _flush(part, sums, True)
    return sums


@kernel
def ridge_stars(
    position: Floats, motion: Floats, covariance: Floats, chosen: Ints, others: Floats
) -> Singles:
    """Some stars in blocks, with (3, chosen) `others`. A lane that is left over has no odds."""
    blocks = np.empty((-(-len(chosen) // WIDTH), _ROWS, WIDTH), np.float32)
    for number in range(len(blocks) * WIDTH):
        at = min(number, len(chosen) - 1)
        i, own = chosen[at], blocks[number // WIDTH, :, number % WIDTH]
        own[0], own[1], own[2], own[3] = position[0, i], position[1, i], motion[0, i], motion[1, i]
        for row in range(3):
            own[4 + row], own[7 + row] = covariance[row, i], others[row, at] * (at == number)
    return blocks


@kernel
def ridge_sums(
    ridges: Any, blocks: Singles, area: float, max_pm: float, constants: Constants
) -> tuple[float, Singles, Floats, Floats]:
    """What a step of `fit_ridge` needs. Z serves if `area` is not 0.

    Returns Σ ln(1 + odds); each star's odds of the ridge; (9, 8) Σ score and Σ score scoreᵀ; and
    for each axis of the motion, Σ p w C⁻¹ times 1, s and s², Σ p gradient times 1 and s, and the
    score and information of the variance.
    """
    c, ridge, measured = constants[0], ridges[0], 0.0
    x, y, width, variance = ridge.x, ridge.y, ridge.width, ridge.variance
    cos, sin = math.cos(ridge.angle), math.sin(ridge.angle)
    terms, odds = (
        np.empty((len(blocks), 11, WIDTH), np.float32),
        np.empty(len(blocks) * WIDTH, np.float32),
    )
    for block in range(len(blocks)):
        own = blocks[block]
        dx, dy = load(own, 0) - x, load(own, WIDTH) - y
        s = cos * dx + sin * dy
        u, v = ridge.pmra + ridge.pmra_gradient * s, ridge.pmdec + ridge.pmdec_gradient * s
        du, dv = load(own, 2 * WIDTH) - u, load(own, 3 * WIDTH) - v
        matrix = (
            load(own, 4 * WIDTH) + variance,
            load(own, 5 * WIDTH),
            load(own, 6 * WIDTH) + variance,
        )
        moving = motion_kernel(u, v, matrix, max_pm, c)
        density, w, pull_u, pull_v = student(du, dv, moving, c.FREEDOM)
        density *= load(own, 7 * WIDTH)
        measured += total(density * load(own, 9 * WIDTH))
        place = s, (cos * dy - sin * dx) * (1 / width), density, w, load(own, 8 * WIDTH)
        for row, lanes in enumerate(
            (*place, pull_u, pull_v, moving[0], moving[2], du * du, dv * dv)
        ):
            store(terms, (block * 11 + row) * WIDTH, lanes)

    scale, gain = 1 / max(measured / area, 1) if area else 1.0, 0.0
    on_sky, in_motion = np.zeros((9, 8)), np.zeros((2, 7))
    sky_part, motion_part = np.zeros((9, 8, WIDTH), np.float32), np.zeros((2, 7, WIDTH), np.float32)
    for block in range(len(blocks)):
        own = terms[block]
        s, u, ratio, w = (
            load(own, 0),
            load(own, WIDTH),
            load(own, 2 * WIDTH) * scale,
            load(own, 3 * WIDTH),
        )
        of_ridge, even, of_core = (
            _density(ridge, s, u) * ratio,
            ridge.sheet * ratio,
            ridge.core * load(own, 4 * WIDTH),
        )
        store(odds, block * WIDTH, of_ridge / (1 + even))
        gain += total(log1p(of_ridge + even + of_core))
        share = 1 / (1 + of_ridge + even + of_core)
        # So small a share would give subnormal products, which are slow.
        p = where_above(of_ridge * share, 1e-12, of_ridge * share, 0)
        scores = p, p * s, p * s * s, p * u, p * u * s, p * u * u, even * share, of_core * share
        _add_outer(sky_part, 1 + 0 * p, scores)
        for axis in range(2):
            pull, precision = p * load(own, (5 + axis) * WIDTH), load(own, (7 + axis) * WIDTH)
            held = p * w * precision
            score = (held * load(own, (9 + axis) * WIDTH) - p) * precision
            rows = held, held * s, held * s * s, pull, pull * s, score, p * precision * precision
            for row in range(len(rows)):
                add(motion_part, (7 * axis + row) * WIDTH, rows[row])
        if block % _SUMMED == _SUMMED - 1 or block == len(blocks) - 1:
            _flush(sky_part, on_sky, True)
            _flush(motion_part, in_motion, False)
    return gain, odds, on_sky, in_motion
