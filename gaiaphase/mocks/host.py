"""Errors for mock stars, borrowed from the stars of the field that they are put into."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Floats, Ints
from gaiaphase.errors import InputError
from gaiaphase.mocks.field_stars import draw_field
from gaiaphase.mocks.observe import ERRORS, as_stored
from gaiaphase.settings import Cuts
from gaiaphase.stellar.survey import G_LIMIT, survey
from gaiaphase.tables.stars import REQUIRED, apply_cuts, floats

MIN_STARS = 30
_NEIGHBOURS = 20


@dataclass(frozen=True, eq=False)
class Host:
    """The errors of a field's stars, sorted so that a like star can be found for a mock one."""

    keys: Floats
    """G, or the parallax error where the field has no G; ascending."""
    errors: Floats
    """`ERRORS` of each star, NaN where unknown."""
    scale: float | None
    """Without G: the field's parallax errors over those of a synthetic field in its place."""
    release: str | None

    @classmethod
    def from_stars(cls, stars: pa.Table, ra: float, dec: float, release: str | None) -> Self:
        """Prepare the star table of the field at `ra`, `dec`, before or after the cuts."""
        if missing := [name for name in REQUIRED if name not in stars.column_names]:
            raise InputError(f"host: has no column {missing[0]}")
        g = _column(stars, "phot_g_mean_mag")
        has_g = np.isfinite(g).sum() >= max(MIN_STARS, len(g) / 2)
        if not has_g:
            stars, _ = apply_cuts(stars, Cuts())
        errors = np.array([_column(stars, name) for name in ERRORS])
        errors[:3][~(np.isfinite(errors[:3]) & (errors[:3] > 0))] = np.nan
        errors[3][~(np.abs(errors[3]) < 1)] = np.nan
        keys = g if has_g else errors[0]
        usable = np.flatnonzero(np.isfinite(keys) & np.isfinite(errors[0]))
        if len(usable) < MIN_STARS:
            raise InputError(
                f"host: has {len(usable)} usable stars, and {MIN_STARS} are needed to lend errors"
            )
        # Ties are broken by the errors, so that the order of the rows does not matter.
        order = usable[np.lexsort((*errors[:, usable], keys[usable]))]
        scale = None
        if not has_g:
            model = draw_field(ra, dec, 4000, np.random.default_rng(0), release=release)
            scale = float(np.median(keys[order]) / np.median(floats(model, "parallax_error")))
        return cls(keys[order], errors[:, order], scale, release)

    @property
    def g_limit(self) -> float:
        """No mock star should be fainter than the host's faintest, where that is known."""
        return float(self.keys[-1]) if self.scale is None else G_LIMIT

    def lend(self, g: Floats, model: Floats, rng: np.random.Generator) -> Floats:
        """`ERRORS` for stars of magnitude `g`. `model` stands in for what the host lacks."""
        if self.scale is None:
            donors, typical = self._near(g, rng), survey(self.release).parallax_error
            parallax = self.errors[0, donors] * typical(g) / typical(self.keys[donors])
        else:
            parallax = model[0] * self.scale
            donors = self._near(parallax, rng)
        lent, fallback = self.errors[:, donors], model.copy()
        for errors in (lent, fallback):
            errors[:3] *= parallax / errors[0]
        return as_stored(np.where(np.isnan(lent), fallback, lent))

    def _near(self, keys: Floats, rng: np.random.Generator) -> Ints:
        first = np.searchsorted(self.keys, keys) - _NEIGHBOURS // 2
        first = np.clip(first, 0, len(self.keys) - _NEIGHBOURS)
        return np.asarray(first + rng.integers(0, _NEIGHBOURS, len(keys)))


def _column(stars: pa.Table, name: str) -> Floats:
    return floats(stars, name) if name in stars.column_names else np.full(len(stars), np.nan)
