"""The colour-magnitude term: how much likelier a star is in a dwarf than in the field."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.likelihood import isochrones
from gaiaphase.detect.likelihood.dust import Dust
from gaiaphase.detect.likelihood.isochrones import COLOUR_STEP, COLOURS, MAGNITUDES, MODULI
from gaiaphase.detect.likelihood.stars import Stars
from gaiaphase.detect.likelihood.surface import gaussian_matrix
from gaiaphase.stellar.extinction import extinction

STRAYS = 0.04
"""The share of a dwarf's stars that may look like field stars: variables, blends, bad colours."""
UNLIKE = 0.02
"""The prior chance that a clump looks like no old population, so that colours say nothing."""
SHIFTS = np.array([-1, 0, 1, 2, 3.5, 6])
SHIFT_PRIOR = np.array([0.2, 0.45, 0.22, 0.08, 0.03, 0.02])
"""Reddenings that are tried, in units of the uncertainty of the field's own, and their chances."""
BAND_EDGES = (16.3, 17.6, 18.6, 19.6, 20.6)
"""Distance moduli that part the coarse bands of the seeds."""

_ROWS, _COLUMNS = len(MAGNITUDES), len(COLOURS) + 1
_SHRINK = 2.0  # stars: fine structure in the field's diagram needs more than this to count

Singles = NDArray[np.float32]


@dataclass(frozen=True)
class Templates:
    """Alternative populations for a dwarf."""

    prior: Floats
    modulus: Floats
    """(T,) each: the chance and the distance modulus."""
    table: Singles
    """(cells, T): the density of the dwarf's stars in the diagram, over that of the field's."""
    cells: Ints
    """Each star's row of `table`."""


class Diagram:
    """The stars of a field in colour and magnitude, and what a dwarf would look like among them."""

    def __init__(self, stars: Stars, dust: Dust) -> None:
        row = np.clip((stars.magnitude - MAGNITUDES[0]) / isochrones.MAGNITUDE_STEP, 0, _ROWS - 1)
        column = np.clip((stars.colour - COLOURS[0]) / COLOUR_STEP, 0, _COLUMNS - 2)
        cells = np.rint(row) * _COLUMNS + np.rint(np.nan_to_num(column, nan=_COLUMNS - 1))
        occupied = np.bincount(cells.astype(np.int64), minlength=_ROWS * _COLUMNS) > 0
        self.occupied: Ints = np.flatnonzero(occupied)
        self.cells: Ints = (np.cumsum(occupied) - 1)[cells.astype(np.int64)]
        """Each star's place in `occupied`."""
        shifts = dust.shift + SHIFTS * (0.05 + dust.patchiness)
        self.shifts = np.rint(shifts / COLOUR_STEP).astype(np.int64)
        self._has_g = stars.has_g
        known = 0.0 if stars.reddening is None else float(np.median(stars.reddening))
        dimming, redder = extinction(0.9, 1.0)
        dimming = dimming * np.maximum(known + self.shifts * COLOUR_STEP / redder, 0)
        dimming = np.append(np.repeat(dimming, len(isochrones.METALS)), 0)
        self.modulus: Floats = (MODULI - dimming[:, None]).ravel()
        """The true distance modulus of each template."""

    def density(self, weights: Floats) -> Floats:
        """The smoothed share of the weighted stars in each occupied cell."""
        counts = np.zeros(_ROWS * _COLUMNS)
        counts[self.occupied] = np.bincount(self.cells, weights)
        return _smoothed(counts.reshape(_ROWS, _COLUMNS)).ravel()[self.occupied]

    @cached_property
    def prior(self) -> Floats:
        """The chance of each template: by reddening, metals and distance, then the unlike ones."""
        kinds = np.repeat(SHIFT_PRIOR, len(isochrones.METALS)) / len(isochrones.METALS)
        return np.repeat(np.append(kinds * (1 - UNLIKE), UNLIKE) / len(MODULI), len(MODULI))

    @cached_property
    def dwarfs(self) -> Singles:
        """(occupied cells, old templates): the share of a dwarf's listed stars in each cell."""
        table = isochrones.isochrone_table(self._has_g)
        row, column = np.divmod(self.occupied, _COLUMNS)
        # Beyond the commonest magnitude the field's counts fall because stars are being lost.
        counts = _kernel(0, 0.12) @ np.bincount(row[self.cells], minlength=_ROWS)
        seen = np.where(np.arange(_ROWS) > counts.argmax(), counts / counts.max(), 1.0)
        moved = np.clip(column[:, None] - self.shifts, 0, _COLUMNS - 2)
        moved[column == _COLUMNS - 1] = _COLUMNS - 1
        shares: Singles = table[row[:, None], moved]
        shares *= (seen[row, None, None] / np.maximum(seen @ table[:, -1], 1e-6)).astype(np.float32)
        return shares.reshape(len(row), -1)

    def templates(self, weights: Floats) -> Templates:
        """Every template, against the field that the weighted stars make."""
        table = np.ones((len(self.occupied), len(self.prior)), dtype=np.float32)
        old = table[:, : -len(MODULI)]
        scale = ((1 - STRAYS) / self.density(weights)).astype(np.float32)
        np.multiply(self.dwarfs, scale[:, None], out=old)
        old += STRAYS
        return Templates(self.prior, self.modulus, table, self.cells)


def in_bands(templates: Templates) -> Templates:
    """The mean template of each band of distance."""
    band = np.searchsorted(BAND_EDGES, templates.modulus)
    mix = (band[:, None] == np.arange(len(BAND_EDGES) + 1)) * templates.prior[:, None]
    prior = mix.sum(axis=0)
    mix /= prior
    table = templates.table @ mix.astype(np.float32)
    return Templates(prior, templates.modulus @ mix, table, templates.cells)


def _smoothed(counts: Floats) -> Floats:
    """The density of magnitudes times that of colour at each, which is 1 where colour is missing.

    Each is a broad estimate, sharpened where there are stars enough.
    """
    by_row = counts.sum(axis=1)
    broad = _kernel(0, 0.6) @ by_row + (3 + 0.002 * by_row.sum()) / _ROWS
    magnitude = _sharpened(broad, _kernel(0, 0.12) @ by_row, _SHRINK * _kernel(0, 0.12).max())
    coloured = counts[:, :-1]
    broad = _kernel(0, 0.7) @ coloured @ _kernel(1, 0.13).T
    broad += 0.01 * broad.mean(axis=1, keepdims=True) + 8 / broad.size
    rows, columns = _kernel(0, 0.3), _kernel(1, 0.04)
    colour = _sharpened(broad, rows @ coloured @ columns.T, _SHRINK * rows.max() * columns.max())
    colour = np.column_stack([colour / colour.sum(axis=1, keepdims=True), np.ones(_ROWS)])
    return np.asarray(colour * (magnitude / magnitude.sum())[:, None])


def _sharpened(broad: Floats, fine: Floats, few: float) -> Floats:
    return broad * (fine + few) / (broad + few)


@cache
def _kernel(axis: int, width: float) -> Floats:
    """A Gaussian smoothing of magnitudes (axis 0) or colours, in which each row sums to about 1."""
    centres = (MAGNITUDES, COLOURS)[axis]
    matrix = gaussian_matrix(centres, centres, width)
    return np.asarray(matrix / matrix.sum(axis=1).max())
