"""The measurement of a target, against the truth of mocks."""

from dataclasses import replace
from functools import cache

import numpy as np
import pyarrow as pa
import pytest
from scipy.stats import kstest

from gaiaphase.detect.methods import search_fields
from gaiaphase.measurement import outcome
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.assessment import assess, scales_for
from gaiaphase.measurement.blanks import blank_factors, chance_of
from gaiaphase.measurement.outcome import Expected
from gaiaphase.measurement.sampling import split_r_hat
from gaiaphase.mocks.dwarf import draw_dwarf, expected_stars
from gaiaphase.settings import Cuts
from gaiaphase.tables.stars import apply_cuts, floats
from tests.detect.likelihood_support import (
    DWARF,
    LIKELIHOOD,
    background,
    dwarf,
    offset,
    search,
    with_columns,
)
from tests.measurement.support import FLAT, HERE, IMAGED, cutter, flat_stars, hypothesis_of, quick


@cache
def measured():
    return assess(cutter(background(), flat_stars()), HERE)


def test_the_posterior_holds_the_truth_with_errors_of_the_right_size():
    got, truth = measured().figures, vars(FLAT) | {"r_half": 60 * FLAT.angular_size}
    truth["n_members"] = len(apply_cuts(flat_stars(), Cuts())[0])
    largest = [0.015, 0.015, 0.06, 0.06, 1.0, 0.12, 8, 5, 0.3, 10]
    assert measured().status == outcome.DETECTED
    for name, most in zip(outcome.PARAMETERS, largest, strict=True):
        assert abs(got[name] - truth[name]) < 3 * got[f"{name}_error"] < 3 * most, name
        assert np.mean(measured().samples[name]) == pytest.approx(got[name], abs=most / 2)
    assert not any(got.get(flag) for flag in outcome.FLAGS)


def test_the_members_are_the_dwarfs_own_stars():
    result = measured()
    own = np.isin(result.stars.column("ra", result.members), floats(flat_stars(), "ra"))
    assert own[result.probability > 0.8].mean() > 0.95
    assert result.probability.sum() == pytest.approx(own.sum(), rel=0.1)


def test_the_search_gives_the_brightness_and_shape_too():
    got = search(background(), flat_stars())[0].figures
    for name, most in (("m_v", 0.4), ("ellipticity", 0.12), ("position_angle", 8)):
        assert abs(got[name] - getattr(FLAT, name)) < 3 * got[f"{name}_error"] < 3 * most, name


def test_a_cut_in_g_does_not_make_a_dwarf_fainter():
    stars = pa.concat_tables([background(5000), draw_dwarf(FLAT, np.random.default_rng(2))])
    got = search(stars.filter(floats(stars, "phot_g_mean_mag") < 19.9))[0].figures
    assert got["n_members"] < 0.7 * expected_stars(FLAT)
    assert got["m_v"] == pytest.approx(FLAT.m_v, abs=0.4)


def test_a_seed_fixes_the_samples():
    first, again = (assess(cutter(background(800), dwarf(30)), HERE, seed=4) for _ in range(2))
    assert first.figures == again.figures
    assert (first.samples["pmra"] == again.samples["pmra"]).all()


def test_a_known_place_confirms_what_the_search_cannot():
    stars = background(), dwarf(5, seed=1, r_half=40)
    assert all(each.figures["p_field"] > 0.01 for each in search(*stars))
    result = assess(cutter(*stars), IMAGED, posterior=False)
    assert result.status == outcome.DETECTED and offset(result.figures) < 3
    assert not result.samples


def test_a_blank_place_has_limits_and_no_motion():
    got = assess(cutter(background()), IMAGED)
    assert got.status == outcome.NOT_DETECTED and not len(got.members)
    assert got.figures.keys().isdisjoint(outcome.PARAMETERS)
    # No limit can be tighter than the 3.0 of a Poisson count of zero with no background.
    assert 3 < got.figures["n_members_limit"] < 10
    brightest = replace(DWARF, m_v=got.figures["m_v_limit"])
    assert expected_stars(brightest, ebv=0.02, cuts=Cuts()) == pytest.approx(
        got.figures["n_members_limit"], rel=0.25
    )


def test_p_target_is_uniform_at_blank_places():
    rng, chances = np.random.default_rng(0), []
    for seed in range(6):
        cut_out = cutter(background(1500, seed))
        for x, y in np.reshape(np.meshgrid(*[[-0.5, 0, 0.5]] * 2), (2, -1)).T:
            given = Expected(
                150 + x, 20 + y, r_half=rng.uniform(1, 4), distance=rng.uniform(30, 150)
            )
            chances.append(assess(cut_out, given, posterior=False).figures["p_target"])
    # A part of the chance is kept for the hypothesis that the priors are wrong.
    assert kstest(np.multiply(chances, 1 - t.SURPRISE), "uniform").pvalue > 0.02


def test_a_second_motion_is_reported():
    other = {"pmra": 1.4, "pmdec": -2.2, "distance": 40, "r_half": 40}
    got = assess(cutter(background(), dwarf(30), dwarf(14, **other)), HERE, posterior=False).figures
    assert got["flag_second_mode"] and got["p_second"] < 1e-3
    both = [got[name] for name in ("pmra", "pmdec", "pmra_second", "pmdec_second")]
    assert both == pytest.approx([DWARF.pmra, DWARF.pmdec, 1.4, -2.2], abs=0.25)


