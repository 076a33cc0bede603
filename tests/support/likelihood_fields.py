"""The fields on which the likelihood is measured: real DR3 stars, scattered, and unlike mocks."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pyarrow as pa
from scipy.ndimage import map_coordinates

from gaiaphase.analysis.empty_skies import moved
from gaiaphase.arrays import Bools, Floats
from gaiaphase.mocks.dwarf import Dwarf, draw_dwarf, expected_stars
from gaiaphase.mocks.library import draw_motion
from gaiaphase.mocks.parsec import read_population
from gaiaphase.settings import Cuts
from gaiaphase.sky.projection import deproject, project, separation, unit_vectors
from gaiaphase.sky.tiling import HALF_WIDTH
from gaiaphase.stellar.extinction import extinction
from gaiaphase.stellar.population import Population
from gaiaphase.stellar.survey import survey
from gaiaphase.tables.reading import read_tables
from gaiaphase.tables.stars import apply_cuts, floats
from tests.support.real_data import SHARED

HOSTS = (
    ("wide_auriga_dr3.fits", 107.821, 40.056, 0.07),
    ("wide_southpole_dr3.fits", 67.336, -84.24, 0.14),
)
"""Table, centre, and the E(B-V) that its mocks are given."""
NGC_1841 = (71.345, -83.999)
HOST_PARALLAX = 0.3
"""mas. Both tables were cut here, and so are the mocks."""
UNDERSTATED = 1.1
"""A mock star's true motion errors, over those that it is listed with."""

Columns = dict[str, Floats]


@dataclass(frozen=True)
class Case:
    """A field, and the mock whose `members` stars come last in its columns."""

    ra: float
    dec: float
    columns: Columns
    dwarf: Dwarf | None = None
    members: int = 0


@cache
def host(number: int) -> pa.Table:
    """The stars of one of `HOSTS` that pass the cuts, without the cluster in it."""
    stars = apply_cuts(read_tables([SHARED / "gaia" / HOSTS[number][0]], columns={}).stars, Cuts())
    far = separation(floats(stars[0], "ra"), floats(stars[0], "dec"), *NGC_1841) > 0.2
    return stars[0].filter(far)


@cache
def population(metals: str) -> Population:
    return read_population(SHARED / "reference" / f"parsec_gaiaedr3_12gyr_mh{metals}.txt")


def as_columns(stars: pa.Table) -> Columns:
    return {name: floats(stars, name) for name in stars.column_names[1:]}


def real_case(stars: int, seed: int, *, mock: bool) -> Case:
    """Stars drawn from a real table without repeats, at even positions, perhaps with a mock."""
    rng = np.random.default_rng([stars, seed, mock])
    number = seed % 2 if stars < len(host(1)) / 2 else 0
    _, ra, dec, ebv = HOSTS[number]
    drawn = host(number).take(rng.choice(len(host(number)), stars, replace=False))
    x, y = rng.uniform(-HALF_WIDTH, HALF_WIDTH, (2, stars))
    columns = moved(as_columns(drawn), *deproject(x, y, ra, dec), ra, dec)
    columns = {name: values[_slow(columns)] for name, values in columns.items()}
    if not mock:
        return Case(ra, dec, columns)
    dwarf, own = draw_mock(ra, dec, ebv, drawn, rng)
    joined = {name: np.concatenate([values, own[name]]) for name, values in columns.items()}
    return Case(ra, dec, joined, dwarf, len(own["ra"]))


def draw_mock(
    ra: float, dec: float, ebv: float, lender: pa.Table, rng: np.random.Generator
) -> tuple[Dwarf, Columns]:
    """A dwarf of 8 to 40 listed stars at 30 to 120 kpc, both drawn evenly in the logarithm.

    It differs from the fit's model: a PARSEC isochrone, mostly at [M/H] = -1.7; an exponential
    profile, flattened by up to 0.6; and errors lent by the field's stars, and understated.
    """
    stars = population("-1.7" if rng.random() < 0.67 else "-2.2")
    x, y = rng.uniform(-0.8, 0.8, 2) * HALF_WIDTH
    centre = deproject(x, y, ra, dec)
    ra, dec, motion = float(centre[0]), float(centre[1]), None
    while motion is None:
        count, distance = np.exp(rng.uniform(*np.log([[7.5, 30], [40.5, 120]]))).tolist()
        motion = draw_motion(ra, dec, distance, rng, Cuts())
    shape = rng.uniform(0, 0.6), rng.uniform(0, 180)
    dwarf = Dwarf(ra, dec, 0, 100, distance, rng.uniform(3, 8), *shape, *motion)
    m_v = -2.5 * np.log10(count / expected_stars(dwarf, ebv=ebv, population=stars))
    # The size-luminosity relation of Tan et al. 2025, with its scatter.
    dwarf = replace(dwarf, m_v=m_v, r_half=10 ** rng.normal(2.07 - 0.116 * (m_v + 6), 0.25))

    own = as_columns(draw_dwarf(dwarf, rng, host=lender, n_observed=160, ebv=ebv, population=stars))
    return dwarf, {name: each[: round(count)] for name, each in unlike(own, dwarf, rng).items()}


