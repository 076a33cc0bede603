"""The screen against evaluating every voxel. A benchmark does the same on hundreds of fields."""

import numpy as np
import pytest

from gaiaphase.detect.methods import search_fields
from gaiaphase.settings import Filter
from gaiaphase.wavelet.fast import Boxes, fast_filter
from gaiaphase.wavelet.regions import refine
from gaiaphase.wavelet.screen import ALLOWANCE, BLOCK, STRIDE, screen_for
from tests.helpers import PAPER, real_field
from tests.support.screen import KINDS, changed, compare, varied_field


@pytest.mark.parametrize("number", range(len(KINDS)))
def test_no_region_is_lost_even_with_the_threshold_just_under_its_peak(number):
    # These sizes end the coarse grid in each of the three possible ways.
    bins = (96, 97, 98)[number % 3]
    counts = compare(varied_field(number, PAPER.updated({"filter.bins": bins})), probes=2)
    assert counts["lost"] == 0


@pytest.mark.parametrize("name", ["dwarf_fornax_dr2.vot", "wide_southpole_dr3.fits"])
def test_real_fields_give_the_same_candidates_and_members_without_the_screen(shared, name):
    field = real_field(shared, name)
    [screened], [full] = search_fields([field]), search_fields([changed(field, screen=False)])
    assert len(screened) == len(full) > 0
    for one, other in zip(screened, full, strict=True):
        assert np.array_equal(one.members, other.members)
        assert one.figures == pytest.approx(other.figures, nan_ok=True)


def test_interpolation_stays_within_its_margin_round_a_bright_clump():
    settings, cells = Filter(), varied_field(KINDS.index("moat"), PAPER).cells()
    fast = fast_filter(settings)
    screen, fields = screen_for(fast), fast.prepare([cells])
    sharp, broad = screen.grids(fields)
    brightest = np.array(np.unravel_index(sharp.argmax(), sharp.shape)[1:]) // BLOCK
    first = np.clip(brightest - 3, 1, len(screen.stencils) - 9)
    blocks = first[:, None] + np.indices((7,) * 4).reshape(4, -1)
    origin = screen.nodes[first * BLOCK] - 1
    box = Boxes(np.zeros(1, int), origin[None], origin[None] + 7 * BLOCK * STRIDE)
    tiles = sorted(fast.evaluate(fields, box), key=lambda tile: tile[1].low[0, 2])
    exact = np.concatenate([values[0] for *_, values in tiles], axis=2)
    values, margins = screen.estimate((sharp + broad)[0], blocks)
    for block, value, margin in zip(blocks.T, values, margins, strict=True):
        low = screen.nodes[block * BLOCK] - 1 - origin
        error = exact[tuple(map(slice, low, low + BLOCK * STRIDE))] - value
        # No threshold is below the peak of one star, 0.03.
        assert error.max() < margin + ALLOWANCE * 0.03


def test_a_region_is_followed_from_its_peak_and_its_neighbours_are_not():
    # Two slanting lines of points, each of which crosses the other's bounding box.
    steps = np.repeat(np.arange(45), np.linspace(30, 20, 45).astype(int))
    cells = np.vstack([np.add.outer(steps, [x, y, 0, 0]) for x, y in ((10, 10), (40, 18))])
    cells[:, 2:] = 48
    fast, level = fast_filter(Filter()), np.ones(1)
    box = Boxes(np.zeros(1, int), np.array([[6, 6, 46, 46]]), np.array([[25, 25, 50, 50]]))
    [regions] = refine(fast, fast.prepare([cells]), box, level, level)
    assert len(regions) == 1
    assert (regions.low[0, :2] <= 10).all() and (regions.high[0, :2] >= 55).all()


@pytest.mark.parametrize(
    "change",
    [{"smoothing": 1.5}, {"wavelets": ("haar",)}, {"scales": (1,)}, {"factor": 0.5}, {"bins": 64}],
)
def test_a_filter_that_the_bound_does_not_cover_has_no_screen(change):
    assert screen_for(fast_filter(Filter(**change))) is None


@pytest.mark.parametrize("layout", ["4d", "authors"])
def test_the_papers_filter_has_one(layout):
    assert len(screen_for(fast_filter(Filter(layout=layout))).nodes) == 29
