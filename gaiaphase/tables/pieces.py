"""What the readers of all formats hand on, and the steps that they share."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from gaiaphase.errors import GaiaphaseError, InputError, warn
from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.unpacking import decode

if TYPE_CHECKING:
    from astropy.table import Table
    from pandas import DataFrame

PIECE_ROWS = 2**17


@dataclass(frozen=True)
class Piece:
    """Some rows of an input, under its own column names and in its own units."""

    table: pa.Table
    matched: Mapping[str, str]
    units: Mapping[str, str]


def warn_of_other_tables(path: Path) -> None:
    """Say that only part of a file is read."""
    warn(f"{path}: holds several different star tables, and only the first is read")


def warn_of_row_limit(path: Path) -> None:
    """Say that the server marked its answer as incomplete."""
    warn(f"{path}: the query stopped at its limit of rows, so stars are missing")


def choose_tables(
    tables: Sequence[Sequence[str]], wanted: Wanted, path: Path
) -> tuple[list[int], dict[str, str]]:
    """Given each table's column names: the first star table and those like it, and the match."""
    matches, errors = {}, []
    for number, names in enumerate(tables):
        try:
            matches[number] = wanted.match(names, str(path))
        except InputError as error:
            errors.append(error)
    if not matches:
        raise errors[0] if errors else InputError(f"{path}: holds no table")
    first = min(matches)
    alike = [number for number in matches if tables[number] == tables[first]]
    if len(alike) < len(matches):
        warn_of_other_tables(path)
    return alike, matches[first]


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turn a library's failure into one message, and hide Astropy's remarks on style."""
    try:
        with nullcontext() if kind == "Parquet" else warnings.catch_warnings(action="ignore"):
            yield
    except (GaiaphaseError, MemoryError):
        raise
    except Exception as error:  # Parsers raise nearly any type of error on damaged input.
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{path}: is a truncated or corrupt {kind} file ({cause}); download or save it again"
        ) from error


def unit_text(unit: object) -> str:
    """A column's unit as text, which is empty if it has none."""
    return "" if unit is None else str(unit)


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
    return pa.array(values.astype(values.dtype.newbyteorder("="), copy=False), mask=mask)


def from_astropy(table: "Table", wanted: Wanted, origin: str) -> Piece:
    """The matched columns of an Astropy table, with their masks and units."""
    matched = wanted.match(table.colnames, origin)
    arrays, units = {}, {}
    for name in matched.values():
        column = table[name]
        values = np.ma.array(np.asarray(column), mask=np.asarray(getattr(column, "mask", False)))
        arrays[name] = to_array(values, f"{origin}: column {name!r}")
        units[name] = unit_text(getattr(column, "unit", None))
    return Piece(pa.table(arrays), matched, units)


def from_pandas(frame: "DataFrame", wanted: Wanted, origin: str) -> Piece:
    """The matched columns of a pandas frame. A named index counts as a column."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(levels) if levels else frame).rename(columns=str)
    matched = wanted.match(list(frame.columns), origin)
    arrays = {
        name: to_array(frame[name].to_numpy(), origin)
        if frame[name].dtype == object
        else pa.array(frame[name])
        for name in matched.values()
    }
    return Piece(pa.table(arrays), matched, {})
