"""`search` with no input, and `search --report`."""

import json
import shutil

import numpy as np
import pytest
from typer.testing import CliRunner

import gaiaphase
from gaiaphase import GaiaphaseError, GaiaphaseWarning, InputError
from gaiaphase.catalog import archive, tap
from gaiaphase.cli.app import app
from gaiaphase.tables.reading import table_record
from tests.catalog.tap_server import TapServer
from tests.helpers import plain_sky
from tests.lists.conftest import own_cache  # noqa: F401
from tests.lists.support import reference_folder
from tests.tables.samples import sample

PLACE = ("--ra=30", "--dec=-20")
# The small reference folder need not hold every catalogue that a list can use.
pytestmark = pytest.mark.filterwarnings("ignore::gaiaphase.GaiaphaseWarning")


@pytest.fixture(scope="module")
def stars():
    sky = plain_sky(30, -20, 1.5, [(30, -20, 2, 1)], density=200).to_pandas()
    rest = sample(len(sky)).drop(columns=list(sky.columns))
    return sky.join(rest).assign(ruwe=1.0, phot_g_mean_mag=np.nan, bp_rp=np.nan)


@pytest.fixture
def server(stars, monkeypatch, tmp_path):
    server = TapServer(stars)
    monkeypatch.setattr(archive, "ARCHIVE_URL", server.url)
    monkeypatch.setattr(tap, "FIRST_PAUSE", 0.002)
    monkeypatch.chdir(tmp_path)
    dwarfs = ("Tucana II", 30, -20, 4, 2, 1), ("Antlia II", 30.5, -24, 60, 0, 0)
    folder = reference_folder(tmp_path / "ref", *dwarfs)
    header, *rows = (folder / "lvdb_dwarf_all.csv").read_text().splitlines()
    keyed = [f"{header},key", *(f"{row},key{number}" for number, row in enumerate(rows))]
    (folder / "lvdb_dwarf_mw.csv").write_text("\n".join(keyed))
    yield server
    server.close()


