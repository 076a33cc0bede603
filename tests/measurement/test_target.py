"""The measurement of a target, against the truth of mocks and against plain NumPy."""

from dataclasses import replace
from functools import cache

import numpy as np
import pyarrow as pa
import pytest
from scipy.special import logsumexp
from scipy.stats import kstest, multivariate_t

from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood.figures import uncertainties
from gaiaphase.detect.likelihood.fit import membership
from gaiaphase.measurement import outcome
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.assessment import assess, scales_for
from gaiaphase.measurement.blanks import blank_factors, chance_of
from gaiaphase.measurement.evidence import Evidence
from gaiaphase.measurement.outcome import Expected
from gaiaphase.measurement.posterior import Point, Posterior
from gaiaphase.measurement.products import log_factors, log_products, sparse_ratios
from gaiaphase.measurement.sampling import split_r_hat
from gaiaphase.measurement.scene import Scene
from gaiaphase.mocks.dwarf import draw_dwarf, expected_stars
from gaiaphase.model import constants as c
from gaiaphase.pipeline.loading import Columns
from gaiaphase.settings import Cuts
from gaiaphase.tables.stars import apply_cuts, floats
from tests.detect.likelihood_support import (
    DWARF,
    LIKELIHOOD,
    background,
    dwarf,
    offset,
    search,
)

HERE = Expected(DWARF.ra, DWARF.dec)
IMAGED = replace(HERE, r_half=60 * DWARF.angular_size, distance=DWARF.distance)
FLAT = replace(DWARF, m_v=-5.8, ellipticity=0.5, position_angle=30, r_half=90)


def cutter(*tables):
    columns = Columns(apply_cuts(pa.concat_tables(tables), Cuts())[0])
    return lambda ra, dec, scale: Field.cut_out(columns, ra, dec, LIKELIHOOD, scale=scale)


@cache
def flat_stars():
    return draw_dwarf(FLAT, np.random.default_rng(1), ebv=0.03)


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


def test_a_seed_fixes_the_samples_and_a_wrong_distance_is_flagged():
    cut_out, given = cutter(background(800), dwarf(30)), replace(HERE, distance=30.0)
    given = replace(given, distance_error=3.0)
    first, again = (assess(cut_out, given, seed=4) for _ in range(2))
    assert first.figures == again.figures and first.figures["flag_tension"]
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
    for seed in range(3):
        cut_out = cutter(background(1500, seed))
        for x, y in np.reshape(np.meshgrid(*[[-0.5, 0, 0.5]] * 2), (2, -1)).T:
            given = Expected(
                150 + x, 20 + y, r_half=rng.uniform(1, 4), distance=rng.uniform(30, 150)
            )
            chances.append(assess(cut_out, given, posterior=False).figures["p_target"])
    assert kstest(chances, "uniform").pvalue > 0.02


def test_a_bright_neighbour_is_not_the_target():
    stars = background(), dwarf(600, r_half=150)
    beside = replace(IMAGED, dec=DWARF.dec + 0.35)
    assert assess(cutter(*stars), beside, posterior=False).status == outcome.NOT_DETECTED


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


