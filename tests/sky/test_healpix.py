"""Our HEALPix formulae against cdshealpix, the library that HATS itself uses."""

import astropy.units as u
import cdshealpix
import numpy as np
import pytest
from astropy.coordinates import Latitude, Longitude

from gaiaphase.sky import healpix
from gaiaphase.sky.projection import deproject, separation


def their_pixels(ra, dec, order):
    lon, lat = Longitude(ra * u.deg), Latitude(dec * u.deg)
    return cdshealpix.lonlat_to_healpix(lon, lat, order).astype(np.int64)


def random_sky(count, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))


def outlines(order, pixels, step):
    lon, lat = cdshealpix.vertices(pixels, order, step=step)
    return lon.deg, lat.deg


@pytest.mark.parametrize("order", [0, 1, 5, 12, 29])
def test_pixels_and_centres(order):
    ra, dec = random_sky(20_000)
    dec[:200] = np.repeat([1, -1], 100) * np.tile(90 - np.logspace(-6, 0, 100), 2)
    pixels = healpix.pixel_of(ra, dec, order)
    assert np.array_equal(pixels, their_pixels(ra, dec, order))
    lon, lat = cdshealpix.healpix_to_lonlat(pixels, order)
    assert separation(lon.deg, lat.deg, *healpix.pixel_centres(order, pixels)).max() < 1e-9


def test_points_on_seams_get_a_pixel_that_touches_them():
    cap = np.degrees(np.arcsin(2 / 3))
    ra, dec = np.meshgrid([-1e-20, *range(-45, 406, 45)], [-90, -cap, -30, 0, 30, cap, 90])
    finest = healpix.pixel_of(ra, dec, 29)
    for order in (0, 3, 20, 29):
        pixels = healpix.pixel_of(ra, dec, order)
        assert np.array_equal(pixels, finest >> 2 * (29 - order))
        distances = separation(ra, dec, *healpix.pixel_centres(order, pixels))
        assert distances.max() <= healpix.pixel_radius(order)


@pytest.mark.parametrize("order", [0, 1, 3, 6])
def test_pixel_radius_bounds_every_outline(order):
    pixels = np.arange(healpix.pixel_count(order))
    ra, dec = healpix.pixel_centres(order, pixels)
    reach = separation(ra[:, None], dec[:, None], *outlines(order, pixels, 4)).max()
    assert 0.75 * healpix.pixel_radius(order) < reach < healpix.pixel_radius(order)


def test_points_in_pixels_are_uniform():
    rng = np.random.default_rng(1)
    faces = rng.integers(12, size=96_000)
    pixels = their_pixels(*healpix.pixel_points(0, faces, *rng.random((2, len(faces)))), 2)
    assert np.array_equal(pixels >> 4, faces)
    assert np.abs(np.bincount(pixels) - 500).max() < 4.5 * np.sqrt(500)


@pytest.mark.parametrize("radius", [0.0, 0.05, 1.42, 20.0])
def test_overlaps_miss_nothing_and_add_only_near_pixels(radius):
    rng = np.random.default_rng(2)
    cells, level = [], np.arange(12)
    for order in range(6):
        fate = rng.random(len(level))
        cells += [(order, pixel) for pixel in level[(fate > 0.6) & (fate < 0.95)]]
        level = healpix.children(level[fate <= 0.6])
    orders, pixels = rng.permutation(cells).T
    owner = np.full(healpix.pixel_count(5), -1)
    for index, (order, pixel) in enumerate(zip(orders, pixels, strict=True)):
        owner[pixel << 2 * (5 - order) : pixel + 1 << 2 * (5 - order)] = index

    ra, dec = random_sky(60)
    ra[:4], dec[:4] = [0, 0, 0, 45], [90, -90, 0, 41.8103]
    rings = np.linspace(0, 1, 40)[:, None] * np.exp(2j * np.pi * np.arange(360) / 360)
    disc = np.tan(np.radians(radius)) * rings.ravel()
    for *centre, found in zip(ra, dec, healpix.overlaps(orders, pixels, ra, dec, radius)):  # noqa: B905
        sampled = set(owner[their_pixels(*deproject(disc.real, disc.imag, *centre), 5)]) - {-1}
        assert sampled <= set(found)
        assert np.all(np.diff(found) > 0)
        for index in set(found) - sampled:
            edge = outlines(int(orders[index]), pixels[index : index + 1], 4096)
            assert separation(*centre, *edge).min() < 1.01 * radius + 0.01


def test_cone_pixels():
    ra, dec = random_sky(200_000)
    inside = separation(ra, dec, 359.0, 80.0) < 25
    found = healpix.cone_pixels(359.0, 80.0, 25, 3)
    expected = np.unique(their_pixels(ra[inside], dec[inside], 3))
    assert set(expected) <= set(found)
    assert len(found) <= len(expected) + 4
    assert len(healpix.cone_pixels(10, 10, 180, 2)) == 192
