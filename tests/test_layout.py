"""Rules of the layout that the import contracts cannot state."""

import ast
import re
import shutil
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import pytest

import gaiaphase

ROOT = Path(gaiaphase.__file__).parent
SOURCES = {path: path.read_text(encoding="utf-8") for path in ROOT.rglob("*.py")}
CONSTANTS = {"c": "model/constants.py", "t": "measurement/tuning.py"}


def test_no_test_imports_from_the_benchmarks():
    statement = re.compile(r"^\s*(from|import) benchmarks\b", re.MULTILINE)
    tests = Path(__file__).parent.rglob("*.py")
    assert [path for path in tests if statement.search(path.read_text(encoding="utf-8"))] == []


def test_no_module_hides_a_public_name():
    assert {path.stem for path in ROOT.iterdir()}.isdisjoint(gaiaphase.__all__)


@pytest.mark.parametrize("alias", CONSTANTS)
def test_every_constant_of_the_likelihood_is_marked_and_used(alias):
    own = SOURCES[ROOT / CONSTANTS[alias]]
    others, body = "".join(text for text in SOURCES.values() if text != own), ast.parse(own).body
    for statement, mark in pairwise([*body, body[0]]):
        if isinstance(statement, ast.Assign):
            assert re.match("['\"](Cited|Derived|Tuned)", ast.unparse(mark)), ast.unparse(statement)
            for name in re.findall(r"\w+", ast.unparse(statement.targets[0])):
                assert re.search(rf"\b{alias}\.{name}\b", others) or own.count(name) > 1


def test_a_new_release_is_one_row_in_one_file(tmp_path):
    shutil.copytree(ROOT, tmp_path / "gaiaphase")
    table = tmp_path / "gaiaphase" / "releases.py"
    row = '"dr9": replace(_DR3, astrometry="dr9", min_sigma_w=12.5, pm_systematic=0.75),\n'
    text = table.read_text(encoding="utf-8")
    table.write_text(text.replace("RELEASES = {\n", f"RELEASES = {{\n{row}"), encoding="utf-8")
    program = """
import warnings, gaiaphase
from gaiaphase.cli.app import app
from typer.testing import CliRunner

warnings.simplefilter("ignore")
centre = {"ra": 150, "dec": 30}
dwarf = gaiaphase.Dwarf(150, 30, -6, 60, 60)
gaiaphase.simulate("sky", **centre, radius=0.7, dwarfs=[dwarf], release="dr9")
run = gaiaphase.search("sky", **centre)
assert run.release == "dr9" and 0.75 < run.candidates["pmra_error"][0] < 0.76
found = gaiaphase.sensitivity("sky", "sens", **centre, mocks=1, method="paper")
assert "12.5" in found.cut
assert all("dr9" in CliRunner().invoke(app, [c, "--help"]).output for c in ("fetch", "simulate"))
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
