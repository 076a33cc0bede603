"""The parameters of dwarfs and streams as tables."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields
from typing import TypeVar

import numpy as np
import pyarrow as pa
from astropy.table import Table

from gaiaphase.errors import InputError
from gaiaphase.mocks.dwarf import LIMITS, Dwarf
from gaiaphase.mocks.stream import STREAM_LIMITS, Stream
from gaiaphase.tables.columns.values import read_numbers
from gaiaphase.tables.reading import TableSource, iter_columns, origin_of
from gaiaphase.tables.units import unit_scale
from gaiaphase.tables.writing import to_astropy

Mock = TypeVar("Mock", Dwarf, Stream)
Limits = Mapping[str, tuple[float, float, str]]


def dwarf_table(dwarfs: Sequence[Dwarf]) -> Table:
    """The parameters with their units, after a column `dwarf_id` that counts from 0."""
    return _table(dwarfs, "dwarf_id", LIMITS)


def stream_table(streams: Sequence[Stream]) -> Table:
    """The same, after `stream_id`."""
    return _table(streams, "stream_id", STREAM_LIMITS)


def read_dwarfs(source: TableSource) -> list[Dwarf]:
    """The dwarfs of a table with columns named as in `Dwarf`, such as a truth table.

    Columns with units are converted. Those with a default may be left out; others are ignored.
    """
    return _read(source, Dwarf, LIMITS)


def read_streams(source: TableSource) -> list[Stream]:
    """The same, with columns named as in `Stream`."""
    return _read(source, Stream, STREAM_LIMITS)


def _table(mocks: Sequence[Mock], number: str, limits: Limits) -> Table:
    columns = {name: np.array([getattr(m, name) for m in mocks], dtype=float) for name in limits}
    columns["ra"] %= 360
    units = {name: unit for name, (_, _, unit) in limits.items() if unit}
    return to_astropy(pa.table({number: np.arange(len(mocks))} | columns), units)


def _read(source: TableSource, kind: type[Mock], limits: Limits) -> list[Mock]:
    required = [each.name for each in fields(kind) if each.default is MISSING]
    mocks: list[Mock] = []
    for part in iter_columns(source, required, list(limits)):
        columns = [
            read_numbers(given.values, given.where)
            * unit_scale(given.unit, limits[name][2], given.where)
            for name, given in part.items()
        ]
        for row in np.transpose(columns).tolist():
            try:
                mocks.append(kind(**dict(zip(part, row, strict=True))))
            except InputError as error:
                raise InputError(f"{origin_of(source)}: row {len(mocks) + 1}: {error}") from None
    return mocks
