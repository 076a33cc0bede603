"""The parts of the likelihood, each against a plain calculation of the same thing."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from astropy.coordinates import SkyCoord
from gaiaphase.detect.likelihood.signal import Clumps, MotionKernel, inside_cut
from gaiaphase.detect.likelihood.terms import membership
from scipy import optimize, stats

from gaiaphase.detect.likelihood import fit
from gaiaphase.model import constants as c
from gaiaphase.model.background import Background, PreparedField
from gaiaphase.model.gaussians import gaussian_matrix
from gaiaphase.model.sky_grid import SkyGrid
from gaiaphase.sky.frames import axis_turn
from gaiaphase.wavelet.backend import CPU
from gaiaphase.wavelet.starlet import Starlet, WeightedPoints, peak_scores
from tests.detect.likelihood_support import DEC, LIKELIHOOD, RA, background, dwarf
from tests.helpers import field_of


def model_of(*tables):
    prepared = PreparedField(field_of(pa.concat_tables(tables), RA, DEC, LIKELIHOOD))
    return Background.fit(prepared, *np.ones((2, len(prepared.stars))))


def test_the_fit_reaches_the_maximum_that_scipy_finds(monkeypatch):
    model = model_of(background(), dwarf(25))
    start = Clumps.start(
        np.array([[0.16], [0.12]]), np.array([0.03]), np.array([[0.5], [-0.7]]), np.array([0])
    )
    monkeypatch.setattr(fit, "log_volume", lambda *_: 0)
    clump = fit.improve(model, fit.improve(model, start, 5, uniform=False), 40, uniform=False)

    stars = model.field.stars
    odds = model.odds * model.templates.ratio[model.templates.cells, clump.template[0]]
    shapes = stars.covariance[[[0, 1], [1, 2]]].transpose(2, 0, 1)
    roots = np.linalg.cholesky(shapes)
    spreads = np.sqrt(stars.covariance[::2] * c.FREEDOM / (c.FREEDOM - 2))

    def ratios(x, y, log_size, u, v, count):
        square = ((stars.position.T - (x, y)) ** 2).sum(axis=1) / np.exp(2 * log_size)
        whitened = np.linalg.solve(roots, (stars.motion.T - (u, v))[:, :, None])[:, :, 0]
        moving = stats.multivariate_t([0, 0], df=c.FREEDOM).pdf(whitened) / np.linalg.det(roots)
        law = stats.norm([[u], [v]], spreads)
        moving /= (law.cdf(5) - law.cdf(-5)).prod(axis=0)
        profile = (square < 49) / (np.pi * np.exp(2 * log_size) * (1 + square) ** 2)
        return count * profile * moving * odds

    def gain(values):
        return np.log1p(ratios(*values)).sum() - values[-1] * 49 / 50

    def cost(values):
        return -gain(values) + 0.5 * ((values[2] - np.log(c.RADIUS)) / c.RADIUS_SPREAD) ** 2

    best = optimize.minimize(cost, [0.16, 0.12, np.log(0.03), 0.5, -0.7, 10], method="Powell").x
    assert clump.position[:, 0] == pytest.approx(best[:2], abs=0.002)
    assert clump.radius[0] == pytest.approx(np.exp(best[2]), rel=0.05)
    assert clump.motion[:, 0] == pytest.approx(best[3:5], abs=0.005)
    assert clump.richness[0] == pytest.approx(best[5], rel=0.03)
    assert clump.ts[0] == pytest.approx(2 * gain(best), abs=1) and clump.ts[0] > 80
    assert membership(model, clump) == pytest.approx(1 - 1 / (1 + ratios(*best)), abs=0.03)


def test_the_background_is_a_density_so_that_likelihood_ratios_average_one():
    model = model_of(background(30_000))
    stars, templates = model.field.stars, model.templates
    odds = model.odds * model.density.ravel()[model.field.grid.cells]
    for centre in ([0, -1], [-2, -3], [2, 0]):
        law = stats.norm(np.array(centre)[:, None], 1)
        moving = (law.pdf(stars.motion) / (law.cdf(5) - law.cdf(-5))).prod(axis=0)
        # A few Gaussians are good to about a tenth; the fit's sheet takes up the rest.
        assert np.mean(odds * moving) == pytest.approx(1, abs=0.15)
    by_template = templates.ratio[templates.cells].mean(axis=0)
    # A star's own share in the estimate keeps the ratio down where the field has few stars.
    assert by_template.max() < 1.1 and np.median(by_template) > 0.85


def test_the_share_inside_the_cut_and_its_gradient_match_a_simulation():
    motion, spread = np.array([[4.5], [-3.0]]), np.array([[0.8], [1.5]])
    share, gradient = inside_cut(motion, spread, 5.0)
    law = stats.multivariate_t(motion[:, 0], np.diag(spread[:, 0] ** 2), df=c.FREEDOM, seed=0)
    # The code takes a Gaussian of the same variance for Student's t.
    assert share[0] == pytest.approx((np.abs(law.rvs(100_000)) < 5).all(axis=1).mean(), abs=0.02)
    for axis, step in enumerate(1e-5 * np.eye(2)[:, :, None]):
        slope = np.log(inside_cut(motion + step, spread, 5.0)[0] / share) / 1e-5
        assert gradient[axis] == pytest.approx(slope, rel=1e-3)


def test_quantiles_sample_an_elongated_profile():
    clump = Clumps.start(np.zeros((2, 1)), np.array([0.1]), np.zeros((2, 1)), np.array([0]))
    clump = replace(clump, shear=np.array([[0.3], [-0.7]]))
    (x, y), (xx, xy, yy) = clump.quantiles(2000)[:, 0], clump.shape
    square = xx * x * x + 2 * xy * x * y + yy * y * y
    assert [(square < r * r).mean() for r in (1, 3)] == pytest.approx([0.5, 0.9], abs=0.002)
    assert np.hypot(x, y)[square < 1].max() == pytest.approx(clump.major[0], rel=0.03)


@pytest.mark.parametrize("centre", [(10, 0), (67, -84), (359.5, 60), (0, 89.5)])
def test_the_turn_of_the_axes_is_that_of_astropys_position_angles(centre):
    middle = SkyCoord(*centre, unit="deg")
    stars = middle.directional_offset_by(np.arange(0.1, 6.2, 0.5), 0.02)
    turn = stars.position_angle(middle).rad - np.pi - middle.position_angle(stars).rad
    ours = axis_turn(stars.ra.deg, stars.dec.deg, *centre)
    assert np.exp(1j * ours) == pytest.approx(np.exp(1j * turn), abs=1e-9)


def test_the_surface_finds_a_cone_a_lane_and_a_slope_and_leaves_noise_out():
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


def test_the_wavelet_scores_equal_sums_over_the_points():
    rng, centres = np.random.default_rng(0), np.arange(8) + 0.5
    x, y = rng.uniform(0, 8, 900), rng.choice(centres, 900)
    features, weightings = rng.normal(size=(900, 3)), rng.normal(size=(3, 5))
    weights = np.maximum(features @ weightings + 3, 0) ** 2 * 0.08
    softplus = np.logaddexp(0, features @ weightings)
    assert np.abs(weights - softplus)[softplus < 4].max() < 0.17
    unit = ((weights**2).sum(axis=0) + 4) / (weights.sum(axis=0) + 2) / 2
    across, along = (gaussian_matrix(centres, values, 1) for values in (y, x))
    seen = np.einsum("yn,xn,nw->yxw", across, along, weights / unit)
    bonus, level = rng.normal(size=5), np.full((1, 8), 1 / 8, dtype=np.float32)
    score = 2 * (np.sqrt(seen + 0.375) - np.sqrt(seen.mean(axis=(0, 1)) + 0.375)) + bonus

    starlet = Starlet(level, (np.eye(8, dtype=np.float32),), (np.ones((8, 1), dtype=np.float32),))
    points = WeightedPoints(x, y, features.astype(np.float32), weightings, bonus, [np.ones((8, 8))])
    [[(best, which)]] = peak_scores(CPU, starlet, [points])
    assert best == pytest.approx(score.max(axis=2), abs=1e-3)
    assert (which == score.argmax(axis=2)).all()


@pytest.mark.parametrize("freedom", [3, 6, 10, 14, 7.5])
def test_the_motions_follow_students_t_with_any_freedom(monkeypatch, freedom):
    monkeypatch.setattr(c, "FREEDOM", freedom)
    offset = np.random.default_rng(0).normal(0, 0.6, (2, 50))
    covariance = np.repeat([[0.09], [0.02], [0.04]], 50, axis=1)
    density, _, gradient = MotionKernel(covariance, 0 * offset, 5, np.ones(50)).at(offset)
    law = stats.multivariate_t([0, 0], [[0.09, 0.02], [0.02, 0.04]], df=freedom)
    assert density == pytest.approx(law.pdf(offset.T))
    slopes = [
        (law.logpdf(offset.T - d) - law.logpdf(offset.T + d)) / 2e-6 for d in np.eye(2) * 1e-6
    ]
    assert gradient == pytest.approx(np.array(slopes), abs=1e-5)
