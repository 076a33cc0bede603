"""A field's stars, as the search sees them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.model.constants import SEARCHED_SHARE
from gaiaphase.model.terms import Term
from gaiaphase.settings import Settings
from gaiaphase.sky.coverage import covered_share
from gaiaphase.sky.projection import project, unit_vectors
from gaiaphase.sky.tiling import half_width
from gaiaphase.wavelet.operators import searched_share

MIN_WIDE_COVERAGE = 1 / 12
"""Derived: 5.4 square degrees at a scale of 8°, which is a little more than a 2° field holds."""


@dataclass(frozen=True)
class Field:
    """The stars inside one square field. They have passed the cuts."""

    ra: float
    dec: float
    settings: Settings
    rows: Ints
    """(N,) where each star stands in `columns`."""
    points: Floats
    """(N, 4): x, y, pmra and pmdec, each scaled to run from -1 to 1 across the cube."""
    columns: Mapping[str, Floats]
    """Values by Gaia's column names, NaN where missing, for these and possibly other stars."""
    scale: int = 2
    """Its width in degrees."""
    terms: tuple[Term, ...] = ()
    """Further terms of the likelihood, for the last fit."""

    @classmethod
    def cut_out(
        cls,
        columns: Mapping[str, Floats],
        ra: float,
        dec: float,
        settings: Settings,
        scale: int = 2,
    ) -> "Field":
        """The field centred on a position."""
        vectors, half = unit_vectors(columns["ra"], columns["dec"]), half_width(scale)
        x, y = project(vectors, ra, dec)
        rows = np.flatnonzero((np.abs(x) < half) & (np.abs(y) < half))
        points = np.empty((4, len(rows)))
        points[0], points[1] = x[rows] / half, y[rows] / half
        points[2], points[3] = (columns[n][rows] / settings.cuts.max_pm for n in ("pmra", "pmdec"))
        return cls(ra, dec, settings, rows, points.T, columns, scale)

    def __len__(self) -> int:
        return len(self.rows)

    def column(self, name: str, stars: Ints | slice = slice(None)) -> Floats:
        """One column for all or some of the stars; NaN if the input lacks it."""
        rows = self.rows[stars]
        return self.columns[name][rows] if name in self.columns else np.full(len(rows), np.nan)

    @property
    def zoom(self) -> float:
        """How many times wider it is than a 2° field."""
        return self.scale / 2

    def offset_of(self, ra: float, dec: float) -> float:
        """The larger of a position's two offsets from the centre, in degrees."""
        return float(np.degrees(np.abs(project(unit_vectors(ra, dec), self.ra, self.dec)).max()))

    def cells(self) -> Ints:
        """(N, 4): each star's bin."""
        bins = self.settings.filter.bins
        return np.minimum(((self.points + 1) * (bins / 2)).astype(np.int64), bins - 1)

    @cached_property
    def coverage(self) -> float:
        """The share of the field's area that the input covers."""
        return covered_share(self.points[:, 0], self.points[:, 1]) if len(self) else 0.0

    @property
    def searched_half_width(self) -> float:
        """How far from the middle clumps are looked for, in the units of `points`."""
        is_paper = self.settings.method == "paper"
        return searched_share(self.settings.filter.bins) if is_paper else SEARCHED_SHARE

    @cached_property
    def is_empty(self) -> bool:
        """Whether there are too few stars for a candidate, or none in the searched part.

        A wide field is also empty if a narrower one could hold all that the input covers of it.
        """
        if len(self) < self.settings.detection.min_stars:
            return True
        if self.zoom > 1 and self.coverage < MIN_WIDE_COVERAGE:
            return True
        offset = np.maximum(np.abs(self.points[:, 0]), np.abs(self.points[:, 1]))
        return bool(offset.min() > self.searched_half_width)
