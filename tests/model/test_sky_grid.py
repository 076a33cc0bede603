"""The mask and the map of a field, against the same steps with SciPy's filters."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import maximum_filter, minimum_filter, uniform_filter

from gaiaphase.model import constants as c
from gaiaphase.model.sky_grid import SkyGrid


def plain_mask(counts):
    for window in c.GAP_WINDOWS:
        padded = np.pad(counts, window // 2)
        sums = np.rint(uniform_filter(padded, window, mode="constant") * window**2)
        if np.quantile(sums[sums > 0.5], c.GAP_QUANTILE) >= c.GAP_STARS:
            break
    inner, chosen = slice(window // 2, window // 2 + c.GRID), c.GAP_WINDOWS.index(window)
    covered = minimum_filter(sums > 0.5, window)[inner, inner]
    # The squares also shave the true border, by about the distance between stars.
    covered = maximum_filter(covered, 2 * (window // c.BORDER_CELLS) + 1)
    for narrow in c.GAP_WINDOWS[max(chosen - 2, 1) : chosen + 1]:
        covered &= ~_lanes(counts, narrow) | (counts > 0)
    return covered


def plain_density(grid, weights, like=None, detail=c.DETAIL_STARS):
    counts, cell = grid.histogram(weights), float(grid.step.prod())
    mean = max(float(counts.sum()), 1.0) / grid.covered.sum()
    finest = max(np.sqrt(detail * cell / (4 * np.pi * mean)), grid.step.min() / np.sqrt(2))
    shape = np.ones(counts.shape) if like is None else like
    level = shape * (mean / np.average(shape, weights=grid.covered))
    for octave, passes in Counter(c.MAP_OCTAVES).items():
        if (width := finest * 2.0**octave) > c.GRID * grid.step.max() / 2:
            continue
        x, y = grid.smoothing(width)
        observed = x @ counts @ y
        for _ in range(passes):
            expected = level * grid.covered
            smooth = x @ expected @ y + 1e-9
            excess = observed - smooth
            noise = c.DETAIL_SIGMA**2 * ((x * x) @ expected @ (y * y))
            garrote = np.maximum(1 - noise / (excess**2 + 1e-9), 0)
            level *= np.maximum(1 + garrote * excess / np.maximum(smooth, 1), 1 / c.LANE_CONTRAST)
    return np.asarray(level / cell)


def _lanes(counts, window):
    """Nearly empty squares between two full ones: unscanned lanes, and a cluster's crowded core."""
    sums = np.rint(uniform_filter(counts, window, mode="constant") * window**2)
    padded, sides = np.pad(sums, window), np.zeros(sums.shape)
    for x, y in window * np.array([(1, 0), (0, 1), (1, 1), (1, -1)]):
        one = padded[window + x :, window + y :][: c.GRID, : c.GRID]
        other = padded[window - x :, window - y :][: c.GRID, : c.GRID]
        sides = np.maximum(sides, np.minimum(one, other))
    lanes = (sides >= c.GAP_STARS) & (c.LANE_CONTRAST * sums < sides)
    return np.asarray(maximum_filter(lanes, window))


@settings(max_examples=12)
@given(st.integers(0, 10_000), st.sampled_from([8, 300, 5000, 60_000]))
def test_the_mask_and_the_map_are_those_of_scipys_filters(seed, count):
    rng = np.random.default_rng(seed)
    x, y, chance = rng.uniform(-1, 1, (3, count))
    kept = (np.hypot(x, y - rng.normal()) < 1.5) & ((np.abs(x) > 0.05) | (chance < 0.03)) | (
        chance < 3 / count
    )
    kept[0] = True
    grid = SkyGrid.around(np.array([x, 0.6 * y])[:, kept])
    assert (grid.covered == plain_mask(grid.histogram(None) * 1.0)).all()
    weights = (np.exp(x) + 9 * (np.hypot(x - 0.4, y) < 0.1))[kept] / 12
    density = grid.density(weights)
    assert density == pytest.approx(plain_density(grid, weights), rel=5e-5)
    like = grid.mapped(grid.histogram(weights**2), density)
    assert like == pytest.approx(plain_density(grid, weights**2, density), rel=5e-5)


def test_the_map_finds_a_cone_a_lane_and_a_slope_and_leaves_noise_out():
    x, y, chance = np.random.default_rng(0).uniform(-1, 1, (3, 12_000))
    even = SkyGrid.around(np.array([x, y]))
    assert even.area() == pytest.approx(4, rel=0.01)
    assert np.isclose(even.density(np.ones(12_000)), 3000, rtol=0.03).mean() > 0.95
    kept = (np.hypot(x, y) < 0.8) & (np.abs(x) > 0.1)
    assert SkyGrid.around(np.array([x, y])[:, kept]).area() == pytest.approx(
        4 * kept.mean(), rel=0.1
    )
    sloping = even.density((chance < x / 2).astype(float))
    assert sloping[[12, 51]].mean(axis=1) == pytest.approx([1045, 1955], rel=0.1)
