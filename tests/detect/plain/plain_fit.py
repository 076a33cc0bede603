"""The fit of clumps in plain NumPy: the oracle of `clump_loops`."""

from dataclasses import replace

import numpy as np
from gaiaphase.detect.likelihood.signal import Clumps, plummer_term
from scipy.special import log_softmax

from gaiaphase.arrays import Floats
from gaiaphase.detect.likelihood.fit import amplitudes, log_volume
from gaiaphase.model import constants as c
from gaiaphase.model import priors
from gaiaphase.model.background import Background
from gaiaphase.sky.tiling import HALF_WIDTH_DEG
from tests.detect.plain.plain_terms import Pairs, Terms


def improve(
    background: Background, clumps: Clumps, steps: int, *, choose: bool = True, uniform: bool = True
) -> Clumps:
    pairs = Pairs.of(background, clumps)
    if not uniform:
        pairs.area = np.full(len(clumps), 1e12)
    if choose:
        prior, posterior = template_chances(pairs, clumps, pairs.terms(clumps))
        best = posterior.argmax(axis=1)
        volume = (prior - posterior)[np.arange(len(best)), best]
        clumps = replace(clumps, template=best, template_volume=volume)
    for _ in range(steps):
        clumps = _step(pairs, clumps, pairs.terms(clumps))
    clumps = _with_amplitudes(pairs, clumps, terms := pairs.terms(clumps))
    odds = pairs.odds(clumps, terms)
    log_likelihood = pairs.sums(np.log1p(odds)) - clumps.richness * terms.fraction
    certain = (odds / (1 + odds)) ** 2
    certain = pairs.sums([certain, *(certain * pairs.kernel.precision)])
    volume = log_volume(background.field, clumps, certain, terms.fraction)
    return replace(clumps, ts=2 * (log_likelihood + volume))


def template_chances(pairs: Pairs, clumps: Clumps, terms: Terms) -> tuple[Floats, Floats]:
    """(S, T) each: the log prior of every template with the clump's motion, and its log posterior.

    ln P(t) = ln prior(t) + ln p(μ | distance of t) + Σᵢ ln(1 + oddsᵢ(t)) + constant
    """
    templates, ratio = pairs.background.templates, pairs.template_ratio(clumps)
    odds, (uu, _, vv) = pairs.odds(clumps, terms), pairs.kernel.precision
    variance = 2 / (pairs.sums((odds / (1 + odds)) ** 2 * (uu + vv)) + 1)
    field, motion = pairs.background.field, clumps.motion[:, :, None]
    moving = priors.motion_prior(field, motion, variance[:, None], templates.modulus)
    prior = np.log(moving * templates.prior)
    plain = (odds / ratio)[:, None]
    gains = np.log1p(plain * templates.ratio[pairs.cells]) * (plain > c.NEGLIGIBLE_ODDS)
    return prior, log_softmax(prior + pairs.sums(gains.T).T, axis=1)


def _with_amplitudes(pairs: Pairs, clumps: Clumps, terms: Terms) -> Clumps:
    """A step in λ and η, whose components are A = profile × ratio and B = ratio."""
    density = pairs.spread(clumps.richness) * terms.profile + pairs.spread(clumps.uniform)
    b = terms.ratio / (1 + terms.ratio * density)
    a = b * terms.profile
    sums = pairs.sums([a, b, a * a, a * b, b * b])
    totals = terms.fraction, pairs.area
    richness, uniform = amplitudes(sums, clumps.richness, clumps.uniform, *totals)
    return replace(clumps, richness=richness, uniform=uniform)


def _step(pairs: Pairs, clumps: Clumps, terms: Terms) -> Clumps:
    """The step that `fit.improve` describes."""
    clumps = _with_amplitudes(pairs, clumps, terms)
    odds = pairs.odds(clumps, terms)
    p = odds / (1 + odds)
    in_motion = [*(p * terms.motion_gradient), *(p * terms.motion_weight * pairs.kernel.precision)]
    on_sky = _moments(p, p * terms.taper, terms.offset)
    *observed, certain, u, v, uu, uv, vv = pairs.sums([*on_sky, p * p, *in_motion])
    missing = terms.unobserved * (clumps.richness[:, None] / pairs.points)
    weight = missing / plummer_term(clumps.shape[:, :, None], terms.quantiles)
    expected = np.sum(_moments(missing, weight, terms.quantiles), axis=2)
    stars, weight, x, y, plus, cross = observed + expected + 1e-9
    boost = np.minimum(np.sqrt(stars / (certain + 1e-9)), c.MAX_BOOST)

    shift = boost * np.array([x, y]) / (weight + c.CENTRE_DAMPING)
    position = np.clip(clumps.position + shift, -HALF_WIDTH_DEG, HALF_WIDTH_DEG)

    prior = c.RADIUS_SPREAD**-2
    slope = (
        2 * stars - 4 * weight - prior * np.log(clumps.radius / pairs.background.field.usual_radius)
    )
    growth = slope / (c.PLUMMER_INFORMATION * stars / boost + prior)
    radius = clumps.radius * np.exp(np.clip(growth, -c.MAX_GROWTH, c.MAX_GROWTH))
    radius = np.clip(radius, c.MIN_RADIUS, c.MAX_RADIUS)

    shear = np.array([plus, 2 * cross]) / (np.maximum(stars - weight, 1e-9) * clumps.radius**2)
    shear *= 1 - c.ROUND_BELOW**2 / np.maximum(certain, c.ROUND_BELOW) ** 2
    shear = np.clip(shear, -c.MAX_SHEAR, c.MAX_SHEAR)

    uu, vv = uu + c.MOTION_DAMPING, vv + c.MOTION_DAMPING
    limit = c.BEYOND_CUT * pairs.background.field.max_pm
    change = np.array([vv * u - uv * v, uu * v - uv * u]) / (uu * vv - uv * uv)
    motion = np.clip(clumps.motion + np.minimum(boost, c.MAX_MOTION_BOOST) * change, -limit, limit)
    return replace(clumps, position=position, radius=radius, shear=shear, motion=motion)


def _moments(p: Floats, weight: Floats, offset: Floats) -> list[Floats]:
    x, y = offset
    return [p, weight, weight * x, weight * y, weight * (x * x - y * y), weight * x * y]
