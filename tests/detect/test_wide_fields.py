"""One wide field: its dwarfs, its background, and what a wrong background may explain."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from scipy import optimize

from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood import objects
from gaiaphase.detect.likelihood.fit import comoving, motion_ratio, normalised
from gaiaphase.detect.likelihood.preparation import prepare
from gaiaphase.detect.likelihood.refit import refit
from gaiaphase.detect.likelihood.rivals import explained, scatter
from gaiaphase.detect.methods import search_fields
from gaiaphase.mocks.dwarf import expected_stars
from gaiaphase.mocks.field_stars import draw_wide_field
from gaiaphase.model.background import Background
from gaiaphase.model.kernels.components import QUASARS
from gaiaphase.pipeline.loading import Columns
from gaiaphase.settings import Cuts
from gaiaphase.sky.projection import angles, project, unit_vectors
from gaiaphase.sky.tiling import field_centres, half_width
from gaiaphase.stellar.extinction import extinction
from gaiaphase.tables.stars import floats
from tests.detect.likelihood_support import (
    DEC,
    DWARF,
    LIKELIHOOD,
    RA,
    background,
    dwarf,
    fitted_background,
    offset,
    plane,
    search,
    significant,
    with_columns,
)


def sky(seed=0, density=2500, scale=8):
    return draw_wide_field(RA, DEC, scale, density, np.random.default_rng(seed), "dr3")


def wide(*tables, scale=8):
    stars = pa.concat_tables(tables)
    stars = stars.filter(floats(stars, "phot_g_mean_mag") < 20)
    return Field.cut_out(Columns(stars), RA, DEC, LIKELIHOOD, scale=scale)


def model_of(stars):
    prepared = prepare(wide(stars))
    return Background.fit(prepared, *np.ones((2, len(prepared.stars))))


@pytest.mark.parametrize(("scale", "size", "stars"), [(8, 1.0, 250), (20, 2.5, 700)])
def test_a_wide_dwarf_is_measured_within_its_errors(scale, size, stars):
    own = dwarf(stars, r_half=np.radians(size) * 60_000)
    [found] = significant(search_fields([wide(sky(scale=scale), own, scale=scale)])[0])
    assert found["scale"] == scale and found["p_field"] < 1e-10 and np.isnan(found["sigma_w"])
    m_v = DWARF.m_v - 2.5 * np.log10(stars / expected_stars(DWARF, ebv=0.03, cuts=Cuts()))
    for name, truth in (vars(DWARF) | {"r_half": 60 * size, "m_v": m_v}).items():
        if f"{name}_error" in found and name != "position_angle":  # It is round.
            assert abs(found[name] - truth) < 3 * found[f"{name}_error"], name
    assert size / 50 < found["ra_error"] < size / 5


@pytest.mark.parametrize("scale", [8, 20])
def test_every_point_lies_well_inside_a_wide_field(scale):
    points = unit_vectors(*angles(np.random.default_rng(0).normal(size=(6000, 3))))
    points = np.vstack([points, unit_vectors(np.arange(600) * 37, np.linspace(60, 90, 600))])
    offsets = [
        np.abs(project(points, *centre)).max(axis=0)
        for centre in zip(*field_centres(scale), strict=True)
    ]
    assert np.nanmin(offsets, axis=0).max() < 0.8 * half_width(scale)


def test_quasars_stay_even_where_the_disc_thickens():
    stars, rng = sky(density=8000), np.random.default_rng(1)
    at_rest = np.hypot(*(floats(stars, n) / floats(stars, f"{n}_error") for n in ("pmra", "pmdec")))
    quasar = (at_rest < 2.5) & (floats(stars, "bp_rp") < 0.9)
    model = model_of(
        stars.filter(quasar | (rng.random(len(stars)) < np.exp(plane(stars)[0] / 4 - 1)))
    )
    tilt = model.mixture.components.tilt.T[: model.mixture.components.size]
    tilt = tilt - np.median(tilt, axis=0)
    assert tilt[QUASARS] == pytest.approx([-1, 0], abs=0.3)


def test_the_map_follows_a_step_in_depth_for_faint_stars_alone():
    stars = sky(density=6000)
    shallow = (plane(stars)[0] > 0) & (floats(stars, "phot_g_mean_mag") > 19.3)
    model = model_of(stars.filter(~shallow))
    own, local = model.field.stars, model.local_density
    east, west = (side * own.position[0] > 0.3 for side in (1, -1))
    bright = own.magnitude < 17.5
    # The bright stars have no step. Their map starts from that of all, and sheds most of its step.
    left = 1 - np.median(local[bright & east]) / np.median(local[bright & west])
    assert abs(left) < (1 - east.sum() / west.sum()) / 2
    assert model.density[-10].mean() < 0.75 * model.density[10].mean()


def test_a_dust_cloud_becomes_a_gap_and_the_rest_is_dereddened():
    stars = sky(density=6000)
    x, y = plane(stars) / 4
    dimming, redder = extinction(0.9, 0.08 * (x + 1) + 0.8 * (np.hypot(x, y - 0.5) < 0.2))
    g, colour = floats(stars, "phot_g_mean_mag") + dimming, floats(stars, "bp_rp") + redder
    prepared = prepare(wide(with_columns(stars, phot_g_mean_mag=g, bp_rp=colour)))
    assert prepared.grid.covers(np.array([0, 0]), np.array([0.5, -0.5])).tolist() == [0, 1]
    own = prepared.stars
    east, west = (np.nanmedian(own.colour[side * own.position[0] > 0.6]) for side in (1, -1))
    assert abs(east - west) < 0.05 < np.ptp(redder[y < 0]) / 3


def test_normalised_ratios_average_one_even_if_the_background_is_wrong():
    model, motion = model_of(sky()), np.array([[0.2], [-0.9]])
    wrong = normalised(replace(model, odds=3 * model.odds), motion, 0)
    moving = motion_ratio(wrong, stars := comoving(wrong, motion, 0), motion, 0)
    sums = moving @ wrong.templates.ratio[wrong.templates.cells[stars]] / model.field.grid.area()
    assert np.median(sums) == pytest.approx(1, abs=1e-3) and sums.max() < 1.001


def test_a_higher_background_explains_low_contrast_and_not_high():
    """Against the likelihood of counts in one cell: n seen, where b are expected."""
    for b, n in ((10_000, 11_000), (1000, 1500), (10, 100)):
        best = optimize.minimize_scalar(
            lambda k, b=b, n=n: -2 * (n * np.log1p(k) - b * k), bounds=(0, 0.15), method="bounded"
        )
        assert explained(np.full(n, 1 - b / n), 0.15) == pytest.approx(-best.fun, rel=1e-3)


def test_the_scatter_is_that_put_in_and_none_for_chance():
    model, rng = fitted_background(background(30_000)), np.random.default_rng(0)
    x = model.field.stars.position[0]
    for swing in (0, 0.3):
        stars = np.flatnonzero(rng.random(len(x)) < (1 + swing * np.sign(x)) / 3)
        assert scatter(model, stars, np.ones(len(stars)), 0, 0.25) == pytest.approx(swing, abs=0.06)


def test_a_crowded_field_keeps_its_gradients_in_the_background_and_finds_its_dwarf(monkeypatch):
    stars = background(330_000)
    x, y = plane(stars)
    stars = with_columns(stars, pmra=floats(stars, "pmra") + 0.4 * y)
    stars = stars.filter(np.random.default_rng(0).random(len(x)) < 0.8 + 0.2 * x)
    refitted = []
    monkeypatch.setattr(objects, "refit", lambda *given: refitted.append(1) or refit(*given))
    [found] = significant(search(stars, dwarf(150)))
    assert found["flag_crowded"] and offset(found) < 1 and len(refitted) <= 3
    assert (found["pmra"], found["pmdec"]) == pytest.approx((DWARF.pmra, DWARF.pmdec), abs=0.12)
