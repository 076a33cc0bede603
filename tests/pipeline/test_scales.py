"""A run over all scales: one table of dwarfs, and one of streams."""

import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import gaiaphase
from gaiaphase import Dwarf, GaiaphaseWarning, InputError, Settings, Stream
from gaiaphase.analysis.sites import site_at
from gaiaphase.detect import depth
from gaiaphase.pipeline import loading, work
from gaiaphase.pipeline.dashboard import SkyView
from gaiaphase.pipeline.inputs import open_input
from gaiaphase.pipeline.position import search_position
from gaiaphase.pipeline.store import RunStore
from gaiaphase.sky.projection import project, separation, unit_vectors
from gaiaphase.sky.tiling import half_width
from tests.helpers import index_row, same_results, searched_sky
from tests.support.centres import from_five_centres

CENTRE = {"ra": 0.5, "dec": -20.0}
WIDE = Dwarf(0.8, -19.5, -8, 1800, 100, pmra=0.3, pmdec=-0.3)
IN_FRONT = Dwarf(1.0, -19.3, -3.5, 25, 35, pmra=1.5, pmdec=-1.5)
STREAM = Stream(0.3, -21.5, 60, 0.1, 20, 20, 80, pmra=1, pmdec=-2.5, pmra_gradient=0.05)
TABLES = ("streams", "stream_members")


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    folder, density = (
        tmp_path_factory.mktemp("wide") / "sky",
        dict.fromkeys(("min_density", "max_density"), 1200),
    )
    planted = {"dwarfs": [WIDE, IN_FRONT], "streams": [STREAM]}
    gaiaphase.simulate(folder, **CENTRE, radius=3.5, **planted, **density, partition_stars=2000)
    return folder


@pytest.fixture(scope="module")
def run(sky):
    return gaiaphase.search(sky, sky.with_name("run"), workers=0)


def listed(run):
    return run.candidates[run.candidates["p_field"] < 1e-4]


def test_a_wide_dwarf_is_listed_once_and_the_one_in_front_stays_apart(sky, run):
    wide, compact = sorted(listed(run), key=lambda row: -row["r_half"])
    assert wide["scale"] > compact["scale"] == 2 and run.candidates["scale"].unit == "deg"
    assert separation(wide["ra"], wide["dec"], WIDE.ra, WIDE.dec) < WIDE.angular_size / 3
    assert wide["r_half"] / 60 == pytest.approx(WIDE.angular_size, rel=0.35)
    assert (compact["pmra"], compact["pmdec"]) == pytest.approx((1.5, -1.5), abs=0.1)
    members, truth = run.members, gaiaphase.read_truth(sky)[1].to_pandas()
    assert len(set(members["source_id"])) == len(members)
    assert list(np.bincount(members["candidate_id"])[1:]) == list(run.candidates["n_stars"])
    for number, row in enumerate((wide, compact)):
        sure = members[
            (members["candidate_id"] == row["candidate_id"]) & (members["probability"] > 0.8)
        ]
        assert (
            np.isin(sure["source_id"], truth["source_id"][truth["dwarf_id"] == number]).mean() > 0.8
        )


def test_a_dwarf_that_two_scales_see_is_one_candidate_from_the_one_that_fits_it_best(tmp_path):
    dwarf = Dwarf(150, 20, -8, 1100, 117, pmra=-0.1, pmdec=-0.3)
    gaiaphase.simulate(tmp_path, ra=150, dec=20, radius=2.5, dwarfs=[dwarf])
    run = gaiaphase.search(tmp_path, ra=150.3, dec=20)
    [found] = listed(run)
    assert found["ts"] == run.detections["ts"].max()
    assert found["p_field"] == run.detections["p_field"].min()
    assert found["r_half"] / 60 == pytest.approx(0.54, rel=0.2)
    assert set(run.detections["scale"][run.detections["candidate_id"] == 1]) == {2, 8}


def test_a_stream_is_one_row_of_joined_segments_with_its_members(sky, run):
    streams, members = run.streams, run.stream_members
    assert streams.colnames == pq.read_schema(run.path / "streams.parquet").names
    assert set(streams["stream_id"]) == set(members["stream_id"]) == {1} and len(streams) > 1
    assert 5 < streams["length"].sum() < 11 and streams["width"].unit == "deg"
    assert np.median(streams["position_angle"]) == pytest.approx(80, abs=3)
    truth = pd.read_parquet(sky / "truth_stream_members.parquet")["source_id"]
    assert len(set(members["source_id"])) == len(members)
    assert np.isin(members["source_id"][members["probability"] > 0.5], truth).mean() > 0.7
    assert np.isin(truth, members["source_id"]).mean() > 0.6


