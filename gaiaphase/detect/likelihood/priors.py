"""What is expected of a satellite before the stars are looked at."""

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.stellar.motion import KM_S

SIZE, SIZE_SPREAD = 3.5 / 60, 0.9
"""The half-light radius is lognormal: its median in degrees, and the spread of its logarithm."""
SMALLEST, LARGEST = 0.2 / 60, 40 / 60
"""Bounds of the half-light radius, in degrees."""
ORBITS = ((0.9, 140.0), (0.08, 280.0))
"""Shares of the satellites, and the spread of their velocities along each axis in km/s.

The rest may have any motion: clusters in the disc, and objects whose distance is misjudged.
"""
FEW = 5.0
"""Clumps of fewer stars than about this are held to be unlikely."""


def kiloparsecs(modulus: Floats) -> Floats:
    """The distance of a distance modulus."""
    return np.asarray(10 ** (modulus / 5 - 2))


def motion_prior(
    motion: Floats, variance: Floats | float, modulus: Floats, reflex: Floats, max_pm: float
) -> Floats:
    """The density per (mas/yr)² of a (2, ...) `motion`, known to `variance`, at some distance."""
    distance = kiloparsecs(modulus)
    square = (motion[0] - reflex[0] / distance) ** 2 + (motion[1] - reflex[1] / distance) ** 2
    density = np.full(square.shape, (1 - sum(share for share, _ in ORBITS)) / (2 * max_pm) ** 2)
    for share, speed in ORBITS:
        spread = 2 * ((speed / (KM_S * distance)) ** 2 + variance)
        density += share / (np.pi * spread) * np.exp(-np.minimum(square / spread, 50))
    return density


def log_size_prior(size: Floats) -> Floats:
    """Relative to its peak."""
    return np.asarray(-0.5 * (np.log(size / SIZE) / SIZE_SPREAD) ** 2)


def log_count_prior(count: Floats) -> Floats:
    """Relative to a rich clump."""
    return np.asarray(-np.log1p((FEW / count) ** 3))
