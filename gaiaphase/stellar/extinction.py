"""What dust does in Gaia's bands, for A₀ = 3.1 E(B−V) and a star of intrinsic colour x."""

import numpy as np
from numpy.polynomial.polynomial import polyval2d

from gaiaphase.arrays import Floats

# The coefficients of xⁱ A₀ʲ in A_G/A₀, and in (A_BP − A_RP)/A₀, with i by rows and j by columns.
_DR2 = ([[0.9761], [-0.1704]], [[1.1517 - 0.6104], [-0.0871 + 0.0170]])
_EDR3 = (
    [
        [0.995970, -0.037716, 0.001513, -2.524e-5],
        [-0.159726, 0.011452, -0.000260, 0],
        [0.012238, -0.000937, 0, 0],
        [0.000907, 0, 0, 0],
    ],
    [
        [0.490424, -0.015883, 0.000808, -1.468e-5],
        [-0.063417, 0.006681, -0.000122, 0],
        [-0.036507, -0.001138, 0, 0],
        [0.021894, 0, 0, 0],
    ],
)
LAWS = {"dr2": _DR2, "edr3": _EDR3}
"""Cited, by passbands: the leading terms of Babusiaux et al. 2018, and ESA's law for main-sequence
stars in EDR3, which follows Fitzpatrick et al. 2019."""


def extinction(
    bp_rp: float | Floats, ebv: float | Floats, passbands: str = "dr2"
) -> tuple[Floats, Floats]:
    """What dust adds to G and to BP−RP, for stars of intrinsic colour `bp_rp`."""
    colour, a_0 = np.broadcast_arrays(bp_rp, 3.1 * np.asarray(ebv))
    dimming, redder = (np.asarray(a_0 * polyval2d(colour, a_0, each)) for each in LAWS[passbands])
    return dimming, redder
