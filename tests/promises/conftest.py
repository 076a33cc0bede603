import json
import shutil
from pathlib import Path

import pytest

from tests.promises.record import PLACE

RECORDS = sorted(Path(__file__).parent.glob("*.json"))


@pytest.fixture(params=RECORDS, ids=lambda path: path.stem)
def release(request):
    """The file that `record.py` wrote of each release in turn."""
    return request.param


def only(commit):
    """Marks a test of something that just one of the releases stored."""
    return pytest.mark.parametrize(
        "release", [Path(__file__).with_name(f"{commit}.json")], ids=[commit]
    )


@pytest.fixture
def promised(release):
    return json.loads(release.read_text(encoding="utf-8"))


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    """A fresh copy of what the release stored, as the current folder."""
    shutil.unpack_archive(release.with_suffix(".zip"), tmp_path)
    for path in tmp_path.rglob("*.json"):
        path.write_text(path.read_text().replace(PLACE, str(tmp_path.resolve())))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GAIAPHASE_CACHE", str(tmp_path / "cache"))
    return tmp_path
