"""What could mislead in the figures of a detected target: its flags, and a second motion."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from gaiaphase.arrays import Floats
from gaiaphase.detect.likelihood.figures import Uncertainties
from gaiaphase.detect.likelihood.refit import Fit
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.blanks import chance_of
from gaiaphase.measurement.evidence import Evidence
from gaiaphase.measurement.scene import Scene
from gaiaphase.model import constants as c
from gaiaphase.model.gaussians import diagonal


def flags(scene: Scene, fit: Fit, errors: Uncertainties) -> dict[str, bool]:
    """Those that the quick fit decides."""
    clump, beliefs, area = fit.clump, scene.beliefs, fit.fitted.field.grid.area()
    central = clump.central_density * beliefs.arcmin**2
    error = np.sqrt(diagonal(errors.position_covariance).max())
    # A default error grows with the size, which would pass any place in a large host.
    given = beliefs.centre_spread(np.minimum(clump.major, t.SIZE * beliefs.arcmin)).max()
    allowed = t.TENSION * np.hypot(error, given) + t.CENTRE_SCATTER * clump.major
    small = area < t.SMALL_AREA * np.pi * clump.major**2
    return {
        "flag_crowded": central > t.CROWDED,
        "flag_small": bool(small or fit.background.weights.sum() < t.BACKGROUND_STARS),
        "flag_tension": bool(not scene.rough and np.hypot(*clump.position) > allowed),
    }


def second_mode(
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

    def is_other(motion: Floats) -> Floats:
        return np.asarray(np.hypot(*(motion - fit.clump.motion)) > apart)

    if others := [each for each in scene.matches[1:] if is_other(each.clump.motion)]:
        motion, chance = others[0].clump.motion, scene.chance(others[0])
    elif fit.probability.sum() > c.RICH or not (far := is_other(evidence.trials.motion)).any():
        return {}
    else:
        terms = np.where(far[:, None], evidence.log_terms(left=1 - fit.probability), -np.inf)
        chance = chance_of(second := float(logsumexp(terms)), blanks)
        if chance >= level / t.SECOND_FACTOR and second < log_bayes + np.log(t.SECOND_SHARE):
            return {}
        rest = replace(scene, background=fit.background.with_object(fit.probability), matches=[])
        if not is_other(motion := rest.fit(evidence, terms).clump.motion):
            return {}
    names = "pmra_second", "pmdec_second", "p_second", "flag_second_mode"
    return dict(zip(names, (*motion.ravel().tolist(), chance, True), strict=True))
