from dataclasses import replace

import astropy.units as u
import numpy as np
import pyarrow as pa
import pytest
from astropy.coordinates import SkyCoord
from scipy import stats

from gaiaphase.errors import InputError
from gaiaphase.mocks.dwarf import Dwarf, draw_dwarf, expected_stars
from gaiaphase.mocks.field_stars import draw_field
from gaiaphase.mocks.parsec import read_population
from gaiaphase.settings import Cuts
from gaiaphase.tables.reading import read_tables
from gaiaphase.tables.stars import SCHEMA, apply_cuts, floats
from tests.support.mock_comparisons import DWARFS, EBV, compare_dwarf, excess, known_dwarf

DWARF = Dwarf(ra=40, dec=-20, m_v=-9, r_half=200, distance=40, pmra=1, pmdec=-2)
ERRORS = ["parallax_error", "pmra_error", "pmdec_error"]
G = "phot_g_mean_mag"


def draw(dwarf=DWARF, seed=1, **options):
    return draw_dwarf(dwarf, np.random.default_rng(seed), **options)


def medians(stars, names=ERRORS):
    return np.array([np.median(floats(stars, name)) for name in names])


def test_is_a_repeatable_star_table():
    stars = draw()
    assert list(stars.schema) == [field for field in SCHEMA if field.name in stars.column_names]
    assert all(np.isfinite(floats(stars, name)).all() for name in stars.column_names)
    assert len(set(stars["source_id"].to_pylist())) == len(stars)
    assert stars.equals(draw())
    assert not stars.equals(draw(seed=2))


@pytest.mark.parametrize(("ra", "dec"), [(40, -20), (0, 0), (359.99, 60), (10, 90), (200, -89.95)])
def test_profile_is_an_elliptical_plummer_anywhere(ra, dec):
    stars = draw(replace(DWARF, ra=ra, dec=dec, ellipticity=0.6, position_angle=30))
    assert 0 <= floats(stars, "ra").min() <= floats(stars, "ra").max() < 360
    centre = SkyCoord(ra, dec, unit="deg")
    sky = SkyCoord(floats(stars, "ra"), floats(stars, "dec"), unit="deg")
    angle = centre.position_angle(sky).rad - np.radians(30)
    radius = (
        40_000 * np.tan(centre.separation(sky).rad) * np.hypot(np.cos(angle), np.sin(angle) / 0.4)
    )
    assert stats.kstest(radius, lambda r: r**2 / (r**2 + 200**2)).pvalue > 0.001


@pytest.mark.parametrize("dec", [-20, 89.9, -90])
def test_stars_share_one_velocity_also_around_a_pole(dec):
    stars = draw(replace(DWARF, dec=dec, r_half=100))

    def galactic(ra, dec, pmra, pmdec):
        motion = {"pm_ra_cosdec": pmra * u.mas / u.yr, "pm_dec": pmdec * u.mas / u.yr}
        moved = SkyCoord(ra, dec, unit="deg", **motion).galactic
        return moved.pm_l_cosb.value, moved.pm_b.value

    bright = stars.filter(floats(stars, G) < 18)
    seen = galactic(*(floats(bright, name) for name in ("ra", "dec", "pmra", "pmdec")))
    np.testing.assert_allclose(np.mean(seen, axis=1), galactic(40, dec, 1, -2), atol=0.03)
    assert np.std(seen, axis=1).max() < 0.15


def test_scatter_is_that_of_the_stated_errors():
    stars = draw(replace(DWARF, m_v=-11, r_half=5, dispersion=0))
    parallax, a, b = (
        (floats(stars, name) - true) / floats(stars, f"{name}_error")
        for name, true in (("parallax", 1 / 40), ("pmra", 1), ("pmdec", -2))
    )
    rho = floats(stars, "pmra_pmdec_corr")
    chi2 = (a**2 - 2 * rho * a * b + b**2) / (1 - rho**2)
    assert stats.kstest(chi2, "chi2", args=(2,)).pvalue > 0.001
    assert stats.kstest(parallax, "norm").pvalue > 0.001


def test_dispersion_is_in_km_per_second():
    stars = draw(replace(DWARF, dispersion=500))
    expected = (500 * u.km / u.s / (40 * u.kpc)).to_value("mas/yr", u.dimensionless_angles())
    variance = floats(stars, "pmra").var() - np.mean(floats(stars, "pmra_error") ** 2)
    assert np.sqrt(variance) == pytest.approx(expected, rel=0.03)


def test_stars_add_up_to_the_luminosity():
    stars = draw(replace(DWARF, m_v=-9, distance=1))  # near enough that Gaia sees nearly all light
    colour = floats(stars, "bp_rp")
    v = floats(stars, G) + 0.0176 + 0.00686 * colour + 0.1732 * colour**2  # Evans et al. 2018
    assert -2.5 * np.log10(np.sum(10 ** (-0.4 * v))) - 10 == pytest.approx(-9, abs=0.1)


@pytest.mark.parametrize("changes", [{}, {"pmra": 4.8}, {"dispersion": 500}, {"distance": 10}])
def test_expected_counts(changes):
    dwarf = replace(DWARF, **changes)
    stars = draw(dwarf, release="dr2")
    assert len(stars) == pytest.approx(
        expected_stars(dwarf, release="dr2"), abs=4 * len(stars) ** 0.5
    )
    expected = expected_stars(dwarf, release="dr2", cuts=Cuts())
    assert len(apply_cuts(stars, Cuts())[0]) == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize("n", [0, 1, 18, 3000])
