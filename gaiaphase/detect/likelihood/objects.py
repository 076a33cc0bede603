"""From a field's seeds to its distinct objects, of which the strongest is taken out first."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.association import is_part
from gaiaphase.detect.likelihood.clump import Clump
from gaiaphase.detect.likelihood.figures import Uncertainties, traits, uncertainties
from gaiaphase.detect.likelihood.fit import improve, improved, membership, normalised
from gaiaphase.detect.likelihood.further_terms import with_terms
from gaiaphase.detect.likelihood.refit import Fit, dominant_start, filling_start, refit
from gaiaphase.detect.likelihood.ridges import RidgeParameters, best_strip
from gaiaphase.detect.likelihood.rivals import discount, explained_by_unevenness
from gaiaphase.detect.likelihood.seeds import find_seeds
from gaiaphase.detect.likelihood.streams import Segment, find_ridge
from gaiaphase.limits import SMALL_TABLE
from gaiaphase.model import constants as c
from gaiaphase.model.background import Background, PreparedField
from gaiaphase.model.gaussians import diagonal
from gaiaphase.model.shapes import Plummer
from gaiaphase.model.terms import Term
from gaiaphase.sky.tiling import HALF_WIDTH_DEG
from gaiaphase.wavelet.backend import Backend


@dataclass
class Found:
    """An object, and the stars that may belong to it."""

    clump: Clump
    errors: Uncertainties
    stars: Ints
    probability: Floats
    traits: dict[str, float]
    """Output columns, if they were asked for."""
    reason: str = ""
    """Why it is not listed, although it has joined the background."""
    fills_table: bool = False

    @property
    def ts(self) -> float:
        return self.clump.ts

    @property
    def motion_error(self) -> float:
        """Along one axis."""
        return float(np.sqrt(diagonal(self.errors.motion_covariance).mean()))


@dataclass
class Contents:
    """What has been found in a field so far. Each object or ridge joins the `background`.

    Attributes
    ----------
    least_ts
        A weaker clump is no object.
    terms
        Further terms for the fit of each object.
    with_traits
        Whether the objects get their distance, brightness and shape.
    may_fill
        Whether an object may fill the whole input, so that an even sheet is no rival of it.
    is_centred
        Whether the field was centred on a clump for its last fit.
    """

    background: Background
    least_ts: float
    terms: Sequence[Term] = ()
    with_traits: bool = False
    may_fill: bool = False
    is_centred: bool = False
    found: list[Found] = field(default_factory=list)
    ridges: list[Segment] = field(default_factory=list)

    @classmethod
    def begin(
        cls, prepared: PreparedField, least_ts: float, terms: Sequence[Term], with_traits: bool
    ) -> Self:
        """Fit a field's first background, and take out any object that dominates it."""
        everyone = np.ones(len(prepared.stars))
        # In an even field, one map for all magnitudes is good enough for the seeds, and is quicker.
        density = None if prepared.is_uneven else prepared.density
        first = Background.fit(prepared, everyone, everyone, density=density)
        contents = cls(first, least_ts, terms, with_traits)
        if start := dominant_start(first):
            tried = cls(start[0], c.DOMINANT_TS, terms, with_traits)
            tried.accept(start[1])
            if tried.objects or tried.ridges:
                contents = replace(tried, least_ts=least_ts, found=tried.objects)
        return contents

    @property
    def objects(self) -> list[Found]:
        """Those that are listed, with the highest ts first."""
        return sorted((each for each in self.found if not each.reason), key=lambda each: -each.ts)

    def search(self, seeds: Sequence[Clump], backend: Backend) -> None:
        """Fit the seeds and accept what holds up. After a strong find, seed the field again."""
        first = self.background
        for turn in range(c.PASSES):
            known, known_ridges, seeded = len(self.found), len(self.ridges), self.background
            for clump in self._fitted(find_seeds([seeded], backend)[0] if turn else seeds):
                if self.background is not seeded:
                    clump = improved(self.background, clump)
                if clump.ts > self.least_ts and self._is_promising(clump):
                    self.accept(clump)
            new = [each.ts for each in self.found[known:]]
            new += [each.ts for each in self.ridges[known_ridges:]]
            if max(new, default=0) < c.STRONG_TS:
                break
        if _is_small_table(first.field) and all(each.ts < c.DOMINANT_TS for each in self.objects):
            self.found = self._filling(first) or self.found

    def accept(self, clump: Clump) -> None:
        """Refit a clump, and keep it, a ridge through it, both or neither."""
        (fit, plain), earlier = self._judged(clump), list(self.ridges)
        # A ridge that is too wide for a stream matters only as the rival of a listed clump.
        is_listed = fit.clump.ts > self.least_ts and not _why_not_listed(fit)
        if outcome := find_ridge(plain, np.inf if is_listed else c.MAX_STREAM_WIDTH):
            segment, self.background = outcome
            self.ridges.append(segment)
            if not segment.has_core:
                return
            fit, plain = self._judged(improved(self.background, fit.clump))
        if not fit.clump.ts > self.least_ts:
            return
        self.background = plain.background.with_object(fit.probability)
        stars = np.flatnonzero(fit.probability > c.NEGLIGIBLE)
        new = Found(fit.clump, uncertainties(fit), stars, fit.probability[stars], {})
        is_knot = any(_is_knot(new, each.ridge) for each in earlier)
        new.reason = "knot" if is_knot else _why_not_listed(fit)
        if self.with_traits and not new.reason:
            new.traits = traits(fit)
        host = next((each for each in self.found if _is_fragment(new, each)), None)
        for each in self.found:
            each.probability = each.probability * (1 - fit.probability[each.stars])
        if host is None:
            self.found.append(new)
        else:
            joined = fit.probability.copy()
            joined[host.stars] += host.probability
            host.stars = np.flatnonzero(joined > c.NEGLIGIBLE)
            host.probability = np.minimum(joined[host.stars], 1)

    def _fitted(self, seeds: Sequence[Clump]) -> list[Clump]:
        """Fit all the seeds roughly, with a few templates, and then the better ones well."""
        background, least = self.background, self.least_ts
        coarse = replace(background, templates=background.templates.by_distance)
        clumps = _distinct(improve(coarse, seeds, c.STEPS))
        clumps = [each._replace(template=0) for each in clumps]
        for margin in c.SEED_MARGINS:
            if clumps := [each for each in clumps if each.ts > least - margin]:
                clumps = improve(background, clumps, c.STEPS)
        return _distinct([each for each in clumps if each.ts > least])

    def _is_promising(self, clump: Clump) -> bool:
        """Whether a clump is worth the time of a refit.

        In an uneven field most are slight errors of the background, and matter only if they may
        lead to a stream. A last fit also passes over broad ones that do not reach its centre.
        """
        background, scale = self.background, self.background.field.scale
        if not background.field.is_uneven:
            return True
        if self.is_centred and scale.usual_radius < clump.major < np.hypot(clump.x, clump.y):
            return False
        weights = background.weights * (1 - membership(background, clump))
        background = normalised(replace(background, weights=weights), clump.motion, clump.variance)
        if (clump := improved(background, clump)).ts < self.least_ts:
            return False
        ts = clump.ts - explained_by_unevenness(background, clump, membership(background, clump))
        is_own = scale.smallest_radius / 2 < clump.major < scale.largest_radius
        if ts > (self.least_ts - c.SEED_MARGINS[-1] if is_own else c.STRONG_TS):
            return True
        strip = best_strip(background, clump)
        return strip is not None and strip.width < c.MAX_STREAM_WIDTH

    def _judged(self, clump: Clump) -> tuple[Fit, Fit]:
        """The fit with all terms, whose ts allows for its rivals; and that of the default model."""
        plain = refit(self.background, clump)
        fit = with_terms(plain, self.terms)
        # A clump that is left to a narrower field is only taken out, and so needs no contest.
        is_own = plain.clump.major > plain.fitted.field.scale.smallest_radius
        if fit.clump.ts > self.least_ts and is_own:
            judged = plain.fitted, plain.clump, plain.probability, fit.clump.ts - self.least_ts
            ts = fit.clump.ts - discount(*judged, may_fill=self.may_fill)
            fit = fit._replace(clump=fit.clump._replace(ts=ts))
        return fit, plain

    def _filling(self, first: Background) -> list[Found]:
        """The object that fills a small table, if most of it lies inside that."""
        background, clump = filling_start(first)
        tried = Contents(background, c.DOMINANT_TS, self.terms, self.with_traits, may_fill=True)
        tried.accept(clump)
        return [
            replace(each, fills_table=True)
            for each in tried.objects
            if each.probability.sum() > c.FILLING_INSIDE * each.clump.richness
        ]


