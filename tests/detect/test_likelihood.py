"""The likelihood search of one field: what it finds, and what it must not."""

import numpy as np
import pyarrow as pa
import pytest

from gaiaphase.detect.likelihood.preparation import prepare, stars_of, used_columns
from gaiaphase.detect.methods import search_fields
from gaiaphase.pipeline import schema
from gaiaphase.sky.frames import sky_axes
from gaiaphase.sky.projection import separation
from gaiaphase.stellar.extinction import extinction
from gaiaphase.tables.stars import OPTIONAL, floats
from tests.detect.likelihood_support import (
    DEC,
    DWARF,
    LIKELIHOOD,
    RA,
    background,
    dwarf,
    gathered,
    offset,
    plane,
    search,
    significant,
    with_columns,
)
from tests.detect.test_paper import DEGENERATE
from tests.helpers import PAPER, field_of
from tests.wavelet.test_backend import assert_agrees_with_cpu, strict_backend

MOTION_ERRORS = ["pmra_error", "pmdec_error", "pmra_pmdec_corr"]


def test_a_dwarf_is_measured_within_its_errors():
    [best, *_] = search(background(), dwarf(60))
    figures = best.figures
    assert set(figures) == set(schema.figures("likelihood").names) - {"field_id"}
    assert figures["p_field"] < 1e-10
    truth = vars(DWARF) | {"r_half": 60 * DWARF.angular_size}
    for name in ("ra", "dec", "pmra", "pmdec", "r_half", "distance"):
        assert abs(figures[name] - truth[name]) < 3 * figures[f"{name}_error"], name
    assert figures["pmra_error"] < 0.08 and figures["distance_error"] < 12
    assert figures["n_members"] == pytest.approx(60, rel=0.2)
    assert (np.diff(best.members) > 0).all() and len(best.members) == figures["n_stars"]


def test_probabilities_are_the_shares_of_true_members():
    found = [search(background(1500, seed), dwarf(60, seed))[0] for seed in range(10)]
    probability = np.concatenate([each.probability for each in found])
    true = np.concatenate([each.members >= 1500 for each in found])
    assert true[probability > 0.5].mean() > 0.9 and true[probability > 0.5].sum() > 0.85 * 600
    for part in (probability < 0.6, (probability >= 0.6) & (probability < 0.9), probability >= 0.9):
        error = np.sqrt((probability * (1 - probability))[part].sum())
        assert abs(true[part].sum() - probability[part].sum()) < 3 * error


def test_sigma_w_is_that_of_the_papers_search():
    tables = background(), dwarf(60)
    ours, theirs = (search(*tables, settings=each)[0].figures for each in (LIKELIHOOD, PAPER))
    assert ours["sigma_w"] == pytest.approx(theirs["sigma_w"], rel=1e-4)


@pytest.mark.parametrize(
    "missing",
    [MOTION_ERRORS, ["phot_g_mean_mag"], ["bp_rp"], [*MOTION_ERRORS, "phot_g_mean_mag", "bp_rp"]],
)
def test_missing_empty_and_ignored_columns_are_the_same_and_still_find_the_dwarf(missing):
    stars = pa.concat_tables([background(1000), dwarf(30)])
    [dropped] = significant(search(stars.drop_columns(missing)))
    [empty] = significant(search(with_columns(stars, **dict.fromkeys(missing, np.nan))))
    ignoring = LIKELIHOOD.updated({"likelihood.ignore": missing})
    [ignored] = significant(search(stars, settings=ignoring))
    assert dropped["ts"] == empty["ts"] == ignored["ts"]
    assert offset(dropped) < 2
    assert np.isnan(dropped["distance"]) == (missing != MOTION_ERRORS)


def test_used_columns_leaves_out_what_is_ignored_or_useless_alone():
    assert used_columns(OPTIONAL, LIKELIHOOD) == list(OPTIONAL)
    assert used_columns(OPTIONAL, PAPER) == []
    assert used_columns(["ra", "pmra_error", "ebv", "ruwe"], LIKELIHOOD) == ["ruwe"]
    settings = LIKELIHOOD.updated({"likelihood.ignore": ["bp_rp"]})
    assert used_columns(["bp_rp", "ebv", "phot_g_mean_mag"], settings) == ["phot_g_mean_mag"]


