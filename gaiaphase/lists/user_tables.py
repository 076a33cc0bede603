"""A few columns of a user's table that need not be a whole star table."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import pyarrow as pa
import pyarrow.parquet as pq
from astropy.table import Table

from gaiaphase.errors import InputError
from gaiaphase.tables.columns import recognise
from gaiaphase.tables.pieces import parsing, to_array, unit_text
from gaiaphase.tables.unpacking import decode, file_kind, open_bytes, uncompressed
from gaiaphase.tables.whole_files import parse_votable

MAX_BYTES = 2**30
"""The largest table, unpacked. It is read whole."""

UserTable: TypeAlias = str | os.PathLike[str] | Table


def origin_of(source: UserTable) -> str:
    """What to call a table in messages."""
    if not isinstance(source, str | os.PathLike | Table):
        raise InputError(f"expected a path or an Astropy table, not {type(source).__name__}")
    return "the table in memory" if isinstance(source, Table) else os.fspath(source)


def read_columns(source: UserTable, wanted: Sequence[str]) -> pa.Table:
    """The columns that stand for the standard names `wanted`, in that order.

    They keep their own names, and each has its `unit` in its metadata.
    """
    origin = origin_of(source)
    table = source if isinstance(source, Table) else _read(Path(source).expanduser())
    names = table.colnames if isinstance(table, Table) else table.column_names
    known = sorted((*found, name) for name in names if name and (found := recognise(name)))
    fields, arrays = [], []
    for standard in wanted:
        name = next((name for meaning, _, name in known if meaning == standard), None)
        if name is None:
            listed = ", ".join(repr(name[:40]) for name in names[:20])
            raise InputError(f"{origin}: lacks the column {standard}. Its columns are: {listed}")
        if isinstance(table, Table):
            arrays.append(to_array(table[name], f"{origin}: column {name!r}"))
            unit = {"unit": unit_text(table[name].unit)}
            fields.append(pa.field(name, arrays[-1].type, metadata=unit))
        else:
            arrays.append(table[name])
            fields.append(table.field(name))
    if not len(table):
        raise InputError(f"{origin}: has no rows")
    return pa.Table.from_arrays(arrays, schema=pa.schema(fields))


def _read(path: Path) -> Table | pa.Table:
    kind = file_kind(path)
    with uncompressed(path) as plain, parsing(path, kind):
        if plain.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: is over the limit of 1 GiB; save only the needed columns")
        if kind == "parquet":
            return pq.read_table(plain)
        if kind == "votable":
            return parse_votable(plain).get_first_table().to_table(use_names_over_ids=True)
        with open_bytes(plain) as stream:
            if kind == "fits":
                return Table.read(stream, format="fits", character_as_bytes=False)
            lines = decode(stream.read()).lstrip("\ufeff").splitlines()
        if kind != "text" or lines[0].startswith("# %ECSV"):
            return Table.read(lines, format=f"ascii.{'ecsv' if kind == 'text' else kind}")
        rows = [line for line in lines if line.strip() and not line.startswith("#")]
        delimiter = next((mark for mark in ",;\t|" if mark in rows[0]), " ")
        # VizieR's lines of units and of dashes.
        if len(rows) > 2 and set(rows[2].strip()) - {delimiter} == {"-"}:
            del rows[1:3]
        return Table.read(rows, format="ascii.csv", delimiter=delimiter, guess=False)
