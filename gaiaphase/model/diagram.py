"""The colour-magnitude diagram: how much likelier a star is in a dwarf than in the field."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from gaiaphase.arrays import Floats, Ints, Singles
from gaiaphase.model import constants as c
from gaiaphase.model.dust import Reddening
from gaiaphase.model.gaussians import gaussian_matrix
from gaiaphase.model.isochrones import isochrone_table
from gaiaphase.model.kernels.maps import template_ratios
from gaiaphase.model.stars import Stars
from gaiaphase.stellar.survey import Survey

_ROWS, _COLUMNS = len(c.MAGNITUDES), len(c.COLOURS) + 1
_NO_COLOUR = _COLUMNS - 1
OLD = slice(None, -len(c.MODULI))
"""The templates of old populations. The others look like the field, one at each distance."""


@dataclass(frozen=True)
class Templates:
    """The T populations that a dwarf may have."""

    prior: Floats
    modulus: Floats
    """(T,) each: the chance and the true distance modulus."""
    ratio: Singles
    """(cells, T): the density of the dwarf's stars in the diagram, over that of the field's."""
    cells: Ints
    """Each star's row of `ratio`."""

    def of(self, stars: Ints, template: int) -> Floats:
        """Some stars' ratios under one template."""
        return np.asarray(self.ratio[self.cells[stars], template], dtype=np.float64)

    def of_old_populations(self, stars: Ints) -> Singles:
        """(stars, templates): their ratios by reddening, then metals, then apparent modulus."""
        return self.ratio[self.cells[stars], OLD]

    @cached_property
    def by_distance(self) -> "Templates":
        """The mean template of each of a few bins of distance, for the seeds."""
        bins = np.searchsorted(c.MODULUS_EDGES, self.modulus)
        mix = (bins[:, None] == np.arange(len(c.MODULUS_EDGES) + 1)) * self.prior[:, None]
        mix /= (prior := mix.sum(axis=0))
        return Templates(prior, self.modulus @ mix, self.ratio @ mix.astype(np.float32), self.cells)


