"""Which positions the photometric surveys cover, and how much dust lies towards them."""

import contextlib
import io
import warnings
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from gaiaphase.arrays import Bools, Floats
from gaiaphase.errors import GaiaphaseError
from gaiaphase.references.downloads import Unavailable


def footprints(ra: Floats, dec: Floats, b: Floats) -> dict[str, Bools]:
    """Whether each position, with its Galactic latitude, lies in each survey.

    The rules are those that reproduce the flags of Darragh-Ford et al. 2021, so they describe the
    surveys as they were then.
    """
    signed, decals = (ra + 180) % 360 - 180, _outline("decals-poly.txt")
    southern, northern = (decals[decals[:, 2] == part] for part in (1, 3))
    return {
        "des": _inside(signed, dec, *_outline("des-round19-poly.txt").T),
        "ps1": dec > -25,
        "delve": (dec < 0) & (b > 10),
        "decals": _inside(signed, dec, southern[:, 0], southern[:, 1])
        | _inside(ra % 360, dec, northern[:, 0] % 360, northern[:, 1])
        | ((dec > 32) & (b > 0)),
    }


def reddening(ra: Floats, dec: Floats) -> Floats:
    """E(B-V) of Schlegel et al. 1998. Raises `Unavailable` without `dustmaps` or its map."""
    try:
        # Without its configuration file or its map, dustmaps prints advice and warns.
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            from astropy.coordinates import SkyCoord
            from dustmaps.sfd import SFDQuery

            query = SFDQuery()
            if not len(ra):
                return np.zeros(0)
            return np.asarray(query(SkyCoord(ra, dec, unit="deg")), dtype=np.float64)
    except ImportError as error:
        raise Unavailable("the package dustmaps is not installed") from error
    except (OSError, TypeError, ValueError) as error:
        raise Unavailable("dustmaps cannot read its SFD map; run dustmaps.sfd.fetch()") from error


@cache
def _outline(name: str) -> Floats:
    """One of skyproj's outlines. Importing skyproj itself would load Matplotlib."""
    package = find_spec("skyproj")
    if package is None or package.origin is None:
        raise GaiaphaseError("the package skyproj, which holds the surveys' outlines, is missing")
    return np.loadtxt(Path(package.origin).with_name("data") / name)


def _inside(x: Floats, y: Floats, corner_x: Floats, corner_y: Floats) -> Bools:
    """Whether a ray from each point crosses the polygon's edges an odd number of times."""
    order = np.argsort(y)
    x, y, odd = x[order], y[order], np.zeros(len(x), dtype=bool)
    ends = np.roll(corner_x, 1), np.roll(corner_y, 1)
    for x0, y0, x1, y1 in zip(corner_x, corner_y, *ends, strict=True):
        if y0 != y1:
            band = slice(*np.searchsorted(y, sorted((y0, y1))))
            odd[band] ^= x[band] < x0 + (y[band] - y0) * (x1 - x0) / (y1 - y0)
    return odd[np.argsort(order)]