def unlike(own: Columns, dwarf: Dwarf, rng: np.random.Generator) -> Columns:
    """A mock's stars with larger errors and an exponential profile, under the hosts' cuts."""
    own, count, ra, dec = dict(own), len(own["ra"]), dwarf.ra, dwarf.dec
    for name in ("pmra", "pmdec"):
        own[name] = own[name] + rng.normal(0, own[f"{name}_error"] * np.sqrt(UNDERSTATED**2 - 1))
    radius = np.radians(dwarf.angular_size) / 1.678 * rng.gamma(2, size=count)
    phase, angle = rng.uniform(0, 2 * np.pi, count), np.radians(dwarf.position_angle)
    major, minor = radius * np.cos(phase), radius * np.sin(phase) * (1 - dwarf.ellipticity)
    offset = (minor + 1j * major) * np.exp(-1j * angle)
    own = moved(own, *deproject(offset.real, offset.imag, ra, dec), ra, dec)
    kept = _slow(own) & (own["parallax"] < np.minimum(HOST_PARALLAX, 3 * own["parallax_error"]))
    return {name: values[kept] for name, values in own.items()}


def _slow(columns: Columns) -> Bools:
    """Moving a star turns its motion, which can take it past the cut."""
    return np.maximum(np.abs(columns["pmra"]), np.abs(columns["pmdec"])) < Cuts().max_pm


def troubled_case(kind: str, seed: int) -> Case:
    """Auriga's stars with no dwarf, under something that real fields have and even ones lack."""
    case, rng = real_case(12_000, seed, mock=False), np.random.default_rng(seed)
    stars, gaia = dict(case.columns), survey("dr3")
    x, y = np.divide(
        project(unit_vectors(stars["ra"], stars["dec"]), case.ra, case.dec), HALF_WIDTH
    )
    waves = np.hypot(*np.meshgrid(*[np.fft.fftfreq(128)] * 2)) + 1e-9
    clouds = np.fft.ifft2(np.fft.fft2(rng.normal(size=waves.shape)) * (waves > 1e-6) / waves**1.35)
    cloud = map_coordinates(clouds.real / clouds.real.std(), [(x + 1) * 63.5, (y + 1) * 63.5])
    g, chance, worse = stars["phot_g_mean_mag"], rng.random(len(x)), np.ones(len(x))
    spot = np.exp(-(x * x + y * y) / (0.002 * 2 ** (seed % 5)))
    if kind in ("dust", "window"):
        ebv = 0.4 - 0.37 * spot if kind == "window" else 0.2 * np.exp(0.4 * cloud)
        dimming, redder = extinction(np.nan_to_num(stars["bp_rp"], nan=1), ebv)
        stars |= {"phot_g_mean_mag": g + dimming, "bp_rp": stars["bp_rp"] + redder}
        worse = np.maximum(gaia.parallax_error(g + dimming) / gaia.parallax_error(g), 1)
        kept = chance * gaia.completeness(g) < gaia.completeness(g + dimming)
    elif kind == "poor patch":
        worse, kept = 1 + 1.5 * spot, chance < 1
    elif kind == "scanning":
        stripes = np.sin(9 * x + 5 * y + cloud)
        worse, kept = np.exp(0.3 * (stripes + 1)), g < 20.5 - 0.5 * stripes
    else:
        kept = {"ragged": cloud > 0.3, "gradient": chance < np.exp(1.5 * (x - 1))}[kind]
    for name in ("parallax", "pmra", "pmdec"):
        stars[name] = rng.normal(stars[name], stars["parallax_error"] * np.sqrt(worse**2 - 1))
    stars["parallax_error"] = stars["parallax_error"] * worse
    kept &= _slow(stars) & (stars["parallax"] < 3 * stars["parallax_error"])
    return Case(case.ra, case.dec, {name: values[kept] for name, values in stars.items()})
