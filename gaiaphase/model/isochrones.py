"""The signal in colour and magnitude: where an old dwarf's stars lie, by distance and metals."""

from functools import cache

import numpy as np
from numpy.polynomial.polynomial import polyval

from gaiaphase.arrays import Floats, Singles
from gaiaphase.model import constants as c
from gaiaphase.model.gaussians import gaussian_matrix
from gaiaphase.stellar.population import distance_modulus, old_population
from gaiaphase.stellar.survey import G_LIMIT, colour_error, survey


@cache
def isochrone_table(has_g: bool) -> Singles:
    """The share of a dwarf's stars in each cell: (MAGNITUDES, COLOURS + 1, METALS × MODULI).

        u(G, colour) = Σⱼ nⱼ N(G − Mⱼ − modulus) E(colour − colourⱼ | G)

    j runs over the isochrone, n comes from the mass function, N is the isochrone's width and E is
    the error in colour, a Student's t. This is the matched filter of Rockosi et al. 2002. The last
    colour is the sum of the others, for stars that have none.
    """
    tables, edges = [], np.arange(*c.ABSOLUTE_RANGE, c.ABSOLUTE_STEP)
    colour_edges = np.append(c.COLOURS, c.COLOURS[-1] + c.COLOUR_STEP) - c.COLOUR_STEP / 2
    width = c.MAGNITUDE_SPREAD if has_g else c.GUESSED_MAGNITUDE_SPREAD
    for m_g, colour, weight in map(population, c.METALS):
        counts = np.histogram2d(m_g, colour, (edges, colour_edges), weights=weight)[0]
        absolute = edges[:-1] + c.ABSOLUTE_STEP / 2
        tables += [gaussian_matrix(c.MAGNITUDES, absolute + m, width) @ counts for m in c.MODULI]
    table, freedom = np.stack(tables, axis=-1), c.FREEDOM
    spreads = np.hypot(colour_error(np.minimum(c.MAGNITUDES, G_LIMIT)), c.COLOUR_SPREAD)
    for row, spread in zip(table, spreads, strict=True):
        offset = (c.COLOURS[:, None] - c.COLOURS) / spread
        blur = (1 + offset**2 / freedom) ** (-(freedom + 1) / 2)
        row[:] = (blur / blur.sum(axis=0)) @ row
    table = np.concatenate([table, table.sum(axis=1, keepdims=True)], axis=1)
    table /= table[:, -1].sum(axis=0)
    return np.where(table > 1e-15, table, 0).astype(np.float32)


def fitted_isochrone(
    distance: float, reddening: float, metallicity: float, release: str | None = None
) -> tuple[Floats, Floats, Floats]:
    """G, BP-RP and weight of the points of a fitted population, as Gaia would see them.

    The numbers are the output columns of those names. The points are not in the order of a line.
    """
    lowest, per_unit = c.METALLICITY
    m_g, colour, weight = population((metallicity - lowest) / per_unit)
    dimming = max(reddening, 0) * survey(release).dimming_per_reddening(c.GIANT_COLOUR)
    modulus = distance_modulus(distance) + dimming
    return m_g + modulus, colour + reddening, weight


def population(metals: float) -> tuple[Floats, Floats, Floats]:
    """M_G, BP-RP and weight of points: the built-in isochrone, moved as more metals would move it.

    Horizontal branches differ between dwarfs of one metal content, so part of the built-in blue
    one is spread over the instability strip and the red side.
    """
    old, (bright, faint) = old_population(c.ISOCHRONE_STEP), c.HB_MAGNITUDES
    horizontal = (old.m_g > bright) & (old.m_g < faint) & (old.bp_rp < c.HB_COLOUR)
    colour = old.bp_rp + np.where(horizontal, 0, metals * np.interp(old.m_g, *c.REDDER))
    share, *ends = (polyval(metals, line) for line in (c.RED_HB_SHARE, *c.RED_HB_COLOURS))
    red = np.arange(min(ends), max(ends), c.COLOUR_STEP / 2)
    level, by_colour, by_metals = c.RED_HB_MAGNITUDE
    red_weight = np.full(len(red), share * old.weight[horizontal].sum() / len(red))
    m_g = np.append(old.m_g, level - by_colour * red + by_metals * metals)
    weight = np.append(old.weight * np.where(horizontal, 1 - share, 1), red_weight)
    return m_g, np.append(colour, red), weight
