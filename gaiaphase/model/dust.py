"""The dust in a field, as the colours of the field's own stars show it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from gaiaphase.arrays import Floats, Ints, median, quantiles
from gaiaphase.model import constants as c
from gaiaphase.model.scales import Scale
from gaiaphase.model.sky_grid import SkyGrid
from gaiaphase.model.stars import Stars
from gaiaphase.stellar.survey import Survey


class Reddening(NamedTuple):
    """A field's reddening, in magnitudes of BP−RP."""

    removed: float
    """What has been taken out of the colour of a typical star, by its E(B−V)."""
    remaining: float
    """What is still in the colours."""
    patchiness: float
    """How much that may change from place to place."""


def deredden(
    stars: Stars, grid: SkyGrid, scale: Scale, survey: Survey
) -> tuple[Stars, SkyGrid, Reddening]:
    """The stars with the differential reddening taken out, their grid, and what remains.

    In a wide field the differential extinction is taken out of G too, and dust clouds become gaps
    in the grid, because too few stars shine through them to measure it.
    """
    removed = median(stars.dereddened)
    if not stars.has_g:
        # A G that was guessed from errors shows the pattern in which Gaia scanned the field.
        pattern, _ = _local_offsets(stars.magnitude, grid, np.arange(len(stars)))
        stars = replace(stars, magnitude=stars.magnitude - pattern)
    known = np.flatnonzero(~np.isnan(stars.colour))
    magnitude, spread = stars.magnitude, 0.0
    # One pass falls short of a thick cloud, because the residuals are clipped.
    for _ in range(c.STEPS if scale.is_wide else 1):
        offsets, spread = _local_offsets(stars.colour, grid, known, spread)
        if not spread:
            break
        if scale.is_wide:
            magnitude = magnitude - offsets * survey.dimming_per_reddening(c.GIANT_COLOUR)
        colour, dereddened = stars.colour - offsets, stars.dereddened + offsets
        stars = replace(stars, colour=colour, magnitude=magnitude, dereddened=dereddened)
    remaining = 0.0 if stars.ebv is not None else _mean_reddening(stars, known)
    patchiness = max(c.PATCHINESS * (removed + remaining), 2 * spread)
    reddening = Reddening(removed, remaining, patchiness)
    if scale.is_wide:
        local = grid.histogram(stars.dereddened - removed) / np.maximum(grid.histogram(None), 1)
        clear = ~maximum_filter(local > c.MAX_LOCAL_REDDENING, 3)
        kept = np.flatnonzero(grid.at_stars(clear))
        if len(stars) / 2 <= len(kept) < len(stars):
            grid = replace(grid, cells=grid.cells[kept], covered=grid.covered * clear)
            stars = replace(stars.take(kept), index=np.arange(len(kept)))
    return stars, grid, reddening


def _mean_reddening(stars: Stars, known: Ints) -> float:
    """How far the dust has moved the blue edge of the field's turn-off stars."""
    if len(known) < c.STARS_PER_GAUSSIAN:
        return c.MIN_REDDENING
    brighter = known[stars.magnitude[known] <= median(stars.magnitude[known])]
    return max(float(quantiles(stars.colour[brighter], 1 / 4)) - c.BLUE_QUARTILE, c.MIN_REDDENING)


def _local_offsets(
    values: Floats, grid: SkyGrid, known: Ints, least: float = 0.0
) -> tuple[Floats, float]:
    """How much higher than usual the values are around each star, and the spread S of that.

    The map m is a local mean of residuals that are clipped at their median size (Huber 1964). With
    its noise variance N, the offset is the Wiener estimate:

        offset = m S² / (S² + N)        S² = (1.48 median |m|)² − 2 median N

    The noise is taken off twice, so that S is zero in even dust and nothing is moved. That also
    holds if a dwarf changes the colours in one part of the field. S is at `least` that of an
    earlier pass.
    """
    if len(known) < 3 * c.PATCH_STARS:  # Fewer than three patches have no median.
        return np.zeros(len(values)), 0.0
    residual = values[known] - median(values[known])
    limit = median(np.abs(residual))
    residual = 2 * np.clip(residual, -limit, limit)  # Only half of them follow a shift.
    residual -= residual.mean()
    counts, sums = grid.histogram(None, known), grid.histogram(residual, known)
    width = np.sqrt(c.PATCH_STARS * grid.area() / (4 * np.pi * len(known)))
    (x, y), covered = grid.smoothing(max(width, grid.step.max())), grid.covered > 0
    weight = x @ counts @ y + 1
    mean = x @ sums @ y / weight
    noise = residual.var() * ((x * x) @ counts @ (y * y) + 1) / weight**2
    mean -= median(mean[covered])
    variance = (c.MAD_TO_SIGMA * median(np.abs(mean[covered]))) ** 2 - 2 * median(noise[covered])
    if (variance := max(variance, least**2)) <= 0:
        return np.zeros(len(values)), 0.0
    return grid.at_stars(mean * variance / (variance + noise)), float(np.sqrt(variance))
