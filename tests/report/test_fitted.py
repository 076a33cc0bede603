"""What is drawn of a fit lies on the stars that were fitted."""

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from scipy.spatial import KDTree

import gaiaphase
from gaiaphase.pipeline.inputs import open_input
from gaiaphase.report import cards
from gaiaphase.report.candidate import field_of
from gaiaphase.report.target_pages import draw_target
from gaiaphase.report.target_text import ReportedTarget
from gaiaphase.stellar.extinction import extinction
from gaiaphase.tables.stars import by_name, floats
from tests.lists.conftest import own_cache, reference  # noqa: F401
from tests.report.test_figures import dots

CENTRE = {"ra": 150, "dec": 30}


@pytest.fixture(scope="module")
def stars(tmp_path_factory):
    """A flattened dwarf behind 0.3 mag of reddening, in a table that does not say so."""
    folder = tmp_path_factory.mktemp("sky")
    shape = {"ellipticity": 0.6, "position_angle": 30, "pmra": 0.5, "pmdec": -1}
    dwarf = gaiaphase.Dwarf(150, 30, m_v=-6.5, r_half=90, distance=55, **shape)
    gaiaphase.simulate(folder, **CENTRE, radius=0.7, dwarfs=[dwarf], workers=0)
    table = ds.dataset([str(path) for path in folder.rglob("Npix*.parquet")]).to_table()
    dimming, redder = extinction(1.0, 1.0)
    columns = {name: column for name, column in by_name(table).items() if name != "ebv"}
    columns["bp_rp"] = floats(table, "bp_rp") + 0.3
    columns["phot_g_mean_mag"] = floats(table, "phot_g_mean_mag") + 0.3 * dimming / redder
    return pa.table(columns)


def check(figure):
    sky, motion, colour, _ = figure.axes
    members = np.asarray(colour.collections[-1].get_offsets())
    (line,) = colour.lines
    points = line.get_xydata()[np.isfinite(line.get_ydata())]
    bright = members[members[:, 1] < 19.8]
    assert len(bright) > 20
    assert np.median(KDTree(points).query(bright)[0]) < 0.04
    assert "reddened by 0.3" in line.get_label() or "reddened by 0.2" in line.get_label()

    places, (outer, half_light) = dots(sky, "members"), sky.patches
    assert half_light.angle == pytest.approx(90 - 30, abs=10)
    for ellipse, share in ((half_light, 0.5), (outer, 0.93)):
        inside = ellipse.contains_points(sky.transData.transform(places), radius=0)
        assert inside.mean() == pytest.approx(share, abs=0.08)
    assert motion.patches[0].center == pytest.approx((0.5, -1), abs=0.15)


def test_a_candidate_has_its_own_isochrone_and_ellipse(stars, reference):  # noqa: F811
    lists = gaiaphase.make_lists(gaiaphase.search(stars, **CENTRE), reference=reference)
    check(gaiaphase.plot_candidate(lists, inputs=stars))
    row = lists.rows.to_pylist()[0]
    facts = cards.card(row, lists.run.arrow("members"))["facts"]
    assert facts["M_V"] == f"{row['m_v']:.1f} ± {row['m_v_error']:.1f}"
    assert {"Ellipticity", "Position angle", "Reddening of BP−RP"} <= set(facts)


def test_a_target_has_its_own_isochrone_and_ellipse(stars):
    found = gaiaphase.measure(stars, **CENTRE, posterior=False)
    target = ReportedTarget.of(found.arrow("measurements").to_pylist()[0])
    check(draw_target(target, found.arrow("members"), found.field_stars(1), found.settings))


def test_the_field_of_a_wide_dwarf_is_drawn_as_deep_as_its_members(tmp_path):
    gaiaphase.simulate(tmp_path, **CENTRE, radius=2, workers=0)
    field = field_of(open_input(tmp_path, gaiaphase.Settings()), CENTRE | {"scale": 8})
    assert field.column("phot_g_mean_mag").max() > 20.5
