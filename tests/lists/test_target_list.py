"""The targets and streams, on runs with chosen content."""

import json

import numpy as np
import pyarrow as pa
import pytest
from astropy.table import Table

from gaiaphase import GaiaphaseWarning, InputError, Run, make_lists
from gaiaphase.lists.saving import saved_lists
from gaiaphase.pipeline import schema
from gaiaphase.tables.writing import write_table
from tests.lists.support import HTML, extra_files, fake_run, reference_folder

DWARF = {"ra": 180, "dec": 20, "pmra": 1, "pmdec": -1, "distance": 50, "r_half": 10, "m_v": -4}
DWARF |= {"pmra_error": 0.05, "pmdec_error": 0.05, "n_members": 30, "n_false": 0.01}
DWARF |= {"distance_error": 2, "r_half_error": 0.1}
SEGMENT = {"ra": 100, "dec": 40, "position_angle": 0, "width": 0.2, "length": 6, "pmra": 1}
SEGMENT |= {"pmdec": -1, "pmra_gradient": 0, "pmdec_gradient": 0, "distance": 20, "ts": 100}
SEGMENT |= {"n_members": 300, "n_stars": 200, "scale": 2, "field_id": 0, "stream_id": 1}


@pytest.fixture
def full(tmp_path):
    """All catalogues. The known dwarfs are at 50 kpc."""
    dwarfs = ("Old", 150, 10, 15, 1, -1), ("LMC", 78.76, -69.19, 193, 1.91, 0.23)
    folder = reference_folder(tmp_path / "full", *dwarfs, (HTML, 180, 60, 1, 0, 0))
    for name, body in extra_files().items():
        (folder / name).write_bytes(body)
    return folder


def run_of(path, *changes, segments=()):
    """A run with a candidate for each change to `DWARF`, and a segment for each to `SEGMENT`."""
    columns = {name: [(DWARF | change)[name] for change in changes] for name in DWARF}
    fake_run(path, method="likelihood", **{k: np.array(v, float) for k, v in columns.items()})
    rows = [SEGMENT | change for change in segments]
    table = pa.Table.from_pylist(rows, schema.wide_schemas([])["streams"])
    write_table(path / "streams.parquet", table, schema.UNITS)
    return path


def verdicts(tmp_path, reference, *changes, **more):
    """(kind, association) of each candidate; None if it is no target."""
    targets = make_lists(run_of(tmp_path / "run", *changes, **more), reference=reference).targets
    found = {
        row[0]: row[1:]
        for row in zip(*(c.tolist() for c in targets.columns[:4].values()), strict=True)
    }
    return [found[i][1:] if i in found else None for i in range(1, len(changes) + 1)]


def test_the_whole_sky_is_listed_with_its_cautions(tmp_path, full):
    places = {"ra": 40, "dec": -40}, {"ra": 200, "dec": -65}, {"ra": 180, "dec": 60.3}
    run = run_of(tmp_path / "run", *places, {"n_false": 2})
    lists = make_lists(run, reference=full, formats=["csv", "fits", "votable"])
    targets = Table.read(run / "lists" / "targets.ecsv")
    assert list(targets["candidate_id"]) == [1, 2, 3] and list(lists.clean["candidate_id"]) == [3]
    assert list(targets["in_des"]) == [True, False, False] and set(targets["ebv"]) == {0.25}
    assert list(targets["field_stars"]) == [1000, 1001, 1002]
    assert targets["r_half_pc"].quantity[0].to_value("pc") == pytest.approx(145.44, abs=0.01)
    assert "low latitude; dusty" in targets["cautions"][1]
    assert targets["cautions"][2].endswith(f"near {HTML}") and targets["caveats"].mask.all()
    assert "Hunt" in str(targets.meta["credits"]) and "Hunt" not in str(lists.clean.meta)
    for suffix in ("csv", "fits", "vot"):
        assert list(Table.read(run / "lists" / f"targets.{suffix}")["kind"]) == ["dwarf"] * 3
    assert saved_lists(Run(run)).target_tables == lists.target_tables


def test_kinds_of_bound_objects(tmp_path, full):
    rest = {"pmra": 0.02, "pmdec": 0}
    assert verdicts(
        tmp_path,
        full,
        {"dec": 0, "ra": 170, "r_half": 0.4},
        {"dec": 5, "r_half": 1.7},
        {"dec": 15, "r_half": 3, "r_half_error": 2.5},
        {"dec": 20, "distance": np.nan},
        {"dec": 22, "r_half": 2, "r_half_error": np.nan},
        {"dec": 25, "distance": 200, **rest},
        {"dec": 30, "distance": 278, **rest},
        {"dec": 35, "distance": 278},
        {"dec": 40, "distance_error": 25, "r_half": 0.5, **rest},
        {"ra": 20, "dec": 84.9, **rest},
    ) == [
        ("cluster", None),
        *[("dwarf or cluster", None)] * 4,
        ("dwarf", None),
        ("galaxy", None),
        ("dwarf", None),
        ("galaxy", None),
        ("galaxy", "NGC 1"),
    ]


