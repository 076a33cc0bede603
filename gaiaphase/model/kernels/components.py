"""The loops of `mixture`. A lane is a component: quasars, the tail, and then the Gaussians."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gaiaphase.arrays import Bools, Floats, Ints, Singles
from gaiaphase.compiled import Constants, inlined, inner, kernel
from gaiaphase.compiled.lanes import (
    WIDTH,
    Lanes,
    add,
    exp,
    filled,
    load,
    maximum,
    store,
    total,
    where_above,
)
from gaiaphase.model.kernels.formulae import between

QUASARS, TAIL, FIRST_GAUSSIAN, DWARF = 0, 1, 2, WIDTH - 1
"""Lanes. The last holds a dwarf's parallax and flags, with no weight."""
_U, _V, _PARALLAX, _FIRST_FLAG, _SECOND_FLAG, _AT_REST, _FAINTER, _REDDER, _X, _Y = range(10)
"""A star's values. The two before the position are its shares in the next nodes."""
_OF_PARALLAX, _OF_FLAGS, _OF_LIMITS = 6, 7, 9
"""Rows of coefficients, and of their sums, after those of 1, u, v, u², uv and v²."""
_SUMMED, _AT_ONCE = 1024, 64
Star = int | np.uint64
"""An unsigned index needs no test for wrapping round."""


class Sample(NamedTuple):
    """The stars, as the loops take them."""

    values: Singles
    places: NDArray[np.int32]
    """(N, 2): the nearest of the `LIMITS`, and the first of the four nodes round the star."""
    row: int
    """Nodes to a magnitude."""


class Components(NamedTuple):
    """The parameters. The last axis of each has `WIDTH` lanes, of which `size` are used."""

    size: int
    moments: Floats
    """(5,): the mean and covariance before the cut."""
    parallax: Floats
    flag_rates: Floats
    weights: Singles
    """(nodes,), with a row and one more of zeros to spare."""
    tilt: Singles
    is_tilted: bool


@kernel
def sample_of(
    position: Floats,
    motion: Floats,
    at_rest: Floats,
    parallax: Floats,
    limit: Floats,
    magnitude: Floats,
    colour: Floats,
    flags: Bools,
    magnitudes: Floats,
    colours: Floats,
    max_pm: float,
    constants: Constants,
) -> Sample:
    """Pack the stars. `at_rest` is the density of each one's motion if it is a quasar."""
    c, count, row = constants[0], len(parallax), len(colours) + 1
    values, places = np.empty((count, 10), np.float32), np.empty((count, 2), np.int32)
    for i in range(count):
        values[i, _AT_REST] = max(at_rest[i], 1e-9)
        values[i, _U], values[i, _V] = motion[0, i] / max_pm, motion[1, i] / max_pm
        values[i, _PARALLAX] = min(max(parallax[i], c.PARALLAX_RANGE[0]), c.PARALLAX_RANGE[1])
        values[i, _FIRST_FLAG], values[i, _SECOND_FLAG] = flags[0, i], flags[1, i]
        values[i, _X], values[i, _Y] = position[0, i], position[1, i]
        steps = (min(max(limit[i], c.LIMITS[0]), c.LIMITS[-1]) - c.LIMITS[0]) / c.LIMIT_STEP
        places[i, 0] = math.ceil(steps - 0.5) if steps >= 0 else len(c.LIMITS) - 1
        brighter, values[i, _FAINTER] = between(magnitudes, magnitude[i])
        bluer, values[i, _REDDER] = (
            (row - 1, 0.0) if math.isnan(colour[i]) else between(colours, colour[i])
        )
        places[i, 1] = brighter * row + bluer
    return Sample(values, places, row)


@inlined
def _corners(sample: Sample, i: Star) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """Where a star's four nodes are in a table of lanes, and its share in each."""
    first, next_row = sample.places[i, 1] * WIDTH, (sample.places[i, 1] + sample.row) * WIDTH
    fainter, redder, one = sample.values[i, _FAINTER], sample.values[i, _REDDER], np.float32(1)
    bright, blue = one - fainter, one - redder
    shares = bright * blue, bright * redder, fainter * blue, fainter * redder
    return (first, first + WIDTH, next_row, next_row + WIDTH), shares


@inlined
def _weights(sample: Sample, i: Star, mixture: Components) -> tuple[Lanes, Lanes]:
    """w at a star, and the factor on it that is due to the tilt."""
    (a, b, c, d), (of_a, of_b, of_c, of_d) = _corners(sample, i)
    table = mixture.weights
    weights = (
        of_a * load(table, a)
        + of_b * load(table, b)
        + of_c * load(table, c)
        + of_d * load(table, d)
    )
    if not mixture.is_tilted:
        return weights, filled(1)
    x, y = sample.values[i, _X], sample.values[i, _Y]
    factor = exp(x * load(mixture.tilt, 0) + y * load(mixture.tilt, WIDTH))
    factor *= np.float32(1) / total(factor * weights)
    return weights * factor, factor


