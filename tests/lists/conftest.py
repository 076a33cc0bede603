import sys

import pytest

from tests.lists.support import reference_folder


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path):
    """Neither the user's downloads nor their dust map take part."""
    monkeypatch.setenv("GAIAPHASE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setitem(sys.modules, "dustmaps.sfd", None)


@pytest.fixture
def reference(tmp_path):
    return reference_folder(tmp_path / "reference")
