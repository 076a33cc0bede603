"""Gaia's typical errors and depth, by release. docs/mocks.md says where each number is from."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.errors import InputError

Release: TypeAlias = Literal["dr2", "edr3", "dr3"]

G_LIMIT = 21.0
"""No fainter star has a published parallax and motion."""
_ECLIPTIC_POLE = (0.0, -0.397777, 0.917482)
# Measured errors over PyGaia's formula, by G: they rise near the limit, where transits are lost.
_CORRECTION = ((13.0, 17.0, 20.1, 20.45, 20.7, 20.9), (1.0, 0.92, 0.85, 0.91, 1.1, 1.37))


@dataclass(frozen=True)
class Survey:
    """One Gaia release. Get it from `survey`."""

    parallax_scale: float
    """Parallax errors over those of DR3, before the floor."""
    parallax_floor: float
    """Added in quadrature, in mas."""
    pm_ratios: tuple[float, float]
    """Errors of pmra and pmdec over that of parallax, per year, averaged over the sky."""
    pm_systematic: float
    """The error shared by neighbouring stars, in mas/yr; not part of a star's own error."""
    g_half: float
    """Where half of the stars have a parallax and a motion."""
    g_width: float

    def completeness(self, g: Floats) -> Floats:
        """The chance that a star of magnitude `g` has a parallax and a motion."""
        return np.where(g < G_LIMIT, 0.5 - 0.5 * np.tanh((g - self.g_half) / (2 * self.g_width)), 0)

    def parallax_error(self, g: Floats) -> Floats:
        """The median parallax error over the sky at magnitude `g`, in mas."""
        z = np.exp(0.4 * np.log(10) * (np.maximum(g, 13) - 15))
        dr3 = np.sqrt(40 + 800 * z + 30 * z**2) / 1000 * np.interp(g, *_CORRECTION)
        return np.asarray(np.sqrt((self.parallax_scale * dr3) ** 2 + self.parallax_floor**2))

    def error_factors(self, direction: Floats) -> Floats:
        """What turns `parallax_error` into the local errors of parallax, pmra and pmdec.

        Gaia visits high ecliptic latitudes more often. `direction` is an ICRS unit vector of
        shape (3, ...), and the result has the same shape.
        """
        height = np.tensordot(_ECLIPTIC_POLE, direction, 1) ** 2
        motion = 1.08 - 0.24 * height
        return np.array([1.15 - 0.45 * height, *(ratio * motion for ratio in self.pm_ratios)])


_DR3 = Survey(1.0, 0.0, (1.03, 0.89), 0.026, 20.83, 0.065)
_SURVEYS = {"dr2": Survey(1.25, 0.035, (1.7, 1.6), 0.066, 20.8, 0.12), "edr3": _DR3, "dr3": _DR3}


def survey(release: str) -> Survey:
    """The model of "dr2", "edr3" or "dr3". The last two share their astrometry."""
    if release not in _SURVEYS:
        raise InputError(f"release: must be one of {', '.join(_SURVEYS)}, not {release!r}")
    return _SURVEYS[release]


def colour_error(g: Floats) -> Floats:
    """The median error of BP-RP at magnitude `g`, which is much the same in every release."""
    return np.asarray(0.003 + 0.115 * np.exp(0.83 * (g - 20)))
