"""The loops of `fit`: one clump at a time, over the stars that may belong to it."""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gaiaphase.arrays import Floats, Ints, Singles
from gaiaphase.compiled import Constants, inlined, inner, kernel
from gaiaphase.compiled.lanes import WIDTH, Lanes, filled, load, log1p, maximum, store, total
from gaiaphase.model.kernels.formulae import covers, motion_kernel, student

Record: TypeAlias = Any
"""A NumPy record with the fields of `Clump` or of `Summary`, or an array of such records."""

_X, _Y, _U, _V, _UU, _UV, _VV, _PEAK, _CUT_U, _CUT_V, _RATIO, _ODDS, _BLOCK = range(0, 208, WIDTH)
"""Stars are kept in blocks of `WIDTH`, each with these rows. Unused lanes are zero."""


class Surroundings(NamedTuple):
    """What the loops need of a `Background`."""

    position: Floats
    motion: Floats
    covariance: Floats
    odds: Floats
    cells: Ints
    ratio: Singles
    template_prior: Floats
    nearness: Floats
    """1 / distance of each template."""
    km_s: float
    mask: Floats
    frame: Floats
    reflex: Floats
    max_pm: float
    usual_radius: float
    least_reach: float
    ample_reach: float
    """A disc grows beyond this only as far as `EXTENT`."""
    half_width: float
    few_points: Floats
    many_points: Floats


class Blocks(NamedTuple):
    """The stars of a clump's disc. Their positions are measured from the centre of the disc."""

    stars: Ints
    values: Singles
    x: float
    y: float
    reach: float
    points: Floats


class Summary(NamedTuple):
    """What ts needs of a fitted clump."""

    log_likelihood: float
    fraction: float
    certain: float
    """Σ p²."""
    uu: float
    uv: float
    vv: float
    """Σ p² C⁻¹."""


class _Factors(NamedTuple):
    """The parts of u/b for one block of stars, without the template."""

    dx: Lanes
    dy: Lanes
    taper: Lanes
    """q = 1 / (1 + r²)."""
    profile: Lanes
    moving: Lanes
    weight: Lanes
    pull_u: Lanes
    pull_v: Lanes
    """u(μ) × odds, the star's weight w, and the gradient of ln u(μ)."""


class _Hidden(NamedTuple):
    """The share of a clump that lies in gaps or beyond its disc, and its sums of q times 1, x, y,
    x² − y² and x y."""

    share: float
    weight: float
    x: float
    y: float
    plus: float
    cross: float


@inlined
def _first_from(values: Floats, least: float) -> int:
    low, high = 0, len(values)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if values[middle] < least else (low, middle)
    return low


@inlined
def _place(number: int) -> int:
    """Where a star's value in the first row of its block is."""
    return number // WIDTH * _BLOCK + number % WIDTH


