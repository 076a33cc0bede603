"""The report of `measure`, on a real folder whose results are chosen here."""

import csv
import shutil
import socket

import numpy as np
import pyarrow as pa
import pytest
from astropy.table import Table

import gaiaphase
from gaiaphase import InputError, Settings, write_report
from gaiaphase.measurement import assessment, outcome
from gaiaphase.measurement.outcome import FLAGS, Measurement
from gaiaphase.references import downloads
from gaiaphase.references.downloads import References
from gaiaphase.report.corner_plot import draw_corner
from gaiaphase.report.size_luminosity import draw_size_luminosity, known_sizes
from gaiaphase.report.target_pages import draw_target
from gaiaphase.report.target_text import ReportedTarget, target_table
from tests.helpers import plain_sky
from tests.lists.conftest import own_cache  # noqa: F401
from tests.lists.support import BIG_ID, HTML, fake_run
from tests.report.test_page import column, rows, visit

FOUND = {"p_target": 1e-9, "ts": 80, "ra": 30.1, "dec": -20, "pmra": 2, "pmdec": 1, "scale": 2}
FOUND |= {"pmra_error": 0.0312, "pmdec_error": 0.04, "r_half": 4, "r_half_error": 0.4}
FOUND |= {"ellipticity": 0.2, "position_angle": 40, "distance": 86, "distance_error": 5}
FOUND |= {"m_v": -5, "m_v_error": 0.3, "pmra_second": -1.5, "pmdec_second": 3, "p_second": 0.002}
LIMITS = {"p_target": 0.4, "n_members_limit": 6.2, "m_v_limit": -3.1, "limit_distance": 100}


def assess(cut_out, expected, **_):
    field = cut_out(expected.ra, expected.dec, 2)
    if field.is_empty:
        return Measurement(outcome.NOT_COVERED)
    if expected.dec != -20:
        return Measurement(outcome.NOT_DETECTED, LIMITS, field)
    members = np.flatnonzero(field.column("phot_g_mean_mag") < 20)
    probability = np.where(field.column("phot_g_mean_mag", members) < 16.15, 0.5, 1)
    probability = probability - (20 - field.column("phot_g_mean_mag", members)) / 1000
    draws = np.random.default_rng(0).normal((2, 1), 0.04, (500, 2)).T
    samples = dict(zip(("pmra", "pmdec"), draws, strict=True))
    figures = FOUND | dict.fromkeys(FLAGS, True)
    return Measurement(
        outcome.DETECTED, figures, field, members, probability, samples, "NOT CALIBRATED"
    )


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """The clump's 40 stars have the ids from `BIG_ID`, brightest first."""
    stars = plain_sky(30, -20, 1.2, [(30.1, -20, 2, 1)])
    count = np.arange(len(stars)) - len(stars) + 40
    stars = stars.set_column(0, "source_id", pa.array(BIG_ID + count))
    stars = stars.append_column("phot_g_mean_mag", [np.where(count < 0, 20.5, 16 + count / 10)])
    names = ["../blank", HTML, "bad", "far"]
    targets = Table({"name": names, "ra": [29.5, 30.1, 30, 200], "dec": [-20.4, -20, 95, 40]})
    with pytest.MonkeyPatch.context() as patch, pytest.warns(match="1 of the targets, NOT CAL"):
        patch.setattr(assessment, "assess", assess)
        options = {"targets": targets, "rr_lyrae": Table({"source_id": [BIG_ID + 3]}), "workers": 0}
        return gaiaphase.measure(stars, tmp_path_factory.mktemp("measured"), **options).path


@pytest.fixture
def folder(measured, tmp_path):
    return shutil.copytree(measured, tmp_path / "measured")


@pytest.fixture
def sizes(tmp_path):
    head = "name,ra,dec,rhalf_physical,M_V,distance\n"
    lines = {"dwarf_all": "$\\nope$,30.11,-20,120,-5.5,90\nRemote,0,0,500,-12,4000"}
    lines |= dict.fromkeys(("gc_harris", "gc_mw_new", "gc_dwarf_hosted"), "Ball,0,0,3,-7,9")
    lines |= {"gc_ambiguous": "Speck,0,0,5,0,30\nVague,0,0,,-1,30"}
    for table, text in lines.items():
        (tmp_path / f"lvdb_{table}.csv").write_text(head + text)
    return tmp_path


def target(status=outcome.DETECTED, **figures):
    row = {"target_id": 1, "name": "a", "message": None, "target_ra": 30.1, "target_dec": -20}
    return ReportedTarget.of(row | {"status": status} | figures)


