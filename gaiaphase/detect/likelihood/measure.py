"""The errors of a fitted clump, and its distance."""

from dataclasses import dataclass, replace

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.detect.likelihood import priors
from gaiaphase.detect.likelihood.clumps import FREEDOM
from gaiaphase.detect.likelihood.fit import template_weights
from gaiaphase.detect.likelihood.isochrones import MODULI
from gaiaphase.detect.likelihood.pairs import Pairs
from gaiaphase.detect.likelihood.polish import Fit

UNKNOWN_SHAPE = 1.25
"""Widens the centre's error where a circle was fitted, since most dwarfs are flattened."""
MODULUS_FLOOR = 0.2
"""The error, in magnitudes, of isochrones and of the reddening that goes with them."""


@dataclass(frozen=True)
class Measures:
    """Standard errors from the stars alone, in the field's axes."""

    position_covariance: Floats
    motion_covariance: Floats
    """(3,) each: xx, xy and yy."""
    size_error: float
    """Of the logarithm of the size."""
    distance: float
    distance_error: float
    """In kpc; NaN unless the stars have G and colour and look like an old population."""

    @property
    def motion_error(self) -> Floats:
        return np.sqrt(self.motion_covariance[::2])


def measure(fit: Fit) -> Measures:
    """The errors of a clump, which allow for the doubt about which stars are members."""
    clump, pairs = fit.clump, Pairs.of(fit.model, fit.clump)
    terms, p = pairs.terms(clump), fit.probability[pairs.star]
    (x, y), (xx, xy, yy), [size] = terms.offset, clump.shape, clump.size
    towards = 4 * size * terms.core * np.array([xx * x + xy * y, xy * x + yy * y])
    # Gradients of each star's log likelihood in ln λ, the centre in half-light radii, and ln size.
    scores = p * np.array([np.ones(len(p)), *towards, 2 - 4 * terms.core])
    spatial = np.linalg.inv(scores @ scores.T + np.diag([0.1, 0.3, 0.3, priors.SIZE_SPREAD**-2]))

    uu, uv, vv = pairs.precision @ p * ((FREEDOM + 2) / (FREEDOM + 4))
    complete = np.array([[uu, uv], [uv, vv]]) + 0.1 * np.eye(2)
    doubt = (terms.pull * p * (1 - p)) @ terms.pull.T
    worst = np.linalg.eigvals(np.linalg.solve(complete, doubt)).real.max()
    moving = np.linalg.inv(complete - doubt * (0.85 / max(worst, 0.85)))
    return Measures(
        spatial[[1, 1, 2], [1, 2, 2]] * (size * (1 if clump.stretch.any() else UNKNOWN_SHAPE)) ** 2,
        moving[[0, 0, 1], [0, 1, 1]],
        float(np.sqrt(spatial[3, 3])),
        *_distance(fit),
    )


def _distance(fit: Fit) -> tuple[float, float]:
    stars = fit.model.scene.stars
    measured = stars.has_g and stars.has_colour
    if not measured or fit.probability @ np.isnan(stars.colour) > 0.8 * fit.probability.sum():
        return np.nan, np.nan
    clump = replace(fit.clump, sheet=0 * fit.clump.sheet)
    pairs = Pairs.of(fit.background, clump)
    posterior = template_weights(pairs, clump, pairs.terms(clump))[1][0]
    weights = np.exp(np.maximum(posterior[: -len(MODULI)], -100))
    if weights.sum() < 0.5:
        return np.nan, np.nan
    weights /= weights.sum()
    # At either end of the grid, the true distance may lie anywhere beyond it.
    if weights.reshape(-1, len(MODULI))[:, [0, -1]].sum() > 0.5:
        return np.nan, np.nan
    moduli = fit.background.templates.modulus[: len(weights)]
    modulus = weights @ moduli
    spread = np.sqrt(weights @ (moduli - modulus) ** 2 + MODULUS_FLOOR**2)
    distance = float(priors.kiloparsecs(modulus))
    return distance, float(distance * spread * np.log(10) / 5)