@kernel
def gather(field: Surroundings, clumps: Record, number: int, constants: Constants) -> Blocks:
    """The stars within a clump's reach that have a similar motion, with the parts of u(μ)."""
    c, clump = constants[0], clumps[number]
    x, y, u, v = clump.x, clump.y, clump.pmra, clump.pmdec
    scale, variance = clump.error_scale, clump.variance
    major = clump.radius * math.exp(math.asinh(math.hypot(clump.plus, clump.cross)) / 2)
    reach = min(c.REACH * major, max(c.EXTENT * major, field.ample_reach))
    reach = max(reach, field.least_reach)
    position, motion, covariance = field.position, field.motion, field.covariance
    start, stop = _first_from(position[0], x - reach), _first_from(position[0], x + reach)
    stars, count, margin = np.empty(stop - start + 1, np.int64), 0, variance + c.MOTION_MARGIN
    for i in range(np.uint64(start), np.uint64(stop)):
        dx, dy, du, dv = position[0, i] - x, position[1, i] - y, motion[0, i] - u, motion[1, i] - v
        uu, vv = covariance[0, i] * scale + margin, covariance[2, i] * scale + margin
        alike = du * du * vv + dv * dv * uu < c.MOTION_CHI2 * uu * vv
        stars[count] = i
        count += (dx * dx + dy * dy < reach * reach) & alike
    values = np.empty(-(-count // WIDTH) * _BLOCK, np.float32)
    for at in range(max(len(values) - _BLOCK, 0), len(values), WIDTH):
        store(values, at, 0)
    for star in range(count):
        i, at = stars[star], _place(star)
        values[at + _X], values[at + _Y] = position[0, i] - x, position[1, i] - y
        values[at + _U], values[at + _V] = motion[0, i], motion[1, i]
        values[at + _UU], values[at + _UV] = covariance[0, i], covariance[1, i]
        values[at + _VV], values[at + _PEAK] = covariance[2, i], field.odds[i]
    for at in range(0, len(values), _BLOCK):
        # An unused lane has no odds, and needs only a covariance that can be inverted.
        of_u, of_v = (maximum(load(values, at + _UU), 1e-6), maximum(load(values, at + _VV), 1e-6))
        matrix = of_u * scale + variance, load(values, at + _UV) * scale, of_v * scale + variance
        odds = load(values, at + _PEAK)
        for row, lanes in enumerate(motion_kernel(filled(u), filled(v), matrix, field.max_pm, c)):
            store(values, at + _UU + row * WIDTH, lanes)
        store(values, at + _PEAK, odds * load(values, at + _PEAK))
    points = field.few_points if clump.richness < c.RICH else field.many_points
    blocks = Blocks(stars[:count], values, x, y, reach, points)
    _take_template(field, blocks, clump.template)
    return blocks


@inner
def _take_template(field: Surroundings, blocks: Blocks, template: int) -> None:
    for star in range(len(blocks.stars)):
        cell = field.cells[blocks.stars[star]]
        blocks.values[_place(star) + _RATIO] = field.ratio[cell, template]


@inlined
def _ellipse(clump: Record) -> tuple[float, float, float]:
    """xx, xy and yy of the matrix Q of determinant 1 for which r² = dᵀQd / a²."""
    mean = math.sqrt(1 + clump.plus**2 + clump.cross**2)
    return mean - clump.plus, -clump.cross, mean + clump.plus


@inlined
def _model(blocks: Blocks, clump: Record) -> tuple[float, ...]:
    """What `_factors` needs of a clump."""
    (xx, xy, yy), unit = _ellipse(clump), 1 / clump.radius**2
    x, y, shape = clump.x - blocks.x, clump.y - blocks.y, (xx * unit, 2 * xy * unit, yy * unit)
    return (x, y, *shape, unit / math.pi, clump.pmra, clump.pmdec)


@inlined
def _factors(values: Singles, at: int, model: tuple[float, ...], freedom: int) -> _Factors:
    x, y, xx, xy, yy, central, u, v = model
    dx, dy = load(values, at + _X) - x, load(values, at + _Y) - y
    taper = 1 / (1 + dx * (xx * dx + xy * dy) + yy * dy * dy)
    of_motion = load(values, at + _UU), load(values, at + _UV), load(values, at + _VV)
    of_cut = load(values, at + _PEAK), load(values, at + _CUT_U), load(values, at + _CUT_V)
    du, dv = load(values, at + _U) - u, load(values, at + _V) - v
    moving, weight, pull_u, pull_v = student(du, dv, of_motion + of_cut, freedom)
    return _Factors(dx, dy, taper, central * taper * taper, moving, weight, pull_u, pull_v)


@inner
def _hidden(field: Surroundings, blocks: Blocks, clump: Record) -> _Hidden:
    (xx, xy, yy), points = _ellipse(clump), blocks.points.shape[1]
    scale = clump.radius / math.sqrt(xx + yy + 2)
    share = weight = x = y = plus = cross = 0.0
    for point in range(points):
        a, b = blocks.points[0, point], blocks.points[1, point]
        dx, dy = scale * ((yy + 1) * a - xy * b), scale * ((xx + 1) * b - xy * a)
        at_x, at_y = clump.x + dx, clump.y + dy
        within = (at_x - blocks.x) ** 2 + (at_y - blocks.y) ** 2 < blocks.reach**2
        if not (within and covers(field.mask, field.frame, at_x, at_y)):
            q = 1 / (points * (1 + a * a + b * b))
            share, weight, x, y = share + 1 / points, weight + q, x + q * dx, y + q * dy
            plus, cross = plus + q * (dx * dx - dy * dy), cross + q * dx * dy
    # Whatever the points say, one of them is observed, so that λ stays finite.
    return _Hidden(min(share, 1 - 1 / points), weight, x, y, plus, cross)


@inner
def _step_richness(blocks: Blocks, clump: Record, fraction: float, c: Constants) -> None:
    """One step of Newton's method for λ, as in `rivals._single_amplitudes`."""
    model, values, richness = _model(blocks, clump), blocks.values, clump.richness
    first = second = filled(0)
    for at in range(0, len(values), _BLOCK):
        star = _factors(values, at, model, c.FREEDOM)
        odds = star.profile * star.moving * load(values, at + _RATIO)
        share = odds / (1 + richness * odds)
        first, second = first + share, second + share * share
    slope = total(first) + 0.0
    change = slope * (slope - fraction) / (fraction * total(second) + 1e-30)
    clump.richness = max(richness + change, c.DAMPING)


@inlined
def _within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@inner
def _step(
    field: Surroundings, blocks: Blocks, clump: Record, hidden: _Hidden, c: Constants
) -> None:
    """The step of expectation-maximisation in `fit.improve`."""
    model, values, richness = _model(blocks, clump), blocks.values, clump.richness
    of_p = of_pp = of_q = x = y = plus = cross = pull_u = pull_v = of_uu = of_uv = of_vv = filled(0)
    for at in range(0, len(values), _BLOCK):
        star = _factors(values, at, model, c.FREEDOM)
        odds = richness * star.profile * star.moving * load(values, at + _RATIO)
        p = odds / (1 + odds)
        q, w = p * star.taper, p * star.weight
        of_p, of_pp, of_q = of_p + p, of_pp + p * p, of_q + q
        x, y = x + q * star.dx, y + q * star.dy
        plus += q * (star.dx * star.dx - star.dy * star.dy)
        cross += q * star.dx * star.dy
        pull_u, pull_v = pull_u + p * star.pull_u, pull_v + p * star.pull_v
        of_uu += w * load(values, at + _UU)
        of_uv += w * load(values, at + _UV)
        of_vv += w * load(values, at + _VV)
    stars = total(of_p) + richness * hidden.share + 1e-9
    weight, certain, radius = total(of_q) + richness * hidden.weight, total(of_pp), clump.radius

    length = 1 / (weight + c.DAMPING)
    clump.x = _within(clump.x + length * (total(x) + richness * hidden.x), field.half_width)
    clump.y = _within(clump.y + length * (total(y) + richness * hidden.y), field.half_width)

    prior = 1 / c.RADIUS_SPREAD**2
    slope = 2 * stars - 4 * weight - prior * math.log(radius / field.usual_radius)
    growth = _within(slope / (c.PLUMMER_INFORMATION * stars + prior), c.MAX_STEP)
    clump.radius = min(max(radius * math.exp(growth), c.MIN_RADIUS), c.MAX_RADIUS)

    unit = 1 - (c.ROUND_BELOW / max(certain, c.ROUND_BELOW)) ** 2
    unit /= max(stars - weight, 1e-9) * radius**2
    clump.plus = _within(unit * (total(plus) + richness * hidden.plus), c.MAX_SHEAR)
    clump.cross = _within(2 * unit * (total(cross) + richness * hidden.cross), c.MAX_SHEAR)

    u, v = total(pull_u), total(pull_v)
    uu, uv, vv = total(of_uu) + c.DAMPING, total(of_uv) + 0.0, total(of_vv) + c.DAMPING
    length, limit = 1 / (uu * vv - uv * uv), c.BEYOND_CUT * field.max_pm
    clump.pmra = _within(clump.pmra + length * (vv * u - uv * v), limit)
    clump.pmdec = _within(clump.pmdec + length * (uu * v - uv * u), limit)


@inner
def _likelihood(blocks: Blocks, clump: Record, c: Constants) -> tuple[float, ...]:
    """Σ ln(1 + odds), Σ p², and Σ p² C⁻¹. It also notes each star's odds without its template."""
    model, values, gain = _model(blocks, clump), blocks.values, 0.0
    certain = uu = uv = vv = filled(0)
    for at in range(0, len(values), _BLOCK):
        star, ratio = _factors(values, at, model, c.FREEDOM), load(values, at + _RATIO)
        odds = clump.richness * star.profile * star.moving
        store(values, at + _ODDS, odds)
        odds *= ratio
        p = odds / (1 + odds)
        p *= p
        gain, certain, uu = gain + total(log1p(odds)), certain + p, uu + p * load(values, at + _UU)
        uv, vv = uv + p * load(values, at + _UV), vv + p * load(values, at + _VV)
    return gain, total(certain) + 0.0, total(uu) + 0.0, total(uv) + 0.0, total(vv) + 0.0


@kernel
def template_gains(ratio: Singles, cells: Ints, odds: Floats, logs: Floats) -> None:
    """Add Σᵢ ln(1 + oddsᵢ ratioᵢ) to each template's log prior, and normalise it to a posterior.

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
    field: Surroundings, blocks: Blocks, clumps: Record, number: int, constants: Constants
) -> Floats:
    """(2, T): each template's log prior, as in `priors.motion_prior`, and its log posterior."""
    c, clump, logs = constants[0], clumps[number], np.empty((2, len(field.nearness)))
    _, _, uu, _, vv = _likelihood(blocks, clump, c)
    variance = 2 / (uu + vv + 1)
    for template in range(logs.shape[1]):
        near, density, flat = field.nearness[template], 0.0, 1.0
        apart = (clump.pmra - field.reflex[0] * near) ** 2
        apart += (clump.pmdec - field.reflex[1] * near) ** 2
        for orbit in range(len(c.ORBITS)):
            share, speed = c.ORBITS[orbit, 0], c.ORBITS[orbit, 1]
            spread = 2 * ((speed * near / field.km_s) ** 2 + variance)
            flat -= share
            if apart < 30 * spread:
                density += share / (math.pi * spread) * math.exp(-apart / spread)
        density += flat / (2 * field.max_pm) ** 2
        logs[0, template] = logs[1, template] = math.log(density * field.template_prior[template])
    cells, odds, count = np.empty(len(blocks.stars), np.int64), np.empty(len(blocks.stars)), 0
    for star in range(len(blocks.stars)):
        cells[count] = field.cells[blocks.stars[star]]
        odds[count] = blocks.values[_place(star) + _ODDS]
        count += odds[count] > c.NEGLIGIBLE
    template_gains(field.ratio, cells[:count], odds[:count], logs[1])
    return logs


@kernel
def climb(
    field: Surroundings,
    clumps: Record,
    summaries: Record,
    steps: int,
    choose: bool,
    constants: Constants,
) -> None:
    """Improve clumps in place, and fill in the summary of each."""
    c = constants[0]
    for number in range(len(clumps)):
        clump, own = clumps[number], summaries[number]
        blocks = gather(field, clumps, number, constants)
        if choose:
            logs, best = template_chances(field, blocks, clumps, number, constants), 0
            for template in range(logs.shape[1]):
                best = template if logs[1, template] > logs[1, best] else best
            clump.template, clump.template_volume = best, logs[0, best] - logs[1, best]
            _take_template(field, blocks, clump.template)
        for step in range(steps + 1):
            hidden = _hidden(field, blocks, clump)
            own.fraction = 1 - hidden.share
            _step_richness(blocks, clump, own.fraction, c)
            if step < steps:
                _step(field, blocks, clump, hidden, c)
        gain, own.certain, own.uu, own.uv, own.vv = _likelihood(blocks, clump, c)
        own.log_likelihood = gain - clump.richness * own.fraction


@kernel
def unit_odds(
    field: Surroundings, blocks: Blocks, clumps: Record, constants: Constants
) -> tuple[Singles, float]:
    """The odds of the first clump's stars for a richness of 1, padded to whole blocks, and f."""
    c, values, model = constants[0], blocks.values, _model(blocks, clumps[0])
    odds = np.empty(len(values) // _BLOCK * WIDTH, np.float32)
    for first in range(0, len(odds), WIDTH):
        at = _place(first)
        star = _factors(values, at, model, c.FREEDOM)
        store(odds, first, star.profile * star.moving * load(values, at + _RATIO))
    return odds, 1 - _hidden(field, blocks, clumps[0]).share
