"""What Gaia lists of true stars, behind the real dust and with the real scanning pattern.

Every star of the rehearsal goes through `observe`, so an object is seen as the field around it is.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from astropy.coordinates import Latitude, Longitude
from astropy.table import Table
from cdshealpix import to_ring
from cdshealpix.nested import bilinear_interpolation
from scipy.ndimage import gaussian_filter, map_coordinates

from gaiaphase.arrays import Floats
from gaiaphase.mocks.observe import draw_errors, measure, passes, star_table
from gaiaphase.settings import Cuts
from gaiaphase.sky.frames import galactic
from gaiaphase.sky.projection import separation
from gaiaphase.stellar.extinction import extinction
from gaiaphase.stellar.survey import G_LIMIT, Survey
from tests.support.real_data import SHARED

_ORDER, _STEP = 6, 0.25
"""Derived: the maps' HEALPix order, and a grid in degrees that is four times as fine."""
_TRANSITS = 42.0
"""Derived: the median of the scanning map, where the errors and depth are those of `Survey`."""
_DEEPER = 0.35
"""Tuned: magnitudes of depth for each e-folding of the transits."""
_MAX_EBV = 3.0
"""Tuned: `extinction` does not hold beyond it, and hardly a star is left."""
_OWN_DUST, _CLOUD_EBV = ((80.0, -69.0, 5.0), (14.0, -73.0, 2.5)), 0.15
"""Tuned: circles in which the map shows the Clouds' own warm dust, and the most that it counts."""


class TrueStars(NamedTuple):
    """Stars before dust and errors, in degrees, mas, mas/yr and magnitudes."""

    ra: Floats
    dec: Floats
    astrometry: Floats
    """Parallax, pmra and pmdec, shape (3, stars)."""
    g: Floats
    bp_rp: Floats


def dust(ra: Floats, dec: Floats) -> Floats:
    """E(B-V) of Schlegel et al. 1998."""
    return _read_off(_grids()[0], ra, dec)


def transits(ra: Floats, dec: Floats) -> Floats:
    """The transits that were predicted for DR3, over their median."""
    return _read_off(_grids()[1], ra, dec)


def observe(
    stars: TrueStars, gaia: Survey, rng: np.random.Generator, typical_ebv: Floats | None = None
) -> pa.Table:
    """The stars that Gaia lists and that pass the default cuts. All lie behind all the dust.

        errors ∝ n^(-1/2),    G at half completeness = that of the release + 0.35 ln n

    with n from `transits`. With `typical_ebv`, that stands for the dust, and n is 1.
    """
    ra, dec = stars.ra, stars.dec
    ebv = dust(ra, dec) if typical_ebv is None else typical_ebv
    scans = transits(ra, dec) if typical_ebv is None else np.ones(len(ra))
    dimming, redder = extinction(stars.bp_rp, ebv)
    g = stars.g + dimming
    listed = rng.random(len(g)) < gaia.rolled_off(g - _DEEPER * np.log(scans))
    at = np.flatnonzero(listed & (g < G_LIMIT))
    factors = np.array([1.0, *gaia.pm_ratios])[:, None] / np.sqrt(scans[at])
    errors = draw_errors(g[at], factors, gaia, rng)
    measured = measure(stars.astrometry.take(at, 1), errors, rng)
    good = np.flatnonzero(passes(measured, errors, Cuts()))
    at, measured, errors = at[good], measured.take(good, 1), errors.take(good, 1)
    return star_table(ra[at], dec[at], measured, errors, g[at], stars.bp_rp[at] + redder[at], rng)


def _read_off(grid: Floats, ra: Floats, dec: Floats) -> Floats:
    return np.asarray(
        map_coordinates(grid, [(dec + 90) / _STEP, ra / _STEP], order=1, mode="nearest")
    )


@cache
def _grids() -> tuple[Floats, Floats]:
    """Both maps by Dec and RA, interpolated and then blurred so that no pixel leaves a crease."""
    ra, dec = np.meshgrid(np.arange(0, 360, _STEP), np.arange(-90, 90 + _STEP / 2, _STEP))
    ring = np.asarray(Table.read(SHARED / "maps" / "dust_ebv_sfd_nside64.fits")["I"], dtype=float)
    ebv = _between(ring[to_ring(np.arange(len(ring), dtype=np.uint64), _ORDER)], *galactic(ra, dec))
    for *centre, radius in _OWN_DUST:
        inside = np.exp(-((separation(ra, dec, *centre) / radius) ** 6))
        ebv -= inside * np.maximum(ebv - _CLOUD_EBV, 0)
    counts = Table.read(SHARED / "maps" / "scanlaw_dr3_nside64.fits")["n_transits"]
    scans = _between(np.asarray(counts, dtype=float), ra, dec) / _TRANSITS
    return _blurred(np.clip(ebv, 0, _MAX_EBV)), _blurred(scans)


def _between(values: Floats, lon: Floats, lat: Floats) -> Floats:
    pixels, weights = bilinear_interpolation(
        Longitude(lon.ravel(), "deg"), Latitude(lat.ravel(), "deg"), _ORDER, num_threads=1
    )
    terms = values[np.ma.filled(pixels, 0)] * np.ma.filled(weights, 0)
    return np.asarray(terms.sum(axis=1).reshape(lon.shape))


def _blurred(grid: Floats) -> Floats:
    smooth = gaussian_filter(grid, 0.8, mode=("nearest", "wrap"))
    return np.hstack([smooth, smooth[:, :1]])
