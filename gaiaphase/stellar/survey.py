"""Gaia's typical errors and depth, by release. docs/reference/mock-models.md has the sources."""

from functools import cache

import numpy as np
from numpy.polynomial.polynomial import polyval

from gaiaphase.arrays import Bools, Floats
from gaiaphase.releases import Release, gaia_release
from gaiaphase.stellar.extinction import extinction

G_LIMIT = 21.0
"""No fainter star has a published parallax and motion."""
_ECLIPTIC_POLE = (0.0, -0.397777, 0.917482)
# Measured errors over PyGaia's formula, by G: they rise near the limit, where transits are lost.
_CORRECTION = ((13.0, 17.0, 20.1, 20.45, 20.7, 20.9), (1.0, 0.92, 0.85, 0.91, 1.1, 1.37))
# The excess factor of clean stars as polynomials in BP−RP: below 0.5, up to 4, and beyond.
_EXCESS_LOCUS = (
    (1.154360, 0.033772, 0.032277),
    (1.162004, 0.011464, 0.049255, -0.005879),
    (1.057572, 0.140537),
)


class Survey(Release):
    """A Gaia release with its errors and depth. Get it from `survey`."""

    def completeness(self, g: Floats) -> Floats:
        """The chance that a star of magnitude `g` has a parallax and a motion."""
        return np.where(g < G_LIMIT, self.rolled_off(g), 0)

    def rolled_off(self, g: Floats) -> Floats:
        """The same without the limit."""
        half, width = self.roll_off
        return np.asarray(0.5 - 0.5 * np.tanh((g - half) / (2 * width)))

    def parallax_error(self, g: Floats) -> Floats:
        """The median parallax error over the sky at magnitude `g`, in mas."""
        z = np.exp(0.4 * np.log(10) * (np.maximum(g, 13) - 15))
        dr3 = np.sqrt(40 + 800 * z + 30 * z**2) / 1000 * np.interp(g, *_CORRECTION)
        return np.asarray(np.sqrt((self.parallax_scale * dr3) ** 2 + self.parallax_floor**2))

    def magnitude_at(self, parallax_error: Floats) -> Floats:
        """The inverse of `parallax_error`, over the range of G in which that rises."""
        known = np.linspace(13, 21.5, 86)
        return np.asarray(np.interp(parallax_error, self.parallax_error(known), known))

    def error_factors(self, direction: Floats) -> Floats:
        """What turns `parallax_error` into the local errors of parallax, pmra and pmdec.

        Gaia visits high ecliptic latitudes more often. `direction` is an ICRS unit vector of
        shape (3, ...), and the result has the same shape.
        """
        height = np.tensordot(_ECLIPTIC_POLE, direction, 1) ** 2
        motion = 1.08 - 0.24 * height
        return np.array([1.15 - 0.45 * height, *(ratio * motion for ratio in self.pm_ratios)])

    def extinction(self, bp_rp: float | Floats, ebv: float | Floats) -> tuple[Floats, Floats]:
        """What dust adds to G and to BP−RP in this release's bands."""
        return extinction(bp_rp, ebv, self.passbands)

    def dimming_per_reddening(self, bp_rp: float) -> float:
        """A_G / E(BP−RP) in thin dust."""
        return _dimming_per_reddening(bp_rp, self.passbands)

    def is_blended(self, excess_factor: Floats, bp_rp: Floats, g: Floats) -> Bools:
        """Which sources have more light in BP and RP than G allows, as a galaxy or a blend has.

            C* = excess factor − locus(BP−RP) > 3 σ(G)

        The locus and σ are those of Riello et al. 2021. For DR2, the locus is the limit of
        Lindegren et al. 2018, to which the same 3σ is added to spare faint stars.
        """
        blue, middle, red = (polyval(bp_rp, each) for each in _EXCESS_LOCUS)
        locus = np.select([bp_rp < 0.5, bp_rp < 4], [blue, middle], red)
        if self.passbands == "dr2":
            locus = 1.3 + 0.06 * bp_rp**2
        return np.asarray(excess_factor - locus > 3 * (0.0059898 + 8.817481e-12 * g**7.618399))


@cache
def _dimming_per_reddening(bp_rp: float, passbands: str) -> float:
    dimming, redder = extinction(bp_rp, 1e-6, passbands)
    return float(dimming / redder)


def survey(release: str | None) -> Survey:
    """The model of a release, or of the default one for None."""
    return Survey(**vars(gaia_release(release)))


def colour_error(g: Floats) -> Floats:
    """The median error of BP-RP at magnitude `g`, which is much the same in every release."""
    return np.asarray(0.003 + 0.115 * np.exp(0.83 * (g - 20)))
