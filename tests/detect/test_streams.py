"""Streams, and what must not be taken for one, in one field."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from gaiaphase import Stream, draw_stream
from gaiaphase.detect.likelihood.search import search_each
from gaiaphase.sky.projection import project, separation, unit_vectors
from gaiaphase.tables.stars import floats
from tests.detect.likelihood_support import (
    DEC,
    DWARF,
    LIKELIHOOD,
    RA,
    background,
    dwarf,
    offset,
    search,
    significant,
)
from tests.helpers import field_of

STREAM = Stream(DWARF.ra, DWARF.dec, 120, 0.08, 6, 20, 35, 0.9, -2, 0.2, -0.1)
MIDDLE = STREAM.ra, STREAM.dec


def stream(seed=0, **changes):
    return draw_stream(replace(STREAM, **changes), np.random.default_rng(seed))


def searched_field(*tables):
    return next(search_each([field_of(pa.concat_tables(tables), RA, DEC, LIKELIHOOD)], 5.0))


@pytest.mark.parametrize("angle", [5, 35, 100, 170])
def test_a_stream_is_no_dwarf_and_is_measured(angle):
    searched = searched_field(background(), stream(position_angle=angle))
    assert min(map(searched.chance, searched.found), default=1) > 1e-3
    [found] = (each.figures for each in searched.segments())
    assert found["position_angle"] == pytest.approx(angle, abs=3)
    assert found["width"] == pytest.approx(0.08, rel=0.25)
    assert found["distance"] == pytest.approx(20, rel=0.15)
    assert found["n_members"] / found["length"] == pytest.approx(120, rel=0.25)
    assert (found["pmra_gradient"], found["pmdec_gradient"]) == pytest.approx((0.2, -0.1), abs=0.08)
    assert separation(found["ra"], found["dec"], STREAM.ra, STREAM.dec) < 0.4
    assert (found["pmra"], found["pmdec"]) == pytest.approx((0.9, -2), abs=0.12)


def test_the_stars_expected_of_a_ridge_are_its_integral_over_the_field():
    [segment] = searched_field(background(), stream()).contents.ridges
    ridge, axis = segment.ridge, np.linspace(-1, 1, 801)
    points = np.reshape(np.meshgrid(axis, axis), (2, -1))
    plain = 4 * ridge.density(points).mean()
    # At the maximum of the likelihood, that is the sum of the members' probabilities.
    assert segment.probability.sum() == pytest.approx(plain, rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_dwarf_with_tails_stays_a_candidate_of_its_own_size(seed):
    core = dwarf(70, seed, distance=20, r_half=20, pmra=0.9, pmdec=-2)
    [found] = significant(search(background(seed=seed), stream(seed, linear_density=70), core))
    assert offset(found) < 2
    assert found["r_half"] == pytest.approx(3.4, rel=0.45)


@pytest.mark.parametrize("seed", range(8))
def test_a_very_flat_dwarf_is_no_stream(seed):
    flat = dwarf(30 + 40 * seed, seed, r_half=150, ellipticity=0.7, position_angle=25 * seed)
    searched = searched_field(background(seed=seed), flat)
    assert sum(chance < 1e-4 for chance in map(searched.chance, searched.found)) == 1
    assert not searched.segments()


def test_a_ridge_whose_stars_are_in_two_knots_is_no_stream():
    searched = searched_field(background(), stream())
    [segment] = searched.contents.ridges
    s, _ = segment.ridge.frame(searched.prepared.stars.position[:, segment.stars])
    assert searched.segments()
    in_knots = np.abs(np.abs(s - np.median(s)) - 0.5) < 0.07
    searched.contents.ridges = [
        segment._replace(probability=segment.probability * (in_knots + 0.01) / 1.01)
    ]
    assert not searched.segments()


def thinned(stars, kept):
    return stars.filter(np.random.default_rng(1).random(len(stars)) < kept)


def beside_stream(stars, angle):
    """Degrees from a line through the stream's middle, at this position angle."""
    x, y = np.degrees(project(unit_vectors(floats(stars, "ra"), floats(stars, "dec")), *MIDDLE))
    return x * np.cos(np.radians(angle)) - y * np.sin(np.radians(angle))


@pytest.mark.parametrize(("turn", "listed"), [(0, 0), (90, 1)])
def test_a_ridge_is_no_stream_along_a_rim_but_is_across_one(turn, listed):
    stars = background(8000)
    behind = beside_stream(stars, STREAM.position_angle + turn) > 0
    searched = searched_field(thinned(stars, np.where(behind, 0.25, 1)), stream())
    assert len(searched.contents.ridges) == 1 and len(searched.segments()) == listed


def test_a_rich_dwarf_beside_a_stream_makes_no_rim():
    neighbour = dwarf(3000, ra=STREAM.ra + 0.14, dec=STREAM.dec - 0.09, distance=100, pmra=-2)
    assert len(searched_field(background(), stream(), neighbour).segments()) == 1


@pytest.mark.parametrize(("dispersion", "listed"), [(25, 1), (70, 0)])
def test_a_ridge_that_is_not_cold_is_no_stream(dispersion, listed):
    warm = stream(dispersion=dispersion, linear_density=250)
    searched = searched_field(background(), warm)
    assert searched.contents.ridges[0].ts > 100 and len(searched.segments()) == listed
