"""What the reader of every format hands on, and how the wanted columns are taken from it."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.errors import GaiaphaseError, InputError, warn
from gaiaphase.tables.formats.notes import Notes

if TYPE_CHECKING:
    from gaiaphase.tables.columns import Wanted

PIECE_ROWS = 2**17
SAVE = "; save the table as Parquet, FITS or CSV"
PICKLED = f"is pickled, and is not read, since unpickling can run any code{SAVE}"

Batch: TypeAlias = "Sequence[pa.Array | pa.ChunkedArray]"
_Item = TypeVar("_Item")


class OtherContent(InputError):
    """A file is no table of the wanted kind. Beside others in an archive, it is passed over."""


class NoTable(OtherContent):
    """A file seems to be no table at all, as a damaged one also may."""


class StoredTable(NamedTuple):
    """A table of any format, before its rows are read."""

    names: Sequence[str]
    load: Callable[[list[int]], Iterable[Batch]]
    """Reads the columns at these places, which are in rising order, some rows at a time."""
    notes: Notes


class Piece(NamedTuple):
    """Some rows of the matched columns, under the table's own names and in its own units."""

    table: pa.Table
    """Its fields have the metadata "unit" and "description", and its schema has "remarks"."""
    matched: Mapping[str, str]
    names: Sequence[str]
    """All the columns of the table, read or not."""


def read_stored(
    tables: Iterable[StoredTable], wanted: "Wanted", origin: str, kind: str | None = None
) -> Iterator[Piece]:
    """Read the first table that has the wanted columns, and later ones with the same names.

    `kind` names the format in the message for a damaged file.
    """
    first, others, errors = None, False, []
    for table in _guarded(tables, origin, kind):
        table.notes.check_status(origin)
        try:
            matched = wanted.match(table.names, origin)
        except InputError as error:
            errors.append(error)
            others |= not isinstance(error, OtherContent)
            continue
        if table.names != (first := first or table.names):
            others = True
            continue
        rows = 0
        for piece in _guarded(_pieces(table, matched, origin, twins=wanted.exact), origin, kind):
            rows += len(piece.table)
            yield piece
        table.notes.check_rows(rows, origin)
    if first is None:
        # The table that came nearest to having the columns explains best.
        errors.sort(key=lambda error: isinstance(error, OtherContent))
        raise errors[0] if errors else OtherContent(f"{origin}: holds no table with named columns")
    if others:
        warn(f"{origin}: holds several different star tables, and only the first is read")


def _pieces(
    table: StoredTable, matched: Mapping[str, str], origin: str, *, twins: bool
) -> Iterator[Piece]:
    """At least one piece. With `twins`, all the columns of one name must be identical."""
    names, keys = table.names, {name: key for key, name in reversed(list(matched.items()))}
    # Astropy writes the mask of `x` as a column `x.mask`.
    masks = {n[:-5]: p for p, n in enumerate(names) if n[-5:].lower() == ".mask" and n[:-5] in keys}
    own = {name: [p for p, each in enumerate(names) if each == name] for name in keys}
    own = own if twins else {name: places[:1] for name, places in own.items()}
    places = sorted({*masks.values(), *(place for each in own.values() for place in each)})

    def piece(batch: Batch) -> Piece:
        loaded, arrays, fields = dict(zip(places, map(_plain, batch), strict=True)), [], []
        for name, key in keys.items():
            column, *others = (loaded[place] for place in own[name])
            if not all(_same(column, other) for other in others):
                raise InputError(
                    f"{origin}: {key} is ambiguous: {len(others) + 1} columns are named "
                    f"{name!r}, and they differ; rename or remove one"
                )
            arrays.append(_masked(column, loaded[masks[name]]) if name in masks else column)
            fields.append(pa.field(name, column.type, metadata=table.notes.columns.get(name)))
        schema = pa.schema(fields, {"remarks": table.notes.remarks})
        return Piece(pa.table(arrays, schema=schema), matched, names)

    filled = (piece(batch) for batch in table.load(places) if len(batch[0]))
    yield next(filled, None) or piece([pa.nulls(0, pa.string())] * len(places))
    yield from filled


def _plain(column: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        kind = column.type.value_type
        kind = pa.string() if pa.types.is_string_view(kind) else kind
        return column.cast(pa.dictionary(column.type.index_type, kind)).cast(kind)
    return column.cast(pa.string()) if pa.types.is_string_view(column.type) else column


def _same(one: pa.Array, other: pa.Array) -> bool:
    with suppress(pa.ArrowException):
        # As text, in which NaN equals itself and an integer's width does not matter.
        one, other = (pc.utf8_trim_whitespace(each.cast(pa.string())) for each in (one, other))
    return bool(one.equals(other))


def _masked(column: pa.Array, mask: pa.Array) -> pa.Array:
    with suppress(pa.ArrowException):
        text = pc.utf8_trim_whitespace(mask.cast(pa.string())).fill_null("")
        true, false = r"(?i)^(t|true|1|1\.0)$", r"(?i)^(f|false|0|0\.0|)$"
        # A column that holds more than true and false is no mask of Astropy's.
        if pc.all(pc.match_substring_regex(text, f"{true}|{false}")).as_py():
            return pc.if_else(pc.match_substring_regex(text, true), None, column)
    return column


def _guarded(items: Iterable[_Item], origin: str, kind: str | None) -> Iterator[_Item]:
    """Iterate with `parsing` round each step, but not round the caller's work between steps."""
    steps = iter(items)
    while True:
        with parsing(origin, kind) if kind else nullcontext():
            if (item := next(steps, None)) is None:
                return
        yield item


@contextmanager
def parsing(origin: object, kind: str) -> Iterator[None]:
    """Turn a library's failure into one message, and hide Astropy's remarks on style."""
    try:
        with nullcontext() if kind == "Parquet" else warnings.catch_warnings(action="ignore"):
            yield
    except (GaiaphaseError, MemoryError):
        raise
    except Exception as error:  # Parsers raise nearly any type of error on damaged input.
        cause = " ".join(str(error).split())[:200]
        problem = f"is a truncated or corrupt {kind} file ({cause}); download or save it again"
        if isinstance(error, NotImplementedError):
            problem = f"uses a part of the {kind} format that cannot be read ({cause}){SAVE}"
        raise InputError(f"{origin}: {problem}") from error
