import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import Galactocentric, SkyCoord

from gaiaphase.errors import InputError
from gaiaphase.mocks.dwarf import Dwarf, draw_dwarf
from gaiaphase.mocks.dwarf_tables import dwarf_table, read_dwarfs
from gaiaphase.mocks.library import Ranges, draw_library
from gaiaphase.settings import Cuts
from gaiaphase.tables.stars import apply_cuts


@pytest.fixture(scope="module")
def library():
    return draw_library(600, seed=1, release="dr2")


def test_library_spans_table_1(library):
    table = dwarf_table(library)
    for name, low, high in (("r_half", 5, 4000), ("distance", 10, 250), ("dispersion", 1, 500)):
        assert low <= table[name].min() < 1.2 * low
        assert high / 1.2 < table[name].max() <= high
    light = 10 ** (-0.4 * (table["m_v"] - 4.83))
    assert 86 <= light.min() < 300
    assert 1e6 < light.max() <= 7.5e6


def test_mocks_have_10_to_1000_observed_stars_but_for_poisson_noise(library):
    rng = np.random.default_rng(0)
    mocks = (draw_dwarf(dwarf, rng, release="dr2") for dwarf in library[:200])
    counts = np.array([len(apply_cuts(stars, Cuts())[0]) for stars in mocks])
    assert np.mean((counts >= 10) & (counts <= 1000)) > 0.93
    assert 2 < counts.min() < 15
    assert 800 < counts.max() < 1150


def test_orbits_are_bound_and_do_not_follow_the_sun(library):
    table = dwarf_table(library)
    columns = {name: table[name].quantity for name in ("ra", "dec", "distance")}
    motion = {"pm_ra_cosdec": table["pmra"].quantity, "pm_dec": table["pmdec"].quantity}
    seen = SkyCoord(**columns, **motion, radial_velocity=np.zeros(600) * u.km / u.s)
    frame = seen.transform_to(Galactocentric())
    velocity = frame.velocity.d_xyz.to_value("km/s")
    sight = frame.cartesian.xyz.to_value("kpc") - [[-8.122], [0], [0.0208]]
    across = velocity - sight * np.sum(velocity * sight, axis=0) / np.sum(sight**2, axis=0)
    assert np.linalg.norm(across, axis=0).max() < 401
    far = across[:, table["distance"] > 30]  # where the cut on motions does not matter
    assert np.abs(far.mean(axis=1)).max() < 20
    assert np.sqrt(np.mean(np.sum(far**2, axis=0)) / 2) == pytest.approx(120, rel=0.1)


def test_library_is_seeded_and_can_be_extended(library):
    assert draw_library(5, seed=1, release="dr2") == library[:5]
    assert not set(draw_library(5, seed=2, release="dr2")) & set(library)


def test_library_keeps_to_a_cone_and_to_given_ranges():
    ranges = Ranges(distance=(57, 57), ellipticity=(0.2, 0.4), n_observed=(8, 40))
    table = dwarf_table(draw_library(60, ra=0, dec=89.8, radius=0.5, ranges=ranges))
    offsets = SkyCoord(table["ra"], table["dec"]).separation(SkyCoord(0, 89.8, unit="deg")).deg
    assert 0.45 < offsets.max() <= 0.5
    assert set(table["distance"]) == {57}
    assert 0.2 <= table["ellipticity"].min() < table["ellipticity"].max() <= 0.4


def test_impossible_ranges_are_refused():
    with pytest.raises(InputError, match="distance, upper end"):
        Ranges(distance=(50, 20))
    with pytest.raises(InputError, match="hardly any dwarf"):
        draw_library(1, ranges=Ranges(luminosity=(1, 2), distance=(200, 250)))


def test_table_of_dwarfs_is_read_back_with_its_units(library, tmp_path):
    table = dwarf_table(library[:3])
    table.write(tmp_path / "a.ecsv")
    assert read_dwarfs(tmp_path / "a.ecsv") == library[:3]
    table["distance"] = table["distance"].to("pc")
    table.write(tmp_path / "b.ecsv")
    assert read_dwarfs(tmp_path / "b.ecsv")[0].distance == pytest.approx(library[0].distance)
    (tmp_path / "c.csv").write_text("RA,Dec,M_V,r_half,distance,name\n1,2,-5,100,50,x\n")
    assert read_dwarfs(tmp_path / "c.csv") == [Dwarf(1, 2, -5, 100, 50)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "cannot be read"),
        (b"", "is empty"),
        (b"\xff\x00\xfe", "is not text"),
        (
            b"# %ECSV 1.0\n# ---\n# datatype: 3\nra\n1\n",
            "no line of column names such as ra, dec, m_v",
        ),
        (b"ra,dec\n1,2\n", "lacks the columns m_v, r_half, distance"),
        (
            b"ra,dec,m_v,r_half,distance\n1,2,bright,100,50\n",
            "column 'm_v': 'bright' is not a number",
        ),
        (b"ra,dec,m_v,r_half,distance\n1,2,-5,100,50\n1,2,,100,50\n", "row 2: m_v"),
    ],
)
def test_bad_table_of_dwarfs_is_named(tmp_path, text, cause):
    if text is not None:
        (tmp_path / "bad.csv").write_bytes(text)
    with pytest.raises(InputError, match=rf"bad\.csv.*({cause})"):
        read_dwarfs(tmp_path / "bad.csv")