def test_exact_number_of_observed_stars(n):
    stars = draw(replace(DWARF, m_v=0, pmra=4.9), n_observed=n)
    assert len(stars) == len(apply_cuts(stars, Cuts())[0]) == n


def test_a_dwarf_too_far_to_see_gives_an_empty_table():
    stars = draw(replace(DWARF, distance=1500), host=draw())
    assert len(stars) == 0
    assert stars.schema == draw().schema


@pytest.mark.parametrize(("passbands", "redder"), [("dr2", 0.43), (None, 0.37)])
def test_dust_dims_and_reddens(passbands, redder):
    near = replace(DWARF, distance=20)
    clear, dusty = draw(near), draw(near, ebv=0.3, passbands=passbands)
    assert len(dusty) < 0.8 * len(clear)
    tips = [stars.sort_by(G).slice(0, 300) for stars in (clear, dusty)]
    shift = medians(tips[1], [G, "bp_rp"]) - medians(tips[0], [G, "bp_rp"])
    assert shift[0] == pytest.approx(0.73, abs=0.2)
    assert shift[1] == pytest.approx(redder, abs=0.03)


def test_a_richer_population_has_redder_giants(unpublished):
    richer = read_population(unpublished / "reference/parsec_gaiaedr3_12gyr_mh-1.7.txt")
    tips = [stars.filter(floats(stars, G) < 17) for stars in (draw(), draw(population=richer))]
    assert 0.04 < (medians(tips[1], ["bp_rp"]) - medians(tips[0], ["bp_rp"]))[0] < 0.2


@pytest.mark.parametrize("lacks", [[], [G], ["pmra_error", "pmdec_error", "pmra_pmdec_corr"]])
def test_errors_come_from_the_host(lacks):
    host = draw_field(DWARF.ra, DWARF.dec, 4000, np.random.default_rng(5))
    for name, factor in zip(ERRORS, (2, 3, 2), strict=True):
        host = host.set_column(host.column_names.index(name), name, [factor * floats(host, name)])
    expected = (2, 2, 2) if "pmra_error" in lacks else (2, 3, 2)
    ratios = medians(draw(host=host.drop_columns(lacks))) / medians(draw())
    np.testing.assert_allclose(ratios, expected, rtol=0.08)


def test_host_lends_its_depth_and_correlation_whatever_its_row_order():
    host = draw_field(DWARF.ra, DWARF.dec, 4000, np.random.default_rng(5))
    host = host.filter((floats(host, G) < 19) & (floats(host, "pmra_pmdec_corr") > 0.1))
    stars = draw(host=host)
    assert 18.9 < floats(stars, G).max() < 19
    assert floats(stars, "pmra_pmdec_corr").min() > 0.1
    assert stars.equals(draw(host=host.take(np.arange(len(host))[::-1])))


def test_a_real_host_lends_much_the_same_errors_without_its_magnitudes(shared):
    host = read_tables([shared / "gaia/dwarf_draco_dr3.csv"], columns={}).stars
    dwarf = known_dwarf(shared, "draco_1")
    blind, sighted = (medians(draw(dwarf, host=h)) for h in (host.drop_columns([G]), host))
    np.testing.assert_allclose(blind, sighted, rtol=0.25)


@pytest.mark.parametrize(("key", "file", "release"), DWARFS)
def test_mocks_resemble_the_real_dwarf(shared, key, file, release):
    real, *mocks = compare_dwarf(shared, key, file, release)
    for mock in mocks:
        assert (
            1 / 1.5 < mock.stars / real.stars < 1.5 or abs(mock.stars - real.stars) < real.poisson
        )
    if real.stars > 50:
        for mock in mocks:
            assert np.abs(np.log(mock.errors / real.errors)).max() < np.log(1.5)
    else:  # the mean error of a dozen stars is itself uncertain: it must be that of some mock
        dwarf = known_dwarf(shared, key)
        tables = (draw(dwarf, seed, release=release, ebv=EBV, n_observed=12) for seed in range(100))
        low, high = np.percentile([excess(t, dwarf).errors for t in tables], [2.5, 97.5], axis=0)
        assert ((low < real.errors) & (real.errors < high)).all()


@pytest.mark.parametrize(
    "change",
    [
        {"dec": 91},
        {"ra": float("nan")},
        {"m_v": "bright"},
        {"r_half": 0},
        {"distance": -1},
        {"dispersion": -1},
        {"ellipticity": 1},
        {"pmra": float("inf")},
    ],
)
def test_bad_parameter_is_named(change):
    with pytest.raises(InputError, match=f"^{next(iter(change))}: must be"):
        replace(DWARF, **change)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"release": "dr9"}, "release"),
        ({}, {"ebv": -1}, "ebv"),
        ({}, {"n_observed": 2.5}, "n_observed"),
        ({}, {"host": pa.table({"ra": [1.0]})}, "host: has no column dec"),
        ({}, {"host": draw(n_observed=5)}, "host: has 5 usable stars"),
        ({"pmra": 50}, {"n_observed": 10}, "hardly any star passes"),
        ({"distance": 1500}, {"n_observed": 10}, "sees no star"),
        ({"m_v": -20}, {}, "at most 5,000,000"),
    ],
)
def test_impossible_draw_is_refused(changes, options, message):
    with pytest.raises(InputError, match=message):
        draw(replace(DWARF, **changes), **options)
