"""After an upgrade that changes the likelihood or its calibration, results are never mixed."""

import json
from pathlib import Path

import pytest

import gaiaphase
from gaiaphase import GaiaphaseWarning, InputError
from gaiaphase.detect import association
from gaiaphase.detect.likelihood import p_field
from gaiaphase.model import constants
from tests.helpers import same_results
from tests.promises.conftest import only
from tests.promises.record import MOCKS, SKIP

pytestmark = [
    pytest.mark.usefixtures("stored"),
    pytest.mark.filterwarnings("ignore:Cuts NOT APPLIED"),
]


@pytest.fixture(params=["version", "constants", "calibration"])
def upgrade(request, monkeypatch):
    """Calling it changes the model, and returns the words that should name the change."""

    def apply():
        if request.param == "version":
            monkeypatch.setattr(constants, "MODEL", constants.MODEL + 1)
        elif request.param == "constants":
            monkeypatch.setattr(association, "CONTRAST", association.CONTRAST + 1)
        tails = dict(p_field.built_in().tails)
        if request.param == "calibration":
            scale = tuple(value + 0.1 for value in tails["astrometry"].scale)
            tails["astrometry"] = tails["astrometry"].model_copy(update={"scale": scale})
        # An upgrade comes with a calibration of its own model.
        made = {"tails": tails, "model": constants.MODEL, "constants": p_field.constants_digest()}
        changed = p_field.built_in().model_copy(update=made)
        monkeypatch.setattr(p_field, "built_in", lambda: changed)
        return rf"holds a different run: (model\.[^;]*; )*model\.{request.param} "

    return apply


def files(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("[!.]*.*")}


@pytest.mark.parametrize("folder", ["half_likelihood", "half_new"])
def test_a_resume_that_would_mix_is_refused_and_the_run_still_serves(upgrade, folder):
    with pytest.warns(GaiaphaseWarning, match="incomplete"):
        gaiaphase.search("sky", folder, shard="1/2")
    message, before = upgrade(), files(folder)
    with pytest.raises(InputError, match=message):
        gaiaphase.search("sky", folder)
    assert files(folder) == before
    with pytest.warns(GaiaphaseWarning, match="(?i)incomplete"):
        same_results(gaiaphase.open_run(folder), gaiaphase.reduce(folder))
        lists = gaiaphase.make_lists(folder, rules={"skip": SKIP})
        page = gaiaphase.write_report(folder, top=0)
    assert lists.clean["name"][0] in page.read_text(encoding="utf-8")


@only("441d66b")
def test_the_releases_unfinished_run_is_of_another_model():
    with pytest.raises(InputError, match=r"model\.version was 1 and is now 3"):
        gaiaphase.search("sky", "half_likelihood")


def test_finished_runs_and_those_of_the_paper_go_on(upgrade):
    old = gaiaphase.open_run("run_likelihood")
    before = old.arrow("candidates")
    upgrade()
    run = gaiaphase.search("sky", "run_likelihood")
    assert run.complete and run.arrow("candidates").equals(before)
    assert run.record.get("model") == old.record.get("model")
    assert gaiaphase.search("sky", "half_paper", method="paper").complete


def test_a_run_with_nothing_saved_starts_again_and_records_the_new_model(upgrade):
    for path in Path("half_likelihood").glob("parts/*-*"):
        path.unlink()
    upgrade()
    run = gaiaphase.search("sky", "half_likelihood")
    assert run.record["model"] == p_field.model_record(run.settings) != p_field.FIRST_MODEL


def test_mocks_of_another_model_are_not_added_to(upgrade):
    message = upgrade()
    with pytest.raises(InputError, match=message):
        gaiaphase.sensitivity("sky", "sensitivity", **MOCKS | {"mocks": 45})
    assert len(gaiaphase.sensitivity("sky", "sensitivity", **MOCKS).mocks) == MOCKS["mocks"]


def test_a_later_format_asks_for_an_upgrade():
    path = Path("run_paper/run.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match=r"version 99.*upgrade gaiaphase"):
        gaiaphase.open_run("run_paper")
