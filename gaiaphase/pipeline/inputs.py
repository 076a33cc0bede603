"""The input of a search, tables or a HATS catalogue, as HEALPix pieces that tasks can read."""

import hashlib
import os
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Annotated, NotRequired, TypeAlias

import numpy as np
import pyarrow as pa
import pydantic
from typing_extensions import TypedDict

from gaiaphase.arrays import Bools, Floats, Ints
from gaiaphase.catalog.hats_partition import Partition
from gaiaphase.catalog.hats_read import is_hats, open_catalog
from gaiaphase.catalog.lsdb_catalogs import computed, is_lsdb, lsdb_record, saved_at
from gaiaphase.catalog.storage import is_url
from gaiaphase.errors import InputError, log
from gaiaphase.model.terms import Term
from gaiaphase.pipeline.user_terms import Terms
from gaiaphase.releases import DEFAULT_RELEASE, ReleaseName, caution_of
from gaiaphase.settings import Settings
from gaiaphase.sky.cone import Cone
from gaiaphase.sky.healpix import overlaps, pixel_area, pixel_of
from gaiaphase.sky.projection import separation
from gaiaphase.sky.tiling import CORNER_RADIUS, COVERING_RADIUS
from gaiaphase.tables.columns.choice import Served
from gaiaphase.tables.reading import TableSource, read_tables
from gaiaphase.tables.stars import REQUIRED, apply_cuts, floats

if TYPE_CHECKING:
    from lsdb import Catalog as LsdbCatalog

Inputs: TypeAlias = "TableSource | LsdbCatalog | Sequence[TableSource | LsdbCatalog]"

InputPiece: TypeAlias = Partition | pa.Table
"""A partition that a worker reads for itself, or stars that are sent to it."""

_TABLE_ORDER = 5
FOOTPRINT_ORDER = 9
_UNKNOWN_ROWS = 500_000
_OWNERS = ("candidate_id", "stream_id", "target_id", "name", "group")
_RESERVED = (*_OWNERS, "probability", "weight", "rr_lyrae")
"""Columns that tables of members add to a star's own, so no extra column may have these names."""


def _check_columns(columns: list[str]) -> list[str]:
    if absent := [name for name in ("source_id", *REQUIRED) if name not in columns]:
        raise ValueError(f"input.columns lacks {absent[0]}")
    return columns


class InputRecord(TypedDict):
    """What a record says of the stars that were searched."""

    names: Annotated[list[str], pydantic.Field(min_length=1)]
    fingerprint: str
    release: ReleaseName | None
    columns: Annotated[list[str], pydantic.AfterValidator(_check_columns)]
    counts: dict[str, int]
    column_sources: NotRequired[Served]


@dataclass(frozen=True)
class Input:
    """Stars in disjoint HEALPix pixels, and what a run records of them."""

    settings: Settings
    """Those that it was opened with, and its release if it records one."""
    names: list[str]
    columns: tuple[str, ...]
    fingerprint: str
    pieces: Sequence[InputPiece]
    orders: Ints
    pixels: Ints
    rows: Ints
    sizes: Ints
    """Bytes that must be read for each piece."""
    cones: tuple[Cone, ...] = ()
    footprint: Ints | None = None
    """The fine pixels that hold stars, where the stars are at hand."""
    counts: Counter[str] = field(default_factory=Counter)
    """Rows read and dropped so far."""
    served: Served = field(default_factory=dict)
    """The input's own columns behind each one that was renamed or derived."""
    terms: Terms = field(default_factory=Terms)
    """The user's own, which every field that is cut out of it has."""

    def record(self) -> InputRecord:
        """What a run saves of it."""
        record = InputRecord(
            names=self.names,
            fingerprint=self.fingerprint,
            release=self.settings.release,
            columns=list(self.columns),
            counts=dict(self.counts),
        )
        if self.served:
            record["column_sources"] = self.served
        return record

    def note_release(self) -> None:
        """Say which release the stars are taken for if none is stated, and any caution about it."""
        if caution := caution_of(self.settings.release, self.settings.method):
            log.info(caution)
        if self.settings.release is None:
            log.info(
                f"{self.names[0]}: its Gaia release is not recorded, and is taken to be "
                f"{DEFAULT_RELEASE}; for another, add --set release=NAME"
            )

    @property
    def area(self) -> float:
        """No less than the square degrees that it covers."""
        if self.footprint is not None:
            # Coarser, since a sparse table leaves many of the fine pixels empty.
            return len(np.unique(self.footprint >> 2)) * pixel_area(FOOTPRINT_ORDER - 1)
        cones = sum(np.pi * cone.radius**2 for cone in self.cones) or np.inf
        return float(min((pixel_area(0) / 4.0**self.orders).sum(), cones))

    def touching(self, ra: Floats, dec: Floats, radius: float = CORNER_RADIUS) -> list[Ints]:
        """The pieces that each field may need."""
        return overlaps(self.orders, self.pixels, ra, dec, radius)

    def covers(self, ra: Floats, dec: Floats) -> Bools:
        """Which fields of the tiling may hold stars in their searched part."""
        if self.footprint is None:
            touching = self.touching(ra, dec)
        else:
            orders = np.full(len(self.footprint), FOOTPRINT_ORDER)
            touching = overlaps(orders, self.footprint, ra, dec, CORNER_RADIUS)
        covered = np.array([len(pieces) > 0 for pieces in touching], dtype=bool)
        if self.cones:
            near = np.zeros(len(ra), dtype=bool)
            for cone in self.cones:
                near |= separation(ra, dec, cone.ra, cone.dec) < cone.radius + 2 * COVERING_RADIUS
            covered &= near
        return covered


