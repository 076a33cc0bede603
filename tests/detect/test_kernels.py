"""The search's fast forms against `Model`, which defines them, on fields with bad values."""

from dataclasses import replace

import array_api_strict
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from gaiaphase import Model
from gaiaphase.arrays import median, quantiles
from gaiaphase.compiled import kernel, lanes
from gaiaphase.detect.likelihood import fit
from gaiaphase.detect.likelihood.clump import Clump
from gaiaphase.detect.likelihood.kernels.stars import below_edges, into_field_axes
from gaiaphase.detect.likelihood.ridges import RidgeParameters, fit_ridge
from gaiaphase.detect.likelihood.seeds import find_seeds
from gaiaphase.model import constants as c
from gaiaphase.model import priors
from gaiaphase.model.shapes import Ridge
from gaiaphase.model.terms import Parallax, Photometry, StreamMotion
from gaiaphase.sky.frames import axis_turn, turned, turned_covariance
from gaiaphase.sky.projection import deproject
from gaiaphase.stellar.population import kiloparsecs
from gaiaphase.wavelet.backend import CPU
from tests.detect.likelihood_support import background, dwarf, fitted_background, spoilt

FEW = settings(max_examples=12)
SEEDS = st.integers(0, 10_000)
SHAPE = len(c.REDDENINGS), len(c.METALS), len(c.MODULI)
OLD_TEMPLATES = st.integers(0, np.prod(SHAPE) - 1)


def population(fitted, template):
    """The parameters of `Photometry` that a template stands for."""
    dust, metals, _ = np.unravel_index(template, SHAPE)
    return {
        "distance": kiloparsecs(fitted.templates.modulus[template]),
        "metallicity": c.METALLICITY[0] + c.METALLICITY[1] * c.METALS[metals],
        "reddening": fitted.field.diagram.reddenings[dust],
    }


