import gzip
import json
import subprocess
import sys
from importlib.resources import files

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import ICRS, CartesianDifferential, Galactocentric, SkyCoord
from scipy.integrate import quad
from scipy.spatial import KDTree

from gaiaphase.errors import InputError
from gaiaphase.mocks.dwarf import Dwarf, draw_dwarf
from gaiaphase.mocks.parsec import read_population
from gaiaphase.sky.frames import GALACTIC_AXES
from gaiaphase.sky.projection import unit_vectors
from gaiaphase.stellar.extinction import extinction
from gaiaphase.stellar.motion import solar_reflex
from gaiaphase.stellar.population import chabrier, fitted_branch, old_population
from gaiaphase.stellar.survey import survey
from gaiaphase.tables.reading import read_tables
from gaiaphase.tables.stars import floats
from tests.support.fit_population import fit_table

TABLE = "reference/parsec_gaiaedr3_12gyr_mh-2.2.txt"
HEADER = "# Zini logAge Mini label Gmag G_BPmag G_RPmag\n"
ROWS = "1e-4 10 0.5 1 7 7.5 6.5\n1e-4 10 0.7 3 -3 -2 -3.5\n"
HELIUM = "1e-4 10 0.8 4 0.5 0.5 0.4\n1e-4 10 0.9 5 0.5 0.9 0.2\n1e-4 10 0.95 9 12 12 12\n"


def test_built_in_population_follows_the_parsec_table(unpublished):
    fitted, table = old_population(), read_population(unpublished / TABLE)
    points = [np.column_stack([p.m_g, 3 * p.bp_rp]) for p in (fitted, table)]
    for these, those in (points, points[::-1]):
        assert KDTree(these).query(those)[0].max() < 0.06
    for limit in (-2, -1, 0, 0.3, 0.5, 1, 2, 3, 4, 6, 9):
        counts = [p.weight[p.m_g < limit].sum() for p in (fitted, table)]
        assert counts[0] == pytest.approx(counts[1], rel=0.05), limit
    blue = [p.weight[(p.m_g < 1) & (p.bp_rp < 0.5)].sum() for p in (fitted, table)]
    assert blue[0] == pytest.approx(blue[1], rel=0.05)


def test_stored_fit_is_what_the_script_gives(unpublished):
    stored = json.loads((files("gaiaphase.stellar") / "old_population.json").read_text())
    fresh = fit_table(unpublished / TABLE)
    assert list(fresh) == list(stored["branches"])
    for name, fit in stored["branches"].items():
        old, new = fitted_branch(fit), fitted_branch(fresh[name])
        np.testing.assert_allclose(old[1:], new[1:], atol=0.005)
        np.testing.assert_allclose(np.diff(old.mass), np.diff(new.mass), rtol=0.05)


def test_population_has_a_plausible_mass_to_light_ratio():
    stars = old_population()
    assert 0.9 < stars.weight @ stars.mass < 1.8  # living stars of old globular clusters


def test_chabrier_is_a_lognormal_joined_to_a_power_law():
    mass = np.geomspace(0.02, 1, 2001)
    assert mass[np.argmax(mass * chabrier(mass))] == pytest.approx(0.079, rel=0.01)
    below, above, heavy = chabrier(np.array([1 - 1e-9, 1 + 1e-9, 10]))
    assert below == pytest.approx(above)
    assert heavy / above == pytest.approx(10**-2.3)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_parsec_file_is_weighted_and_its_gap_stays_empty(tmp_path, pack):
    path = tmp_path / "isochrone"
    path.write_bytes(pack((HEADER + ROWS + HELIUM + "#isochrone terminated\n").encode()))
    stars = read_population(path)
    late = stars.mass > 0.7
    assert stars.mass[late].min() > 0.8
    assert stars.mass.max() < 0.9
    ratio = quad(chabrier, 0.8, 0.9)[0] / quad(chabrier, 0.5, 0.7)[0]
    assert stars.weight[late].sum() / stars.weight[~late].sum() == pytest.approx(ratio, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "cannot be read"),
        ("", "not a PARSEC table"),
        (HEADER, "finite numbers"),
        (HEADER + ROWS + "1e-4 10 0.8", "finite numbers"),
        (HEADER.replace("Gmag", "Vmag") + ROWS, "no column Gmag"),
        (HEADER + ROWS + ROWS.replace(" 10 ", " 9 "), "2 values of logAge"),
        (HEADER + ROWS + ROWS, "rise from row to row"),
        (HEADER + ROWS.splitlines()[0], "too few rows"),
    ],
)
def test_bad_parsec_file_is_named(tmp_path, text, cause):
    if text is not None:
        (tmp_path / "bad.dat").write_text(text)
    with pytest.raises(InputError, match=rf"bad\.dat.*{cause}"):
        read_population(tmp_path / "bad.dat")


