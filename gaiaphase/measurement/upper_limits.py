"""What a target that is not detected can at most be."""

import numpy as np

from gaiaphase.detect.likelihood.luminosity import absolute_magnitude, before_cuts
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.evidence import Evidence
from gaiaphase.model import constants as c
from gaiaphase.model.priors import share_inside_cut
from gaiaphase.stellar.population import distance_modulus


def upper_limits(evidence: Evidence, distance: float) -> dict[str, float]:
    """The most stars, and the brightest M_V that has no more at a distance, which may be NaN.

    There are none if the target may well move beyond the cut, or if the map of the field has a peak
    there: the background has then taken in something that is no old dwarf inside the cut.
    """
    background, field = evidence.background, evidence.background.field
    away = t.LIMIT_DISTANCE if np.isnan(distance) else distance
    figures, density = {"limit_distance": away}, field.grid.at_stars(background.density)
    usual = np.median(background.density[field.grid.covered > 0])
    if density[evidence.pool[0]] > t.PEAK_CONTRAST * usual:
        return figures | {"flag_crowded": True}
    if share_inside_cut(field, away) < t.MIN_INSIDE_CUT:
        return figures | {"flag_edge": True}
    figures["n_members_limit"] = stars = evidence.upper_limit()
    apparent = distance_modulus(np.array([away])) + field.diagram.dimmings @ c.REDDENING_PRIOR
    if apparent <= t.FARTHEST:
        stars *= before_cuts(background, background.weights, field.reflex[:, None] / away)
        figures["m_v_limit"] = absolute_magnitude(background, stars, apparent, c.METALS[0]).item()
    return figures