def test_the_pages_in_a_browser(folder, sizes, browser_page):
    page = browser_page
    page.set_viewport_size({"width": 360, "height": 700})
    visit(page, write_report(folder, reference=sizes))
    names = sorted(path.name for path in (folder / "report").iterdir())
    assert names == ["index.html", "target-1.html", "target-2.html"]
    assert column(page, "name") == [HTML, "../blank", "bad", "far"]
    assert column(page, "pmra") == ["2.000 ± 0.031", "", "", ""]
    _, limits, bad, far = column(page, "notes")
    assert "fewer than 6.2 members, and no brighter than M_V = -3.1 at 100 kpc" in limits
    assert "dec" in bad and "no stars there" in far
    assert page.locator("#table a").count() == 2
    for link in page.locator(".links a").all():
        assert (folder / "report" / link.get_attribute("href")).is_file()
    assert page.evaluate("document.documentElement.scrollWidth") == 360

    page.click("#table a")
    page.wait_for_load_state()
    assert page.inner_text("h1") == HTML and page.locator("img").count() == 6
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.locator(".panels img").first.bounding_box()["width"] > 280
    cautions = page.locator(".warnings p").all_text_contents()
    assert len(cautions) == len(FLAGS) and "(-1.50, +3.00) mas/yr" in cautions[1]
    assert "100.1 pc" in page.inner_text("#result") and page.locator(".lacking").count() == 0
    ids = [str(BIG_ID + number) for number in (*range(2, 40), 0, 1)]
    assert page.locator("#members td:first-child").all_text_contents() == ids[:15]
    assert page.locator(".variable td:first-child").all_text_contents() == [str(BIG_ID + 3)]
    saved = []
    for link in page.locator("a[download]").all():
        with page.expect_download() as download:
            link.click()
        saved.append(download.value.path().read_text(encoding="utf-8"))
    assert [star["source_id"] for star in csv.DictReader(saved[0].splitlines())] == ids
    assert saved[1] == gaiaphase.open_measurements(folder).region_file(2).read_text("utf-8")

    page.goto((folder / "report" / "target-1.html").as_uri())
    text = page.inner_text("main")
    assert "no brighter than M_V = -3.1" in text and "pmra" not in text and "Posterior" not in text
    assert page.errors == []


def test_top_bounds_the_pages_and_a_dead_server_is_survived(folder, monkeypatch):
    (folder / "report").mkdir()
    for name in ("target-1.html", "target-notes.html"):
        (folder / "report" / name).touch()
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        monkeypatch.setattr(downloads, "BASE_URL", f"http://127.0.0.1:{unheard.getsockname()[1]}")
        monkeypatch.setattr(downloads, "PAUSES", ())
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        path = write_report(folder, top=1, members_only=True, download=True)
    names = sorted(page.name for page in path.parent.iterdir())
    assert names == ["index.html", "target-2.html", "target-notes.html"]
    assert len(rows(path)) == 4 and "1 of the 2 measured" in path.read_text(encoding="utf-8")
    text = path.with_name("target-2.html").read_text(encoding="utf-8")
    assert "No known objects are drawn" in text and "server does not answer" in text
    assert "downloads are off" in known_sizes(References(download=False)).lacking
    with pytest.raises(InputError, match="takes no --input"):
        write_report(folder, inputs="stars.csv")


def test_a_target_among_the_known_objects(sizes):
    known = known_sizes(References(sizes))
    figure = draw_size_luminosity(target(**FOUND).figures, known)
    (axes,) = figure.axes
    assert [len(each.get_offsets()) for each in axes.collections[:3]] == [1, 3, 1]
    assert axes.lines[0].get_xydata()[0] == pytest.approx([100.07, -5], abs=0.01)
    assert axes.collections[-1].get_label() == "listed: $\\nope$" and figure.png(30)
    assert axes.yaxis_inverted()
    assert draw_size_luminosity(target(**FOUND | {"distance": None}).figures, known) is None
    (sizes / "lvdb_gc_harris.csv").unlink()
    assert known_sizes(References(sizes)).lacking.startswith("Some known objects are not drawn")


def test_the_corner_plot_spans_ra_zero_and_leaves_out_what_does_not_vary():
    draws = np.random.default_rng(0).normal(0, 0.01, 500)
    samples = {"ra": draws, "dec": 60 + draws[::-1], "distance": draws * np.nan, "m_v": draws * 0}
    _, pair, _ = draw_corner(samples, 359.999, 60).axes
    assert pair.get_xlim() == pytest.approx((-0.9, 0.9), abs=0.3)
    assert pair.get_ylim() == pytest.approx((-1.8, 1.8), abs=0.5)
    assert draw_corner({"ra": draws[:0], "dec": draws[:0]}, 0, 0) is None


def test_thinned_stars_count_by_their_weight_and_no_detection_shows_no_motion():
    stars = plain_sky(30.1, -20, 0.4, density=20_000)
    stars = stars.append_column("weight", [np.full(len(stars), 3.0)])
    blank = target(outcome.NOT_DETECTED, **FOUND, flag_second_mode=True)
    _, motion, colour, profile = draw_target(blank, pa.table({}), stars, Settings()).axes
    assert not motion.patches and len(motion.collections) == 2
    assert "No star has" in colour.texts[0].get_text()
    assert profile.lines[0].get_ydata()[-1] == pytest.approx(3 * 20_000 / 3600, rel=0.1)
    assert set(blank.facts()) == {"p_target", "ts"}


def test_a_search_s_candidate_is_judged_by_p_field():
    chosen = target(**FOUND, candidate_id=4, p_field=0.3)
    assert chosen.is_from_run and chosen.chance == 0.3 and target(**FOUND).chance == 1e-9
    assert target_table([chosen], [])["heads"][3:5] == ["p_field", "p_target"]


def test_every_kind_of_page_acknowledges_esa(folder, tmp_path):
    run = fake_run(tmp_path / "run", 180, 20)
    with pytest.warns(gaiaphase.GaiaphaseWarning):
        pages = [write_report(run, top=0), *write_report(folder, top=1).parent.glob("*.html")]
    assert len(pages) == 3
    for text in (" ".join(page.read_text("utf-8").split()) for page in pages):
        assert "data from the European Space Agency (ESA) mission Gaia" in text
        assert "Gaia Multilateral Agreement" in text and "CC BY-NC 3.0 IGO" in text
