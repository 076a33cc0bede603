import math
import socket
import time

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from gaiaphase.catalog import archive, tap
from gaiaphase.errors import GaiaphaseError, GaiaphaseWarning, InputError
from gaiaphase.settings import Cuts
from gaiaphase.tables.reading import read_tables, table_record
from tests.catalog.tap_server import FLAGS, TapServer
from tests.tables.samples import assert_same, sample

SKY = sample(400, ra=0.0, dec=-30.0, spread=2.0)
CENTRE = {"ra": 359.9, "dec": -30.0}


@pytest.fixture
def server(monkeypatch):
    server = TapServer(SKY)
    monkeypatch.setattr(archive, "ARCHIVE_URL", server.url)
    monkeypatch.setattr(tap, "FIRST_PAUSE", 0.002)
    yield server
    server.close()


def expected(radius=1.42, max_pm=5.0):
    sky = SkyCoord(SKY.ra.to_numpy(), SKY.dec.to_numpy(), unit="deg")
    near = sky.separation(SkyCoord(**CENTRE, unit="deg")).deg <= radius
    slow = (SKY.pmra.abs() < max_pm) & (SKY.pmdec.abs() < max_pm)
    return SKY[near & slow & (SKY.parallax < 3 * SKY.parallax_error)]


def test_the_default_radius_covers_the_corners_of_a_field():
    corner = math.degrees(math.atan(math.hypot(0.0175, 0.0175)))
    assert corner < archive.FIELD_RADIUS < corner + 0.01


@pytest.mark.parametrize("suffix", ["parquet", "fits", "ecsv", "vot", "csv", "csv.gz", "FITS.GZ"])
def test_a_fetched_file_reads_back_with_its_record(server, tmp_path, suffix):
    path = tmp_path / "new folder" / f"field.{suffix}"
    table = archive.fetch(**CENTRE, out=path)
    loaded = read_tables([path], columns={})
    assert_same(loaded.stars, expected())
    assert (loaded.cones, loaded.cuts, loaded.release) == (((359.9, -30, 1.42),), Cuts(), "dr3")
    assert read_tables([table], columns={}) == loaded
    assert table["pmra"].unit == u.mas / u.yr
    assert server.deleted == [0, 1]
    assert [entry.name for entry in path.parent.iterdir()] == [path.name]


@pytest.mark.parametrize("release", ["dr2", "EDR3"])
def test_earlier_releases_are_asked_only_for_columns_that_they_have(server, release):
    table = archive.fetch(
        ra=-0.1 * u.deg,
        dec=-30,
        radius=60 * u.arcmin,
        release=release,
        settings={"cuts": {"max_pm": 4}},
    )
    loaded = read_tables([table], columns={})
    assert_same(loaded.stars, expected(1, 4).drop(columns=FLAGS))
    assert (loaded.release, loaded.cuts) == (release.lower(), Cuts(max_pm=4))


@pytest.mark.parametrize(("release", "step"), [("dr2", 7), ("edr3", 5), ("dr3", 5)])
def test_rr_lyrae_of_a_cone_or_of_the_whole_sky(server, release, step):
    variable = set(SKY.source_id[::step])
    for options, radius in ((CENTRE, 1.42), ({}, 180)):
        table = archive.fetch(**options, release=release, rr_lyrae=True)
        assert set(table["source_id"]) == variable & set(expected(radius).source_id) != set()
        record = table_record(table)
        assert (record.release, record.cones[0].radius) == (release, radius)
    assert "CIRCLE" not in server.queries[-1]


def test_records_of_several_files_combine(server):
    wide = archive.fetch(**CENTRE)
    slow = archive.fetch(ra=1, dec=-30, settings={"cuts": {"max_pm": 4}})
    both = read_tables([wide, slow], columns={})
    assert both.cones == ((1, -30, 1.42), (359.9, -30, 1.42))
    assert both.cuts == Cuts(max_pm=4)
    assert both.repeated == len(np.intersect1d(wide["source_id"], slow["source_id"])) > 0
    assert read_tables([wide, SKY], columns={}).cones == ()
    assert read_tables([wide[wide["dec"] > -30]], columns={}).cones == ()
    with pytest.raises(InputError, match="ids differ between Gaia releases"):
        read_tables([wide, archive.fetch(**CENTRE, release="dr2")], columns={})


@pytest.mark.parametrize("suffix", ["parquet", "fits", "ecsv", "vot", "csv"])
def test_an_empty_cone_gives_an_empty_table(server, tmp_path, suffix):
    with pytest.warns(GaiaphaseWarning, match="no star"):
        archive.fetch(ra=100, dec=90, out=tmp_path / f"none.{suffix}")
    loaded = read_tables([tmp_path / f"none.{suffix}"], columns={})
    assert (loaded.stars.column_names, loaded.rows_read) == (list(SKY.columns), 0)
    assert loaded.cones == ((100, 90, 1.42),)


