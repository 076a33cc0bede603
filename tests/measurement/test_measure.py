"""`measure` from end to end: its tables and files, resuming, and faults."""

import json
import shutil
from collections import Counter

import astropy.units as u
import numpy as np
import pyarrow as pa
import pytest
from astropy.table import Table
from regions import Regions

import gaiaphase
from gaiaphase import GaiaphaseWarning, InputError
from gaiaphase.measurement import assessment, measuring, outcome, target_work, tuning
from gaiaphase.measurement.outcome import FIGURES, FLAGS, Expected, Measurement
from gaiaphase.measurement.region_files import region_text
from gaiaphase.model import constants
from gaiaphase.pipeline import loading
from gaiaphase.pipeline.inputs import open_input
from gaiaphase.sky.projection import separation
from tests.helpers import plain_sky

ODD = 'a/b {c}; "d"\ncircle(1,2,3)'
NAMES = [ODD, "blank", "far", "bad", "Twin", "twin", "blank"]
TARGETS = Table(
    {
        "name": NAMES,
        "ra": [30.1, 29.5, 200, 30, 30.1, 30.1, 30.5],
        "dec": [-20, -20.4, 40, 95, -20, -20, -19.5],
    }
)
QUICK = {"targets": TARGETS, "posterior": False, "level": 1e-3}


@pytest.fixture(scope="module")
def stars():
    table = plain_sky(30, -20, 1.5, [(30.1, -20, 2, 1)])
    ids = pa.array(table["source_id"].to_numpy() + 2**62 + 1)
    return table.set_column(0, "source_id", ids)


def remembered(cut_out, expected, real=assessment.assess, results={}, **choices):  # noqa: B006
    """`assess` for the one sky of these tests, which measures each place once."""
    if (key := repr((expected, choices))) not in results:
        results[key] = real(cut_out, expected, **choices)
    return results[key]


@pytest.fixture(scope="module")
def found(stars, tmp_path_factory):
    variables = stars.slice(len(stars) - 3).select(["source_id"])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(assessment, "assess", remembered)
        folder = tmp_path_factory.mktemp("found")
        return gaiaphase.measure(stars, folder, **QUICK, rr_lyrae=variables)


@pytest.fixture
def copied(found, tmp_path):
    return shutil.copytree(found.path, tmp_path / "copy")


@pytest.fixture
def asked(monkeypatch):
    """The RA of each target that is measured in this process."""
    calls = []

    def assess(cut_out, expected, **choices):
        calls.append(expected.ra)
        return remembered(cut_out, expected, **choices)

    monkeypatch.setattr(assessment, "assess", assess)
    return calls


def only_cut_out(cut_out, expected, **_):
    return Measurement("not_detected", stars=cut_out(expected.ra, expected.dec, 2))


def test_each_target_has_its_row_and_status(found):
    table = found.table
    assert list(table["target_id"]) == [1, 2, 3, 4, 5, 6, 7] and found.complete
    assert list(table["name"]) == [name.replace("\n", " ") for name in NAMES]
    assert " ".join(table["status"]) == (
        "detected not_detected not_covered bad_row detected detected not_detected"
    )
    assert set(table.colnames) >= {*FIGURES, *FLAGS} and "dec: must be" in table["message"][3]
    assert list(~table["ra"].mask) == list(table["status"] == "detected")
    assert (table["pmra"][0], table["pmdec"][0]) == pytest.approx((2, 1), abs=0.2)
    assert table["target_ra"][2] == 200 and table["pmra"].mask[1]
    assert (table["r_half_error"].unit, table["m_v_limit"].unit) == (u.arcmin, u.mag)


@pytest.mark.parametrize("suffix", ["parquet", "ecsv"])
def test_astropy_reads_the_files_as_they_were_meant(found, stars, suffix):
    rows, members = (Table.read(found.path / f"{n}.{suffix}") for n in ("measurements", "members"))
    assert list(rows["name"]) == list(found.table["name"]) and rows["distance"].unit == u.kpc
    assert set(members["name"]) == {rows["name"][0], "Twin", "twin"}
    assert list(members["source_id"]) == list(found.members["source_id"])
    own = members[members["target_id"] == 1]
    assert np.all(np.diff(own["probability"]) <= 0) and np.all(np.diff(members["target_id"]) >= 0)
    planted = stars["source_id"][-40:].to_pylist()
    assert len(set(own["source_id"][:40].tolist()) & set(planted)) >= 37
    assert set(own["source_id"][own["rr_lyrae"]].tolist()) == set(planted[-3:])


