"""Dust in Gaia's bands: the leading terms of Babusiaux et al. 2018, with A0 = 3.1 E(B-V)."""

import numpy as np

from gaiaphase.arrays import Floats


def extinction(bp_rp: float | Floats, ebv: float | Floats) -> tuple[Floats, Floats]:
    """What dust adds to G and to BP-RP, for stars of intrinsic colour `bp_rp`.

    The terms were fitted in the DR2 bands, and serve for every release. They overstate the
    extinction where E(B-V) nears 1.
    """
    a_0 = 3.1 * ebv
    a_bp, a_rp = 1.1517 - 0.0871 * bp_rp, 0.6104 - 0.0170 * bp_rp
    return np.asarray(a_0 * (0.9761 - 0.1704 * bp_rp)), np.asarray(a_0 * (a_bp - a_rp))
