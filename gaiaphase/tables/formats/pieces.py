"""What the readers of all formats hand on, and the steps that they share."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from gaiaphase.errors import GaiaphaseError, InputError, warn
from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.formats.notes import FileNotes, arrow_notes, entry_notes, text_of
from gaiaphase.tables.formats.packing import OtherContent, decode

if TYPE_CHECKING:
    from astropy.table import Table
    from pandas import DataFrame

PIECE_ROWS = 2**17

Batch: TypeAlias = "Sequence[pa.Array | pa.ChunkedArray]"
"""Some rows of the columns that were asked for, in that order."""
_Found = TypeVar("_Found")


@dataclass(frozen=True)
class Piece:
    """Some rows of an input, under its own column names and in its own units."""

    table: pa.Table
    matched: Mapping[str, str]
    units: Mapping[str, str]


@dataclass(frozen=True)
class StoredTable:
    """A table of any format, before its rows are read."""

    names: Sequence[str]
    load: Callable[[list[int]], Iterable[Batch]]
    """Reads the columns at these places, which rise."""
    notes: FileNotes = field(default_factory=FileNotes)


class ColumnPlaces:
    """Where a table has the matched columns, their twins of the same name, and their masks."""

    def __init__(self, names: Sequence[str], wanted: Wanted, origin: str) -> None:
        known = set(names)
        # Astropy writes the mask of `x` as a column `x.mask`.
        masks = {n[:-5]: n for n in names if n[-5:].lower() == ".mask" and n[:-5] in known}
        offered = [name for name in dict.fromkeys(names) if masks.get(name[:-5]) != name]
        try:
            self.matched = wanted.match(offered, origin)
        except InputError as error:
            found = {each[0] for name in offered[:2000] if (each := wanted.recognise(name))}
            if 2 * len(found & set(wanted.required)) > len(wanted.required):
                raise
            raise OtherContent(str(error)) from None
        if not self.matched:
            raise OtherContent(f"{origin}: has none of the columns that are sought")
        self.names, self.origin, used = names, origin, set(self.matched.values())
        self.masks = {name: names.index(masks[name]) for name in used & set(masks)}
        own = [
            place
            for place, name in enumerate(names)
            if name in used and (wanted.exact or place == names.index(name))
        ]
        self.places = sorted({*own, *self.masks.values()})

    def piece(self, batch: Batch, units: Mapping[str, str]) -> Piece:
        """From the columns at `places`: each matched one once, with null where it is masked."""
        loaded, arrays = dict(zip(self.places, map(_plain, batch), strict=True)), {}
        for key, name in self.matched.items():
            column, *twins = (loaded[place] for place in loaded if self.names[place] == name)
            if not all(_same(column, twin) for twin in twins):
                raise InputError(
                    f"{self.origin}: {key} is ambiguous: {len(twins) + 1} columns are named "
                    f"{name!r}, and they differ; rename or remove one"
                )
            arrays[name] = (
                _masked(column, loaded[self.masks[name]]) if name in self.masks else column
            )
        return Piece(pa.table(arrays), self.matched, {name: units.get(name, "") for name in arrays})


def _plain(column: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        return column.cast(column.type.value_type)
    return column.cast(pa.string()) if pa.types.is_string_view(column.type) else column


def _same(one: pa.Array, other: pa.Array) -> bool:
    with suppress(pa.ArrowException):
        # As text, in which NaN equals itself and an integer's width does not matter.
        one, other = (pc.utf8_trim_whitespace(each.cast(pa.string())) for each in (one, other))
    return bool(one.equals(other))


def _masked(column: pa.Array, mask: pa.Array) -> pa.Array:
    try:
        if mask.type != pa.bool_():
            text = pc.utf8_trim_whitespace(mask.cast(pa.string()))
            for words, digit in (("t|1\\.0", "1"), ("f|0\\.0|", "0")):
                text = pc.replace_substring_regex(text, f"(?i)^({words})$", digit)
            mask = text.cast(pa.bool_())
        return pc.if_else(mask.fill_null(False), None, column)
    except pa.ArrowException:
        return column  # More than true and false, so no mask of Astropy's.


def warn_of_other_tables(origin: str) -> None:
    """Say that only part of a file is read."""
    warn(f"{origin}: holds several different star tables, and only the first is read")


def choose_tables(
    tables: Iterable[_Found], locate: Callable[[_Found], ColumnPlaces], origin: str
) -> Iterator[tuple[_Found, ColumnPlaces]]:
    """The first star table of a file, and those with the same columns."""
    first, others, errors = None, False, []
    for table in tables:
        try:
            places = locate(table)
        except InputError as error:
            errors.append(error)
            others |= not isinstance(error, OtherContent)
            continue
        first = first or places.names
        if places.names == first:
            yield table, places
        else:
            others = True
    if first is None:
        # The table that came nearest to being a star table explains best.
        errors.sort(key=lambda error: isinstance(error, OtherContent))
        raise errors[0] if errors else OtherContent(f"{origin}: holds no table with named columns")
    if others:
        warn_of_other_tables(origin)


def read_stored(
    tables: Iterable[StoredTable], wanted: Wanted, origin: str, kind: str | None = None
) -> Iterator[Piece]:
    """The matched columns of a file's star tables. `kind` names the format if it is damaged."""
    for table, places in choose_tables(
        tables, lambda table: ColumnPlaces(table.names, wanted, origin), origin
    ):
        table.notes.check_status(origin)
        batches, rows = iter(table.load(places.places)), 0
        while True:
            with parsing(origin, kind) if kind else nullcontext():
                if (batch := next(batches, None)) is None:
                    break
                piece = places.piece(batch, table.notes.units)
            if len(piece.table):
                rows += len(piece.table)
                yield piece
        if not rows:
            yield places.piece([pa.nulls(0, pa.string())] * len(places.places), table.notes.units)
        table.notes.check_rows(rows, origin)


