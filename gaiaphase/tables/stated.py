"""What a table states of itself: its release, and the area and cuts that `fetch` recorded."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq

from gaiaphase.tables.formats import TableSource, is_instance, origin_of
from gaiaphase.tables.pieces import parsing
from gaiaphase.tables.record import TableRecord, find_entries, read_entries
from gaiaphase.tables.unpacking import file_kind, read_head, uncompressed

if TYPE_CHECKING:
    pass


def table_record(source: TableSource) -> TableRecord:
    """The area, cuts and release that `fetch` recorded with a table. Only its header is read."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if file_kind(path) != "parquet":
            return read_entries(find_entries(read_head(path)), str(path))
        with uncompressed(path) as plain, parsing(path, "Parquet"):
            metadata = pq.read_schema(plain).metadata
    elif isinstance(source, pa.Table):
        metadata = source.schema.metadata
    else:
        return read_entries(
            source.meta if is_instance(source, "astropy.table", "Table") else {}, "table"
        )
    entries = {
        key.decode(errors="replace"): value.decode(errors="replace")
        for key, value in (metadata or {}).items()
    }
    return read_entries(entries, origin_of(source))
