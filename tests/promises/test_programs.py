"""A program that was written against a release keeps working."""

import json
import subprocess
import sys
from importlib import import_module

import pytest
import requests

import gaiaphase
from gaiaphase.compute.cluster import open_cluster
from gaiaphase.old_names import MOVED
from tests.promises import surface


def test_every_function_and_class_takes_the_same_calls(promised):
    now = surface.python()
    assert promised["python"].keys() <= now.keys()
    for name, arguments in promised["python"].items():
        for argument, (place, default) in arguments.items():
            assert argument in now[name], name
            assert place in (None, now[name][argument][0]), (name, argument)
            assert default in ("<required>", now[name][argument][1]), (name, argument)
        added = [now[name][argument][1] for argument in now[name].keys() - arguments.keys()]
        assert "<required>" not in added, name


def test_every_command_takes_the_same_flags(promised):
    now = surface.commands()
    for command, flags in promised["commands"].items():
        for name, flag in flags.items():
            # A default of None stands for one that is decided further in.
            stated = {key: value for key, value in flag.items() if value is not None}
            if flag["required"]:  # Every call that worked gave it, so it may become optional.
                del stated["required"]
            assert stated.items() <= now[command][name].items(), (command, name)
        assert not any(
            now[command][name]["required"] for name in now[command].keys() - flags.keys()
        )


def test_every_setting_has_its_default_and_can_be_given(promised):
    now = surface.settings()
    assert {name: now[name] for name in promised["settings"]} == promised["settings"]
    assert gaiaphase.Settings().updated(promised["settings"]) == gaiaphase.Settings()


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_a_moved_module_is_itself_under_its_old_name(old, new):
    assert import_module(old) is import_module(new)
    assert import_module(new).__spec__.name == new


def test_the_dotted_names_of_the_old_manual_work_in_a_new_process():
    program = """
import gaiaphase.mocks.sky, gaiaphase.catalog.parsec
from gaiaphase.cli.search import search
from gaiaphase.mocks.background import draw_field
assert gaiaphase.mocks.sky.simulate is gaiaphase.simulate and draw_field is gaiaphase.draw_field
assert gaiaphase.catalog.parsec.read_population is gaiaphase.read_population
assert callable(gaiaphase.search) and callable(gaiaphase.ingest) and callable(search)
"""
    subprocess.run([sys.executable, "-W", "error", "-c", program], check=True)


def test_the_dashboard_keeps_its_routes(stored):
    with open_cluster(1, None, "cpu", "127.0.0.1:0") as client:
        gaiaphase.search("sky", method="paper", scheduler=client.scheduler.address)
        base = client.dashboard_link.rpartition("/")[0]
        with requests.Session() as session:
            session.trust_env = False
            page, state = (session.get(f"{base}/gaiaphase{end}") for end in ("", ".json"))
    assert page.ok and "<canvas" in page.text
    assert json.loads(state.text).keys() >= {"run", "status", "candidates", "ra", "dec"}
