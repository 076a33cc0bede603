"""The test for a dwarf at a target, under one set of priors, in one field and one cut on motion."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from gaiaphase.arrays import Floats
from gaiaphase.detect.association import is_part
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood.clump import Clump
from gaiaphase.detect.likelihood.figures import uncertainties
from gaiaphase.detect.likelihood.fit import improve, improved, membership, normalised
from gaiaphase.detect.likelihood.further_terms import with_terms
from gaiaphase.detect.likelihood.objects import Contents, Found
from gaiaphase.detect.likelihood.preparation import motion_cuts, prepare
from gaiaphase.detect.likelihood.refit import Fit, refit
from gaiaphase.detect.likelihood.rivals import discount
from gaiaphase.detect.likelihood.search import Searched
from gaiaphase.detect.likelihood.seeds import find_seeds
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.blanks import blank_factors, chance_of
from gaiaphase.measurement.evidence import Evidence
from gaiaphase.measurement.outcome import Expected
from gaiaphase.measurement.priors import Priors
from gaiaphase.model import constants as c
from gaiaphase.model.background import Background, PreparedField
from gaiaphase.model.gaussians import diagonal
from gaiaphase.model.terms import Term
from gaiaphase.wavelet.backend import CPU


class SureObjects(Searched):
    """A search that keeps only objects beyond doubt: with the ts of one that dominates a field."""

    def __init__(self, field: Field, max_pm: float, prepared: PreparedField) -> None:
        contents = Contents.begin(prepared, c.DOMINANT_TS, field.terms, with_traits=False)
        [self.seeds] = find_seeds([contents.background], CPU)
        contents.search(self.seeds, CPU)
        super().__init__(field, max_pm, contents)


def sure_objects(field: Field) -> list[SureObjects]:
    """Those under each cut on motion that leaves enough stars."""
    cuts = ((cut, prepare(field, cut)) for cut in motion_cuts(field.settings))
    return [SureObjects(field, cut, prepared) for cut, prepared in cuts if prepared]


class Hypothesis:
    """A dwarf at the target, against a background that holds all other sure objects and streams.

    A chance clump stays among the field's stars. So does a faint target: if it were taken out, its
    stars would seem rarer than those of a blank place.

    Attributes
    ----------
    weight
        Its prior chance, among the hypotheses of one target.
    matches
        The sure objects that have the target's place, and its size if that is given. The strongest
        comes first, and is taken to be the target.
    """

    def __init__(self, searched: SureObjects, given: Expected, weight: float) -> None:
        prepared, contents = searched.prepared, searched.contents
        self.searched, self.weight, self.priors = searched, weight, Priors(given, prepared.scale)
        self.matches = list(filter(self._matches, contents.objects))
        own, unclaimed = np.zeros(len(prepared.stars)), np.ones(len(prepared.stars))
        if self.matches:
            own[self.matches[0].stars] = self.matches[0].probability
        if not any(each.fills_table for each in contents.objects):
            # What the objects claim of a star adds up to 1 − unclaimed.
            np.divide(contents.background.unclaimed, 1 - own, out=unclaimed, where=own < 1 - 1e-9)
            unclaimed = np.minimum(unclaimed, 1)
        weights, fills_field = unclaimed * (1 - own), own.sum() > max(unclaimed.sum() / 2, c.RICH)
        flat = prepared.grid.flat_density(weights) if fills_field else None
        self.background = Background.fit(prepared, weights, unclaimed, density=flat)
        self.evidence = Evidence(self.background, self.priors)
        self.summands = self.evidence.log_summands()
        self.log_bayes = float(logsumexp(self.summands))

    def _matches(self, found: Found) -> bool:
        clump, (mean, spread) = found.clump, self.priors.log_major
        near = max(clump.major, t.TENSION * self.priors.centre_spread(np.exp(mean)).max())
        alike = t.TENSION * np.hypot(spread, found.errors.log_radius_error)
        is_unlike = self.priors.given.r_half > 0 and abs(np.log(clump.major) - mean) > alike
        return bool(np.hypot(clump.x, clump.y) < near and not is_unlike)

    def _is_fragment(self, fit: Fit) -> bool:
        """Whether a fit is only a place where a sure object departs from its fitted profile."""
        clump, variance = fit.clump, diagonal(uncertainties(fit).motion_covariance).mean()
        return any(
            is_part(
                clump.central_density,
                host.clump.density(clump.position),
                np.hypot(*(clump.motion - host.clump.motion)),
                np.sqrt(variance + host.motion_error**2 + host.clump.variance),
            )
            for host in self.searched.contents.found
        )

    def fit(self, background: Background, summands: Floats) -> Fit:
        """The search's fit, from the highest part of B. The priors only say where it starts."""
        trial, evidence = int(logsumexp(summands, axis=1).argmax()), self.evidence
        profile, motion = int(summands[trial].argmax()), evidence.trials.motion[:, trial]
        x, y, major, *_ = (values[profile] for values in evidence.profiles.values())
        start = Clump(x, y, major, motion[0], motion[1], richness=evidence.richness[profile])
        fitted = normalised(background, start.motion, 0)
        clump = improved(fitted, start)
        if logsumexp(summands) > 0:
            return refit(background, clump)
        return Fit(clump, fitted, background, membership(fitted, clump))

    def test(self, rng: np.random.Generator) -> "Verdict":
        """Fit it, and find its p_target.

            p_target = min(p(ln B − A / 2) / E, p_field) / weight

        p is the chance from the blank places, and A is what the search's rivals take from the fit.
        E is the Bayes factor of any further terms. Its mean is 1 where there is nothing, so the
        quotient is a p-value as far as the two are independent (Ignatiadis, Wang & Ramdas 2024).
        """
        background, log_bayes = self.background, self.log_bayes
        if match := next(iter(self.matches), None):
            plain = refit(background, improved(background, match.clump, 0))
        else:
            plain = self.fit(background, self.summands)
        members = background.stars.take(np.flatnonzero(plain.probability))
        terms = [term for term in self.searched.field.terms if term.applies_to(members).any()]
        fit, gain = with_terms(plain, terms), 0.0
        if terms:  # The terms get no credit for what further steps gain without them.
            [further] = improve(plain.fitted, [plain.clump], c.STEPS, choose=False)
            gain = (fit.clump.ts - further.ts) / 2
        lost = discount(plain.fitted, plain.clump, plain.probability) if log_bayes > 0 else 0.0
        ts = match.ts if match else fit.clump.ts - lost
        # B is far too low for a rich object, so that of a match loses only the share that ts does.
        log_bayes -= min(lost / 2, abs(log_bayes) * lost / (ts + lost) if match else np.inf)

        blanks = blank_factors(self.evidence, log_bayes, rng)
        chance = chance_of(log_bayes, blanks) * np.exp(-np.clip(gain, -700, 700))
        if not match and self.searched.contents.found and self._is_fragment(plain):
            chance = 1.0
        # An object that fills its table leaves no stars for the blank places.
        anywhere = self.searched.chance(match) if match else np.inf
        is_p_field = bool(match and (match.fills_table or anywhere < chance))
        chance = float(np.clip((anywhere if is_p_field else chance) / self.weight, 1e-300, 1))
        figures = {"p_target": chance, "ts": ts, "log_bayes": log_bayes + gain}
        return Verdict(self, fit._replace(fitted=plain.fitted), terms, blanks, figures, is_p_field)


class Verdict(NamedTuple):
    """The outcome of a test."""

    hypothesis: Hypothesis
    fit: Fit
    """With the further terms, except that its `fitted` background is that of the default model."""
    terms: list[Term]
    """The further terms that apply to any of its stars."""
    blanks: Floats
    figures: dict[str, float]
    is_p_field: bool
    """Whether p_target is the search's p_field, and so rests on a calibration."""
