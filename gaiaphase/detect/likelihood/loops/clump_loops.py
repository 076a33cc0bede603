"""The loops of `terms` and `fit`: one clump at a time, over the stars that may belong to it."""

import math
from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Floats, Ints, Singles
from gaiaphase.compiled import Constants, inlined, inner, kernel
from gaiaphase.compiled.lanes import WIDTH, Lanes, filled, load, log1p, maximum, store, total
from gaiaphase.detect.likelihood.loops.formulae import covers, motion_kernel, student

X, Y, RADIUS, U, V, TEMPLATE, PLUS, CROSS, RICHNESS, UNIFORM, SCALE, VARIANCE, VOLUME = range(13)
"""A clump's parameters, in the order of `Clumps`."""
_X, _Y, _U, _V, _UU, _UV, _VV, _PEAK, _CUT_U, _CUT_V, _RATIO, _ODDS, _BLOCK = range(0, 208, WIDTH)
"""Pairs are kept in blocks of `WIDTH`, each with these rows. Unused lanes are zero."""
_SUMMED = 64 * _BLOCK
"""So much is summed in single precision."""


class Surroundings(NamedTuple):
    """What the loops need of a `Background`."""

    position: Floats
    motion: Floats
    covariance: Floats
    odds: Floats
    cells: Ints
    ratio: Singles
    orbits: Floats
    """For each template: its prior, 1 / distance, and 1 / (4.74 distance)²."""
    mask: Floats
    frame: Floats
    reflex: Floats
    max_pm: float
    usual_radius: float
    least_reach: float
    ample_reach: float
    """A disc grows beyond this only as far as `CROWDED_REACH`."""
    half_width: float
    few_points: Floats
    many_points: Floats
    """(4, points): `unit_plummer`; then x and y of each half of twice as many even on a disc."""


class Disc(NamedTuple):
    """A clump's pairs. Their positions are from the centre of the disc."""

    star: Ints
    blocks: Singles
    x: float
    y: float
    reach: float
    points: Floats


@inlined
def _first_from(values: Floats, least: float) -> int:
    low, high = 0, len(values)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if values[middle] < least else (low, middle)
    return low


