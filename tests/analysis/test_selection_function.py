"""The selection function and the forecast, against populations whose answers are known."""

import json
from dataclasses import asdict

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, Table
from scipy.integrate import quad
from scipy.special import expit
from scipy.stats import poisson
from sklearn.linear_model import LogisticRegression

import gaiaphase
from gaiaphase import GaiaphaseWarning, InputError
from gaiaphase.analysis import forecast, logistic
from gaiaphase.analysis.matching import Significance
from gaiaphase.analysis.selection_function import SelectionFunction
from gaiaphase.mocks.census import Census, survey_limit
from gaiaphase.mocks.dwarf import Dwarf, expected_stars
from gaiaphase.mocks.library import Ranges
from gaiaphase.references.footprints import footprints
from tests.helpers import PAPER, plain_sky

RANGES = Ranges(luminosity=(80, 1e7), distance=(2, 320), n_observed=(0, 5e6))


def truth(m_v, r_half, distance, density):
    """Half are found at M_V = -4 for 100 pc, 50 kpc and 3,000 stars."""
    limit = -4 - np.log10(r_half / 100) - 2 * np.log10(distance / 50) - np.log10(density / 3000)
    return expit(2 * (limit - m_v))


def library(n, seed, densities=(1500, 100_000)):
    rng = np.random.default_rng(seed)
    limits = {"r_half": (5, 4000), "distance": (2, 320), "density": densities}
    mocks = Table({name: np.exp(rng.uniform(*np.log(ends), n)) for name, ends in limits.items()})
    mocks["m_v"], mocks["ebv"] = rng.uniform(-12.6, 0, n), 0.0
    mocks["dispersion"] = rng.uniform(1, 10, n)
    mocks["recovered"] = rng.random(n) < truth(*arguments(mocks))
    return mocks


def arguments(mocks):
    return [mocks[name].value for name in ("m_v", "r_half", "distance", "density")]


@pytest.fixture(scope="module")
def selection():
    return SelectionFunction.fit(library(4000, 0), RANGES, "dr3")


def folder_of(selection, path):
    selection.save(path / "selection.json")
    record = {"format_version": 1, "complete": True, "options": asdict(Significance(9))}
    record |= {"mocks": 4000, "background": ["synthetic fields"]}
    settings = PAPER.updated({"release": "dr3"}).model_dump(mode="json")
    (path / "sensitivity.json").write_text(json.dumps(record | {"settings": settings}))
    return path


def test_the_fit_agrees_with_scikit_learn():
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(300, 4))
    outcomes = rng.random(300) < expit(terms @ [3, -2, 0, 1])
    _, ours, _ = logistic._maximise(terms, outcomes, np.full(4, 0.5), np.zeros(4))
    theirs = LogisticRegression(C=2, fit_intercept=False, tol=1e-9).fit(terms, outcomes)
    assert ours == pytest.approx(theirs.coef_[0], abs=1e-4)


def test_a_known_function_is_found(selection):
    dwarfs = arguments(library(3000, 1))
    assert np.abs(selection(*dwarfs, outside="nearest") - truth(*dwarfs)).mean() < 0.025


def test_the_interval_holds_a_function_that_the_model_can_follow():
    rng, held = np.random.default_rng(0), []
    for _ in range(40):
        points = rng.uniform(-1, 1, (500, 2))
        true = expit(4 * points[:, 0] - 2 * points[:, 1] ** 2)
        fit = logistic.Logistic.fit(points, rng.random(500) < true)
        held.append((fit.probability(points, -1) < true) & (true < fit.probability(points, 1)))
    assert np.mean(held) == pytest.approx(0.68, abs=0.1)


def test_quantities_masks_and_shapes(selection, tmp_path):
    plain = selection(-4, 100, 50, 3000)
    assert isinstance(plain, float) and plain == pytest.approx(0.5, abs=0.15)
    same = selection(-4 * u.mag, 0.1 * u.kpc, 5e4 * u.pc, 3000, dispersion=5000 * u.m / u.s)
    assert same == pytest.approx(plain)
    masked = selection(-4, MaskedColumn([0.1, 0.1], mask=[False, True], unit="kpc"), 50, 3000)
    assert masked[0] == pytest.approx(plain) and np.isnan(masked[1])
    assert selection(np.zeros((3, 1)), [10, 20], 50, 3000).shape == (3, 2)
    assert selection([], 100, 50, 3000).shape == (0,)
    assert (
        gaiaphase.Sensitivity(folder_of(selection, tmp_path)).selection(-4, 100, 50, 3000) == plain
    )
    for r_half in (3 * u.arcmin, -1, "large", [1, 2, 3]):
        with pytest.raises(InputError, match=r"r_half|broadcast"):
            selection([-4, -5], r_half, 50, 3000)


def test_outside_the_sampled_range(selection):
    assert np.isnan(
        selection([1, -4, -4, -4], [9, 5000, 9, 9], [9, 9, 400, 9], [2e3, 2e3, 2e3, 9])
    ).all()
    held = selection([-4, -4, 1, np.nan], 100, 50, [1500, 10, 1500, 1500], outside="nearest")
    assert held[0] == held[1] > 0.3 and held[2] == 0 and np.isnan(held[3])


