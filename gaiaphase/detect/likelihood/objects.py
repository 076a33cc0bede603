"""From a field's seeds to its distinct objects, the strongest taken out first."""

from dataclasses import dataclass, replace

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.detection import Lap
from gaiaphase.detect.gaussians import diagonal, quadratic_form
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.background import Background, PreparedField
from gaiaphase.detect.likelihood.fit import improve
from gaiaphase.detect.likelihood.refit import dominant_start, filling_start, refit
from gaiaphase.detect.likelihood.seeds import find_seeds
from gaiaphase.detect.likelihood.signal import Clumps
from gaiaphase.detect.likelihood.uncertainties import Uncertainties, uncertainties
from gaiaphase.limits import SMALL_TABLE
from gaiaphase.wavelet.backend import Backend


@dataclass
class Found:
    """An object, and the stars that may belong to it."""

    clump: Clumps
    errors: Uncertainties
    stars: Ints
    probability: Floats
    is_gradient: bool
    fills_table: bool = False

    @property
    def ts(self) -> float:
        return float(self.clump.ts.item())


def find_objects(field: PreparedField, backend: Backend, lap: Lap = str) -> list[Found]:
    """The objects of a field, highest ts first. Each that is found joins the background."""
    everyone, found = np.ones(len(field.stars)), list[Found]()
    first = background = Background.fit(field, everyone, everyone, density=field.density)
    lap("background")
    if start := dominant_start(background):
        rest = _accept(*start, found, c.DOMINANT_TS)
        found = [each for each in found if not each.is_gradient]
        background = rest if rest and found else background
        lap("refit")
    for _ in range(c.PASSES):
        known, seeded = len(found), background
        clumps = fit_seeds(background, backend, lap)
        for number in np.flatnonzero(clumps.ts > c.REFIT_TS).tolist():
            clump = clumps[[number]]
            if background is not seeded:
                clump = improve(background, clump, c.LATE_STEPS)
            if clump.ts > c.REFIT_TS:
                background = _accept(background, clump, found, c.KEPT_TS) or background
        lap("refit")
        if all(each.ts < c.STRONG_TS for each in found[known:]):
            break
    found = [each for each in found if not each.is_gradient]
    if _is_small_table(field) and all(each.ts < c.DOMINANT_TS for each in found):
        found = _filling(first) or found
        lap("refit")
    return sorted(found, key=lambda each: -each.ts)


def _is_small_table(field: PreparedField) -> bool:
    """Whether the field holds all of a small table, and not just the corner of a larger one."""
    return field.grid.area() < SMALL_TABLE and np.abs(field.stars.position).max() < field.searched


def _filling(background: Background) -> list[Found]:
    """The object that fills a small table, if most of it lies inside that and inside the cut."""
    found = list[Found]()
    _accept(*filling_start(background), found, c.DOMINANT_TS)
    return [
        replace(each, fills_table=True)
        for each in found
        if not each.is_gradient
        and each.probability.sum() > c.FILLING_INSIDE * each.clump.richness
        and np.abs(each.clump.motion).max() < background.field.max_pm
    ]


def fit_seeds(background: Background, backend: Backend, lap: Lap = str) -> Clumps:
    """Fit all the seeds roughly, and the better ones well. The result is sorted, best first."""
    coarse = replace(background, templates=background.templates.in_bands())
    clumps = find_seeds(coarse, backend)
    lap("seeds")
    if not len(clumps):
        return clumps
    clumps = _distinct(improve(coarse, clumps, c.SEED_STEPS, uniform=False).without_template())
    for best, steps, uniform in c.STAGES:
        clumps = clumps[: max(best, np.count_nonzero(clumps.ts > c.REFIT_TS))]
        clumps = _distinct(improve(background, clumps, steps, uniform=uniform))
    lap("fit")
    return clumps


def _distinct(clumps: Clumps) -> Clumps:
    """The clumps, best first, less those that have run into a better one."""
    clumps = clumps[np.argsort(-clumps.ts, kind="stable")]
    apart, unlike = (
        np.hypot(*(v[:, :, None] - v[:, None])) for v in (clumps.position, clumps.motion)
    )
    near = apart < c.SAME_PLACE * np.maximum.outer(clumps.radius, clumps.radius)
    return clumps[np.flatnonzero(~np.tril(near & (unlike < c.SAME_MOTION), -1).any(axis=1))]


def _accept(
    background: Background, clump: Clumps, found: list[Found], least_ts: float
) -> Background | None:
    """Refit a clump. If it holds up, note it and return the background in which to look for
    more."""
    fit = refit(background, clump, least_ts)
    if not fit.clump.ts > least_ts:
        return None
    stars = np.flatnonzero(fit.probability > c.MIN_PROBABILITY)
    new = Found(fit.clump, uncertainties(fit), stars, fit.probability[stars], fit.is_gradient)
    host = next((each for each in found if _is_fragment(new, each)), None)
    for each in found:
        each.probability = each.probability * (1 - fit.probability[each.stars])
    if host is None:
        found.append(new)
    else:
        joined = fit.probability.copy()
        joined[host.stars] += host.probability
        host.stars = np.flatnonzero(joined > c.MIN_PROBABILITY)
        host.probability = np.minimum(joined[host.stars], 1)
    return fit.background.with_object(fit.probability)


def _is_fragment(new: Found, old: Found) -> bool:
    """Whether a clump is only a place where a stronger object departs from its fitted profile.

    Crowding shifts the motions of a cluster's central stars together. So a clump that is a minority
    in that crowd need agree with it only to the error of one star, and not to that of its mean.
    """
    clump, host = new.clump, old.clump
    square = quadratic_form(host.shape, clump.position - host.position)
    central = clump.richness / clump.radius**2
    there = host.richness / (host.radius * (1 + square)) ** 2
    in_crowd = square < 1 and central < there and host.richness > c.RICH and not old.is_gradient
    own = new.errors.motion_covariance * (max(new.probability.sum(), 1) if in_crowd else 1)
    errors = np.sqrt(diagonal(own + old.errors.motion_covariance))
    tolerance = c.FRAGMENT_MOTION + np.sqrt(host.motion_variance) + c.FRAGMENT_ERRORS * errors
    if np.hypot(*((clump.motion - host.motion).ravel() / tolerance)) > 1:
        return False
    inside = square < c.FRAGMENT_RADII**2 and not old.is_gradient
    return bool(inside or central < c.FRAGMENT_CONTRAST * there)