def test_wide_fields_have_their_own_table_and_n_false_counts_the_others(run):
    assert set(run.wide_fields["scale"]) == {8, 20} and run.fields["field_id"].max() < 33_002
    assert sum(run.record["wide_fields"].values()) == len(run.wide_fields)
    rate = -np.log1p(-run.candidates["p_field"]) * searched_sky(run)
    assert list(run.candidates["n_false"]) == pytest.approx(list(rate), rel=0.04)


def test_shards_workers_and_a_small_memory_give_the_same_rows(sky, run, tmp_path, monkeypatch):
    monkeypatch.setattr(loading, "KEPT_STARS", 3000)
    with pytest.warns(GaiaphaseWarning, match="incomplete"):
        gaiaphase.search(sky, tmp_path, shard="1/2", workers=0)
    again = gaiaphase.search(sky, tmp_path, workers=2)
    same_results(run, again)
    assert all(run.arrow(name).equals(again.arrow(name)) for name in TABLES)


def test_a_failed_wide_field_leaves_the_run_incomplete(sky, tmp_path, monkeypatch):
    real = work.search_tiles
    monkeypatch.setattr(work, "search_tiles", lambda *a: real(*a) if a[0][0].scale < 20 else 1 / 0)
    with pytest.warns(GaiaphaseWarning, match="of 3 fields, 1 failed"):
        broken = gaiaphase.search(sky, tmp_path, **CENTRE)
    assert "ZeroDivision" in broken.wide_fields["error"][broken.wide_fields["scale"] == 20][0]
    monkeypatch.undo()
    assert gaiaphase.search(sky, tmp_path, **CENTRE).complete


def test_a_position_gets_the_wide_dwarf_that_reaches_it_and_no_other(sky, run):
    near = gaiaphase.search(sky, ra=WIDE.ra - 1.3, dec=WIDE.dec + 0.5)
    [whole] = run.candidates[run.candidates["scale"] > 2][:1]
    assert listed(near)["ts"].tolist() == pytest.approx([whole["ts"]], rel=0.1)
    assert not len(listed(gaiaphase.search(sky, ra=358.2, dec=-21.8)))


def test_the_setting_chooses_the_scales_and_the_paper_has_only_its_own(sky):
    for options in ({"settings": {"likelihood": {"scales": [2]}}}, {"method": "paper"}):
        found = gaiaphase.search(sky, **CENTRE, **options)
        assert not len(found.wide_fields) and "wide_fields" not in found.record
        assert found.streams.colnames[:3] == ["stream_id", "ra", "dec"]
    assert "scale" not in found.candidates.colnames
    for scales in ([8], [2, 5], []):
        with pytest.raises(InputError, match=r"scales.*must be among \[2, 8, 20\]"):
            Settings().updated({"likelihood.scales": scales})


@pytest.mark.parametrize("most", [500, 10**6])
def test_a_wide_field_keeps_the_brightest_of_its_stars(sky, monkeypatch, most):
    monkeypatch.setattr(depth, "WIDE_STARS", most)
    field = loading.field_at(open_input(sky, Settings()), 3.0, -18.0, 8)
    stars = pd.read_parquet(sky / "dataset")
    offsets = np.abs(project(unit_vectors(stars["ra"], stars["dec"]), 3.0, -18.0)).max(axis=0)
    stars = stars[(offsets < half_width(8)) & (stars["phot_g_mean_mag"] < 20)]
    expected = set(stars.nsmallest(most, "phot_g_mean_mag")["source_id"])
    assert len(expected ^ set(loading.table_of(field)["source_id"].to_pylist())) <= 2


@pytest.mark.parametrize("most", [500, 10**6])
def test_a_deep_field_keeps_four_times_as_many_of_any_magnitude(sky, monkeypatch, most):
    monkeypatch.setattr(depth, "WIDE_STARS", most)
    cut_out = site_at(open_input(sky, Settings()), 0, 3.0, -18.0).sky()
    stars = pd.read_parquet(sky / "dataset")
    offsets = np.abs(project(unit_vectors(stars["ra"], stars["dec"]), 3.0, -18.0)).max(axis=0)
    expected = stars[offsets < half_width(8)].nsmallest(4 * most, "phot_g_mean_mag")["source_id"]
    cut_out(3.0, -18.0, 8)
    kept = loading.table_of(cut_out(3.0, -18.0, 8, deep=True))["source_id"].to_pylist()
    assert len(set(expected) ^ set(kept)) <= 2


