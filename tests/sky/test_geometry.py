import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from scipy.spatial import KDTree, SphericalVoronoi

from gaiaphase.sky.crossmatch import Points, union_of_discs
from gaiaphase.sky.projection import angles, deproject, project, separation, unit_vectors
from gaiaphase.sky.tiling import COVERING_RADIUS, HALF_WIDTH, field_centres
from gaiaphase.wavelet.operators import searched_range

CENTRES = [(0, 0), (359.9, 12), (210, 14.5), (67.3, -84.2), (123, 89.99), (10, -90)]


@pytest.mark.parametrize(("ra", "dec"), CENTRES)
def test_projection_is_the_tan_projection_of_wcslib(ra, dec):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [ra, dec]
    x, y = np.random.default_rng(0).uniform(-0.02, 0.02, (2, 100))
    lon, lat = wcs.wcs_pix2world(np.degrees(x), np.degrees(y), 1)
    np.testing.assert_allclose(project(unit_vectors(lon, lat), ra, dec), [x, y], atol=1e-11)
    assert separation(*deproject(x, y, ra, dec), lon, lat).max() < 1e-9


def test_the_far_side_of_the_sky_is_in_no_field():
    assert np.isnan(project(unit_vectors([190.0], [-20.0]), 10, 20)).all()


def test_separation_agrees_with_astropy():
    rng = np.random.default_rng(1)
    ra, dec = rng.uniform(0, 360, (2, 200)), rng.uniform(-90, 90, (2, 200))
    one, other = (SkyCoord(ra[i] * u.deg, dec[i] * u.deg) for i in (0, 1))
    ours = separation(ra[0], dec[0], ra[1], dec[1])
    np.testing.assert_allclose(ours, one.separation(other).deg, atol=1e-10)


def test_right_ascension_is_never_360():
    assert angles(np.array([1.0, -1e-20, 0.0]))[0] == 0


def test_every_point_of_the_sphere_is_in_the_searched_part_of_a_field():
    centres = unit_vectors(*field_centres())
    assert len(centres) == 33_002
    # The points furthest from any centre are corners of the Voronoi cells.
    chords, _ = KDTree(centres).query(SphericalVoronoi(centres).vertices)
    furthest = np.degrees(2 * np.arcsin(chords.max() / 2))
    first, last = searched_range(96)
    searched = np.degrees(np.arctan(HALF_WIDTH * (last - first) / 96))
    assert furthest < COVERING_RADIUS < searched


def test_the_union_of_discs_counts_shared_sky_once():
    def union(ra, dec, radius=1.0):
        return union_of_discs(Points.at(np.array(ra, float), np.array(dec, float)), radius)

    assert union([], []) == 0 and union([5], [90]) == 1
    assert union([5, 5], [20, 20]) == pytest.approx(1) and union([5, 9], [0, 0]) == pytest.approx(2)
    lens = 2 / 3 - np.sqrt(3) / (2 * np.pi)
    assert union([359.5, 0.5], [0, 0]) == pytest.approx(2 - lens, rel=0.03)
    assert union(*field_centres()) == pytest.approx(41_253 / np.pi, rel=0.01)
