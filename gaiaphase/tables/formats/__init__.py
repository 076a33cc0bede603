"""From a file, a folder or a table in memory to the columns that are wanted of it."""

import os
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import pyarrow as pa

from gaiaphase.errors import InputError, warn
from gaiaphase.tables.formats import arrays, arrow_files, astropy_files, sheets
from gaiaphase.tables.formats.kinds import file_kind
from gaiaphase.tables.formats.packing import TABLE_NAME, is_hidden, table_files, uncompressed
from gaiaphase.tables.formats.pieces import NoTable, OtherContent, Piece, StoredTable, read_stored
from gaiaphase.tables.formats.text_rows import text_tables

if TYPE_CHECKING:
    from astropy.table import Table
    from pandas import DataFrame

    from gaiaphase.tables.columns import Wanted

TableSource: TypeAlias = "str | os.PathLike[str] | Table | DataFrame | pa.Table"


def _hdf5_tables(path: Path, origin: str) -> Iterator[StoredTable]:
    from gaiaphase.tables.formats.hdf5 import hdf5_tables  # Importing h5py takes time.

    return hdf5_tables(path, origin)


READERS: dict[str, Callable[[Path, str], Iterator[StoredTable]]] = {
    "Parquet": arrow_files.parquet_tables,
    "Arrow": arrow_files.arrow_tables,
    "FITS": astropy_files.fits_tables,
    "VOTable": astropy_files.votable_tables,
    "IPAC": partial(astropy_files.ascii_tables, kind="ipac"),
    "CDS": partial(astropy_files.ascii_tables, kind="cds"),
    "SExtractor": partial(astropy_files.ascii_tables, kind="sextractor"),
    "HDF5": _hdf5_tables,
    "NumPy": arrays.numpy_tables,
}
"""By the name that `file_kind` gives. Each takes the unpacked file and its name in messages."""
_TEXT_READERS = {"text": text_tables, "LaTeX": sheets.latex_tables, "workbook": sheets.sheet_tables}
"""These must know which columns are wanted, to tell the line of names from titles and comments."""


def origin_of(source: TableSource) -> str:
    """What to call a table in messages."""
    if isinstance(source, Path):
        return f"{source}"
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "the table in memory"


def read_pieces(source: TableSource, wanted: "Wanted") -> Iterator[Piece]:
    """At least one piece of a file, a folder or a table in memory."""
    if isinstance(source, str | os.PathLike):
        return _read_file(Path(source).expanduser(), wanted)
    return read_stored([in_memory(source)], wanted, origin_of(source))


def in_memory(table: "Table | DataFrame | pa.Table") -> StoredTable:
    """An Arrow table, an Astropy table or a pandas frame. It imports neither of the last two."""
    for module, kind, convert in (
        ("pyarrow", "Table", arrow_files.from_arrow),
        ("astropy.table", "Table", astropy_files.from_astropy),
        ("pandas", "DataFrame", arrays.from_pandas),
    ):
        if module in sys.modules and isinstance(table, getattr(sys.modules[module], kind)):
            return convert(table, origin_of(table))
    kind = type(table).__name__
    raise InputError(f"expected a path or an Astropy, pandas or Arrow table, not {kind}")


def _read_file(path: Path, wanted: "Wanted", bundle: Path | None = None) -> Iterator[Piece]:
    kind, origin = file_kind(path), f"{path}"
    if kind == "bundle":
        yield from _read_bundle(path, wanted)
    elif kind in READERS:
        with uncompressed(path) as plain:
            tables = READERS[kind](plain, origin)
            if kind == "Parquet" and bundle:
                folders = Path(origin).relative_to(f"{bundle}").parts[:-1]
                tables = arrow_files.parquet_tables(plain, origin, folders)
            yield from read_stored(tables, wanted, origin, kind)
    else:
        try:
            yield from read_stored(_TEXT_READERS[kind](path, wanted), wanted, origin)
        except OtherContent:
            # The tables of the CDS have no header: a ReadMe beside them names their columns.
            if not (kind == "text" and (head := astropy_files.readme_section(path))):
                raise
            tables = astropy_files.ascii_tables(path, origin, "cds", head)
            yield from read_stored(tables, wanted, origin, "CDS")


def _read_bundle(path: Path, wanted: "Wanted") -> Iterator[Piece]:
    """The pieces of every star table in a folder or an archive. A damaged one is an error."""
    others: dict[Path, InputError] = {}
    with table_files(path) as files:
        for file in files:
            try:
                yield from _read_file(file, wanted, path)
            except OtherContent as error:
                if isinstance(error, NoTable) and TABLE_NAME.fullmatch(file.name):
                    raise InputError(str(error)) from None
                others[file] = error
    if len(others) == len(files):
        errors = [others[f] for f in sorted(others, key=lambda f: not TABLE_NAME.fullmatch(f.name))]
        raise errors[0] if errors else OtherContent(f"{path}: holds no table")
    if others:
        warn(
            f"{path}: {len(others):,} of its {len(files):,} files are no star tables and are left "
            f"out, such as {next(iter(others.values()))}"
        )
    named = {f for f in path.rglob("*") if TABLE_NAME.fullmatch(f.name) and f.is_file()}
    if left := {f for f in named - set(files) if not is_hidden(f.relative_to(path).parts)}:
        warn(
            f"{path}: only its Parquet files are read, unless a name starts with _; "
            f"{len(left):,} tables are left out, such as {min(left)}"
        )