def test_gaps_zeros_and_infinities_in_optional_columns_do_not_lose_the_dwarf():
    stars, rng = pa.concat_tables([background(1000), dwarf(40)]), np.random.default_rng(0)
    spoilt = {
        name: np.where(rng.random(1040) < 0.3, rng.choice(bad, 1040), floats(stars, name))
        for name, bad in {
            "phot_g_mean_mag": [np.nan, np.inf],
            "bp_rp": [np.nan, 99],
            "pmra_error": [0, -1, np.nan],
            "pmra_pmdec_corr": [1, -7, np.nan],
        }.items()
    }
    [found] = significant(search(with_columns(stars, ebv=np.nan, ruwe=np.inf, **spoilt)))
    assert offset(found) < 2


@pytest.mark.parametrize("given", [False, True])
def test_a_reddened_dwarf_keeps_its_distance(given):
    field = background()
    dimming, redder = extinction(floats(field, "bp_rp"), 0.3)
    g = floats(field, "phot_g_mean_mag") + dimming
    field = with_columns(field, phot_g_mean_mag=g, bp_rp=floats(field, "bp_rp") + redder)
    stars = pa.concat_tables([field.filter(g < 20.9), dwarf(40, ebv=0.33, distance=50)])
    [found] = significant(search(with_columns(stars, ebv=0.33) if given else stars))
    assert abs(found["distance"] - 50) < 2.5 * found["distance_error"] < 25


def test_a_dwarf_much_redder_than_its_field_is_not_lost():
    [found] = significant(search(background(), dwarf(30, ebv=0.3)))
    assert offset(found) < 2


def test_a_dwarf_at_rest_is_not_put_down_to_quasars():
    stars = pa.concat_tables([background(), dwarf(30, distance=150, r_half=100, pmra=0, pmdec=0)])
    for table in (stars, stars.drop_columns(["phot_g_mean_mag", "bp_rp"])):
        [found] = significant(search(table))
        assert offset(found) < 2


def test_a_group_of_quasars_is_no_candidate():
    pool = background(seed=1)
    at_rest = np.hypot(*(floats(pool, n) / floats(pool, f"{n}_error") for n in ("pmra", "pmdec")))
    quasars = pool.filter((at_rest < 2) & (floats(pool, "bp_rp") < 0.8))[:12]
    assert len(quasars) == 12
    assert not significant(search(background(), gathered(quasars, 3)))


@pytest.mark.parametrize("flag", [{"in_galaxy_candidates": True}, {"phot_bp_rp_excess_factor": 3}])
def test_flags_turn_away_the_knots_of_a_galaxy(flag):
    knots = dwarf(10, distance=120, pmra=0, pmdec=0)
    clean = dict.fromkeys(flag, 0)
    field = with_columns(background(), **clean)
    assert significant(search(field, with_columns(knots, **clean)))
    assert not significant(search(field, with_columns(knots, **flag)))


def structured(kind):
    stars = background(6000, seed=3)
    (x, y), chance = plane(stars), np.random.default_rng(0).random(6000)
    g, colour = floats(stars, "phot_g_mean_mag"), floats(stars, "bp_rp")
    if kind == "window in the dust":
        dimming, redder = extinction(colour, 0.4 - 0.37 * np.exp(-(x * x + y * y) / 0.03))
        dusty = with_columns(stars, phot_g_mean_mag=g + dimming, bp_rp=colour + redder)
        return dusty.filter(g + dimming < 20.8)
    if kind == "crowd of field stars":
        return pa.concat_tables([stars[:2000], gathered(stars[2000:2080], 2)])
    if kind == "stream":
        comoving = dwarf(600, distance=25)
        spread = with_columns(
            comoving, ra=floats(stars, "ra")[:600], dec=floats(stars, "dec")[:600]
        )
        return pa.concat_tables([stars[4000:], spread.filter(chance[:600] < (x[:600] + 1) / 2)])
    keep = {
        "gradient": chance < np.exp(1.5 * (x - 1)),
        "islands": np.sin(7 * x) * np.sin(9 * y + 3 * x) > 0.3,
        "deep patch": (g < 20) | (np.hypot(x, y) < 0.15),
    }
    return stars.filter(keep[kind])


@pytest.mark.parametrize(
    "kind",
    ["window in the dust", "crowd of field stars", "stream", "gradient", "islands", "deep patch"],
)
def test_structure_in_the_field_is_no_candidate(kind):
    assert not significant(search(structured(kind)))


