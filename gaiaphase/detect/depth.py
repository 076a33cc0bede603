"""The stars that a wide field keeps: the brighter ones.

They hold nearly all that Gaia knows of a wide dwarf, since their motions and colours are the
precise ones. Gaia is complete to them nearly everywhere, so its scans leave little pattern. A deep
field, which serves for a last fit, keeps the faint stars too.
"""

from collections.abc import Mapping

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.settings import Settings
from gaiaphase.stellar.survey import survey

WIDE_G_LIMIT = 20.0
"""Tuned on wide mocks in real fields, whose ts the fainter stars lower."""
WIDE_STARS, DEEP_FACTOR = 160_000, 4
"""Tuned on the time and memory of a search: the most stars in a wide field, and how many times as
many a deep one may have."""


def faintness(columns: Mapping[str, Floats], settings: Settings) -> Floats:
    """Each star's G, or else the G that its parallax error suggests. Position breaks ties."""
    has_g = "phot_g_mean_mag" in columns and "phot_g_mean_mag" not in settings.likelihood.ignore
    g = columns["phot_g_mean_mag"].copy() if has_g else np.full(len(columns["ra"]), np.nan)
    missing = np.flatnonzero(~np.isfinite(g))
    g[missing] = survey(settings.release).magnitude_at(columns["parallax_error"][missing])
    tie = 1e5 * (columns["ra"] + columns["dec"])
    return np.asarray(g + 1e-4 * (tie - np.floor(tie)))


def depth(magnitudes: Floats, *, deep: bool = False) -> float:
    """The `faintness` below which a wide field with these stars keeps them."""
    most, limit = (DEEP_FACTOR * WIDE_STARS, np.inf) if deep else (WIDE_STARS, WIDE_G_LIMIT)
    if len(magnitudes) <= most:
        return limit
    return min(float(np.partition(magnitudes, most)[most]), limit)