def _distinct(clumps: list[Clump]) -> list[Clump]:
    """The clumps, best first, without those that have run into a better one."""
    if len(clumps := sorted(clumps, key=lambda each: -each.ts)) < 2:
        return clumps
    rows = [(each.x, each.y, each.radius, each.pmra, each.pmdec, each.richness) for each in clumps]
    x, y, radius, u, v, richness = np.transpose(rows)
    square = ((x - x[:, None]) ** 2 + (y - y[:, None]) ** 2) / radius**2
    density = richness / radius**2 * Plummer().profile(square)
    unlike = np.hypot(u - u[:, None], v - v[:, None])
    repeats = is_part(density.diagonal()[:, None], density, unlike, c.MOTION_FLOOR / 2)
    return [clumps[number] for number in np.flatnonzero(~np.tril(repeats, -1).any(axis=1))]


def _is_small_table(field: PreparedField) -> bool:
    """Whether the field holds all of a small table, and not just the corner of a larger one."""
    small = field.grid.area() * field.scale.zoom**2 < SMALL_TABLE
    return small and np.abs(field.stars.position).max() < field.searched


def _why_not_listed(fit: Fit) -> str:
    """Nothing, unless the clump is of a size for another scale, or is a slope of the field."""
    clump, field = fit.clump, fit.fitted.field
    # The tail of a faster object piles up inside the cut, and is fitted with a large dispersion.
    if np.abs(clump.motion).max() + np.sqrt(clump.variance) >= field.max_pm:
        return "beyond_cut"
    if clump.major <= field.scale.smallest_radius:
        return "too_small"
    if clump.major >= field.scale.largest_radius:
        return "too_wide"
    at_edge = np.abs(clump.position).max() >= HALF_WIDTH_DEG
    return "slope" if at_edge or _is_one_sided(clump, field) else ""


