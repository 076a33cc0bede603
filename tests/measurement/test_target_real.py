"""The measurement of a target on real Gaia tables, against the Local Volume Database."""

from dataclasses import replace

import pytest

from gaiaphase.measurement import outcome
from tests.support.real_skies import database, planted_sky, real_sky

pytestmark = pytest.mark.usefixtures("shared")


def test_draco_agrees_with_the_database():
    draco = database()["draco_1"]
    found, _, warned = real_sky("dwarf_draco_dr3.csv").measured(draco.given())
    assert found.status == outcome.DETECTED
    assert not warned
    assert not any(found.figures.get(flag) for flag in outcome.FLAGS)
    largest_errors = {"pmra": 0.04, "pmdec": 0.04, "r_half": 0.5, "distance": 7, "m_v": 0.35}
    for name, largest in largest_errors.items():
        assert abs(draco.pull(found.figures, name)) < 2.5, name
        assert found.figures[f"{name}_error"] < largest, name


@pytest.mark.parametrize("r_half", [2, 60])
def test_draco_is_found_whatever_size_is_given(r_half):
    given = replace(database()["draco_1"].given(), r_half=r_half)
    found = real_sky("dwarf_draco_dr3.csv").measured(given, posterior=False).found
    assert found.status == outcome.DETECTED and found.figures["flag_tension"]
    assert "given r_half," in found.message and found.figures["r_half"] == pytest.approx(
        9.3, rel=0.1
    )


def test_tucana_2_does_not_echo_a_wrong_distance():
    given = replace(database()["tucana_2"].given(), distance=25, distance_error=1)
    found = real_sky("paceli_tuc2_dr2.fits").measured(given, posterior=False).found
    assert found.figures["flag_tension"] and "given distance," in found.message
    assert found.figures["distance"] == pytest.approx(57, rel=0.12)


def test_the_stars_of_ko_2_are_confirmed_in_a_real_field():
    cluster = database()["koposov_2"]
    sky, count = planted_sky(cluster, "gc_ko_2_edr3.txt", "field_23549_1109_edr3.csv", (0, 0))
    found = sky.measured(cluster.given("r_half", "distance"), posterior=False).found
    assert found.status == outcome.DETECTED
    assert found.figures["p_target"] < 1e-3
    assert all(abs(cluster.pull(found.figures, axis)) < 2 for axis in ("pmra", "pmdec"))
    members = found.stars.rows[found.members[found.probability > 0.5]]
    assert len(members) > count / 2
    assert members.min() >= len(sky.source_id) - count


@pytest.mark.parametrize(
    ("table", "key", "given"),
    [
        ("gc_ko_2_edr3.txt", "koposov_2", ()),
        ("gc_ko_2_edr3.txt", "koposov_2", ("r_half", "distance")),
        ("gc_ngc_288_edr3.txt", "ngc_0288", ()),
        ("gc_ngc_288_edr3.txt", "ngc_0288", ("r_half", "distance")),
    ],
)
def test_a_cluster_that_its_own_small_table_hides_gets_no_wrong_number(table, key, given):
    """NGC 288 moves faster than the cut, and Ko 2 has hardly a field round it."""
    cluster = database()[key]
    found = real_sky(table).measured(cluster.given(*given), posterior=False).found
    assert not {"n_members_limit", "m_v_limit"} & set(found.figures)
    for axis in {"pmra", "pmdec"} & set(found.figures):
        assert abs(cluster.pull(found.figures, axis)) < 3


def test_sextans_keeps_its_size_although_its_cone_holds_only_part_of_it():
    sextans = database()["sextans_1"]
    figures = real_sky("dwarf_sextans_dr2.vot").measured(sextans.given("distance")).found.figures
    assert figures["flag_small"] and figures["r_half"] == pytest.approx(22.8, rel=0.2)
    assert abs(sextans.pull(figures, "m_v")) < 2
