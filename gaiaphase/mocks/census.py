"""A model of all the Milky Way's satellites, and those of them that photometric surveys find."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid

from gaiaphase.arrays import Floats
from gaiaphase.limits import check_range
from gaiaphase.mocks.library import ORBIT_DISPERSION
from gaiaphase.sky.frames import GALACTIC_AXES
from gaiaphase.sky.projection import angles
from gaiaphase.stellar.motion import KM_S, SUN_RADIUS, solar_reflex

M_V, R_HALF, RADIUS = (-20.0, 0.0), (15.0, 3000.0), (10.0, 300.0)
"""What the census counts, in mag, pc, and kpc from the Galactic centre."""

_DISTANCES = (11.3, 22.6, 45.2, 90.5, 181.0, 362.0)
_LIMITS = {
    "des": (
        (21.5, 24.1, 17.2, 8.6, 6.6, 6.3),
        (7.8, 8.3, 5.2, 1.2, -1.1, -2.3),
        (3.8, 4.2, 4.3, 4.1, 4.1, 4.3),
    ),
    "ps1": (
        (22.8, 19.0, 14.1, 11.0, 7.5, 6.8),
        (7.1, 5.0, 1.8, -0.3, -2.2, -4.0),
        (4.0, 4.1, 4.2, 4.3, 4.2, 4.4),
    ),
}
"""A0, M0 and L0 of Drlica-Wagner et al. 2020 at each of those distances."""
LIMIT_ERROR = 0.22
"""In mag: a Gaussian whose median size, 0.15, is the limits' difference from their classifiers."""


def survey_limit(name: Literal["des", "ps1"], r_half: ArrayLike, distance: ArrayLike) -> Floats:
    """The M_V at which the survey's search finds half of the dwarfs of a size (pc) and distance.

    It is M0 + A0 / (log10 r_half - L0), interpolated in log distance and held beyond 11-362 kpc.
    """
    size, where = np.broadcast_arrays(np.log10(r_half), np.log(distance))
    limit = np.zeros(size.shape)
    for share, a_0, m_0, l_0 in zip(np.eye(len(_DISTANCES)), *_LIMITS[name], strict=True):
        weight = np.interp(where, np.log(_DISTANCES), share)
        limit += weight * (m_0 + a_0 / np.minimum(size - l_0, -1e-3))
    return limit


class Satellites(NamedTuple):
    """Model satellites as seen from the Sun, in the units of `Dwarf`."""

    ra: Floats
    dec: Floats
    m_v: Floats
    r_half: Floats
    distance: Floats
    pmra: Floats
    pmdec: Floats


@dataclass(frozen=True)
class Census:
    """An isotropic population. The defaults are the DELVE census (Tan et al., arXiv 2509.12313)."""

    total: float = 265.0
    total_low: float = 218.0
    total_high: float = 344.0
    """The number of satellites, and the ends of its 68% interval."""
    slope: float = 0.17
    """dN/dM_V is proportional to 10^(slope M_V)."""
    core: float = 23.0
    """dN/dr is proportional to r² / (r + core)³, in kpc."""
    size: float = 2.07
    size_slope: float = -0.116
    size_scatter: float = 0.25
    """log10 r_half = size + size_slope (M_V + 6), with this scatter."""

    def __post_init__(self) -> None:
        check_range("total", self.total, 1, 1e6)
        check_range("total_low", self.total_low, 0.01, self.total)
        check_range("total_high", self.total_high, self.total, 1e7)
        check_range("slope", self.slope, -1, 1)
        check_range("core", self.core, 0, 1000, "kpc")
        check_range("size", self.size, 1.2, 3.4)
        check_range("size_slope", self.size_slope, -0.5, 0.5)
        check_range("size_scatter", self.size_scatter, 0, 2)

    def draw_totals(self, n: int, rng: np.random.Generator) -> Floats:
        """Numbers of satellites, lognormal on each side of `total`."""
        sigmas = rng.standard_normal(n)
        step = np.where(sigmas < 0, self.total / self.total_low, self.total_high / self.total)
        return np.asarray(self.total * step**sigmas)

    def draw(self, n: int, rng: np.random.Generator) -> Satellites:
        """Up to `n` satellites: those whose size falls outside `R_HALF` are left out."""
        magnitudes, radii = np.linspace(*M_V, 2001), np.linspace(*RADIUS, 2001)
        m_v = _sample(magnitudes, 10 ** (self.slope * magnitudes), n, rng)
        r_half = 10 ** rng.normal(self.size + self.size_slope * (m_v + 6), self.size_scatter)
        counted = (r_half > R_HALF[0]) & (r_half < R_HALF[1])
        m_v, r_half, n = m_v[counted], r_half[counted], int(counted.sum())
        radius = _sample(radii, radii**2 / (radii + self.core) ** 3, n, rng)
        place = rng.standard_normal((n, 3))
        place *= (radius / np.linalg.norm(place, axis=1))[:, None]
        place[:, 0] += SUN_RADIUS
        ra, dec = angles(place @ GALACTIC_AXES)
        distance = np.linalg.norm(place, axis=1)
        motion = rng.normal(solar_reflex(ra, dec, distance), ORBIT_DISPERSION / (KM_S * distance))
        return Satellites(ra, dec, m_v, r_half, distance, motion[0], motion[1])


def _sample(values: Floats, density: Floats, n: int, rng: np.random.Generator) -> Floats:
    below = cumulative_trapezoid(density, values, initial=0)
    return np.asarray(np.interp(rng.random(n) * below[-1], below, values))