def test_debris_needs_place_motion_and_distance(tmp_path, full):
    assert verdicts(
        tmp_path,
        full,
        {"ra": 100, "dec": 32, "distance": 21},
        {"ra": 103, "dec": 36, "distance": 21},
        {"ra": 100, "dec": 40, "distance": 21, "pmra": 2},
        {"ra": 100, "dec": 44, "distance": 60},
        {"ra": 110, "dec": 35, "distance": 21},
        {"ra": 110, "dec": 45, "distance": 60},
        {"ra": 120, "dec": 40, "distance": 21, "pmra": 0.2, "pmdec": 0},
        {"ra": 220, "dec": -12, "pmra": -1, "pmdec": -2},
    ) == [
        ("stream", "Long-1"),
        *[("dwarf", None)] * 3,
        ("stream", "No.Distance"),
        *[("dwarf", None)] * 2,
        ("sagittarius", "Sagittarius"),
    ]


def test_the_clouds_hide_only_what_moves_with_them(tmp_path, full):
    moving = {"ra": 78.76, "pmra": 1.9, "pmdec": 0.2}
    assert verdicts(
        tmp_path,
        full,
        moving | {"dec": -66},
        moving | {"dec": -69, "pmra": 0.3, "pmdec": -0.5},
        moving | {"dec": -52, "pmdec": -0.1},
        moving | {"dec": -49, "pmdec": -0.1, "distance": 120},
        {"ra": 40, "dec": -73.5, "pmra": 1.5, "pmdec": -0.8, "distance": 57},
    ) == [None, ("dwarf", None), ("clouds", "LMC"), ("dwarf", None), None]


def test_debris_that_is_as_bright_as_a_dwarf_says_so(tmp_path, full):
    # At 50 kpc 10′ is 145 pc, so M_V = −7 is 27.4 mag/arcsec², and −6 is 28.4.
    debris = {"ra": 78.76, "dec": -52, "pmra": 1.9, "pmdec": -0.1}
    run = run_of(tmp_path / "run", debris | {"m_v": -7}, debris | {"ra": 77, "m_v": -6})
    targets = make_lists(run, reference=full).targets
    assert list(targets["kind"]) == ["clouds"] * 2
    assert ["dense" in (text or "") for text in targets["cautions"].tolist()] == [True, False]


def test_outskirts_of_known_objects_go_and_dwarfs_behind_them_stay(tmp_path, full):
    found = verdicts(
        tmp_path,
        full,
        {"ra": 150, "dec": 10.1, "pmra": 3},
        {"ra": 150, "dec": 10.8, "distance": 120},
        {"ra": 150, "dec": 7.5},
        {"ra": 60, "dec": 40.1, "r_half": 2},
        {"ra": 60, "dec": 39.2, "distance": 9},
        {"ra": 150, "dec": 9.3, "pmra": -1},
        {"ra": 150, "dec": 12.5, "distance": 150},
        {"ra": 60, "dec": 40, "pmra": -1},
        {"ra": 60, "dec": 40.8, "distance": 80},
    )
    assert found == [None] * 5 + [("dwarf", None)] * 4


def test_a_small_known_object_does_not_hide_a_far_wider_dwarf(tmp_path, full):
    unmeasured = reference_folder(tmp_path / "other", ("Far", 180, 60, 1, "", ""))
    at = {"ra": 180, "dec": 60, "pmra": 3}
    for number, folder in enumerate((full, unmeasured)):
        (work := tmp_path / str(number)).mkdir()
        found = verdicts(work, folder, at | {"r_half": 2}, at | {"r_half": 20, "pmra": -3})
        assert found == [None, ("dwarf", None)]


def test_an_object_is_listed_once(tmp_path, full):
    found = verdicts(tmp_path, full, {}, {"dec": 20.4}, {"dec": 20.8}, {"dec": 20.1, "pmra": 2})
    assert [each is not None for each in found] == [True, False, True, True]


def test_two_fits_at_one_place_are_one_object_at_any_distance(tmp_path, full):
    far = {"distance": 150}
    found = verdicts(tmp_path, full, {}, far | {"dec": 20.1}, far | {"dec": 19.7})
    assert [each is not None for each in found] == [True, False, True]