def without_its_volume(fitted, clump, steps):
    """The clump after some steps with its own template, whose ts is then 2 ln L."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fit, "log_volume", lambda *_: 0)
        return fit.improve(fitted, [clump], steps, choose=False)[0]


@FEW
@given(SEEDS, OLD_TEMPLATES, st.sampled_from([(0.19, 0.1), (-0.9, 0.8)]))
def test_a_clump_has_the_odds_and_the_likelihood_of_the_model(seed, template, place):
    fitted, pmra = spoilt(seed)
    clump = Clump(*place, 0.05, pmra, -0.9, template, 150.0, 0.3, -0.4, 1.3, 0.02)
    disc, model = fit.Disc.of(fitted, clump), Model(fitted)
    at = clump.parameters(1) | population(fitted, template)
    odds = model.odds(**at)
    assert disc.odds == pytest.approx(odds[disc.stars], rel=2e-3, abs=1e-9)

    # The kernels stop at the rim of the disc, and leave out stars of a very different motion.
    inside = fitted.stars.in_disc(*place, disc.radius)
    assert odds[np.setdiff1d(inside, disc.stars)].sum() < 1e-3 * clump.richness
    x, y = model.shape.points(20_000, **clump.geometry())
    seen = fitted.field.grid.covers(x, y) * (np.hypot(x - place[0], y - place[1]) < disc.radius)
    assert disc.fraction == pytest.approx(seen.mean(), abs=0.005)

    after = without_its_volume(fitted, clump, 0)
    scaled = odds[disc.stars] * after.richness / clump.richness
    wanted = np.log1p(scaled).sum() - after.richness * disc.fraction
    assert after.ts == pytest.approx(2 * wanted, abs=0.01 + 1e-3 * abs(wanted))


@FEW
@given(SEEDS)
def test_the_posterior_of_the_templates_is_that_of_the_model(seed):
    fitted, pmra = spoilt(seed)
    clump = Clump(0.19, 0.1, 0.05, pmra, -0.9, richness=40.0)
    logs, stars = fit.template_posterior(fitted, clump), fit.Disc.of(fitted, clump).stars
    # These differ in dust and metals, but hardly in distance, and so in the prior on the motion.
    moduli = fitted.templates.modulus[: np.prod(SHAPE)]
    alike = np.flatnonzero(np.abs(moduli - 19) < 0.13)
    odds = [Model(fitted).odds(**clump.parameters(1), **population(fitted, t)) for t in alike]
    gains = np.log1p(np.array(odds)[:, stars]).sum(axis=1)
    moving = priors.motion_prior(fitted.field, clump.motion, 0.01, moduli[alike])
    wanted = gains + np.log(moving * fitted.templates.prior[alike])
    assert np.ptp(logs[alike] - wanted) < 0.5 + 0.003 * np.ptp(wanted)


def test_the_fit_reaches_the_maximum_that_scipy_finds_of_the_model():
    fitted = fitted_background(background(), dwarf(25))
    [start] = fit.improve(fitted, [Clump(0.16, 0.12, 0.03, 0.5, -0.7)], 5)
    clump = without_its_volume(fitted, fit.improved(fitted, start), 40)
    model, names = Model(fitted), ("x0", "y0", "r_half", "pmra", "pmdec", "richness")

    def at(values):
        return dict(zip(names, values, strict=True)) | population(fitted, clump.template)

    def cost(values):
        prior = priors.log_radius_prior(fitted.field, values[2])
        return -model.log_likelihood(**at(values)) - prior

    bounds = [(0, 0.4), (0, 0.3), (0.01, 0.3), (-1, 1), (-2, 0), (1, 99)]
    best = optimize.minimize(cost, [0.16, 0.12, 0.03, 0.5, -0.7, 10], bounds=bounds).x
    assert clump.position.ravel() == pytest.approx(best[:2], abs=0.002)
    assert clump.radius == pytest.approx(best[2], rel=0.05)
    assert clump.motion.ravel() == pytest.approx(best[3:5], abs=0.005)
    assert clump.richness == pytest.approx(best[5], rel=0.03)
    assert clump.ts == pytest.approx(2 * model.log_likelihood(**at(best)), abs=1) and clump.ts > 80
    disc = fit.Disc.of(fitted, clump).stars
    wanted = model.membership(**at(best))[disc]
    assert fit.membership(fitted, clump)[disc] == pytest.approx(wanted, abs=0.03)


@FEW
@given(SEEDS, OLD_TEMPLATES)
def test_a_ridge_has_the_odds_of_the_model(seed, template):
    fitted, pmra = spoilt(seed)
    ridge = RidgeParameters(0.2, 0.1, seed, 0.1, pmra, -0.9, 0.01, template, 3, 0.2, -0.5, 0.1)
    ours = fit_ridge(fitted, ridge, ridge.stars(fitted))
    ridge, model = ours.ridge, Model(fitted, Ridge(), (StreamMotion(), Parallax(), Photometry()))
    moving = ("pmra", "pmdec", "pmra_gradient", "pmdec_gradient", "sheet")
    at = ridge.geometry() | population(fitted, template) | {n: getattr(ridge, n) for n in moving}
    odds = model.odds(np.exp(ridge.level), dispersion=ridge.variance**0.5, **at)
    assert ours.odds == pytest.approx(odds[ours.stars], rel=2e-3, abs=1e-6)


def test_amplitudes_are_those_that_scipy_finds():
    odds = np.random.default_rng(0).lognormal(-7, 2, (3, 3000)) * [[1], [0.3], [0.01]]
    totals, most = np.array([0.8, 1.0, 5.0]), np.array([40, np.inf, np.inf])
    ours, value = fit.best_amplitudes(odds, totals, [1, 1, 1], most)
    best = optimize.minimize(
        lambda a: a @ totals - np.log1p(a @ odds).sum(), [1, 1, 1], bounds=[(0, m) for m in most]
    )
    assert value == pytest.approx(-best.fun, abs=c.TOLERANCE)
    assert ours == pytest.approx(best.x, rel=0.03, abs=0.01) and ours[0] == 40


def test_strips_sum_their_points():
    rng = np.random.default_rng(0)
    points, normals, values = rng.normal(0, 3, (2, 3000)), rng.normal(size=(5, 2)), rng.random(3000)
    below = (normals @ points)[:, None] < np.append(np.arange(-4, 5), np.inf)[:, None]
    assert below_edges(points, values, normals, 10) == pytest.approx(below @ values)


def test_the_seeds_of_several_fields_in_one_launch_are_those_of_the_cpu():
    device = array_api_strict.Device("device1")

    def download(values):
        return np.asarray(values.to_device(array_api_strict.Device("CPU_DEVICE")))

    strict = replace(
        CPU, xp=array_api_strict, device=device, download=download, fields=16, voxels=2**22
    )
    models = [spoilt(seed)[0] for seed in (1, 2, 5)]
    models[1].field.reflex = models[1].field.reflex / 3
    for ours, plain in zip(find_seeds(models, CPU), find_seeds(models, strict), strict=True):
        assert len(ours) == c.SEEDS and ours == plain


@pytest.mark.parametrize("centre", [(10, 0), (67, -84), (359.5, 60), (0, 89.5)])
def test_the_turn_of_the_axes_is_that_of_astropys_position_angles(centre):
    middle = SkyCoord(*centre, unit="deg")
    stars = middle.directional_offset_by(np.arange(0.1, 6.2, 0.5), 0.02)
    turn = stars.position_angle(middle).rad - np.pi - middle.position_angle(stars).rad
    ours = axis_turn(stars.ra.deg, stars.dec.deg, *centre)
    assert np.exp(1j * ours) == pytest.approx(np.exp(1j * turn), abs=1e-9)


@pytest.mark.parametrize("dec", [0.0, 40.0, -84.0, 89.9, -90.0])
def test_motions_are_turned_as_by_the_spherical_triangle(dec):
    position, motion = np.random.default_rng(0).uniform(-0.17, 0.17, (2, 2, 50))
    covariance = np.repeat([[0.3], [0.1], [0.2]], 50, axis=1)
    angle = axis_turn(*deproject(*position, 10, dec), 10, dec)
    wanted = np.vstack([turned(motion, angle), turned_covariance(covariance, angle)])
    into_field_axes(position, dec, motion, covariance)
    assert np.vstack([motion, covariance]) == pytest.approx(wanted, abs=1e-9)


def _functions(values, results):
    for at in range(0, len(values), lanes.WIDTH):
        lanes.store(results, at, lanes.exp(lanes.load(values, at)))
        lanes.store(results, len(values) + at, lanes.log1p(lanes.load(values, at)))


def test_exp_and_log1p_of_lanes_are_exact_to_single_precision_and_never_nonsense():
    odd = [np.nan, np.inf, -np.inf, 0, 1e38, -1e38, 1e-40, -1]
    values = np.float32([*np.linspace(-79, 79, 800), *np.geomspace(1e-30, 1e30, 792), *odd])
    exp, log = results = np.empty((2, len(values)), dtype=np.float32)
    kernel(_functions)(values, results)
    plain = np.nan_to_num(values, nan=-np.inf).astype(np.float64)
    assert exp == pytest.approx(np.exp(plain.clip(-80, 80)), rel=4e-7, abs=0)
    assert log[:-8] == pytest.approx(np.log1p(plain[:-8].clip(0)), rel=5e-7, abs=0)
    assert log[-8:] == pytest.approx([0, 88.7, 0, 0, 87.5, 0, 0, 0], abs=0.4)


@pytest.mark.parametrize("count", [1, 2, 7, 100])
def test_quantiles_are_those_of_numpy(count):
    values, shares = np.random.default_rng(count).normal(size=count), (0, 0.3, 0.95, 1)
    assert quantiles(values, shares) == pytest.approx(np.quantile(values, shares))
    assert median(values) == np.median(values)
