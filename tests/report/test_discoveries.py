"""The report leads with the targets, or with the known object that was searched for."""

import json

from gaiaphase import make_lists, write_report
from gaiaphase.report.discoveries import Discoveries
from tests.lists.conftest import own_cache  # noqa: F401
from tests.lists.support import HTML, fake_run, reference_folder
from tests.report.test_page import visit

FITTED = {"method": "likelihood", "distance": 50, "m_v": -4, "ellipticity": 0, "position_angle": 0}


def searched_at(run, ra, dec):
    record = json.loads((run / "run.json").read_text())
    (run / "run.json").write_text(json.dumps(record | {"area": {"ra": ra, "dec": dec}}))


def cells(page, table, place):
    return page.locator(f"#{table} tbody td:nth-child({place})").all_text_contents()


def test_dwarfs_lead_wherever_they_lie_and_each_table_has_its_own_controls(tmp_path, browser_page):
    # A known dwarf, 28 clusters, a dwarf in the Galactic plane, and noise.
    ra, dec = [180] * 29 + [300, 180], [15, *range(21, 49), 30, 60]
    figures = {"r_half": [10] + [0.2] * 28 + [10, 10], "p_field": [1e-9] * 30 + [0.5]}
    run = fake_run(tmp_path / "run", ra, dec, **FITTED, **figures)
    lists = make_lists(run, reference=reference_folder(tmp_path / "ref", (HTML, 180, 15, 9, 1, -1)))
    assert 30 not in lists.clean["candidate_id"]
    assert list(Discoveries.of(lists).leading(99)) == [30, *range(2, 30), 1, 31]
    visit(page := browser_page, write_report(run, top=1, members_only=True))

    assert page.locator("section").first.get_attribute("id") == "new"
    assert cells(page, "new-table", 3) == ["dwarf"] + ["cluster"] * 24
    assert page.get_attribute("#new-table a", "href") == "#candidate-30"
    assert "target: dwarf" in page.inner_text("#candidate-30 h3")
    assert "low latitude" in page.inner_text("#candidate-30 h3")
    assert cells(page, "known-table", 2) == [HTML]
    page.select_option("#new-list", "dwarf")
    assert cells(page, "new-table", 1) == ["30"]
    assert cells(page, "table", 1) == list(map(str, range(1, 26)))
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") == 390


def test_a_known_dwarf_at_the_searched_position_is_named_and_drawn_first(tmp_path, browser_page):
    run = fake_run(tmp_path / "run", 180, [25, 20], **FITTED, r_half=5)
    dwarfs = (HTML, 180, 20, 5, 1, -1), ("Missed I", 180, 40, 5, 1, -1)
    reference, page = reference_folder(tmp_path / "ref", *dwarfs), browser_page
    searched_at(run, 180, 20.01)
    visit(page, write_report(run, top=1, members_only=True, reference=reference))
    assert page.locator("section h2").first.inner_text() == f"{HTML} is found"
    assert page.locator("article").count() == page.locator("#sought #candidate-2").count() == 1

    page.requests.clear()
    searched_at(run, 180, 40)
    visit(page, write_report(run, top=0, reference=reference))
    assert page.inner_text("#sought h2") == "Missed I is not found"

    fake_run(run, 180, 40, **FITTED, r_half=5, p_field=0.5)
    searched_at(run, 180, 40)
    path = write_report(run, top=0, reference=reference)
    assert "Missed I has only a weak match" in path.read_text("utf-8")
    assert "<b>0</b>known objects found, and 1 with only a weak match" in path.read_text("utf-8")