@pytest.mark.parametrize(("release", "ebv"), [("dr2", 0), ("dr2", 0.2), ("dr3", 0.2)])
def test_the_faint_edge_lies_where_a_mock_has_the_fewest_stars(release, ebv, tmp_path):
    fitted = SelectionFunction.fit(library(100, 0), Ranges(n_observed=(10, 1000)), release)
    fitted.save(tmp_path / "selection.json")
    fitted = SelectionFunction.load(tmp_path / "selection.json")
    assert fitted.passbands == {"dr2": "dr2", "dr3": "edr3"}[release]
    stars = expected_stars(Dwarf(0, 0, -4, 100, 70), release=release, ebv=ebv)
    edge = -4 + 2.5 * np.log10(stars / 10)
    assert list(np.isnan(fitted([edge - 0.1, edge + 0.1], 100, 70, 3000, ebv=ebv))) == [False, True]


def test_the_surveys_limits():
    assert survey_limit("ps1", 100, 45.2) == pytest.approx(1.8 + 14.1 / (2 - 4.2))
    assert survey_limit("des", 100, 1000) == pytest.approx(-2.3 + 6.3 / (2 - 4.3))
    between = survey_limit("ps1", 100, [45.2, np.sqrt(45.2 * 90.5), 90.5])
    assert between[1] == pytest.approx((between[0] + between[2]) / 2)


def test_the_census_follows_its_formulae():
    rng = np.random.default_rng(0)
    sats = Census(size=2.3, size_slope=0).draw(40_000, rng)
    assert (sats.m_v < -4).mean() == pytest.approx(
        (10**-0.68 - 10**-3.4) / (1 - 10**-3.4), abs=0.01
    )
    place = SkyCoord(sats.ra * u.deg, sats.dec * u.deg, sats.distance * u.kpc).galactocentric
    radius = place.cartesian.norm().to_value("kpc")
    near, whole = (quad(lambda r: r**2 / (r + 23) ** 3, 10, end)[0] for end in (50, 300))
    assert (radius < 50).mean() == pytest.approx(near / whole, abs=0.01) and radius.min() > 9.99
    totals = np.percentile(Census().draw_totals(40_000, rng), [15.87, 50, 84.13])
    assert totals == pytest.approx([218, 265, 344], rel=0.02)


@pytest.mark.parametrize("mean", [0.0, 0.3, 5.0, 4000.0])
def test_a_count_of_known_mean_has_poissons_interval(mean):
    expected = poisson.ppf([0.1587, 0.8413], max(mean, 1e-9))
    assert forecast.count_interval(np.full(9, mean)) == pytest.approx(expected, rel=1e-3)


def test_the_forecast_is_the_sum_over_satellites(selection, tmp_path, monkeypatch):
    monkeypatch.setattr(forecast, "_SATELLITES", 60_000)
    monkeypatch.setattr(forecast, "_DRAWS", 100)
    (tmp_path / "s").mkdir()
    table = gaiaphase.forecast(folder_of(selection, tmp_path / "s"), tmp_path / "f")
    sats = Census().draw(60_000, np.random.default_rng(9))
    b = SkyCoord(sats.ra, sats.dec, unit="deg").galactic.b.deg
    chance = truth(sats.m_v, sats.r_half, sats.distance, forecast.typical_density(b))
    chance *= (np.abs(b) > 20) & ~footprints(sats.ra, sats.dec, b)["des"] & (sats.m_v > -8)
    chance *= (np.abs(sats.pmra) < 4.5) & (np.abs(sats.pmdec) < 4.5)
    unseen = sats.m_v > survey_limit("ps1", sats.r_half, sats.distance)
    sums = [265 * (chance * own).mean() for own in ((sats.dec > -25) & unseen, sats.dec < -25)]
    assert list(table["new"]) == pytest.approx([*sums, sum(sums)], rel=0.15)
    total = table[-1]
    assert total["count_low"] < total["new_low"] < total["new"] < total["new_high"]
    assert Table.read(tmp_path / "f" / "forecast.ecsv")["new"][-1] == total["new"]
    doubled = gaiaphase.forecast(tmp_path / "s", census={"total": 530})
    assert list(doubled["new_high"]) == pytest.approx(list(2 * table["new_high"]))


def test_a_forecast_for_a_run_counts_its_area_and_checks_its_settings(tmp_path, monkeypatch):
    monkeypatch.setattr(forecast, "_DRAWS", 20)
    narrow = SelectionFunction.fit(library(300, 0, (200, 600)), RANGES, "dr3")
    (tmp_path / "s").mkdir()
    folder, stars = folder_of(narrow, tmp_path / "s"), plain_sky(180, 30, 3, density=100)
    fields = gaiaphase.search(stars, tmp_path / "run", method="paper", workers=0).fields
    searched = (fields["coverage"] >= 0.5).sum()
    assert searched * 41253 / 33002 == pytest.approx(np.pi * 3**2, rel=0.15)
    table = gaiaphase.forecast(folder, run=tmp_path / "run")
    assert table["satellites"][0] == pytest.approx(265 * searched / 33002, rel=0.2)
    assert table["satellites"][1] == 0
    gaiaphase.search(
        stars, tmp_path / "other", ra=180, dec=30, settings=PAPER.updated({"cuts.max_pm": 4})
    )
    with pytest.raises(InputError, match=r"cuts\.max_pm"):
        gaiaphase.forecast(folder, run=tmp_path / "other")
    monkeypatch.setattr(forecast, "_SATELLITES", 5000)
    with pytest.raises(InputError, match="100% of the forecast lies outside"):
        gaiaphase.forecast(folder)
    folder_of(SelectionFunction.fit(library(300, 0, (1500, 4000)), RANGES, "dr3"), folder)
    with pytest.warns(GaiaphaseWarning, match="efficiency at the edge"):
        gaiaphase.forecast(folder)
    with pytest.raises(InputError, match="colour: is not one of"):
        gaiaphase.forecast(folder, census={"colour": 1})
