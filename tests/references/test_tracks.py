"""Where the tracks of galstreams come from."""

import io
import tarfile

import pytest

from gaiaphase.references.downloads import EXTRAS, References, Unavailable, cache_folder
from gaiaphase.references.tracks import (
    PACKAGE,
    REPOSITORY,
    SAGITTARIUS,
    read_sagittarius,
    read_tracks,
)
from tests.lists.support import extra_files

ADDRESS, COMMIT = f"/{EXTRAS[REPOSITORY][0]}", EXTRAS[REPOSITORY][1].removeprefix("commit:")
ARCHIVE = extra_files(COMMIT)[REPOSITORY]
NAMES = ["Still", "Long-1", "No.Distance"]


def names(references):
    return [track.name for track in read_tracks(references)]


@pytest.fixture
def installed(tmp_path, monkeypatch):
    with tarfile.open(fileobj=io.BytesIO(ARCHIVE)) as archive:
        archive.extractall(tmp_path, filter="data")
    package = tmp_path / "top" / "galstreams"
    (package / "__init__.py").write_text("raise ImportError('it needs gala, and we do not')")
    monkeypatch.syspath_prepend(package.parent)
    return package / "tracks"


def test_the_repository_is_downloaded_once_at_its_pinned_commit(web):
    assert f"/cmateu/galstreams/archive/{COMMIT}.tar.gz" == ADDRESS
    web.pages[ADDRESS] = ARCHIVE
    assert names(references := References()) == names(References(download=False)) == NAMES
    assert web.asked == [ADDRESS] and "galstreams" in references.credits()[0]


@pytest.mark.parametrize(
    "body",
    [extra_files("f" * 40)[REPOSITORY], ARCHIVE[:-9], ARCHIVE[:-8] + bytes(8), b"<html>"],
    ids=["another commit", "cut short", "damaged", "a web page"],
)
def test_any_other_archive_is_refused_and_not_cached(web, body):
    web.pages[ADDRESS] = body
    with pytest.raises(Unavailable, match="wrong checksum"):
        read_tracks(References())
    assert not any(cache_folder().iterdir())


def test_an_installed_galstreams_serves_without_any_download(web, installed):
    (installed / SAGITTARIUS).write_text("ra,dec,distance,pm_ra_cosdec,pm_dec\n1,2,20,3,4\n")
    assert names(references := References()) == NAMES
    assert read_sagittarius(references).name == "Sagittarius"
    assert web.asked == [] and len(references.credits()) == 2


def test_an_installed_galstreams_that_is_too_old_is_passed_over(web, installed):
    next(installed.glob("*.summary.ecsv")).write_text("InfoFlags\n1111\n")
    web.pages[ADDRESS] = ARCHIVE
    assert names(References()) == NAMES and web.asked == [ADDRESS]


def test_the_package_that_release_0_2_downloaded_still_serves(web):
    cache_folder().mkdir()
    (cache_folder() / PACKAGE).write_bytes(ARCHIVE)
    assert names(References()) == names(References(cache_folder())) == NAMES and web.asked == []