def test_motions_are_turned_across_a_pole(tmp_path):
    # On the two sides of the pole, north and east point opposite ways.
    folder = reference_folder(tmp_path / "polar", ("Polar", 0, 89.3, 30, 1, -1))
    across = {"ra": 180, "dec": 89.3}
    run = run_of(tmp_path / "run", across, across | {"pmra": -1, "pmdec": 1})
    lists = make_lists(run, reference=folder)
    assert list(lists.annotated["cut_dwarf"]) == [False, True]
    assert list(lists.targets["candidate_id"]) == [1]


def test_a_poor_fit_does_not_match_everything(tmp_path, full):
    poor = {"ra": 100, "distance": 21, "distance_error": 20, "pmra_error": 1, "pmdec_error": 1}
    changes = {"dec": 32, "pmra": 1.7}, {"dec": 36, "pmra": 2}, {"dec": 40, "distance": 45}
    found = verdicts(tmp_path, full, *(poor | change for change in changes))
    assert [association for _, association in found] == ["Long-1", None, None]


def test_streams_are_named_and_claim_their_knots(tmp_path, full):
    segments = [
        {},
        {"dec": 45, "ts": 80},
        {"stream_id": 2, "position_angle": 70, "length": 2},
        {"stream_id": 3, "pmra": 3},
        {"stream_id": 4, "ra": 120, "pmra": -2},
    ]
    knot = {"ra": 120, "dec": 41, "pmra": -2, "distance": 20}
    changes = knot, knot | {"dec": 38, "n_members": 500}, knot | {"dec": 43, "distance": 70}
    lists = make_lists(run_of(tmp_path / "run", *changes, segments=segments), reference=full)
    streams = Table.read(tmp_path / "run" / "lists" / "streams.ecsv")
    assert streams["name"].tolist() == ["Long-1", None, None, None]
    assert streams["length"][0] == pytest.approx(11, abs=0.05) and streams["n_segments"][0] == 2
    assert "runs across" in streams["cautions"][1] and "along Still" in streams["cautions"][3]
    assert streams["ebv"][0] == 0.25 and streams["cautions"][0].startswith("dusty")
    assert lists.targets["association"].tolist() == ["stream 4", None, None]
    assert lists.targets["cautions"][1].startswith("has tails: stream 4")


def test_missing_catalogues_are_told(tmp_path, reference, cli):
    run = run_of(tmp_path / "run", {})
    lists = make_lists(run, reference=reference)
    assert "streams not named" in lists.targets["caveats"][0] and lists.clean["caveats"].mask.all()
    assert not lists.targets.meta["warnings"]
    (reference / "lvdb_dwarf_all.csv").unlink()
    with pytest.warns(GaiaphaseWarning, match="NOT APPLIED: dwarf"):
        assert "MAY HOLD KNOWN" in make_lists(run, reference=reference).targets["caveats"][0]
    printed = cli("select", "run", "--reference", reference).stdout
    assert printed.startswith("targets: 1 in run/lists/targets.ecsv (dwarf: 1)")
    assert "The targets MAY HOLD KNOWN OBJECTS" in printed


def test_lists_of_the_first_format_and_empty_ones_have_every_column(tmp_path, full):
    run = run_of(tmp_path / "run", {"ra": 150, "dec": 10}, {}, segments=[{}])
    whole = make_lists(run, reference=full).target_tables
    empty = make_lists(run_of(tmp_path / "empty"), reference=full).target_tables
    assert [table.schema for table in empty[:2]] == [table.schema for table in whole[:2]]
    path = run / "lists" / "selection.json"
    record = json.loads(path.read_text())
    path.write_text(json.dumps(record | {"format_version": 3}))
    with pytest.raises(InputError, match=r"selection\.json: has format version 3"):
        saved_lists(Run(run))
    path.write_text(json.dumps(record | {"format_version": "two"}))
    assert saved_lists(Run(run)) is None
    del record["format_version"], record["targets"]
    path.write_text(json.dumps(record))
    old = saved_lists(Run(run))
    assert old.target_tables.targets.schema == whole.targets.schema
    assert list(old.targets["candidate_id"]) == [2]
    assert list(old.streams["caveats"]) == ["streams not named"]


@pytest.mark.parametrize("name", [*extra_files(), "stream_tracks_thinned.csv"])
def test_a_damaged_catalogue_is_named(tmp_path, full, name):
    (full / name).write_bytes(extra_files().get(name, b"track,ra\nx,1\n")[:60])
    with pytest.raises(InputError, match=f"{name}: is not"):
        make_lists(run_of(tmp_path / "run", {}), reference=full)
