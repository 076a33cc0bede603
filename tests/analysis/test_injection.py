"""One mock in one field, and the choice of fields."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from astropy.coordinates import SkyCoord

import gaiaphase
from gaiaphase.analysis import sites
from gaiaphase.analysis.covered import Covered
from gaiaphase.analysis.injection import HostField, Injection
from gaiaphase.analysis.matching import Significance
from gaiaphase.detect.detection import Detection
from gaiaphase.detect.methods import search_fields
from gaiaphase.mocks.dwarf import Dwarf
from gaiaphase.pipeline.inputs import open_input
from gaiaphase.pipeline.plan import Area
from gaiaphase.sky.projection import separation
from gaiaphase.tables.stars import apply_cuts
from tests.helpers import PAPER, field_of, plain_sky

DWARF = Dwarf(150.1, 20.1, m_v=-5.5, r_half=60, distance=50, pmra=1.0, pmdec=-1.0)


def trial_in(stars, settings=PAPER):
    host = HostField(sites.site_at(open_input(stars, settings), 0, 150, 20))
    return Injection(host, search_fields([host.field])[0], Significance().resolved(settings))


def rng():
    return np.random.default_rng(3)


@pytest.fixture(scope="module")
def trial():
    return trial_in(plain_sky(150, 20, 1.5))


@pytest.mark.parametrize("method", ["paper", "likelihood"])
def test_a_mocks_row_is_what_a_search_of_the_same_stars_gives(method):
    settings = PAPER.updated({"method": method})
    trial = trial_in(plain_sky(150, 20, 1.5), settings)
    row, field = trial.run(DWARF, rng()), trial.host.with_dwarf(DWARF, rng())
    stars = pa.table({"source_id": np.arange(len(field)), **field.columns})
    run = gaiaphase.search(stars, ra=150, dec=20, settings=settings, workers=0)
    found, members = run.candidates[0], run.members[run.members["candidate_id"] == 1]
    if method == "likelihood":
        # A mock has no last fit, so its ts is exactly that of the field as it lies.
        [[first, *_]] = search_fields([field_of(stars, 150, 20, settings)])
        assert row["ts"] == pytest.approx(first.figures["ts"], rel=1e-3)
        assert row["ts"] == pytest.approx(found["ts"], rel=0.1)
        found = first.figures
        members = {"source_id": first.members[first.probability >= 0.5]}
    own = (members["source_id"] >= len(trial.host.field)).sum()
    assert row["recovered"] and not row["chance"]
    assert row["n_observed"] == len(field) - len(trial.host.field) > 80
    assert row["sigma_p"] == pytest.approx(found["sigma_p"])
    assert row["completeness"] == own / row["n_observed"]
    assert row["purity"] == own / len(members["source_id"])


def test_a_clump_that_was_there_before_is_not_a_recovery():
    trial = trial_in(plain_sky(150, 20, 1.5, clumps=[(150.1, 20.1, 1.0, -1.0)]))
    faint = trial.run(replace(DWARF, m_v=-3), rng())
    assert faint["chance"] and not faint["detected"] and not faint["recovered"]
    bright = trial.run(replace(DWARF, m_v=-7.5), rng())
    assert bright["chance"] and bright["detected"] and not bright["recovered"]
    other_motion = trial.run(replace(DWARF, pmra=-2.0), rng())
    assert other_motion["recovered"] and not other_motion["chance"]


@pytest.mark.parametrize(
    ("change", "own_stars", "detected", "recovered"),
    [
        ({}, 3, True, True),
        ({}, 2, False, False),
        ({"dec": 20.26}, 9, True, True),
        ({"dec": 20.28}, 9, False, False),
        ({"pmra": 1.8, "pmdec": -1.8}, 9, False, False),
        ({"sigma_p": 7.9}, 9, True, False),
        ({"sigma_p": np.nan}, 9, True, False),
        ({"sigma_w": 8.9}, 9, True, False),
    ],
)
def test_what_counts_as_a_recovery(trial, change, own_stars, detected, recovered):
    figures = {"ra": 150.1, "dec": 20.1, "pmra": 1, "pmdec": -1, "sigma_w": 20, "sigma_p": 20}
    members = len(trial.host.field) + np.arange(-5, own_stars)
    field = trial.host.with_dwarf(DWARF, rng())
    row = replace(trial, before=[]).judge(DWARF, field, [Detection(members, figures | change)])
    assert (row["detected"], row["recovered"]) == (detected, recovered)


def test_the_cut_follows_the_release_and_the_search():
    assert Significance().resolved(PAPER.updated({"release": "dr2"})).min_sigma_w == 9
    assert Significance().resolved(PAPER.updated({"release": "dr3"})).min_sigma_w == 10
    assert Significance(6).resolved(PAPER).min_sigma_w == 9
    assert Significance().passes({"p_field": 1e-5, "sigma_w": 0, "sigma_p": 0})
    assert not Significance().passes({"p_field": 1e-4, "sigma_w": 99, "sigma_p": 99})


def test_mocks_in_a_small_cone_stay_inside_it_and_have_only_its_columns():
    host = trial_in(plain_sky(150, 20, 0.5, density=800)).host
    assert host.density == pytest.approx(len(host.field) * 4.02 / (np.pi * 0.5**2), rel=0.05)
    field = host.with_dwarf(replace(DWARF, m_v=-9, r_half=600), rng())
    assert set(field.columns) == set(host.field.columns)
    reach = separation(field.column("ra"), field.column("dec"), 150, 20)[len(host.field) :]
    assert 0.48 < reach.max() < 0.5
    centres = np.array([host.draw_centre(np.random.default_rng(n)) for n in range(30)])
    assert 0.4 < separation(*centres.T, 150, 20).max() < 0.5


def test_mocks_share_an_earlier_cut_in_parallax():
    stars = plain_sky(150, 20, 0.5)
    stars = stars.set_column(5, "parallax", [rng().uniform(-0.5, 0.1, len(stars))])
    host = HostField(sites.site_at(open_input(stars, PAPER), 0, 150, 20))
    parallax = host.with_dwarf(DWARF, rng()).column("parallax")[len(host.field) :]
    assert len(parallax) > 30 and parallax.max() < 0.1


def test_a_hole_is_not_covered_and_a_bright_dwarf_makes_none():
    stars = plain_sky(150, 20, 0.9, density=1500)
    stars = stars.filter(separation(stars["ra"], stars["dec"], 150, 20.4) > 0.25)
    bright = plain_sky(150, 19.6, 0.1, density=500_000, seed=1)
    points = rng().uniform(-1, 1, (4000, 2))
    radius, hole = np.hypot(*points.T), np.hypot(*(points - [0, 0.4]).T)
    for table in (stars, pa.concat_tables([stars, bright])):
        covered = Covered(field_of(table, 150, 20))(points)
        assert not covered[(radius > 0.9) | (hole < 0.18)].any()
        assert covered[(radius < 0.85) & (hole > 0.26)].mean() > 0.99


def test_fields_come_to_rest_on_small_cones(tmp_path):
    centres = np.array([(359.9, -40.0), (150.0, 20.0), (40.0, -89.5)])
    cones = [plain_sky(*centre, 0.4, seed=n) for n, centre in enumerate(centres)]
    stars = pa.concat_tables(cones)
    stars = stars.set_column(0, "source_id", [2**40 + np.arange(len(stars))])
    gaiaphase.ingest(stars, tmp_path / "hats", workers=0)
    for source in (stars, tmp_path / "hats"):
        chosen = sites.choose_sites(open_input(source, PAPER), Area(), 10, 0)
        assert len(chosen) == 3
        for ra, dec in centres:
            assert min(separation(each.ra, each.dec, ra, dec) for each in chosen) < 0.07
        assert sum(len(each.stars()) for each in chosen) == len(apply_cuts(stars, PAPER.cuts)[0])


def test_fields_of_a_large_catalogue_are_whole_and_span_its_latitudes(tmp_path, monkeypatch):
    monkeypatch.setattr(sites, "_WORTH_READING", 0)
    gaiaphase.simulate(tmp_path, ra=120, dec=35, radius=6, min_density=600, max_density=600)
    source = open_input(tmp_path, PAPER)
    chosen = sites.choose_sites(source, Area(min_latitude=26), 5, 0)
    latitudes = SkyCoord([(each.ra, each.dec) for each in chosen], unit="deg").galactic.b.deg
    assert len(chosen) == 5 and 25.5 < latitudes.min() < 27.5 and latitudes.max() > 32
    assert all(HostField(each).field.coverage > 0.9 for each in chosen)


def test_synthetic_fields_lie_on_the_papers_lines_of_sight():
    chosen = sites.synthetic_sites(14, PAPER, 0, 10)
    at = SkyCoord([(each.ra, each.dec) for each in chosen], unit="deg").galactic
    assert sorted(at.b.deg.round()) == sorted(2 * [10, 20, 30, 40, 50, 70, 90])
    assert set(at.l.deg[at.b.deg < 89].round()) == {90, 350}
    assert {each.n_stars for each in chosen} >= {1500, 100_000}
    assert max(each.n_stars for each in sites.synthetic_sites(14, PAPER, 0, 20)) == 20_000
