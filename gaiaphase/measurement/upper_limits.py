"""What a target that is not detected can at most be, or why that cannot be said."""

from collections.abc import Sequence

import numpy as np

from gaiaphase.detect.likelihood.luminosity import absolute_magnitude, before_cuts
from gaiaphase.detect.likelihood.objects import Contents
from gaiaphase.limits import SMALL_TABLE
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.evidence import Evidence
from gaiaphase.measurement.hypothesis import Hypothesis
from gaiaphase.measurement.outcome import NO_BACKGROUND, NOT_DETECTED, Measurement
from gaiaphase.model import constants as c
from gaiaphase.model.priors import share_inside_cut
from gaiaphase.stellar.population import distance_modulus

_LOG_NEGLIGIBLE = np.log(c.NEGLIGIBLE)


def without_detection(by_cut: Sequence[Hypothesis], figures: dict[str, float]) -> Measurement:
    """The most stars, and the brightest M_V that has no more, from the narrowest cut that serves.

    There are no limits inside a sure object, or at a peak of the field's map, where the background
    has taken in something else; nor if the target may well move beyond the last cut.
    """
    distance = by_cut[0].priors.given.limit_distance
    slow = [h for h in by_cut if share_inside_cut(h.background.field, distance) >= t.LIMIT_LEVEL]
    hypothesis = (slow or by_cut)[0]
    background, evidence, stars = (
        hypothesis.background,
        hypothesis.evidence,
        hypothesis.searched.field,
    )
    field, scale = background.field, {"scale": float(stars.scale)}
    if not _has_background(hypothesis):
        return Measurement(NO_BACKGROUND, scale, stars)
    figures, message = figures | scale | {"limit_distance": distance}, ""
    usual = np.median(background.density[field.grid.covered > 0])
    if host := next(filter(None, (_host(each.searched.contents) for each in by_cut)), None):
        figures["flag_tension"], message = (
            True,
            f"the place lies within {host}, so it has no limits",
        )
    elif field.grid.at_stars(background.density)[evidence.pool[0]] > c.CROWD_CONTRAST * usual:
        figures["flag_crowded"] = True
    elif not slow:
        figures["flag_edge"] = True
    else:
        figures["n_members_limit"] = most = upper_limit(evidence)
        dimming = field.diagram.dimmings @ c.REDDENING_PRIOR
        if (apparent := distance_modulus(np.array([distance])) + dimming) <= t.FARTHEST:
            most *= before_cuts(background, background.weights, field.reflex[:, None] / distance)
            figures["m_v_limit"] = absolute_magnitude(
                background, most, apparent, c.METALS[0]
            ).item()
    return Measurement(NOT_DETECTED, figures, stars, message=message)


def upper_limit(evidence: Evidence) -> float:
    """The λ below which `LIMIT_LEVEL` of the posterior lies, for a prior that is flat in λ.

    Only the profiles that are covered count, since one in a gap would allow any λ.
    """
    covered = evidence.fraction > t.MIN_COVERED * evidence.fraction.max()

    def log_likelihood(richness: float) -> float:
        logs = evidence.log_summands(np.full(t.PROFILES, richness))[:, covered]
        return float(logs.max() + np.log(np.exp(logs - logs.max()).sum()))

    top = first = t.RICHNESSES[0] / evidence.fraction.max()
    peak = -np.inf
    # The range doubles until what lies beyond it is negligible.
    while top < 1e6 * first and (now := log_likelihood(top) + np.log(top)) > peak + _LOG_NEGLIGIBLE:
        top, peak = 2 * top, max(peak, now)
    nodes, fine = top * np.linspace(0, 1, t.LIMIT_STEPS) ** 2, np.linspace(0, top, 1000)
    logs = np.interp(fine, nodes, [log_likelihood(each) for each in nodes])
    total = np.cumsum(np.exp(logs - logs.max()))
    return float(np.interp(t.LIMIT_LEVEL * total[-1], total, fine))


def _has_background(hypothesis: Hypothesis) -> bool:
    """Whether the input covers the target, and reaches far enough to tell it from its field."""
    background, priors = hypothesis.background, hypothesis.priors
    area = np.pi * (c.EXTENT * np.exp(priors.log_major.mean)) ** 2
    area = area if priors.given.r_half > 0 else SMALL_TABLE / priors.scale.zoom**2
    is_large = background.field.grid.area() > area and background.weights.sum() > t.BACKGROUND_STARS
    return bool(is_large and np.median(hypothesis.evidence.fraction) >= t.MIN_COVERED)


def _host(contents: Contents) -> str:
    """A sure object or ridge, listed or not, within whose `EXTENT` the target lies; or nothing."""
    field, centre = contents.background.field, np.zeros((2, 1))
    for clump in (each.clump for each in contents.found):
        if np.hypot(clump.x, clump.y) < c.EXTENT * clump.major:
            (ra, dec, _), size = field.on_sky(clump.x, clump.y), 60 * field.scale.zoom * clump.major
            return f"an object of r_half {size:.1f} arcmin at RA {ra:.3f}, Dec {dec:+.3f}"
    ridges = (each.ridge for each in contents.ridges)
    return "a stream" * any(abs(each.frame(centre)[1]) < c.EXTENT * each.width for each in ridges)
