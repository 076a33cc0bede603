"""The compiled loops against their plain NumPy forms, on seeded fields with bad values in them."""

from dataclasses import replace

import array_api_strict
import numpy as np
import pyarrow as pa
import pytest
from gaiaphase.detect.likelihood.bands import Band, Core, comoving, fit_band
from gaiaphase.detect.likelihood.loops.band_loops import below_edges
from gaiaphase.detect.likelihood.loops.ratio_loops import into_field_axes, single_amplitudes
from gaiaphase.detect.likelihood.signal import Clumps, MotionKernel
from gaiaphase.detect.likelihood.terms import Pairs
from hypothesis import given, settings
from hypothesis import strategies as st

from gaiaphase.arrays import median, quantiles
from gaiaphase.compiled import kernel, lanes
from gaiaphase.detect.likelihood.fit import improve
from gaiaphase.detect.likelihood.seeds import find_seeds
from gaiaphase.model import constants as c
from gaiaphase.model.background import Background, PreparedField
from gaiaphase.model.mixture import FieldMixture
from gaiaphase.model.sky_grid import SkyGrid
from gaiaphase.sky.frames import axis_turn, turned, turned_covariance
from gaiaphase.sky.projection import deproject
from gaiaphase.tables.stars import floats
from gaiaphase.wavelet.backend import CPU
from tests.detect.likelihood_support import (
    DEC,
    LIKELIHOOD,
    RA,
    background,
    dwarf,
    plane,
    with_columns,
)
from tests.detect.plain import plain_bands, plain_fit, plain_maps, plain_mixture, plain_terms
from tests.helpers import field_of

SEEDED = settings(max_examples=12, deadline=None, derandomize=True, database=None)
SEEDS = st.integers(0, 10_000)
BAD = {
    "pmra_error": [np.nan, 0, 1e30, 1e-12],
    "pmdec_error": [np.nan, 0, 1e30, np.inf],
    "pmra_pmdec_corr": [np.nan, 1, -1],
    "parallax_error": [1e30, 1e-9],
    "phot_g_mean_mag": [np.nan, 3, 99],
    "bp_rp": [np.nan, -20, 50],
}


def spoilt(seed):
    """A field with a hole and a dwarf, which may move near the cut. Some values are bad."""
    rng = np.random.default_rng(seed)
    own = dwarf(int(rng.choice([12, 70, 300])), seed, pmra=rng.choice([0.2, 4.6]), ellipticity=0.4)
    stars = pa.concat_tables([background(int(rng.choice([60, 900, 4000])), seed), own])
    stars = stars.filter(np.hypot(*(plane(stars) - rng.uniform(-1, 1, (2, 1)))) > 0.3)
    for name, values in BAD.items():
        bad = rng.choice(values, len(stars))
        stars = with_columns(
            stars, **{name: np.where(rng.random(len(bad)) < 0.05, bad, floats(stars, name))}
        )
    stars = with_columns(stars, ruwe=rng.lognormal(0.1, 0.2, len(stars)))
    prepared = PreparedField(field_of(stars, RA, DEC, LIKELIHOOD))
    weights = rng.choice([0, 0.3, 1], len(prepared.stars), p=[0.05, 0.05, 0.9])
    return Background.fit(prepared, weights, np.ones(len(weights))), np.median(floats(own, "pmra"))


@SEEDED
@given(SEEDS, st.booleans())
def test_the_fit_of_a_clump_gives_the_ts_of_plain_numpy(seed, uniform):
    model, pmra = spoilt(seed)
    for place in ([0.19, 0.1], [-0.9, 0.8]):
        at, motion = np.array(place)[:, None], np.array([[pmra], [-0.9]])
        ours = plain = Clumps.start(at, np.array([0.05]), motion, np.array([0]))
        for steps in (0, 4):
            plain = plain_fit.improve(model, ours, steps, uniform=uniform)
            ours = improve(model, ours, steps, uniform=uniform)
            pairs, others = Pairs.of(model, ours), plain_terms.Pairs.of(model, ours)
            assert np.isfinite(ours.parameters()).all()
            assert ours.ts == pytest.approx(plain.ts, abs=1e-4 * max(len(pairs.star), 1))
            assert ours.parameters()[:, :-2] == pytest.approx(
                plain.parameters()[:, :-2], rel=1e-3, abs=1e-4
            )
            assert (pairs.star == others.star).all()
            assert pairs.odds == pytest.approx(others.odds(ours, others.terms(ours)), rel=1e-3)


@SEEDED
@given(SEEDS, st.booleans())
def test_the_mixture_gives_each_star_the_odds_of_plain_numpy(seed, tilted):
    model, _ = spoilt(seed)
    stars, weights, everyone = model.field.stars, model.weights, np.arange(len(model.weights))
    ours = FieldMixture.start(stars, weights, 5.0, tilted=tilted).fitted(weights, c.FIRST_STEPS)
    plain = plain_mixture.FieldMixture.start(stars, weights, 5.0, tilted=tilted)
    plain = plain.fitted(stars, weights, c.FIRST_STEPS)
    # A star adds at most twice the logarithm of its odds to ts.
    assert 2 * np.abs(np.log(ours.odds() / plain.odds(stars))).mean() < 1e-4
    shares = plain.responsibilities(stars, everyone).T
    assert ours.responsibilities(everyone)[:, : shares.shape[1]] == pytest.approx(shares, abs=1e-3)


