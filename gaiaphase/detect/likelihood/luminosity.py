"""From a dwarf's stars in Gaia to its absolute magnitude, as in Martin et al. 2008.

    M_V = M_V(Sun) − 2.5 log₁₀(λ ⟨1/S⟩ / n)        n = Σⱼ nⱼ C(Mⱼ + modulus)

n is the stars that Gaia lists for one solar luminosity: j runs over the isochrone, and C is the
field's completeness. S is a member's chance of passing the cuts (Horvitz & Thompson 1952).
"""

import numpy as np
from scipy.special import ndtr

from gaiaphase.arrays import Floats, quantiles
from gaiaphase.model import constants as c
from gaiaphase.model.background import Background
from gaiaphase.model.isochrones import population
from gaiaphase.model.terms import inside_cut
from gaiaphase.stellar.population import SUN_M_V
from gaiaphase.stellar.survey import G_LIMIT

_G = np.arange(10, 22.5, 0.025)


def absolute_magnitude(
    background: Background, stars: Floats | float, apparent: Floats, metals: float
) -> Floats:
    """M_V of dwarfs with so many stars before the cuts, at these apparent distance moduli."""
    m_g, _, weight = population(metals)
    moduli = np.linspace(apparent.min(), apparent.max() + 1e-6, min(len(apparent), 40))
    listed = np.interp(m_g + moduli[:, None], _G, completeness(background)) @ weight
    per_sun = np.interp(apparent, moduli, np.log10(np.maximum(listed, 1e-9)))
    return np.asarray(SUN_M_V - 2.5 * (np.log10(stars) - per_sun))


def before_cuts(background: Background, probability: Floats, motion: Floats) -> float:
    """⟨1/S⟩ over the members of a clump with a (2, 1) motion."""
    field, own = background.field, np.flatnonzero(probability > c.NEGLIGIBLE)
    slow, _ = inside_cut(motion, field.stars.covariance[:, own], field.max_pm)
    passing = np.maximum(slow * ndtr(field.stars.parallax_limit[own]), c.MIN_PASSING)
    return float((probability[own] @ (1 / passing) + 1) / (probability[own].sum() + 1))


def completeness(background: Background) -> Floats:
    """C at `_G`: the release's, moved to fit the faint end of the field's own counts.

        counts ∝ 10^(`COUNT_SLOPE` G) C(G − shift)

    It ends at the table's faintest stars, which allows for a cut in G.
    """
    field, stars = background.field, background.field.stars
    shift, limit = 0.0, G_LIMIT
    if len(stars) > c.DETAIL_STARS:
        limit = min(float(quantiles(stars.magnitude, 1 - c.TAIL_SHARE / 2)), limit)
    faint = np.flatnonzero((stars.magnitude > limit - c.DEPTH_RANGE) & (stars.magnitude < limit))
    if stars.has_g and len(faint):
        passing = np.maximum(ndtr(stars.parallax_limit[faint]), c.MIN_PASSING)
        weights = background.weights[faint] / passing
        centres = _G[(limit - c.DEPTH_RANGE < _G) & (limit > _G)]
        cells = np.minimum(centres.searchsorted(stars.magnitude[faint]), len(centres) - 1)
        shifts = c.DEPTH_SPREAD * np.linspace(-5, 3, 65)
        model = 10 ** (c.COUNT_SLOPE * centres) * field.survey.rolled_off(centres - shifts[:, None])
        fit = np.log(model / model.sum(axis=1, keepdims=True) + 1e-30)
        fit = fit @ np.bincount(cells, weights, len(centres))
        shift = shifts[np.argmax(fit - (shifts / c.DEPTH_SPREAD) ** 2 / 2)]
    return np.asarray(field.survey.rolled_off(_G - shift) * (limit > _G))
