"""Whether a clump is a ridge instead, or the core of one; and which ridges count as streams."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.association import is_part
from gaiaphase.detect.likelihood.clump import Clump
from gaiaphase.detect.likelihood.figures import fitted_population
from gaiaphase.detect.likelihood.fit import best_amplitudes, improved, normalised
from gaiaphase.detect.likelihood.kernels.clumps import template_gains
from gaiaphase.detect.likelihood.refit import Fit
from gaiaphase.detect.likelihood.ridges import RidgeFit, RidgeParameters, best_strip, fit_ridge
from gaiaphase.detect.likelihood.rivals import Contest, explained, scatter
from gaiaphase.model import constants as c
from gaiaphase.model.background import Background, PreparedField
from gaiaphase.model.priors import motion_prior


class Segment(NamedTuple):
    """A finished ridge."""

    ridge: RidgeParameters
    ts: float
    stars: Ints
    probability: Floats
    """Of those stars, which are all that may belong to it."""
    distance: float
    has_core: bool
    """Whether the clump through which it was found stands beside it, as a dwarf with tails does."""


def find_ridge(fit: Fit, widest: float = np.inf) -> tuple[Segment, Background] | None:
    """The ridge through a clump, if there is one, and the background with that ridge in it.

    A strip must first stand out by `STRIP_SIGMA`. With h = `SHAPE_PENALTY`, the ridge is:

        absent   unless ln L(both) > ln L(clump) + h
        tails    if the clump is then too dense to be a part of the ridge
        alone    otherwise, if ln L(ridge) > ln L(clump) + `RIDGE_MARGIN`

    A rich dwarf departs from its profile by more than h, so the penalty grows with its ts. To save
    time, the search ends if the strip or the first fit is wider than `widest`.
    """
    background, clump = fit.fitted, fit.clump
    if (strip := best_strip(background, clump)) is None or strip.width > widest:
        return None
    least = c.SHAPE_PENALTY + c.RIDGE_SHARE * max(clump.ts, 0)
    alone, joint = _both(background, clump, strip._replace(core=clump.richness / 2))
    if joint.log_likelihood < alone + least or joint.ridge.width > widest:
        return None

    # The background has taken in much of any ridge. The contest is fair only without those stars.
    neither = (1 - joint.probability(background)) * (1 - fit.probability)
    ordinary = fit.background.without(1 - neither)
    background = normalised(ordinary, clump.motion, clump.variance)
    clump = improved(background, clump)
    alone = Contest.of(background, clump).log_likelihood
    # A clump that was fitted alone has spread along the ridge, so it is fitted again beside it.
    for _ in range(c.LATER_STEPS):
        beside = background.with_object(joint.probability(background))
        clump = improved(beside, clump, c.MOST_STEPS)
        ridge = joint.ridge._replace(template=clump.template, core=clump.richness)
        core_alone, joint = _both(background, clump, ridge)
    if joint.log_likelihood < alone + least:
        return None
    single = fit_ridge(background, joint.ridge._replace(core=0), joint.stars)
    central = clump._replace(richness=joint.ridge.core).central_density
    stands_out = not is_part(central, joint.ridge.density(clump.position), 0, 0)
    if stands_out and joint.log_likelihood > single.log_likelihood + c.SHAPE_PENALTY:
        # The sheet moves with the ridge, and may gain by that alone.
        own_gain = (np.log1p(joint.odds) - joint.odds / (1 + joint.odds)).sum()
        gain = min(joint.log_likelihood - core_alone, own_gain)
        tails, rest = _segment(ordinary, joint, 2 * gain, has_core=True)
        return (tails, rest) if tails.ts > 2 * least else None
    return _polished(ordinary, single) if single.log_likelihood > alone + c.RIDGE_MARGIN else None


def _both(background: Background, clump: Clump, ridge: RidgeParameters) -> tuple[float, RidgeFit]:
    """ln L of the clump with a sheet over the whole field, and the fit of a ridge beside them."""
    contest = Contest.of(background, clump)
    core, near = np.zeros(len(background.odds)), np.zeros(len(background.odds), dtype=bool)
    core[contest.stars] = contest.own
    near[contest.stars] = near[ridge.stars(background)] = True
    start, stars = ridge._replace(sheet=contest.sheet / 2 + 1), np.flatnonzero(near)
    joint = fit_ridge(background, start, stars, core[stars], contest.fraction)
    return contest.log_likelihood, joint


def _polished(background: Background, fitted: RidgeFit) -> tuple[Segment, Background]:
    """Fit in turn the background without the ridge's stars, its template, and the ridge."""
    for _ in range(c.LATER_STEPS):
        background, ridge = background.without(fitted.probability(background)), fitted.ridge
        own = normalised(background, ridge.motion_at(ridge.origin), ridge.variance)
        ridge = ridge._replace(template=int(_template_posterior(own, fitted).argmax()))
        fitted = fit_ridge(own, ridge, ridge.stars(own))
    # Its ts is against a sheet alone, which then takes what it can of the ridge's stars.
    ratio, area = fitted.ridge.ratio(own, fitted.stars), background.field.grid.area()
    _, without = best_amplitudes(ratio[None], [area], [fitted.ridge.sheet])
    return _segment(background, fitted, 2 * (fitted.log_likelihood - without), has_core=False)


