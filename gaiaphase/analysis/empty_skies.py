"""Sources of fields that hold no dwarf: synthetic stars, and real ones that have traded places."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.detection import CutOut
from gaiaphase.detect.field import Field
from gaiaphase.mocks.field_stars import MAX_WIDE_DRAWN, draw_background
from gaiaphase.pipeline.loading import Piece, cut_field, table_of
from gaiaphase.settings import Settings
from gaiaphase.sky.frames import axis_turn, turned
from gaiaphase.sky.projection import deproject, project, unit_vectors
from gaiaphase.sky.tiling import HALF_WIDTH, half_width
from gaiaphase.tables.stars import apply_cuts, by_name, floats

_CORNERS = np.array([[-1, -1, 1, 1], [-1, 1, -1, 1]])


@dataclass(frozen=True)
class SyntheticSky:
    """A `CutOut` of stars that are even in the tangent plane at a position.

    They are drawn in square cells, each when it is first needed. The sky ends at the square that
    holds `MAX_WIDE_DRAWN` stars, so a dense one fills only the middle of a wide field.
    """

    ra: float
    dec: float
    density: float
    """Stars in a 2° field."""
    settings: Settings
    seed: Sequence[int]
    widest: int
    """The widest scale that will be asked for, which sets the size of the cells."""
    _cells: dict[tuple[int, int], Piece] = field(default_factory=dict, init=False)

    def __call__(self, ra: float, dec: float, scale: int, *, deep: bool = False) -> Field:
        x, y = _CORNERS * half_width(scale) * (1 - 1e-9)
        places = np.array(project(unit_vectors(*deproject(x, y, ra, dec)), self.ra, self.dec))
        cells = np.rint(places / self._side).astype(int)
        spans = (range(axis.min(), axis.max() + 1) for axis in cells)
        pieces = (self._cell(column, row) for column, row in product(*spans))
        return cut_field(pieces, ra, dec, scale, self.settings, deep=deep)

    @property
    def _side(self) -> float:
        return 2 * half_width(max(self.widest / 3, 2))

    def _cell(self, column: int, row: int) -> Piece:
        if (column, row) not in self._cells:
            rng = np.random.default_rng([*self.seed, column % 2**32, row % 2**32])
            end = HALF_WIDTH * np.sqrt(MAX_WIDE_DRAWN / self.density)
            low, high = np.clip(
                np.add.outer([-1 / 2, 1 / 2], [column, row]) * self._side, -end, end
            )
            count = round(self.density * np.prod(high - low) / (2 * HALF_WIDTH) ** 2)
            x, y = rng.uniform(low, high, (count, 2)).T
            places = deproject(x, y, self.ra, self.dec)
            release = self.settings.release
            stars = draw_background(*places, self.density, rng, release=release, afresh=True)
            self._cells[column, row] = Piece.of(apply_cuts(stars, self.settings.cuts)[0])
        return self._cells[column, row]


def scrambled_sky(sky: CutOut, first: Field, rng: np.random.Generator) -> CutOut:
    """A sky in which the stars of the `first` field have traded places at random.

    So have the further stars that a last fit asks for: those that were too faint for the first
    field among themselves, and those beyond its edge among themselves. Reddening stays with a star.
    """
    own = Piece.of(_scrambled(table_of(first), first, rng))

    def cut_out(ra: float, dec: float, scale: int, *, deep: bool = False) -> Field:
        stars = table_of(real := sky(ra, dec, scale, deep=deep))
        further = Piece.of(stars.filter(~np.isin(_ids(stars), _ids(own.table))))
        inside = np.zeros(len(further.table), dtype=bool)
        inside[further.inside(first.ra, first.dec, first.scale)] = True
        groups = (_scrambled(further.table.filter(rows), real, rng) for rows in (inside, ~inside))
        return cut_field([own, *map(Piece.of, groups)], ra, dec, scale, first.settings, deep=deep)

    return cut_out


def _ids(stars: pa.Table) -> Ints:
    return np.asarray(stars["source_id"].to_numpy())


def _scrambled(stars: pa.Table, within: Field, rng: np.random.Generator) -> pa.Table:
    columns = {name: floats(stars, name) for name in ("ra", "dec", "pmra", "pmdec")}
    places = rng.permutation(len(stars))
    columns = moved(columns, columns["ra"][places], columns["dec"][places], within.ra, within.dec)
    return pa.table(by_name(stars) | columns).cast(stars.schema)


def moved(
    columns: Mapping[str, Floats], ra: Floats, dec: Floats, centre_ra: float, centre_dec: float
) -> dict[str, Floats]:
    """Stars at new positions, with the motions that they had in the axes of a field's centre."""
    angle = axis_turn(columns["ra"], columns["dec"], centre_ra, centre_dec)
    angle -= axis_turn(ra, dec, centre_ra, centre_dec)
    pmra, pmdec = turned(np.array([columns["pmra"], columns["pmdec"]]), angle)
    return {**columns, "ra": ra, "dec": dec, "pmra": pmra, "pmdec": pmdec}
