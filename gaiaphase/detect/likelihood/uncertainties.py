"""The errors of a fitted clump, and its distance."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.background import Background
from gaiaphase.detect.likelihood.fit import template_chances
from gaiaphase.detect.likelihood.photometry import OLD
from gaiaphase.detect.likelihood.refit import Fit
from gaiaphase.detect.likelihood.terms import Pairs
from gaiaphase.stellar.population import kiloparsecs


class Uncertainties(NamedTuple):
    """From the stars alone, in the field's axes."""

    position_covariance: Floats
    motion_covariance: Floats
    log_radius_error: float
    distance: float
    distance_error: float
    """In kpc; NaN unless the stars have G and colour and look like an old population."""


def uncertainties(fit: Fit) -> Uncertainties:
    """Inverses of the Fisher information, which allows for the doubt about members.

    On the sky it is Σ s sᵀ, for the scores in ln λ, the centre (in half-light radii) and ln a:

        s = p (1, 4 a q Q d, 2 − 4 q)

    In motion it is that of known members, less what the doubt takes away (Louis 1982):

        I = Σ p C⁻¹ (ν + 2) / (ν + 4) − Σ p (1 − p) gradient gradientᵀ
    """
    clump, pairs = fit.clump, Pairs.of(fit.fitted, fit.clump)
    terms, p = pairs.terms(clump), fit.probability[pairs.star]
    (x, y), (xx, xy, yy), [radius] = terms.offset, clump.shape, clump.radius
    towards = 4 * radius * terms.taper * np.array([xx * x + xy * y, xy * x + yy * y])
    scores = p * np.array([np.ones(len(p)), *towards, 2 - 4 * terms.taper])
    spatial = np.linalg.inv(scores @ scores.T + np.diag(c.SPATIAL_PRIORS))
    _, (_, xx, xy, _), (_, _, yy, _), (*_, log_radius_variance) = spatial
    unit = radius * (1 if clump.shear.any() else c.UNKNOWN_SHAPE)
    position, radius_error = np.array([xx, xy, yy]) * unit**2, float(np.sqrt(log_radius_variance))

    uu, uv, vv = pairs.kernel.precision @ p * ((c.FREEDOM + 2) / (c.FREEDOM + 4))
    complete = np.array([[uu, uv], [uv, vv]]) + c.MOTION_PRIOR * np.eye(2)
    missing = (terms.motion_gradient * p * (1 - p)) @ terms.motion_gradient.T
    worst = np.linalg.eigvals(np.linalg.solve(complete, missing)).real.max()
    most = c.MAX_MISSING_INFORMATION
    (uu, uv), (_, vv) = np.linalg.inv(complete - missing * (most / max(worst, most)))
    whole = replace(clump, uniform=0 * clump.uniform)
    pairs = Pairs.of(fit.background, whole)
    _, [posterior] = template_chances(pairs, whole, pairs.terms(whole))
    away = distance(fit.background, posterior, fit.probability)
    return Uncertainties(position, np.array([uu, uv, vv]), radius_error, *away)


def distance(background: Background, posterior: Floats, p: Floats) -> tuple[float, float]:
    """With its error: from the mean and spread of the modulus over the old templates' posterior."""
    stars = background.field.stars
    if (
        not (stars.has_g and stars.has_colour)
        or p @ np.isnan(stars.colour) > c.MAX_COLOURLESS * p.sum()
    ):
        return np.nan, np.nan
    weights = np.exp(np.maximum(posterior[OLD], -100))
    old, moduli = weights.sum(), background.templates.modulus[OLD]
    weights /= old
    # At either end of the grid, the true distance may lie anywhere beyond it.
    if old < 1 / 2 or weights.reshape(-1, len(c.MODULI))[:, [0, -1]].sum() > 1 / 2:
        return np.nan, np.nan
    modulus = weights @ moduli
    spread = np.sqrt(weights @ (moduli - modulus) ** 2 + c.MODULUS_FLOOR**2)
    away = float(kiloparsecs(modulus))
    return away, float(away * spread * np.log(10) / 5)
