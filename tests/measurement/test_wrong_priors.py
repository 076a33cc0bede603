"""Each prior is tested against the fit without it, and no wrong one gives a silent answer."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from gaiaphase.measurement.assessment import assess
from gaiaphase.measurement.priors import Normal
from gaiaphase.measurement.quick_fit import Comparison
from tests.detect.likelihood_support import DWARF, background, dwarf
from tests.measurement.support import FLAT, HERE, IMAGED, cutter, flat_stars, quick

TRUE = {"r_half": 60 * FLAT.angular_size, "ellipticity": 0.5, "position_angle": 30, "distance": 60}
ERRORS = {"r_half": 0.1, "ellipticity": 0.02, "position_angle": 2, "distance": 1}
ERRORS |= {"ra": 0.001, "dec": 0.001}
RIGHT = replace(HERE, **TRUE, **{f"{name}_error": error for name, error in ERRORS.items()})
WRONG = [
    ("dec", DWARF.dec + 0.07),
    ("r_half", 1),
    ("r_half", 22),
    ("ellipticity", 0.02),
    ("position_angle", 110),
    ("distance", 200),
    ("distance", 25),
    ("distance", 2000),
]


def check(found, name):
    got, truth = found.figures, TRUE | {"dec": DWARF.dec}
    assert found.status == "detected" and got["flag_tension"]
    assert f"the given {name.replace('dec', 'place')}, which" in found.message
    assert abs(got[name] - truth[name]) < 3 * got[f"{name}_error"]
    assert got["m_v"] == pytest.approx(FLAT.m_v, abs=0.5)


@pytest.mark.parametrize(("name", "value"), WRONG)
def test_the_quick_fit_names_a_wrong_prior_and_leaves_it_out(name, value):
    check(quick(replace(RIGHT, **{name: value}), background(), flat_stars()), name)


@pytest.mark.parametrize(("name", "value"), [WRONG[0], WRONG[5]])
def test_the_posterior_does_the_same(name, value):
    check(assess(cutter(background(), flat_stars()), replace(RIGHT, **{name: value})), name)


def test_the_quick_fit_uses_priors_that_agree():
    given = replace(RIGHT, position_angle=210, distance=64)
    free, found = (quick(each, background(), flat_stars()) for each in (HERE, given))
    assert not found.figures["flag_tension"] and not found.message
    for name, error in ERRORS.items():
        got, value = found.figures, getattr(given, name) % 180
        assert error / 2 < got[f"{name}_error"] < 1.02 * error < free.figures[f"{name}_error"], name
        assert got[name] == pytest.approx(value, abs=error), name
    assert found.figures["m_v"] < free.figures["m_v"]


def test_a_distance_that_the_stars_cannot_test_is_said_to_be_untested():
    stars = (each.drop_columns(["bp_rp", "phot_g_mean_mag"]) for each in (background(), dwarf(60)))
    found = quick(replace(HERE, distance=90, distance_error=2), *stars)
    assert found.message == "the stars cannot test the given distance"
    assert (found.figures["distance"], found.figures["distance_error"]) == pytest.approx((90, 2))


def test_a_comparison_is_the_product_of_its_densities():
    values, weights = np.array([0.0, 5.0]), np.array([0.99, 0.01])
    grid = np.linspace(-5, 10, 3001)
    density = stats.norm.pdf(grid[:, None], values, 0.5) @ weights * stats.norm.pdf(grid, 3, 0.8)
    mean = np.average(grid, weights=density)
    wanted = mean, np.average((grid - mean) ** 2, weights=density) ** 0.5
    assert Comparison(Normal(3, 0.8), values, 0.5, weights).combined() == pytest.approx(wanted)
    assert Comparison(Normal(4.5, 0.1), values, 0.5, weights).agrees, "a minor mode is enough"
    assert [Comparison(Normal(x, 0.6), 0.0, 0.8).agrees for x in (-3.1, 2.9)] == [False, True]


@pytest.mark.parametrize(
    ("stars", "parsecs", "wrong"),
    [
        (600, 200, {"r_half": 0.5}),
        (40, 15, {"r_half": 20}),
        (40, 15, {"r_half": 100}),
        (14, 90, {"r_half": 0.1}),
        (7, 40, {"distance": 400}),
    ],
)
def test_a_wrong_prior_does_not_hide_a_dwarf(stars, parsecs, wrong):
    found = quick(replace(HERE, **wrong), background(), dwarf(stars, r_half=parsecs))
    assert found.status == "detected" and found.figures["flag_tension"]
    assert f"given {next(iter(wrong))}," in found.message
    assert found.figures["r_half"] == pytest.approx(3438 * parsecs / 60_000, rel=0.6)


def test_a_wrong_size_that_hides_a_marginal_dwarf_gives_no_limit():
    stars = background(), dwarf(9, r_half=90)
    assert quick(HERE, *stars).status == "detected"
    found = quick(replace(HERE, r_half=0.1), *stars)
    assert found.status == "not_detected" and found.figures["flag_tension"]
    assert "without the given r_half" in found.message and "n_members_limit" not in found.figures


def test_a_place_in_the_outskirts_of_a_sure_object_gets_no_limit():
    stars = background(), dwarf(600, r_half=150)
    inside, beyond = (quick(replace(IMAGED, dec=DWARF.dec + by), *stars) for by in (0.3, -0.6))
    assert inside.status == beyond.status == "not_detected"
    assert inside.figures["flag_tension"] and "lies within an object of r_half 8." in inside.message
    assert "n_members_limit" not in inside.figures and beyond.figures["n_members_limit"] > 3
    assert not beyond.message


@pytest.mark.parametrize(("stars", "arcmin"), [(400, 45), (300, 70), (1000, 120)])
@pytest.mark.parametrize("r_half", [2, np.nan])
def test_a_dwarf_that_is_too_wide_for_the_field_gives_no_silent_limit(stars, arcmin, r_half):
    own = dwarf(stars, r_half=arcmin * 60_000 / 3438)
    found = quick(replace(HERE, r_half=r_half), background(3000), own)
    assert "n_members_limit" not in found.figures
    assert found.status == "detected" or (
        found.figures["flag_tension"] and "within" in found.message
    )


def test_a_cluster_of_the_given_size_is_told_from_its_host():
    cluster = dwarf(20, r_half=10, distance=40, pmra=1.5, pmdec=-2.2, dec=DWARF.dec + 0.08)
    given = replace(HERE, dec=DWARF.dec + 0.08, r_half=0.9)
    got = quick(given, background(), dwarf(600, r_half=200), cluster).figures
    assert got["pmra"] == pytest.approx(1.5, abs=0.2) and not got["flag_tension"]