@pytest.mark.parametrize("density", [1e-2, 1e4], ids=["plain", "overflowing"])
def test_the_kernels_of_the_evidence_against_scipy(density):
    rng = np.random.default_rng(3)
    motion, tried = rng.normal(size=(2, 60)), rng.normal(size=(2, 9))
    covariance = rng.uniform([[0.2], [-0.1], [0.2]], [[1], [0.1], [1]], (3, 60))
    factor, bands, blur = rng.uniform(0, 50, (60, 2)), np.array([0, 4, 9]), np.array([0.01, 0.1])
    ratio = np.zeros((60, 9))
    for i, (uu, uv, vv) in enumerate(covariance.T):
        for trial, band in enumerate([0] * 4 + [1] * 5):
            matrix = np.array([[uu, uv], [uv, vv]]) + blur[band] * np.eye(2)
            ratio[i, trial] = multivariate_t(motion[:, i], matrix, 14).pdf(tried[:, trial])
            ratio[i, trial] *= factor[i, band]
    ratio[ratio < 0.1] = 0
    rows = sparse_ratios(motion, covariance, factor, tried, bands, blur, 14, 0.1)
    places = np.vstack([rng.normal(size=(2, 60)), np.full(60, density)])
    shapes = np.array([[0, 0.1], [0, -0.2], [1, 2], [0, 0.5], [1, 0.7], [3, 8.0]])
    (x, y), (xx, xy, yy) = places[:2, :, None] - shapes[:2, None], shapes[2:5]
    square = xx * x * x + 2 * xy * x * y + yy * y * y
    w = (square < 4) * shapes[5] * density / (1 + square) ** 2
    wanted = np.log1p(ratio[:, :, None] * w[:, None]).sum(axis=0)
    assert log_products(rows, places, shapes, (4.0, 0.0), 9) == pytest.approx(wanted, abs=1e-4)
    prior, expected, twice = (
        rng.dirichlet(np.ones(9)),
        np.array([2.0, 5]),
        np.tile(np.arange(60), 2),
    )
    model = shapes, (4.0, 0.0), prior, expected
    got = log_factors(rows, twice, np.tile(places, 2), np.array([0, 60, 60, 120]), *model)
    whole = logsumexp(wanted + np.log(prior[:, None] / 2) - expected)
    assert got == pytest.approx([whole, np.log(np.exp(-expected).mean()), whole], abs=1e-4)


@cache
def scene_and_evidence():
    scene = Scene.of(cutter(background(), flat_stars()[:75])(HERE.ra, HERE.dec, 2), IMAGED)
    return scene, Evidence.of(scene.background, scene.beliefs)


def test_blank_places_have_a_mean_bayes_factor_of_at_most_about_one():
    blanks = blank_factors(scene_and_evidence()[1], 8, np.random.default_rng(0))
    assert len(blanks) >= t.BLANKS[0] and 0.02 < np.exp(blanks).mean() < 1.5
    chances = [chance_of(each, blanks) for each in (blanks[-1], np.median(blanks), blanks[7], 30)]
    assert chances[:2] == pytest.approx([1, 0.5], abs=0.01)
    assert chances[2] == pytest.approx(8 / len(blanks), rel=0.01) and chances[3] < 1e-9


def test_the_posteriors_odds_are_the_searchs_at_its_fit():
    scene, evidence = scene_and_evidence()
    fit = scene.fit(evidence, evidence.log_terms())
    alone = fit.clump._replace(sheet=0.0)
    fit = fit._replace(clump=alone, probability=membership(fit.fitted, alone))
    clump, posterior = fit.clump, Posterior.around(fit, uncertainties(fit), scene.beliefs)
    assert posterior.is_free
    size, template = np.hypot(clump.plus, clump.cross), clump.template
    shape = np.array([[-clump.plus], [clump.cross]]) / size * (1 - clump.radius**2 / clump.major**2)
    dust, metals, _ = np.unravel_index(template, posterior.ratio.shape[:3])
    population = 0.0, fit.fitted.templates.modulus[template], 0, dust, metals
    profile = *clump.position, np.log([clump.major]), *shape, np.log([clump.richness])
    at = Point(*profile, *clump.motion, *np.array(population)[:, None])
    _, fraction, [odds] = posterior.likelihood(at, keep=True)
    known = fit.probability[posterior.stars] > 0
    assert (odds / (1 + odds))[known] == pytest.approx(
        fit.probability[posterior.stars][known], abs=1e-4
    )
    # An exponential profile lies wholly inside the disc, and Plummer's nearly.
    assert 0.98 < fraction[0] < 0.998
    assert posterior.likelihood(at._replace(exponential=np.ones(1)))[1] == pytest.approx(
        1, abs=1e-4
    )
    assert c.FREEDOM % 2 == 0, "the kernels take whole powers"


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