def test_a_place_beyond_the_input_or_in_a_hole_is_not_covered():
    stars = background(6000)
    holed = stars.filter(np.hypot(floats(stars, "ra") - 150.2, floats(stars, "dec") - 20.1) > 0.4)
    for table, given in ((stars, Expected(20, 20)), (stars, Expected(150, 21.5)), (holed, IMAGED)):
        result = assess(cutter(table), given)
        assert (result.status, result.figures) == (outcome.NOT_COVERED, {})


def test_a_table_that_is_hardly_larger_than_the_target_sets_no_limit():
    stars = background(20_000)
    small = stars.filter(np.hypot(floats(stars, "ra") - 150.2, floats(stars, "dec") - 20.1) < 0.09)
    result = assess(cutter(small), IMAGED)
    assert result.status == outcome.NO_BACKGROUND and "m_v_limit" not in result.figures


def test_the_scale_follows_the_size():
    scales = [scales_for(replace(HERE, r_half=size), LIKELIHOOD) for size in (np.nan, 5, 70, 150)]
    assert scales == [(2,), (2,), (8, 2), (20, 8, 2)]


def test_a_wide_target_is_measured_in_the_deep_field():
    asked, cut_out = [], cutter(background())

    def noting(ra, dec, scale, *, deep=False):
        asked.append((scale, deep))
        return cut_out(ra, dec, scale)

    assess(noting, replace(HERE, r_half=70), posterior=False)
    assert asked == [(2, False), (8, True)]


def test_the_p_field_that_bounds_p_target_is_the_searchs():
    stars = background(), dwarf(150)
    [[best, *_]] = search_fields([cutter(*stars)(HERE.ra, HERE.dec, 2)])
    hypothesis = hypothesis_of(HERE, *stars)
    bound = hypothesis.searched.chance(hypothesis.matches[0])
    assert np.log(bound) == pytest.approx(np.log(best.figures["p_field"]), rel=1e-3)
    got = quick(HERE, *stars).figures
    assert got["ts"] == pytest.approx(best.figures["ts"], rel=1e-3) and got["p_target"] <= bound
    usual, other = (quick(HERE, background(), dwarf(600), max_pm=cut) for cut in (5, 4))
    assert "flag_uncalibrated" not in usual.figures and not usual.message
    assert other.figures["flag_uncalibrated"] and "cuts.max_pm = 5 and not 4" in other.message


def fast_stars():
    motions = np.random.default_rng(5).uniform(-40, 40, (2, 3000))
    return with_columns(background(3000, seed=9), pmra=motions[0], pmdec=motions[1])


@pytest.mark.parametrize("members", [0, 6])
def test_a_wide_cut_on_motion_does_not_weaken_a_slow_target(members):
    stars = background(), fast_stars(), dwarf(6, r_half=40)[:members]
    slow, fast = (quick(IMAGED, *stars, max_pm=cut) for cut in (5, 40))
    assert slow.status == fast.status == ("detected" if members else "not_detected")
    assert fast.figures["p_target"] == pytest.approx(slow.figures["p_target"], rel=0.1)
    for name in ("ts", "pmra" if members else "n_members_limit"):
        assert fast.figures[name] == pytest.approx(slow.figures[name], rel=1e-3)


def test_a_wide_cut_on_motion_finds_a_fast_target():
    own = dwarf(40, distance=12, r_half=10, pmra=0, pmdec=0)
    own = with_columns(own, pmra=floats(own, "pmra") + 22, pmdec=floats(own, "pmdec") - 9)
    stars = background(), fast_stars(), own
    got = quick(HERE, *stars, max_pm=40).figures
    assert (got["pmra"], got["pmdec"]) == pytest.approx((22, -9), abs=0.2)


def test_blank_places_have_a_mean_bayes_factor_of_at_most_about_one():
    blanks = blank_factors(
        hypothesis_of(IMAGED, background(), flat_stars()[:75]).evidence, 8, np.random.default_rng(0)
    )
    assert len(blanks) >= t.BLANKS[0] and 0.02 < np.exp(blanks).mean() < 1.5
    chances = [chance_of(each, blanks) for each in (blanks[-1], np.median(blanks), blanks[7], 30)]
    assert chances[:2] == pytest.approx([1, 0.5], abs=0.01)
    assert chances[2] == pytest.approx(8 / len(blanks), rel=0.01) and chances[3] < 1e-9


def test_r_hat_shows_walkers_that_have_not_mixed():
    values = np.random.default_rng(0).normal(size=(200, 16, 3))
    assert split_r_hat(values) < 1.01
    values[:, :4, 1] += 1.5
    assert split_r_hat(values) > 1.1


def test_a_place_inside_a_large_host_is_flagged_and_a_dense_cluster_too():
    cut_out = cutter(background(), dwarf(900, r_half=250))
    inside, middle = (
        assess(cut_out, replace(HERE, dec=HERE.dec + by), posterior=False) for by in (0.12, 0)
    )
    assert inside.figures["flag_tension"] and not middle.figures["flag_tension"]
    dense = assess(cutter(background(), dwarf(300, r_half=6)), HERE, posterior=False)
    assert dense.figures["flag_crowded"] and not middle.figures["flag_crowded"]


def test_there_is_no_limit_where_a_dwarf_would_move_beyond_the_cut():
    got = assess(cutter(background()), replace(IMAGED, distance=7.0))
    assert got.status == outcome.NOT_DETECTED and got.figures["flag_edge"]
    assert got.figures.keys().isdisjoint({"n_members_limit", "m_v_limit"})
