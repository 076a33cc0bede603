"""From any source of a table to its pieces, by the reader that its content calls for."""

import os
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import pyarrow as pa

from gaiaphase.errors import InputError
from gaiaphase.tables.binary_files import read_fits, read_parquet
from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.pieces import Piece, from_astropy, from_pandas
from gaiaphase.tables.text_rows import read_text
from gaiaphase.tables.unpacking import file_kind
from gaiaphase.tables.whole_files import read_fixed_width, read_votable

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
}
"""By the name that `file_kind` gives."""


def origin_of(source: TableSource) -> str:
    """What to call a table in messages."""
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "the table in memory"


def is_instance(source: object, module: str, kind: str) -> bool:
    """`isinstance`, without the cost of importing a library that the caller does not use."""
    return module in sys.modules and isinstance(source, getattr(sys.modules[module], kind))


def read_pieces(source: TableSource, wanted: Wanted) -> Iterator[Piece]:
    origin = origin_of(source)
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        yield from READERS[file_kind(path)](path, wanted)
    elif isinstance(source, pa.Table):
        yield Piece(source, wanted.match(source.column_names, origin), {})
    elif is_instance(source, "astropy.table", "Table"):
        yield from_astropy(source, wanted, origin)
    elif is_instance(source, "pandas", "DataFrame"):
        yield from_pandas(source, wanted, origin)
    else:
        raise InputError(
            f"expected a path or an Astropy, pandas or Arrow table, not {type(source).__name__}"
        )
