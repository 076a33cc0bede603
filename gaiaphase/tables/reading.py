"""The one reader of tables: users' files and frames, and our own saved results."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq

from gaiaphase.errors import InputError, warn
from gaiaphase.tables.columns import Wanted, standardise
from gaiaphase.tables.columns.choice import Served, choose, join_served, served_by
from gaiaphase.tables.columns.derived import FOR_FLAG, Quantities, plan
from gaiaphase.tables.columns.values import Given as Given
from gaiaphase.tables.columns.values import to_arrow
from gaiaphase.tables.formats import TableSource as TableSource
from gaiaphase.tables.formats import origin_of as origin_of
from gaiaphase.tables.formats import read_pieces
from gaiaphase.tables.formats.pieces import PIECE_ROWS, Piece
from gaiaphase.tables.record import TableRecord, combine_records
from gaiaphase.tables.repeats import drop_repeats
from gaiaphase.tables.stars import FLUXES, star_schema
from gaiaphase.tables.stated import table_record as table_record

if TYPE_CHECKING:
    from astropy.table import Table

MAX_ROWS = 100_000_000
"""The most rows that are held in memory."""
ROW_LIMITS = (50, 2_000, 3_000_000)
"""Where astroquery, VizieR and the Gaia archive stop a query unless told otherwise."""
_OTHER_LIMITS = (500, 9_999, 99_999, 999_999, 2**16 - 1, 2**20 - 1)
"""Where VizieR's forms and spreadsheets stop. People's own limits are whole thousands."""
_FEWEST_ROWS = 1_000


@dataclass(frozen=True, kw_only=True)
class LoadedStars(TableRecord):
    """The stars of one or more tables, and what those record together."""

    stars: pa.Table
    """An uncut star table without repeats, sorted by `source_id`."""
    rows_read: int
    repeated: int
    served: Served = field(default_factory=dict)
    """The inputs' own columns behind each one that was renamed or derived."""


def iter_table(
    source: TableSource,
    *,
    columns: Mapping[str, str],
    release: str | None = None,
    served: list[Served] | None = None,
    extra_columns: Sequence[str] = (),
) -> Iterator[pa.Table]:
    """Read a table as one or more star tables, without cuts and with any repeated rows.

    `columns` maps standard names to the table's own, where those are not recognised. `release` is
    that of a table which states none, and gives the zero points of fluxes. What served for each
    column is added to `served`. `extra_columns` are further numeric ones that the table must have;
    they keep their names and units. An `InputError` may come after some parts were yielded.
    """
    origin, rows, given, matched = origin_of(source), 0, None, {}
    wanted = Wanted(mapping=columns, extra_columns=extra_columns)
    for piece in _gathered(read_pieces(source, wanted)):
        if piece.matched != given or not rows:
            given = piece.matched
            if any(key in FLUXES or key.startswith(FOR_FLAG) for key in given):
                release = table_record(source).release or release
            matched = choose(*piece, columns, origin, release)
            if served is not None:
                served.append(served_by(matched, release))
        rows += len(piece.table)
        yield standardise(piece.table, matched, origin, release=release)
    if rows in ROW_LIMITS and not isinstance(source, pa.Table) and not table_record(source).cones:
        warn(
            f"{origin}: has exactly {rows:,} rows, where queries stop by default, so stars may be "
            "missing; raise the query's row limit or use `gaiaphase fetch`"
        )


def warn_of_round_counts(counts: Sequence[tuple[str, int]]) -> None:
    """Given the rows of each file, warn of those that a limit seems to have cut short.

    Several files of one size beside a smaller one are the parts of a table.
    """
    sizes = sorted((rows for _, rows in counts), reverse=True)
    parts = len(sizes) > 2 and len(set(sizes[:-1])) == 1 and sizes[-1] < sizes[0]
    for origin, rows in () if parts else counts:
        if rows and rows not in ROW_LIMITS and (rows % 1000 == 0 or rows in _OTHER_LIMITS):
            warn(
                f"{origin}: has exactly {rows:,} rows, a round number, so a query may have reached "
                "its limit of rows and stars may be missing"
            )