def _is_one_sided(clump: Clump, field: PreparedField) -> bool:
    """Whether a wide field sees a clump from one side only, as it would the outskirts of anything.

    The contest cannot decide this. With tens of thousands of stars, a Plummer profile beats a slope
    merely because the edge of a Magellanic Cloud is curved.
    """
    offsets = np.array(Plummer().points(c.FEW_POINTS, **clump.geometry())) - clump.position
    seen = field.grid.covers(*(offsets + clump.position)) * (np.hypot(*offsets) < 2 * clump.major)
    centroid = np.hypot(*(offsets @ seen)) / max(seen.sum(), 1)
    return field.scale.is_wide and bool(centroid > c.ONE_SIDED * clump.radius or not seen.any())


def _is_fragment(new: Found, host: Found) -> bool:
    """Whether a clump is only a place where a stronger object departs from its fitted profile.

    Crowding shifts the motions of a cluster's central stars together. So a clump that is a minority
    in that crowd need agree with it only to the error of one star, and not to that of its mean.
    """
    central, there = new.clump.central_density, host.clump.density(new.clump.position).item()
    in_core = central < there and 4 * there > host.clump.central_density
    in_crowd = in_core and host.clump.richness > c.RICH and host.reason in ("", "beyond_cut")
    own = new.motion_error**2 * (max(new.probability.sum(), 1) if in_crowd else 1)
    error = np.sqrt(own + host.motion_error**2 + host.clump.variance)
    return bool(is_part(central, there, np.hypot(*(new.clump.motion - host.clump.motion)), error))


def _is_knot(new: Found, ridge: RidgeParameters) -> bool:
    """Whether a clump is only a place where a ridge is denser than its fit."""
    clump = new.clump
    along, across = ridge.frame(clump.position)
    nearest = ridge.place(along, np.sign(across) * np.maximum(np.abs(across) - clump.radius, 0))
    offset = np.hypot(*(clump.motion - ridge.motion_at(clump.position)))
    error = np.sqrt(new.motion_error**2 + ridge.variance)
    return bool(is_part(clump.central_density, ridge.density(nearest), offset, error))