@kernel
def gather(field: Surroundings, clump: Floats, constants: Constants) -> Disc:
    """The stars within a clump's reach that have a like motion, with the parts of u(μ)."""
    c, x, y, u, v = constants[0], clump[X], clump[Y], clump[U], clump[V]
    major = clump[RADIUS] * math.exp(math.asinh(math.hypot(clump[PLUS], clump[CROSS])) / 2)
    reach = min(c.REACH * major, max(c.CROWDED_REACH * major, field.ample_reach))
    reach, scale, variance = max(reach, field.least_reach), clump[SCALE], clump[VARIANCE]
    start, stop = (
        _first_from(field.position[0], x - reach),
        _first_from(field.position[0], x + reach),
    )
    position, motion, covariance = field.position, field.motion, field.covariance
    star, count, margin = np.empty(stop - start + 1, np.int64), 0, variance + c.MOTION_MARGIN
    for i in range(np.uint64(start), np.uint64(stop)):
        dx, dy, du, dv = position[0, i] - x, position[1, i] - y, motion[0, i] - u, motion[1, i] - v
        uu, vv = covariance[0, i] * scale + margin, covariance[2, i] * scale + margin
        alike = du * du * vv + dv * dv * uu < c.MOTION_CHI2 * uu * vv
        star[count] = i
        count += (dx * dx + dy * dy < reach * reach) & alike
    blocks = np.empty(-(-count // WIDTH) * _BLOCK, np.float32)
    for at in range(max(len(blocks) - _BLOCK, 0), len(blocks), WIDTH):
        store(blocks, at, 0)
    for pair in range(count):
        i, at = star[pair], pair // WIDTH * _BLOCK + pair % WIDTH
        blocks[at + _X], blocks[at + _Y] = position[0, i] - x, position[1, i] - y
        blocks[at + _U], blocks[at + _V] = motion[0, i], motion[1, i]
        blocks[at + _UU], blocks[at + _UV] = covariance[0, i], covariance[1, i]
        blocks[at + _VV], blocks[at + _PEAK] = covariance[2, i], field.odds[i]
    for at in range(0, len(blocks), _BLOCK):
        # An unused lane has no odds, and needs only a covariance that can be inverted.
        of_u, of_v = (maximum(load(blocks, at + _UU), 1e-6), maximum(load(blocks, at + _VV), 1e-6))
        matrix = of_u * scale + variance, load(blocks, at + _UV) * scale, of_v * scale + variance
        odds = load(blocks, at + _PEAK)
        for row, lanes in enumerate(motion_kernel(filled(u), filled(v), matrix, field.max_pm, c)):
            store(blocks, at + _UU + row * WIDTH, lanes)
        store(blocks, at + _PEAK, odds * load(blocks, at + _PEAK))
    points = field.few_points if clump[RICHNESS] < c.MANY_POINTS_FROM else field.many_points
    disc = Disc(star[:count], blocks, x, y, reach, points)
    _take_template(field, disc, int(clump[TEMPLATE]))
    return disc


@inner
def _take_template(field: Surroundings, disc: Disc, template: int) -> None:
    for pair in range(len(disc.star)):
        ratio = field.ratio[field.cells[disc.star[pair]], template]
        disc.blocks[pair // WIDTH * _BLOCK + pair % WIDTH + _RATIO] = ratio


@inner
def _area(field: Surroundings, disc: Disc) -> float:
    """The covered part of the disc."""
    covered, points = 0.0, disc.points.shape[1]
    for point in range(points):
        dx, dy = disc.reach * disc.points[2, point], disc.reach * disc.points[3, point]
        covered += covers(field.mask, field.frame, disc.x + dx, disc.y + dy)
        covered += covers(field.mask, field.frame, disc.x - dx, disc.y - dy)
    return float(math.pi * disc.reach**2 * max(covered, 0.5) / (2 * points))


@inlined
def _shape(clump: Floats) -> tuple[float, float, float]:
    """a² Q."""
    mean = math.sqrt(1 + clump[PLUS] ** 2 + clump[CROSS] ** 2)
    return mean - clump[PLUS], -clump[CROSS], mean + clump[PLUS]


@inlined
def _model(disc: Disc, clump: Floats) -> tuple[float, ...]:
    """What `_terms` needs of a clump."""
    (xx, xy, yy), unit = _shape(clump), 1 / clump[RADIUS] ** 2
    x, y, shape = clump[X] - disc.x, clump[Y] - disc.y, (xx * unit, 2 * xy * unit, yy * unit)
    return (x, y, *shape, unit / math.pi, clump[U], clump[V])


@inlined
def _terms(blocks: Singles, at: int, model: tuple[float, ...], freedom: int) -> tuple[Lanes, ...]:
    """For a block: the offsets, q, the profile, u(μ) × odds, w, and the gradient in motion."""
    x, y, xx, xy, yy, central, u, v = model
    dx, dy = load(blocks, at + _X) - x, load(blocks, at + _Y) - y
    taper = 1 / (1 + dx * (xx * dx + xy * dy) + yy * dy * dy)
    of_motion = load(blocks, at + _UU), load(blocks, at + _UV), load(blocks, at + _VV)
    of_cut = load(blocks, at + _PEAK), load(blocks, at + _CUT_U), load(blocks, at + _CUT_V)
    du, dv = load(blocks, at + _U) - u, load(blocks, at + _V) - v
    moving, weight, of_u, of_v = student(du, dv, of_motion + of_cut, freedom)
    return dx, dy, taper, central * taper * taper, moving, weight, of_u, of_v


@inner
def _unobserved(field: Surroundings, disc: Disc, clump: Floats, c: Constants) -> tuple[float, ...]:
    """f, and the moments on the sky that one star of the clump has beyond the disc or in gaps."""
    (xx, xy, yy), points = _shape(clump), disc.points.shape[1]
    scale = clump[RADIUS] / math.sqrt(xx + yy + 2)
    lost = weight = x = y = plus = cross = 0.0
    for point in range(points):
        a, b = disc.points[0, point], disc.points[1, point]
        dx, dy = scale * ((yy + 1) * a - xy * b), scale * ((xx + 1) * b - xy * a)
        at_x, at_y = clump[X] + dx, clump[Y] + dy
        within = (at_x - disc.x) ** 2 + (at_y - disc.y) ** 2 < disc.reach**2
        if not (within and covers(field.mask, field.frame, at_x, at_y)):
            q = 1 / (points * (1 + a * a + b * b))
            lost, weight, x, y = lost + 1 / points, weight + q, x + q * dx, y + q * dy
            plus, cross = plus + q * (dx * dx - dy * dy), cross + q * dx * dy
    return max(1 - lost, c.MIN_FRACTION), lost, weight, x, y, plus, cross


@inner
def _amplitudes(disc: Disc, clump: Floats, fraction: float, area: float, c: Constants) -> None:
    """`fit.amplitudes` for λ and η, whose components are profile × ratio and ratio."""
    model, blocks, first, second = _model(disc, clump), disc.blocks, clump[RICHNESS], clump[UNIFORM]
    slope_a, slope_b, aa, ab, bb = -fraction, -area, 1e-12, 0.0, 1e-12
    for start in range(0, len(blocks), _SUMMED):
        of_a = of_b = of_aa = of_ab = of_bb = filled(0)
        for at in range(start, min(start + _SUMMED, len(blocks)), _BLOCK):
            terms = _terms(blocks, at, model, c.FREEDOM)
            profile, ratio = terms[3], terms[4] * load(blocks, at + _RATIO)
            b = ratio / (1 + ratio * (first * profile + second))
            a = b * profile
            of_a, of_b, of_aa, of_ab, of_bb = (
                of_a + a,
                of_b + b,
                of_aa + a * a,
                of_ab + a * b,
                of_bb + b * b,
            )
        slope_a, slope_b = slope_a + total(of_a), slope_b + total(of_b)
        aa, ab, bb = aa + total(of_aa), ab + total(of_ab), bb + total(of_bb)
    change = max((aa * slope_b - ab * slope_a) / (aa * bb - c.NEWTON_DAMPING * ab * ab), -second)
    own = (slope_a - ab * change) / aa
    own = own * first / (first - own) if own < 0 else own
    clump[RICHNESS], clump[UNIFORM] = max(first + own, c.MIN_RICHNESS), second + change


@inner
def _moments(disc: Disc, clump: Floats, sums: Floats, c: Constants) -> None:
    """The sums of a step: Σp; Σpq times 1, x, y, x² − y² and xy; Σp²; and those in motion."""
    model, blocks = _model(disc, clump), disc.blocks
    sums[:] = 0
    for start in range(0, len(blocks), _SUMMED):
        stars = weight = x = y = plus = cross = certain = u = v = uu = uv = vv = filled(0)
        for at in range(start, min(start + _SUMMED, len(blocks)), _BLOCK):
            dx, dy, taper, profile, moving, w, of_u, of_v = _terms(blocks, at, model, c.FREEDOM)
            ratio = moving * load(blocks, at + _RATIO)
            own = clump[RICHNESS] * profile * ratio
            p = own / (1 + clump[UNIFORM] * ratio + own)
            q, w = p * taper, p * w
            stars, weight, x, y = stars + p, weight + q, x + q * dx, y + q * dy
            plus, cross, certain = (
                plus + q * (dx * dx - dy * dy),
                cross + q * dx * dy,
                certain + p * p,
            )
            u, v, uu = u + p * of_u, v + p * of_v, uu + w * load(blocks, at + _UU)
            uv, vv = uv + w * load(blocks, at + _UV), vv + w * load(blocks, at + _VV)
        for row, lanes in enumerate((stars, weight, x, y, plus, cross, certain, u, v, uu, uv, vv)):
            sums[row] += total(lanes)


@inner
def _likelihood(disc: Disc, clump: Floats, sums: Floats, c: Constants) -> None:
    """Σ ln(1 + odds), Σp², and Σp² C⁻¹. It notes each pair's odds without its template."""
    model, blocks = _model(disc, clump), disc.blocks
    sums[:] = 0
    for start in range(0, len(blocks), _SUMMED):
        gain = certain = uu = uv = vv = filled(0)
        for at in range(start, min(start + _SUMMED, len(blocks)), _BLOCK):
            terms, ratio = _terms(blocks, at, model, c.FREEDOM), load(blocks, at + _RATIO)
            odds = clump[RICHNESS] * terms[3] * terms[4] / (1 + clump[UNIFORM] * terms[4] * ratio)
            store(blocks, at + _ODDS, odds)
            odds *= ratio
            p = odds / (1 + odds)
            p *= p
            gain, certain, uu = gain + log1p(odds), certain + p, uu + p * load(blocks, at + _UU)
            uv, vv = uv + p * load(blocks, at + _UV), vv + p * load(blocks, at + _VV)
        for row, lanes in enumerate((gain, certain, uu, uv, vv)):
            sums[row] += total(lanes)


@inlined
def _within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@inner
def _step(field: Surroundings, clump: Floats, sums: Floats, c: Constants) -> None:
    """The step of `fit.improve`, from `_moments` with what is not observed filled in."""
    stars, weight, x, y = sums[0] + 1e-9, sums[1] + 1e-9, sums[2], sums[3]
    radius, certain = clump[RADIUS], sums[6]
    boost = min(math.sqrt(stars / (certain + 1e-9)), c.MAX_BOOST)
    clump[X] = _within(clump[X] + boost * x / (weight + c.CENTRE_DAMPING), field.half_width)
    clump[Y] = _within(clump[Y] + boost * y / (weight + c.CENTRE_DAMPING), field.half_width)

    prior = 1 / c.RADIUS_SPREAD**2
    slope = 2 * stars - 4 * weight - prior * math.log(radius / field.usual_radius)
    growth = _within(slope / (c.PLUMMER_INFORMATION * stars / boost + prior), c.MAX_GROWTH)
    clump[RADIUS] = min(max(radius * math.exp(growth), c.MIN_RADIUS), c.MAX_RADIUS)

    unit = 1 - (c.ROUND_BELOW / max(certain, c.ROUND_BELOW)) ** 2
    unit /= max(stars - weight, 1e-9) * radius**2
    clump[PLUS] = _within(sums[4] * unit, c.MAX_SHEAR) if certain > c.ROUND_BELOW else 0.0
    clump[CROSS] = _within(2 * sums[5] * unit, c.MAX_SHEAR) if certain > c.ROUND_BELOW else 0.0

    u, v, uu, uv, vv = sums[7], sums[8], sums[9] + c.MOTION_DAMPING, sums[10], sums[11]
    vv += c.MOTION_DAMPING
    length, limit = (
        min(boost, c.MAX_MOTION_BOOST) / (uu * vv - uv * uv),
        c.BEYOND_CUT * field.max_pm,
    )
    clump[U] = _within(clump[U] + length * (vv * u - uv * v), limit)
    clump[V] = _within(clump[V] + length * (uu * v - uv * u), limit)


@kernel
def template_gains(ratio: Singles, cells: Ints, odds: Floats, logs: Floats) -> None:
    """Add Σᵢ ln(1 + oddsᵢ ratioᵢ) to each template's log prior, and normalise: its posterior.

    The factors are multiplied, and a logarithm is taken only before that could overflow.
    """
    products = np.ones(len(logs))
    for star in range(len(odds)):
        own, factor = ratio[cells[star]], min(odds[star], 1e12)
        for template in range(len(logs)):
            products[template] *= 1 + factor * own[template]
        if star % 8 == 7 or star == len(odds) - 1:
            size = 0.0
            for template in range(len(logs)):
                size += products[template]
            if size > 1e150 or star == len(odds) - 1:
                for template in range(len(logs)):
                    logs[template] += math.log(products[template])
                    products[template] = 1
    top, whole = -math.inf, 0.0
    for template in range(len(logs)):
        top = max(top, logs[template])
    for template in range(len(logs)):
        whole += math.exp(logs[template] - top) if logs[template] > top - 40 else 0.0
    for template in range(len(logs)):
        logs[template] -= top + math.log(whole)


@kernel
def template_chances(
    field: Surroundings, disc: Disc, clump: Floats, constants: Constants
) -> Floats:
    """(2, T): the log prior of every template with the clump's motion, and its log posterior."""
    c, sums, logs = constants[0], np.empty(5), np.empty((2, field.orbits.shape[1]))
    _likelihood(disc, clump, sums, c)
    variance = 2 / (sums[2] + sums[4] + 1)
    for template in range(logs.shape[1]):
        near, square, density = field.orbits[1, template], field.orbits[2, template], 0.0
        apart = (clump[U] - field.reflex[0] * near) ** 2 + (clump[V] - field.reflex[1] * near) ** 2
        flat = 1.0
        for orbit in range(len(c.ORBITS)):
            share, spread = c.ORBITS[orbit, 0], 2 * (c.ORBITS[orbit, 1] ** 2 * square + variance)
            flat -= share
            if apart < 30 * spread:
                density += share / (math.pi * spread) * math.exp(-apart / spread)
        density += flat / (2 * field.max_pm) ** 2
        logs[0, template] = logs[1, template] = math.log(density * field.orbits[0, template])
    cells, odds, count = np.empty(len(disc.star), np.int64), np.empty(len(disc.star)), 0
    for pair in range(len(disc.star)):
        cells[count] = field.cells[disc.star[pair]]
        odds[count] = disc.blocks[pair // WIDTH * _BLOCK + pair % WIDTH + _ODDS]
        count += odds[count] > c.NEGLIGIBLE_ODDS
    template_gains(field.ratio, cells[:count], odds[:count], logs[1])
    return logs


@kernel
def climb(
    field: Surroundings,
    clumps: Floats,
    steps: int,
    choose: bool,
    uniform: bool,
    constants: Constants,
) -> Floats:
    """Improve (S, parameters) clumps in place. For each: ln L, Σp², Σp² C⁻¹ and f."""
    c, sums, results = constants[0], np.empty(12), np.empty((len(clumps), 6))
    for number in range(len(clumps)):
        clump, result = clumps[number], results[number]
        disc = gather(field, clump, constants)
        # With so large an area, no amplitude is worth the stars that it predicts.
        area = _area(field, disc) if uniform else 1e12
        if choose:
            logs, best = template_chances(field, disc, clump, constants), 0
            for template in range(logs.shape[1]):
                best = template if logs[1, template] > logs[1, best] else best
            clump[TEMPLATE], clump[VOLUME] = best, logs[0, best] - logs[1, best]
            _take_template(field, disc, best)
        for step in range(steps + 1):
            hidden = _unobserved(field, disc, clump, c)
            result[5] = hidden[0]
            _amplitudes(disc, clump, hidden[0], area, c)
            if step < steps:
                _moments(disc, clump, sums, c)
                for row in range(6):
                    sums[row] += clump[RICHNESS] * hidden[row + 1]
                _step(field, clump, sums, c)
        _likelihood(disc, clump, result[:5], c)
        result[0] -= clump[RICHNESS] * result[5]
    return results


@kernel
def pair_terms(
    field: Surroundings, disc: Disc, clump: Floats, constants: Constants
) -> tuple[Singles, float, float]:
    """Rows of `_terms`, the template's ratio and C⁻¹, padded to whole blocks; f; and the area."""
    c, blocks, size = constants[0], disc.blocks, len(disc.blocks) // _BLOCK * WIDTH
    rows, model = np.empty((12, size), np.float32), _model(disc, clump)
    for first in range(0, size, WIDTH):
        at = first // WIDTH * _BLOCK
        for row, lanes in enumerate(_terms(blocks, at, model, c.FREEDOM)):
            store(rows, row * size + first, lanes)
        for row, kept in enumerate((_RATIO, _UU, _UV, _VV)):
            store(rows, (row + 8) * size + first, load(blocks, at + kept))
    return rows, _unobserved(field, disc, clump, c)[0], _area(field, disc)
