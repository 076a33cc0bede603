"""A mock dwarf galaxy, and the stars that Gaia would list for it."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy.special import ndtr

from gaiaphase.arrays import Floats
from gaiaphase.errors import InputError
from gaiaphase.limits import ANGLES, check_count, check_range
from gaiaphase.mocks.host import Host
from gaiaphase.mocks.observe import draw_errors, measure, star_table
from gaiaphase.releases import DEFAULT_RELEASE
from gaiaphase.settings import Cuts
from gaiaphase.sky.frames import sky_axes
from gaiaphase.sky.projection import deproject, unit_vectors
from gaiaphase.stellar.extinction import LAWS, extinction
from gaiaphase.stellar.motion import KM_S
from gaiaphase.stellar.population import Population, distance_modulus, luminosity, old_population
from gaiaphase.stellar.survey import G_LIMIT, survey
from gaiaphase.tables.stars import apply_cuts

MAX_STARS = 5_000_000

LIMITS = {
    **{name: (*ANGLES[name], "deg") for name in ("ra", "dec")},
    "m_v": (-20, 5, "mag"),
    "r_half": (0.1, 10_000, "pc"),
    "distance": (1, 2000, "kpc"),
    "dispersion": (0, 1000, "km / s"),
    "ellipticity": (0, 0.95, ""),
    "position_angle": (-360, 360, "deg"),
    "pmra": (-1000, 1000, "mas / yr"),
    "pmdec": (-1000, 1000, "mas / yr"),
}
"""The lowest value, highest value and unit of each parameter."""
PARAMETER_UNITS = {name: unit for name, (_, _, unit) in LIMITS.items() if unit}


@dataclass(frozen=True)
class Dwarf:
    """The true parameters of a dwarf galaxy. Quantities are converted to the units below.

    Attributes
    ----------
    ra, dec
        The centre, in degrees.
    m_v
        Absolute V magnitude, as the mean over draws.
    r_half
        Semi-major axis of the ellipse that holds half of the stars, in pc.
    distance
        From the Sun, in kpc.
    dispersion
        Of the velocities along each axis, in km/s.
    ellipticity, position_angle
        1 - b/a, and the direction of the major axis in degrees from north through east.
    pmra, pmdec
        The motion of the centre as seen from the Sun, in mas/yr; pmra includes cos(dec).
    """

    ra: float
    dec: float
    m_v: float
    r_half: float
    distance: float
    dispersion: float = 5.0
    ellipticity: float = 0.0
    position_angle: float = 0.0
    pmra: float = 0.0
    pmdec: float = 0.0

    def __post_init__(self) -> None:
        for name, limits in LIMITS.items():
            object.__setattr__(self, name, check_range(name, getattr(self, name), *limits))

    @property
    def angular_size(self) -> float:
        """`r_half` in degrees."""
        return float(np.degrees(np.arctan(self.r_half / (1000 * self.distance))))


def expected_stars(
    dwarf: Dwarf,
    *,
    release: str | None = DEFAULT_RELEASE,
    ebv: float = 0.0,
    population: Population | None = None,
    cuts: Cuts | None = None,
    passbands: str | None = None,
) -> float:
    """The mean number of stars that `draw_dwarf` gives, or of those that pass `cuts`.

    The second is good to a few per cent: it takes the median errors and the motion of the centre.
    """
    g, _, counts = _visible(dwarf, release, ebv, passbands, population, G_LIMIT)
    if cuts is not None:
        gaia = survey(release)
        factors = gaia.error_factors(unit_vectors(dwarf.ra, dwarf.dec))
        errors = np.outer(factors, gaia.parallax_error(g))
        counts = counts * ndtr(cuts.parallax_sigma - 1 / (dwarf.distance * errors[0]))
        spreads = np.hypot(errors[1:], dwarf.dispersion / (KM_S * dwarf.distance))
        for mean, spread in zip((dwarf.pmra, dwarf.pmdec), spreads, strict=True):
            counts *= ndtr((cuts.max_pm - mean) / spread) - ndtr((-cuts.max_pm - mean) / spread)
    return float(counts.sum())


def draw_dwarf(
    dwarf: Dwarf,
    rng: np.random.Generator,
    *,
    release: str | None = DEFAULT_RELEASE,
    host: "pa.Table | Host | None" = None,
    n_observed: int | None = None,
    ebv: float = 0.0,
    population: Population | None = None,
    cuts: Cuts | None = None,
    passbands: str | None = None,
) -> pa.Table:
    """Draw the stars of a dwarf for which Gaia has a parallax and a motion.

    Parameters
    ----------
    dwarf
        What to draw.
    rng
        The source of random numbers.
    release
        The Gaia release whose errors and depth the stars get.
    host
        A star table of the field around the dwarf. Each mock star then takes the errors of a
        like star in it, and none is fainter than its faintest. For many dwarfs in one field,
        prepare it once with `Host.from_stars`.
    n_observed
        Return exactly this many stars, all of which pass `cuts`, whatever `dwarf.m_v` is.
    ebv
        The reddening E(B-V) in front of the dwarf.
    population
        In place of the built-in one; see `gaiaphase.read_population`.
    cuts
        For `n_observed` alone; by default those of a search.
    passbands
        "dr2" or "edr3": whose extinction law to apply, in place of that of the release.

    Returns
    -------
    A star table with G, BP-RP, errors and their correlation. It is uncut, and may be empty.
    """
    gaia = survey(release)
    lender = host
    if lender is not None and not isinstance(lender, Host):
        lender = Host.from_stars(lender, dwarf.ra, dwarf.dec, release)
    g_limit = lender.g_limit if lender else G_LIMIT
    magnitudes, colours, counts = _visible(dwarf, release, ebv, passbands, population, g_limit)
    running, expected = np.cumsum(counts), float(counts.sum())

    def draw(n: int) -> pa.Table:
        points = np.searchsorted(running, rng.random(n) * running.max(initial=0))
        g = magnitudes[points]
        ra, dec = _positions(dwarf, n, rng)
        axes = sky_axes(ra, dec)
        errors = draw_errors(g, gaia.error_factors(axes[2]), gaia, rng)
        if lender:
            errors = lender.lend(g, errors, rng)
        true = np.vstack([np.full(n, 1 / dwarf.distance), _motions(dwarf, axes, rng)])
        return star_table(ra, dec, measure(true, errors, rng), errors, g, colours[points], rng)

    if n_observed is None:
        if expected > MAX_STARS:
            raise InputError(
                f"m_v: a dwarf of {dwarf.m_v:g} at {dwarf.distance:g} kpc has {expected:,.0f} "
                f"stars in Gaia, and at most {MAX_STARS:,} can be drawn"
            )
        return draw(rng.poisson(expected))

    check_count("n_observed", n_observed, MAX_STARS)
    if n_observed and not expected:
        raise InputError(f"n_observed: Gaia sees no star of a dwarf at {dwarf.distance:g} kpc")
    parts, drawn = [draw(0)], 0
    while (found := sum(map(len, parts))) < n_observed:
        if drawn > 1000 * (found + 20):
            raise InputError(
                f"n_observed: hardly any star passes the cuts at a motion of {dwarf.pmra:g}, "
                f"{dwarf.pmdec:g} mas/yr and a distance of {dwarf.distance:g} kpc"
            )
        size = min(max(2 * n_observed, drawn), 100_000)
        parts.append(apply_cuts(draw(size), cuts or Cuts())[0])
        drawn += size
    return pa.concat_tables(parts).slice(0, n_observed).combine_chunks()


def _visible(
    dwarf: Dwarf,
    release: str | None,
    ebv: float,
    passbands: str | None,
    population: Population | None,
    g_limit: float,
) -> tuple[Floats, Floats, Floats]:
    """G, BP-RP and the mean number of stars listed, at the points of the isochrone with any."""
    ebv = check_range("ebv", ebv, 0, 3, "mag")
    stars, gaia = population or old_population(), survey(release)
    if (law := passbands or gaia.passbands) not in LAWS:
        raise InputError(f"passbands: expected one of {', '.join(LAWS)}, not {law!r}")
    dimming, redder = extinction(stars.bp_rp, ebv, law)
    g = stars.m_g + distance_modulus(dwarf.distance) + dimming
    counts = luminosity(dwarf.m_v) * stars.weight * gaia.completeness(g)
    seen = (counts > 0) & (g <= g_limit)
    return g[seen], (stars.bp_rp + redder)[seen], counts[seen]


def _positions(dwarf: Dwarf, n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """An elliptical Plummer profile, whole, in the plane that touches the sky at the centre."""
    enclosed, phase = rng.random(n), rng.uniform(0, 2 * np.pi, n)
    radius = dwarf.r_half / (1000 * dwarf.distance) * np.sqrt(enclosed / (1 - enclosed))
    major, minor = radius * np.cos(phase), radius * np.sin(phase) * (1 - dwarf.ellipticity)
    sin, cos = np.sin(np.radians(dwarf.position_angle)), np.cos(np.radians(dwarf.position_angle))
    return deproject(major * sin + minor * cos, major * cos - minor * sin, dwarf.ra, dwarf.dec)


def _motions(dwarf: Dwarf, axes: Floats, rng: np.random.Generator) -> Floats:
    """The stars share one velocity, not one pmra and pmdec: near a pole their axes differ."""
    east, north, _ = sky_axes(dwarf.ra, dwarf.dec)
    bulk = (dwarf.pmra * east + dwarf.pmdec * north) @ axes[:2]
    return np.asarray(rng.normal(bulk, dwarf.dispersion / (KM_S * dwarf.distance)))
