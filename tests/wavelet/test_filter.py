"""The fast filter against the direct one, and both against the authors' output."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gaiaphase.detect.paper.background import drawn_moments
from gaiaphase.settings import Filter, Settings
from gaiaphase.wavelet.direct import direct_filter
from gaiaphase.wavelet.fast import Boxes, fast_filter
from gaiaphase.wavelet.operators import cube_moments, filter_terms
from gaiaphase.wavelet.regions import whole_cubes
from tests.helpers import real_field


def fast_cube(cells, settings):
    fast = fast_filter(settings)
    cube = np.full((settings.bins,) * 4, np.nan, dtype=np.float32)
    for _, tiles, values in fast.evaluate(fast.prepare([cells]), whole_cubes(1, 0, settings.bins)):
        for low, high, tile in zip(tiles.low, tiles.high, values, strict=True):
            cube[tuple(map(slice, low, high))] = tile[tuple(map(slice, high - low))]
    return cube


def clumpy_cells(count, bins, rng):
    even = rng.uniform(0, bins, (count, 4))
    clump = rng.normal(rng.uniform(0, bins, 4), rng.uniform(0.1, 3), (count // 2, 4))
    return np.clip(np.vstack([even, clump]), 0, bins - 1).astype(int)


@st.composite
def filters(draw):
    levels = draw(st.integers(1, 3))
    names = st.sampled_from(["bior5.5", "haar", "db2", "sym4", "bior2.2"])
    return Filter(
        bins=draw(st.integers(8, 21)),
        wavelets=draw(st.lists(names, min_size=1, max_size=2)),
        levels=levels,
        scales=draw(st.lists(st.integers(0, levels - 1), unique=True)),
        factor=draw(st.sampled_from([0.5, 1, 10, 100])),
        smoothing=draw(st.sampled_from([0, 0.7, 1.5, 3])),
        layout=draw(st.sampled_from(["4d", "authors"])),
    )


@given(filters(), st.sampled_from([1, 7, 300, 20_000]), st.integers(0, 1000))
def test_fast_equals_direct(settings, count, seed):
    cells = clumpy_cells(count, settings.bins, np.random.default_rng(seed))
    direct = direct_filter(cells, settings)
    assert np.abs(fast_cube(cells, settings) - direct).max() <= 1e-5 * np.abs(direct).max()


@pytest.mark.parametrize("layout", ["4d", "authors"])
def test_fast_equals_direct_where_terms_have_cores_and_a_limited_reach(layout):
    settings = Filter(bins=48, layout=layout)
    assert fast_filter(settings).broad and fast_filter(settings).reach[0] < 24
    cells = clumpy_cells(2000, 48, np.random.default_rng(0))
    direct = direct_filter(cells, settings)
    assert np.abs(fast_cube(cells, settings) - direct).max() <= 1e-5 * direct.max()


def test_boxes_of_several_fields_equal_slices_of_their_cubes():
    settings, rng = Filter(bins=48), np.random.default_rng(1)
    fields = [clumpy_cells(count, 48, rng) for count in (3, 900)]
    cubes = [fast_cube(cells, settings) for cells in fields]
    low = rng.integers(0, 40, (30, 4))
    boxes = Boxes(np.arange(30) % 2, low, np.minimum(low + rng.integers(1, 14, (30, 4)), 48))
    fast, seen = fast_filter(settings), []
    for owner, tiles, values in fast.evaluate(fast.prepare(fields), boxes):
        seen += owner.tolist()
        for field, start, stop, tile in zip(
            tiles.field, tiles.low, tiles.high, values, strict=True
        ):
            expected = np.zeros(tile.shape)
            expected[tuple(map(slice, stop - start))] = cubes[field][tuple(map(slice, start, stop))]
            np.testing.assert_allclose(tile, expected, atol=1e-6 * cubes[field].max())
    assert sorted(seen) == list(range(30))


@pytest.mark.parametrize("name", ["auriga", "southpole"])
def test_authors_layout_matches_their_voxels(unpublished, name):
    golden = np.loadtxt(unpublished / "golden" / f"{name}_voxels.csv", delimiter=",", skiprows=1)
    cells = real_field(unpublished, f"wide_{name}_dr3.fits").cells()
    assert len(cells) == {"auriga": 9770, "southpole": 6337}[name]
    fast, low = fast_filter(Filter(layout="authors")), golden[:, :4].astype(int)
    ours, boxes = np.zeros(len(low)), Boxes(np.zeros(len(low), int), low, low + 1)
    for owner, _, values in fast.evaluate(fast.prepare([cells]), boxes):
        ours[owner] = values[:, 0, 0, 0, 0]
    assert np.abs(ours - golden[:, 4]).max() <= 1e-5 * golden[:, 4].max()


@pytest.mark.parametrize("layout", ["4d", "authors"])
def test_closed_form_moments_match_fields_drawn_and_filtered_directly(layout):
    settings = Filter(bins=20, levels=2, scales=(1,), smoothing=1, layout=layout)
    u, v = np.indices((20, 20))
    expected = 30 * np.exp(-((u - 7) ** 2 + (v - 12) ** 2 / 2) / 20)
    rng, cubes = np.random.default_rng(0), []
    for _ in range(25):
        counts = rng.poisson(np.broadcast_to(expected / 400, (20,) * 4))
        cells = np.repeat(np.argwhere(counts), counts[counts > 0], axis=0)
        cubes.append(direct_filter(cells, settings))
    mean, std = cube_moments(filter_terms(settings), expected)
    assert std == pytest.approx(np.std(cubes), rel=0.01)
    assert mean == pytest.approx(np.mean(cubes), rel=0.02)
    drawn = drawn_moments(expected, Settings(filter=settings), rng)
    assert drawn == pytest.approx((mean, std), rel=0.1)
