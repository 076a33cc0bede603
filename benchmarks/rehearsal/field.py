"""The rehearsal's smooth parts, drawn place by place: the Galaxy, quasars and the Clouds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import pyarrow as pa
from numpy.polynomial.polynomial import polyval2d, polyvander2d
from scipy.interpolate import CubicSpline

from benchmarks.rehearsal.gaia import TrueStars, observe
from gaiaphase.analysis.sites import DENSITIES
from gaiaphase.arrays import Bools, Floats, Ints
from gaiaphase.mocks import galaxy
from gaiaphase.mocks.patches import SkyModel
from gaiaphase.sky import healpix
from gaiaphase.sky.frames import GALACTIC_AXES, great_circle, sky_axes
from gaiaphase.sky.projection import angles, unit_vectors
from gaiaphase.sky.tiling import FIELD_AREA
from gaiaphase.stellar.extinction import extinction
from gaiaphase.stellar.motion import KM_S
from gaiaphase.stellar.population import distance_modulus, old_population
from gaiaphase.stellar.survey import G_LIMIT, Survey, survey
from gaiaphase.tables.stars import floats

GALAXY, QUASARS, LMC, SMC = range(4)
"""The first owners. Each star's id holds the number of its owner."""
OWNER_SHIFT, MAX_OWNERS = 23, 1 << 12
"""Derived: an id has 35 bits below its pixel, for the owner and a serial number."""

_INWARD, _OUTER_DISC = 0.55, 0.45
"""Tuned to the real cones: the density's rise towards the centre, and its floor opposite."""
_QUASARS, _QUASAR_SLOPE = 50.0, 0.45
"""Tuned, as in `mocks.field_stars`: a square degree's quasars to G = 21, and dex a magnitude."""
_CLOUD_CAP = 75_000.0
"""Tuned: a Cloud's most stars in a square degree before losses, so that a field keeps 300,000."""
_ENVELOPE = 0.002, 2.2
"""Tuned: the central density and scale length of a Cloud's outskirts, over those of its disc."""
_CHUNK = 16_384


def owner_of(source_id: Ints) -> Ints:
    """The row of the truth table that each star belongs to."""
    return (source_id >> OWNER_SHIFT) & (MAX_OWNERS - 1)


def stars_per_sun(brighter_than: float) -> float:
    """The old population's stars above an absolute G, for each solar luminosity."""
    old = old_population()
    return float(old.weight[old.m_g < brighter_than].sum())


