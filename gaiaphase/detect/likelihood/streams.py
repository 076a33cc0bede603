"""Whether a clump is a band instead, or the core of one, as a dwarf with tidal tails is."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.background import Background
from gaiaphase.detect.likelihood.bands import Band, BandFit, Core, comoving, fit_band
from gaiaphase.detect.likelihood.fit import amplitudes, improve
from gaiaphase.detect.likelihood.loops.clump_loops import template_gains
from gaiaphase.detect.likelihood.priors import motion_prior
from gaiaphase.detect.likelihood.refit import Fit
from gaiaphase.detect.likelihood.signal import Clumps
from gaiaphase.detect.likelihood.strips import best_strip
from gaiaphase.detect.likelihood.terms import Pairs
from gaiaphase.detect.likelihood.traits import isochrone
from gaiaphase.detect.likelihood.unevenness import explained, scatter


class Segment(NamedTuple):
    """A finished band."""

    band: Band
    ts: float
    stars: Ints
    probability: Floats
    """Of those stars, which are all that may belong to it."""
    distance: float
    has_core: bool
    """Whether the clump may stand beside it."""


Outcome = tuple[Segment, Background]


def find_band(fit: Fit, sigma: float) -> Outcome | None:
    """The band through a clump, if there is one, and the background with that band in it.

    A strip must first stand out by `sigma`. With h = `BAND_PENALTY`, the band is:

        absent   unless ln L(both) > ln L(clump) + h
        tails    if the clump's centre is then `CORE_CONTRAST` times as dense as the band is there
        alone    otherwise, if ln L(band) > ln L(clump) + `BAND_MARGIN`

    A rich dwarf departs from its profile by more than h, which therefore grows with its ln L.
    """
    background, clump = fit.fitted, fit.clump
    if (strip := _strip(background, clump, sigma)) is None:
        return None
    share, penalty = c.BAND_PENALTY
    least = share * max(clump.ts.item(), 0) + penalty
    alone, joint = _both(background, clump, replace(strip, core=clump.richness.item() / 2))
    if joint.log_likelihood < alone + least:
        return None

    # The background has taken in much of any band. Only without those stars is the contest fair.
    ordinary, left = fit.background, (1 - _probability(background, joint)) * (1 - fit.probability)
    unclaimed, mixture = ordinary.unclaimed, ordinary.mixture
    ordinary = Background.fit(ordinary.field, unclaimed * left, unclaimed, mixture)
    background = ordinary.normalised(clump.motion, clump.motion_variance.item())
    clump = improve(background, clump.without_template(), c.REFIT_STEPS)
    alone, joint = _both(background, clump, replace(joint.band, template=clump.template.item()))
    if joint.log_likelihood < alone + least:
        return None
    single = fit_band(background, replace(joint.band, core=0), joint.stars, c.BAND_STEPS)
    there = joint.band.density(*joint.band.frame(clump.position))
    dense = joint.band.core / (np.pi * clump.radius**2) > c.CORE_CONTRAST * there
    if dense and joint.log_likelihood > single.log_likelihood + penalty:
        # The uniform part moves with the band, and may gain by that alone.
        own_gain = (np.log1p(joint.odds) - joint.odds / (1 + joint.odds)).sum()
        gain = min(joint.log_likelihood - alone, own_gain)
        tails, rest = _segment(ordinary, joint, 2 * gain, has_core=True)
        return (tails, rest) if tails.ts > 2 * least else None
    return _polished(ordinary, single) if single.log_likelihood > alone + c.BAND_MARGIN else None


def may_be_stream(background: Background, clump: Clumps) -> bool:
    """Whether a strip through a clump stands out as that of a listed stream would."""
    own = background.normalised(clump.motion, clump.motion_variance.item())
    return _strip(own, clump, c.STREAM_SIGMA) is not None


def _strip(background: Background, clump: Clumps, sigma: float) -> Band | None:
    others = np.zeros((2, 1)), clump.motion_variance.item(), clump.template.item(), 1.0
    band = Band(clump.position, 0, 1, np.zeros(3), clump.motion, *others)
    stars = comoving(background, band)
    ratio = _ratio(background, band, stars) * background.templates.of(stars, band.template)
    return best_strip(background.field, clump, band, stars, ratio, sigma)


def _both(background: Background, clump: Clumps, band: Band) -> tuple[float, BandFit]:
    """ln L of the clump with a uniform part over the whole field; and the fit of a band with it."""
    pairs, own = Pairs.of(background, clump), np.zeros(len(background.odds))
    area = background.field.grid.area()
    own[pairs.star] = pairs.profile * pairs.ratio
    stars, ratio = background.comoving(clump.motion, clump.motion_variance.item())
    ratio *= background.templates.of(stars, clump.template.item())
    richness, uniform, both = clump.richness, clump.uniform, np.array([own[stars], ratio])
    for _ in range(c.SINGLE_STEPS):
        a, b = both / (1 + np.append(richness, uniform) @ both)
        sums = np.array([[a.sum()], [b.sum()], [a @ a], [a @ b], [b @ b]])
        richness, uniform = amplitudes(sums, richness, uniform, pairs.fraction, area)
    alone = np.log1p(richness * own[stars] + uniform * ratio).sum()
    alone -= (richness * pairs.fraction + uniform * area).item()
    band = replace(band, uniform=uniform.item() / 2 + 1)
    near = np.zeros(len(own), dtype=bool)
    near[stars] = near[comoving(background, band)] = True
    stars, core = np.flatnonzero(near), Core(own, pairs.fraction)
    return float(alone), fit_band(background, band, stars, c.BAND_STEPS, core)


def _polished(background: Background, fitted: BandFit) -> Outcome:
    """Fit the background without the band's stars, the band's template, and the band, in turn."""
    field, unclaimed = background.field, background.unclaimed
    for _ in range(c.BAND_REFITS):
        weights = unclaimed * (1 - _probability(background, fitted))
        background = Background.fit(field, weights, unclaimed, background.mixture)
        band = fitted.band
        own = background.normalised(band.motion_at(field.stars.position), band.variance)
        band = replace(band, template=int(_posterior(own, fitted).argmax()))
        fitted = fit_band(own, band, comoving(own, band), c.BAND_STEPS)
    stars, band = fitted.stars, fitted.band
    ratio = _ratio(own, band, stars) * own.templates.of(stars, band.template)
    # Against the uniform part alone, which then takes what it can of the band's stars.
    even, area = band.uniform + _probability(background, fitted).sum() / 2, field.grid.area()
    for _ in range(c.JOINT_STEPS):
        even *= (ratio / (1 + even * ratio)).sum() / area
    without = max(np.log1p(even * ratio).sum() - even * area, 0)
    return _segment(background, fitted, 2 * (fitted.log_likelihood - without), has_core=False)


def _segment(background: Background, fitted: BandFit, ts: float, *, has_core: bool) -> Outcome:
    p = _probability(background, fitted)
    away = isochrone(background, _posterior(background, fitted), p).figures["distance"]
    band, stars = fitted.band, fitted.stars
    ratio = _ratio(background, band, stars) * background.templates.of(stars, band.template)
    ridge = band.density(*band.frame(background.field.stars.position[:, stars])) @ p[stars]
    # Its own stars are no part of the field, also if only a core's were left out so far.
    others = replace(background, weights=np.minimum(background.weights, 1 - p))
    varied = scatter(others, stars, ratio, ridge / (p.sum() + 1e-9), 4 * band.width)
    ts -= explained(p, max(c.BAND_UNEVENNESS, c.SCATTER_FACTOR * varied))
    own = np.flatnonzero(p > c.MIN_PROBABILITY)
    return Segment(band, float(ts), own, p[own], away, has_core), background.with_object(p)


def _probability(background: Background, fitted: BandFit) -> Floats:
    probability = np.zeros(len(background.odds))
    probability[fitted.stars] = fitted.odds / (1 + fitted.odds)
    return probability


def _posterior(background: Background, fitted: BandFit) -> Floats:
    """The log posterior of each template."""
    band, stars, templates = fitted.band, fitted.stars, background.templates
    odds = band.density(*band.frame(background.field.stars.position[:, stars]))
    odds *= _ratio(background, band, stars)
    moving = motion_prior(background.field, band.motion, c.MOTION_MARGIN, templates.modulus)
    logs, useful = np.log(moving * templates.prior), np.flatnonzero(odds > c.NEGLIGIBLE_ODDS)
    template_gains(templates.ratio, templates.cells[stars[useful]], odds[useful], logs)
    return np.asarray(logs)


def _ratio(background: Background, band: Band, stars: Ints) -> Floats:
    """u/b of some stars for a density of 1, without the template."""
    return background.motion_ratio(
        stars, band.motion_at(background.field.stars.position), band.variance
    )
