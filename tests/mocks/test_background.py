import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats

from gaiaphase.errors import InputError
from gaiaphase.mocks.field_stars import draw_field, draw_wide_field
from gaiaphase.settings import Cuts
from gaiaphase.sky.projection import project, unit_vectors
from gaiaphase.tables.stars import apply_cuts, floats
from tests.support.mock_comparisons import compare_fields


@given(st.floats(0, 360), st.floats(-90, 90), st.integers(0, 300), st.sampled_from(["dr2", "dr3"]))
@example(0, 90, 100, "dr3")
@example(360, -90, 0, "edr3")
@example(266.405, -28.936, 20_000, "dr3")
def test_field_has_exactly_the_stars_asked_for(ra, dec, n, release):
    stars = draw_field(ra, dec, n, np.random.default_rng(0), release=release)
    assert len(stars) == len(apply_cuts(stars, Cuts())[0]) == n
    assert len(np.unique(stars["source_id"])) == n
    assert all(np.isfinite(floats(stars, name)).all() for name in stars.column_names)
    offsets = project(unit_vectors(floats(stars, "ra"), floats(stars, "dec")), ra, dec)
    assert (np.abs(offsets) < 0.0175).all()


def test_field_fills_the_square_evenly():
    stars = draw_field(0.2, 70, 20_000, np.random.default_rng(1))
    tangent = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 0.2, "CRVAL2": 70.0})
    x, y = np.radians(tangent.wcs_world2pix(floats(stars, "ra"), floats(stars, "dec"), 1))
    counts = np.histogram2d(x, y, 10, [[-0.0175, 0.0175]] * 2)[0]
    assert counts.sum() == 20_000
    assert stats.chisquare(counts.ravel()).pvalue > 0.001


def test_field_does_not_depend_on_what_was_drawn_before():
    first = draw_field(30, 10, 500, np.random.default_rng(3))
    draw_field(31, 12, 500, np.random.default_rng(4), release="dr2")
    assert first.equals(draw_field(30, 10, 500, np.random.default_rng(3)))


def test_quasars_stand_still_and_do_not_grow_with_the_field():
    pole = SkyCoord(0, 90, unit="deg", frame="galactic").icrs
    counts = []
    for n in (1500, 6000):
        fields = [
            draw_field(pole.ra.deg, pole.dec.deg, n, np.random.default_rng(s)) for s in range(9)
        ]
        motion = np.hstack([np.hypot(floats(f, "pmra"), floats(f, "pmdec")) for f in fields])
        counts.append((np.sum(motion < 0.3) - np.sum((motion > 1) & (motion**2 < 1.09))) / 9)
    assert 25 < counts[0] < 170
    assert counts[1] == pytest.approx(counts[0], rel=0.5)


def test_fields_resemble_the_real_ones(shared):
    fields = list(compare_fields(shared))
    assert len(fields) == 9
    for file, real, mock in fields:
        for name, shift in (("pmra", 0.8), ("pmdec", 0.8), ("bp_rp", 0.4), ("parallax_error", 0.1)):
            a, b = (np.nanpercentile(floats(t, name), [16, 50, 84]) for t in (real, mock))
            assert b[1] == pytest.approx(a[1], abs=shift), (file, name)
            assert 1 / 1.5 < np.ptp(b) / np.ptp(a) < 1.5, (file, name)
        if "phot_g_mean_mag" in real.column_names:
            a, b = (
                np.nanpercentile(floats(t, "phot_g_mean_mag"), [16, 50, 84]) for t in (real, mock)
            )
            np.testing.assert_allclose(a, b, atol=0.2)


@pytest.mark.parametrize(
    ("dec", "n", "name"), [(95, 10, "dec"), (0, -1, "n_stars"), (0, 1.5, "n_stars")]
)
def test_bad_field_is_refused(dec, n, name):
    with pytest.raises(InputError, match=name):
        draw_field(0, dec, n, np.random.default_rng(0))


def test_no_rare_star_recurs_in_a_wide_field():
    # The reddest giants of the far halo. Copies of one would fill a narrow range of G.
    place = SkyCoord(l=354.2, b=15.7, unit="deg", frame="galactic").icrs
    rng = np.random.default_rng(0)
    stars = draw_wide_field(place.ra.deg, place.dec.deg, 8, 15_000, rng, "dr3")
    g, colour = floats(stars, "phot_g_mean_mag"), floats(stars, "bp_rp")
    counts = np.histogram(g[colour > 1.55], np.arange(15, 17.6, 0.5))[0]
    assert counts.min() > 0
    assert np.abs(np.diff(2 * np.sqrt(counts), 2)).max() < 3 * np.sqrt(6)