def test_members_of_equal_probability_come_brightest_first(stars, monkeypatch):
    def assess(cut_out, expected, **_):
        field = cut_out(expected.ra, expected.dec, 2)
        return Measurement("beyond_cut", {"ra": 1}, field, np.arange(3), np.array([0.5, 1, 1]))

    monkeypatch.setattr(assessment, "assess", assess)
    falling = stars.append_column("phot_g_mean_mag", [np.linspace(20, 15, len(stars))])
    result = gaiaphase.measure(falling, ra=30, dec=-20)
    assert list(np.argsort(result.members["source_id"])) == [2, 1, 0]
    assert result.table["ra"].mask[0] and "cuts.max_pm" in result.table["message"][0]


def test_any_name_gives_a_region_file_of_its_own(found):
    paths = [found.region_file(number) for number in (1, 5, 6)]
    assert len({path.name.lower() for path in paths}) == 3 and found.region_file(2) is None
    assert set(paths) == set((found.path / "regions").iterdir())
    ellipse, label, *circles = Regions.read(paths[0], format="ds9")
    assert label.text == "a/b (c), 'd' circle(1,2,3)" and ";" not in paths[0].read_text()
    assert ellipse.width.to_value("arcmin") == pytest.approx(2 * found.table["r_half"][0], 1e-3)
    members = found.members[found.members["target_id"] == 1]
    members = members[members["probability"] >= 0.1]
    assert [int(each.meta["tag"][0]) for each in circles] == list(members["source_id"])
    assert [each.center.ra.deg for each in circles] == pytest.approx(members["ra"], abs=1e-6)
    assert sum("RR Lyrae" in each.meta["text"] for each in circles) == 3


def test_the_ellipse_lies_along_the_position_angle(stars):
    from astropy.wcs import WCS

    row = {"name": "a", "ra": 30, "dec": -20, "r_half": 6, "ellipticity": 0.8, "position_angle": 30}
    members = stars[:3].append_column("probability", [[0.95, 0.6, 0.2]])
    ellipse, _, *circles = Regions.parse(region_text(row, members), format="ds9")
    wcs = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-3, "CDELT2": 1e-3})
    wcs.wcs.crval = 30, -20
    points = ellipse.center.directional_offset_by([30, -30, 120] * u.deg, 5.5 * u.arcmin)
    assert list(ellipse.contains(points, wcs)) == [True, False, False]
    assert [each.visual["edgecolor"] for each in circles] == ["green", "yellow", "red"]


def test_samples_are_saved_and_found_by_name_or_id(stars, found, tmp_path):
    gaiaphase.measure(stars, tmp_path, ra=30.1 * u.deg, dec=-20, r_half=200 * u.arcsec)
    result = gaiaphase.open_measurements(tmp_path)
    samples = result.samples(result.table["name"][0])
    assert samples["pmra"].unit == u.mas / u.yr and len(samples) == len(result.samples(1)) > 100
    assert np.median(samples["pmra"]) == pytest.approx(result.table["pmra"][0], abs=0.03)
    assert len(found.samples("Twin")) == 0
    for target, cause in (("blank", "names targets 2, 7"), (8, "no target 8"), ("x", "no target")):
        with pytest.raises(InputError, match=cause):
            found.samples(target)


