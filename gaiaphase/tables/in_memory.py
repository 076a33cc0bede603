"""The matched columns of Astropy tables and pandas frames."""

from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.pieces import Piece, to_array, unit_text

if TYPE_CHECKING:
    from astropy.table import Table
    from pandas import DataFrame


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