@contextmanager
def parsing(path: object, kind: str) -> Iterator[None]:
    """Turn a library's failure into one message, and hide Astropy's remarks on style."""
    try:
        with nullcontext() if kind == "Parquet" else warnings.catch_warnings(action="ignore"):
            yield
    except (GaiaphaseError, MemoryError):
        raise
    except Exception as error:  # Parsers raise nearly any type of error on damaged input.
        cause = " ".join(str(error).split())[:200]
        if isinstance(error, NotImplementedError):
            raise InputError(
                f"{path}: uses a part of the {kind} format that cannot be read ({cause}); "
                "save it as plain Parquet, FITS or CSV"
            ) from error
        raise InputError(
            f"{path}: is a truncated or corrupt {kind} file ({cause}); download or save it again"
        ) from error


def to_array(column: ArrayLike, where: str) -> pa.Array:
    """A NumPy column, masked or not and of any byte order, as an Arrow array."""
    masked: np.ma.MaskedArray[tuple[int, ...], np.dtype[np.generic]] = np.ma.asarray(column)
    values, mask = np.asarray(masked.data), np.ma.getmaskarray(masked)
    if values.shape[1:] == (1,):
        values, mask = values[:, 0], mask[:, 0]
    if values.ndim != 1 or values.dtype.kind not in "biufSUO":
        raise InputError(f"{where}: does not hold one number a row")
    if values.dtype.kind in "SO":
        # Through text, since a mix of integers and floats would otherwise become all floats.
        text = [decode(value) if isinstance(value, bytes) else str(value) for value in values]
        return pa.array(text, pa.string(), mask=mask)
    native = values.dtype.newbyteorder("=")
    wide = native.kind == "f" and native.itemsize not in (4, 8)
    return pa.array(values.astype(np.float64 if wide else native, copy=False), mask=mask)


def from_arrow(table: pa.Table, origin: str) -> StoredTable:
    """An Arrow table, with what its metadata say."""
    return StoredTable(
        table.column_names,
        lambda places: [table.select(places).columns],
        arrow_notes(table.schema, origin),
    )


def from_astropy(table: "Table", origin: str) -> StoredTable:
    """An Astropy table, with its masks and units."""

    def array(name: str) -> pa.Array:
        column = table[name]
        values = np.ma.array(np.asarray(column), mask=np.asarray(getattr(column, "mask", False)))
        return to_array(values, f"{origin}: column {name!r}")

    names = table.colnames
    units = {name: text_of(getattr(table[name], "unit", None)) for name in names}
    notes = FileNotes(units) | entry_notes(table.meta.items())
    return StoredTable(names, lambda places: [[array(names[place]) for place in places]], notes)


def from_pandas(frame: "DataFrame", origin: str) -> StoredTable:
    """A pandas frame. A named index counts as a column."""

    def array(place: int) -> pa.Array:
        column = frame.iloc[:, place]
        return to_array(column.to_numpy(), origin) if column.dtype == object else pa.array(column)

    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    return StoredTable(list(map(str, frame.columns)), lambda places: [list(map(array, places))])
