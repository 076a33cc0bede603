"""The careful fit of one clump, against a background from which its own stars are left out."""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Bools, Floats, quantiles
from gaiaphase.detect.likelihood.clump import Clump
from gaiaphase.detect.likelihood.fit import improve, improved, membership, normalised
from gaiaphase.detect.likelihood.rivals import explained_by_unevenness
from gaiaphase.model import constants as c
from gaiaphase.model.background import Background
from gaiaphase.model.diagram import Templates
from gaiaphase.model.gaussians import chi_square, diagonal, student_weight, widened
from gaiaphase.model.terms import inside_cut


class Fit(NamedTuple):
    """One finished clump. Its ts does not yet allow for its rivals."""

    clump: Clump
    fitted: Background
    """The background and templates with which the clump was fitted."""
    background: Background
    """The same with the ordinary templates."""
    probability: Floats
    """Of each star of the field."""
    figures: Mapping[str, float] = MappingProxyType({})
    """The parameters of any further terms, with their errors."""


def refit(background: Background, clump: Clump) -> Fit:
    """Fit the background, with the weights 1 − p, and the clump in turn."""
    probability = membership(background, clump)
    for turn in range(c.MOST_STEPS):
        before, members = clump, probability.sum()
        background = background.without(probability)
        # Members that are mostly in doubt would show the field's diagram, and not their own.
        if members > c.RICH and probability @ probability > members / 2:
            fitted, clump = _fit_rich(background, clump, probability)
        else:
            fitted = normalised(background, clump.motion, clump.variance)
            clump = improved(fitted, clump)
        probability = membership(fitted, clump)
        # A change by less than the Poisson noise, or than the error of the motion, means nothing.
        noise, moved = np.sqrt(members + 1), np.abs(clump.motion - before.motion).max()
        is_still = abs(probability.sum() - members) < noise and moved < c.MOTION_FLOOR / noise
        # A rich, strong clump has a Gaussian of its own in the first mixture, and needs two turns.
        has_gaussian = clump.ts > c.STRONG_TS and probability @ probability > c.STARS_PER_GAUSSIAN
        if is_still and (turn or not has_gaussian):
            break
        if clump.radius >= c.MAX_RADIUS or (
            background.field.is_uneven
            and clump.ts < explained_by_unevenness(fitted, clump, probability)
        ):
            break
    return Fit(clump, fitted, background, probability)


def dominant_start(background: Background) -> tuple[Background, Clump] | None:
    """A start for an object so rich that the first background took it in, if there may be one.

    Its stars are taken to be all that the map shows above the field's thinner parts.
    """
    stars, grid, density = background.stars, background.field.grid, background.density
    # The map needs enough patches for its thinnest part to be one of them.
    if (patch := len(stars) * c.THIN_QUANTILE) < c.DETAIL_STARS:
        density = grid.density(background.weights, max(patch, 1 / c.THIN_QUANTILE))
    density = density * grid.covered
    floor = float(quantiles(density[grid.covered > 0], c.THIN_QUANTILE))
    if density.max() < c.DOMINANT_CONTRAST * floor:
        return None
    local = grid.at_stars(density)
    weights, half_peak = np.minimum(floor / local, 1), (local.max() + floor) / 2
    area = np.count_nonzero(density >= half_peak) * grid.step.prod()
    return _start(
        background, weights, np.sqrt(area / np.pi) / c.HALF_PEAK_RADIUS, local >= half_peak
    )


def filling_start(background: Background) -> tuple[Background, Clump]:
    """A start for an object that fills a small table, so that its map has no thinner parts."""
    position = background.stars.position
    apart = np.hypot(*(position - np.median(position, axis=1, keepdims=True)))
    radius = float(np.median(apart))
    return _start(background, np.ones(len(apart)), radius, apart <= radius)


def _start(
    background: Background, weights: Floats, radius: float, core: Bools
) -> tuple[Background, Clump]:
    """A clump that lies and moves as its `core` does, and a flat field of the weighted stars."""
    field, stars = background.field, background.stars
    x, y, pmra, pmdec = np.median(np.vstack([stars.position, stars.motion])[:, core], axis=1)
    clump = Clump(x, y, np.clip(radius, c.MIN_RADIUS, c.MAX_RADIUS), pmra, pmdec)
    # Even the thin parts may be mostly its stars. Too few field stars is the quicker error to undo.
    weights[stars.move_with(clump.motion)] /= c.DOMINANT_DISCOUNT
    flat = field.grid.flat_density(weights)
    background = Background.fit(field, weights, background.unclaimed, density=flat)
    field_like = len(background.templates.prior) - 1
    clump = clump._replace(template=field_like, richness=(1 - weights).sum() + 1)
    return background, improve(background, [clump], c.MOST_STEPS, choose=False)[0]


def _fit_rich(
    background: Background, clump: Clump, probability: Floats
) -> tuple[Background, Clump]:
    """Fit a clump whose n members are enough to show their own diagram and their own dispersion.

    template = (n × the members' own diagram + `RICH` × the best isochrone) / (n + `RICH`)
    """
    diagram, templates = background.field.diagram, background.templates
    chosen, members = improved(background, clump, steps=0), probability.sum()
    own = diagram.density(probability) / diagram.density(background.weights)
    own = c.OUTLIERS + (1 - c.OUTLIERS) * own
    ratio = (members * own + c.RICH * templates.ratio[:, chosen.template]) / (members + c.RICH)
    modulus = templates.modulus[[chosen.template]]
    blend = Templates(
        np.ones(1), modulus, ratio.astype(np.float32)[:, None].copy(), templates.cells
    )
    fitted = normalised(replace(background, templates=blend), clump.motion, clump.variance)
    clump = _with_dispersion(background, clump, probability)
    clump = clump._replace(template=0, template_volume=chosen.template_volume)
    return fitted, improve(fitted, [clump], c.MOST_STEPS, choose=False)[0]


def _with_dispersion(background: Background, clump: Clump, probability: Floats) -> Clump:
    """A step of Fisher scoring for θ = (error_scale, variance), with v = error_scale σ² + variance.

        Δθ = (Σ p g gᵀ)⁻¹ Σ p g (w χ² / 2 − 1 − ∂ ln S / ∂ ln v)        g = ∂ ln v / ∂θ

    S is the share inside the cut, which takes the more scattered stars from a clump that is near
    it.
    """
    members, max_pm = np.flatnonzero(probability > c.NEGLIGIBLE), background.field.max_pm
    stars, scale, variance = background.stars, clump.error_scale, clump.variance
    quoted, offset = stars.covariance[:, members], stars.motion[:, members] - clump.motion
    covariance, measured = widened(quoted, scale, variance), diagonal(quoted).mean(axis=0)
    score = student_weight(covariance, offset) * chi_square(covariance, offset) / 2 - 1
    _, cut_gradient = inside_cut(clump.motion, covariance, max_pm)
    score -= (cut_gradient * (np.sign(clump.motion) * max_pm - clump.motion)).sum(axis=0) / 2
    slopes = np.array([measured, np.ones(len(members))]) / (scale * measured + variance)
    weighted = slopes * probability[members]
    information = weighted @ slopes.T + np.diag([1, c.MAX_DISPERSION**-4])
    rescale, widen = np.linalg.solve(information, weighted @ score)
    if variance + widen < 0:
        rescale, widen = weighted[0] @ score / information[0, 0], -variance
    return clump._replace(
        error_scale=np.clip(scale + rescale, *c.ERROR_SCALES),
        variance=np.clip(variance + widen, 0, c.MAX_DISPERSION**2),
    )