def command(*arguments):
    done = CliRunner().invoke(app, list(arguments), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


def search(*arguments):
    return command("search", "--out=t", *arguments)


def test_from_a_name_to_a_report_with_one_download(server, tmp_path):
    asked = ("--target=tucana 2", "--reference=ref", "--release=DR2")
    printed = search(*asked, "--report")
    assert "Known objects found: Tucana II (candidate 1)" in printed
    assert printed.endswith("Report: t/report/index.html\n")
    assert table_record(tmp_path / "t" / "stars.parquet").cones == ((30, -20, 1.42),)
    assert gaiaphase.open_run("t").release == "dr2"
    queries = len(server.queries)
    assert "fetched earlier" in search(*asked)
    with pytest.raises(InputError, match="holds a different run: release was 'dr2'"):
        search(*asked[:2], "--release=dr3")
    with pytest.raises(InputError, match=r"holds a different run: ra was 30\.0"):
        search("--ra=31", "--dec=-20")
    assert len(server.queries) == queries

    shutil.move("t", "moved")
    assert "Only members" not in gaiaphase.write_report("moved", top=1).read_text("utf-8")
    command("measure", "--run=moved", "--top=1", "--no-posterior", "--out=m")
    assert list(gaiaphase.open_measurements("m").table["status"]) == ["detected"]


def test_a_search_signs_in_only_while_it_needs_the_archive(server, monkeypatch):
    server.passwords, server.time_limit = {"ada": "secret"}, -1
    monkeypatch.setenv("GAIAPHASE_PASSWORD", "secret")
    assert "The stars are kept" in search(*PLACE, "--user=ada")
    monkeypatch.delenv("GAIAPHASE_PASSWORD")
    assert "fetched earlier" in search(*PLACE, "--user=ada")


def test_a_failed_download_leaves_a_folder_that_the_same_command_finishes(server):
    server.has_sync, server.faults = False, {"create": [403]}
    with pytest.raises(GaiaphaseError, match=r"^[^\n]*HTTP 403[^\n]*$"):
        search(*PLACE)
    search(*PLACE)
    assert gaiaphase.open_run("t").complete


def test_stars_that_arrived_before_a_crash_serve_only_their_own_cone(server, monkeypatch):
    def downloads():
        return sum("pmra_error" in query and "COUNT" not in query for query in server.queries)

    with monkeypatch.context() as patch:
        patch.setattr("gaiaphase.pipeline.job.Job.plan", lambda *_: 1 / 0)
        for place in (("--ra=30.1", "--dec=-20"), PLACE):
            with pytest.raises(ZeroDivisionError):
                search(*place)
    assert downloads() == 2
    search(*PLACE)
    assert downloads() == 2
    assert gaiaphase.open_run("t").record["input"]["names"] == ["t/stars.parquet"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "give an INPUT to search, or a position"),
        (("--min-latitude=20",), "give an INPUT to search, or a position"),
        (("--ra=30",), "both or neither"),
        ((*PLACE, "--radius=40"), r"--radius 40: is at most 27\.7"),
        ((*PLACE, "--release=dr7"), "release"),
        ((*PLACE, "--shard=3/2"), "shard"),
        ((*PLACE, "--workers=-1"), "workers"),
        ((*PLACE, "--timeout=0"), "--timeout"),
        ((*PLACE, "--set=cuts.speed=1"), "speed"),
        ((*PLACE, "--report", "--reference=absent"), "absent: is not a folder"),
        ((*PLACE, "--out=ref"), "holds other files"),
        (("--target=Tucana II", "--offline"), "no catalogue of names is cached"),
        (("stars.csv", "--tap-url=http://127.0.0.1/tap"), "--tap-url: is for a search with no"),
        (("stars.csv", "--user=ada"), "--user: is for a search with no"),
        ((*PLACE, "--user=ada:secret"), "--user: takes only a name"),
    ],
)
def test_a_bad_option_fails_before_any_download(server, tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        search(*arguments)
    assert not server.queries and not (tmp_path / "t").exists()


@pytest.mark.parametrize(
    ("arguments", "radius"),
    [(PLACE, 1.42), ((*PLACE, "--radius=1"), 3.28), (("--target=Antlia II", "--reference=ref"), 5)],
)
def test_a_dry_run_says_what_cone_it_would_fetch(server, tmp_path, arguments, radius):
    assert f"within {radius}° of RA 30" in search(*arguments, "--dry-run")
    assert not server.queries and not (tmp_path / "t").exists()


def test_shards_report_once_the_run_is_complete_even_without_catalogues(server, stars, tmp_path):
    stars.to_parquet("sky.parquet")
    asked = ("sky.parquet", *PLACE, "--radius=0.3", "--method=paper", "--report", "--offline")
    assert "No report yet" in search(*asked, "--shard=1/2")
    assert not gaiaphase.open_run("t").complete and not (tmp_path / "t" / "report").exists()
    with pytest.warns(GaiaphaseWarning, match="NOT APPLIED: dwarf"):
        assert "Report: t/report/index.html" in search(*asked, "--shard=2/2")
    with pytest.raises(InputError, match=r"its input was sky\.parquet, and now there is none"):
        search(*PLACE, "--radius=0.3", "--method=paper")
    assert not server.queries


def test_a_report_keeps_the_users_own_lists_and_mends_the_default_ones(server, monkeypatch):
    monkeypatch.setattr(gaiaphase, "write_report", lambda *_, **__: "page")
    assert "Tucana II" not in search(*PLACE, "--report", "--offline")
    assert "Tucana II" in search(*PLACE, "--report", "--reference=ref")
    lists = gaiaphase.make_lists("t", rules={"min_latitude": 5}, reference="ref")
    search(*PLACE, "--report", "--reference=ref")
    saved = json.loads((lists.run.path / "lists" / "selection.json").read_text())
    assert saved["rules"]["min_latitude"] == 5


def test_measure_needs_an_input_or_a_run():
    with pytest.raises(InputError, match="give an INPUT with the stars to measure"):
        command("measure", *PLACE, "--out=m")
