"""The one writer of tables, in the format that a file's name asks for."""

import gzip
import io
import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from astropy.io.votable import from_table
from astropy.io.votable.tree import Info
from astropy.table import Column, MaskedColumn, Table
from astropy.table.meta import get_yaml_from_table
from pyarrow import csv

from gaiaphase.errors import InputError
from gaiaphase.folders import atomic_path
from gaiaphase.tables.stars import by_name

Meta = Mapping[str, Any]
"""What a file says of its table: numbers, texts, and lists of remarks."""

_TEXT_ROWS = 20_000
FORMATS = {
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".fits", ".fit"), "fits"),
    **dict.fromkeys((".vot", ".votable", ".xml"), "votable"),
    ".ecsv": "ecsv",
    ".csv": "csv",
}


def format_of(path: Path) -> str:
    """The format that a file's name asks for. Refuses a name that asks for none."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in FORMATS:
        raise InputError(f"{path}: the name must end in .parquet, .fits, .ecsv, .vot or .csv")
    return FORMATS[suffix]


def to_astropy(rows: pa.Table, units: Mapping[str, str], meta: Meta | None = None) -> Table:
    """An Astropy table with units, in which missing values are masked."""
    columns = []
    for name, column in by_name(rows).items():
        is_text = pa.types.is_string(column.type)
        values = column.fill_null("" if is_text else pa.scalar(0).cast(column.type)).to_numpy()
        values = values.astype(str) if is_text else np.require(values, requirements="W")
        mask = {"mask": column.is_null().to_numpy()} if column.null_count else {}
        columns.append(
            (MaskedColumn if mask else Column)(values, name, unit=units.get(name), **mask)
        )
    return Table(columns, meta=dict(meta or {}), copy=False)


def write_table(
    path: Path,
    rows: pa.Table | Table,
    units: Mapping[str, str] | None = None,
    meta: Meta | None = None,
    *,
    more: Iterable[pa.Table] = (),
    widths: Mapping[str, int] | None = None,
    delimiter: str = " ",
    together: ExitStack | None = None,
) -> None:
    """Write a table so that `path` appears whole or not at all. A name in .gz is gzipped.

    An Astropy table must have no masks, and brings its own `units` and `meta`. Parquet and ECSV
    take `more` rows, which are written as they come; `widths` is the length of their longest text
    by column, to which Astropy cuts what it reads from Parquet. `delimiter` is that of ECSV. With
    `together`, the file appears only when that stack closes without an error.
    """
    if isinstance(rows, Table):
        units, meta = {c.name: str(c.unit) for c in rows.itercols() if c.unit}, rows.meta
        rows = pa.table({column.name: np.asarray(column) for column in rows.itercols()})
    units, meta, kind = units or {}, meta or {}, format_of(path)
    with ExitStack() as stack:
        partial = (together or stack).enter_context(atomic_path(path))
        path.parent.mkdir(parents=True, exist_ok=True)
        stream: Any = stack.enter_context(partial.open("wb"))
        if path.suffix.lower() == ".gz":
            stream = stack.enter_context(gzip.GzipFile("", "wb", 6, stream, mtime=0))
        if kind == "parquet":
            _parquet(stream, rows, more, units, meta, widths or {})
        elif kind == "ecsv":
            header = to_astropy(rows.slice(0, 0), units, meta)
            _ecsv(stream, chain([rows], more), header, delimiter)
        elif kind == "csv":
            stream.write("".join(f"# {key} = {value}\n" for key, value in meta.items()).encode())
            stream.write(csv_bytes(rows))
        else:
            stream.write(_fits_or_votable(to_astropy(rows, units), meta, kind))


def csv_bytes(rows: pa.Table) -> bytes:
    """CSV in which a spreadsheet takes no text for a formula."""
    for place, column in enumerate(rows.columns):
        if pa.types.is_string(column.type):
            safe = pc.replace_substring_regex(column, r"^([-=+@\t\r])", r"'\1")
            rows = rows.set_column(place, rows.column_names[place], safe)
    stream = io.BytesIO()
    csv.write_csv(rows, stream)
    return stream.getvalue()


def with_flags(rows: pa.Table, true: object = "TRUE", false: object = "FALSE") -> pa.Table:
    """The table with other values for its booleans; by default those of a spreadsheet."""
    columns = [pc.if_else(c, true, false) if c.type == pa.bool_() else c for c in rows.columns]
    return pa.table(columns, names=rows.column_names)


def _parquet(
    stream: IO[bytes],
    rows: pa.Table,
    more: Iterable[pa.Table],
    units: Mapping[str, str],
    meta: Meta,
    widths: Mapping[str, int],
) -> None:
    """Units and `meta` stand both where Astropy looks for them and where Arrow shows them."""
    header = get_yaml_from_table(to_astropy(rows.slice(0, 0), units, meta))
    entries = {key: str(value) for key, value in meta.items()}
    entries["table_meta_yaml"] = "\n".join(header)
    for name in (each.name for each in rows.schema if pa.types.is_string(each.type)):
        longest = pc.max(pc.utf8_length(rows[name])).as_py() or 0
        entries[f"table::len::{name}"] = str(max(longest, widths.get(name, 0), len("None")))
    fields = [
        f.with_metadata({"unit": units[f.name]}) if f.name in units else f for f in rows.schema
    ]
    layout = pa.schema(fields, entries)
    with pq.ParquetWriter(stream, layout, compression="zstd", write_page_checksum=True) as writer:
        for table in chain([rows], more):
            writer.write_table(table.cast(layout))


def _ecsv(stream: IO[bytes], tables: Iterable[pa.Table], header: Table, delimiter: str) -> None:
    """Astropy gives the header. Arrow spells the rows, many times faster and in bounded memory."""
    text = io.StringIO()
    header.write(text, format="ascii.ecsv", delimiter=delimiter)
    stream.write(text.getvalue().encode())
    for batch in chain.from_iterable(rows.to_batches(_TEXT_ROWS) for rows in tables):
        cells = []
        for column in batch.columns:
            if pa.types.is_string(column.type):
                column = pc.binary_join_element_wise(
                    "", pc.replace_substring(column, '"', '""'), "", '"'
                )
            elif column.type == pa.bool_():
                column = pc.if_else(column, "True", "False")
            cells.append(column.cast(pa.string()).fill_null('""' if delimiter == " " else ""))
        lines = pc.binary_join_element_wise(*cells, delimiter).to_pylist()
        stream.write("".join(f"{line}\n" for line in lines).encode())


def _fits_or_votable(table: Table, meta: Meta, kind: str) -> bytes:
    for column in list(table.itercols()):
        if column.dtype.kind == "U":
            texts = np.ma.filled(column.data, "")
            table[column.name] = (
                np.array(list(map(_ascii, texts)), str) if kind == "fits" else texts
            )
        elif column.dtype.kind == "i" and hasattr(column, "mask"):
            column.fill_value = -1
    single = {key: value for key, value in meta.items() if not isinstance(value, list)}
    remarks = [(key, text) for key in meta if key not in single for text in meta[key]]
    stream = io.BytesIO()
    if kind == "fits":
        table.meta = single | {"comments": [_ascii(f"{key}: {text}") for key, text in remarks]}
        table.write(stream, format="fits")
    else:
        file = from_table(table)
        for number, (key, value) in enumerate([*single.items(), *remarks]):
            file.infos.append(Info(ID=f"{key}_{number}", name=key, value=str(value)))
        file.to_xml(stream, tabledata_format="binary2")
    return stream.getvalue()


def _ascii(text: str) -> str:
    """Printable ASCII, as FITS demands."""
    plain = unicodedata.normalize("NFKD", text.replace("≤", "<=").replace("≥", ">="))
    return "".join(c if " " <= c <= "~" else "?" for c in plain if not unicodedata.combining(c))