def open_input(
    inputs: Inputs,
    settings: Settings,
    terms: Sequence[Term] = (),
    *,
    extra_columns: Sequence[str] = (),
) -> Input:
    """Open one HATS or LSDB catalogue, or read any number of tables.

    The input must have the columns of the `terms`, and any `extra_columns`. They are carried as
    float64 under those names, in the input's own units. A standard name is read as usual.
    """
    if (terms := Terms.checked(terms)) and settings.method == "paper":
        raise InputError("terms: are for the likelihood, and the paper's method has none")
    return replace(_opened(inputs, settings, [*extra_columns, *terms.columns]), terms=terms)


def _opened(inputs: Inputs, settings: Settings, extra_columns: Sequence[str]) -> Input:
    if taken := [name for name in extra_columns if name in _RESERVED]:
        raise InputError(
            f"the input's column {taken[0]!r} cannot be used, because the tables of members have "
            "a column of that name; rename it"
        )
    sources = list(inputs) if isinstance(inputs, list | tuple) else [inputs]
    if len(sources) == 1 and is_lsdb(sources[0]) and (location := saved_at(sources[0])):
        return _catalog(location, settings, extra_columns, list(sources[0].columns))
    for catalog in filter(is_lsdb, sources):
        settings = lsdb_record(catalog).resolve(settings, f"the LSDB catalogue {catalog.name}")
    sources = [computed(each) if is_lsdb(each) else each for each in sources]
    catalogs = [each for each in sources if isinstance(each, str | os.PathLike) and is_hats(each)]
    if catalogs and len(sources) > 1:
        raise InputError(
            f"{catalogs[0]}: a HATS catalogue is searched alone; join inputs with gaiaphase ingest"
        )
    if catalogs:
        return _catalog(catalogs[0], settings, extra_columns)
    return _tables(sources, settings, extra_columns)


def _catalog(
    source: str | os.PathLike[str],
    settings: Settings,
    extra: Sequence[str],
    only: Collection[str] | None = None,
) -> Input:
    catalog = open_catalog(
        source, columns=settings.columns, release=settings.release, extra_columns=extra, only=only
    )
    figures = [(p.order, p.pixel, p.rows or _UNKNOWN_ROWS, p.size or 0) for p in catalog.partitions]
    orders, pixels, rows, sizes = np.array(figures, dtype=np.int64).reshape(-1, 4).T
    settings = catalog.resolve(settings, name := _name(source))
    about = settings, [name], catalog.columns, catalog.fingerprint
    pieces = catalog.partitions
    return Input(*about, pieces, orders, pixels, rows, sizes, catalog.cones, served=catalog.served)


def _tables(sources: Sequence[TableSource], settings: Settings, extra: Sequence[str]) -> Input:
    names = [_name(source) for source in sources]
    loaded = read_tables(
        sources, columns=settings.columns, release=settings.release, extra_columns=extra
    )
    settings = loaded.resolve(settings, ", ".join(names))
    stars, counts = apply_cuts(loaded.stars, settings.cuts)
    counts.update(rows=loaded.rows_read, repeated=loaded.repeated)
    digest = hashlib.sha256()
    for name in stars.column_names:
        column = stars[name].to_numpy() if name == "source_id" else floats(stars, name)
        digest.update(name.encode() + np.nan_to_num(column, nan=np.inf, posinf=np.inf).tobytes())

    fine = pixel_of(floats(stars, "ra"), floats(stars, "dec"), FOOTPRINT_ORDER)
    coarse = fine >> 2 * (FOOTPRINT_ORDER - _TABLE_ORDER)
    pixels, rows = np.unique(coarse, return_counts=True)
    groups = np.split(np.argsort(coarse, kind="stable"), np.cumsum(rows))[:-1]
    stars = stars.combine_chunks()
    about = settings, names, tuple(stars.column_names), digest.hexdigest()
    pieces, orders = [stars.take(group) for group in groups], np.full(len(pixels), _TABLE_ORDER)
    footprint, served = np.unique(fine), loaded.served
    return Input(*about, pieces, orders, pixels, rows, 0 * rows, (), footprint, counts, served)


def _name(source: TableSource) -> str:
    if not isinstance(source, str | os.PathLike):
        return "a table in memory"
    # A query string or a user name in an address can hold a secret.
    if is_url(source):
        scheme, _, rest = str(source).partition("://")
        host, slash, path = rest.partition("?")[0].partition("/")
        return f"{scheme}://{host.rpartition('@')[2]}{slash}{path}"
    return os.fspath(source)
