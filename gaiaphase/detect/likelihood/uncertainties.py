"""The errors of a fitted clump, and the figures that follow from its members."""

from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood import traits
from gaiaphase.detect.likelihood.refit import Fit
from gaiaphase.detect.likelihood.terms import Pairs


class Uncertainties(NamedTuple):
    """From the stars alone, in the field's axes."""

    position_covariance: Floats
    motion_covariance: Floats
    log_radius_error: float
    traits: dict[str, float]
    """Output columns: of its population, its brightness and its shape, if they were asked for."""


def uncertainties(fit: Fit, *, describe: bool = True) -> Uncertainties:
    """Inverses of the Fisher information, which allows for the doubt about members.

    On the sky it is Σ s sᵀ, for the scores in ln λ, the centre (in half-light radii) and ln a:

        s = p (1, 4 a q Q d, 2 − 4 q)

    In motion it is that of known members, less what the doubt takes away (Louis 1982):

        I = Σ p C⁻¹ (ν + 2) / (ν + 4) − Σ p (1 − p) gradient gradientᵀ
    """
    clump, pairs = fit.clump, Pairs.of(fit.fitted, fit.clump)
    p = fit.probability[pairs.star]
    (x, y), (xx, xy, yy), [radius] = pairs.offset, clump.shape, clump.radius
    towards = 4 * radius * pairs.taper * np.array([xx * x + xy * y, xy * x + yy * y])
    scores = p * np.array([np.ones(len(p)), *towards, 2 - 4 * pairs.taper])
    spatial = np.linalg.inv(scores @ scores.T + np.diag(c.SPATIAL_PRIORS))
    _, (_, xx, xy, _), (_, _, yy, _), (*_, log_radius_variance) = spatial
    unit = radius * (1 if clump.shear.any() else c.UNKNOWN_SHAPE)
    position, radius_error = np.array([xx, xy, yy]) * unit**2, float(np.sqrt(log_radius_variance))

    uu, uv, vv = pairs.precision @ p * ((c.FREEDOM + 2) / (c.FREEDOM + 4))
    complete = np.array([[uu, uv], [uv, vv]]) + c.MOTION_PRIOR * np.eye(2)
    missing = (pairs.motion_gradient * p * (1 - p)) @ pairs.motion_gradient.T
    worst = np.linalg.eigvals(np.linalg.solve(complete, missing)).real.max()
    most = c.MAX_MISSING_INFORMATION
    (uu, uv), (_, vv) = np.linalg.inv(complete - missing * (most / max(worst, most)))
    figures = traits.figures_of(fit.background, clump, fit.probability) if describe else {}
    return Uncertainties(position, np.array([uu, uv, vv]), radius_error, figures)