@pytest.mark.parametrize(
    "faults",
    [
        {"create": [503, "drop", "html"]},
        {"run": ["drop", 500]},
        {"status": [None, None, "cut", 502, "html"]},
        {"status": [None, None, "stall"]},
        {"result": [429, None, "cut", "stall", 500]},
        {"result": ["gzip", "gzip-encoding"]},
    ],
    ids=str,
)
def test_passing_faults_are_retried(server, monkeypatch, faults):
    monkeypatch.setattr(tap, "SILENCE", 1.0)
    server.faults = {step: list(queue) for step, queue in faults.items()}
    assert_same(read_tables([archive.fetch(**CENTRE)], columns={}).stars, expected())
    assert not any(server.faults.values())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"faults": {"create": [500] * 4}}, "failed 4 times: HTTP 500"),
        ({"faults": {"create": [403]}}, "refused the request: HTTP 403"),
        ({"faults": {"status": ["html"] * 99}}, "failed 4 times"),
        ({"faults": {"result": [None] + ["cut"] * 4}}, "transfer broke off"),
        ({"faults": {"result": [None, "half"]}}, "truncated or corrupt"),
        ({"faults": {"result": [None, "html"]}}, "HTML .*Maintenance"),
        ({"row_limit": 20}, f"counted {len(expected())} stars but sent 20"),
        ({"row_limit": 20, "admits_overflow": False}, "but sent 20"),
        ({"phase": "ABORTED"}, "the query failed"),
    ],
    ids=str,
)
def test_a_failure_leaves_the_old_file(server, tmp_path, changes, message):
    vars(server).update(changes)
    path = tmp_path / "field.csv"
    path.write_text("earlier work")
    with pytest.raises(GaiaphaseError, match=message) as caught:
        archive.fetch(**CENTRE, out=path, overwrite=True)
    assert not isinstance(caught.value, InputError)
    assert path.read_text() == "earlier work"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "changes",
    [{"phase": "QUEUED"}, {"faults": {"create": ["stall"]}}, {"faults": {"result": ["trickle"]}}],
    ids=str,
)
def test_a_stalled_archive_is_given_up_on_time(server, changes):
    vars(server).update(changes)
    start = time.monotonic()
    with pytest.raises(GaiaphaseError, match="time is up"):
        archive.fetch(**CENTRE, timeout=0.7)
    assert time.monotonic() - start < 5
    assert server.deleted == ([] if "create" in server.faults else [0])


def test_the_reason_for_a_failed_query_is_shown(server):
    server.database.execute("DROP TABLE gaiadr2_ruwe")
    with pytest.raises(GaiaphaseError, match="the query failed: no such table: gaiadr2_ruwe"):
        archive.fetch(**CENTRE, release="dr2")


def test_no_connection(server):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(GaiaphaseError, match="no connection"):
            archive.fetch(**CENTRE, tap_url=f"http://127.0.0.1:{silent.getsockname()[1]}/tap")


def test_too_many_stars_are_refused_before_the_download(server, monkeypatch):
    monkeypatch.setattr(archive, "MAX_STARS", 10)
    with pytest.raises(InputError, match=f"holds {len(expected())} stars"):
        archive.fetch(**CENTRE)
    assert len(server.queries) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dec": 95}, "--dec 95"),
        ({"dec": None}, "both --ra and --dec"),
        ({"ra": math.nan}, "--ra nan"),
        ({"ra": "0)) OR 1=1 --"}, "--ra"),
        ({"radius": 0}, "--radius 0"),
        ({"radius": 1 * u.kpc}, "--radius"),
        ({"target": "Draco"}, "either --target"),
        ({"release": "dr4"}, "--release dr4"),
        ({"timeout": -1}, "--timeout"),
        ({"tap_url": "archive"}, "--tap-url"),
        ({"out": "field.xlsx"}, "must end in"),
        ({"out": "old.csv"}, "--overwrite"),
        ({"out": "old.csv/field.csv"}, "not a writable folder"),
    ],
    ids=str,
)
def test_bad_options_are_refused_before_any_request(
    server, tmp_path, monkeypatch, options, message
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.csv").touch()
    with pytest.raises(InputError, match=message):
        archive.fetch(**CENTRE | options)
    assert server.queries == []


def test_the_command_goes_from_a_name_to_a_file(server, cli, tmp_path):
    (tmp_path / "lvdb_dwarf_mw.csv").write_text("key,ra,dec,name\nmy_2,359.9,-30,Mine' II\n")
    arguments = ("fetch", "--target", "mine' 2", "--reference", ".", "--tap-url", server.url)
    done = cli(*arguments, "--out", "field.parquet")
    assert (done.returncode, done.stdout) == (
        0,
        f"Wrote {len(expected())} stars to field.parquet\n",
    )
    assert table_record(tmp_path / "field.parquet").cones == ((359.9, -30, 1.42),)
    assert not any("mine" in query.lower() for query in server.queries)
    again = cli(*arguments, "--out", "field.parquet")
    assert again.returncode == 2
    assert again.stderr == "error: field.parquet: exists; choose another name or add --overwrite\n"
