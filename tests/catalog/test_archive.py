import gc
import math
import socket
import warnings

import astropy.units as u
import numpy as np
import pytest
import pyvo
from astropy.coordinates import SkyCoord

from gaiaphase.catalog import archive, downloading, tap, tap_schema
from gaiaphase.errors import GaiaphaseError, GaiaphaseWarning, InputError
from gaiaphase.references.downloads import CACHE_VARIABLE, cache_folder
from gaiaphase.settings import Cuts
from gaiaphase.tables.reading import read_tables, table_record
from tests.catalog.tap_server import BIAS, FLAGS, TapServer, as_dr4
from tests.tables.samples import assert_same, sample

SKY = sample(400, ra=0.0, dec=-30.0, spread=2.0)
CENTRE = {"ra": 359.9, "dec": -30.0}


@pytest.fixture
def server(monkeypatch, tmp_path_factory):
    server = TapServer(SKY)
    monkeypatch.setenv(CACHE_VARIABLE, str(tmp_path_factory.mktemp("cache")))
    monkeypatch.setattr(archive, "ARCHIVE_URL", server.url)
    monkeypatch.setattr(tap, "FIRST_PAUSE", 0.002)
    yield server
    server.close()


def expected(radius=1.42, max_pm=5.0, stars=SKY):
    sky = SkyCoord(stars.ra.to_numpy(), stars.dec.to_numpy(), unit="deg")
    near = sky.separation(SkyCoord(**CENTRE, unit="deg")).deg <= radius
    slow = (stars.pmra.abs() < max_pm) & (stars.pmdec.abs() < max_pm)
    return stars[near & slow & (stars.parallax < 3 * stars.parallax_error)]


def fetched(**options):
    return read_tables([archive.fetch(**CENTRE | options)], columns={}).stars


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
    assert server.jobs == []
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


def test_the_loopback_service_is_one_to_pyvo(server):
    server.date, server.waits = "2026-01-01T00:00:00Z", []
    service, query = pyvo.dal.TAPService(server.url), "SELECT ra FROM gaiadr3.gaia_source"
    for run in (service.run_sync, service.run_async):
        assert list(run(query)["ra"]) == list(SKY.ra)
    # PyVO leaves a reply open, and the warning of that would otherwise fail a later test.
    del service, run
    with warnings.catch_warnings(action="ignore", category=ResourceWarning):
        gc.collect()


def test_a_large_cone_is_a_job_that_is_deleted_afterwards(server):
    assert_same(fetched(radius=2.1), expected(2.1))
    assert server.deleted == [0, 1] and list((cache_folder() / "fetches").iterdir()) == []


def test_dr4_is_asked_for_what_it_has_and_cut_on_the_corrected_parallax(server):
    dr4 = as_dr4(SKY)
    corrected = dr4.assign(parallax=dr4.parallax - dr4[BIAS].fillna(0)).drop(columns=BIAS)
    wanted = expected(2, stars=corrected)
    assert set(wanted.index) - set(expected(2).index) and set(expected(2).index) - set(wanted.index)
    with pytest.warns(GaiaphaseWarning, match="DR4 has no pmra_pmdec_corr, phot_bp_rp_excess_f"):
        assert_same(fetched(radius=2, release="dr4"), wanted)
        variables = archive.fetch(release="dr4", rr_lyrae=True)
    passing = set(expected(180, stars=corrected).source_id)
    assert set(variables["source_id"]) == passing & set(SKY.source_id[::3])
    assert table_record(variables).release == "dr4"


def test_a_dr4_with_all_the_columns_of_dr3_gives_them(server):
    server.database.execute("DROP TABLE gaiadr4_gaia_source")
    SKY.assign(**{"x FROM y --": 1}).to_sql("gaiadr4_gaia_source", server.database, index=False)
    assert_same(fetched(release="dr4"), expected())
    assert not any("FROM y" in query for query in server.queries)


@pytest.mark.parametrize(
    ("change", "release", "message"),
    [
        ("DROP TABLE gaiadr4_gaia_source", "dr4", "lists no table gaiadr4.gaia_source"),
        ("DROP TABLE gaiadr4_vari_rrlyrae", "dr4", "lists no table gaiadr4.vari_rrlyrae"),
        ("DROP TABLE gaiadr3_vari_rrlyrae", "edr3", "lists no table gaiadr3.vari_rrlyrae"),
        ("ALTER TABLE gaiadr4_gaia_source DROP pmra", "dr4", "no column pmra in gaiadr4.gaia_"),
        ("DROP VIEW TAP_SCHEMA_columns", "dr4", "only TAP_SCHEMA can tell the columns of DR4"),
    ],
)
def test_what_is_required_and_absent_is_named(server, change, release, message):
    server.database.executescript(f"PRAGMA legacy_alter_table = ON; {change}")
    with pytest.raises(GaiaphaseError, match=message):
        archive.fetch(release=release, rr_lyrae=True)
    assert all("TAP_SCHEMA" in query for query in server.queries)


@pytest.mark.parametrize("fault", [400, 500, "html", "stall", "empty"])
def test_published_releases_need_no_tap_schema(server, monkeypatch, fault):
    monkeypatch.setattr(tap_schema, "_GLANCE", 0.3)
    if fault == "empty":
        server.database.executescript(
            "DROP VIEW TAP_SCHEMA_columns; CREATE TABLE TAP_SCHEMA_columns(table_name, column_name)"
        )
    else:
        server.faults = {"schema": [fault] * 9}
    assert_same(fetched(release="dr2"), expected().drop(columns=FLAGS))


