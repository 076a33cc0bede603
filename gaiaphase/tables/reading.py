"""The one reader of star tables, behind `search` and `ingest`."""

import os
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import pyarrow as pa
import pyarrow.parquet as pq

from gaiaphase.errors import GaiaphaseWarning, InputError
from gaiaphase.settings import Cuts
from gaiaphase.tables.binary_files import read_fits, read_parquet
from gaiaphase.tables.columns import match_columns, standardise
from gaiaphase.tables.in_memory import from_astropy, from_pandas
from gaiaphase.tables.pieces import PIECE_ROWS, Piece, parsing
from gaiaphase.tables.record import (
    Cone,
    Release,
    TableRecord,
    combine_records,
    find_entries,
    parse_record,
)
from gaiaphase.tables.repeats import drop_repeats
from gaiaphase.tables.stars import SCHEMA
from gaiaphase.tables.text_rows import read_text
from gaiaphase.tables.unpacking import file_kind, read_head, uncompressed
from gaiaphase.tables.whole_files import read_fixed_width, read_votable

if TYPE_CHECKING:
    from astropy.table import Table
    from pandas import DataFrame

TableSource: TypeAlias = "str | os.PathLike[str] | Table | DataFrame | pa.Table"

MAX_ROWS = 100_000_000
"""The most rows that `read_tables` holds in memory."""
ROW_LIMITS = (50, 2_000, 3_000_000)
"""Where astroquery, VizieR and the Gaia archive stop a query unless told otherwise."""
_FEWEST_ROWS = 1_000


@dataclass(frozen=True)
class LoadedStars:
    """The stars of one or more tables."""

    stars: pa.Table
    """An uncut star table without repeats, sorted by `source_id`."""
    rows_read: int
    repeated: int
    cones: tuple[Cone, ...] = ()
    """The area covered, if every table records its own and has kept its rows."""
    cuts: Cuts | None = None
    """The tightest cuts that any table records."""
    release: Release | None = None


def iter_table(source: TableSource, *, columns: Mapping[str, str]) -> Iterator[pa.Table]:
    """Read a table in parts, without cuts and with any repeated rows.

    Parameters
    ----------
    source : path, astropy.table.Table, pandas.DataFrame or pyarrow.Table
        A file's format and compression are known by its content, not by its name.
    columns : mapping
        Standard name to the table's own name, for names that are not recognised.

    Yields
    ------
    pyarrow.Table
        At least one star table. All have the same columns.

    Raises
    ------
    InputError
        If the table cannot be read, which may show only after some parts were yielded.
    """
    origin, rows = _origin(source), 0
    for piece in _gathered(_pieces(source, columns, origin)):
        rows += len(piece.table)
        yield standardise(piece.table, piece.matched, origin, units=piece.units)
    if rows in ROW_LIMITS and not isinstance(source, pa.Table) and not table_record(source).cones:
        warnings.warn(
            f"{origin}: has exactly {rows:,} rows, where queries stop by default, so stars may be "
            "missing; raise the query's row limit or use `gaiaphase fetch`",
            GaiaphaseWarning,
            stacklevel=2,
        )


def read_tables(sources: Sequence[TableSource], *, columns: Mapping[str, str]) -> LoadedStars:
    """Read tables into one star table, whatever the order of the tables and of their rows.

    Parameters
    ----------
    sources : sequence of paths or tables
        See `iter_table`. They may overlap, and may differ in their optional columns.
    columns : mapping
        Standard name to the tables' own name, for names that are not recognised.

    Returns
    -------
    LoadedStars

    Raises
    ------
    InputError
        If a table cannot be read, they are of different releases, or they exceed `MAX_ROWS`.
    """
    if not sources:
        raise InputError("no table was given")
    records = [(_origin(source), table_record(source)) for source in sources]
    record = combine_records(records)
    parts, rows = [], 0
    for source, (_, own) in zip(sources, records, strict=True):
        before = rows
        for part in iter_table(source, columns=columns):
            parts.append(part)
            rows += len(part)
            if rows > MAX_ROWS:
                raise InputError(
                    f"{_origin(source)}: takes the input over {MAX_ROWS:,} rows, the limit for "
                    "tables; make a catalogue with `gaiaphase ingest` and search that"
                )
        if rows - before != own.rows:
            record = replace(record, cones=())
    stars = pa.concat_tables(parts, promote_options="default")
    stars = stars.select([name for name in SCHEMA.names if name in stars.column_names])
    stars, repeated = drop_repeats(stars)
    return LoadedStars(stars, rows, repeated, record.cones, record.cuts, record.release)


def table_record(source: TableSource) -> TableRecord:
    """The area, cuts and release that `fetch` recorded with a table. Only its header is read."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if file_kind(path) != "parquet":
            return parse_record(find_entries(read_head(path)), str(path))
        with uncompressed(path) as plain, parsing(path, "Parquet"):
            metadata = pq.read_schema(plain).metadata
    elif isinstance(source, pa.Table):
        metadata = source.schema.metadata
    else:
        return parse_record(source.meta if _is(source, "astropy.table", "Table") else {}, "table")
    entries = {
        key.decode(errors="replace"): value.decode(errors="replace")
        for key, value in (metadata or {}).items()
    }
    return parse_record(entries, _origin(source))


def _origin(source: TableSource) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "the table in memory"


def _is(source: object, module: str, kind: str) -> bool:
    """`isinstance`, without the cost of importing a library that the caller does not use."""
    return module in sys.modules and isinstance(source, getattr(sys.modules[module], kind))


def _pieces(source: TableSource, mapping: Mapping[str, str], origin: str) -> Iterator[Piece]:
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        kind = file_kind(path)
        readers = {
            "text": read_text,
            "parquet": read_parquet,
            "fits": read_fits,
            "votable": read_votable,
        }
        if kind in readers:
            yield from readers[kind](path, mapping)
        else:
            yield from read_fixed_width(path, mapping, kind)
    elif isinstance(source, pa.Table):
        yield Piece(source, match_columns(source.column_names, mapping, origin), {})
    elif _is(source, "astropy.table", "Table"):
        yield from_astropy(source, mapping, origin)
    elif _is(source, "pandas", "DataFrame"):
        yield from_pandas(source, mapping, origin)
    else:
        raise InputError(
            f"expected a path or an Astropy, pandas or Arrow table, not {type(source).__name__}"
        )


def _gathered(pieces: Iterator[Piece]) -> Iterator[Piece]:
    """Join small pieces. A short last piece joins the one before: rounded ids show only in bulk."""
    held = next(pieces)
    for piece in pieces:
        alike = piece.units == held.units and piece.table.schema == held.table.schema
        if alike and (len(held.table) < PIECE_ROWS or len(piece.table) < _FEWEST_ROWS):
            held = replace(held, table=pa.concat_tables([held.table, piece.table]))
        else:
            yield held
            held = piece
    yield held
