"""An input's Gaia release reaches everything that depends on it."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import gaiaphase
from gaiaphase import Settings

CENTRE = {"ra": 150, "dec": 30}
SKIP = {"skip": ["dwarf", "globular", "open_cluster", "galaxy", "sagittarius", "published"]}


@pytest.fixture(scope="module", params=[CENTRE | {"radius": 0.9}, {}], ids=["cone", "no cone"])
def dr2(request, tmp_path_factory):
    """A catalogue that records DR2, with or without its area."""
    path = tmp_path_factory.mktemp("dr2") / "sky"
    if request.param:
        gaiaphase.simulate(path, **request.param, release="dr2")
    else:
        stars = gaiaphase.draw_field(150, 30, 500, np.random.default_rng(0), release="dr2")
        gaiaphase.ingest(stars, path, settings={"release": "dr2"})
    return path


@pytest.fixture(scope="module")
def stars():
    rng, dwarf = np.random.default_rng(0), gaiaphase.Dwarf(150, 30, -7, 60, 60, pmra=1)
    drawn = [gaiaphase.draw_field(150, 30, 1500, rng), gaiaphase.draw_dwarf(dwarf, rng)]
    return pa.concat_tables(drawn)


def test_the_ingest_of_a_catalogue_keeps_its_release(dr2, tmp_path):
    gaiaphase.ingest(dr2, tmp_path / "again")
    run = gaiaphase.search(tmp_path / "again", **CENTRE, method="paper")
    assert run.record["input"]["release"] == "dr2"


def test_validate_fits_with_the_recorded_release(stars, tmp_path, monkeypatch):
    from gaiaphase.analysis import validation

    gaiaphase.ingest(stars, tmp_path / "sky", settings={"release": "dr2"})
    header = "key,name,ra,dec,confirmed_real,rhalf,rhalf_physical,distance,M_V,pmra,pmdec"
    (tmp_path / "lvdb_dwarf_mw.csv").write_text(f"{header}\na,A,150,30,1,3,60,60,-7,1,0\n")
    (tmp_path / "lvdb_pm_overview.csv").write_text("key,ref,pmra,pmdec\na,other,9,9\n")
    seen, real = [], validation.search_fields
    monkeypatch.setattr(validation, "search_fields", lambda *a: seen.extend(a[0]) or real(*a))
    assert list(gaiaphase.validate(tmp_path / "sky", reference=tmp_path)["status"]) == ["high"]
    assert [field.settings.release for field in seen] == ["dr2"]


@pytest.mark.filterwarnings("ignore:Cuts NOT APPLIED")
@pytest.mark.parametrize("method", ["likelihood", "paper"])
def test_an_unknown_release_means_dr3_in_the_search_and_in_the_lists(stars, method):
    results = {}
    for release in (None, "dr3", "dr2"):
        run = gaiaphase.search(stars, **CENTRE, method=method, settings={"release": release})
        cuts = gaiaphase.make_lists(run, rules=SKIP).cuts
        results[release] = run.arrow("candidates"), cuts.as_array().tolist()
    assert results[None] == results["dr3"] != results["dr2"]


def test_one_configuration_runs_the_search_of_the_paper_and_the_other_the_likelihood():
    folder = Path(__file__).parents[1] / "catalogs"
    paper, usual = (Settings.load(folder / name) for name in ("dr2_paper.toml", "dr2.toml"))
    assert (paper.method, paper.release, paper.detection.peak_threshold) == ("paper", "dr2", 9)
    assert usual == paper.updated({"method": "likelihood"})