@inlined
def _logs(sample: Sample, i: Star, table: Singles) -> tuple[Lanes, Lanes]:
    """The log density of a star's motion, and that of its parallax and flags."""
    u, v = sample.values[i, _U], sample.values[i, _V]
    moving = load(table, 0) + v * (load(table, 2 * WIDTH) + v * load(table, 5 * WIDTH))
    moving += u * (load(table, WIDTH) + u * load(table, 3 * WIDTH) + v * load(table, 4 * WIDTH))
    rest = load(table, (_OF_LIMITS + sample.places[i, 0]) * WIDTH)
    rest += sample.values[i, _PARALLAX] * load(table, _OF_PARALLAX * WIDTH)
    rest += sample.values[i, _FIRST_FLAG] * load(table, _OF_FLAGS * WIDTH)
    return moving, rest + sample.values[i, _SECOND_FLAG] * load(table, (_OF_FLAGS + 1) * WIDTH)


@inlined
def _density(sample: Sample, i: Star, logs: Lanes, table: Singles) -> Lanes:
    """From a log density that holds the motion's. The table's last row numbers the lanes."""
    lane = load(table, table.size - WIDTH)
    return exp(maximum(logs, -35.0)) * where_above(lane, QUASARS, 1, sample.values[i, _AT_REST])


@inlined
def _log_ndtr(x: float) -> float:
    return math.log(math.erfc(-x / math.sqrt(2)) / 2)


@inner
def _tabulate(mixture: Components, table: Singles, inside: Singles, c: Constants) -> None:
    """The log densities as coefficients; and the Gaussians' mean powers inside the cut, which is a
    square of area 4. The factor φ(ϖ), which all components share, is left out."""
    table[:] = 0
    for k in range(WIDTH):
        table[len(table) - 1, k] = k
        if FIRST_GAUSSIAN <= k < mixture.size:
            u, v, uu, uv, vv = mixture.moments[:, k]
            scale = 1 / (uu * vv - uv * uv)
            table[1, k], table[2, k] = scale * (vv * u - uv * v), scale * (uu * v - uv * u)
            table[3, k], table[4, k], table[5, k] = -scale * vv / 2, scale * uv, -scale * uu / 2
        if k < mixture.size or k == DWARF:
            mean, constant = mixture.parallax[k], -(mixture.parallax[k] ** 2) / 2
            table[_OF_PARALLAX, k] = mean
            for flag in range(2):
                rate = mixture.flag_rates[flag, k]
                table[_OF_FLAGS + flag, k] = math.log(rate / (1 - rate))
                constant += math.log1p(-rate)
            for limit in range(len(c.LIMITS)):
                table[_OF_LIMITS + limit, k] = constant - _log_ndtr(c.LIMITS[limit] - mean)
    top, step = filled(-1e30), 2 / c.MOTION_GRID
    inside[:] = 0
    for summing in range(2):
        for row in range(c.MOTION_GRID):
            u = (row + 0.5) * step - 1
            level = u * (load(table, WIDTH) + u * load(table, 3 * WIDTH))
            slope = load(table, 2 * WIDTH) + u * load(table, 4 * WIDTH)
            none = once = twice = filled(0)
            for column in range(c.MOTION_GRID):
                v = (column + 0.5) * step - 1
                value = level + v * (slope + v * load(table, 5 * WIDTH))
                if summing:
                    value = exp(maximum(value - top, -60.0))
                    none, once, twice = none + value, once + v * value, twice + v * v * value
                else:
                    top = maximum(value, top)
            for power, lanes in enumerate((none, u * none, once, u * u * none, u * once, twice)):
                add(inside, power * WIDTH, lanes)
    store(table, 0, top)
    for k in range(WIDTH):
        gaussian = -table[0, k] - math.log(inside[0, k] * step * step)
        table[0, k] = gaussian if k >= FIRST_GAUSSIAN else -math.log(4) * (k == TAIL)
        for power in range(5, -1, -1):
            inside[power, k] /= inside[0, k]