@pytest.mark.parametrize(("r_half", "even"), [(1, False), (20, True)])
def test_a_large_field_is_saved_in_part(stars, found, monkeypatch, r_half, even):
    whole = found.field_stars(1)
    assert set(whole["weight"].to_pylist()) == {1} and len(found.field_stars("far")) == 0
    monkeypatch.setattr(target_work, "FIELD_STARS", 200)
    monkeypatch.setattr(assessment, "assess", only_cut_out)
    part = gaiaphase.measure(stars, ra=30.1, dec=-20, r_half=r_half).field_stars(1)
    reach = separation(part["ra"], part["dec"], 30.1, -20).max()
    assert len(part) == 200 and (reach > 1 if even else reach < 0.45)
    assert part["weight"].to_numpy().sum() == pytest.approx(len(whole) if even else 200)


def test_an_empty_list_keeps_the_columns(stars, found, tmp_path):
    (tmp_path / "none.csv").write_text("name,ra,dec\n")
    with pytest.warns(GaiaphaseWarning, match="has no targets"):
        result = gaiaphase.measure(stars, targets=tmp_path / "none.csv")
    assert result.arrow("measurements").equals(found.arrow("measurements")[:0])
    assert result.arrow("members").equals(found.arrow("members")[:0].drop_columns("rr_lyrae"))


def test_workers_and_a_catalogue_give_the_same_rows(stars, found, tmp_path):
    gaiaphase.ingest(stars, tmp_path / "hats")
    other = gaiaphase.measure(tmp_path / "hats", **QUICK, workers=1)
    assert other.arrow("measurements").equals(found.arrow("measurements"))
    assert other.arrow("members").equals(found.arrow("members").drop_columns("rr_lyrae"))


def test_neighbours_share_a_reading_and_a_task_carries_only_its_region(stars, monkeypatch):
    sky = pa.concat_tables([stars, plain_sky(30, -25, 1)])
    source = open_input(sky, gaiaphase.Settings())
    crowd = {number: Expected(30 + number * 1e-6, -20) for number in range(1, 41)}
    batches = target_work.plan_batches(crowd, source)
    assert sorted(n for batch in batches for n in batch.targets) == list(crowd)
    assert len(batches) == 5 and sum(map(len, batches[0].stars.pieces)) <= len(stars)
    loads, load = Counter(), loading.BatchStars._load
    monkeypatch.setattr(assessment, "assess", only_cut_out)
    monkeypatch.setattr(
        loading.BatchStars,
        "_load",
        lambda s, p, **how: loads.update([id(p)]) or load(s, p, **how),
    )
    results = target_work.measure_batch(batches[0], choices={"posterior": False})
    assert set(loads.values()) == {1}
    assert len(results[0].field_stars) == len(loading.field_at(source, 30 + 1e-6, -20))


def test_a_failed_target_stops_nothing_and_is_tried_again(stars, found, asked, tmp_path):
    counted = assessment.assess

    def faulty(cut_out, expected, **choices):
        return 1 / 0 if expected.ra == 29.5 else counted(cut_out, expected, **choices)

    with pytest.MonkeyPatch.context() as patch, pytest.warns(GaiaphaseWarning, match="1 of the"):
        patch.setattr(assessment, "assess", faulty)
        first = gaiaphase.measure(stars, tmp_path, **QUICK)
    assert not first.complete and list(first.table["status"][:2]) == ["detected", "failed"]
    assert first.table["message"][1] == "ZeroDivisionError: division by zero"
    asked.clear()
    second = gaiaphase.measure(stars, tmp_path, **QUICK)
    assert asked == [29.5] and second.arrow("measurements").equals(found.arrow("measurements"))


def test_a_lost_task_is_tried_target_by_target(stars, asked, monkeypatch):
    def fatal(batch, choices):
        if 5 in batch.targets:
            raise MemoryError("no room")
        return target_work.measure_batch(batch, choices=choices)

    monkeypatch.setattr(measuring, "measure_batch", fatal)
    with pytest.warns(GaiaphaseWarning, match="1 of the targets failed"):
        table = gaiaphase.measure(stars, **QUICK).table
    assert list(table["status"][[0, 4, 5]]) == ["detected", "failed", "detected"]
    assert table["message"][4] == "MemoryError: no room" and len(asked) == 5


