"""What could mislead in the figures of a detected target: its flags, and a second motion."""

import numpy as np
from scipy.special import logsumexp

from gaiaphase.arrays import Floats
from gaiaphase.detect.association import MOTION_ERRORS, MOTION_FLOOR
from gaiaphase.detect.likelihood.figures import Uncertainties
from gaiaphase.detect.likelihood.refit import Fit
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.blanks import chance_of
from gaiaphase.measurement.hypothesis import Verdict
from gaiaphase.model import constants as c
from gaiaphase.model.gaussians import diagonal


def flags(fit: Fit) -> dict[str, bool]:
    """Whether it is too dense for Gaia, and whether the input is too small for it."""
    clump, field = fit.clump, fit.fitted.field
    small = field.grid.area() < np.pi * (c.EXTENT * clump.major) ** 2
    return {
        "flag_crowded": clump.central_density / (60 * field.scale.zoom) ** 2 > t.CROWDED,
        "flag_small": bool(small or fit.background.weights.sum() < c.DETAIL_STARS),
    }


def second_mode(verdict: Verdict, errors: Uncertainties, level: float) -> dict[str, float]:
    """Another motion at the target: a second object, or another explanation of a faint one.

    The badly measured stars of a rich object would pass for one, so there only the search's own
    objects count.
    """
    hypothesis, fit, evidence = verdict.hypothesis, verdict.fit, verdict.hypothesis.evidence
    apart = MOTION_FLOOR + MOTION_ERRORS * np.sqrt(diagonal(errors.motion_covariance).max())

    def is_other(motion: Floats) -> Floats:
        return np.asarray(np.hypot(*(motion - fit.clump.motion)) > apart)

    if others := [each for each in hypothesis.matches[1:] if is_other(each.clump.motion)]:
        motion, chance = others[0].clump.motion, hypothesis.searched.chance(others[0])
    elif fit.probability.sum() > c.RICH or not (far := is_other(evidence.trials.motion)).any():
        return {}
    else:
        summands = np.where(far[:, None], evidence.log_summands(left=1 - fit.probability), -np.inf)
        chance = chance_of(second := float(logsumexp(summands)), verdict.blanks)
        if chance >= level and second < verdict.figures["log_bayes"] + np.log(t.SURPRISE):
            return {}
        rest = fit.background.with_object(fit.probability)
        if not is_other(motion := hypothesis.fit(rest, summands).clump.motion):
            return {}
    names = "pmra_second", "pmdec_second", "p_second", "flag_second_mode"
    return dict(zip(names, (*motion.ravel().tolist(), chance, True), strict=True))
