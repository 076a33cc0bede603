import numpy as np
import pytest
from astropy.table import Table

import gaiaphase
from gaiaphase import InputError, Settings
from gaiaphase.report.profile import ring_areas
from gaiaphase.report.sky_map import MIDDLE
from gaiaphase.report.stages import peaks
from gaiaphase.stellar.population import old_population
from gaiaphase.wavelet.direct import direct_filter
from tests.helpers import field_of, plain_sky
from tests.lists.conftest import own_cache, reference  # noqa: F401
from tests.lists.support import HTML, fake_run, reference_folder

CLUMP = (180.5, 39.7, 2.0, -3.0)
SMALL = {"filter": {"bins": 32, "levels": 3, "scales": [1, 2], "smoothing": 1.0}}


@pytest.fixture(scope="module")
def stars():
    return plain_sky(180, 40, 2.5, [CLUMP])


def dots(axes, label):
    (found,) = [each for each in axes.collections if each.get_label().startswith(label)]
    return np.asarray(found.get_offsets())


def brightest(image):
    values, (left, right, low, high) = image.get_array(), image.get_extent()
    row, column = (np.array(np.unravel_index(values.argmax(), values.shape)) + 0.5) / len(values)
    return left + column * (right - left), low + row * (high - low)


def test_projections_of_the_cube_against_the_direct_filter(stars):
    settings = Settings.load(SMALL)
    field = field_of(stars, 180, 40, settings)
    cube = direct_filter(field.cells(), settings.filter)[2:-2, 2:-2, 2:-2, 2:-2]
    for view, axes in zip(peaks(field, settings.filter), ((2, 3), (0, 1)), strict=True):
        np.testing.assert_allclose(view[2:-2, 2:-2], cube.max(axis=axes), atol=1e-4 * cube.max())
        assert np.isnan(view[:2]).all()


@pytest.mark.parametrize("plot", ["plot_stages", "plot_scales"])
def test_a_clump_shows_where_it_is(stars, plot):
    figure = getattr(gaiaphase, plot)(stars, ra=180, dec=40, settings=SMALL)
    shown = [axes for axes in figure.axes if axes.images]
    assert len(shown) == 6
    for axes in shown:
        on_sky = axes.xaxis_inverted()
        expected = (0.5 * np.cos(np.radians(39.7)), -0.3) if on_sky else CLUMP[2:]
        assert brightest(axes.images[0]) == pytest.approx(expected, abs=0.13 if on_sky else 0.5)
    with pytest.raises(InputError, match="too few stars"):
        getattr(gaiaphase, plot)(stars, ra=0, dec=0)


def test_a_candidate_without_photometry_in_its_field(stars, reference):  # noqa: F811
    run = gaiaphase.search(stars, ra=180, dec=40, method="paper")
    lists = gaiaphase.make_lists(run, reference=reference, rr_lyrae=Table({"source_id": [2**41]}))
    sky, motion, colour, profile = gaiaphase.plot_candidate(lists, inputs=stars).axes
    members = run.members[run.members["candidate_id"] == 1]
    np.testing.assert_array_equal(dots(motion, "members"), np.c_[members["pmra"], members["pmdec"]])
    east = (members["ra"] - run.candidates["ra"][0]) * np.cos(np.radians(members["dec"]))
    np.testing.assert_allclose(dots(sky, "members")[:, 0], east, atol=1e-4)
    assert sky.xaxis_inverted() and len(dots(sky, "RR Lyrae")) == 1
    assert "No member has" in colour.texts[0].get_text() and not colour.lines
    density, edges, _ = profile.patches[0].get_data()
    areas = np.pi * np.diff([0, *edges[1:] ** 2])
    assert density @ areas == pytest.approx(len(members))
    with pytest.raises(InputError, match="candidate 0"):
        gaiaphase.plot_candidate(lists, 0)


def test_the_isochrone_lies_at_the_fitted_distance_and_names_stay_text(tmp_path):
    run = fake_run(tmp_path / "run", 180, 40, method="likelihood", distance=100)
    members = Table.read(run / "members.parquet")
    members["bp_rp"], members["phot_g_mean_mag"] = 1.0, 19.0
    members.write(run / "members.parquet", overwrite=True)
    folder = reference_folder(tmp_path / "reference", (HTML, 180, 40, 1, 0, 0))
    lists = gaiaphase.make_lists(run, reference=folder)
    with pytest.warns(gaiaphase.GaiaphaseWarning, match="only members"):
        figure = gaiaphase.plot_candidate(lists)
    (line,) = figure.axes[2].lines
    assert np.nanmin(line.get_ydata()) == pytest.approx(old_population().m_g.min() + 20, abs=0.02)
    assert HTML in figure.get_suptitle() and figure.png(30).startswith(b"\x89PNG")


def test_rings_count_only_the_covered_area():
    x, y = np.array([[0, -9], [0, 9], [9, 9], [9, -9]], dtype=float).T
    areas = ring_areas(np.array([0, 1, 3, 20, 30.0]), x, y)
    assert areas[:2] == pytest.approx([np.pi / 2, 4 * np.pi], rel=0.02)
    assert np.isnan(areas[2:]).all() and np.isnan(ring_areas(np.arange(3.0), x[:2], y[:2])).all()


def test_the_map_and_the_histogram_show_the_lists(tmp_path, reference):  # noqa: F811
    run = fake_run(tmp_path / "run", [150, 200, 30, 20], [30, 50, -30, 70], sigma_w=[20, 5, 30, 40])
    lists = gaiaphase.make_lists(run, reference=reference)
    (axes,) = gaiaphase.plot_sky(run).axes
    np.testing.assert_allclose(np.degrees(dots(axes, "clean")), [[MIDDLE - 150, 30]])
    assert len(dots(axes, "removed")) == 3
    ticks = zip(axes.get_xticks(), axes.get_xticklabels(), strict=True)
    assert {round(np.degrees(x)): label.get_text() for x, label in ticks}[MIDDLE - 120] == "120°"
    (axes,) = gaiaphase.plot_significance(lists).axes
    assert [steps.get_data().values.sum() for steps in axes.patches] == [4, 3, 2, 1, 1, 1]
    fake_run(run, 150, 30)
    with pytest.raises(InputError, match="has changed since"):
        gaiaphase.plot_candidate(lists)