@SEEDED
@given(SEEDS, st.sampled_from([8, 300, 5000, 60_000]))
def test_the_mask_and_the_map_are_those_of_scipys_filters(seed, count):
    rng = np.random.default_rng(seed)
    x, y, chance = rng.uniform(-1, 1, (3, count))
    kept = (np.hypot(x, y - rng.normal()) < 1.5) & ((np.abs(x) > 0.05) | (chance < 0.03)) | (
        chance < 3 / count
    )
    kept[0] = True
    grid = SkyGrid.around(np.array([x, 0.6 * y])[:, kept])
    assert (grid.covered == plain_maps.covered_cells(grid.histogram(None) * 1.0)).all()
    weights = (np.exp(x) + 9 * (np.hypot(x - 0.4, y) < 0.1))[kept] / 12
    density = grid.density(weights)
    assert density == pytest.approx(plain_maps.density(grid, weights), rel=5e-5)
    like = grid.mapped(grid.histogram(weights**2), density)
    assert like == pytest.approx(plain_maps.density(grid, weights**2, density), rel=5e-5)


@SEEDED
@given(SEEDS, st.booleans())
def test_the_fit_of_a_band_is_that_of_plain_numpy(seed, uneven):
    model, pmra = spoilt(seed)
    model.field.is_uneven, motion = uneven, np.array([[pmra], [-0.9]])
    along, turn = np.array([3.0, 0.2, -0.5]), np.array([[0.1], [-0.2]])
    band = Band(np.array([[0.2], [0.1]]), seed, 0.1, along, motion, turn, 0.01, 20, 2.0, 5.0)
    stars, core = comoving(model, band), Core(model.odds * 1e-4, 0.9)
    ours, plain = (each(model, band, stars, 1, core) for each in (fit_band, plain_bands.fit_band))
    assert ours.log_likelihood == pytest.approx(plain.log_likelihood, abs=5e-5 * (len(stars) + 1))
    assert ours.band.parameters() == pytest.approx(plain.band.parameters(), rel=1e-3, abs=1e-4)
    assert ours.odds == pytest.approx(plain.odds, rel=1e-2, abs=1e-6)


@SEEDED
@given(SEEDS)
def test_the_ratios_in_motion_are_those_of_plain_numpy(seed):
    model, _ = spoilt(seed)
    stars, rng = model.field.stars, np.random.default_rng(seed)
    mean = rng.uniform(-5.4, 5.4, stars.motion.shape)
    kernel = MotionKernel(stars.covariance + np.array([[0.1], [0], [0.1]]), mean, 5.0, model.odds)
    ours = model.motion_ratio(np.arange(len(stars)), mean, 0.1)
    assert ours == pytest.approx(kernel.at(stars.motion - mean)[0], rel=2e-4, abs=1e-20)


def test_the_seeds_of_several_fields_in_one_launch_are_those_of_the_cpu():
    device = array_api_strict.Device("device1")

    def download(values):
        return np.asarray(values.to_device(array_api_strict.Device("CPU_DEVICE")))

    strict = replace(
        CPU, xp=array_api_strict, device=device, download=download, fields=16, voxels=2**22
    )
    models = [spoilt(seed)[0] for seed in (1, 2, 5)]
    models[1].field.reflex = models[1].field.reflex / 3
    models = [replace(each, templates=each.templates.in_bands()) for each in models]
    for ours, plain in zip(find_seeds(models, CPU), find_seeds(models, strict), strict=True):
        assert len(ours) == c.SEEDS and (ours.parameters() == plain.parameters()).all()


def test_each_amplitude_is_at_the_maximum_and_strips_sum_their_points():
    rng = np.random.default_rng(0)
    odds = (rng.lognormal(-7, 2, (3000, 16)) * np.linspace(0, 1, 16)).astype(np.float32)
    profile, most = rng.random(3000), np.where(np.arange(16) == 15, 3.0, np.inf)
    counts, gains = single_amplitudes(odds, profile, 0.8, most, 30)
    tried = np.minimum(np.linspace(0, 2, 41)[:, None] * np.maximum(counts, 1), most)
    values = np.array(
        [np.log1p(each * odds * profile[:, None]).sum(axis=0) - 0.8 * each for each in tried]
    )
    assert gains == pytest.approx(values.max(axis=0), rel=1e-4, abs=1e-3) and counts[15] == 3
    points, normals = rng.normal(0, 3, (2, 3000)), rng.normal(size=(5, 2))
    below = (normals @ points)[:, None] < np.append(np.arange(-4, 5), np.inf)[:, None]
    assert below_edges(points, profile, normals, 10) == pytest.approx(below @ profile)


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