@inner
def _expect(
    sample: Sample,
    first: int,
    stride: int,
    count: int,
    weights: Floats,
    mixture: Components,
    table: Singles,
    sums: Singles,
    kept: Singles,
    c: Constants,
) -> None:
    """Add up the responsibilities. The rows of `sums` are those of the table; four for the tilt;
    and three for each node: of the stars, of the tilt's factor, and of their weights."""
    of_tilt, nodes = len(table) * WIDTH, mixture.weights.size
    of_nodes = of_tilt + 4 * WIDTH
    # Several short loops, since the processor overlaps only a few hundred steps.
    for number in range(count):
        i = np.uint64(first + number * stride)
        (moving, rest), (local, factor) = _logs(sample, i, table), _weights(sample, i, mixture)
        store(kept, 3 * number * WIDTH, moving + rest)
        store(kept, (3 * number + 1) * WIDTH, local)
        store(kept, (3 * number + 2) * WIDTH, factor)
    for number in range(count):
        i = np.uint64(first + number * stride)
        store(kept, 3 * number * WIDTH, _density(sample, i, load(kept, 3 * number * WIDTH), table))
    for number in range(count):
        i = np.uint64(first + number * stride)
        density, local = load(kept, 3 * number * WIDTH), load(kept, (3 * number + 1) * WIDTH)
        weight = np.float32(max(weights[i], 1e-4))
        store(kept, 3 * number * WIDTH, density * (weight / total(density * local)))
    for number in range(count):
        i = np.uint64(first + number * stride)
        density, local = load(kept, 3 * number * WIDTH), load(kept, (3 * number + 1) * WIDTH)
        factor, u, v = (
            load(kept, (3 * number + 2) * WIDTH),
            sample.values[i, _U],
            sample.values[i, _V],
        )
        own, weight = density * local, np.float32(max(weights[i], 1e-4))
        add(sums, WIDTH, u * own)
        add(sums, 2 * WIDTH, v * own)
        add(sums, 3 * WIDTH, u * u * own)
        add(sums, 4 * WIDTH, u * v * own)
        add(sums, 5 * WIDTH, v * v * own)
        for row in range(3):
            add(sums, (_OF_PARALLAX + row) * WIDTH, sample.values[i, _PARALLAX + row] * own)
        add(sums, (_OF_LIMITS + sample.places[i, 0]) * WIDTH, own)
        places, shares = _corners(sample, i)
        for corner in range(4):
            add(sums, of_nodes + places[corner], shares[corner] * (density * factor))
        if mixture.is_tilted:
            for axis in range(2):
                along, expected = sample.values[i, _X + axis], local * weight
                add(sums, of_tilt + axis * WIDTH, (own - expected) * along)
                add(sums, of_tilt + (2 + axis) * WIDTH, expected * (along * along))
            for corner in range(4):
                add(sums, of_nodes + nodes + places[corner], shares[corner] * weight * factor)
                sums[(of_nodes + 2 * nodes + places[corner]) // WIDTH, 0] += shares[corner] * weight


@inner
def _maximise_weights(
    mixture: Components, sums: Floats, first: int, row: int, c: Constants
) -> None:
    """w and the tilt, from the sums of `_expect`, of which the tilt's start at `first`."""
    weights, nodes, stars = mixture.weights, len(mixture.weights), 0.0
    for k in range(mixture.size):
        stars += sums[0, k]
        for axis in range(2 * mixture.is_tilted):
            slope = sums[first + axis, k] - c.PSEUDO_STARS * mixture.tilt[axis, k]
            step = slope / (sums[first + 2 + axis, k] + c.PSEUDO_STARS)
            mixture.tilt[axis, k] += min(max(step, -c.MAX_STEP), c.MAX_STEP)
    for node in range(nodes - row - 1):
        at, whole = first + 4 + node, 0.0
        for k in range(mixture.size):
            own = weights[node, k] * sums[at, k]
            if mixture.is_tilted:
                own *= sums[at + 2 * nodes, 0] / (sums[at + nodes, k] + 1e-9)
            overall = (sums[0, k] + 1) / (stars + mixture.size)
            weights[node, k] = own + c.PSEUDO_STARS * overall
            whole += weights[node, k]
        weights[node, TAIL] += c.TAIL_SHARE * whole
        store(weights, node * WIDTH, load(weights, node * WIDTH) / (whole * (1 + c.TAIL_SHARE)))


@inner
def _maximise_shapes(mixture: Components, sums: Floats, inside: Singles, c: Constants) -> None:
    """Each component's motion, parallax and flags."""
    stars = first = second = 0.0
    for k in range(mixture.size):
        stars, first = stars + sums[0, k], first + sums[_OF_FLAGS, k]
        second += sums[_OF_FLAGS + 1, k]
    for k in range(mixture.size):
        count, mean = sums[0, k], mixture.parallax[k]
        for flag, flagged in enumerate((first, second)):
            rate = sums[_OF_FLAGS + flag, k] + c.PSEUDO_STARS * (flagged + 1e-3) / (stars + 1)
            mixture.flag_rates[flag, k] = min(max(rate / (count + c.PSEUDO_STARS), 1e-5), 0.99)
        score = sums[_OF_PARALLAX, k] - count * mean
        for limit in range(len(c.LIMITS)):
            if sums[_OF_LIMITS + limit, k] > 0:
                room = c.LIMITS[limit] - mean
                hidden = math.exp(-0.5 * room * room - _log_ndtr(room)) / math.sqrt(2 * math.pi)
                score += sums[_OF_LIMITS + limit, k] * hidden
        mean += score / (count + c.PSEUDO_STARS)
        mixture.parallax[k] = min(max(mean, 0), c.LIMITS[-1]) * (k != QUASARS)
        if k >= FIRST_GAUSSIAN:
            own = mixture.moments[:, k]
            for power in range(1, 6):
                sums[power, k] += c.PSEUDO_STARS * inside[power, k]
                sums[power, k] /= count + c.PSEUDO_STARS
                own[power - 1] += sums[power, k] - inside[power, k]
            for row, a, b in ((2, 1, 1), (3, 1, 2), (4, 2, 2)):
                own[row] -= sums[a, k] * sums[b, k] - inside[a, k] * inside[b, k]
            _bound(own, c)


@inner
def _bound(own: Floats, c: Constants) -> None:
    """Keep a Gaussian's mean and width within the width of the cut, which is 2."""
    for axis in range(2):
        own[axis] = min(max(own[axis], -2.0), 2.0)
        own[2 + 2 * axis] = min(max(own[2 + 2 * axis], (2 / c.MOTION_GRID) ** 2), 4.0)
    most = c.MAX_CORRELATION * math.sqrt(own[2] * own[4])
    own[3] = min(max(own[3], -most), most)


@kernel
def fit_components(
    sample: Sample,
    weights: Floats,
    stride: int,
    steps: int,
    mixture: Components,
    constants: Constants,
) -> Singles:
    """Take steps on every so-manieth star, in place. The result is the table of coefficients."""
    c, stars = constants[0], len(weights)
    table = np.empty((_OF_LIMITS + len(c.LIMITS) + 1, WIDTH), np.float32)
    sums = np.empty((len(table) + 4 + 3 * len(mixture.weights), WIDTH))
    part, inside = np.empty(sums.shape, np.float32), np.empty((6, WIDTH), np.float32)
    kept = np.empty((_AT_ONCE, 3, WIDTH), np.float32)
    for k in range(FIRST_GAUSSIAN, mixture.size):
        _bound(mixture.moments[:, k], c)
    for step in range(steps + 1):
        _tabulate(mixture, table, inside, c)
        if step == steps:
            break
        sums[:] = 0
        for start in range(0, stars, _SUMMED * stride):
            part[:] = 0
            for first in range(start, min(start + _SUMMED * stride, stars), _AT_ONCE * stride):
                count = min(_AT_ONCE, -((first - stars) // stride))
                _expect(sample, first, stride, count, weights, mixture, table, part, kept, c)
            for row in range(len(sums)):
                for k in range(WIDTH):
                    sums[row, k] += part[row, k]
        for limit in range(len(c.LIMITS)):
            for k in range(WIDTH):
                sums[0, k] += sums[_OF_LIMITS + limit, k]
        _maximise_weights(mixture, sums, len(table), sample.row, c)
        _maximise_shapes(mixture, sums, inside, c)
    return table


@kernel
def densities(sample: Sample, mixture: Components, table: Singles, outliers: float) -> Floats:
    """(2, stars): the two rows of `Densities`, with motions in units of the cut."""
    result, lane = np.empty((2, len(sample.values))), load(table, table.size - WIDTH)
    own = where_above(lane, DWARF - 1, 1 - outliers, 0)
    for i in range(len(sample.values)):
        (moving, logs), (local, _) = _logs(sample, i, table), _weights(sample, i, mixture)
        rest = exp(logs)
        in_field = total(rest * local)
        result[0, i] = total(_density(sample, i, moving, table) * rest * local) / in_field
        result[1, i] = total(rest * own) / in_field + outliers
    return result


@kernel
def responsibilities(sample: Sample, mixture: Components, table: Singles, chosen: Ints) -> Singles:
    """(chosen, `WIDTH`): the chance that each star belongs to each component."""
    shares = np.empty((len(chosen), WIDTH), np.float32)
    for number in range(len(chosen)):
        i = chosen[number]
        (moving, rest), (local, _) = _logs(sample, i, table), _weights(sample, i, mixture)
        joint = _density(sample, i, moving + rest, table) * local
        store(shares, number * WIDTH, joint * (np.float32(1) / total(joint)))
    return shares
