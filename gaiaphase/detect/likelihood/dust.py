"""The dust in a field, as the colours of the field's own stars show it."""

from dataclasses import dataclass, replace

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.likelihood.stars import Stars
from gaiaphase.detect.likelihood.surface import GRID, Surface, gaussian_matrix

PATCH_STARS = 300
"""Colours are averaged over patches that hold this many stars, which is more than most dwarfs."""

BLUE_QUARTILE = 0.73
"""The lower quartile of BP-RP among the brighter stars of a field without dust."""

_CLIP, _MAGNITUDE_CLIP = 0.25, 1.0  # mag: a star's pull on an average is limited to this
_MOST_SIGMA = 2.5


@dataclass(frozen=True)
class Dust:
    """What is left in the stars' colours, in magnitudes of BP-RP."""

    shift: float
    patchiness: float
    """How much that may change from place to place."""


def evened(stars: Stars, surface: Surface, density: Floats) -> tuple[Stars, Dust]:
    """The stars with the changes of reddening across the field taken out, and what remains."""
    ordinary = _ordinary(stars, surface, density)
    if not stars.has_g:
        # A G that was guessed from errors shows the pattern in which Gaia scanned the field.
        pattern = _shifts(stars.magnitude, _MAGNITUDE_CLIP, surface, ordinary)[0]
        stars = replace(stars, magnitude=stars.magnitude - pattern)
    known = ordinary[~np.isnan(stars.colour[ordinary])]
    shifts, spread = _shifts(stars.colour, _CLIP, surface, known)
    stars = replace(stars, colour=stars.colour - shifts)
    if stars.reddening is not None:
        return stars, Dust(0.0, max(0.25 * float(np.median(stars.reddening)), 2 * spread))
    shift = 0.04
    if len(known) >= 30:
        brighter = known[stars.magnitude[known] <= np.quantile(stars.magnitude[known], 0.6)]
        shift = max(float(np.quantile(stars.colour[brighter], 0.25)) - BLUE_QUARTILE, shift)
    return stars, Dust(shift, max(0.3 * shift, 2 * spread))


def _ordinary(stars: Stars, surface: Surface, density: Floats) -> Ints:
    """The stars, less any that move with a crowd, which may be a bright dwarf."""
    known, local = np.ones(len(stars), dtype=bool), density.ravel()[surface.cells]
    usual = np.median(density[surface.covered > 0])
    if local.max() > 1.7 * usual:
        crowd = np.median(stars.motion[:, local > (local.max() + usual) / 2], axis=1, keepdims=True)
        known &= ((stars.motion - crowd) ** 2 / stars.covariance[::2]).sum(axis=0) > 14
    return np.flatnonzero(known)


def _shifts(values: Floats, clip: float, surface: Surface, known: Ints) -> tuple[Floats, float]:
    """How much higher than usual the values are round each star, and the spread of that.

    The spread is a robust one, less what chance gives. It is zero in a field of even dust, also if
    a dwarf changes the colours in one part, and then nothing is shifted.
    """
    if len(known) < 3 * PATCH_STARS:
        return np.zeros(len(values)), 0.0
    residual = values[known] - np.median(values[known])
    response = max(float(np.mean(np.abs(residual) < clip)), 0.2)
    residual = np.clip(residual, -clip, clip) / response
    residual -= residual.mean()
    counts, sums = (
        np.bincount(surface.cells[known], weights, GRID**2).reshape(GRID, GRID)
        for weights in (None, residual)
    )
    width = np.sqrt(PATCH_STARS * surface.area() / (4 * np.pi * len(known)))
    x, y = (gaussian_matrix(axis, axis, max(width, surface.step.max())) for axis in surface.centres)
    weight = x @ counts @ y + 1
    mean = x @ sums @ y / weight
    noise = residual.var() * ((x * x) @ counts @ (y * y) + 1) / weight**2
    covered = surface.covered > 0
    mean -= np.median(mean[covered])
    variance = (1.48 * np.median(np.abs(mean[covered]))) ** 2 - 2 * np.median(noise[covered])
    if variance <= 0:
        return np.zeros(len(values)), 0.0
    spread = float(np.sqrt(variance))
    shifts = np.clip(mean * variance / (variance + noise), -_MOST_SIGMA * spread, None)
    return shifts.ravel()[surface.cells], spread
