"""A batch's stars in a worker's memory, and the fields cut out of them."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Floats
from gaiaphase.catalog.hats_partition import Partition, iter_partition
from gaiaphase.detect.field import Field
from gaiaphase.errors import GaiaphaseError
from gaiaphase.pipeline.batches import Batch, make_batches
from gaiaphase.pipeline.inputs import Input
from gaiaphase.pipeline.plan import Centres
from gaiaphase.sky.projection import unit_vectors
from gaiaphase.sky.tiling import CORNER_RADIUS
from gaiaphase.tables.repeats import drop_repeats
from gaiaphase.tables.stars import REQUIRED, apply_cuts, floats, star_schema

MAX_STARS = 30_000_000
"""The most stars that a batch may hold. Gaia's densest fields have about a fifth of this."""

_REACH = CORNER_RADIUS + 1e-6


class Columns(Mapping[str, Floats]):
    """The columns of a star table as arrays, each converted when first used."""

    def __init__(self, stars: pa.Table) -> None:
        self._stars = stars
        self._names: list[str] = stars.column_names[1:]
        self._arrays: dict[str, Floats] = {}

    def __getitem__(self, name: str) -> Floats:
        if name not in self._arrays:
            self._arrays[name] = floats(self._stars, name)
        return self._arrays[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class BatchStars:
    """The stars that pass the cuts near a batch's fields, each once and sorted by id.

    Attributes
    ----------
    errors
        Why a piece could not be read, by its index. Its fields must not be searched.
    counts
        Rows read and dropped, by partition.
    """

    def __init__(self, batch: Batch) -> None:
        self._settings = batch.settings
        self.errors: dict[int, str] = {}
        self.counts: dict[str, Counter[str]] = {}
        self._cone = batch.fields.bounding_cone()
        tables: list[pa.Table] = []
        for number, piece in enumerate(batch.pieces):
            try:
                tables += self._read(piece) if isinstance(piece, Partition) else [self._near(piece)]
            except GaiaphaseError as error:
                self.errors[number] = str(error)
            if sum(map(len, tables)) > MAX_STARS:
                raise GaiaphaseError(f"over {MAX_STARS:,} stars pass the cuts; tighten them")
        nobody = star_schema(("source_id", *REQUIRED)).empty_table()
        stars = pa.concat_tables(tables or [nobody], promote_options="default")
        tables.clear()
        stars = stars.combine_chunks()
        self.table: pa.Table = drop_repeats(stars)[0]
        del stars
        self._columns = Columns(self.table)
        dec = self._columns["dec"]
        self._by_dec = np.argsort(dec)
        self._dec = dec[self._by_dec]
        self._vectors = unit_vectors(self._columns["ra"][self._by_dec], self._dec)

    @classmethod
    def whole(cls, batch: Batch) -> "BatchStars":
        """The stars of a batch, or an error if any piece cannot be read."""
        stars = cls(batch)
        if stars.errors:
            raise GaiaphaseError(next(iter(stars.errors.values())))
        return stars

    def field(self, ra: float, dec: float) -> Field:
        """The field centred here. Its rows index `table`."""
        start, stop = np.searchsorted(self._dec, [dec - _REACH, dec + _REACH])
        closeness = self._vectors[start:stop] @ unit_vectors(ra, dec)
        near = start + np.flatnonzero(closeness > np.cos(np.radians(_REACH)))
        near = near[np.argsort(self._by_dec[near])]
        rows, vectors = self._by_dec[near], self._vectors.take(near, axis=0)
        return Field.cut_out(self._columns, ra, dec, self._settings, rows, vectors)

    def _read(self, partition: Partition) -> list[pa.Table]:
        tables, counts = [], Counter[str]()
        for table in iter_partition(partition):
            stars, dropped = apply_cuts(table, self._settings.cuts)
            counts.update(dropped, rows=len(table))
            tables.append(self._near(stars))
        self.counts[f"{partition.order}/{partition.pixel}"] = counts
        return tables

    def _near(self, stars: pa.Table) -> pa.Table:
        ra, dec, radius = self._cone
        # Single precision is several times faster, and its error is far inside the margin.
        lon = np.radians(floats(stars, "ra") - ra).astype(np.float32)
        lat = np.radians(floats(stars, "dec")).astype(np.float32)
        sin, cos = float(np.sin(np.radians(dec))), float(np.cos(np.radians(dec)))
        closeness = sin * np.sin(lat) + cos * np.cos(lat) * np.cos(lon)
        return stars.filter(closeness >= np.cos(np.radians(min(radius + _REACH, 180))) - 1e-5)


def field_at(source: Input, ra: float, dec: float) -> Field:
    """The stars that pass the cuts in the field centred on a position."""
    return BatchStars.whole(make_batches(Centres.single(ra, dec), source)[0]).field(ra % 360, dec)
