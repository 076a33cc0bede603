"""The parameters of dwarfs as tables."""

import os
from collections.abc import Sequence
from dataclasses import MISSING, fields
from pathlib import Path

import numpy as np
from astropy.table import Column, Table

from gaiaphase.errors import InputError
from gaiaphase.mocks.dwarf import LIMITS, Dwarf

_UNITS = {"ra": "deg", "dec": "deg"} | {name: unit for name, (_, _, unit) in LIMITS.items()}


def dwarf_table(dwarfs: Sequence[Dwarf]) -> Table:
    """The parameters with their units, after a column `dwarf_id` that counts from 0."""
    table = Table({"dwarf_id": np.arange(len(dwarfs))})
    for name, unit in _UNITS.items():
        table[name] = Column([getattr(d, name) for d in dwarfs], dtype=float, unit=unit or None)
    table["ra"] %= 360
    return table


def read_dwarfs(path: str | os.PathLike[str]) -> list[Dwarf]:
    """The dwarfs of a CSV or ECSV file with columns named as in `Dwarf`, such as a truth table.

    Columns with units are converted. Those with a default may be left out; others are ignored.
    """
    try:
        lines = Path(path).read_text(encoding="utf-8-sig").splitlines() or [""]
        if lines[0].startswith("# %ECSV"):
            table = Table.read(lines, format="ascii.ecsv")
        else:
            table = Table.read(lines, format="ascii.csv", comment="#")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"{path}: is not a CSV or ECSV table: {error}") from error
    given, columns = {name.lower(): table[name] for name in table.colnames}, {}
    for field in fields(Dwarf):
        if (column := given.get(field.name)) is not None:
            try:
                values = np.ma.filled(np.ma.array(column, dtype=float), np.nan).tolist()
                unit = _UNITS[field.name]
                columns[field.name] = column.unit.to(unit, values) if column.unit else values
            except ValueError as error:
                raise InputError(f"{path}: column {field.name}: {error}") from error
        elif field.default is MISSING:
            raise InputError(f"{path}: has no column {field.name}")
    dwarfs = []
    for row in range(len(table)):
        try:
            dwarfs.append(Dwarf(**{name: float(values[row]) for name, values in columns.items()}))
        except InputError as error:
            raise InputError(f"{path}: row {row + 1}: {error}") from None
    return dwarfs
