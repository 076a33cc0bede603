"""The paper's search of one field."""

import numpy as np
import pytest
from scipy import ndimage
from sklearn.mixture import GaussianMixture

from gaiaphase.detect.members import inside_ellipses, join_groups, poisson_significance
from gaiaphase.detect.methods import search_fields
from gaiaphase.detect.paper.background import fit_background
from gaiaphase.detect.paper.mixture import fit_mixture
from gaiaphase.detect.paper.search import find_regions
from gaiaphase.sky.projection import deproject, separation
from gaiaphase.wavelet.direct import direct_filter
from tests.helpers import PAPER, field_of, plain_sky, real_field, star_table

# Table, position, half-light radius and motion (Pace 2025), and the prototype's sigma_w.
KNOWN = [
    ("dwarf_bootes1_dr2.vot", 210.02, 14.51, 0.17, -0.39, -1.07, 17.0),
    ("dwarf_segue1_dr2.vot", 151.75, 16.08, 0.07, -2.10, -3.38, 11.2),
    ("dwarf_draco_dr2.vot", 260.07, 57.92, 0.16, 0.04, -0.19, 93),
    ("dwarf_leo2_dr2.vot", 168.36, 22.15, 0.04, -0.11, -0.15, 43),
    ("dwarf_sextans_dr2.vot", 153.26, -1.61, 0.28, -0.41, 0.04, 11.4),
    ("dwarf_fornax_dr2.vot", 39.96, -34.50, 0.33, 0.38, -0.36, 54),
    ("wide_southpole_dr3.fits", 71.345, -83.999, 0.03, 2.05, 0.0, 413),
]


@pytest.mark.parametrize(("name", "ra", "dec", "size", "pmra", "pmdec", "sigma_w"), KNOWN)
def test_known_objects_come_first(shared, name, ra, dec, size, pmra, pmdec, sigma_w):
    best = search_fields([real_field(shared, name)])[0][0].figures
    assert separation(best["ra"], best["dec"], ra, dec) < size
    # Segue 1 has a dozen stars in DR2, with errors near 1 mas/yr.
    limit = 0.5 if "segue" in name else 0.25
    assert np.hypot(best["pmra"] - pmra, best["pmdec"] - pmdec) < limit
    assert best["sigma_w"] == pytest.approx(sigma_w, rel=0.1)


def test_grus_2_is_missed_as_in_the_paper(shared):
    assert search_fields([real_field(shared, "dwarf_grus2_dr2.vot")]) == [[]]


@pytest.mark.parametrize("name", ["auriga", "southpole"])
def test_regions_match_the_authors(unpublished, name):
    golden = np.loadtxt(unpublished / "golden" / f"{name}_regions.csv", delimiter=",", skiprows=1)
    settings = PAPER.updated({"filter.layout": "authors", "detection.peak_threshold": 8.5})
    field = real_field(unpublished, f"wide_{name}_dr3.fits", settings)
    [(background, regions)] = find_regions([field])
    scores = background.score(regions.peak)
    assert (scores > 9 * 1.05).sum() <= len(golden)
    for row in golden:
        # A neck at the threshold can join or part regions, so centres are compared loosely.
        near = (np.abs(regions.mean - row[1:5]) < row[5:9] / 2).all(axis=1)
        assert np.abs(scores[near] / row[0] - 1).min() < 0.05


def test_sigma_p_of_ngc_1841_matches_the_authors(unpublished):
    golden = np.loadtxt(
        unpublished / "golden" / "southpole_regions.csv", delimiter=",", skiprows=1
    )[0]
    points = real_field(unpublished, "wide_southpole_dr3.fits").points
    [members] = inside_ellipses(points, golden[None, 1:5] / 48 - 1, golden[None, 5:9] / 48)
    assert len(members) == golden[9]
    assert poisson_significance(points, members, 1.0) == pytest.approx(golden[10], rel=0.05)


