"""`make data`, against a server on loopback."""

import csv
import hashlib
import socket

import pytest

from gaiaphase.references import downloads
from tests.support import real_data


@pytest.fixture
def tables(web, monkeypatch):
    """Two tables and a reference file, which the server has."""
    web.pages = {"/a/1/one.csv": b"one", "/b/2/ra=4, 5.csv": b"two", "/c/3/list.csv": b"three"}
    one, two, three = (hashlib.sha256(body).hexdigest() for body in web.pages.values())
    monkeypatch.setattr(real_data, "FILES", {"list.csv": ("c/3/list.csv", three)})
    return [
        {"folder": "gaia", "file": "one.csv", "address": "a/1/one.csv", "sha256": one},
        {"folder": "gaia", "file": "two.csv", "address": "b/2/ra%3D4%2C%205.csv", "sha256": two},
    ]


def test_only_checked_files_are_kept_and_a_repeat_fetches_the_rest(web, tables, tmp_path):
    web.pages["/a/1/one.csv"] = b"changed"
    (failure,) = real_data.fetch_all(tmp_path, tables)
    assert failure.startswith("one.csv") and "checksum" in failure
    assert [path.name for path in (tmp_path / "gaia").iterdir()] == ["two.csv"]
    web.pages["/a/1/one.csv"], web.asked = b"one", []
    assert real_data.fetch_all(tmp_path, tables) == [] and web.asked == ["/a/1/one.csv"]
    assert (tmp_path / "reference" / "list.csv").read_bytes() == b"three"
    assert list(csv.DictReader((tmp_path / "gaia" / "INDEX.csv").read_text().split())) == tables


def test_a_dead_server_is_asked_once(tables, tmp_path, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(downloads, "BASE_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        assert len(real_data.fetch_all(tmp_path, tables)) == 1


def test_the_pinned_checksums_are_those_of_the_tables(shared):
    pinned = {f"{row['folder']}/{row['file']}": row for row in real_data.pinned_tables()}
    for name, row in pinned.items():
        assert hashlib.sha256((shared / name).read_bytes()).hexdigest() == row["sha256"], name
        assert len(row["address"].split("/")[2]) == 40
    index = csv.DictReader((shared / "gaia" / "INDEX.csv").read_text(encoding="utf-8").splitlines())
    assert {f"gaia/{row['file']}" for row in index} <= pinned.keys()
