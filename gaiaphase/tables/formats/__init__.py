"""From any source of a table to its pieces, by the reader that its content calls for."""

import os
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import pyarrow as pa

from gaiaphase.errors import InputError
from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.formats.arrays import read_npy, read_npz
from gaiaphase.tables.formats.arrow_files import read_arrow, read_fits, read_parquet
from gaiaphase.tables.formats.astropy_files import read_fixed_width, read_votable, readme_section
from gaiaphase.tables.formats.bundles import hive_columns, read_bundle
from gaiaphase.tables.formats.hdf5 import read_hdf5
from gaiaphase.tables.formats.packing import OtherContent, file_kind
from gaiaphase.tables.formats.pieces import (
    Piece,
    from_arrow,
    from_astropy,
    from_pandas,
    read_stored,
)
from gaiaphase.tables.formats.text_rows import read_text
from gaiaphase.tables.formats.workbooks import read_workbook

if TYPE_CHECKING:
    from astropy.table import Table
    from pandas import DataFrame

TableSource: TypeAlias = "str | os.PathLike[str] | Table | DataFrame | pa.Table"

READERS: dict[str, Callable[[Path, Wanted], Iterator[Piece]]] = {
    "text": read_text,
    "parquet": read_parquet,
    "fits": read_fits,
    "votable": read_votable,
    "ipac": partial(read_fixed_width, kind="ipac"),
    "cds": partial(read_fixed_width, kind="cds"),
    "arrow": read_arrow,
    "hdf5": read_hdf5,
    "npy": read_npy,
    "npz": read_npz,
    "workbook": read_workbook,
}
"""By the name that `file_kind` gives."""


def origin_of(source: TableSource) -> str:
    """What to call a table in messages."""
    if isinstance(source, Path):
        return f"{source}"
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "the table in memory"


def is_instance(source: object, module: str, kind: str) -> bool:
    """`isinstance`, without the cost of importing a library that the caller does not use."""
    return module in sys.modules and isinstance(source, getattr(sys.modules[module], kind))


def read_pieces(source: TableSource, wanted: Wanted) -> Iterator[Piece]:
    """At least one piece of a file, a folder or a table in memory."""
    origin = origin_of(source)
    if isinstance(source, str | os.PathLike):
        yield from _read_file(Path(source).expanduser(), wanted)
        return
    if isinstance(source, pa.Table):
        table = from_arrow(source, origin)
    elif is_instance(source, "astropy.table", "Table"):
        table = from_astropy(source, origin)
    elif is_instance(source, "pandas", "DataFrame"):
        table = from_pandas(source, origin)
    else:
        raise InputError(
            f"expected a path or an Astropy, pandas or Arrow table, not {type(source).__name__}"
        )
    yield from read_stored([table], wanted, origin)


def _read_file(path: Path, wanted: Wanted, bundle: Path | None = None) -> Iterator[Piece]:
    kind = file_kind(path)
    if kind in ("folder", "archive"):
        yield from read_bundle(path, partial(_read_file, wanted=wanted, bundle=path))
    elif kind == "parquet" and bundle:
        yield from read_parquet(path, wanted, hive_columns(path, bundle))
    else:
        try:
            yield from READERS[kind](path, wanted)
        except OtherContent:
            # The tables of the CDS have no header: a ReadMe beside them names their columns.
            if not (kind == "text" and (head := readme_section(path))):
                raise
            yield from read_fixed_width(path, wanted, "cds", head)
