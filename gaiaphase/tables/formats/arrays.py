"""Tables that are made of arrays: NumPy's files, pandas frames, and the columns of HDF5."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy

from gaiaphase.errors import InputError
from gaiaphase.tables.formats.notes import Notes
from gaiaphase.tables.formats.packing import HEAD_BYTES, decode, table_files, zip_names
from gaiaphase.tables.formats.pieces import PICKLED, SAVE, Batch, OtherContent, StoredTable

if TYPE_CHECKING:
    from pandas import DataFrame

_SLICE_ROWS = 2**15


class ArrayColumn(NamedTuple):
    """A column that can be read in slices."""

    name: str
    rows: int
    read: Callable[[int, int], Any] | None
    """Returns the rows from a start to a stop. It is None if the values are pickled."""
    unit: str = ""


def to_array(column: Any, where: str) -> pa.Array:
    """A NumPy column, masked or not and of any byte order, as an Arrow array."""
    values, mask = np.asarray(np.ma.getdata(column)), np.ma.getmaskarray(column)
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


def array_table(columns: Sequence[ArrayColumn], origin: str, notes: Notes) -> StoredTable:
    """The table of these columns. Only those that are read must be of one length."""

    def load(places: list[int]) -> Iterator[Batch]:
        first, readers = columns[places[0]], []
        for name, rows, read, _ in (columns[place] for place in places):
            if read is None:
                raise InputError(f"{origin}: column {name!r} {PICKLED}")
            if rows != first.rows:
                raise InputError(
                    f"{origin}: {first.name!r} has {first.rows:,} values but {name!r} has "
                    f"{rows:,}, so they are no table"
                )
            readers.append((read, f"{origin}: column {name!r}"))
        for start in range(0, first.rows, _SLICE_ROWS):
            stop = min(start + _SLICE_ROWS, first.rows)
            yield [to_array(read(start, stop), where) for read, where in readers]

    for column in columns:
        notes.describe(column.name, column.unit)
    return StoredTable([column.name for column in columns], load, notes)


def slicer(array: Any) -> Callable[[int, int], Any]:
    """Reads rows of an array on disk once, however many of its columns ask for them."""
    return lru_cache(1)(lambda start, stop: array[start:stop].copy())


def record_columns(records: Any) -> list[ArrayColumn]:
    """The fields of an array of records."""

    def field(name: str, start: int, stop: int) -> Any:
        return read(start, stop)[name]

    read, names = slicer(records), records.dtype.names or ()
    return [ArrayColumn(name, len(records), partial(field, name)) for name in names]


def from_pandas(frame: "DataFrame", origin: str) -> StoredTable:
    """A pandas frame. A named index counts as a column."""

    def array(place: int) -> pa.Array:
        column = frame.iloc[:, place]
        return to_array(column.to_numpy(), origin) if column.dtype == object else pa.array(column)

    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    return StoredTable([*map(str, frame.columns)], lambda places: [[*map(array, places)]], Notes())


def numpy_tables(path: Path, origin: str) -> Iterator[StoredTable]:
    """The arrays of records in a .npy or .npz file, and the table of its other arrays."""
    with table_files(path) if zip_names(path) else nullcontext([path]) as files:
        records, columns = {}, []
        for file in files:
            shape, array = _mapped(file)
            if array is not None and array.dtype.names:
                records[file.stem] = record_columns(array.reshape(-1))
            elif file is path and array is None:
                raise InputError(f"{origin}: {PICKLED}")
            elif file is path:
                raise OtherContent(f"{origin}: is a NumPy array without column names{SAVE}")
            elif shape:
                read = None if array is None else slicer(array)
                columns.append(ArrayColumn(file.stem, shape[0], read))
        if {"data", "mask"} <= records.keys():  # The two halves of a masked array.
            records["data"] += [m._replace(name=f"{m.name}.mask") for m in records.pop("mask")]
        if columns and not records and not any(column.read for column in columns):
            raise InputError(f"{origin}: array {columns[0].name!r} {PICKLED}")
        yield from (array_table(c, origin, Notes()) for c in (*records.values(), columns) if c)


def _mapped(path: Path) -> tuple[tuple[int, ...], Any]:
    """An array's shape, and the array unless it is pickled."""
    with path.open("rb") as stream:
        first = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        # The names of all of Gaia's columns are over NumPy's own limit.
        shape, _, dtype = read_header(stream, max_header_size=HEAD_BYTES)
    return shape, None if dtype.hasobject else np.load(path, "r", max_header_size=HEAD_BYTES)
