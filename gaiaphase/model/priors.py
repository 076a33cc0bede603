"""What is expected of a satellite before the stars are looked at."""

import numpy as np
from scipy.special import ndtr

from gaiaphase.arrays import Floats
from gaiaphase.model import constants as c
from gaiaphase.model.background import PreparedField
from gaiaphase.stellar.motion import KM_S
from gaiaphase.stellar.population import kiloparsecs


def motion_prior(
    field: PreparedField, motion: Floats, variance: Floats | float, modulus: Floats
) -> Floats:
    """The density per (mas/yr)² of a (2, ...) `motion`, known to `variance`, at some distance D.

        p(μ) = Σⱼ sⱼ N(μ − reflex / D; (vⱼ / 4.74 D)² + variance) + (1 − Σⱼ sⱼ) / (2 max_pm)²

    s and v are the `ORBITS`, at rest in the Galaxy on average. The flat rest is for clusters in
    the disc, and for objects whose distance is misjudged.
    """
    distance, (u, v), (reflex_u, reflex_v) = kiloparsecs(modulus), motion, field.reflex
    square = (u - reflex_u / distance) ** 2 + (v - reflex_v / distance) ** 2
    density = np.full(square.shape, (1 - sum(s for s, _ in c.ORBITS)) / (2 * field.max_pm) ** 2)
    for share, speed in c.ORBITS:
        spread = 2 * ((speed / (KM_S * distance)) ** 2 + variance)
        density += share / (np.pi * spread) * np.exp(-np.minimum(square / spread, 50))
    return density


def share_inside_cut(field: PreparedField, distance: float) -> float:
    """The chance that a bound orbit at so many kpc has a motion inside the cut."""
    shares, speeds = np.transpose(c.ORBITS)
    spread, mean = speeds / (KM_S * distance), field.reflex[:, None] / distance
    inside = ndtr((field.max_pm - mean) / spread) - ndtr((-field.max_pm - mean) / spread)
    return float(inside.prod(axis=0) @ shares / shares.sum())


def log_radius_prior(field: PreparedField, radius: Floats) -> Floats:
    """Lognormal, relative to its peak: −½ (ln(a / usual) / `RADIUS_SPREAD`)²."""
    return np.asarray(-0.5 * (np.log(radius / field.scale.usual_radius) / c.RADIUS_SPREAD) ** 2)


def log_richness_prior(observed: Floats) -> Floats:
    """Relative to a rich clump: −ln(1 + (`FEW_STARS` / λf)³)."""
    return np.asarray(-np.log1p((c.FEW_STARS / observed) ** c.PRIOR_POWER))


def log_ellipticity_prior(ellipticity: Floats) -> Floats:
    """A beta distribution up to `MAX_ELLIPTICITY`, less its constant. It plays no part in ts."""
    share, (a, b) = np.clip(ellipticity / c.MAX_ELLIPTICITY, 1e-9, 1 - 1e-9), c.ELLIPTICITIES
    return np.asarray((a - 1) * np.log(share) + (b - 1) * np.log1p(-share))
