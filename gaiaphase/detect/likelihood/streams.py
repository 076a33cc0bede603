"""Whether a clump is a band instead, or the core of one, as a dwarf with tidal tails is."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.gaussians import widened
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.background import Background
from gaiaphase.detect.likelihood.bands import Band, BandFit, Core, comoving, fit_band
from gaiaphase.detect.likelihood.fit import amplitudes, improve, template_posterior
from gaiaphase.detect.likelihood.priors import motion_prior
from gaiaphase.detect.likelihood.refit import Fit
from gaiaphase.detect.likelihood.signal import Clumps, MotionKernel
from gaiaphase.detect.likelihood.terms import Pairs
from gaiaphase.detect.likelihood.uncertainties import distance
from gaiaphase.detect.likelihood.unevenness import explained, scatter


class Segment(NamedTuple):
    """A finished band."""

    band: Band
    ts: float
    probability: Floats
    """Of each star of the field."""
    distance: float
    background: Background
    """The background that it was fitted with."""
    has_core: bool
    """Whether the clump may stand beside it."""


def find_band(fit: Fit) -> Segment | None:
    """The band through a clump, if there is one. With h = `BAND_PENALTY`:

        none     unless ln L(both) > ln L(clump) + h
        both     if the clump's centre is then `CORE_CONTRAST` times as dense as the band is there
        alone    otherwise, if ln L(band) > ln L(clump) + `BAND_MARGIN`

    A rich dwarf departs from its profile by more than h, which therefore grows with its ln L.
    """
    background, clump = fit.fitted, fit.clump
    rest = np.zeros((2, 1)), clump.motion_variance.item(), clump.template.item(), 1.0
    band = Band(clump.position, 0, 1, np.zeros(3), clump.motion, *rest)
    stars = comoving(background, band)
    ratio = _ratio(background, band, stars) * background.templates.of(stars, band.template)
    if not len(stars) or (strip := _best_strip(fit, band, stars, ratio)) is None:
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
        tails = _segment(ordinary, joint, 2 * gain, has_core=True)
        return tails if tails.ts > 2 * least else None
    return _polished(ordinary, single) if single.log_likelihood > alone + c.BAND_MARGIN else None


def _both(background: Background, clump: Clumps, band: Band) -> tuple[float, BandFit]:
    """ln L of the clump with a uniform part over the whole field; and the fit of a band with it."""
    pairs, own = Pairs.of(background, clump), np.zeros(len(background.odds))
    terms, area = pairs.terms(clump), background.field.grid.area()
    own[pairs.star] = terms.profile * terms.ratio
    stars, ratio = background.comoving(clump.motion, clump.motion_variance.item())
    ratio *= background.templates.of(stars, clump.template.item())
    richness, uniform = clump.richness, clump.uniform
    for _ in range(c.SINGLE_STEPS):
        a, b = np.array([own[stars], ratio]) / (1 + richness * own[stars] + uniform * ratio)
        sums = np.array([[a.sum()], [b.sum()], [a @ a], [a @ b], [b @ b]])
        richness, uniform = amplitudes(sums, richness, uniform, terms.fraction, area)
    alone = np.log1p(richness * own[stars] + uniform * ratio).sum()
    alone -= (richness * terms.fraction + uniform * area).item()
    band = replace(band, uniform=uniform.item() / 2 + 1)
    stars, core = np.union1d(stars, comoving(background, band)), Core(own, terms.fraction.item())
    return float(alone), fit_band(background, band, stars, c.BAND_STEPS, core)


def _best_strip(fit: Fit, start: Band, stars: Ints, ratio: Floats) -> Band | None:
    """The strip near the clump in which its kind of star stands out most, beyond its own core.

    z = (Σ g − mean) / √variance        g = ln(1 + ratio × the clump's density at half light)

    The mean and variance are those of the whole field, for the strip's area.
    """
    clump, grid = fit.clump, fit.fitted.field.grid
    radius, core = clump.radius.item(), min(2 * clump.radius.item(), c.MAX_STRIP_GAP)
    offset = fit.fitted.field.stars.position[:, stars] - clump.position
    weight = np.log1p(ratio * clump.richness / (4 * np.pi * radius**2))
    weight *= np.hypot(*offset) > core
    kept = weight > c.NEGLIGIBLE_ODDS * weight.max()
    cells = np.reshape(np.meshgrid(*grid.centres[:, 1::3], indexing="ij"), (2, -1))
    cells = cells[:, grid.covers(*cells) > 0] - clump.position
    area = grid.area() * np.mean(beyond := np.hypot(*cells) > core) if cells.size else 0
    if not (kept.any() and area):
        return None
    weight, angles = weight[kept], np.arange(c.STRIP_ANGLES) * np.pi / c.STRIP_ANGLES
    normals = np.column_stack([-np.sin(angles), np.cos(angles)])

    def below(points: Floats, values: Floats) -> Floats:
        """(angles, edges): the sum of the values on one side of each edge of a strip."""
        bins = np.clip(normals @ points / c.STRIP_STEP + c.STRIP_BINS + 1, 0, 2 * c.STRIP_BINS + 1)
        bins = bins.astype(np.intp) + (2 * c.STRIP_BINS + 2) * np.arange(len(angles))[:, None]
        sums = np.bincount(bins.ravel(), np.tile(values, len(angles)), bins.max() + 1)
        sums.resize((len(angles), 2 * c.STRIP_BINS + 2), refcheck=False)
        return sums.cumsum(axis=1)

    seen, shares = below(offset[:, kept], weight), below(cells, beyond / beyond.sum())
    reach = min(int(radius / c.STRIP_STEP) + 1, c.STRIP_BINS // 3)
    middle, half = c.STRIP_BINS + np.arange(-reach, reach + 1)[:, None], np.array(c.STRIP_HALVES)
    # The cells are too coarse for a thin strip, whose area is a part of a wider one's.
    coarse = np.maximum(half, int(3 * grid.step.max() / c.STRIP_STEP) + 1).clip(None, half.max())
    share = (shares[:, middle + coarse] - shares[:, middle - coarse]) * half / coarse
    total = seen[:, middle + half] - seen[:, middle - half]
    unit = weight @ weight / weight.sum()
    mean = share * weight.sum()
    score = 2 * (np.sqrt(total / unit + 0.375) - np.sqrt(mean / unit + 0.375))
    score /= np.sqrt(1 - share.clip(None, 0.9))
    angle, shift, size = np.unravel_index(score.argmax(), score.shape)
    if score.max() < c.STRIP_SIGMA:
        return None
    origin = clump.position + normals[angle][:, None] * (shift - reach) * c.STRIP_STEP
    width = float(half[size] * c.STRIP_STEP * 2 / 3)
    band = replace(start, origin=origin, angle=float(angles[angle]), width=width)
    # The excess is in stars that have a weight like the clump's own.
    excess = (total - mean)[angle, shift, size] / unit
    level = np.log(max(excess, 1) / (max(share[angle, shift, size], 1e-3) * area))
    return replace(band, along=np.array([level + 1 / 2, 0, 0]))


def _polished(background: Background, fitted: BandFit) -> Segment:
    """Fit the background without the band's stars, the band's template, and the band, in turn."""
    field, unclaimed = background.field, background.unclaimed
    for _ in range(c.BAND_REFITS):
        weights = unclaimed * (1 - _probability(background, fitted))
        background = Background.fit(field, weights, unclaimed, background.mixture)
        band = fitted.band
        mean = band.motion + band.gradient * band.frame(field.stars.position)[0]
        own = background.normalised(mean, band.variance)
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


def _segment(background: Background, fitted: BandFit, ts: float, *, has_core: bool) -> Segment:
    p = _probability(background, fitted)
    away, _ = distance(background, _posterior(background, fitted), p)
    band, stars = fitted.band, fitted.stars
    ratio = _ratio(background, band, stars) * background.templates.of(stars, band.template)
    ridge = band.density(*band.frame(background.field.stars.position[:, stars])) @ p[stars]
    # Its own stars are no part of the field, also if only a core's were left out so far.
    others = replace(background, weights=np.minimum(background.weights, 1 - p))
    varied = scatter(others, stars, ratio, ridge / (p.sum() + 1e-9), 4 * band.width)
    ts -= explained(p, max(c.BAND_UNEVENNESS, c.SCATTER_FACTOR * varied))
    return Segment(band, float(ts), p, away, background, has_core)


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
    prior, owner = np.log(moving * templates.prior)[None], np.zeros(len(stars), dtype=np.int64)
    return np.asarray(template_posterior(templates, prior, templates.cells[stars], odds, owner)[0])


def _ratio(background: Background, band: Band, stars: Ints) -> Floats:
    """u/b of some stars for a density of 1, without the template."""
    own = background.field.stars
    mean = band.motion + band.gradient * band.frame(own.position[:, stars])[0]
    covariance = widened(own.covariance[:, stars], 1, band.variance)
    kernel = MotionKernel(covariance, mean, background.field.max_pm, background.odds[stars])
    return kernel.at(own.motion[:, stars] - mean)[0]
