"""A coarse map of E(B-V), for those who lack the package dustmaps."""

import warnings

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.errors import InputError
from gaiaphase.references.downloads import References
from gaiaphase.sky.healpix import pixel_centres, pixel_count, pixel_of

DUST_MAP, ORDER = "dust_ebv_sfd_nside64.fits", 6
"""Schlegel et al. 1998 in HEALPix pixels of 0.9°, Galactic and in RING order."""


def coarse_reddening(lon: Floats, lat: Floats, references: References) -> Floats:
    """E(B-V) at Galactic positions. Raises `Unavailable`."""
    from astropy.io import fits

    path, count = references.path(DUST_MAP), pixel_count(ORDER)
    try:
        with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            ring = np.array(fits.getdata(stream, 1, memmap=False).field(0), float).reshape(count)
    except (AttributeError, LookupError, OSError, TypeError, ValueError) as error:
        raise InputError(f"{path}: is not a HEALPix map of NSIDE 64 ({error!r:.100})") from error
    # RING order runs from north to south, and within each ring by longitude.
    centres = np.round(pixel_centres(ORDER, np.arange(count)), 6)
    nested = np.empty(count)
    nested[np.lexsort((centres[0] % 360, -centres[1]))] = ring
    return nested[pixel_of(lon, lat, ORDER)]
