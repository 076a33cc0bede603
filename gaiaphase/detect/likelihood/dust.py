"""The dust in a field, as the colours of the field's own stars show it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from gaiaphase.arrays import Floats, Ints, median, quantiles
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.data import Stars
from gaiaphase.detect.likelihood.sky_grid import SkyGrid
from gaiaphase.stellar.extinction import extinction


class Reddening(NamedTuple):
    """What is left in the stars' colours, in magnitudes of BP-RP."""

    mean: float
    patchiness: float
    """How much that may change from place to place."""


def deredden(
    stars: Stars, grid: SkyGrid, density: Floats, *, wide: bool
) -> tuple[Stars, SkyGrid, Reddening]:
    """The stars with the differential reddening taken out, and what remains.

    Without E(B-V), the mean is how far the blue edge of the field's turn-off stars has moved.
    In a `wide` field the differential extinction is taken out of G too, and dust clouds become gaps
    in the grid: too few stars shine through them to measure it.
    """
    ordinary = _field_stars(stars, grid, density)
    if not stars.has_g:
        # A G that was guessed from errors shows the pattern in which Gaia scanned the field.
        pattern, _ = _local_offsets(stars.magnitude, c.MAGNITUDE_CLIP, grid, ordinary)
        stars = replace(stars, magnitude=stars.magnitude - pattern)
    known = ordinary[~np.isnan(stars.colour[ordinary])]
    total, spreads = np.zeros(len(stars)), list[float]()
    for _ in range(c.WIDE_DUST_PASSES if wide else 1):
        offsets, spread = _local_offsets(stars.colour - total, c.COLOUR_CLIP, grid, known)
        total, spreads = total + offsets, [*spreads, spread]
        if not spread:
            break
    magnitude, (dimming, redder) = stars.magnitude, extinction(c.GIANT_COLOUR, 1.0)
    if wide:
        magnitude = magnitude - total * dimming / redder
    above_median = total + (stars.dereddened - median(stars.dereddened) if wide else 0)
    colour, dereddened = stars.colour - total, stars.dereddened + total
    stars = replace(stars, colour=colour, magnitude=magnitude, dereddened=dereddened)
    patchiness = c.PATCHINESS_OF_MAP * max(spreads)
    reddening = _remaining(stars, known, patchiness)
    if not wide:
        return stars, grid, reddening
    local = grid.histogram(above_median) / np.maximum(grid.histogram(None), 1)
    clear = ~maximum_filter(local > c.MAX_LOCAL_REDDENING, 3)
    if 2 * len(kept := np.flatnonzero(clear.ravel()[grid.cells])) < len(stars):
        return stars, grid, reddening
    grid = replace(grid, cells=grid.cells[kept], covered=grid.covered * clear)
    return stars.chosen(kept), grid, reddening


def _remaining(stars: Stars, known: Ints, patchiness: float) -> Reddening:
    if stars.ebv is not None:
        return Reddening(0.0, max(c.PATCHINESS_OF_EBV * stars.ebv, patchiness))
    mean, magnitude = c.MIN_REDDENING, stars.magnitude[known]
    if len(known) >= c.MIN_COLOURS:
        brighter = known[magnitude <= quantiles(magnitude, c.BRIGHTER_SHARE)]
        mean = max(float(quantiles(stars.colour[brighter], 1 / 4)) - c.BLUE_QUARTILE, mean)
    return Reddening(mean, max(c.PATCHINESS_OF_SHIFT * mean, patchiness))


def _field_stars(stars: Stars, grid: SkyGrid, density: Floats) -> Ints:
    """The stars, less any that move with a crowd, which may be a bright dwarf."""
    local, usual = grid.at_stars(density), median(density[grid.covered > 0])
    if local.max() <= c.CROWD_CONTRAST * usual:
        return np.arange(len(stars))
    crowd = np.median(stars.motion[:, local > (local.max() + usual) / 2], axis=1, keepdims=True)
    return np.flatnonzero(stars.chi_square_from(crowd) > c.CROWD_CHI2)


def _local_offsets(values: Floats, clip: float, grid: SkyGrid, known: Ints) -> tuple[Floats, float]:
    """How much higher than usual the values are round each star, and the spread S of that.

    The map m is a local mean of clipped residuals (Huber 1964), of noise variance N, and the
    offset is its Wiener estimate:

        offset = m S² / (S² + N)        S² = (1.48 median |m|)² − 2 median N

    S is zero in even dust, also if a dwarf changes the colours in one part. Nothing moves then.
    """
    if len(known) < c.MIN_PATCHES * c.PATCH_STARS:
        return np.zeros(len(values)), 0.0
    residual = values[known] - median(values[known])
    unclipped = max(float(np.mean(np.abs(residual) < clip)), c.MIN_UNCLIPPED)
    residual = np.clip(residual, -clip, clip) / unclipped
    residual -= residual.mean()
    counts, sums = grid.histogram(None, known), grid.histogram(residual, known)
    width = np.sqrt(c.PATCH_STARS * grid.area() / (4 * np.pi * len(known)))
    (x, y), covered = grid.smoothing(max(width, grid.step.max())), grid.covered > 0
    weight = x @ counts @ y + 1
    mean = x @ sums @ y / weight
    noise = residual.var() * ((x * x) @ counts @ (y * y) + 1) / weight**2
    mean -= median(mean[covered])
    variance = (c.MAD_TO_SIGMA * median(np.abs(mean[covered]))) ** 2
    if (variance := variance - c.MAP_NOISE_FACTOR * median(noise[covered])) <= 0:
        return np.zeros(len(values)), 0.0
    spread = float(np.sqrt(variance))
    offsets = np.clip(mean * variance / (variance + noise), -c.MAX_BLUEING * spread, None)
    return grid.at_stars(offsets), spread
