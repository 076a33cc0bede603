"""Readers for NumPy's files, and the tables that any arrays make together."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike

from gaiaphase.errors import InputError
from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.formats.bundles import unpacked
from gaiaphase.tables.formats.notes import FileNotes
from gaiaphase.tables.formats.packing import HEAD_BYTES, PICKLED, OtherContent, uncompressed
from gaiaphase.tables.formats.pieces import (
    Batch,
    Piece,
    StoredTable,
    parsing,
    read_stored,
    to_array,
)

_SLICE_ROWS = 2**15


@dataclass(frozen=True)
class ArrayColumn:
    """A column on disk."""

    name: str
    rows: int
    read: Callable[[int, int], ArrayLike] | None
    """Gives the rows from a start to a stop. None if the values are pickled."""
    unit: str = ""


def array_table(
    columns: Sequence[ArrayColumn], origin: str, notes: FileNotes | None = None
) -> StoredTable:
    """The table of these columns. Only those that are read must be of one length."""

    def load(places: list[int]) -> Iterator[Batch]:
        chosen, readers = [columns[place] for place in places], []
        for column in chosen:
            if column.read is None:
                raise InputError(f"{origin}: column {column.name!r} {PICKLED}")
            if column.rows != chosen[0].rows:
                raise InputError(
                    f"{origin}: {chosen[0].name!r} has {chosen[0].rows:,} values but "
                    f"{column.name!r} has {column.rows:,}, so they are no table"
                )
            readers.append((column.read, f"{origin}: column {column.name!r}"))
        for start in range(0, chosen[0].rows, _SLICE_ROWS):
            stop = min(start + _SLICE_ROWS, chosen[0].rows)
            yield [to_array(read(start, stop), where) for read, where in readers]

    units = FileNotes({column.name: column.unit for column in columns})
    return StoredTable([column.name for column in columns], load, units | (notes or FileNotes()))


def slicer(array: Any) -> Callable[[int, int], Any]:
    """Reads rows of an array on disk: once, however many of its columns ask for them."""
    return lru_cache(1)(lambda start, stop: np.array(array[start:stop]))


def record_columns(records: Any) -> list[ArrayColumn]:
    """The fields of an array of records."""

    def field(name: str, start: int, stop: int) -> Any:
        return read(start, stop)[name]

    read = slicer(records)
    return [ArrayColumn(name, len(records), partial(field, name)) for name in records.dtype.names]


def read_npy(path: Path, wanted: Wanted) -> Iterator[Piece]:
    """The matched columns of an array of records."""
    with uncompressed(path) as plain:
        shape, array = _mapped(plain, path)
        if array is None:
            raise InputError(f"{path}: {PICKLED}")
        if not array.dtype.names:
            raise OtherContent(
                f"{path}: is a NumPy array of shape {shape} without column names; save a record "
                "array, or an array for each column with numpy.savez"
            )
        table = array_table(record_columns(array.reshape(-1)), f"{path}")
        yield from read_stored([table], wanted, f"{path}", "NumPy")


def read_npz(path: Path, wanted: Wanted) -> Iterator[Piece]:
    """The matched columns of an archive of arrays: one for each column, or arrays of records."""
    with unpacked(path) as files:
        records, columns, pickled = {}, [], []
        for file in files:
            shape, array = _mapped(file, path)
            if array is None:
                pickled.append(file.stem)
            elif array.dtype.names:
                records[file.stem] = record_columns(array.reshape(-1))
                continue
            if shape:
                read = None if array is None else slicer(array)
                columns.append(ArrayColumn(file.stem, shape[0], read))
        if {"data", "mask"} <= records.keys():  # The two halves of a masked array.
            records["data"] += [replace(m, name=f"{m.name}.mask") for m in records.pop("mask")]
        tables = [array_table(each, f"{path}") for each in (*records.values(), columns) if each]
        try:
            yield from read_stored(tables, wanted, f"{path}", "NumPy")
        except OtherContent:
            if pickled:
                raise InputError(f"{path}: array {pickled[0]!r} {PICKLED}") from None
            raise


def _mapped(plain: Path, path: Path) -> tuple[tuple[int, ...], Any]:
    """An array's shape, and the array unless it is pickled."""
    with parsing(path, "NumPy"), plain.open("rb") as stream:
        first = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        # The names of all of Gaia's columns are over NumPy's own limit.
        shape, _, dtype = read_header(stream, max_header_size=HEAD_BYTES)
        if dtype.hasobject:
            return shape, None
        return shape, np.load(plain, "r", allow_pickle=False, max_header_size=HEAD_BYTES)