def test_an_interrupted_list_resumes(stars, found, asked, tmp_path):
    def stop(_, done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gaiaphase.measure(stars, tmp_path, **QUICK, progress=stop)
    with pytest.warns(GaiaphaseWarning), pytest.raises(InputError, match="no results yet"):
        _ = gaiaphase.open_measurements(tmp_path).table
    assert 0 < len(asked) < 6
    resumed = gaiaphase.measure(stars, tmp_path, **QUICK)
    assert len(asked) == 6 and resumed.arrow("measurements").equals(found.arrow("measurements"))


def test_what_is_lost_or_damaged_is_measured_again(stars, found, asked, copied):
    (copied / "field_stars" / "0002.parquet").unlink()
    next((copied / "parts").glob("0003-*")).write_bytes(b"PAR1")
    with pytest.warns(GaiaphaseWarning, match="measured again"):
        again = gaiaphase.measure(stars, copied, **QUICK)
    assert sorted(asked) == [29.5, 200] and again.field_stars(2).equals(found.field_stars(2))
    assert again.arrow("measurements").equals(found.arrow("measurements"))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"posterior": True}, "posterior was False"),
        ({"settings": {"cuts": {"max_pm": 4}}}, "cuts.max_pm was 5.0"),
        ({"targets": TARGETS[::-1]}, "the targets"),
        ({"inputs": plain_sky(30, -20, 1)}, "does not hold the stars"),
    ],
)
def test_other_work_is_refused_by_name(stars, copied, change, named):
    with pytest.raises(InputError, match=named):
        gaiaphase.measure(**{"inputs": stars, "out": copied, **QUICK, **change})
    assert json.loads((copied / "measure.json").read_text())["complete"]


@pytest.mark.parametrize(
    ("module", "name", "named"),
    [
        (outcome, "TARGET_MODEL", "model.target was"),
        (tuning, "TENSION", "model.target_constants was"),
        (constants, "AREA_POWER", "model.constants was"),
    ],
)
def test_another_model_adds_to_no_measurements(stars, copied, monkeypatch, module, name, named):
    before = json.loads((copied / "measure.json").read_text())["model"]
    monkeypatch.setattr(module, name, getattr(module, name) + 1)
    assert gaiaphase.measure(stars, copied, **QUICK).record["model"] == before
    for path in (copied / "parts").iterdir():
        path.unlink()
    with pytest.raises(InputError, match=named):
        gaiaphase.measure(stars, copied, **QUICK)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "exactly one"),
        ({"ra": 1, "dec": 2, "targets": TARGETS}, "exactly one"),
        ({"ra": 1}, "both or neither"),
        ({"ra": 1, "dec": 2, "distance": 3 * u.deg}, "distance: must be"),
        ({"ra": 1, "dec": 2, "r_half_error": 1}, "needs r_half"),
        ({"ra": 1, "dec": 2, "top": 1}, "needs a run"),
        ({"targets": TARGETS, "r_half": 2}, "is for one target"),
        ({"targets": TARGETS, "level": 2}, "level: must be"),
        ({"ra": 1, "dec": 2, "rr_lyrae": pa.table({"period": [0.5]})}, "source_id"),
        ({"targets": "absent.csv"}, "absent.csv"),
    ],
)
def test_bad_options_write_nothing(stars, tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        gaiaphase.measure(stars, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("method", ["likelihood", "paper"])
@pytest.mark.filterwarnings("ignore:.*NOT CALIBRATED")
def test_the_candidates_of_a_run_keep_its_settings_and_p_field(stars, method, caplog):
    run = gaiaphase.search(stars, ra=30, dec=-20, method=method, settings={"cuts": {"max_pm": 4}})
    with caplog.at_level("INFO", "gaiaphase"):
        result = gaiaphase.measure(stars, run=run, top=1, posterior=False)
    [row], best = result.arrow("measurements").to_pylist(), run.arrow("candidates").to_pylist()[0]
    assert (row["name"], row["candidate_id"], row["status"]) == (best["name"], 1, "detected")
    assert row["p_field"] == best.get("p_field") and "judged by p_field" in caplog.text
    assert (result.settings.cuts.max_pm, result.settings.method) == (4, "likelihood")
    assert Table.read(result.path / "targets.ecsv")["rough"][0]
