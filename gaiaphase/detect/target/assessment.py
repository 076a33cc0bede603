"""The measurement of one target, from the field that is centred on it."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from gaiaphase.arrays import Floats
from gaiaphase.detect.detection import CutOut
from gaiaphase.detect.field import Field
from gaiaphase.detect.gaussians import diagonal
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.luminosity import absolute_magnitude, before_cuts
from gaiaphase.detect.likelihood.objects import Found
from gaiaphase.detect.likelihood.refit import Fit, discount
from gaiaphase.detect.likelihood.search import clump_figures
from gaiaphase.detect.likelihood.terms import calibrated
from gaiaphase.detect.likelihood.uncertainties import Uncertainties, uncertainties
from gaiaphase.detect.methods import one_thread
from gaiaphase.detect.target import outcome
from gaiaphase.detect.target import tuning as t
from gaiaphase.detect.target.blanks import blank_factors, chance_of
from gaiaphase.detect.target.evidence import Evidence
from gaiaphase.detect.target.outcome import Expected, Measurement
from gaiaphase.detect.target.posterior import Posterior
from gaiaphase.detect.target.sampling import sample
from gaiaphase.detect.target.scene import Scene
from gaiaphase.detect.target.summary import summarise
from gaiaphase.settings import Settings
from gaiaphase.sky.projection import separation
from gaiaphase.stellar.population import distance_modulus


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
    scene = Scene.of(field, expected)
    evidence = Evidence.of(scene.background, scene.beliefs)
    is_covered = np.median(evidence.fraction) >= t.MIN_COVERED
    if not (is_covered or scene.matches or scene.background.field.grid.covers(*np.zeros((2, 1)))):
        return Measurement(outcome.NOT_COVERED)
    terms = evidence.log_terms()
    log_bayes, fit = float(logsumexp(terms)), scene.fit(evidence, terms)
    ts = scene.matches[0].ts if scene.matches else fit.clump.ts.item()
    if log_bayes > 0 and (lost := discount(fit.fitted, fit.clump, fit.probability)) > 0:
        # What other explanations take from ts they take from 2 ln B, or else the same share.
        ts -= 0 if scene.matches else lost
        log_bayes = max(
            log_bayes - lost / 2, log_bayes * max(ts, 0) / (max(ts, 0) + lost) * bool(scene.matches)
        )
    blanks = blank_factors(evidence, log_bayes, rng)
    chance = scene.bounded(chance_of(log_bayes, blanks))
    figures = {"p_target": chance, "ts": ts, "log_bayes": log_bayes, "scale": float(field.scale)}
    if not chance < level:
        if not (scene.has_background and is_covered):
            return Measurement(outcome.NO_BACKGROUND, {"scale": float(field.scale)}, field)
        return Measurement(outcome.NOT_DETECTED, figures | _limits(evidence, expected), field)
    if np.abs(fit.clump.motion).max() > field.settings.cuts.max_pm:
        return Measurement(outcome.BEYOND_CUT, figures, field)

    errors, order = uncertainties(fit), fit.fitted.field.stars.order
    found = Found(
        fit.clump, errors, own := np.flatnonzero(fit.probability > 0), fit.probability[own], False
    )
    likeliest = order[
        np.argsort(-fit.probability, kind="stable")[: max(round(fit.probability.sum()), 2)]
    ]
    _, quick = clump_figures(field, fit.fitted.field, found, likeliest)
    figures["flag_edge"] = quick["flag_edge"]
    figures |= _second_mode(scene, evidence, fit, errors, blanks, log_bayes, level)
    if sampled:
        density = Posterior.around(fit, errors, scene.beliefs)
        more, samples, probability = summarise(field, density, sample(density, errors, rng), rng)
    else:
        more = {name: quick[name] for name in outcome.FIGURES if name in quick and name != "ts"}
        samples, probability = {}, calibrated(fit.probability)
        unseen = max(more["n_members"] - fit.probability.sum(), 0)
        more["n_members"] = probability.sum() + unseen
        more["n_members_error"] = np.sqrt(2 * probability @ (1 - probability) + unseen)
    figures |= more
    figures["offset"] = 60 * float(separation(more["ra"], more["dec"], expected.ra, expected.dec))
    members = np.flatnonzero(probability >= t.MIN_MEMBER)
    members = members[np.argsort(order[members])]
    figures = {name: value for name, value in figures.items() if not np.isnan(value)}
    return Measurement(
        outcome.DETECTED, figures, field, order[members], probability[members], samples
    )


def _limits(evidence: Evidence, expected: Expected) -> dict[str, float]:
    """The most stars, and the brightest M_V that has no more at the target's distance."""
    background, stars = evidence.background, evidence.upper_limit()
    away = t.LIMIT_DISTANCE if np.isnan(expected.distance) else expected.distance
    dimming = background.field.diagram.dimmings @ c.REDDENING_PRIOR
    motion = np.clip(
        background.field.reflex[:, None] / away, *np.array([-1, 1]) * background.field.max_pm
    )
    whole = stars * before_cuts(background, background.weights, motion)
    apparent = distance_modulus(np.array([away])) + dimming
    [m_v] = absolute_magnitude(background, whole, apparent, c.METALS[0])
    limits = {"n_members_limit": stars, "limit_distance": away}
    # Beyond the templates Gaia sees none of its stars, or they all move faster than the cut.
    return limits | ({"m_v_limit": float(m_v)} if c.MODULI[0] <= apparent <= t.FARTHEST else {})


def _second_mode(
    scene: Scene,
    evidence: Evidence,
    fit: Fit,
    errors: Uncertainties,
    blanks: Floats,
    log_bayes: float,
    level: float,
) -> dict[str, float]:
    """Another motion at the target: a second object, or a rival explanation of a faint one.

    The stars of a rich object that are badly measured would pass for one, so there only the
    search's own objects count.
    """
    floor, sigmas = t.SECOND_MOTION
    apart = max(floor, sigmas * np.sqrt(diagonal(errors.motion_covariance).max()))
    if others := [
        m for m in scene.matches[1:] if np.hypot(*(m.clump.motion - fit.clump.motion)) > apart
    ]:
        motion, chance = others[0].clump.motion.ravel(), scene.chance(others[0])
    elif fit.probability.sum() > c.RICH:
        return {}
    else:
        far = np.hypot(*(evidence.trials.motion - fit.clump.motion)) > apart
        terms = evidence.log_terms(left=1 - fit.probability)
        terms[~far] = -np.inf
        if not far.any():
            return {}
        chance = chance_of(second := float(logsumexp(terms)), blanks)
        if chance >= level / t.SECOND_FACTOR and second < log_bayes + np.log(t.SECOND_SHARE):
            return {}
        rest = replace(scene, background=fit.background.with_object(fit.probability), matches=[])
        motion = rest.fit(evidence, terms).clump.motion.ravel()
    names = "pmra_second", "pmdec_second", "p_second", "flag_second_mode"
    return dict(zip(names, (*motion.tolist(), chance, True), strict=True))
