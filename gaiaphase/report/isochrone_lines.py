"""The lines on a colour-magnitude diagram: the isochrone that was fitted, or else guides."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from matplotlib.axes import Axes

from gaiaphase.arrays import Floats
from gaiaphase.model import constants as c
from gaiaphase.model.isochrones import fitted_isochrone
from gaiaphase.report import style
from gaiaphase.stellar.extinction import extinction
from gaiaphase.stellar.population import distance_modulus, old_population

GUIDES = ((25, ":"), (50, "--"), (100, "-"))
"""Distances in kpc, and line styles, of the isochrones for an object with no distance."""


class Isochrone(NamedTuple):
    """The output columns of these names. NaN is unknown."""

    distance: float = np.nan
    reddening: float = np.nan
    metallicity: float = np.nan
    is_fitted: bool = True

    @classmethod
    def of(cls, row: Mapping[str, float]) -> Self:
        """That of a candidate or target, which may lack the columns."""
        values = np.array([row.get(name) for name in cls._fields[:3]], dtype=float)
        return cls(*values.tolist())


def draw_isochrones(axes: Axes, isochrone: Isochrone, ebv: float) -> None:
    """The fitted population if all of it is known. Else the built-in one, reddened by `ebv`."""
    distance, reddening, metallicity, is_fitted = isochrone
    if np.isfinite(distance + reddening + metallicity):
        g, colour, _ = fitted_isochrone(distance, reddening, metallicity)
        label = f"fitted: {distance:.0f} kpc, [M/H] = {metallicity:.1f},\n"
        label = f"{label}reddened by {reddening:z.2f}".replace("-", "−")
        axes.plot(*_broken(colour, g), c=style.ORANGE, lw=1, label=label, zorder=5)
        return
    population = old_population(c.ISOCHRONE_STEP)
    dimming, redder = extinction(population.bp_rp, ebv, "edr3")  # The bands of that isochrone.
    x, y = _broken(population.bp_rp + redder, population.m_g + dimming)
    known = distance > 0
    for kpc, line in ((distance, "-"),) if known else GUIDES:
        label = f"{kpc:.0f} kpc" + (", fitted" if known and is_fitted else ", not a fit")
        axes.plot(x, y + distance_modulus(kpc), line, c=style.ORANGE, lw=1, label=label, zorder=3)


def _broken(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The points, with NaN between one branch and the next."""
    gaps = 1 + np.flatnonzero(np.hypot(np.diff(x), np.diff(y)) > 3 * c.ISOCHRONE_STEP)
    return np.insert(x, gaps, np.nan), np.insert(y, gaps, np.nan)
