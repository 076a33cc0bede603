"""From a field's seeds to its distinct objects, the strongest taken out first."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.detection import Lap
from gaiaphase.detect.gaussians import diagonal, quadratic_form
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.background import Background, PreparedField
from gaiaphase.detect.likelihood.bands import Band
from gaiaphase.detect.likelihood.fit import improve
from gaiaphase.detect.likelihood.refit import dominant_start, filling_start, is_smooth, refit
from gaiaphase.detect.likelihood.seeds import find_seeds
from gaiaphase.detect.likelihood.signal import Clumps
from gaiaphase.detect.likelihood.streams import Segment, find_band, may_be_stream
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


class Contents(NamedTuple):
    """What a field holds. The objects have the highest ts first."""

    objects: list[Found]
    bands: list[Segment]
    unclaimed: Floats
    """Each star's chance of belonging to none of them, nor to a gradient."""
    describe: bool = False
    """Whether the objects get their `traits`."""


class Opening(NamedTuple):
    """A field up to its first seeds."""

    first: Background
    background: Background
    contents: Contents
    """The same and none, unless an object dominates the field."""
    banded: Background
    seeds: Clumps


def open_fields(
    fields: Sequence[PreparedField], backend: Backend, lap: Lap = str, *, describe: bool = False
) -> list[Opening]:
    """The seeds of all the fields go in one launch."""
    begun = [_begun(field, lap, describe) for field in fields]
    banded = [_in_bands(background) for _, background, _ in begun]
    seeds = find_seeds(banded, backend)
    lap("seeds")
    return [
        Opening(*own, coarse, first)
        for own, coarse, first in zip(begun, banded, seeds, strict=True)
    ]


def _begun(
    field: PreparedField, lap: Lap, describe: bool
) -> tuple[Background, Background, Contents]:
    everyone = np.ones(len(field.stars))
    found, bands, *_ = contents = Contents([], [], everyone, describe)
    # In an even field one map for all magnitudes is good enough for the seeds, and quicker.
    density = None if field.is_uneven else field.density
    first = background = Background.fit(field, everyone, everyone, density=density)
    lap("background")
    if start := dominant_start(background):
        rest = _accept(*start, contents, c.DOMINANT_TS)
        found[:] = [each for each in found if not each.is_gradient]
        background = rest if rest and (found or bands) else background
        lap("refit")
    return first, background, contents


def _in_bands(background: Background) -> Background:
    return replace(background, templates=background.templates.in_bands())


def find_objects(field: PreparedField, backend: Backend, lap: Lap = str) -> list[Found]:
    """The objects of a field, highest ts first."""
    return find_contents(field, backend, lap).objects


def find_contents(field: PreparedField, backend: Backend, lap: Lap = str) -> Contents:
    """The same with its bands."""
    return contents_from(open_fields([field], backend, lap)[0], backend, lap)


def contents_from(
    opening: Opening,
    backend: Backend,
    lap: Lap = str,
    starts: Clumps | None = None,
    listed_ts: float = 0,
) -> Contents:
    """Each object or band that is found joins the background.

    `starts` are further seeds. A clump that cannot reach `listed_ts` is refitted only if it may
    lead to a stream.
    """
    first, background, contents, banded, seeds = opening
    field, (found, bands, *_) = first.field, contents
    seeds = seeds if starts is None else Clumps.join([seeds, starts])
    for turn in range(c.PASSES):
        known, known_bands, seeded = len(found), len(bands), background
        if turn:
            [seeds] = find_seeds([banded := _in_bands(background)], backend)
            lap("seeds")
        clumps = _fitted(background, banded, seeds)
        lap("fit")
        for number in np.flatnonzero(clumps.ts > c.REFIT_TS).tolist():
            clump = clumps[[number]]
            if background is not seeded:
                clump = improve(background, clump, c.LATE_STEPS)
            hopeful = clump.ts > listed_ts - c.REFIT_GAIN
            if clump.ts > c.REFIT_TS and (hopeful or may_be_stream(background, clump)):
                least = max(c.KEPT_TS, listed_ts)
                background = _accept(background, clump, contents, least, listed_ts) or background
        lap("refit")
        new = [each.ts for each in found[known:]] + [each.ts for each in bands[known_bands:]]
        if max(new, default=0) < c.STRONG_TS:
            break
    smallest, largest = listed_radii(field.zoom)
    found = [each for each in found if not each.is_gradient]
    found = [each for each in found if smallest < each.clump.major < largest]
    found = [each for each in found if np.abs(each.clump.motion).max() < field.even_pm]
    if _is_small_table(field) and all(each.ts < c.DOMINANT_TS for each in found):
        found = _filling(first, contents.describe) or found
        lap("refit")
    return Contents(sorted(found, key=lambda each: -each.ts), bands, background.unclaimed)


