"""The measurement of one target, from the field that is centred on it."""

import numpy as np
from scipy.special import logsumexp

from gaiaphase.detect.detection import CutOut
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood.figures import uncertainties
from gaiaphase.detect.likelihood.rivals import discount
from gaiaphase.detect.methods import one_thread
from gaiaphase.measurement import cautions, outcome
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.blanks import blank_factors, chance_of
from gaiaphase.measurement.evidence import Evidence
from gaiaphase.measurement.outcome import Expected, Measurement
from gaiaphase.measurement.posterior import Posterior
from gaiaphase.measurement.sampling import sample
from gaiaphase.measurement.scene import Scene
from gaiaphase.measurement.summary import quick_summary, summarise
from gaiaphase.measurement.upper_limits import upper_limits
from gaiaphase.settings import Settings
from gaiaphase.sky.projection import separation


def scales_for(expected: Expected, settings: Settings) -> tuple[int, ...]:
    """The widths of field that may serve, the best first. A small input serves only the last."""
    scales = settings.likelihood.scales
    wanted = next((s for s in scales if not expected.r_half > t.SCALE_SIZES[s]), scales[-1])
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
    field = cut_out(expected.ra, expected.dec, 2)
    for scale in scales_for(expected, field.settings)[:-1]:
        if not (wide := cut_out(expected.ra, expected.dec, scale)).is_empty:
            field = wide
            break
    if field.is_empty:
        return Measurement(outcome.NOT_COVERED)
    place = np.rint(1e7 * np.array([expected.ra % 360, expected.dec + 90])).astype(np.int64)
    with one_thread():
        return _assess(field, expected, np.random.default_rng([seed, *place]), posterior, level)


def _assess(
    field: Field, expected: Expected, rng: np.random.Generator, sampled: bool, level: float
) -> Measurement:
    if (scene := Scene.of(field, expected)) is None:
        return Measurement(outcome.NOT_COVERED)
    evidence = Evidence.of(scene.background, scene.beliefs)
    is_covered = np.median(evidence.fraction) >= t.MIN_COVERED
    if not (is_covered or scene.matches or scene.background.field.grid.covers(*np.zeros((2, 1)))):
        return Measurement(outcome.NOT_COVERED)
    terms = evidence.log_terms()
    log_bayes, fit = float(logsumexp(terms)), scene.fit(evidence, terms)
    ts = scene.matches[0].ts if scene.matches else fit.clump.ts
    if log_bayes > 0 and (lost := discount(fit.fitted, fit.clump, fit.probability)) > 0:
        # What other explanations take from ts they take from 2 ln B. The ts of a match is already
        # less that, and its B may be far too low, so it loses no more than the same share.
        least = log_bayes * ts / (ts + lost) if scene.matches else 0
        log_bayes, ts = max(log_bayes - lost / 2, least), ts if scene.matches else ts - lost
    blanks = blank_factors(evidence, log_bayes, rng)
    chance = scene.bounded(chance_of(log_bayes, blanks))
    figures = {"p_target": chance, "ts": ts, "log_bayes": log_bayes, "scale": float(field.scale)}
    if not chance < level:
        if not (scene.has_background and is_covered):
            return Measurement(outcome.NO_BACKGROUND, {"scale": float(field.scale)}, field)
        limits = upper_limits(evidence, expected.distance)
        return Measurement(outcome.NOT_DETECTED, figures | limits, field)
    if np.abs(fit.clump.motion).max() > field.settings.cuts.max_pm:
        return Measurement(outcome.BEYOND_CUT, figures, field)

    errors, order = uncertainties(fit), fit.fitted.field.stars.rows
    flags = cautions.flags(scene, fit, errors)
    more, samples, probability = quick_summary(field, fit, errors)
    figures |= flags | {"flag_edge": more["flag_edge"]}
    figures |= cautions.second_mode(scene, evidence, fit, errors, blanks, log_bayes, level)
    if sampled:
        density = Posterior.around(fit, errors, scene.beliefs)
        chain = sample(density, errors, rng)
        more, samples, probability = summarise(field, density, chain, flags["flag_crowded"], rng)
        more["flag_tension"] = more["flag_tension"] or flags["flag_tension"]
    more["offset"] = 60 * float(separation(more["ra"], more["dec"], expected.ra, expected.dec))
    figures |= {name: value for name, value in more.items() if not np.isnan(value)}
    own = np.flatnonzero(probability >= t.MIN_MEMBER)
    own = own[np.argsort(order[own])]
    return Measurement(outcome.DETECTED, figures, field, order[own], probability[own], samples)
