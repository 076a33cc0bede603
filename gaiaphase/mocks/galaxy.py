"""A small model of the Milky Way: which stars lie along a line of sight, and how they move.

It has a thin disc, a thick disc and a halo, with round values for their shapes and speeds. It is
meant to look like Gaia's faint, distant stars, not to measure the Galaxy.
"""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.stellar.extinction import extinction
from gaiaphase.stellar.motion import KM_S, SUN_RADIUS, SUN_VELOCITY
from gaiaphase.stellar.population import kiloparsecs, old_population
from gaiaphase.stellar.survey import G_LIMIT, Survey

_CIRCULAR = 230.0  # km/s
# By component, at the Sun's radius: thin disc, thick disc, halo.
_LAG = np.array([10.0, 25.0, 220.0])  # km/s behind the circular speed, in the plane
_SHEAR = np.array([15.0, 22.0, 0.0])  # further km/s per kpc of height, up to 4 kpc
_DISPERSION = np.array([27.0, 45.0, 100.0])  # km/s along each axis
_COOLING = np.array([0.08, 0.08, 0.0])  # e-foldings of the dispersion per kpc outward

# Corners of the discs' sequences: M_G, BP-RP and stars per magnitude in 1,000 cubic parsecs.
_THIN_DWARFS = (
    (2.0, 3.0, 4.0, 4.7, 6.0, 7.0, 8.0, 9.0, 10.0, 12.0),
    (0.35, 0.58, 0.72, 0.82, 1.08, 1.38, 1.78, 2.15, 2.45, 2.95),
    (0.1, 0.6, 2.0, 3.0, 3.3, 3.0, 4.0, 6.0, 9.0, 12.0),
)
_THICK_DWARFS = (
    (3.5, 4.2, 5.0, 6.0, 7.0, 8.0, 9.0, 10.0, 12.0),
    (0.76, 0.70, 0.78, 0.98, 1.25, 1.58, 1.92, 2.2, 2.7),
    (0.6, 2.0, 3.0, 3.3, 3.0, 4.0, 6.0, 9.0, 12.0),
)
_GIANTS = (
    (-2.0, 0.0, 0.5, 1.0, 3.0, 3.5),
    (1.75, 1.25, 1.12, 1.1, 0.98, 0.85),
    (0.004, 0.03, 0.15, 0.05, 0.15, 0.3),
)
_STEP = 0.1  # mag, in M_G and in distance modulus
_MODULI = np.arange(7.0, 20.0, _STEP)

# Lines of sight are tabulated at these Galactic coordinates, and mirrored to the other quadrants.
_LONGITUDES, _LATITUDES = np.linspace(0, np.pi, 10), np.linspace(0, np.pi / 2, 19)
_SAMPLE = 4096
_BLUR = 0.5  # mag: each use of a sampled star moves it along the line of sight, within this range

FLAT_LAW = "dr2"
"""The extinction law of the flat layer of dust in every release. The layer is only a rough model,
and with one law a seed gives the same stars in every version of gaiaphase."""


def reddening(sin_b: float | Floats) -> Floats:
    """E(B-V) through a flat layer of dust: 0.03 at the poles, levelling off at 0.3 in the plane."""
    return np.asarray(0.03 / np.sqrt(sin_b**2 + 0.01))


def draw_stars(
    toward: Floats, gaia: Survey, rng: np.random.Generator, *, afresh: bool = False
) -> Floats:
    """One star along each direction, down to a little beyond the limit of Gaia.

    Parameters
    ----------
    toward
        The result of `sight_lines`, shape (2, stars).
    afresh
        Draw from the model itself, and not from a stored sample of it, which is quicker. A rare
        star of that sample recurs round its line of sight, and a wide field sees those as a clump.

    Returns
    -------
    Rows of component number, distance in kpc, G and BP-RP, shape (4, stars).
    """
    # Rounding at random blends the neighbouring lines of sight, so that nothing has steps.
    column, row = (toward + rng.random(toward.shape)).astype(np.intp)
    line = column * len(_LATITUDES) + row
    stars = (_drawn if afresh else _stored)(line, gaia, rng)
    shift = _BLUR * (rng.random(len(line)) - 0.5)
    stars[1] *= np.exp(np.log(10) / 5 * shift)
    stars[2] += shift
    return stars


def sight_lines(direction: Floats) -> Floats:
    """Where Galactic unit vectors, shape (3, stars), fall on the grid of tabulated directions."""
    x, y, z = direction
    lon, lat = np.arctan2(np.abs(y), x), np.arcsin(np.minimum(np.abs(z), 1))
    return np.asarray(np.array([lon / _LONGITUDES[1], lat / _LATITUDES[1]]) * (1 - 1e-9))


