"""Where the stars of an old dwarf lie in colour and magnitude, by distance and metal content."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from gaiaphase.arrays import Floats
from gaiaphase.detect.likelihood.surface import gaussian_matrix
from gaiaphase.stellar.population import old_population
from gaiaphase.stellar.survey import colour_error

MAGNITUDE_STEP, COLOUR_STEP = 0.125, 0.025
MAGNITUDES = np.arange(12, 22, MAGNITUDE_STEP) + MAGNITUDE_STEP / 2
COLOURS = np.arange(-0.6, 3.4, COLOUR_STEP) + COLOUR_STEP / 2
"""The centres of the cells of the colour-magnitude diagram."""
MODULI = np.arange(14.5, 22.3, 0.25)
"""Apparent distance moduli: 8 to 280 kpc where there is no dust."""
METALS = (0.15, 1.0)
"""Populations, on a scale from [M/H] = -2.2 at 0 to about -1.4 at 1."""

_COLOUR_SPREAD = 0.035
_WIDE_SHARE, _WIDE_FACTOR = 0.15, 2.2  # of colour errors, which have tails
_MAGNITUDE_SPREAD = {True: 0.13, False: 0.35}  # by whether G was measured or guessed
_REDDER = ((-3.0, -2.0, 0.0, 2.5, 3.5, 6.0), (0.3, 0.17, 0.08, 0.05, 0.06, 0.05))  # by M_G
_FAINTER = ((-3.0, 0.0, 3.0, 4.0), (0.0, 0.0, 0.1, 0.25))


@cache
def isochrone_table(has_g: bool) -> NDArray[np.float32]:
    """Stars per cell, up to a constant: (MAGNITUDES, COLOURS + 1, METALS × MODULI).

    The last colour is the sum of the others, for stars that have none.
    """
    tables = []
    for metals in METALS:
        m_g, colour, weight = _population(metals)
        # Absolute magnitudes are binned once, finely, and each distance is a shifted smoothing.
        edges = np.arange(-4, 8.01, 0.05)
        colour_edges = np.append(COLOURS, COLOURS[-1] + COLOUR_STEP) - COLOUR_STEP / 2
        counts = np.histogram2d(m_g, colour, (edges, colour_edges), weights=weight)[0]
        for modulus in MODULI:
            centres = edges[:-1] + 0.025 + modulus
            tables.append(gaussian_matrix(MAGNITUDES, centres, _MAGNITUDE_SPREAD[has_g]) @ counts)
    table = np.stack(tables, axis=-1)
    spreads = np.hypot(colour_error(np.minimum(MAGNITUDES, 21)), _COLOUR_SPREAD)
    for row, spread in zip(table, spreads, strict=True):
        core, wide = (gaussian_matrix(COLOURS, COLOURS, spread * by) for by in (1, _WIDE_FACTOR))
        blur = (1 - _WIDE_SHARE) * core + _WIDE_SHARE / _WIDE_FACTOR * wide
        row[:] = (blur / blur.sum(axis=0)) @ row
    table = np.concatenate([table, table.sum(axis=1, keepdims=True)], axis=1)
    table /= table[:, -1].sum(axis=0)
    return np.where(table > 1e-15, table, 0).astype(np.float32)


def _population(metals: float) -> tuple[Floats, Floats, Floats]:
    """M_G, BP-RP and weight of points: the built-in isochrone, moved as more metals would move it.

    Horizontal branches differ between dwarfs of one metal content, so part of the built-in blue
    one is spread over the instability strip and the red side.
    """
    old = old_population(0.02)
    horizontal = (old.m_g > -0.2) & (old.m_g < 1.2) & (old.bp_rp < 0.78)
    red_share = 0.4 + 0.45 * metals
    colour = old.bp_rp + np.where(horizontal, 0, metals * np.interp(old.m_g, *_REDDER))
    m_g = old.m_g + metals * np.interp(old.m_g, *_FAINTER)
    red = np.linspace(0.3 + 0.15 * metals, 0.8 + 0.1 * metals, 40)
    red_weight = np.full(len(red), red_share * old.weight[horizontal].sum() / len(red))
    return (
        np.concatenate([m_g, 0.55 - 0.3 * red + 0.1 * metals]),
        np.concatenate([colour, red]),
        np.concatenate([old.weight * np.where(horizontal, 1 - red_share, 1), red_weight]),
    )