def listed_radii(zoom: float) -> tuple[float, float]:
    """The least and greatest major axis that a field lists, in its own units."""
    smallest, largest = c.WIDE_RADII if zoom > 1 else (0, np.inf)
    return smallest, min(largest, c.WIDEST / zoom)


def _is_small_table(field: PreparedField) -> bool:
    """Whether the field holds all of a small table, and not just the corner of a larger one."""
    small = field.grid.area() * field.zoom**2 < SMALL_TABLE
    return small and np.abs(field.stars.position).max() < field.searched


def _filling(background: Background, describe: bool) -> list[Found]:
    """The object that fills a small table, if most of it lies inside that and inside the cut."""
    _accept(
        *filling_start(background),
        contents := Contents([], [], background.unclaimed, describe),
        c.DOMINANT_TS,
    )
    return [
        replace(each, fills_table=True)
        for each in contents.objects
        if not each.is_gradient
        and each.probability.sum() > c.FILLING_INSIDE * each.clump.richness
        and np.abs(each.clump.motion).max() < background.field.max_pm
    ]


def _fitted(background: Background, coarse: Background, clumps: Clumps) -> Clumps:
    """Fit all the seeds roughly, and the better ones well. The result is sorted, best first."""
    if not len(clumps):
        return clumps

    def kept(fitted: Clumps) -> Clumps:
        # What a crowded field's background misses of a gradient is not worth a fit of its own.
        return _distinct(fitted[np.flatnonzero(~(is_smooth(fitted) & background.field.is_crowded))])

    clumps = kept(improve(coarse, clumps, c.SEED_STEPS, uniform=False).without_template())
    for best, steps, uniform in c.STAGES:
        clumps = clumps[: max(best, np.count_nonzero(clumps.ts > c.REFIT_TS))]
        clumps = (
            kept(improve(background, clumps, steps, uniform=uniform)) if len(clumps) else clumps
        )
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
    background: Background, clump: Clumps, contents: Contents, least_ts: float, listed_ts: float = 0
) -> Background | None:
    """Refit a clump. If it or a band holds up, note that and return the background in which to
    look for more."""
    found, others, rest = contents.objects, list(contents.bands), None
    fit = refit(background, clump, least_ts)
    if outcome := find_band(fit, c.STRIP_SIGMA if fit.clump.ts > listed_ts else c.STREAM_SIGMA):
        segment, rest = outcome
        contents.bands.append(segment)
        if not segment.has_core:
            return rest
        fit = refit(rest, improve(rest, fit.clump.without_template(), c.REFIT_STEPS), least_ts)
    if not fit.clump.ts > least_ts:
        return rest
    stars = np.flatnonzero(fit.probability > c.MIN_PROBABILITY)
    new = Found(
        fit.clump,
        uncertainties(fit, describe=contents.describe),
        stars,
        fit.probability[stars],
        fit.is_gradient,
    )
    new.is_gradient |= any(_is_knot(fit.clump, each.band) for each in others)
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


def _is_knot(clump: Clumps, band: Band) -> bool:
    """Whether a clump is only a place where a band is denser than its fit."""
    s, d = band.frame(clump.position)
    unlike = np.hypot(*(clump.motion - band.motion - band.gradient * s))
    central = clump.richness / (np.pi * clump.radius**2)
    nearest = np.maximum(np.abs(d) - clump.radius, 0)
    alike = unlike < c.KNOT_MOTION + np.sqrt(band.variance)
    return bool(alike and central < c.CORE_CONTRAST * band.density(s, nearest))
