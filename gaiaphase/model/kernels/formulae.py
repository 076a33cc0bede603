"""Formulae for a block of stars or for one point, which several loops share."""

import math

from gaiaphase.arrays import Floats
from gaiaphase.compiled import Constants, inlined
from gaiaphase.compiled.lanes import Lanes, any_above, exp, filled, maximum, sqrt, where_above


@inlined
def _beyond(z: Lanes) -> tuple[Lanes, Lanes]:
    """1 − Φ(z), to 1e-7 (Abramowitz & Stegun 1964, 26.2.17), and φ(z)."""
    k, bell = (
        1 / (1 + 0.2316419 * maximum(z, 0 - z)),
        exp(-0.5 * z * z) * (1 / math.sqrt(2 * math.pi)),
    )
    tail = 1.781477937 + k * (-1.821255978 + k * 1.330274429)
    tail = bell * k * (0.319381530 + k * (-0.356563782 + k * tail))
    return where_above(z, 0, tail, 1 - tail), bell


@inlined
def _inside_cut(motion: Lanes, variance: Lanes, max_pm: float, c: Constants) -> tuple[Lanes, Lanes]:
    """One axis's factor of S, and its ∂ ln S / ∂ motion: see `terms.inside_cut`."""
    spread, room = (
        sqrt(variance * (c.FREEDOM / (c.FREEDOM - 2))),
        max_pm - maximum(motion, 0 - motion),
    )
    if not any_above(c.CUT_REACH * spread, room):
        return filled(1), filled(0)
    unit = 1 / spread
    (above, high), (below, low) = (
        _beyond((max_pm - motion) * unit),
        _beyond((max_pm + motion) * unit),
    )
    share = where_above(c.CUT_REACH * spread, room, maximum(1 - above - below, c.NEGLIGIBLE), 1)
    return share, where_above(c.CUT_REACH * spread, room, (low - high) * unit / share, 0)


@inlined
def motion_kernel(
    u: Lanes, v: Lanes, covariance: tuple[Lanes, ...], max_pm: float, c: Constants
) -> tuple[Lanes, ...]:
    """The parts of `terms.Motion` that a star keeps in a fit: C⁻¹, the peak of u, and ∂ ln S."""
    uu, uv, vv = covariance
    (share_u, cut_u), (share_v, cut_v) = (
        _inside_cut(u, uu, max_pm, c),
        _inside_cut(v, vv, max_pm, c),
    )
    inverse = 1 / (uu * vv - uv * uv)
    peak = sqrt(inverse) / (2 * math.pi * share_u * share_v)
    return vv * inverse, 0 - uv * inverse, uu * inverse, peak, cut_u, cut_v


@inlined
def student(du: Lanes, dv: Lanes, kernel: tuple[Lanes, ...], freedom: int) -> tuple[Lanes, ...]:
    """u(μ) at an offset from the mean, the star's `student_weight`, and the gradient of ln u."""
    uu, uv, vv, density, cut_u, cut_v = kernel
    pull_u, pull_v = uu * du + uv * dv, uv * du + vv * dv
    base = freedom / (freedom + pull_u * du + pull_v * dv)
    square, power, weight = base, freedom // 2 + 1, base * (1 + 2 / freedom)
    if freedom % 2:
        density *= sqrt(base)
    while power:
        if power % 2:
            density *= square
        square, power = square * square, power // 2
    return density, weight, pull_u * weight - cut_u, pull_v * weight - cut_v


@inlined
def covers(mask: Floats, frame: Floats, x: float, y: float) -> float:
    """`SkyGrid.covers`, from its bordered mask and its `frame`."""
    column, row = (x - frame[0]) * frame[2] + 1, (y - frame[1]) * frame[3] + 1
    inside = 0 < column < len(mask) and 0 < row < len(mask)
    return float(mask[int(column), int(row)]) if inside else 0.0


@inlined
def between(nodes: Floats, value: float) -> tuple[int, float]:
    """The node below a value, and the share of the next one in a linear interpolation."""
    below = 0
    for node in range(1, len(nodes) - 1):
        below += value >= nodes[node]
    if len(nodes) < 2:
        return 0, 0.0
    return below, min(max((value - nodes[below]) / (nodes[below + 1] - nodes[below]), 0.0), 1.0)
