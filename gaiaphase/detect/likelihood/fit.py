"""Maximising the likelihood of many clumps at once, and the statistic that ranks them."""

from dataclasses import replace

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.detect.likelihood import priors
from gaiaphase.detect.likelihood.clumps import Clumps
from gaiaphase.detect.likelihood.model import Model
from gaiaphase.detect.likelihood.pairs import Pairs, Terms
from gaiaphase.sky.tiling import HALF_WIDTH_DEG

PLUMMER_INFORMATION = 4 / 3
"""What one star says of the centre, in half-light radii, and of the logarithm of the size."""
ROUND_BELOW = 40.0
"""Clumps of fewer members than this are fitted as circles."""
REFERENCE = np.log((0.5 / 60) ** 2 * 0.1**2 * 0.3 * 0.3 * 0.01)
"""The log of the prior volume at which ts is the plain likelihood ratio: a centre known to 0.5′,
a motion to 0.1 mas/yr, size and count to 30%, and a template and motion of prior density 0.01."""

_SCAN_AT_ONCE = 2048
_PROHIBITIVE = 1e12


def improve(
    model: Model, clumps: Clumps, steps: int, *, scan: bool = True, sheet: bool = True
) -> Clumps:
    """Choose each clump's template, if `scan`, then take some steps uphill and score the result.

    A `sheet` takes the outskirts of a clump that is still too small, so it comes in late.
    """
    parts = []
    for group, pairs in Pairs.in_groups(model, clumps):
        if not sheet:
            pairs.area = np.full(len(group), _PROHIBITIVE)
        if scan:
            group = _choose_template(pairs, group)
        ratio = pairs.ratio(group)
        for _ in range(steps):
            group = _step(pairs, group, ratio)
        parts.append(_scored(pairs, group, ratio))
    return Clumps.join(parts)


def template_weights(pairs: Pairs, clumps: Clumps, terms: Terms) -> tuple[Floats, Floats]:
    """(S, T) each: the log prior of every template with the clump's motion, and its posterior."""
    scene, templates, ratio = pairs.model.scene, pairs.model.templates, pairs.ratio(clumps)
    odds = pairs.odds(clumps, terms, ratio)
    certain = (odds / (1 + odds)) ** 2
    variance = 2 / (pairs.sums(certain * (pairs.precision[0] + pairs.precision[2])) + 1)
    moving = priors.motion_prior(
        clumps.motion[:, :, None], variance[:, None], templates.modulus, scene.reflex, scene.max_pm
    )
    prior = np.log(moving * templates.prior)
    odds /= ratio
    # Stars that no template could make members add the same to each, near enough.
    useful = np.flatnonzero(odds > 3e-4 * pairs.spread(np.minimum(pairs.sums(odds), 3)) / 3)
    owner, posterior = np.repeat(np.arange(len(clumps)), pairs.sizes), prior.copy()
    for start in range(0, len(useful), _SCAN_AT_ONCE):
        chosen = useful[start : start + _SCAN_AT_ONCE]
        gains = templates.table[pairs.cells[chosen]]
        gains *= odds[chosen, None].astype(np.float32)
        gains += 1
        belongs = (owner[chosen] == np.arange(len(clumps))[:, None]).astype(np.float32)
        posterior += belongs @ np.log(gains, out=gains)
    posterior -= posterior.max(axis=1, keepdims=True)
    total = np.exp(np.maximum(posterior, -100)).sum(axis=1, keepdims=True)
    return prior, posterior - np.log(total)


def _choose_template(pairs: Pairs, clumps: Clumps) -> Clumps:
    prior, posterior = template_weights(pairs, clumps, pairs.terms(clumps))
    best = posterior.argmax(axis=1)
    penalty = (prior - posterior)[np.arange(len(best)), best]
    return replace(clumps, template=best, penalty=penalty)


def amplitudes(
    sums: Floats, first: Floats, second: Floats, costs: tuple[Floats, Floats]
) -> tuple[Floats, Floats]:
    """One Newton step towards the most likely amplitudes of two components; neither is negative.

    `sums` has five rows: over the stars, of each component's density at unit amplitude over the
    total density, and of the three products of these. `costs` are the components' integrals.
    """
    a, b, aa, ab, bb = sums
    aa, bb = aa + 1e-12, bb + 1e-12
    slope_a, slope_b = a - costs[0], b - costs[1]
    change = (aa * slope_b - ab * slope_a) / (aa * bb - 0.98 * ab * ab)
    # From above, Newton's method overshoots. A fall is held to what a Poisson mean would do.
    change = np.maximum(change, -second)
    own = (slope_a - ab * change) / aa
    own = np.where(own < 0, own * first / (first - own), own)
    return np.maximum(first + own, 0.3), second + change


