"""The last fit of one clump, against a background from which its own stars are left out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Bools, Floats, median, quantiles
from gaiaphase.detect.gaussians import chi_square, diagonal, widened
from gaiaphase.detect.likelihood import alternatives
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.background import Background, PreparedField
from gaiaphase.detect.likelihood.fit import improve
from gaiaphase.detect.likelihood.photometry import Templates
from gaiaphase.detect.likelihood.signal import Clumps, inside_cut, plummer_term
from gaiaphase.detect.likelihood.terms import membership
from gaiaphase.detect.likelihood.unevenness import explained, scatter
from gaiaphase.sky.tiling import HALF_WIDTH_DEG


class Fit(NamedTuple):
    """One clump, finished."""

    clump: Clumps
    fitted: Background
    """The background and templates that the clump was fitted with."""
    background: Background
    """The same with the ordinary templates."""
    probability: Floats
    """Of each star of the field."""
    is_gradient: bool
    """Whether this is a gradient of the field, or the outskirts of something beyond it."""


def refit(background: Background, clump: Clumps, least_ts: float = -np.inf) -> Fit:
    """Fit the background, with weights 1 − p, and the clump in turn; then try the alternatives."""
    field, unclaimed = background.field, background.unclaimed
    probability = membership(background, clump)
    for _ in range(c.REFITS):
        members, motion, weights = probability.sum(), clump.motion, unclaimed * (1 - probability)
        # Where most stars are members, a map would follow the clump and take its stars from it.
        fills_field = members > max(unclaimed.sum() / 2, c.RICH)
        flat = field.grid.flat_density(weights) if fills_field else None
        background = Background.fit(field, weights, unclaimed, background.mixture, flat)
        fitted = background.normalised(motion, clump.motion_variance.item())
        if members < c.RICH or probability @ probability < c.RICH / 2:
            clump = improve(fitted, clump.without_template(), c.REFIT_STEPS)
        else:
            fitted, clump = _fit_rich(fitted, clump, probability)
        probability = membership(fitted, clump)
        if is_smooth(clump):
            return Fit(clump, fitted, background, probability, is_gradient=True)
        if field.is_uneven and clump.ts - _uneven(fitted, clump, probability) < c.HOPELESS_TS:
            break
        (share, stars), (floor, per_star) = c.MEMBERS_SETTLED, c.MOTION_SETTLED
        still = np.abs(clump.motion - motion).max() < floor + per_star / (members + 1)
        if still and abs(probability.sum() - members) < max(share * members, stars):
            break
    if clump.ts > least_ts:
        clump = replace(clump, ts=clump.ts - discount(fitted, clump, probability))
    return Fit(clump, fitted, background, probability, _is_gradient(fitted, clump, probability))


def is_smooth(clumps: Clumps) -> Bools:
    """Which are too wide, or too wide for their contrast, to be told from the background."""
    faint = (clumps.radius > c.WIDE) & (clumps.ts < c.WIDE_TS_PER_STAR * clumps.richness)
    return np.asarray(faint | (clumps.radius > c.AT_BOUND * c.MAX_RADIUS))


def discount(background: Background, clump: Clumps, probability: Floats) -> float:
    """A: the most ts that another explanation takes from a clump."""
    return max(alternatives.discount(background, clump), _uneven(background, clump, probability))


def _uneven(background: Background, clump: Clumps, probability: Floats) -> float:
    """The ts that `unevenness` explains. A wide field shows how much of that there is."""
    field, radius = background.field, clump.radius.item()
    share = c.UNEVENNESS * min(field.zoom * radius / c.UNEVEN_RADIUS, 1) ** 2
    if field.is_uneven:
        stars, ratio = background.comoving(clump.motion, clump.motion_variance.item())
        ratio *= background.templates.of(stars, clump.template.item())
        density = clump.richness.item() / (4 * np.pi * radius**2)
        share = max(
            share, c.SCATTER_FACTOR * scatter(background, stars, ratio, density, 2 * radius)
        )
    return explained(probability, share)


def dominant_start(background: Background) -> tuple[Background, Clumps] | None:
    """A start for an object so rich that the first background took it in, if there may be one.

    Its stars are taken to be all that the map shows above the field's thinner parts.
    """
    field, density = background.field, background.density
    stars, grid, patches = field.stars, field.grid, c.DOMINANT_PATCHES
    if len(stars) < patches * c.DETAIL_STARS:
        density = grid.density(background.weights, max(len(stars) / patches, patches))
    density = density * grid.covered
    floor = float(quantiles(density[grid.covered > 0], c.THIN_QUANTILE))
    if density.max() < c.DOMINANT_CONTRAST * floor:
        return None
    local = grid.at_stars(density)
    weights, half_peak = np.minimum(floor / local, 1), (local.max() + floor) / 2
    area = np.count_nonzero(density >= half_peak) * grid.step.prod()
    radius = np.clip(np.sqrt([area / np.pi]) / c.HALF_PEAK_RADIUS, c.MIN_RADIUS, c.MAX_RADIUS)
    core = local >= half_peak
    position = np.median(stars.position[:, core], axis=1, keepdims=True)
    return _start(background, weights, position, radius, core)


def filling_start(background: Background) -> tuple[Background, Clumps]:
    """A start for an object that fills a small table, so that its map has no thinner parts."""
    stars = background.field.stars
    position = np.median(stars.position, axis=1, keepdims=True)
    apart = np.hypot(*(stars.position - position))
    radius = np.maximum([np.median(apart)], c.MIN_RADIUS)
    return _start(background, np.ones(len(stars)), position, radius, apart <= radius)


def _start(
    background: Background, weights: Floats, position: Floats, radius: Floats, core: Bools
) -> tuple[Background, Clumps]:
    """A clump that moves as its `core` does, fitted against a flat field of the weighted stars."""
    field, stars, grid = background.field, background.field.stars, background.field.grid
    motion = np.median(stars.motion[:, core], axis=1, keepdims=True)
    # Even the thin parts may be mostly its stars. Too few field stars is the quicker error to undo.
    weights[stars.chi_square_from(motion) < c.DOMINANT_CHI2] /= c.DOMINANT_DISCOUNT
    flat = Background.fit(field, weights, background.unclaimed, density=grid.flat_density(weights))
    field_like = np.array([len(flat.templates.prior) - 1])
    clump = Clumps.start(position, radius, motion, field_like)
    clump = replace(clump, richness=np.array([(1 - weights).sum() + 1]))
    return flat, improve(flat, clump, c.REFIT_STEPS, choose=False)


def _is_gradient(background: Background, clump: Clumps, probability: Floats) -> bool:
    """Whether a clump lies off the field, or its kind of star is not gathered at its centre.

    Any crowd can be split into stars of one motion and the rest, if both share one profile. So a
    star's membership by position alone must correlate with that by all else: ρ √N > `SEGREGATION`.
    Crowding spoils the measurements in a cluster's core, where the correlation then turns over, so
    it is enough if the outer half of the stars shows it.
    """
    field, offset, unclaimed = background.field, np.abs(clump.position).max(), background.unclaimed
    inside = offset < field.searched and field.grid.covers(*clump.position)
    if offset >= HALF_WIDTH_DEG or (clump.radius > c.WIDE / 2 and not inside):
        return True
    if probability.sum() < max(c.RICH, clump.ts.item()):
        return False
    spatial = clump.richness / (np.pi * field.grid.at_stars(background.density) * clump.radius**2)
    spatial /= plummer_term(clump.shape, field.stars.position - clump.position) ** 2
    ratio = probability / np.maximum(1 - probability, 1e-12) / spatial
    share = min(probability.sum() / unclaimed.sum(), 0.999)
    by_kind = share * ratio / (1 - share + share * ratio)
    for weights in (unclaimed, unclaimed * (spatial <= median(spatial))):
        [[aa, ab], [_, bb]] = np.cov(by_kind, spatial / (1 + spatial), aweights=weights + 1e-9)
        if ab * np.sqrt(weights.sum()) > c.SEGREGATION * np.sqrt(aa * bb):
            return False
    return True


def _fit_rich(
    background: Background, clump: Clumps, probability: Floats
) -> tuple[Background, Clumps]:
    """Fit a clump whose n members are enough to show their own diagram and their own dispersion.

    template = (n × the members' own + `RICH` × the best isochrone) / (n + `RICH`)
    """
    diagram, templates = background.field.diagram, background.templates
    chosen, members = improve(background, clump.without_template(), 0), probability.sum()
    own = diagram.density(probability) / diagram.density(background.weights)
    own = c.PHOTOMETRIC_OUTLIERS + (1 - c.PHOTOMETRIC_OUTLIERS) * own
    isochrone, modulus = templates.ratio[:, chosen.template], templates.modulus[chosen.template]
    ratio = (members * own[:, None] + c.RICH * isochrone) / (members + c.RICH)
    blend = Templates(np.ones(1), modulus, ratio.astype(np.float32), templates.cells)
    fitted = replace(background, templates=blend)
    fitted = fitted.normalised(clump.motion, clump.motion_variance.item())
    clump = _with_dispersion(background.field, clump.without_template(), probability)
    clump = replace(clump, template_volume=chosen.template_volume)
    return fitted, improve(fitted, clump, 2 * c.REFIT_STEPS, choose=False)


def _with_dispersion(field: PreparedField, clump: Clumps, probability: Floats) -> Clumps:
    """A step of Fisher scoring for θ = (scale, variance), where v = scale σ² + variance.

        Δθ = (Σ p g gᵀ)⁻¹ Σ p g (w χ² / 2 − 1 − ∂ ln S / ∂ ln v)        g = ∂ ln v / ∂θ

    w and S are those of `MotionKernel`: the cut takes the wider stars from a clump that is near it.
    """
    members = np.flatnonzero(probability > c.MIN_DISPERSION_PROBABILITY)
    [scale], [variance] = clump.error_scale, clump.motion_variance
    measured = diagonal(field.stars.covariance[:, members] * scale).sum(axis=0) / 2
    covariance = widened(field.stars.covariance[:, members], scale, variance)
    chi2 = chi_square(covariance, field.stars.motion[:, members] - clump.motion)
    score = chi2 * (c.FREEDOM + 2) / (c.FREEDOM + chi2) / 2 - 1
    motion = np.broadcast_to(clump.motion, (2, len(members)))
    _, cut_gradient = inside_cut(motion, np.sqrt(diagonal(covariance)), field.max_pm)
    score -= (cut_gradient * (np.sign(motion) * field.max_pm - motion)).sum(axis=0) / 2
    slopes = np.array([measured / scale, np.ones(len(members))]) / (measured + variance)
    weighted = slopes * probability[members]
    damping = np.diag([c.SCALE_DAMPING, c.VARIANCE_DAMPING])
    rescale, widen = np.linalg.solve(weighted @ slopes.T + damping, weighted @ score)
    if variance + widen < 0:
        (of_scale, _), (slope, _) = weighted, slopes
        rescale, widen = of_scale @ score / (of_scale @ slope + c.SCALE_DAMPING), -variance
    scale = np.clip([scale + rescale], *c.ERROR_SCALES)
    variance = np.clip([variance + widen], 0, c.MAX_DISPERSION**2)
    return replace(clump, error_scale=scale, motion_variance=variance)
