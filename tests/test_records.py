"""Each entry of each stored record is spoilt in turn. That is refused by name, or does no harm."""

import json
import shutil
from copy import deepcopy
from functools import reduce
from operator import getitem
from pathlib import Path

import pytest

import gaiaphase
from gaiaphase.analysis.selection_function import SelectionFunction
from gaiaphase.analysis.sensitivity import Sensitivity
from gaiaphase.cli.listing import print_target_list
from gaiaphase.cli.measure_command import print_measurements
from gaiaphase.cli.results import print_lists, print_run
from gaiaphase.lists.saving import saved_lists
from gaiaphase.measurement.measured import Measurements

MISSING = object()


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    shutil.unpack_archive(Path(__file__).parent / "promises" / "383bb95.zip", folder)
    return folder


def places(value, above=()):
    """The path to each entry. The first item of a list stands for all."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value[:1])):
            yield (*above, key)
            yield from places(value[key], (*above, key))


def spoilt(file):
    """Write each variant of the record to its file, and yield what was changed."""
    whole = file.read_text()
    record = json.loads(whole)
    try:
        for *above, key in places(record):
            # The settings have tests of their own, so a few stand for all.
            if len(above) > 1 and above[0] == "settings" and key not in ("max_pm", "scales"):
                continue
            for wrong in (None, "text", 1.5, [[]], MISSING):
                holder = reduce(getitem, above, changed := deepcopy(record))
                if wrong is MISSING:
                    del holder[key]
                elif type(wrong) is not type(holder[key]) or wrong == [[]]:
                    holder[key] = wrong
                else:
                    continue
                file.write_text(json.dumps(changed))
                yield (*above, key), wrong
    finally:
        file.write_text(whole)


def show_run(folder):
    print_run(gaiaphase.open_run(folder))


def show_measurements(folder):
    print_measurements(Measurements(folder))


def use_selection(folder):
    assert (
        SelectionFunction.load(folder / "selection.json")(-4, 50, 80, 2000, outside="nearest") >= 0
    )


@pytest.mark.filterwarnings("ignore::gaiaphase.GaiaphaseWarning")
@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("run_wide/run.json", show_run),
        ("measured/measure.json", show_measurements),
        ("sensitivity/sensitivity.json", lambda folder: repr(Sensitivity(folder))),
        ("sensitivity/selection.json", use_selection),
    ],
)
def test_a_wrong_entry_is_refused_with_the_name_of_the_file(stored, name, use):
    file, refusals = stored / name, {}
    use(file.parent)
    for place, wrong in spoilt(file):
        try:
            use(file.parent)
        except gaiaphase.InputError as error:
            refusals[place, repr(wrong)] = str(error)
    assert len(refusals) > 40
    assert [text for text in refusals.values() if str(file.parent) not in text] == []


def test_the_message_names_the_entry(stored, tmp_path):
    record = json.loads((stored / "run_wide" / "run.json").read_text())
    for entry, message in [
        (None, "input: input should be a valid dictionary, not null"),
        (
            record["input"] | {"names": "sky"},
            'input.names: input should be a valid list, not "sky"',
        ),
        (record["input"] | {"columns": ["ra"]}, "input.columns lacks source_id"),
        ({}, "it has no entry 'input.names'"),
    ]:
        (tmp_path / "run.json").write_text(json.dumps(record | {"input": entry}))
        with pytest.raises(gaiaphase.InputError) as refusal:
            gaiaphase.open_run(tmp_path)
        assert str(refusal.value) == f"{tmp_path / 'run.json'} is damaged: {message}"


def test_lists_with_a_wrong_entry_count_as_absent(stored):
    run = gaiaphase.open_run(stored / "run_wide")
    assert saved_lists(run)
    for place, _ in spoilt(run.path / "lists" / "selection.json"):
        try:
            lists = saved_lists(run)
        except gaiaphase.InputError:
            assert place == ("format_version",)
            continue
        if lists:
            print_target_list(lists)
            print_lists(lists)
            assert lists.meta() and len(lists.cuts)