def _segment(
    background: Background, fitted: RidgeFit, ts: float, *, has_core: bool
) -> tuple[Segment, Background]:
    ridge, stars, p = fitted.ridge, fitted.stars, fitted.probability(background)
    population = fitted_population(background, _template_posterior(background, fitted), p)
    typical = ridge.density(background.stars.position[:, stars]) @ p[stars] / (p.sum() + 1e-9)
    # Its own stars are no part of the field, even if only a core's have been left out so far.
    others = replace(background, weights=np.minimum(background.weights, 1 - p))
    varied = scatter(others, stars, ridge.ratio(background, stars), typical, 4 * ridge.width)
    ts -= explained(p, max(c.RIDGE_UNEVENNESS, c.DETAIL_SIGMA * varied))
    own = np.flatnonzero(p > c.NEGLIGIBLE)
    segment = Segment(ridge, float(ts), own, p[own], population.figures["distance"], has_core)
    return segment, background.with_object(p)


def _template_posterior(background: Background, fitted: RidgeFit) -> Floats:
    """The log posterior of each template."""
    ridge, stars, templates = fitted.ridge, fitted.stars, background.templates
    odds = ridge.density(background.stars.position[:, stars]) * ridge.moving(background, stars)
    motion = ridge.motion_at(ridge.origin)
    moving = motion_prior(background.field, motion, c.MOTION_MARGIN, templates.modulus)
    logs, useful = np.log(moving * templates.prior), np.flatnonzero(odds > c.NEGLIGIBLE)
    template_gains(templates.ratio, templates.cells[stars[useful]], odds[useful], logs)
    return np.asarray(logs)


def extent(field: PreparedField, segment: Segment) -> tuple[float, float]:
    """s of the middle of a segment's stars, and the length of an even bar with their spread."""
    along, _ = segment.ridge.frame(field.stars.position[:, segment.stars])
    middle = np.average(along, weights=segment.probability)
    return middle, np.sqrt(12 * np.average((along - middle) ** 2, weights=segment.probability))


def is_stream(field: PreparedField, segment: Segment) -> bool:
    """Whether a ridge is significant, thin, long, cold and even, with a like field on both sides.

    The others are slopes of the field, such as the rim of a dust cloud, and are only taken out.
    """
    ridge = segment.ridge
    if segment.ts < c.STRONG_TS or ridge.width > c.MAX_STREAM_WIDTH or not len(segment.stars):
        return False
    middle, length = extent(field, segment)
    across = ridge.place(np.full(3, middle), ridge.width * np.array([0, -2, 2]))
    return bool(
        length > max(c.RIDGE_RATIO * ridge.width, c.MIN_RIDGE_LENGTH)
        and ridge.variance < c.MAX_STREAM_DISPERSION**2
        and np.abs(ridge.motion_at(across[:, :1])).max() < field.max_pm
        and field.grid.covers(*across).all()
        and not _is_lumpy(field, segment, length)
        and not _is_rim(field, segment, middle, length)
    )


def _is_lumpy(field: PreparedField, segment: Segment, length: float) -> bool:
    """Whether a ridge's stars are in a few knots, such as dwarfs that are too small for its field.

    It is cut into twentieths of its length, of which the fullest four make up a fifth.
    """
    likely = segment.probability > 1 / 5
    along, _ = segment.ridge.frame(field.stars.position[:, segment.stars[likely]])
    _, piece = np.unique(np.floor(20 * along / length), return_inverse=True)
    counts = np.sort(np.bincount(piece, segment.probability[likely]))
    return bool(counts[-4:].sum() >= c.MAX_IN_FIFTH * counts.sum())


def _is_rim(field: PreparedField, segment: Segment, middle: float, length: float) -> bool:
    """Whether the field is far denser on one side of a ridge, as at the rim of dust or of a Cloud.

    Each flank, from σ to 3σ, is cut into fifths that have n other stars on the area a. The median
    passes over a dwarf or a cluster beside a true stream, and the last term allows for chance:

        |median ln[(n₁/a₁) / (n₂/a₂)]| > ln `MAX_FLANK_RATIO` + √(1/Σn₁ + 1/Σn₂)
    """
    grid, ridge = field.grid, segment.ridge
    s, d = ridge.frame(np.array(np.meshgrid(*grid.centres, indexing="ij")).reshape(2, -1))
    others = grid.histogram(None) - grid.histogram(segment.probability, segment.stars)
    edges = ridge.width * np.array([-3, -1, 1, 3]), middle + length * np.linspace(-1 / 2, 1 / 2, 6)
    counts, areas = (
        np.histogram2d(d, s, edges, weights=each.ravel())[0][::2]
        for each in (others * grid.covered, grid.covered)
    )
    if not (both := areas.all(axis=0)).any():
        return False
    one, other = np.log((counts[:, both] + 1) / areas[:, both])
    noise = np.sqrt((1 / (counts[:, both].sum(axis=1) + 1)).sum())
    return bool(abs(np.median(one - other)) > np.log(c.MAX_FLANK_RATIO) + noise)