def test_frame_and_reflex_agree_with_astropy():
    ra, dec = np.array([0, 359.9, 123, 266, 40]), np.array([0, 89.9, -89.9, -29, 35])
    sky = SkyCoord(ra * u.deg, dec * u.deg, distance=50 * u.kpc)
    expected = sky.galactic.cartesian.xyz.value / 50
    np.testing.assert_allclose(GALACTIC_AXES @ unit_vectors(ra, dec).T, expected, atol=1e-6)
    rest = CartesianDifferential(np.zeros((3, 5)) * u.km / u.s)
    place = sky.transform_to(Galactocentric()).cartesian.with_differentials(rest)
    seen = Galactocentric(place).transform_to(ICRS())
    motion = [seen.pm_ra_cosdec.value, seen.pm_dec.value]
    np.testing.assert_allclose(solar_reflex(ra, dec, 50), motion, atol=5e-4)


def test_extinction_of_a_giant():
    # A0 = 0.31 and BP-RP = 1 in the published terms.
    assert extinction(1.0, 0.1) == pytest.approx((0.2498, 0.1461), abs=1e-4)


@pytest.mark.parametrize(("release", "redder"), [("dr2", 0.445), ("dr3", 0.382), ("dr4", 0.382)])
def test_mocks_are_reddened_by_the_law_of_their_release(release, redder):
    assert survey(release).extinction(0.9, 0.3)[1] == pytest.approx(redder, abs=0.002)
    dwarf = Dwarf(0, 0, -7, 50, 10)
    clear, dusty = (
        draw_dwarf(dwarf, np.random.default_rng(0), release=release, ebv=ebv) for ebv in (0, 0.3)
    )
    # The bluest stars that are bright enough to have exact colours are on the horizontal branch.
    blue = [
        np.quantile(floats(each, "bp_rp")[floats(each, "phot_g_mean_mag") < limit], 0.05)
        for each, limit in ((clear, 16.0), (dusty, 16.9))
    ]
    assert blue[1] - blue[0] == pytest.approx(survey(release).extinction(blue[0], 0.3)[1], abs=0.02)


def test_blends_are_judged_by_the_corrected_excess_factor_from_dr3_on():
    # At BP-RP = 1 the locus of Riello et al. 2021 is 1.2168, and at G = 16 its 3σ is 0.057.
    stars = np.array([1.27, 1.28, 1.45]), np.ones(3), np.full(3, 16.0)
    assert list(survey("dr2").is_blended(*stars)) == [False, False, True]
    for release in ("dr3", "dr4"):
        assert list(survey(release).is_blended(*stars)) == [False, True, True]


@pytest.mark.filterwarnings("ignore:.*its limit of rows")  # the files are samples
@pytest.mark.parametrize("release", ["dr2", "dr3"])
def test_errors_match_stars_from_all_over_the_sky(shared, release):
    (path,) = (shared / "gaia").glob(f"fmt_allcolumns_{release}.*")
    stars, gaia = read_tables([path], columns={}).stars, survey(release)
    factors = gaia.error_factors(unit_vectors(floats(stars, "ra"), floats(stars, "dec")).T)
    model = factors * gaia.parallax_error(floats(stars, "phot_g_mean_mag"))
    real = [floats(stars, f"{name}_error") for name in ("parallax", "pmra", "pmdec")]
    np.testing.assert_allclose(np.nanmedian(real / model, axis=1), 1, atol=0.2)


def test_completeness_matches_the_rows_that_have_motions(shared):
    stars = read_tables([shared / "gaia/dwarf_draco_dr3.csv"], columns={}).stars
    g, solved = floats(stars, "phot_g_mean_mag"), np.isfinite(floats(stars, "pmra"))
    for low, high in ((15, 20.4), (20.4, 20.8), (20.8, 21), (21, 22)):
        at = (g > low) & (g < high)
        assert survey("dr3").completeness(g[at]).mean() == pytest.approx(solved[at].mean(), abs=0.1)


def test_stellar_needs_only_numpy():
    code = (
        "import sys; from gaiaphase.stellar import extinction, motion, population, survey;"
        "population.old_population();"
        "print({'scipy', 'astropy', 'pyarrow', 'pandas', 'pydantic'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
