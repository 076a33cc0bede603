"""A batch's stars in a worker's memory, and the fields cut out of them."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Floats, Ints, Singles
from gaiaphase.catalog.hats_partition import Partition, iter_near
from gaiaphase.detect.depth import WIDE_G_LIMIT, depth, faintness
from gaiaphase.detect.field import Field
from gaiaphase.errors import GaiaphaseError
from gaiaphase.pipeline.batches import Batch, make_batches
from gaiaphase.pipeline.inputs import Input, InputPiece
from gaiaphase.pipeline.plan import Centres
from gaiaphase.settings import Settings
from gaiaphase.sky.healpix import overlaps
from gaiaphase.sky.projection import local_axes, project, unit_vectors
from gaiaphase.sky.tiling import corner_radius, half_width
from gaiaphase.tables.repeats import drop_repeats, sorted_by_id
from gaiaphase.tables.stars import REQUIRED, apply_cuts, floats, star_schema

MAX_STARS = 30_000_000
"""The most stars that a field may hold. Gaia's densest fields have about a fifth of this."""
KEPT_STARS = 2_000_000
"""Pieces that were read stay in memory up to this many stars, the last used first."""
_ROUNDING = 2e-6
_NOBODY = star_schema(("source_id", *REQUIRED)).empty_table()


class Columns(Mapping[str, Floats]):
    """The columns of a star table as arrays, each converted when used, and kept unless large."""

    def __init__(self, stars: pa.Table) -> None:
        self.table = stars
        self._names: list[str] = stars.column_names[1:]
        self._arrays: dict[str, Floats] = {}

    def __getitem__(self, name: str) -> Floats:
        values = self._arrays[name] if name in self._arrays else floats(self.table, name)
        if len(values) < KEPT_STARS // 4:
            self._arrays[name] = values
        return values

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class Piece(NamedTuple):
    """Some stars that pass the cuts, from which fields are cut."""

    table: pa.Table
    vectors: Singles
    """(3, N): their directions. Single precision is much faster, and good to `_ROUNDING`."""
    may_repeat: bool = False
    """Whether a star may have several rows, as in a catalogue that other tools wrote."""

    @classmethod
    def of(cls, stars: pa.Table) -> "Piece":
        return cls(stars, _directions(stars))

    def inside(self, ra: float, dec: float, scale: int) -> Ints:
        """The sorted rows of the stars in a field."""
        axes, half = local_axes(ra, dec).astype(np.float32), half_width(scale)
        least = np.cos(np.radians(corner_radius(scale))) - _ROUNDING
        near = np.flatnonzero(axes[2] @ self.vectors > np.float32(least))
        east, north, out = axes @ self.vectors.take(near, axis=1)
        beyond = np.maximum(np.abs(east), np.abs(north)) - half * out
        if len(rim := np.flatnonzero(np.abs(beyond) < _ROUNDING)):
            own = self.table.select(["ra", "dec"]).take(near[rim])
            x, y = project(unit_vectors(floats(own, "ra"), floats(own, "dec")), ra, dec)
            beyond[rim] = np.sign(np.maximum(np.abs(x), np.abs(y)) - half)
        return np.asarray(near[beyond < 0])


def _directions(stars: pa.Table) -> Singles:
    lon, lat = (np.radians(floats(stars, name)).astype(np.float32) for name in ("ra", "dec"))
    across = np.cos(lat)
    return np.array([across * np.cos(lon), across * np.sin(lon), np.sin(lat)])


def cut_field(
    pieces: Iterable[Piece], ra: float, dec: float, scale: int, settings: Settings, *, deep: bool
) -> Field:
    """A field whose columns are `Columns` of its own stars, each once and sorted by id."""
    tables, magnitudes, may_repeat = [_NOBODY], np.zeros(0), False
    for piece in pieces:
        stars = piece.table.take(piece.inside(ra, dec, scale))
        if scale > 2:
            # Stars that are already too faint go at once, which bounds the memory.
            magnitudes = np.append(magnitudes, own := faintness(Columns(stars), settings))
            stars = stars.filter(own < (limit := depth(magnitudes, deep=deep)))
            magnitudes = magnitudes[magnitudes <= limit]
        tables.append(stars)
        may_repeat |= piece.may_repeat
        if sum(map(len, tables)) > MAX_STARS:
            raise GaiaphaseError(f"over {MAX_STARS:,} stars pass the cuts; tighten them")
    stars = pa.concat_tables(tables[1:] or tables, promote_options="default")
    tables.clear()
    if scale > 2:
        stars = stars.filter(faintness(Columns(stars), settings) < depth(magnitudes, deep=deep))
    stars = stars.combine_chunks()
    stars = drop_repeats(stars)[0] if may_repeat else sorted_by_id(stars)
    return Field.cut_out(Columns(stars), ra, dec, settings, scale=scale)