def old_stars(
    distance: Floats, faintest: float, metallicity: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """G and BP-RP of old stars at these distances, down to the absolute G `faintest`.

    A tuned stand-in for richer isochrones: giants redden by 0.1 mag a dex above [Fe/H] = -2.2,
    twice that at the tip, and above -1.3 the horizontal branch is a red clump.
    """
    old = old_population()
    running = np.cumsum(old.weight * (old.m_g < faintest))
    at = np.searchsorted(running, rng.random(len(distance)) * running[-1])
    m_g, bp_rp = old.m_g[at], old.bp_rp[at]
    if metallicity > -1.3:
        bp_rp = np.where((m_g < 2) & (bp_rp < 0.75), 0.78, bp_rp)
    richer = max(metallicity + 2.2, 0) * np.interp(m_g, (-3, 0, 4), (0.2, 0.1, 0.06))
    return m_g + distance_modulus(distance), rng.normal(bp_rp + richer, 0.02)


@dataclass(frozen=True)
class Cloud:
    """A thin, tilted, rotating exponential disc, in degrees, kpc, mas/yr and km/s."""

    ra: float
    dec: float
    distance: float
    motion: tuple[float, float, float]
    """pmra, pmdec, and the speed along the line of sight."""
    inclination: float
    nodes: float
    """The position angle of the line of nodes."""
    scale_length: float
    central: float
    """Stars to G = 21 in a square degree at the centre, before thinning."""
    rotation: float
    dispersion: float
    metallicity: float

    def density(self, directions: Floats) -> Floats:
        """Stars in a square degree at unit vectors (..., 3), with the core thinned."""
        radius = np.linalg.norm(self._in_disc(directions)[1], axis=-1) / self.scale_length
        share, wider = _ENVELOPE
        full = self.central * (np.exp(-radius) + share * np.exp(-radius / wider))
        return np.asarray(full / np.hypot(1, full / _CLOUD_CAP))

    def stars(self, ra: Floats, dec: Floats, rng: np.random.Generator) -> TrueStars:
        """One at each place. Its velocity is the centre's plus v R̂ × n̂ R / √(R² + h²)."""
        axes = sky_axes(ra, dec)
        distance, offset = self._in_disc(axes[2].T)
        softened = np.sqrt((offset**2).sum(axis=1) + self.scale_length**2)
        spin = self.rotation * np.cross(self._normal, offset) / softened[:, None]
        scales = KM_S * self.distance, KM_S * self.distance, 1
        velocity = np.multiply(self.motion, scales) @ sky_axes(self.ra, self.dec) + spin
        across = rng.normal(np.einsum("nc,acn->an", velocity, axes[:2]), self.dispersion)
        distance = distance * np.exp(rng.normal(0, 0.03, len(ra)))
        faintest = G_LIMIT - float(distance_modulus(self.distance)) + 0.3
        light = old_stars(distance, faintest, self.metallicity, rng)
        return TrueStars(ra, dec, np.vstack([np.ones(len(ra)), across / KM_S]) / distance, *light)

    @property
    def _normal(self) -> Floats:
        outward, _, across = great_circle(self.ra, self.dec, self.nodes)
        tilt = np.radians(self.inclination)
        return np.asarray(np.cos(tilt) * outward + np.sin(tilt) * across)

    def _in_disc(self, directions: Floats) -> tuple[Floats, Floats]:
        """Where lines of sight meet the disc: the distance, and the vector from its centre."""
        centre = self.distance * unit_vectors(self.ra, self.dec)
        distance = centre @ self._normal / np.maximum(directions @ self._normal, 1e-3)
        return distance, directions * distance[..., None] - centre


CLOUDS = {
    LMC: Cloud(80.5, -69.6, 49.59, (1.91, 0.229, 262.2), 30, 135, 1.35, 8e5, 75, 22, -0.7),
    SMC: Cloud(13.2, -72.8, 62.81, (0.83, -1.21, 145.6), 40, 55, 0.85, 5e5, 15, 27, -1.1),
}
"""Cited: distances and motions, from the Local Volume Database. Tuned: the rest, round values."""


@dataclass(frozen=True)
class RealSky(SkyModel):
    """A sky whose density follows the real one, levelling off at `max_density` in the Galaxy."""

    edge: float = 9.0
    """No star lies nearer the plane, in degrees."""

    def density(self, directions: Floats, *, within: float = 0.0) -> Floats:
        """About how many stars a field holds, without the real dust. It sizes the partitions."""
        clouds = sum(cloud.density(directions) for cloud in CLOUDS.values())
        return np.asarray(
            (self._passing(directions) + clouds) * FIELD_AREA * self.holds(directions)
        )

    def holds(self, directions: Floats) -> Bools:
        """Which unit vectors, shape (..., 3), lie in the region and off the plane."""
        off = np.abs(directions @ GALACTIC_AXES[2]) > np.sin(np.radians(self.edge))
        return np.asarray(off & self.region.contains(directions))

    def owned(self, stars: pa.Table, owner: int) -> pa.Table:
        """The stars with ids that name their owner."""
        cells = healpix.pixel_of(floats(stars, "ra"), floats(stars, "dec"), self.cell_order)
        return self.with_ids(stars, cells, (owner << OWNER_SHIFT) + 1)

    def draw(self, cells: Ints, rng: np.random.Generator) -> list[pa.Table]:
        """The smooth parts' stars in some cells of `cell_order`, a table for each that has any."""
        gaia = survey(self.release)
        parts: dict[int, tuple[Callable[[Floats], Floats], Callable[..., TrueStars]]] = {
            GALAXY: (self._tried, lambda *places: _galaxy_stars(*places, gaia=gaia)),
            QUASARS: (lambda at: np.full(len(at), _QUASARS), _quasars),
            **{owner: (cloud.density, cloud.stars) for owner, cloud in CLOUDS.items()},
        }
        tables = []
        for owner, (density, stars) in parts.items():
            places = self._places(cells, density, rng)
            if seen := [observe(stars(ra, dec, rng), gaia, rng) for ra, dec in places]:
                tables.append(self.owned(pa.concat_tables(seen), owner))
        return tables

    def _passing(self, directions: Floats) -> Floats:
        """The Galaxy's stars in a square degree that would pass behind a flat layer of dust.

        n = N(|b|) exp(0.55 x + 0.45 min(x, 0)⁴),    x = cos l cos b,    N from `_by_latitude`
        """
        latitude = np.degrees(np.arcsin(np.minimum(np.abs(directions @ GALACTIC_AXES[2]), 1)))
        x = directions @ GALACTIC_AXES[0]
        logs = _INWARD * x + _OUTER_DISC * np.square(np.minimum(x, 0) ** 2)
        full = np.exp(np.interp(latitude, *_by_latitude()) + logs)
        return np.asarray(
            full / np.sqrt(np.sqrt(1 + np.square((full / self.max_density) ** 2))) / FIELD_AREA
        )

    def _tried(self, directions: Floats) -> Floats:
        """The same before Gaia and the cuts, so that the real dust and scans leave their marks."""
        x, z = GALACTIC_AXES[::2] @ directions.T
        return np.asarray(self._passing(directions) / polyval2d(x, np.abs(z), _passing_share()))

    def _places(
        self, cells: Ints, density: Callable[[Floats], Floats], rng: np.random.Generator
    ) -> Iterator[tuple[Floats, Floats]]:
        """A Poisson process, in chunks: cells are filled evenly, then thinned star by star."""
        order, cells = self.cell_order + 1, healpix.children(cells).ravel()
        corners = (healpix.pixel_points(order, cells, u, v) for u in (0, 1) for v in (0, 1))
        highest = 1.01 * np.max([density(unit_vectors(*corner)) for corner in corners], axis=0)
        height = np.abs(unit_vectors(*healpix.pixel_centres(order, cells)) @ GALACTIC_AXES[2])
        highest *= height > np.sin(np.radians(self.edge - healpix.pixel_radius(order)))
        homes = np.repeat(np.arange(len(cells)), rng.poisson(highest * healpix.pixel_area(order)))
        for start in range(0, len(homes), _CHUNK):
            at = homes[start : start + _CHUNK]
            # The margin keeps rounding from carrying a star into the next partition.
            ra, dec = healpix.pixel_points(
                order, cells[at], *rng.uniform(1e-9, 1 - 1e-9, (2, len(at)))
            )
            directions = unit_vectors(ra, dec)
            keep = self.holds(directions) & (
                rng.random(len(at)) * highest[at] < density(directions)
            )
            yield ra[keep], dec[keep]


def _galaxy_stars(ra: Floats, dec: Floats, rng: np.random.Generator, *, gaia: Survey) -> TrueStars:
    """The stars of `mocks.galaxy`, with its flat layer of dust taken off."""
    axes = GALACTIC_AXES @ sky_axes(ra, dec)
    toward, flat = galaxy.sight_lines(axes[2]), galaxy.reddening(axes[2, 2])
    component, distance, g, bp_rp = galaxy.draw_stars(toward, gaia, rng, afresh=True)
    motions = galaxy.draw_motions(component, distance, axes, rng)
    dimming, redder = extinction(bp_rp - extinction(bp_rp, flat)[1], flat)
    colour = rng.normal(bp_rp - redder, 0.05)
    return TrueStars(ra, dec, np.vstack([1 / distance, motions]), g - dimming, colour)


def _quasars(ra: Floats, dec: Floats, rng: np.random.Generator) -> TrueStars:
    g = G_LIMIT - rng.exponential(1 / (_QUASAR_SLOPE * np.log(10)), len(ra))
    return TrueStars(ra, dec, np.zeros((3, len(ra))), g, rng.normal(0.6, 0.17, len(ra)))


@cache
def _by_latitude() -> tuple[Floats, Floats]:
    """ln N: a spline through `DENSITIES`, tuned to the real cones by 0.9 at 10° and 1.08 at 30°."""
    spline = CubicSpline(
        list(DENSITIES), np.log(list(DENSITIES.values())), bc_type=("natural", "clamped")
    )
    latitudes = np.linspace(0, 90, 361)
    return latitudes, spline(latitudes) + np.log(1.08 - 0.25 * np.exp(-((latitudes / 17) ** 2)))


@cache
def _passing_share() -> Floats:
    """The share of the model's stars that pass in DR3: a polynomial in cos l cos b and sin |b|."""
    rng, gaia = np.random.default_rng(0), survey("dr3")
    directions = unit_vectors(rng.uniform(0, 360, 400_000), rng.uniform(7, 90, 400_000))
    directions[::2, 2] *= -1
    ra, dec = angles(directions @ GALACTIC_AXES)
    x, _, z = directions.T
    seen = observe(_galaxy_stars(ra, dec, rng, gaia=gaia), gaia, rng, galaxy.reddening(z))
    passed = np.isin(ra, floats(seen, "ra")).astype(float)
    return np.reshape(np.linalg.lstsq(polyvander2d(x, np.abs(z), (2, 3)), passed)[0], (3, 4))
