"""One mock in one field, and the choice of fields."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from astropy.coordinates import SkyCoord

import gaiaphase
from gaiaphase.analysis import sites
from gaiaphase.analysis.empty_skies import SyntheticSky
from gaiaphase.analysis.injection import FIRST_MOCK_ID, HostField, Injection
from gaiaphase.analysis.matching import Place, Significance
from gaiaphase.detect.detection import Detection
from gaiaphase.mocks.dwarf import Dwarf
from gaiaphase.pipeline.inputs import open_input
from gaiaphase.pipeline.loading import table_of
from gaiaphase.pipeline.plan import Area
from gaiaphase.settings import Settings
from gaiaphase.sky.coverage import Covered
from gaiaphase.sky.projection import separation
from gaiaphase.stellar.survey import survey
from gaiaphase.tables.stars import apply_cuts, floats
from tests.helpers import PAPER, field_of, plain_sky

DWARF = Dwarf(150.1, 20.1, m_v=-5.5, r_half=60, distance=50, pmra=1.0, pmdec=-1.0)


def trial_in(stars, settings=PAPER):
    host = HostField(sites.site_at(open_input(stars, settings), 0, 150, 20))
    return Injection(host, host.search(), Significance().resolved(settings))


def rng():
    return np.random.default_rng(3)


@pytest.fixture(scope="module")
def trial():
    return trial_in(plain_sky(150, 20, 1.5))


@pytest.mark.parametrize(
    ("method", "dwarf", "scale"),
    [
        ("paper", DWARF, None),
        ("likelihood", replace(DWARF, ra=150.55, dec=20.3, r_half=200), 2),
        ("likelihood", Dwarf(150.4, 20.1, -7.5, 1500, 80, pmra=0.3, pmdec=-0.3), 8),
    ],
    ids=["paper", "compact", "wide"],
)
def test_a_mocks_row_is_what_a_search_of_the_same_stars_gives(method, dwarf, scale):
    settings = Settings.load({"method": method, "release": "dr3", "likelihood": {"scales": [2, 8]}})
    stars = table_of(SyntheticSky(150, 20, 1200, settings, [0], 8)(150, 20, 8, deep=True))
    trial = trial_in(stars, settings)
    row, added = trial.run(dwarf, rng()), trial.host.draw(dwarf, rng())
    run = gaiaphase.search([stars, added], ra=150, dec=20, settings=settings, workers=0)
    found, members = run.candidates[0], run.members[run.members["candidate_id"] == 1]
    if method == "likelihood":
        assert (row["ts"], row["p_field"], scale) == (found["ts"], found["p_field"], found["scale"])
        members = members[members["probability"] >= 0.5]
    else:
        assert (row["sigma_w"], row["sigma_p"]) == (found["sigma_w"], found["sigma_p"])
    own = np.isin(members["source_id"], added["source_id"]).sum()
    assert row["recovered"] and not row["chance"]
    assert row["n_observed"] == len(added) > 80
    assert (row["completeness"], row["purity"]) == (own / len(added), own / len(members))


def test_a_synthetic_sky_gives_overlapping_fields_the_same_even_stars():
    sky = SyntheticSky(0.2, 88, 1000, Settings(), [0], 8)
    middle, beside, deep = sky(0.2, 88, 2), sky(340, 88.3, 2), sky(0.2, 88, 8, deep=True)
    ids = [set(table_of(each)["source_id"].to_pylist()) for each in (middle, beside, deep)]
    assert len(ids[0] & ids[1]) > 300 and ids[0] | ids[1] < ids[2]
    assert [len(middle), len(beside), len(deep) / 16] == pytest.approx([1000] * 3, rel=0.08)
    assert (
        sky(0.2, 88, 8).column("phot_g_mean_mag").max() < 20 < deep.column("phot_g_mean_mag").max()
    )


def test_a_match_across_the_pole_moves_the_opposite_way():
    place = Place(ra=10, dec=89.95, pmra=2, pmdec=1, size=0.1)
    across = {"ra": 190, "dec": 89.95}
    same, opposite = (Detection([], across | {"pmra": s * 2, "pmdec": s}) for s in (-1, 1))
    assert place.matches([opposite, same]) == [same]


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
    members = FIRST_MOCK_ID + np.arange(-5, own_stars)
    row = replace(trial, before=[]).judge(DWARF, 80, [Detection(members, figures | change)])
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
    added = host.draw(replace(DWARF, m_v=-9, r_half=600), rng())
    assert added.column_names == ["source_id", *host.field.columns]
    reach = separation(added["ra"].to_numpy(), added["dec"].to_numpy(), 150, 20)
    assert 0.48 < reach.max() < 0.5
    centres = np.array([host.draw_centre(np.random.default_rng(n)) for n in range(30)])
    assert 0.4 < separation(*centres.T, 150, 20).max() < 0.5


def test_mocks_share_an_earlier_cut_in_parallax():
    stars = plain_sky(150, 20, 0.5)
    stars = stars.set_column(5, "parallax", [rng().uniform(-0.5, 0.1, len(stars))])
    host = HostField(sites.site_at(open_input(stars, PAPER), 0, 150, 20))
    parallax = host.draw(DWARF, rng())["parallax"].to_numpy()
    assert len(parallax) > 30 and parallax.max() < 0.1


def test_no_star_of_a_mock_counts_as_a_blend():
    stars = gaiaphase.draw_field(150, 20, 1000, rng())
    stars = stars.append_column("phot_bp_rp_excess_factor", [np.full(1000, 1.35)])
    added = HostField(sites.site_at(open_input(stars, PAPER), 0, 150, 20)).draw(DWARF, rng())
    columns = (floats(added, n) for n in ("phot_bp_rp_excess_factor", "bp_rp", "phot_g_mean_mag"))
    assert len(added) > 80 and not survey("dr3").is_blended(*columns).any()


def test_a_hole_is_not_covered_and_a_bright_dwarf_makes_none():
    stars = plain_sky(150, 20, 0.9, density=1500)
    stars = stars.filter(separation(stars["ra"], stars["dec"], 150, 20.4) > 0.25)
    bright = plain_sky(150, 19.6, 0.1, density=500_000, seed=1)
    points = rng().uniform(-1, 1, (4000, 2))
    radius, hole = np.hypot(*points.T), np.hypot(*(points - [0, 0.4]).T)
    for table in (stars, pa.concat_tables([stars, bright])):
        field = field_of(table, 150, 20)
        covered = Covered(field.points, field.coverage)(points)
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
        assert sum(len(HostField(each).field) for each in chosen) == len(
            apply_cuts(stars, PAPER.cuts)[0]
        )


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
