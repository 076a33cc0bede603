"""The parameters of dwarfs as tables."""

from collections.abc import Sequence
from dataclasses import MISSING, fields

import numpy as np
import pyarrow as pa
from astropy.table import Table

from gaiaphase.errors import InputError
from gaiaphase.mocks.dwarf import LIMITS, PARAMETER_UNITS, Dwarf
from gaiaphase.tables.reading import TableSource, iter_columns, origin_of
from gaiaphase.tables.values import read_numbers
from gaiaphase.tables.writing import to_astropy


def dwarf_table(dwarfs: Sequence[Dwarf]) -> Table:
    """The parameters with their units, after a column `dwarf_id` that counts from 0."""
    columns = {name: np.array([getattr(d, name) for d in dwarfs], dtype=float) for name in LIMITS}
    columns["ra"] %= 360
    return to_astropy(pa.table({"dwarf_id": np.arange(len(dwarfs))} | columns), PARAMETER_UNITS)


def read_dwarfs(source: TableSource) -> list[Dwarf]:
    """The dwarfs of a table with columns named as in `Dwarf`, such as a truth table.

    Columns with units are converted. Those with a default may be left out; others are ignored.
    """
    required = [each.name for each in fields(Dwarf) if each.default is MISSING]
    dwarfs = list[Dwarf]()
    for part in iter_columns(source, required, list(LIMITS)):
        columns = [read_numbers(g.values, g.unit, LIMITS[n][2], g.where) for n, g in part.items()]
        for row in np.transpose(columns).tolist():
            try:
                dwarfs.append(Dwarf(**dict(zip(part, row, strict=True))))
            except InputError as error:
                raise InputError(f"{origin_of(source)}: row {len(dwarfs) + 1}: {error}") from None
    return dwarfs
