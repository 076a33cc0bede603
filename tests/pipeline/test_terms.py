"""A user's own term, here a radial velocity, in a run."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gaiaphase
from gaiaphase import Dwarf, GaiaphaseWarning, InputError
from gaiaphase.cli.term_option import load_terms
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.user_terms import Terms
from tests.helpers import same_results

SOURCE = """
import numpy as np
from scipy import stats

from gaiaphase.model.terms import Term

HALO = 120.0


def gaussian(offset, spread):
    return -0.5 * (offset / spread) ** 2 - np.log(spread)


class Velocity(Term):
    columns = ("v_los", "v_los_error")
    parameters = {"v_sys": stats.norm(0, 150)}

    def __init__(self, spread=5.0):
        self.spread = spread

    def log_ratio(self, stars, v_sys):
        own = gaussian(stars["v_los"] - v_sys, np.hypot(self.spread, stars["v_los_error"]))
        return own - gaussian(stars["v_los"], HALO)
"""
PLACE, V_SYS = {"ra": 150.0, "dec": 20.0}, 83.0


def velocity(source=SOURCE, **attributes):
    """A term whose class belongs to no module that can be imported, as in a notebook."""
    exec(source, names := {"__name__": "notebook"})
    return names["Velocity"](**attributes)


@pytest.fixture(scope="module")
def stars(tmp_path_factory):
    """A file in which every third star has a velocity."""
    folder = tmp_path_factory.mktemp("terms")
    dwarf = Dwarf(150.1, 20.1, -3.5, 40, 40, pmra=0.5, pmdec=-1)
    density = dict.fromkeys(("min_density", "max_density"), 800)
    gaiaphase.simulate(folder / "sky", **PLACE, radius=1.5, dwarfs=[dwarf], **density)
    files = sorted(folder.glob("sky/dataset/Norder*/**/*.parquet"))
    table = pd.concat(map(pd.read_parquet, files), ignore_index=True)
    is_member = np.isin(table["source_id"], gaiaphase.read_truth(folder / "sky")[1]["source_id"])
    noise = np.random.default_rng(0).normal(size=len(table))
    table["v_los"] = np.where(is_member, V_SYS + np.hypot(5, 2) * noise, 120 * noise)
    table.loc[table.index % 3 > 0, "v_los"] = np.nan
    table.assign(v_los_error=2.0).to_parquet(folder / "stars.parquet")
    return folder / "stars.parquet"


def search(stars, out=None, **options):
    return gaiaphase.search(stars, out, **PLACE, **{"workers": 0} | options)


@pytest.fixture(scope="module")
def run(stars):
    return search(stars, stars.with_name("run"), terms=[velocity()])


def test_the_velocity_is_measured_and_adds_to_the_evidence(stars, run):
    best, plain = run.candidates[0], search(stars).candidates[0]
    members = run.members[run.members["candidate_id"] == 1].to_pandas().dropna(subset="v_los")
    assert len(members) >= 5 and (abs(members["v_los"] - V_SYS) < 25).all()
    error = np.hypot(5, 2) / np.sqrt(len(members))
    assert best["v_sys"] == pytest.approx(members["v_los"].mean(), abs=error / 2)
    assert best["v_sys_error"] == pytest.approx(error, rel=0.25)
    # Each velocity but the first is worth about 2 ln(120 / 5.4) = 6.
    assert 3 < (best["ts"] - plain["ts"]) / (len(members) - 1) < 9
    assert best["v_sys"] in run.detections["v_sys"] and "v_sys" not in plain.colnames
    same_results(run, gaiaphase.reduce(run.path))


def test_a_file_gives_the_same_on_workers_that_cannot_import_it(stars, run, cli, tmp_path):
    (tmp_path / "mine.py").write_text(SOURCE)
    place = "--ra", 150, "--dec", 20, "--workers", 1
    done = cli("search", stars, "--out", "run", *place, "--term", "mine.py:Velocity")
    assert done.returncode == 0, done.stderr
    same_results(run, other := gaiaphase.open_run(tmp_path / "run"))
    assert other.record["terms"] == run.record["terms"]


def test_a_term_from_a_module_travels_with_its_code(tmp_path, monkeypatch):
    (tmp_path / "my_terms.py").write_text(SOURCE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    packed = pickle.dumps(terms := load_terms(["my_terms:Velocity"]))
    (tmp_path / "my_terms.py").unlink()
    del sys.modules["my_terms"]
    code = "import json, pickle, sys; print(json.dumps(pickle.load(sys.stdin.buffer).record()))"
    done = subprocess.run([sys.executable, "-c", code], input=packed, capture_output=True)
    assert json.loads(done.stdout) == terms.record()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([], "its terms were Velocity and are now none"),
        ([velocity(spread=6.0)], "terms.Velocity.attributes.spread was 5.0 and is now 6.0"),
        ([velocity(SOURCE.replace("150)", "200)"))], "terms.Velocity.parameters.v_sys"),
        ([velocity(SOURCE.replace("120.0", "100.0"))], "terms.Velocity.code"),
        ([velocity(SOURCE.replace("-0.5", "-0.4"))], "terms.Velocity.code"),
    ],
)
def test_a_resume_with_other_terms_is_refused_by_name(stars, run, terms, message):
    with pytest.raises(InputError, match=message):
        search(stars, run.path, terms=terms)


def test_a_resume_with_the_same_term_goes_ahead(stars, run):
    assert search(stars, run.path, terms=[velocity(f"# A comment.\n{SOURCE}")]).complete


def test_any_attribute_is_recorded_as_plain_json_that_follows_its_value():
    def record(values):
        fitted = {"kde": stats.gaussian_kde(values), "array": values, "top": np.inf}
        return json.dumps(Terms([velocity(spread=fitted)]).record(), allow_nan=False)

    assert record(np.arange(500.0)) == record(np.arange(500.0)) != record(np.arange(1.0, 501))


def test_lists_and_the_report_keep_the_parameters(run):
    with pytest.warns(GaiaphaseWarning, match="NOT APPLIED|KNOWN"):
        lists = gaiaphase.make_lists(run, reference=run.path.parent, formats=["csv", "fits"])
        page = gaiaphase.write_report(run, top=1).read_text()
    assert lists.targets["v_sys"][0] == run.candidates["v_sys"][0]
    columns = {*lists.targets.colnames, *lists.annotated.colnames, *run.detections.colnames}
    assert {name for name in columns if not schema.is_taken(name)} == {"v_sys", "v_sys_error"}
    assert "with your own Velocity" in page and f"{run.candidates['v_sys'][0]:.4g} ±" in page


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([type(velocity())], r"write Velocity\(\)"),
        (["mine.py:Velocity"], "expected an instance of gaiaphase.Term"),
        ([velocity(), velocity()], "'v_sys' is taken"),
        *(
            ([velocity(SOURCE.replace("v_sys", name))], f"'{name}' is taken")
            for name in ("distance", "b", "kind", "richness", "flag_fast")
        ),
        ([velocity(SOURCE.replace("stats.norm(0, 150)", "(0, 150)"))], "dict of priors"),
        ([velocity(SOURCE.replace("stats.norm(0, 150)", "stats.norm"))], "dict of priors"),
        ([velocity(SOURCE.replace('("v_los", "v_los_error")', '"v_los"'))], "tuple of names"),
        ([velocity(SOURCE.replace("stars, v_sys", "stars, v_sys, age"))], "'age' is none of"),
        ([velocity(SOURCE.replace("stars, v_sys", "stars"))], "does not name its parameter"),
        ([velocity(SOURCE.replace("v_los_error", "feh"))], "lacks the column 'feh'"),
        ([velocity(spread=(n for n in ()))], "cannot be sent to workers"),
    ],
)
def test_a_term_that_cannot_be_used_is_refused(stars, tmp_path, terms, message):
    with pytest.raises(InputError, match=message):
        search(stars, tmp_path / "run", terms=terms)
    assert not (tmp_path / "run").exists()


def test_the_papers_method_takes_no_terms(stars):
    with pytest.raises(InputError, match="are for the likelihood"):
        search(stars, method="paper", terms=[velocity()])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mine.py", "expected FILE.py:NAME"),
        ("absent.py:Velocity", "No such file"),
        ("absent:Velocity", "No module named 'absent'"),
        ("mine.py:Speed", "mine.py defines no Speed"),
        ("mine.py:HALO", "expected a gaiaphase.Term, not 120.0"),
        ("mine.py:Term", "abstract"),
    ],
)
def test_the_option_names_what_is_wrong(tmp_path, monkeypatch, text, message):
    (tmp_path / "mine.py").write_text(SOURCE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    with pytest.raises(InputError, match=message):
        load_terms([text])
