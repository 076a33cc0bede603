"""Saving a star table, with its record, in the format that a file name asks for."""

import gzip
import io
import os
from collections.abc import Mapping
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from astropy.io.votable import from_table
from astropy.io.votable.tree import Info
from astropy.table import Column, MaskedColumn, Table
from pyarrow import csv

from gaiaphase.errors import InputError
from gaiaphase.folders import atomic_path
from gaiaphase.tables.stars import UNITS

FORMATS = {
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".fits", ".fit"), "fits"),
    **dict.fromkeys((".vot", ".votable", ".xml"), "votable"),
    ".ecsv": "ecsv",
    ".csv": "csv",
}


def _format(path: Path) -> str:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in FORMATS:
        raise InputError(f"{path}: the name must end in .parquet, .fits, .ecsv, .vot or .csv")
    return FORMATS[suffix]


def check_output(path: Path, *, overwrite: bool) -> Path:
    """Refuse a file that cannot be written before any time is spent on its content."""
    _format(path)
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder; give the name of a file")
        if path.exists() and not overwrite:
            raise InputError(f"{path}: exists; choose another name or add --overwrite")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from error
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path}: cannot be written: {folder} is not a writable folder")
    return path


def star_table(stars: pa.Table, meta: Mapping[str, str | float]) -> Table:
    """A star table as an Astropy table with units and masks."""
    table = Table(meta=dict(meta))
    for name, column in zip(stars.column_names, stars.columns, strict=True):
        values = column.fill_null(pa.scalar(0).cast(column.type)).to_numpy()
        if column.null_count:
            table[name] = MaskedColumn(values, mask=column.is_null().to_numpy())
        else:
            table[name] = Column(values)
        table[name].unit = UNITS.get(name)
    return table


def write_table(stars: pa.Table, meta: Mapping[str, str | float], path: Path) -> None:
    """Write `stars` so that `path` appears whole or not at all. A name in .gz is gzipped."""
    content = _encode(stars, meta, _format(path))
    with atomic_path(path) as partial:
        path.parent.mkdir(parents=True, exist_ok=True)
        packed = path.suffix.lower() == ".gz"
        partial.write_bytes(gzip.compress(content, 6, mtime=0) if packed else content)


def _encode(stars: pa.Table, meta: Mapping[str, str | float], kind: str) -> bytes:
    stream = io.BytesIO()
    if kind == "parquet":
        schema = pa.schema(
            [
                field.with_metadata({"unit": UNITS[field.name]}) if field.name in UNITS else field
                for field in stars.schema
            ],
            metadata={key: str(value) for key, value in meta.items()},
        )
        pq.write_table(stars.cast(schema), stream, compression="zstd", write_page_checksum=True)
    elif kind == "csv":
        stream.write("".join(f"# {key} = {value}\n" for key, value in meta.items()).encode())
        csv.write_csv(stars, stream)
    elif kind == "ecsv":
        text = io.StringIO()
        star_table(stars, meta).write(text, format="ascii.ecsv", delimiter=",")
        return text.getvalue().encode()
    elif kind == "fits":
        star_table(stars, meta).write(stream, format="fits")
    else:
        file = from_table(star_table(stars, {}))
        file.infos.extend(Info(name=key, value=str(value)) for key, value in meta.items())
        file.to_xml(stream)
    return stream.getvalue()
