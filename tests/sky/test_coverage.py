import numpy as np
import pytest

from gaiaphase.sky.coverage import MINIMUM, covered_share

SHAPES = {
    "cone": (lambda x, y: np.hypot(x, y) < 0.5, np.pi / 16),
    "small cone": (lambda x, y: np.hypot(x - 0.4, y) < 0.15, np.pi * 0.15**2 / 4),
    "cone cut by the edge": (lambda x, y: np.hypot(x - 1, y) < 0.8, np.pi * 0.08),
    "half": (lambda x, y: x + y > 0, 0.5),
    "ring": (lambda x, y: np.hypot(x, y) > 0.6, 1 - np.pi * 0.09),
    "two patches": (lambda x, y: x * y > 0, 0.5),
}


def scatter(count, seed, inside=lambda x, y: x < 2):
    x, y = np.random.default_rng(seed).uniform(-1, 1, (2, 100 * count))
    keep = np.flatnonzero(inside(x, y))[:count]
    return x[keep], y[keep]


@pytest.mark.parametrize("count", [500, 5000])
@pytest.mark.parametrize("shape", SHAPES)
def test_known_areas(shape, count):
    inside, area = SHAPES[shape]
    shares = [covered_share(*scatter(count, seed, inside)) for seed in range(5)]
    assert np.mean(shares) == pytest.approx(area, rel=0.05)


@pytest.mark.parametrize("count", [100, 1000, 30_000])
def test_a_whole_field_is_exactly_whole(count):
    assert {covered_share(*scatter(count, seed)) for seed in range(10)} == {1.0}


def test_neither_a_bright_dwarf_nor_a_gradient_uncovers_a_field():
    rng = np.random.default_rng(0)
    dwarf = rng.normal(0, 0.1, (2, 20_000))
    assert covered_share(*np.hstack([scatter(1500, 1), dwarf])) == 1
    assert covered_share(*scatter(3000, 2, lambda x, y: rng.uniform(0, 3, len(x)) < x + 2)) == 1


def test_stars_at_one_place_or_on_a_line_cover_the_least():
    assert covered_share(np.zeros(9), np.zeros(9)) == MINIMUM
    assert covered_share(np.linspace(-1, 1, 9), np.zeros(9)) == MINIMUM
