import csv
import hashlib
import threading
from http.server import ThreadingHTTPServer

import pytest
from astropy.io import votable
from astropy.table import Table

from gaiaphase import GaiaphaseError, GaiaphaseWarning, InputError, Run, make_lists
from gaiaphase.lists import saving
from gaiaphase.references import downloads as downloads
from gaiaphase.tables import writing
from tests.lists.support import NO_CATALOGUES, extra_files, fake_run, reference_folder
from tests.references.conftest import Pages

FORMATS = ["fits", "votable", "csv"]


@pytest.fixture
def run(tmp_path):
    return fake_run(tmp_path / "run", 180, [20, 25, 30])


@pytest.fixture
def web(monkeypatch, reference):
    """Serves the made-up reference files as the pinned ones."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Pages) as server:
        server.pages, server.asked, server.released = {}, [], threading.Event()
        for path in reference.iterdir():
            server.pages[f"/{path.name}"] = path.read_bytes()
            entry = path.name, hashlib.sha256(path.read_bytes()).hexdigest()
            monkeypatch.setitem(downloads.FILES, path.name, entry)
        for name, body in extra_files().items():
            server.pages[f"/{name}"] = body
            monkeypatch.setitem(downloads.EXTRAS, name, (name, hashlib.sha256(body).hexdigest()))
        for host in ("BASE_URL", "ARCHIVES_URL"):
            monkeypatch.setattr(downloads, host, f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.released.set()
        server.shutdown()


def content(run):
    return {path.name: path.read_bytes() for path in (run / "lists").iterdir()}


def test_catalogues_are_downloaded_once_and_credited(run, web):
    lists = make_lists(run)
    assert sorted(web.asked) == sorted(web.pages) and len(lists.record["credits"]) == 5
    web.asked.clear()
    assert make_lists(run).record == make_lists(run, offline=True).record == lists.record
    assert web.asked == [] and "pinned" not in " ".join(lists.record["notes"])


def test_a_dead_server_is_asked_once_and_the_lists_say_what_they_lack(run, web, monkeypatch):
    monkeypatch.setattr(downloads, "TIMEOUT", 0.2)
    web.pages = dict.fromkeys(web.pages, "stall")
    lacking = ["dwarf", "globular", "open_cluster", "galaxy", "sagittarius"]
    with pytest.warns(GaiaphaseWarning, match=f"NOT APPLIED: {', '.join(lacking)}.*not answer"):
        make_lists(run, formats=FORMATS)
    assert len(web.asked) == 1
    saved = Table.read(run / "lists" / "clean.ecsv")
    assert saved.meta["cuts_not_applied"] == lacking and saved["cut_dwarf"].mask.all()
    for suffix in ("fits", "vot", "csv"):
        saved = Table.read(run / "lists" / f"clean.{suffix}")
        assert list(saved["caveats"]) == [f"not applied: {' '.join(lacking)}"] * 3
        assert saved["cut_dwarf"].mask.all() and saved["RR_LYRAE"].mask.all()


def test_one_bad_download_costs_one_cut_and_offline_asks_nothing(run, web):
    with pytest.warns(GaiaphaseWarning, match="downloads are off"):
        make_lists(run, offline=True)
    assert web.asked == []
    web.pages["/ucc_CANTAT2020.csv"] += b"x"
    with pytest.warns(GaiaphaseWarning, match=r"NOT APPLIED: open_cluster \(.*checksum"):
        assert make_lists(run).clean.meta["cuts_not_applied"] == ["open_cluster"]


def test_a_reference_folder_with_gaps_or_damage(run, reference):
    (reference / "lvdb_gc_other.csv").unlink()
    with pytest.warns(GaiaphaseWarning, match=r"globular \(lvdb_gc_other.csv is not in"):
        assert "Not the pinned" in " ".join(make_lists(run, reference=reference).record["notes"])
    before = content(run)
    for text in ("", "<html>\n</html>", "name,ra,dec,rhalf,confirmed_real\nCut short,1"):
        (reference / "lvdb_dwarf_all.csv").write_text(text)
        with pytest.raises(InputError, match=r"lvdb_dwarf_all\.csv: is not a table"):
            make_lists(run, reference=reference)
    with pytest.raises(InputError, match="not a folder"):
        make_lists(run, reference=reference / "absent")
    with pytest.raises(InputError, match="format 'xls'"):
        make_lists(run, formats=["xls"], offline=True)
    assert content(run) == before


def test_every_format_holds_the_same_rows_and_text_stays_text(tmp_path, run):
    name = '=SUM(1,"ö")'
    reference = reference_folder(tmp_path / "reference", (name, 180, 25, 1, 0, 0))
    lists = make_lists(run, reference=reference, formats=FORMATS)
    saved = Table.read(run / "lists" / "annotated.ecsv")
    for column in lists.annotated.colnames:
        assert saved[column].tolist() == lists.annotated[column].tolist(), column
        assert saved[column].unit == lists.annotated[column].unit
    for suffix, text in (("fits", '=SUM(1,"o")'), ("vot", name), ("csv", f"'{name}")):
        saved = Table.read(run / "lists" / f"annotated.{suffix}")
        assert list(saved["DEC"]) == [20, 25, 30] and saved["known_object"][1] == text
        assert list(saved["clean"]) in ([1, 0, 1], ["TRUE", "FALSE", "TRUE"])
    infos = votable.parse(run / "lists" / "clean.vot").infos
    assert any("Pace 2025" in info.value for info in infos)


def test_the_columns_begin_as_the_authors_do(run, reference, shared):
    make_lists(run, reference=reference, formats=["csv"])
    paths = run / "lists" / "clean.csv", shared / "reference" / "candidate_list_clean.csv"
    ours, theirs = (next(csv.reader(path.read_text().splitlines())) for path in paths)
    assert ours[: len(theirs) - 1] == theirs[1:]


def test_earlier_lists_go_whole_or_stay_whole(tmp_path, run, reference, monkeypatch):
    second = fake_run(tmp_path / "b", 180, 20)
    make_lists(run, reference=reference, confirm_with=second, formats=["csv"])
    (run / "lists" / "mine.csv").write_text("kept")
    before = content(run)
    with monkeypatch.context() as patch:
        patch.setattr(writing, "csv_bytes", lambda _: (tmp_path / "absent").read_bytes())
        with pytest.raises(GaiaphaseError, match="cannot be written"):
            make_lists(run, reference=reference, formats=["csv"], rules={"sigma_w": 50})
    assert content(run) == before and "gold.csv" in before
    make_lists(run, reference=reference)
    assert {name for name in content(run) if "csv" in name} == {
        "annotated.ecsv",
        "clean.ecsv",
        "mine.csv",
        "streams.ecsv",
        "targets.ecsv",
    }
    assert len(saving.saved_lists(Run(run)).clean) == 3
    fake_run(run, 180, [20, 25, 31])
    assert saving.saved_lists(Run(run)) is None


def test_no_candidates_keep_every_column(tmp_path, run, reference):
    whole = make_lists(run, reference=reference).rows.schema
    empty = fake_run(tmp_path / "empty", [], [])
    options = {"confirm_with": run, "rr_lyrae": Table({"source_id": [2**41]}), "formats": FORMATS}
    assert make_lists(empty, reference=reference, **options).rows.schema == whole
    for suffix in saving.SUFFIXES.values():
        saved = Table.read(empty / "lists" / f"gold_rr_lyrae.{suffix}")
        assert (len(saved), len(saved.colnames)) == (0, len(whole))


def test_the_command_marks_an_incomplete_run_and_refuses_bad_input(tmp_path, cli):
    fake_run(tmp_path / "[red]run", 180, [20, 25], pending=3, sigma_w=[20, 11])
    skips = [word for cut in NO_CATALOGUES["skip"] for word in ("--skip", cut)]
    done = cli("select", "[red]run", "--sigma-w", 12, *skips)
    assert done.returncode == 0 and "INCOMPLETE (fields: 2 ok, 3 pending)" in done.stderr
    assert "clean: 1 in [red]run/lists/clean.ecsv (cuts not applied: dwarf, " in done.stdout
    saved = Table.read(tmp_path / "[red]run" / "lists" / "clean.ecsv")
    assert saved.meta["complete"] is False and saved["caveats"][0].startswith("incomplete run")
    done = cli("select", "absent", "--offline")
    assert done.returncode == 2 and "absent: is not a run folder" in done.stderr
    assert not (tmp_path / "absent").exists()