def read_tables(
    sources: Sequence[TableSource],
    *,
    columns: Mapping[str, str],
    release: str | None = None,
    extra_columns: Sequence[str] = (),
) -> LoadedStars:
    """Read tables into one star table, whatever the order of the tables and of their rows.

    They may overlap, and may differ in their optional columns. `iter_table` explains the options.
    Raises `InputError` if one cannot be read, their releases differ, or they exceed `MAX_ROWS`.
    """
    if not sources:
        raise InputError("no table was given")
    records = [(origin_of(source), table_record(source)) for source in sources]
    # This refuses mixed releases before any row is read.
    release = combine_records(records).release or release
    parts, counts, rows = [], [], 0
    served: list[Served] = []
    for number, (source, (origin, own)) in enumerate(zip(sources, records, strict=True)):
        before = rows
        for part in iter_table(
            source, columns=columns, release=release, served=served, extra_columns=extra_columns
        ):
            parts.append(part)
            rows += len(part)
            if rows > MAX_ROWS:
                raise InputError(
                    f"{origin}: takes the input over {MAX_ROWS:,} rows, the limit for "
                    "tables; make a catalogue with `gaiaphase ingest` and search that"
                )
        records[number] = origin, own.counted(rows - before)
        if isinstance(source, str | PathLike) and not own.cones:
            counts.append((origin, rows - before))
    warn_of_round_counts(counts)
    stars = pa.concat_tables(parts, promote_options="default")
    stars, repeated = drop_repeats(stars.select(star_schema(stars.column_names).names))
    return LoadedStars(
        **vars(combine_records(records)),
        stars=stars,
        rows_read=rows,
        repeated=repeated,
        served=join_served(served),
    )


def iter_columns(
    source: TableSource,
    required: Sequence[str],
    optional: Sequence[str] = (),
    aliases: Mapping[str, str] | None = None,
) -> Iterator[dict[str, Given]]:
    """Read, in parts, some columns of a table that need not be a star table, by standard name.

    `ra` and `dec` come in degrees in ICRS, from any form of position. `aliases` are as in `Wanted`.
    """
    origin, rows = origin_of(source), 0
    wanted = Wanted(required, optional, exact=False, aliases=aliases or {})
    for table, matched, _ in _gathered(read_pieces(source, wanted)):
        if (rows := rows + len(table)) > MAX_ROWS:
            raise InputError(f"{origin}: is over the limit of {MAX_ROWS:,} rows")
        quantities = Quantities(table, matched, origin)
        part = {key: quantities.column(key) for key in (*required, *optional) if key in matched}
        for key in ("ra", "dec") if plan("ra", matched) and plan("dec", matched) else ():
            degrees = pa.chunked_array([to_arrow(quantities.place[key == "dec"], pa.float64())])
            part[key] = Given(degrees, "deg", matched.get(key, key), f"{origin}: {key}")
        yield part


def read_saved(path: Path, advice: str, columns: list[str] | None = None) -> pa.Table:
    """A Parquet file of our own, checked against its checksums. `advice` is for if it is
    damaged."""
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            table = file.read(columns, use_threads=False)
            if len(table) != file.metadata.num_rows:
                raise OSError("rows are missing")
    except (OSError, UnicodeError, pa.ArrowException) as error:
        raise InputError(f"{path}: cannot be read; {advice}: {error}") from error
    return table


def read_result(path: Path, problem: str = "repeat the command that wrote it") -> "Table":
    """A Parquet or ECSV file of our own as an Astropy table, with its units and `meta`."""
    from astropy.table import Table

    try:
        return Table.read(path, format="parquet" if path.suffix == ".parquet" else "ascii.ecsv")
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read; {problem}: {error}") from error


def _gathered(pieces: Iterator[Piece]) -> Iterator[Piece]:
    """Join small pieces. A short last piece joins the one before: rounded ids show only in bulk."""
    held = next(pieces)
    for piece in pieces:
        alike = piece.table.schema.equals(held.table.schema, check_metadata=True)
        alike &= piece.matched == held.matched
        if alike and (len(held.table) < PIECE_ROWS or len(piece.table) < _FEWEST_ROWS):
            held = held._replace(table=pa.concat_tables([held.table, piece.table]))
        else:
            yield held
            held = piece
    yield held
