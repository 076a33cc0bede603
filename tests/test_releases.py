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
    from gaiaphase.pipeline import position

    gaiaphase.ingest(stars, tmp_path / "sky", settings={"release": "dr2"})
    header = "key,name,ra,dec,confirmed_real,rhalf,rhalf_physical,distance,M_V,pmra,pmdec"
    (tmp_path / "lvdb_dwarf_mw.csv").write_text(f"{header}\na,A,150,30,1,3,60,60,-7,1,0\n")
    (tmp_path / "lvdb_pm_overview.csv").write_text("key,ref,pmra,pmdec\na,other,9,9\n")
    seen, real = [], position.search_tiles
    monkeypatch.setattr(position, "search_tiles", lambda *a: seen.extend(a[0]) or real(*a))
    assert list(gaiaphase.validate(tmp_path / "sky", reference=tmp_path)["status"]) == ["high"]
    assert {field.settings.release for field in seen} == {"dr2"}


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


def test_dr4_has_the_errors_of_pygaia():
    three, four = (
        gaiaphase.draw_field(150, 30, 4000, np.random.default_rng(0), release=name).to_pandas()
        for name in ("dr3", "dr4")
    )
    three, four = (each[each.phot_g_mean_mag.between(19.8, 20.2)] for each in (three, four))
    names = ["parallax_error", "pmra_error", "pmdec_error"]
    ratios = four[names].median() / three[names].median()
    assert list(ratios) == pytest.approx([0.749, 0.42, 0.42], rel=0.05)


@pytest.mark.filterwarnings("ignore:Cuts NOT APPLIED")
def test_dr4_confirms_a_dwarf_of_dr3_but_lends_it_no_rr_lyrae(tmp_path):
    dwarf, runs = gaiaphase.Dwarf(150, 30, -6, 60, 60, pmra=1), {}
    for name in ("dr3", "dr4"):
        gaiaphase.simulate(tmp_path / name, **CENTRE, radius=1.5, dwarfs=[dwarf], release=name)
        settings = Path(__file__).parents[1] / "catalogs" / f"{name}.toml"
        runs[name] = gaiaphase.search(tmp_path / name, **CENTRE, settings=settings)
    assert runs["dr4"].candidates["ts"][0] > runs["dr3"].candidates["ts"][0]
    lists = gaiaphase.make_lists(runs["dr3"], confirm_with=runs["dr4"], rules=SKIP)
    assert len(lists.gold) == 1 and "independent" not in " ".join(lists.record["notes"])
    variables = pa.table({"designation": [f"Gaia DR4 {runs['dr4'].members['source_id'][0]}"]})
    marked = gaiaphase.make_lists(runs["dr4"], rr_lyrae=variables, rules=SKIP)
    assert marked.annotated["rr_lyrae"][0]
    with pytest.raises(gaiaphase.InputError, match="ids of DR4, but the run has those of DR3"):
        gaiaphase.make_lists(runs["dr3"], rr_lyrae=variables, rules=SKIP)