def _with_amplitudes(pairs: Pairs, clumps: Clumps, terms: Terms, ratio: Floats) -> Clumps:
    like = terms.likeness * ratio
    b = like / (
        1 + like * (pairs.spread(clumps.count) * terms.profile + pairs.spread(clumps.sheet))
    )
    a = b * terms.profile
    sums = pairs.sums(np.array([a, b, a * a, a * b, b * b]))
    count, sheet = amplitudes(sums, clumps.count, clumps.sheet, (pairs.share(terms), pairs.area))
    return replace(clumps, count=count, sheet=sheet)


def _step(pairs: Pairs, clumps: Clumps, ratio: Floats) -> Clumps:
    """A step of expectation-maximisation, lengthened where memberships are uncertain.

    The part of the profile that is not seen is filled in with its expected stars, so that an edge
    or a gap does not pull the centre or shrink the size.
    """
    terms = pairs.terms(clumps)
    clumps = _with_amplitudes(pairs, clumps, terms, ratio)
    odds = pairs.odds(clumps, terms, ratio)
    p = odds / (1 + odds)
    held, (x, y) = p * terms.core, terms.offset
    rows = [p, held, held * x, held * y, held * (x * x - y * y), held * x * y, p * p]
    sums = pairs.sums(np.array([*rows, *(p * terms.pull), *(p * terms.weight * pairs.precision)]))
    (x, y), (xx, xy, yy) = terms.quantiles, clumps.shape[:, :, None]
    missing = terms.unseen * (clumps.count[:, None] / pairs.points)
    held = missing / (1 + x * (xx * x + 2 * xy * y) + yy * y * y)
    rows = [missing, held, held * x, held * y, held * (x * x - y * y), held * x * y]
    stars, core, x, y, plus, cross = sums[:6] + np.sum(rows, axis=2) + 1e-9
    boost = np.minimum(np.sqrt(stars / (sums[6] + 1e-9)), 1.8)

    shift = boost * np.array([x, y]) / (core + 0.1)
    position = np.clip(clumps.position + shift, -HALF_WIDTH_DEG, HALF_WIDTH_DEG)
    stiffness = priors.SIZE_SPREAD**-2
    slope = 2 * stars - 4 * core - stiffness * np.log(clumps.size / priors.SIZE)
    growth = np.clip(slope / (PLUMMER_INFORMATION * stars / boost + stiffness), -0.5, 0.5)
    size = np.clip(clumps.size * np.exp(growth), priors.SMALLEST, priors.LARGEST)
    elongation = np.array([plus, 2 * cross]) / (np.maximum(stars - core, 1e-9) * clumps.size**2)
    elongation *= _freedom(sums[6])
    u, v, uu, uv, vv = sums[7:]
    uu, vv = uu + 0.5, vv + 0.5
    turn = np.array([vv * u - uv * v, uu * v - uv * u]) / (uu * vv - uv * uv)
    limit = 1.1 * pairs.model.scene.max_pm
    motion = np.clip(clumps.motion + np.minimum(boost, 1.4) * turn, -limit, limit)
    stretch = np.clip(elongation, -2, 2)
    return replace(clumps, position=position, size=size, stretch=stretch, motion=motion)


def _freedom(members: Floats) -> Floats:
    """How much of a measured elongation is believed."""
    return np.asarray(1 - ROUND_BELOW**2 / np.maximum(members, ROUND_BELOW) ** 2)


def _scored(pairs: Pairs, clumps: Clumps, ratio: Floats) -> Clumps:
    """Set ts: twice the log likelihood ratio, plus twice `log_volume`."""
    terms = pairs.terms(clumps)
    clumps = _with_amplitudes(pairs, clumps, terms, ratio)
    odds, share = pairs.odds(clumps, terms, ratio), pairs.share(terms)
    gain = pairs.sums(np.log1p(odds)) - clumps.count * share
    return replace(clumps, ts=2 * (gain + log_volume(pairs, clumps, odds, share)))


def log_volume(pairs: Pairs, clumps: Clumps, odds: Floats, share: Floats) -> Floats:
    """The log of the prior volume that fits about as well, over that of the reference.

    This is Laplace's approximation of the integral over the parameters. It marks down the kinds
    of clump for which chance has the most tries, such as a few bright stars in a knot.
    """
    certain = (odds / (1 + odds)) ** 2
    stars, uu, uv, vv = pairs.sums(np.array([certain, *(certain * pairs.precision)]))
    information = PLUMMER_INFORMATION * stars + 1
    return np.asarray(
        np.log(clumps.size**2 / information)
        - 0.5 * np.log(((uu + 1) * (vv + 1) - uv * uv) * information * (stars + 1))
        + priors.log_size_prior(clumps.size)
        + priors.log_count_prior(clumps.count * share)
        # A centre beyond the edge of the data can explain any few stars along that edge.
        + 3 * np.log(np.minimum(share / 0.4, 1))
        + clumps.penalty
        - REFERENCE
    )