class Diagram:
    """A field's colour-magnitude diagram, and what a dwarf would look like in it.

    Attributes
    ----------
    occupied, cells
        The cells that hold stars, and each star's place among those.
    prior, modulus
        Of each template: by reddening, metals and distance, then those like the field.
    reddenings, dimmings
        The reddenings of BP−RP that are tried, none of them negative, and what each adds to G.
    """

    def __init__(self, stars: Stars, reddening: Reddening, survey: Survey) -> None:
        row = np.clip((stars.magnitude - c.MAGNITUDES[0]) / c.MAGNITUDE_STEP, 0, _ROWS - 1)
        column = np.clip((stars.colour - c.COLOURS[0]) / c.COLOUR_STEP, 0, _NO_COLOUR - 1)
        cells = np.rint(row) * _COLUMNS + np.rint(np.nan_to_num(column, nan=_NO_COLOUR))
        filled = np.bincount(cells.astype(np.int64), minlength=_ROWS * _COLUMNS) > 0
        self.occupied: Ints = np.flatnonzero(filled)
        self.cells: Ints = (np.cumsum(filled) - 1)[cells.astype(np.int64)]

        tried = reddening.remaining + c.REDDENINGS * (c.MIN_REDDENING + reddening.patchiness)
        dustless = np.ceil(-reddening.removed / c.COLOUR_STEP)
        shifts = np.maximum(np.rint(tried / c.COLOUR_STEP), dustless).astype(np.int64)
        self.reddenings: Floats = reddening.removed + shifts * c.COLOUR_STEP
        self.dimmings: Floats = self.reddenings * survey.dimming_per_reddening(c.GIANT_COLOUR)
        dimming = np.append(np.repeat(self.dimmings, len(c.METALS)), 0)
        self.modulus: Floats = (c.MODULI - dimming[:, None]).ravel()
        old = np.repeat(c.REDDENING_PRIOR, len(c.METALS)) / len(c.METALS) * (1 - c.FIELD_LIKE_PRIOR)
        self.prior = np.repeat(np.append(old, c.FIELD_LIKE_PRIOR) / len(c.MODULI), len(c.MODULI))
        self._observe(isochrone_table(stars.has_g), shifts)

    def density(self, weights: Floats) -> Floats:
        """The smoothed share of the weighted stars in each occupied cell."""
        return _smoothed(self._histogram(weights)).ravel()[self.occupied].astype(np.float64)

    def templates(self, weights: Floats) -> Templates:
        """Every template, against the field that the weighted stars make.

        ratio = (1 − ε) u(G, colour) / b(G, colour) + ε        ε = `OUTLIERS`
        """
        scale = (1 - c.OUTLIERS) * self._complete / self.density(weights)
        shares = self._table, self._places, scale, self._per_template
        ratio = template_ratios(*shares, c.OUTLIERS, len(self.prior))
        return Templates(self.prior, self.modulus, ratio, self.cells)

    def surplus(self, stars: Ints, counted: Floats, weights: Floats) -> Floats:
        """Z in each occupied cell: the stars of one motion that it holds, over those expected.

            Z = (K m + k m̄) / (K w + k m̄)        m̄ = Σ m² / Σ m

        m is what some `stars` are `counted` as, whose mean is 1 if the background is right, and w
        are the `weights` of all stars. K is a broad smoothing, and then a fine one that corrects
        it. k = `STEADYING_STARS` stars of the typical m at that magnitude pull Z towards 1.
        """
        seen, squares = (self._histogram(each, stars) for each in (counted, counted**2))
        expected, surplus = self._histogram(weights), np.ones(seen.shape, dtype=np.float32)
        for widths in (c.BROAD_CMD, c.FINE_CMD):
            rows, colours = map(_kernel, ("G", "colour"), widths)
            columns = np.eye(_COLUMNS, dtype=np.float32) * colours.max()
            columns[:_NO_COLOUR, :_NO_COLOUR] = colours
            typical = (rows @ squares.sum(axis=1) + 1e-6) / (rows @ seen.sum(axis=1) + 1e-6)
            few = c.STEADYING_STARS * rows.max() * colours.max() * typical[:, None]
            surplus *= (rows @ seen @ columns + few) / (rows @ (expected * surplus) @ columns + few)
        return surplus.ravel()[self.occupied].astype(np.float64)

    def _histogram(self, weights: Floats, stars: Ints | slice = slice(None)) -> Singles:
        counts = np.zeros(_ROWS * _COLUMNS, dtype=np.float32)
        counts[self.occupied] = np.bincount(self.cells[stars], weights, len(self.occupied))
        return counts.reshape(_ROWS, _COLUMNS)

    def _observe(self, table: Singles, shifts: Ints) -> None:
        """u is the isochrones reddened by each shift, times the completeness, and normalised again.

        Beyond the commonest magnitude, the completeness is the fall of the field's own counts.
        """
        row, column = np.divmod(self.occupied, _COLUMNS)
        counts = _kernel("G", c.MAGNITUDE_SPREAD) @ np.bincount(row[self.cells], minlength=_ROWS)
        complete = np.where(np.arange(_ROWS) > counts.argmax(), counts / counts.max(), 1.0)
        intrinsic = np.clip(column[:, None] - shifts, 0, _NO_COLOUR - 1)
        intrinsic[column == _NO_COLOUR] = _NO_COLOUR
        self._table, self._places = (
            table.reshape(-1, table.shape[2]),
            row[:, None] * _COLUMNS + intrinsic,
        )
        total = np.maximum(complete @ table[:, _NO_COLOUR], 1e-6)
        self._complete, self._per_template = complete[row], (1 / total).astype(np.float32)


def _smoothed(counts: Singles) -> Singles:
    """b(G, colour) = b(G) b(colour | G), where the second is 1 for a missing colour.

    Each is a broad kernel estimate B, corrected by a fine one F where there are stars enough:

        b ∝ B (F + k) / (B + k)        k = `PSEUDO_STARS` in the units of the fine kernel

    This is the multiplicative bias correction of Jones, Linton & Nielsen 1995, with a prior.
    """
    by_g, coloured = counts.sum(axis=1), counts[:, :_NO_COLOUR]
    rows, columns = map(_kernel, ("G", "colour"), c.BROAD_CMD)
    broad, fine = _with_floor(rows @ by_g), _kernel("G", c.MAGNITUDE_SPREAD)
    few = c.PSEUDO_STARS * fine.max()
    magnitude = broad * (fine @ by_g + few) / (broad + few)

    broad = _with_floor(rows @ coloured @ columns.T)
    rows, columns = map(_kernel, ("G", "colour"), c.FINE_CMD)
    few = c.PSEUDO_STARS * rows.max() * columns.max()
    colour = broad * (rows @ coloured @ columns.T + few) / (broad + few)
    result = np.repeat((magnitude / magnitude.sum())[:, None], _COLUMNS, axis=1)
    result[:, :_NO_COLOUR] *= colour / colour.sum(axis=1, keepdims=True)
    return result


def _with_floor(counts: Singles) -> Singles:
    """With a few more stars that are spread evenly, so that no cell is empty."""
    even = c.TAIL_SHARE * counts.mean(axis=-1, keepdims=True) + c.PSEUDO_STARS / counts.size
    return np.asarray(counts + even)


@cache
def _kernel(axis: str, width: float) -> Singles:
    """A Gaussian smoothing of G or of colour, in which each row sums to about 1."""
    centres = c.MAGNITUDES if axis == "G" else c.COLOURS
    matrix = gaussian_matrix(centres, centres, width)
    return np.asarray(matrix / matrix.sum(axis=1).max(), dtype=np.float32)