def test_a_bright_dwarf_is_one_candidate_and_does_not_hide_a_faint_neighbour():
    bright = dwarf(4000, r_half=250, distance=80, ellipticity=0.5, position_angle=40)
    faint = dwarf(20, ra=150.0, dec=19.9, distance=35, r_half=30, pmra=1.2, pmdec=-2)
    found = search(background(), bright, faint)
    first, second = significant(found)
    assert offset(first) < 0.5 and offset(second, 150.0, 19.9) < 2
    assert first["r_half"] == pytest.approx(60 * np.degrees(0.25 / 80), rel=0.1)
    assert first["n_members"] == pytest.approx(4000, rel=0.1)
    listed = np.concatenate([each.members for each in found])
    assert len(np.unique(listed)) == len(listed)


def test_a_cluster_whose_core_is_lost_to_crowding_is_one_candidate():
    stars = dwarf(6000, distance=12, r_half=12, dispersion=10, pmra=-2, pmdec=-4.7)
    apart = 60 * separation(floats(stars, "ra"), floats(stars, "dec"), DWARF.ra, DWARF.dec)
    [found] = significant(search(background(), stars.filter((apart > 2) & (apart < 15))))
    assert offset(found) < 0.5
    assert found["pmdec"] == pytest.approx(-4.7, abs=0.03)


def test_motions_are_turned_into_the_fields_axes_near_a_pole():
    place = {"ra": 100.0, "dec": -89.6}
    cluster = dwarf(60, distance=25, r_half=50, pmra=2.5, pmdec=1, **place)
    [found] = significant(search(background(ra=0, dec=-89.7), cluster, ra=0, dec=-89.7))
    assert offset(found, **place) < 3
    # Here east turns by degrees within an arcminute, so the motions are compared as vectors.
    ours = [found["pmra"], found["pmdec"]] @ sky_axes(found["ra"], found["dec"])[:2]
    assert ours == pytest.approx([2.5, 1] @ sky_axes(**place)[:2], abs=0.12)


def test_the_order_of_rows_changes_nothing_even_where_stars_share_a_position():
    stars = pa.concat_tables([background(800), dwarf(30)])
    twins = with_columns(stars[:50], bp_rp=1.0, source_id=np.arange(50))
    stars = pa.concat_tables([stars, twins])
    order = np.random.default_rng(0).permutation(len(stars))
    [one, *_], [other, *_] = search(stars), search(stars.take(order))
    assert one.figures == other.figures
    ours = dict(zip(one.members, one.probability, strict=True))
    assert ours == dict(zip(order[other.members], other.probability, strict=True))


def test_the_second_device_and_a_shared_launch_agree_with_the_cpu():
    tables = (pa.concat_tables([background(600, seed), dwarf(25, seed)]) for seed in (1, 2))
    assert_agrees_with_cpu(strict_backend(), [field_of(t, RA, DEC, LIKELIHOOD) for t in tables])


@pytest.mark.parametrize("name", DEGENERATE)
@pytest.mark.parametrize("errors", [None, 0.0, 1e-9, 1e9])
def test_empty_tiny_and_degenerate_fields_are_normal_results(name, errors):
    stars = DEGENERATE[name][:300]
    if errors is not None:
        sizes = dict.fromkeys(["parallax_error", "pmra_error", "pmdec_error"], errors)
        stars = with_columns(stars, parallax=-0.1, phot_g_mean_mag=19, bp_rp=1, **sizes)
    [found] = search_fields([field_of(stars, 50, 10, LIKELIHOOD)])
    assert not found or name in ("one position", "one point")
    for each in found:
        assert len(each.members) == each.figures["n_stars"] >= 5
        assert np.isfinite([each.figures[key] for key in ("ra", "pmra", "ts", "p_field")]).all()


def test_without_g_a_pattern_in_the_errors_is_not_taken_for_a_change_in_magnitude():
    stars = background(8000).drop_columns(["phot_g_mean_mag"])
    worse = np.where(plane(stars)[0] < 0, 1.6, 1) * floats(stars, "parallax_error")
    field = field_of(with_columns(stars, parallax_error=worse), RA, DEC, LIKELIHOOD)

    def step(own):
        x = own.position[0]
        return np.median(own.magnitude[x < -0.3]) - np.median(own.magnitude[x > 0.3])

    assert step(stars_of(field, np.arange(len(field)))) > 0.4
    assert abs(step(prepare(field).stars)) < 0.15
