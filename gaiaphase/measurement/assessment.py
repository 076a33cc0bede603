"""The measurement of one target, from the fields that are centred on it.

The main hypothesis is a slow dwarf that agrees with the priors. The others are that the priors are
wrong, and that it moves beyond the narrowest cut. Each has a weight, the weights add up to 1, and
p_target is the least of p / weight, which is a p-value of them all (weighted Bonferroni).
"""

from collections.abc import Iterator, Sequence

import numpy as np

from gaiaphase.detect.detection import CutOut
from gaiaphase.detect.likelihood.figures import uncertainties
from gaiaphase.detect.likelihood.p_field import calibration_warning
from gaiaphase.detect.likelihood.preparation import used_columns
from gaiaphase.detect.methods import one_thread
from gaiaphase.measurement import cautions, outcome
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.hypothesis import Hypothesis, SureObjects, Verdict, sure_objects
from gaiaphase.measurement.outcome import Expected, Measurement
from gaiaphase.measurement.posterior import Posterior
from gaiaphase.measurement.priors import Priors
from gaiaphase.measurement.quick_fit import QuickFit
from gaiaphase.measurement.sampling import sample
from gaiaphase.measurement.summary import summarise
from gaiaphase.measurement.upper_limits import without_detection
from gaiaphase.model.priors import share_inside_cut
from gaiaphase.settings import Settings
from gaiaphase.sky.projection import separation


def scales_for(expected: Expected, settings: Settings) -> tuple[int, ...]:
    """The widths of field that may serve, the best first. A small input serves only the last."""
    scales = settings.likelihood.scales
    wanted = next((s for s in scales if not expected.r_half > t.SIZE_PER_WIDTH * s), scales[-1])
    return tuple(scale for scale in reversed(scales) if scale <= wanted)


def assess(
    cut_out: CutOut,
    expected: Expected,
    *,
    seed: int = 0,
    posterior: bool = True,
    level: float = 0.01,
) -> Measurement:
    """Measure a target. It is detected if its p_target is below `level`."""
    place = np.rint(1e7 * np.array([expected.ra % 360, expected.dec + 90])).astype(np.int64)
    rng, searches = np.random.default_rng([seed, *place]), _searches(cut_out, expected)
    with one_thread():
        first = next(searches, [])
        main = _hypotheses(first, expected, 1 - t.SURPRISE * bool(expected.priors))
        if not any(map(_is_covered, main)):
            return Measurement(outcome.NOT_COVERED)
        verdicts = _verdicts(main, rng, required=max(main, key=lambda each: each.weight))
        if expected.priors and not any(each.figures["p_target"] < level for each in verdicts):
            bare = Expected(expected.ra, expected.dec, rough=expected.rough)
            for own in (fields := [first, *searches]):
                verdicts += _verdicts(_hypotheses(own, bare, t.SURPRISE / len(fields)), rng)

        def rank(verdict: Verdict) -> tuple[bool, float]:
            """As in a search, a detection comes from the cut that suits its motion."""
            chance, searched = verdict.figures["p_target"], verdict.hypothesis.searched
            return not (chance < level and searched.lists(verdict.fit.clump.motion)), chance

        if not (best := min(verdicts, key=rank)).figures["p_target"] < level:
            free = [each for each in verdicts if each.hypothesis.priors.given is not expected]
            hides = any(e.figures["p_target"] * e.hypothesis.weight < level for e in free)
            return without_detection(main, best.figures, priors_hide_it=hides)
        return _detection(best, expected, rng, posterior, level)


def _searches(cut_out: CutOut, expected: Expected) -> Iterator[list[SureObjects]]:
    """Those of each field that may serve and has stars, the best first."""
    narrowest = cut_out(expected.ra, expected.dec, 2)
    for scale in scales_for(expected, narrowest.settings):
        field = cut_out(expected.ra, expected.dec, scale, deep=True) if scale > 2 else narrowest
        if not field.is_empty and (searches := sure_objects(field)):
            yield searches


def _hypotheses(
    searches: Sequence[SureObjects], given: Expected, weight: float
) -> list[Hypothesis]:
    """One for each cut on motion, weighted by the share of bound orbits that it adds."""
    inside = [share_inside_cut(each.prepared, given.limit_distance) for each in searches[:-1]]
    shares = (1 - t.SURPRISE) * np.diff([0, *inside, 1]) + t.SURPRISE / max(len(searches), 1)
    return [Hypothesis(each, given, weight * s) for each, s in zip(searches, shares, strict=False)]


def _is_covered(hypothesis: Hypothesis) -> bool:
    at_centre = hypothesis.background.field.grid.covers(*np.zeros((2, 1)))
    fraction = np.median(hypothesis.evidence.fraction)
    return bool(hypothesis.matches or at_centre or fraction >= t.MIN_COVERED)


def _verdicts(
    hypotheses: Sequence[Hypothesis], rng: np.random.Generator, required: Hypothesis | None = None
) -> list[Verdict]:
    """Those of the hypotheses that are likelier than a blank, and of the one that is required."""
    return [
        each.test(rng)
        for each in hypotheses
        if each is required or each.matches or each.log_bayes + np.log(each.weight) > 0
    ]


def _detection(
    verdict: Verdict, expected: Expected, rng: np.random.Generator, sampled: bool, level: float
) -> Measurement:
    fit, hypothesis = verdict.fit, verdict.hypothesis
    field, prepared = hypothesis.searched.field, hypothesis.searched.prepared
    figures = verdict.figures | {"scale": float(field.scale)}
    if np.abs(fit.clump.motion).max() > field.settings.cuts.max_pm:
        return Measurement(outcome.BEYOND_CUT, figures, field)

    errors = uncertainties(fit)
    figures |= cautions.flags(fit) | cautions.second_mode(verdict, errors, level)
    quick = QuickFit(field, fit, errors, is_crowded=bool(figures["flag_crowded"]))
    wrong, notes = quick.in_tension(Priors(expected, prepared.scale)), []
    if hypothesis.priors.given is not expected:
        wrong = wrong or expected.priors
    if wrong:
        notes.append(f"the stars disagree with the given {' and '.join(wrong)}, which is not used")
    priors = Priors(expected.without(wrong), prepared.scale)
    if "distance" in priors.given.priors and quick.moduli is None:
        notes.append("the stars cannot test the given distance")
    figures |= quick.figures | {"flag_tension": bool(wrong)}
    if sampled:
        density = Posterior(fit, errors, priors, verdict.terms)
        more, samples, probability = summarise(quick, density, sample(density, errors, rng), rng)
    else:
        more, samples, probability = quick.with_priors(priors), {}, quick.probability
    figures |= more
    apart = separation(figures["ra"], figures["dec"], expected.ra, expected.dec)
    figures = {k: v for k, v in figures.items() if not np.isnan(v)} | {"offset": 60 * float(apart)}

    used = used_columns(field.columns, field.settings)
    uses_p_field = verdict.is_p_field or len(hypothesis.matches) > 1
    if uses_p_field and (text := calibration_warning(field.settings, used, [field.scale])):
        figures["flag_uncalibrated"] = True
        notes.append(f"its chance comes from the search, and {text}")
    own, order = np.flatnonzero(probability >= t.MIN_MEMBER), prepared.stars.rows
    own = own[np.argsort(order[own])]
    members = order[own], probability[own]
    return Measurement(outcome.DETECTED, figures, field, *members, samples, "; ".join(notes))