def test_the_whole_search_equals_a_plain_one_on_the_direct_filter():
    changes = {"bins": 32, "levels": 3, "scales": [1, 2], "smoothing": 1.2}
    settings = PAPER.updated({f"filter.{name}": value for name, value in changes.items()})
    clumps = [(50.2, 10.1, 1, 1), (49.5, 9.4, -3, 0.5), (50.87, 10, 0, -2)]
    field = field_of(plain_sky(50, 10, 1.5, clumps), 50, 10, settings)
    score = fit_background(field.cells(), 1, settings).score(
        direct_filter(field.cells(), settings.filter)
    )[2:-2, 2:-2, 2:-2, 2:-2]
    labels, count = ndimage.label(score >= 5, np.ones((3,) * 4))
    expected = []
    for number in range(1, count + 1):
        voxels = np.argwhere(labels == number) + 2.5
        if (peak := score[labels == number].max()) > 9:
            offset = ((field.points + 1) * 16 - voxels.mean(axis=0)) / (4 * voxels.std(axis=0))
            inside = (np.hypot(*offset.T[:2]) < 1) & (np.hypot(*offset.T[2:]) < 1)
            expected.append((peak, np.flatnonzero(inside).tolist()))
    expected.sort(reverse=True)
    [found] = search_fields([field])
    assert len(found) == 3
    assert [each.members.tolist() for each in found] == [stars for _, stars in expected]
    peaks = [each.figures["sigma_w"] for each in found]
    assert peaks == pytest.approx([peak for peak, _ in expected], rel=1e-4)


def test_groups_join_through_chains():
    groups = [np.array(g, int) for g in ([0, 1], [5, 6], [], [2, 3], [1, 2], [7])]
    joined = [(first, stars.tolist()) for first, stars in join_groups(groups)]
    assert joined == [(0, [0, 1, 2, 3]), (1, [5, 6]), (2, []), (5, [7])]


@pytest.mark.parametrize("components", [1, 2, 3])
def test_the_binned_mixture_is_as_good_as_scikit_learns(components):
    rng = np.random.default_rng(components)
    centres = np.array([[35, 40], [65, 55], [45, 70]])[rng.integers(components, size=6000)]
    points = centres + rng.normal(size=(6000, 2)) @ [[5, 2], [0, 4]]
    cells = points.astype(int)
    mixture = fit_mixture(cells, 96, 4)
    theirs = GaussianMixture(components, random_state=0).fit(points).score(points)
    assert mixture.parameters.shape[1] == components
    assert np.log(mixture.probabilities(96)[tuple(cells.T)]).mean() > theirs - 0.01


def test_a_cone_scores_like_the_whole_field_that_it_was_cut_from():
    stars = plain_sky(50, 10, 1.5, [(50.1, 10.1, 1, 1)], density=1500)
    cone = stars.filter(separation(stars["ra"], stars["dec"], 50, 10) < 0.5)
    whole, part = (search_fields([field_of(each, 50, 10)])[0][0].figures for each in (stars, cone))
    assert part["flag_partial"] and not whole["flag_partial"]
    assert part["sigma_w"] == pytest.approx(whole["sigma_w"], rel=0.1)


def test_the_drawn_background_gives_nearly_the_same_score():
    stars, scores = plain_sky(50, 10, 1.5, [(50.1, 10.1, 1, 1)]), []
    for kind in ("exact", "drawn"):
        settings = PAPER.updated({"detection.background": kind, "filter.bins": 64})
        scores.append(search_fields([field_of(stars, 50, 10, settings)])[0][0].figures["sigma_w"])
    assert scores[0] != scores[1]
    assert scores[0] == pytest.approx(scores[1], rel=0.05)


def test_n_is_held_at_one_and_flagged():
    cells = np.random.default_rng(0).integers(96, size=(1000, 4))
    assert fit_background(cells, 1, PAPER).n == pytest.approx(2.2)
    crowded = fit_background(cells, 1e-4, PAPER)
    assert (crowded.n, crowded.crowded) == (1, True)


def scattered(count):
    return deproject(*np.random.default_rng(0).uniform(-0.017, 0.017, (2, count)), 50, 10)


DEGENERATE = {
    "none": star_table([], [], [], []),
    "one star": star_table([50], [10], 0, 0),
    "five stars": star_table(*scattered(5), np.arange(5) - 2, 1),
    "one motion": star_table(*scattered(2000), 1.25, -2.5),
    "one motion in the corner": star_table(*scattered(500), 4.999999, -4.999999),
    "motions on a line": star_table(*scattered(500), *[np.linspace(-4, 4, 500)] * 2),
    "one position": star_table(50, 10, np.linspace(-4, 4, 200), 0),
    "one point": star_table([50] * 50, 10, 1, 1),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_empty_tiny_and_degenerate_fields_are_normal_results(name):
    field = field_of(DEGENERATE[name], 50, 10)
    [found] = search_fields([field])
    assert not found if len(field) <= 5 else len(field) == len(DEGENERATE[name])
    for each in found:
        assert len(each.members) == each.figures["n_stars"] >= 5
        assert np.isfinite([each.figures[key] for key in ("ra", "dec", "pmra", "sigma_w")]).all()
        assert not np.isinf(each.figures["sigma_p"])
