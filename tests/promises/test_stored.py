"""What a release stored opens whole, and unfinished work goes on."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from astropy.table import Table

import gaiaphase
from gaiaphase.lists.saving import saved_lists
from gaiaphase.pipeline import plan
from gaiaphase.settings import Cuts
from gaiaphase.tables.reading import read_tables
from tests.promises.conftest import only
from tests.promises.record import CENTRE, DWARF, FETCHED, MOCKS, PROBE, SKIP, SKY, TARGETS

pytestmark = [
    pytest.mark.usefixtures("stored"),
    pytest.mark.filterwarnings("ignore:Cuts NOT APPLIED"),
]
TABLES = ("candidates", "members", "detections", "fields")
each_method = pytest.mark.parametrize("method", ["likelihood", "paper"])


def saved(folder, names=TABLES):
    """The tables of a folder as Arrow alone reads them."""
    return {name: pq.read_table(f"{folder}/{name}.parquet").to_pandas() for name in names}


def assert_kept(now, before):
    """Every column is there with its values. Another processor may round otherwise."""
    for name, table in before.items():
        columns = table.columns.drop("seconds", errors="ignore")
        assert len(table), name
        pd.testing.assert_frame_equal(now[name][columns], table[columns], rtol=1e-3, obj=name)


@each_method
def test_a_finished_run_opens_reduces_and_is_not_searched_again(method):
    folder = f"run_{method}"
    before, parts = saved(folder), sorted(Path(folder).glob("parts/*"))
    run = gaiaphase.open_run(folder)
    assert (run.complete, run.release, run.settings.method) == (True, "edr3", method)
    assert_kept({name: run.arrow(name).to_pandas() for name in TABLES}, before)
    assert run.candidates["pmra"].unit == "mas / yr"
    assert gaiaphase.reduce(folder).complete
    assert gaiaphase.search("sky", folder, method=method).complete
    assert_kept(saved(folder), before)
    assert sorted(Path(folder).glob("parts/*")) == parts


def test_an_unfinished_run_of_the_papers_method_goes_on_to_the_same_result():
    assert gaiaphase.search("sky", "half_paper", method="paper").complete
    assert_kept(saved("half_paper"), saved("run_paper"))


@only("441d66b")
def test_a_run_from_before_the_wide_fields_says_so_and_stays_finished(caplog):
    run = gaiaphase.open_run("run_likelihood")
    assert run.settings.scales == (2,) and set(run.candidates["scale"]) == {2}
    assert not (len(run.streams) or len(run.stream_members) or len(run.wide_fields))
    with pytest.MonkeyPatch.context() as patch, caplog.at_level("INFO", "gaiaphase"):
        patch.setattr(plan, "MIN_WIDE_COVERAGE", 0)
        assert gaiaphase.search("sky", "run_likelihood").complete
    assert "has only 2° fields" in caplog.text


def assert_same_dwarf(now, before):
    """Under a later model every column is there, and the planted dwarf is much as it was."""
    assert all(set(now[name].columns) >= set(table.columns) for name, table in before.items())
    old, new = (each["candidates"].iloc[0] for each in (before, now))
    for name in ("ra", "dec", "pmra", "pmdec", "r_half", "distance"):
        assert abs(new[name] - old[name]) < old[f"{name}_error"] / 2, name
    for name in ("ts", "n_members"):
        assert new[name] == pytest.approx(old[name], rel=0.1), name
    assert np.log(new["p_field"]) == pytest.approx(np.log(old["p_field"]), rel=0.15)


@each_method
def test_a_new_search_and_its_lists_have_the_columns_and_values_of_the_old(method):
    run = gaiaphase.search("sky", "new", method=method)
    (assert_kept if method == "paper" else assert_same_dwarf)(saved("new"), saved(f"run_{method}"))
    gaiaphase.make_lists(run, rules={"skip": SKIP}, formats=["csv", "fits", "votable"])
    for path in Path(f"run_{method}").glob("**/*.*"):
        other = Path("new", *path.parts[1:])
        if path.suffix in (".ecsv", ".csv", ".fits", ".vot"):
            old, new = Table.read(path), Table.read(other)
            assert [(c.name, c.unit) for c in old.itercols()] == [
                (c.name, c.unit) for c in new.itercols() if c.name in old.colnames
            ], path
            assert len(old) == len(new)
            assert len(old) or path.stem == "streams", path  # This sky has no stream.
        elif path.suffix == ".json":
            assert json.loads(path.read_text()).keys() <= json.loads(other.read_text()).keys()


@each_method
def test_stored_lists_open_and_are_reported(method):
    run = gaiaphase.open_run(f"run_{method}")
    lists, written = saved_lists(run), Table.read(run.path / "lists" / "clean.ecsv")
    assert lists.clean.colnames == written.colnames
    assert list(lists.clean["name"]) == list(written["name"]) != []
    before = (run.path / "lists" / "selection.json").read_bytes()
    page = gaiaphase.write_report(run, top=1, members_only=True)
    assert written["name"][0] in page.read_text(encoding="utf-8")
    assert (run.path / "lists" / "selection.json").read_bytes() == before


@only("441d66b")
def test_a_calibration_of_model_1_serves_a_search():
    own, before = {"likelihood": {"calibration": "calibration.json"}}, saved("run_calibrated")
    gaiaphase.search("sky", "run_calibrated", **CENTRE, settings=own)
    assert_kept(saved("run_calibrated"), before)
    with pytest.warns(gaiaphase.GaiaphaseWarning, match="is of model 1, and not of 3"):
        [new, *_] = gaiaphase.search("sky", "new", **CENTRE, settings=own).candidates
    assert_same_dwarf(saved("new"), before)
    [tail] = json.loads(Path("calibration.json").read_text())["tails"].values()
    old = before["candidates"].iloc[0]
    shift = (old["ts"] - new["ts"]) / np.mean(tail["scale"][:2])
    assert np.log(new["p_field"] / old["p_field"]) == pytest.approx(shift, abs=0.3)


@pytest.mark.parametrize("name", FETCHED)
def test_a_fetched_table_has_its_stars_and_its_record(name):
    loaded, written = read_tables([name], columns={}), pq.read_table("fetched.parquet")
    assert (loaded.release, loaded.cuts, loaded.cones) == ("dr2", Cuts(), ((150, 30, 0.25),))
    assert_kept({name: loaded.stars.to_pandas()}, {name: written.to_pandas()})


def test_fetched_rr_lyrae_keep_their_release_and_join():
    with pytest.raises(gaiaphase.InputError, match="has the ids of DR2"):
        gaiaphase.make_lists("run_paper", rr_lyrae="rr_lyrae.ecsv", rules={"skip": SKIP})
    run = gaiaphase.search("fetched.vot", **CENTRE)
    lists = gaiaphase.make_lists(run, rr_lyrae="rr_lyrae.ecsv", rules={"skip": SKIP})
    own = run.members["source_id"][run.members["candidate_id"] == 1]
    expected = np.isin(own, Table.read("rr_lyrae.ecsv")["source_id"]).sum()
    assert lists.annotated["n_rr_lyrae"][0] == expected > 0


def test_an_ingested_catalogue_is_searched_and_is_not_ingested_again():
    marker = json.loads(Path("catalogue/ingest.json").read_text())
    (stamp,) = marker["inputs"].values()
    os.utime("fetched.fits", ns=(int(stamp.split()[-1]),) * 2)
    assert gaiaphase.ingest("fetched.fits", "catalogue").model_dump() == marker["summary"]
    run, direct = (gaiaphase.search(source, **CENTRE) for source in ("catalogue", "fetched.fits"))
    assert (run.release, run.fields["n_stars"][0]) == ("dr2", marker["summary"]["stars"])
    assert len(run.members) and run.arrow("members").equals(direct.arrow("members"))


def test_a_synthetic_sky_has_its_truth_and_is_made_again_the_same():
    truth, members = gaiaphase.read_truth("sky")
    assert {name: truth[name][0] for name in DWARF} == DWARF
    before = {"stars": pd.read_parquet("sky/dataset")}
    assert before["stars"]["source_id"].isin(members["source_id"].to_pylist()).sum() == len(members)
    assert len(members) == truth["n_observed"][0]
    gaiaphase.simulate("sky", **SKY, dwarfs=[gaiaphase.Dwarf(**DWARF)])
    assert_kept({"stars": pd.read_parquet("sky/dataset")}, before)


def test_a_sensitivity_folder_opens_with_its_selection_function(promised):
    found = gaiaphase.Sensitivity("sensitivity")
    assert_kept({"mocks": found.mocks.to_pandas()}, saved("sensitivity", ["mocks"]))
    assert found.efficiency["n_mocks"].sum() == MOCKS["mocks"] and len(found.fields) == 1
    assert found.selection(**PROBE).tolist() == pytest.approx(promised["answers"]["selection"])


@pytest.mark.filterwarnings("ignore:the fields' densities")
def test_stored_mocks_of_the_papers_method_resume_to_the_same_rows():
    before = saved("calibrate", ["mocks"])
    shutil.move("calibrate/parts/000040.parquet", "lost.parquet")
    gaiaphase.calibrate("sky", "calibrate", **MOCKS | {"mocks": 80})
    assert_kept(saved("calibrate", ["mocks"]), before)


def test_calibrated_settings_serve_a_search():
    run = gaiaphase.search("sky", **CENTRE, settings="calibrate/settings.toml")
    fitted = Table.read("calibrate/calibration.ecsv").meta["n_intercept"]
    assert run.settings.detection.n_intercept == round(fitted, 4) and len(run.candidates)


@only("383bb95")
def test_a_run_with_wide_fields_and_a_stream_opens_with_its_lists_and_is_reported():
    names = (*TABLES, "wide_fields", "streams", "stream_members")
    before, run = saved("run_wide", names), gaiaphase.open_run("run_wide")
    assert_kept({name: run.arrow(name).to_pandas() for name in names}, before)
    assert 8 in run.candidates["scale"]
    assert list(saved_lists(run).clean["name"]) == list(
        Table.read("run_wide/lists/clean.ecsv")["name"]
    )
    assert run.candidates["name"][0] in gaiaphase.write_report(run, top=1).read_text(
        encoding="utf-8"
    )
    assert gaiaphase.search("wide_sky", "run_wide").complete
    now = saved("run_wide", names)
    assert_kept(now, {name: before[name] for name in ("detections", *names[3:])})
    # That release listed the dwarf with its weakest fit. A reduce now gives it its best.
    best, old = before["detections"].sort_values("ts").iloc[-1], before["candidates"]
    figures = ["ts", "p_field", "n_members"]
    assert list(now["candidates"][figures].iloc[0]) == list(best[figures])
    assert list(now["candidates"]["name"][1:]) == list(old["name"][1:])
    assert best["p_field"] < old["p_field"][0]


@only("383bb95")
def test_stored_measurements_open_are_reported_and_are_not_made_again():
    before = saved("measured", ["measurements", "members"])
    found = gaiaphase.open_measurements("measured")
    assert list(found.table["status"]) == ["detected", "not_detected"]
    assert_kept({name: found.arrow(name).to_pandas() for name in before}, before)
    assert len(found.samples("dwarf")) and len(found.field_stars("blank"))
    assert found.region_file("dwarf").is_file()
    assert "dwarf" in gaiaphase.write_report("measured").read_text(encoding="utf-8")
    assert gaiaphase.measure("sky", "measured", targets="targets.csv").complete
    assert_kept(saved("measured", before), before)


@only("383bb95")
def test_new_measurements_have_the_columns_of_the_old_and_agree_with_them():
    old = saved("measured", ["measurements"])["measurements"]
    new = gaiaphase.measure("sky", targets=pd.DataFrame(TARGETS)).table
    assert set(new.colnames) >= set(old.columns) and list(new["status"]) == list(old["status"])
    for name in ("ra", "dec", "pmra", "pmdec", "r_half", "distance", "m_v"):
        assert abs(new[name][0] - old[name][0]) < old[f"{name}_error"][0] / 2, name
