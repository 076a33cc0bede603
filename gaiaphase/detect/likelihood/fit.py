"""Maximising the likelihood of many clumps at once, and the statistic that ranks them."""

from dataclasses import replace

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood import priors
from gaiaphase.detect.likelihood.background import Background
from gaiaphase.detect.likelihood.photometry import Templates
from gaiaphase.detect.likelihood.signal import Clumps, plummer_term
from gaiaphase.detect.likelihood.terms import Pairs, Terms
from gaiaphase.sky.tiling import HALF_WIDTH_DEG

_STARS_AT_ONCE = 2048


def improve(
    background: Background, clumps: Clumps, steps: int, *, choose: bool = True, uniform: bool = True
) -> Clumps:
    """Choose each clump's template, if asked; take some steps uphill; and set its ts.

    A `uniform` part takes the outskirts of a clump that is still too small, so it comes in late.
    """
    parts = []
    for group, pairs in Pairs.in_groups(background, clumps):
        if not uniform:
            pairs.area = np.full(len(group), 1e12)  # No amplitude is worth the stars it predicts.
        terms = pairs.terms(group)
        if choose:
            prior, posterior = template_chances(pairs, group, terms)
            best = posterior.argmax(axis=1)
            volume = (prior - posterior)[np.arange(len(best)), best]
            group = replace(group, template=best, template_volume=volume)
        ratio = pairs.template_ratio(group)
        terms = terms._replace(ratio=terms.motion_ratio * ratio)
        for _ in range(steps):
            group = _step(pairs, group, terms)
            terms = pairs.terms(group, ratio)
        group = _with_amplitudes(pairs, group, terms)
        odds = pairs.odds(group, terms)
        log_likelihood = pairs.sums(np.log1p(odds)) - group.richness * terms.fraction
        ts = 2 * (log_likelihood + log_volume(pairs, group, odds, terms.fraction))
        parts.append(replace(group, ts=ts))
    return Clumps.join(parts)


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
    owner = np.repeat(np.arange(len(clumps)), pairs.sizes)
    return prior, template_posterior(templates, prior, pairs.cells, odds / ratio, owner)


def template_posterior(
    templates: Templates, prior: Floats, cells: Ints, odds: Floats, owner: Ints
) -> Floats:
    """The same, from each star's cell, its odds without a template, and its row of `prior`."""
    # Stars that no template could make members add the same to each, near enough.
    useful, posterior = np.flatnonzero(odds > c.NEGLIGIBLE_ODDS), prior.copy()
    for start in range(0, len(useful), _STARS_AT_ONCE):
        chosen = useful[start : start + _STARS_AT_ONCE]
        gains = templates.ratio[cells[chosen]]
        gains *= odds[chosen, None].astype(np.float32)
        gains += 1
        belongs = (owner[chosen] == np.arange(len(prior))[:, None]).astype(np.float32)
        posterior += belongs @ np.log(gains, out=gains)
    posterior -= posterior.max(axis=1, keepdims=True)
    return np.asarray(posterior - np.log(np.exp(np.maximum(posterior, -100)).sum(axis=1))[:, None])


def amplitudes(
    sums: Floats, first: Floats, second: Floats, total_a: Floats, total_b: Floats | float
) -> tuple[Floats, Floats]:
    """One step of Newton's method for the amplitudes of two components; neither becomes negative.

        ln L = Σᵢ ln(1 + first × Aᵢ + second × Bᵢ) − first × ∫A − second × ∫B

    With aᵢ = Aᵢ / (1 + first × Aᵢ + second × Bᵢ), and bᵢ alike, `sums` has the rows Σa, Σb, Σa²,
    Σab and Σb². The gradient is Σa − ∫A and Σb − ∫B, and the last three are minus the Hessian.
    """
    a, b, aa, ab, bb = sums
    aa, bb, slope_a, slope_b = aa + 1e-12, bb + 1e-12, a - total_a, b - total_b
    change = (aa * slope_b - ab * slope_a) / (aa * bb - c.NEWTON_DAMPING * ab * ab)
    change = np.maximum(change, -second)
    own = (slope_a - ab * change) / aa
    # From above, Newton's method overshoots. A fall is held to what a Poisson mean would do.
    own = np.where(own < 0, own * first / (first - own), own)
    return np.maximum(first + own, c.MIN_RICHNESS), second + change


def log_volume(pairs: Pairs, clumps: Clumps, odds: Floats, fraction: Floats) -> Floats:
    """ln V: Laplace's approximation of the integral over the parameters (Kass & Raftery 1995).

        V = prior × σ²(centre) × σ(ln a) × σ(ln λ) × √|C(motion)| / `REFERENCE_VOLUME`

    The errors follow from n = Σ p², the number of certain members. V marks down the kinds of clump
    for which chance has the most tries, such as a few bright stars in a knot.
    """
    certain = (odds / (1 + odds)) ** 2
    stars, uu, uv, vv = pairs.sums([certain, *(certain * pairs.kernel.precision)])
    information = c.PLUMMER_INFORMATION * stars + 1
    return np.asarray(
        np.log(clumps.radius**2 / information)
        - 0.5 * np.log(((uu + 1) * (vv + 1) - uv * uv) * information * (stars + 1))
        + priors.log_radius_prior(pairs.background.field, clumps.radius)
        + priors.log_richness_prior(clumps.richness * fraction)
        + priors.log_fraction_prior(fraction)
        + clumps.template_volume
        - c.REFERENCE_VOLUME
    )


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
    """A step of expectation-maximisation (Dempster, Laird & Rubin 1977).

    A Plummer profile is Student's t with two degrees of freedom, so a star has the weight p q in
    position, as it has p w in motion (Lange, Little & Taylor 1989). With offsets (x, y):

        Δ centre = k Σ p q (x, y) / Σ p q
        Δ ln a   = (Σ p (2 − 4 q) − ln(a / a₀) / s²) / (⁴⁄₃ Σ p / k + 1 / s²)
        e₊, e×   = Σ p q (x² − y², 2 x y) / (a² Σ p (1 − q)) × (1 − (`ROUND_BELOW` / Σ p²)²)
        Δ motion = k (Σ p w C⁻¹)⁻¹ Σ p gradient

    a₀ and s are the prior's. k = √(Σ p / Σ p²) lengthens the step where memberships are uncertain.
    The unobserved part of the profile is filled in with its expected stars, so that an edge or a
    gap does not move the centre or shrink the radius.
    """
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
