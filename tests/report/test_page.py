import csv
import json

import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy.table import Table

from gaiaphase import GaiaphaseWarning, InputError, make_lists, search, write_report
from gaiaphase.report import cards
from tests.helpers import plain_sky
from tests.lists.conftest import own_cache, reference  # noqa: F401
from tests.lists.support import BIG_ID, HTML, fake_run, reference_folder


def visit(page, path):
    page.goto(path.as_uri())
    assert page.errors == []
    assert [url for url in page.requests if not url.startswith("data:")] == [path.as_uri()]
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 300)")


def column(page, head):
    place = page.locator("#table th").all_text_contents().index(head)
    return page.locator(f"#table tbody td:nth-child({place + 1})").all_text_contents()


def rows(path):
    data = path.read_text(encoding="utf-8").split('type="application/json">')[1]
    return json.loads(data.split("</script>")[0])["rows"]


def test_the_page_in_a_browser(tmp_path, browser_page):
    page, rng = browser_page, np.random.default_rng(0)
    pmra, sigma_p = rng.uniform(-12, 12, 60).round(2), [20] * 59 + [np.nan]
    name = HTML.replace("/", "")
    run = fake_run(tmp_path / name, 180, 20 + np.arange(60) / 5, pmra=pmra, sigma_p=sigma_p)
    make_lists(
        run,
        reference=reference_folder(tmp_path / "reference", (HTML, 180, 20, 1, 0, 0)),
        confirm_with=fake_run(tmp_path / f"{name}2", 180, 32.7),
        rr_lyrae=Table({"source_id": [BIG_ID + 5 * 58]}),
        rules={"confirm_radius": 1.15},
    )
    visit(page, write_report(run, top=2, members_only=True))
    assert page.inner_text("h1") == name and column(page, "known object")[0] == HTML
    assert page.locator("img").count() == 2 + 2 * 4
    assert [card.get_attribute("id") for card in page.locator("article").all()] == [
        "candidate-59",
        "candidate-2",
    ]

    for expected in (np.sort(pmra), np.sort(pmra)[::-1]):
        page.click("#table th:has-text('pmra')")
        assert list(map(float, column(page, "pmra"))) == list(expected[:25])
    page.click("#next")
    assert list(map(float, column(page, "pmra"))) == list(expected[25:50])
    page.click("#table th:has-text('sigma_p')")
    assert "" not in column(page, "sigma_p")
    page.fill("#filter", "SIGNIF")
    assert column(page, "id") == ["60"]
    page.fill("#filter", "")
    page.select_option("#list", "gold")
    assert column(page, "id") == ["59"]

    ids = [str(BIG_ID + 5 * 58 + i) for i in range(5)]
    assert page.locator("#candidate-59 td:first-child").all_text_contents() == ids
    with page.expect_download() as download:
        page.click("#candidate-59 a[download]")
    saved = list(csv.DictReader(download.value.path().read_text().splitlines()))
    assert [star["source_id"] for star in saved] == ids
    assert [star["rr_lyrae"] for star in saved] == ["TRUE"] + ["FALSE"] * 4
    links = [a.get_attribute("href") for a in page.locator("#candidate-59 a[target]").all()]
    assert "Coord=180.00000+%2B31.60000" in links[0] and "ra=180.00000&dec=31.60000" in links[1]
    assert page.errors == []


def test_no_candidates_of_an_incomplete_run_never_selected(tmp_path, browser_page):
    run = fake_run(tmp_path / "run", [], [], pending=2, method="likelihood")
    with pytest.warns(GaiaphaseWarning):
        visit(browser_page, write_report(run))
    text = browser_page.inner_text("body")
    for words in ("has no candidates", "INCOMPLETE", "NOT APPLIED: dwarf", "select was not run"):
        assert words in text
    assert not (run / "lists").exists()


def test_lists_of_earlier_results_are_not_shown(tmp_path, reference, monkeypatch):  # noqa: F811
    run = fake_run(tmp_path / "run", 180, [20, 25])
    make_lists(run, reference=reference, rules={"sigma_w": 50})
    fake_run(run, 180, [10, 15, 30], sigma_w=[5, 20, 20])
    monkeypatch.setattr(cards, "MAX_ROWS", 2)
    with pytest.warns(GaiaphaseWarning, match="OUT OF DATE"):
        path = write_report(run, top=0, reference=reference)
    assert [(row[0], row[-1]) for row in rows(path)] == [("2", "clean"), ("3", "clean")]
    assert "holds 2 of the 3 candidates" in path.read_text(encoding="utf-8")


def test_the_input_is_checked_and_its_loss_is_survived(tmp_path, cli, reference):  # noqa: F811
    for seed in (0, 1):
        stars = plain_sky(180, 40, 1.5, [(180, 40, 2, 2)], seed=seed)
        pq.write_table(stars, tmp_path / f"{seed}.parquet")
    run = search(tmp_path / "0.parquet", tmp_path / "run", ra=180, dec=40)
    with pytest.raises(InputError, match=r"1\.parquet: does not hold the stars"):
        write_report(run, inputs=tmp_path / "1.parquet")
    with pytest.raises(InputError, match="top"):
        write_report(run, top=-1)
    (tmp_path / "1.parquet").replace(tmp_path / "0.parquet")
    done = cli("report", "run", "--top", 1, "--reference", reference)
    assert done.returncode == 0 and done.stdout == "Report: run/report/index.html\n"
    assert "Only members are drawn" in done.stderr
    assert "Only members are drawn" in (run.path / "report" / "index.html").read_text("utf-8")
