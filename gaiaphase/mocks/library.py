"""Seeded libraries of mock dwarfs that span Table 1 of Darragh-Ford et al. 2021."""

from dataclasses import dataclass

import numpy as np

from gaiaphase.errors import InputError
from gaiaphase.limits import check_count, check_range
from gaiaphase.mocks.dwarf import LIMITS, MAX_STARS, Dwarf, expected_stars
from gaiaphase.releases import DEFAULT_RELEASE, gaia_release
from gaiaphase.settings import Cuts
from gaiaphase.sky.cone import Cone
from gaiaphase.stellar.motion import KM_S, solar_reflex
from gaiaphase.stellar.population import SUN_M_V, Population, old_population

ORBIT_DISPERSION = 120.0
"""Of the satellites' velocities along each axis, in km/s in the Galaxy's frame."""
MAX_SPEED = 400.0
"""The highest speed across the line of sight, in km/s in the Galaxy's frame."""
MOTION_MARGIN = 0.9
"""A bulk motion lies within this share of the cut on motions."""
_TRIES = 5000


@dataclass(frozen=True)
class Ranges:
    """The lowest and highest values in a library. The defaults are the paper's Table 1.

    The ellipticity, which that table lacks, is drawn evenly; the others evenly in the logarithm.
    `n_observed` is not drawn: it limits the mean number of stars that pass the cuts.
    """

    luminosity: tuple[float, float] = (86.0, 7.5e6)
    r_half: tuple[float, float] = (5.0, 4000.0)
    distance: tuple[float, float] = (10.0, 250.0)
    dispersion: tuple[float, float] = (1.0, 500.0)
    ellipticity: tuple[float, float] = (0.0, 0.0)
    n_observed: tuple[float, float] = (10.0, 1000.0)

    def __post_init__(self) -> None:
        limits = LIMITS | {
            "luminosity": (1, 8e9, "solar luminosities"),
            "dispersion": (0.01, *LIMITS["dispersion"][1:]),
            "n_observed": (0, MAX_STARS, ""),
        }
        for name, (low, high) in vars(self).items():
            lowest, highest, unit = limits[name]
            low = check_range(f"{name}, lower end", low, lowest, highest, unit)
            high = check_range(f"{name}, upper end", high, low, highest, unit)
            object.__setattr__(self, name, (low, high))


def draw_library(
    n_mocks: int,
    *,
    seed: int = 0,
    ra: float | None = None,
    dec: float | None = None,
    radius: float | None = None,
    release: str | None = DEFAULT_RELEASE,
    ranges: Ranges | None = None,
    ebv: float = 0.0,
    population: Population | None = None,
    cuts: Cuts | None = None,
    passbands: str | None = None,
) -> list[Dwarf]:
    """Draw the parameters of mock dwarfs; `draw_dwarf` turns each into stars.

    Parameters
    ----------
    n_mocks, seed
        A longer library with the same seed begins with the shorter one.
    ra, dec, radius
        The cone that holds the centres, in degrees; by default the whole sphere.
    ranges
        By default the paper's Table 1.
    release, ebv, population, cuts, passbands
        With which the mean number of observed stars is worked out.

    Returns
    -------
    `n_mocks` dwarfs on bound orbits, whose bulk motions pass the cuts.
    """
    check_count("n_mocks", n_mocks, 1_000_000)
    check_count("seed", seed)
    gaia_release(release)
    region, ranges, cuts = Cone.from_options(ra, dec, radius), ranges or Ranges(), cuts or Cuts()
    logs = np.log([ranges.luminosity, ranges.r_half, ranges.distance, ranges.dispersion]).T
    population = population or old_population(0.05)
    fewest, most = ranges.n_observed

    def draw(rng: np.random.Generator) -> Dwarf:
        position = region.draw(rng)
        for _ in range(_TRIES):
            light, r_half, distance, dispersion = np.exp(rng.uniform(*logs)).round(9).tolist()
            if (motion := draw_motion(*position, distance, rng, cuts)) is None:
                continue
            m_v = SUN_M_V - 2.5 * float(np.log10(light))
            shape = rng.uniform(*ranges.ellipticity), rng.uniform(0, 180)
            dwarf = Dwarf(*position, m_v, r_half, distance, dispersion, *shape, *motion)
            n = expected_stars(
                dwarf,
                release=release,
                ebv=ebv,
                population=population,
                cuts=cuts,
                passbands=passbands,
            )
            if fewest <= n <= most:
                return dwarf
        raise InputError(
            f"ranges: hardly any dwarf in them has {fewest:g} to {most:g} stars that pass the cuts"
        )

    return [draw(np.random.default_rng([seed, number])) for number in range(n_mocks)]


def draw_motion(
    ra: float, dec: float, distance: float, rng: np.random.Generator, cuts: Cuts
) -> tuple[float, float] | None:
    """pmra and pmdec of a bound satellite that lies inside the cut; None if hardly any does."""
    velocities = rng.normal(0, ORBIT_DISPERSION, (64, 2))
    motions = velocities / (KM_S * distance) + solar_reflex(ra, dec, distance)
    good = np.hypot(*velocities.T) < MAX_SPEED
    good &= np.abs(motions).max(axis=1) < MOTION_MARGIN * cuts.max_pm
    pmra, pmdec = motions[np.argmax(good)].tolist()
    return (pmra, pmdec) if good.any() else None