def draw_motions(
    component: Floats, distance: Floats, axes: Floats, rng: np.random.Generator
) -> Floats:
    """True pmra and pmdec, shape (2, stars); `axes` are `sky_axes` in Galactic components."""
    kind = component.astype(np.intp)
    x, y, z = axes[2] * distance
    x -= SUN_RADIUS
    radius = np.sqrt(x * x + y * y + 1)  # so that the rotation curve rises over the first kpc
    warmth = np.exp((SUN_RADIUS - radius) * _COOLING[kind])
    lag = (_LAG[kind] + _SHEAR[kind] * np.minimum(np.abs(z), 4)) * warmth**2
    spin = np.maximum(_CIRCULAR - lag, 0) / radius
    u, v, w = SUN_VELOCITY
    mean = axes[:2, 0] * (spin * y - u) - axes[:2, 1] * (spin * x + v) - axes[:2, 2] * w
    random = _DISPERSION[kind] * warmth * rng.standard_normal(mean.shape)
    return np.asarray((mean + random) / (KM_S * distance))


def _drawn(line: Ints, gaia: Survey, rng: np.random.Generator) -> Floats:
    stars = np.empty((4, len(line)))
    for index in np.unique(line).tolist():
        own = np.flatnonzero(line == index)
        stars[:, own] = _line_of_sight(index, gaia)(rng.random(len(own))).T
    return stars


def _stored(line: Ints, gaia: Survey, rng: np.random.Generator) -> Floats:
    samples, filled = _store(gaia)
    for index in np.flatnonzero((np.bincount(line, minlength=len(filled)) > 0) & (filled == 0)):
        steps = np.arange(_SAMPLE) + np.random.default_rng(index).random()
        samples[index], filled[index] = _line_of_sight(int(index), gaia)(steps / _SAMPLE), 1
    picks = line * _SAMPLE + rng.integers(0, _SAMPLE, len(line))
    return np.ascontiguousarray(samples.reshape(-1, 4).take(picks, axis=0).T)


@cache
def _store(gaia: Survey) -> tuple[Floats, Floats]:
    """Room for the sample of each line of sight, which is filled when it is first needed."""
    lines = len(_LONGITUDES) * len(_LATITUDES)
    return np.zeros((lines, _SAMPLE, 4)), np.zeros(lines)


@cache
def _kinds() -> Floats:
    """Rows of component number, M_G, BP-RP and number density at the Sun."""
    parts = []
    for component, share, sequence in (
        (0, 1.0, _THIN_DWARFS),
        (0, 1.0, _GIANTS),
        (1, 0.08, _THICK_DWARFS),
        (1, 0.08, _GIANTS),
    ):
        corners, colours, densities = sequence
        m_g = np.arange(corners[0] + _STEP / 2, corners[-1], _STEP)
        density = share * _STEP * np.interp(m_g, corners, densities)
        parts.append([np.full(len(m_g), component), m_g, np.interp(m_g, corners, colours), density])
    old = old_population(_STEP)
    # The halo is richer in metals than the built-in population, and so a little redder.
    parts.append([np.full(len(old.m_g), 2), old.m_g, old.bp_rp + 0.05, 0.05 * old.weight])
    return np.concatenate(parts, axis=1)


@lru_cache(maxsize=32)
def _line_of_sight(index: int, gaia: Survey) -> Callable[[Floats], Floats]:
    """What turns quantiles into stars along it, as columns of the result of `draw_stars`."""
    column, row = divmod(index, len(_LATITUDES))
    lon, lat = _LONGITUDES[column], _LATITUDES[row]
    distance = kiloparsecs(_MODULI)
    along, z = distance * np.cos(lat), distance * np.sin(lat)
    radius = np.hypot(along * np.cos(lon) - SUN_RADIUS, along * np.sin(lon))
    flattened = np.sqrt(radius**2 + (z / 0.65) ** 2 + 1)
    flare = 1 + 0.12 * np.maximum(radius - 10, 0)
    density = np.array(
        [
            np.exp((SUN_RADIUS - radius) / 2.6 - z / (0.3 * flare)),
            np.exp((SUN_RADIUS - radius) / 3.0 - z / (0.9 * flare)),
            (SUN_RADIUS / flattened) ** 2.5 / (1 + (flattened / 35) ** 2),
        ]
    )
    component, m_g, bp_rp, local = _kinds()
    dimming, redder = extinction(bp_rp, reddening(np.sin(lat)), FLAT_LAW)
    g = (m_g + dimming)[:, None] + _MODULI
    weight = local[:, None] * (density * distance**3)[component.astype(int)]
    # A star whose parallax is 7 times the usual error never passes the cuts.
    weight *= (distance * gaia.parallax_error(g) > 1 / 7) & (g < G_LIMIT + _BLUR / 2)
    total, colours = np.cumsum(weight), bp_rp + redder

    def stars(quantiles: Floats) -> Floats:
        kind, shell = np.divmod(np.searchsorted(total, total[-1] * quantiles), len(_MODULI))
        return np.column_stack([component[kind], distance[shell], g[kind, shell], colours[kind]])

    return stars