class BatchStars:
    """The stars that pass the cuts near a batch's fields. A piece is read when it is first needed.

    Attributes
    ----------
    counts
        Rows read and dropped, by slice of a partition.
    """

    def __init__(self, batch: Batch) -> None:
        self._batch, self.counts = batch, dict[str, Counter[str]]()
        self._kept: dict[tuple[int, bool, bool], Piece] = {}
        self._errors: dict[int, GaiaphaseError] = {}

    def planned(self, number: int) -> Field:
        """One of the batch's own fields."""
        own = self._batch.fields
        place = float(own.ra[number]), float(own.dec[number]), int(own.scale[number])
        return self._field(self._batch.needs[number], *place, deep=False)

    def field(self, ra: float, dec: float, scale: int = 2, *, deep: bool = False) -> Field:
        """A field inside the batch's cone. This is a `CutOut`."""
        pixels, centre = (self._batch.orders, self._batch.pixels), np.array([[ra], [dec]])
        [needs] = overlaps(*pixels, centre[0], centre[1], corner_radius(scale))
        return self._field(needs, ra, dec, scale, deep=deep)

    def _field(self, needs: Ints, ra: float, dec: float, scale: int, *, deep: bool) -> Field:
        pieces = (self._piece(n, wide=scale > 2, deep=deep) for n in needs.tolist())
        field = cut_field(pieces, ra, dec, scale, self._batch.settings, deep=deep)
        if len(field) > KEPT_STARS:
            self._kept.clear()
            pa.default_memory_pool().release_unused()
        return replace(field, terms=self._batch.terms)

    def _piece(self, number: int, *, wide: bool, deep: bool) -> Piece:
        if number in self._errors:
            raise self._errors[number]
        if (piece := self._kept.pop(key := (number, wide, deep), None)) is None:
            try:
                piece = self._load(self._batch.pieces[number], wide=wide, deep=deep)
            except GaiaphaseError as error:
                # As a plain error, since one bad piece should fail only the fields that need it.
                raise self._errors.setdefault(number, GaiaphaseError(str(error))) from error
            while (
                self._kept and sum(len(p.table) for p in (piece, *self._kept.values())) > KEPT_STARS
            ):
                del self._kept[next(iter(self._kept))]
        self._kept[key] = piece
        return piece

    def _load(self, source: InputPiece, *, wide: bool, deep: bool) -> Piece:
        tables, vectors, settings = [], [np.zeros((3, 0), dtype=np.float32)], self._batch.settings
        ra, dec, radius = self._batch.cone
        middle, least = unit_vectors(ra, dec).astype(np.float32), np.cos(np.radians(radius))
        for stars in self._read(source) if isinstance(source, Partition) else [source]:
            own = _directions(stars)
            near = middle @ own >= least - _ROUNDING
            if wide and not deep:
                near &= faintness(Columns(stars), settings) < WIDE_G_LIMIT
            tables.append(stars if near.all() else stars.filter(near))
            vectors.append(own.compress(near, axis=1))
        stars = pa.concat_tables(tables or [_NOBODY], promote_options="default").combine_chunks()
        may_repeat = isinstance(source, Partition) and not source.standard
        if wide and may_repeat:  # Repeated rows would count towards the depth of a wide field.
            stars = drop_repeats(stars)[0]
            vectors = [_directions(stars)]
        return Piece(stars, np.concatenate(vectors, axis=1), may_repeat)

    def _read(self, partition: Partition) -> Iterator[pa.Table]:
        for name, table in iter_near(partition, self._batch.cone):
            stars, dropped = apply_cuts(table, self._batch.settings.cuts)
            self.counts[name] = Counter({**dropped, "rows": len(table)})
            yield stars


def table_of(field: Field) -> pa.Table:
    """The stars of a field that was cut out of `Columns`."""
    table = cast(Columns, field.columns).table
    return table if len(table) == len(field) else table.take(field.rows)


def field_at(source: Input, ra: float, dec: float, scale: int = 2, *, deep: bool = False) -> Field:
    """The stars that pass the cuts in the field centred on a position."""
    [batch] = make_batches(Centres.single(ra, dec, scale), source)
    return BatchStars(batch).field(ra % 360, dec, scale, deep=deep)
