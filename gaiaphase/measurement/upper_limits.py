"""What a target that is not detected can at most be, or why that cannot be said."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicSpline

from gaiaphase.detect.likelihood.clump import Clump
from gaiaphase.detect.likelihood.fit import improve
from gaiaphase.detect.likelihood.luminosity import absolute_magnitude, before_cuts
from gaiaphase.limits import SMALL_TABLE
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.evidence import Evidence
from gaiaphase.measurement.hypothesis import Hypothesis, SureObjects
from gaiaphase.measurement.outcome import NO_BACKGROUND, NOT_DETECTED, Measurement
from gaiaphase.model import constants as c
from gaiaphase.model.priors import share_inside_cut
from gaiaphase.stellar.population import distance_modulus


def without_detection(
    by_cut: Sequence[Hypothesis], figures: dict[str, float], *, priors_hide_it: bool
) -> Measurement:
    """The most stars, and the brightest M_V that has no more, from the narrowest cut that serves.

    There are no limits inside a sure object, or at a peak of the field's map, where the background
    has taken in something else; nor if the place alone would give a detection, or if the target
    may well move beyond the last cut.
    """
    distance = by_cut[0].priors.given.limit_distance
    slow = [h for h in by_cut if share_inside_cut(h.background.field, distance) >= t.LIMIT_LEVEL]
    hypothesis = (slow or by_cut)[0]
    background, evidence = hypothesis.background, hypothesis.evidence
    field, stars = background.field, hypothesis.searched.field
    scale = {"scale": float(stars.scale)}
    if not _has_background(hypothesis):
        return Measurement(NO_BACKGROUND, scale, stars)
    figures, message = figures | scale | {"limit_distance": distance}, ""
    usual = np.median(background.density[field.grid.covered > 0])
    if host := next(filter(None, (_host(each.searched) for each in by_cut)), None):
        figures["flag_tension"], message = True, f"no limits, since the place lies within {host}"
    elif priors_hide_it:
        names = " and ".join(hypothesis.priors.given.priors)
        message = f"no limits, since it would be detected without the given {names}"
        figures["flag_tension"] = True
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

    # λ doubles until what lies beyond it is negligible.
    nodes = [0, 1 / evidence.fraction.max()]
    logs = [log_likelihood(each) for each in nodes]
    while logs[-1] > max(logs) + np.log(c.NEGLIGIBLE / nodes[-1]) and nodes[-1] < 1e6:
        nodes.append(2 * nodes[-1])
        logs.append(log_likelihood(nodes[-1]))
    fine = np.linspace(0, nodes[-1], 4000)
    total = np.cumsum(np.exp(CubicSpline(nodes, logs)(fine) - max(logs)))
    return float(np.interp(t.LIMIT_LEVEL * total[-1], total, fine))


def _has_background(hypothesis: Hypothesis) -> bool:
    """Whether the input covers the target, and reaches far enough to tell it from its field."""
    background, priors = hypothesis.background, hypothesis.priors
    area = np.pi * (c.EXTENT * np.exp(priors.log_major.mean)) ** 2
    area = area if priors.given.r_half > 0 else SMALL_TABLE / priors.scale.zoom**2
    is_large = background.field.grid.area() > area and background.weights.sum() > c.DETAIL_STARS
    return bool(is_large and np.median(hypothesis.evidence.fraction) >= t.MIN_COVERED)


def _host(searched: SureObjects) -> str:
    """What the target lies within, out to its `EXTENT`, or nothing.

    That is a sure object or ridge, listed or not, or an excess that the field is too narrow to
    judge. The seeds of the search are small, so for that they are moved to the target and widened.
    """
    contents, field, centre = searched.contents, searched.prepared, np.zeros((2, 1))
    for clump in filter(_covers_centre, (each.clump for each in contents.found)):
        (ra, dec, _), size = field.on_sky(clump.x, clump.y), 60 * field.scale.zoom * clump.major
        return f"an object of r_half {size:.1f} arcmin at RA {ra:.3f}, Dec {dec:+.3f}"
    if any(abs(e.ridge.frame(centre)[1]) < c.EXTENT * e.ridge.width for e in contents.ridges):
        return "a stream"
    if field.is_uneven or not searched.seeds:
        return ""
    starts = [each._replace(x=0, y=0, radius=c.MAX_RADIUS / 2) for each in searched.seeds]
    wide = filter(_covers_centre, improve(contents.background, starts, c.STEPS))
    is_excess = any(each.ts > c.STRONG_TS for each in wide)
    return "a wide excess of comoving stars, which a larger r_half may detect" * is_excess


def _covers_centre(clump: Clump) -> bool:
    return bool(np.hypot(clump.x, clump.y) < c.EXTENT * clump.major)