@pytest.mark.parametrize("method", ["likelihood", "paper"])
def test_the_search_of_a_position_in_memory_gives_the_rows_of_a_run(sky, method):
    settings = Settings.load({"method": method, "likelihood": {"max_p_field": 0.5}})
    run = gaiaphase.search(sky, ra=1.3, dec=-19.9, settings=settings)
    site = site_at(open_input(sky, settings), 0, 1.3, -19.9)
    found = search_position(site.sky(), 1.3, -19.9, site.scales).candidates
    assert len(found) == len(run.candidates) >= (2 if method == "likelihood" else 1)
    for each, row in zip(found, run.arrow("candidates").to_pylist(), strict=True):
        known = {name: value for name, value in each.figures.items() if not np.isnan(value)}
        added = {"candidate_id", "name", "l", "b", "n_false", "flag_uncalibrated"}
        assert known == {k: v for k, v in row.items() if v is not None and k not in added}
        members = run.members[run.members["candidate_id"] == row["candidate_id"]]
        assert list(each.members) == list(members["source_id"])
        assert method == "paper" or list(each.probability) == list(members["probability"])


def test_the_dashboard_shows_wide_fields_apart(run):
    view = SkyView(RunStore(run.path).read_plan(), "ts")
    first = run.wide_fields["field_id"][0].item()
    view.update({"field_id": [first], "status": ["ok"], "candidates": []})
    state = json.loads(json.dumps(view.state("")))
    assert state["status"] == "p" * len(run.fields) and len(state["wide"]) == len(run.wide_fields)
    assert state["wide_status"] == "o" + "p" * (len(run.wide_fields) - 1)


@pytest.mark.filterwarnings("ignore:Cuts NOT APPLIED")
def test_the_report_draws_the_stream_and_the_whole_of_the_wide_dwarf(run):
    page = gaiaphase.write_report(run, top=1).read_text(encoding="utf-8")
    assert 'id="stream-1"' in page
    [number] = listed(run)["candidate_id"][listed(run)["scale"] > 2]
    panel = gaiaphase.plot_candidate(run, number).axes[0]
    others = np.vstack([each.get_offsets() for each in panel.collections[:2]])
    assert panel.get_ylim()[1] > 3 and np.abs(others).max() > 2.5


def test_mocks_of_wide_dwarfs_are_recovered_only_with_wide_fields(tmp_path):
    ranges = {"r_half": (1200, 1500), "distance": (55, 65), "dispersion": (3, 8)}
    options = {"mocks": 4, "fields": 1, "ranges": ranges | {"n_observed": (110, 130)}}
    counts = []
    for scales in ([2], [2, 8]):
        settings = {"likelihood": {"scales": scales}}
        with pytest.warns(GaiaphaseWarning, match="selection function needs"):
            found = gaiaphase.sensitivity(
                None, tmp_path / str(scales), settings=settings, **options
            )
        counts.append(found.mocks["recovered"].sum())
    assert counts[0] <= 1 and counts[1] == 4


@pytest.mark.parametrize(
    "name", ["dwarf_grus2_dr2.vot", "paceli_gru2_dr2.fits", "gc_arp_2_edr3.txt"]
)
def test_five_centres_give_a_real_object_the_same_figures(shared, name):
    found = from_five_centres(index_row(name))
    assert np.ptp([row["ts"] for row in found]) < 0.1 * found[0]["ts"]
    assert np.ptp([row["pmra"] for row in found]) < found[0]["pmra_error"]


@pytest.mark.filterwarnings("ignore:.*its limit of rows")
def test_a_step_in_a_ragged_real_table_makes_no_dwarf(shared):
    """Sextans A is real. A field of the tiling sees a clump at the step, and a centred one none."""
    where = {"ra": 153.6, "dec": -5.1, "radius": 1, "settings": {"release": "dr2"}}
    rows = gaiaphase.search(shared / "fields" / "patchy_sextans_dr2.vot", **where).candidates
    [found] = rows[rows["p_field"] < 1e-3]
    assert separation(found["ra"], found["dec"], 152.75, -4.69) < 0.05


def test_the_edge_of_a_galaxy_beyond_the_input_is_no_dwarf(sky):
    beyond = Dwarf(0.5, -24.0, -10, 1300, 50, pmra=1.8, pmdec=0.5)
    own = gaiaphase.draw_dwarf(beyond, np.random.default_rng(0)).to_pandas()
    stars = pd.read_parquet(sky / "dataset")[own.columns]
    stars = pd.concat([stars, own[separation(own["ra"], own["dec"], *CENTRE.values()) < 3.5]])
    rows = listed(gaiaphase.search(stars, ra=0.5, dec=-22.8))
    assert not (np.hypot(rows["pmra"] - 1.8, rows["pmdec"] - 0.5) < 0.5).any()
