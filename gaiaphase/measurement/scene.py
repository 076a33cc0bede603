"""The field round a target, as the search sees it: which objects are there, and which is it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import logsumexp

from gaiaphase.arrays import Floats
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood.clump import Clump
from gaiaphase.detect.likelihood.fit import improve, improved, membership, normalised
from gaiaphase.detect.likelihood.objects import Contents, Found
from gaiaphase.detect.likelihood.p_field import Conditions, p_field
from gaiaphase.detect.likelihood.preparation import prepare
from gaiaphase.detect.likelihood.refit import Fit, refit
from gaiaphase.detect.likelihood.seeds import find_seeds
from gaiaphase.limits import SMALL_TABLE
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.beliefs import Beliefs
from gaiaphase.measurement.evidence import Evidence
from gaiaphase.measurement.outcome import Expected
from gaiaphase.model import constants as c
from gaiaphase.model.background import Background
from gaiaphase.wavelet.backend import CPU


@dataclass(frozen=True)
class Scene:
    """A target's priors and background."""

    field: Field
    beliefs: Beliefs
    rough: bool
    matches: list[Found]
    """The sure objects of the search that may be the target, the strongest first."""
    background: Background
    """It holds all other sure objects and streams. A chance clump stays among the field's stars,
    and so does a faint target: were it taken out, its stars would seem rarer than a blank's."""

    @classmethod
    def of(cls, field: Field, expected: Expected) -> Self | None:
        if (prepared := prepare(field)) is None:
            return None
        beliefs, contents = Beliefs.of(expected, field.zoom), Contents.begin(prepared, t.SURE_TS)
        contents.search(find_seeds([contents.background], CPU)[0], CPU)
        sure = [each for each in contents.objects if each.ts > t.SURE_TS]
        matches = [each for each in sure if _is_target(each.clump, beliefs, expected.rough)]
        own, freed = np.zeros((2, len(prepared.stars)))
        for each in contents.objects:
            if matches and each is matches[0]:
                own[each.stars] = each.probability
            elif each.ts <= t.SURE_TS:
                freed[each.stars] += each.probability
        # What the objects claim of a star adds up to 1 − unclaimed.
        unclaimed = np.ones(len(own))
        if not any(each.fills_table for each in contents.objects):
            unclaimed = np.clip(
                contents.background.unclaimed / np.maximum(1 - own - freed, 1e-300), 0, 1
            )
            unclaimed[own + freed > 1 - 1e-9] = 1
        weights = unclaimed * (1 - own)
        fills_field = own.sum() > max(unclaimed.sum() / 2, c.RICH)
        flat = prepared.grid.flat_density(weights) if fills_field else None
        background = Background.fit(prepared, weights, unclaimed, density=flat)
        return cls(field, beliefs, expected.rough, matches, background)

    @property
    def has_background(self) -> bool:
        """Whether the input reaches far enough beyond the target to tell it from its field."""
        area, (log_major, _) = self.background.field.grid.area(), self.beliefs.log_major
        large = t.BACKGROUND_AREA * np.pi * np.exp(2 * log_major)
        large = large if self.beliefs.has_size else SMALL_TABLE / self.field.zoom**2
        return bool(area > large and self.background.weights.sum() > t.BACKGROUND_STARS)

    def fit(self, evidence: Evidence, terms: Floats) -> Fit:
        """The search's fit of the target, from its match or else from the highest terms of B.

        A faint one that wanders off, or that would be far too large, stays where it started.
        """
        background = self.background
        if self.matches:
            return refit(background, improved(background, self.matches[0].clump, 0))
        trial = int(logsumexp(terms, axis=1).argmax())
        shape, (pmra, pmdec) = int(terms[trial].argmax()), evidence.trials.motion[:, trial]
        start = evidence.shapes[shape]._replace(
            pmra=pmra, pmdec=pmdec, richness=evidence.richness[shape]
        )
        fitted = normalised(background, start.motion, 0)
        [moved] = improve(fitted, [start], c.REFIT_STEPS)
        if moved.ts > t.REFIT_TS and _is_target(moved, self.beliefs, self.rough):
            fit = refit(background, moved)
            if _is_target(fit.clump, self.beliefs, self.rough):
                return fit
        if not _is_target(moved, self.beliefs, self.rough):
            [moved] = improve(fitted, [start], 0)
        return Fit(moved, fitted, background, membership(fitted, moved))

    def chance(self, found: Found) -> float:
        """That of as good an object anywhere in a blank field, which bounds that at one place."""
        conditions, rules = Conditions.of(self.background.field), self.field.settings.likelihood
        return p_field(found.ts, conditions, rules, fills_table=found.fills_table)

    def bounded(self, chance: float) -> float:
        """p_target, from that of the blanks. One that fills its table leaves them no stars."""
        if not self.matches:
            return chance
        anywhere = self.chance(self.matches[0])
        return anywhere if self.matches[0].fills_table else min(chance, anywhere)


def _is_target(clump: Clump, beliefs: Beliefs, rough: bool) -> bool:
    """Whether a clump is at the target's place, and of about its size if that is given."""
    (radii, *floors), (log_major, spread) = t.SAME_PLACE, beliefs.log_major
    size = np.exp([log_major]) if beliefs.has_size else np.array([clump.major])
    near = max(radii * clump.major, floors[rough] * beliefs.arcmin)
    near = max(near, t.TENSION * beliefs.centre_spread(size).max())
    alike = abs(np.log(clump.major / size)) < max(np.log(t.SAME_SIZE), t.TENSION * spread)
    return bool(np.hypot(*clump.position) < near and alike)