@pytest.mark.parametrize(
    "faults",
    [
        {"sync": [500, "cut", None, "half", "html"]},
        {"sync": [500] * 6, "create": [500] * 8},
        {"query": [None, "short"]},
        {"create": [503, "drop", "html"]},
        {"run": ["drop", 500]},
        {"status": [None, None, "cut", 502, "html"]},
        {"status": [None, None, "stall"]},
        {"status": [None, 404]},
        {"result": [429, None, "cut", "stall", 500]},
        {"result": [None, "half", "html"]},
        {"result": [None, *[500] * 10]},
        {"result": ["gzip", "gzip-encoding"]},
        {"query": ["error", "error", "short"]},
    ],
    ids=str,
)
def test_passing_faults_are_retried(server, monkeypatch, faults):
    monkeypatch.setattr(tap, "SILENCE", 1.0)
    server.faults = {step: list(queue) for step, queue in faults.items()}
    server.has_sync = "sync" in faults or faults == {"query": [None, "short"]}
    assert_same(fetched(), expected())
    assert not any(server.faults.values()) and not server.live_jobs()


def test_a_long_outage_costs_no_job_and_is_explained(server, monkeypatch):
    monkeypatch.setattr(tap, "FIRST_PAUSE", 0.0002)
    server.faults, lines = {"status": [None] + [500] * 30}, []
    assert_same(fetched(radius=2.1, report=lines.append), expected(2.1))
    assert len(server.jobs) == 2
    (failing,) = [line for line in lines if "HTTP 500" in line]
    assert "waiting up to 1," in failing and "https://gaia.ari.uni-heidelberg.de/tap" in failing
    assert any("the query is queued" in line for line in lines)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"faults": {"create": [403]}}, "refused the request: HTTP 403"),
        ({"faults": {"result": [None] + ["half"] * 99}}, "truncated or corrupt"),
        ({"faults": {"result": [None] + ["html"] * 99}}, "HTML .*Maintenance"),
        ({"row_limit": 20}, f"counted {len(expected())} stars but sent 20"),
        ({"row_limit": 20, "admits_overflow": False}, "but sent 20"),
        ({"phase": "ERROR"}, "the query failed"),
        ({"phase": "ABORTED"}, "even the smallest query runs out of time"),
        ({"faults": {"result": ["html"] * 99}}, "an HTML page titled 'Maintenance' in place of a"),
        ({"faults": {"result": ["lost"] * 99}}, "lost the result of a job.*--user avoids"),
        ({"faults": {"result": [500] * 999}}, "the result of a finished job gives HTTP 500"),
    ],
    ids=str,
)
def test_a_failure_leaves_the_old_file(server, monkeypatch, tmp_path, changes, message):
    vars(server).update(changes, has_sync=False)
    monkeypatch.setattr(tap, "RESULT_ATTEMPTS", 3)
    path = tmp_path / "field.csv"
    path.write_text("earlier work")
    with pytest.raises(GaiaphaseError, match=f"{message}.*mirror.*uni-heidelberg") as caught:
        archive.fetch(**CENTRE, out=path, overwrite=True)
    assert not isinstance(caught.value, InputError)
    assert path.read_text() == "earlier work"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("phase", "step", "fault", "state"),
    [
        ("QUEUED", "", None, "the query is queued; the job keeps its place"),
        (None, "create", "stall", "stopped answering.; try later"),
        (None, "create", 500, "HTTP 500"),
        (None, "status", "html", "sent an HTML page titled 'Maintenance'"),
        (None, "create", "html", "sent an HTML page titled 'Maintenance' in place of a job"),
        (None, "result", "cut", "transfer broke off"),
        (None, "result", "trickle", "still arriving"),
    ],
)
def test_time_runs_out_and_the_next_call_picks_the_job_up(server, phase, step, fault, state):
    server.phase, server.faults = phase, {step: [fault] * 999}
    with pytest.raises(GaiaphaseError, match=f"time is up.*{state}.*uni-heidelberg"):
        fetched(radius=2.1, timeout=0.7)
    assert server.deleted == []
    server.phase, server.faults, before = None, {}, len(server.jobs)
    assert_same(fetched(radius=2.1), expected(2.1))
    assert len(server.jobs) - before == (2 if step == "create" else 1)


def test_a_job_that_has_expired_is_replaced(server):
    server.phase = "QUEUED"
    with pytest.raises(GaiaphaseError, match="time is up"):
        fetched(radius=2.1, timeout=0.5)
    server.phase, server.deleted = None, [0]
    assert_same(fetched(radius=2.1), expected(2.1))


def test_a_cache_that_cannot_be_written_does_no_harm(server, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv(CACHE_VARIABLE, str(tmp_path / "file"))
    assert_same(fetched(radius=2.1), expected(2.1))
    assert not server.live_jobs()


def test_the_reason_for_a_failed_query_is_shown(server):
    server.database.executescript("DROP TABLE gaiadr2_ruwe; DROP VIEW TAP_SCHEMA_columns")
    with pytest.raises(GaiaphaseError, match="the query failed: no such table: gaiadr2_ruwe"):
        archive.fetch(**CENTRE, release="dr2")


def test_no_connection(server):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(GaiaphaseError, match="no connection"):
            archive.fetch(**CENTRE, tap_url=f"http://127.0.0.1:{silent.getsockname()[1]}/tap")


def test_too_many_stars_are_refused_before_the_download(server, monkeypatch):
    monkeypatch.setattr(archive, "MAX_STARS", 10)
    monkeypatch.setattr(downloading, "ANONYMOUS_ROWS", 5)
    with pytest.raises(InputError, match=f"holds {len(expected())} stars"):
        archive.fetch(**CENTRE)
    assert len(server.queries) == 2 and "COUNT(*)" in server.queries[-1]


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
        ({"release": "dr0"}, "--release dr0"),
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
