"""Readers for Parquet, FITS, VOTable and tables in memory. Astropy is imported only when needed."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import yaml
from numpy.typing import ArrayLike

from gaiaphase.catalog.columns import match_columns
from gaiaphase.catalog.pieces import PIECE_ROWS, Piece, choose_tables
from gaiaphase.catalog.streams import decode, open_bytes, uncompressed, wide_encoding
from gaiaphase.errors import GaiaphaseError, GaiaphaseWarning, InputError

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU
    from astropy.io.votable.tree import VOTableFile
    from astropy.table import Table
    from pandas import DataFrame

MAX_WHOLE_BYTES = 2 * 2**30
"""The largest VOTable, IPAC or CDS table, unpacked. These are read whole."""
_SLICE_BYTES = 2**26


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turn a library's failure into one message, and hide its remarks on style."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (GaiaphaseError, MemoryError):
        raise
    except Exception as error:  # Parsers raise nearly any type of error on damaged input.
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{path}: is a truncated or corrupt {kind} file ({cause}); download or save it again"
        ) from error


def read_parquet(path: Path, mapping: Mapping[str, str]) -> Iterator[Piece]:
    """The matched columns of a Parquet file, in batches."""
    with uncompressed(path) as plain, plain.open("rb") as stream:
        with parsing(path, "Parquet"):
            file = pq.ParquetFile(
                stream, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
            )
            schema = file.schema_arrow
            matched = match_columns(schema.names, mapping, str(path))
            names = list(matched.values())
            # Astropy keeps units in a YAML document, and masks in columns of their own.
            described = (schema.metadata or {}).get(b"table_meta_yaml", b"datatype: []")
            listed = yaml.load(described, yaml.BaseLoader)["datatype"]
            units = {column["name"]: column.get("unit", "") for column in listed}
            masks = {name: f"{name}.mask" for name in names if f"{name}.mask" in schema.names}
            batches = file.iter_batches(PIECE_ROWS, columns=[*names, *masks.values()])
        yield Piece(schema.empty_table().select(names), matched, units)
        while True:
            with parsing(path, "Parquet"):
                if (batch := next(batches, None)) is None:
                    return
                for name, mask in masks.items():
                    masked = pc.if_else(batch[mask], None, batch[name])
                    batch = batch.set_column(batch.schema.get_field_index(name), name, masked)
            yield Piece(pa.Table.from_batches([batch.select(names)]), matched, units)


def read_fits(path: Path, mapping: Mapping[str, str]) -> Iterator[Piece]:
    """The matched columns of a FITS table, in slices."""
    from astropy.io import fits

    with uncompressed(path) as plain:
        with parsing(path, "FITS"), plain.open("rb") as stream, fits.open(stream) as file:
            tables = {
                number: (hdu.columns.names, hdu.header["NAXIS1"], hdu.header["NAXIS2"])
                for number, hdu in enumerate(file)
                if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)
            }
            size = plain.stat().st_size
            end = file[-1].fileinfo()["datLoc"] + file[-1].size
            if end > size or (not tables and size > end + 2880):
                raise EOFError("it ends before its data do")
        chosen, matched = choose_tables([names for names, *_ in tables.values()], mapping, path)
        for number in (list(tables)[place] for place in chosen):
            _, width, rows = tables[number]
            step = max(1, _SLICE_BYTES // width)
            for start in range(0, max(rows, 1), step):
                # Opened anew for each slice, so that the pages of the last one are released.
                with parsing(path, "FITS"), plain.open("rb") as stream, fits.open(stream) as file:
                    piece = _fits_slice(file[number], slice(start, start + step), matched, path)
                yield piece


def _fits_slice(hdu: "BinTableHDU", rows: slice, matched: Mapping[str, str], path: Path) -> Piece:
    data, arrays, units = hdu.data[rows], {}, {}
    for name in matched.values():
        place = hdu.columns.names.index(name)
        column, values = hdu.columns[place], np.array(data.field(place))
        if hdu.header["NAXIS2"] == 1:
            values = values.ravel()  # Column-oriented FITS keeps each column in one cell.
        if isinstance(column.null, int):
            values = np.ma.masked_equal(
                values, column.null * (column.bscale or 1) + (column.bzero or 0)
            )
        arrays[name], units[name] = _array(values, f"{path}: column {name!r}"), column.unit or ""
    return Piece(pa.table(arrays), matched, units)


def _whole(path: Path, kind: str) -> str:
    data = bytearray()
    with open_bytes(path) as stream:
        while block := stream.read(2**24):
            data += block
            if len(data) > MAX_WHOLE_BYTES:
                raise InputError(
                    f"{path}: is over the limit of {MAX_WHOLE_BYTES / 2**30:g} GiB for {kind} "
                    "files; save it as Parquet, FITS or CSV, which have none"
                )
    encoding = wide_encoding(bytes(data[:8]))
    return (data.decode(encoding, "replace") if encoding else decode(data)).lstrip("\ufeff \r\n")


def parse_votable(path: Path) -> "VOTableFile":
    """A whole VOTable, whatever its encoding."""
    from astropy.io import votable

    text = re.sub(r"^<\?xml.*?\?>", "", _whole(path, "VOTable"))
    # Astropy would follow such a link, to any address or local file.
    if re.search(r"<(\w+:)?STREAM\b[^>]*\bhref\s*=", text):
        raise InputError(f"{path}: links to its rows instead of holding them; save it as one file")
    with parsing(path, "VOTable"):
        stream = io.BytesIO(b'<?xml version="1.0" encoding="utf-8"?>' + text.encode())
        del text
        return votable.parse(stream, verify="ignore")


def read_votable(path: Path, mapping: Mapping[str, str]) -> Iterator[Piece]:
    """The matched columns of a VOTable, with a warning if the server cut it short."""
    file = parse_votable(path)
    limits = []
    for info in file.iter_info():
        said = " ".join(f"{info.value or ''} {info.content or ''}".split())
        if info.name == "QUERY_STATUS" and info.value == "ERROR":
            raise InputError(f"{path}: holds the answer to a failed query: {said[:300]}")
        if info.name == "QUERY_STATUS" and info.value == "OVERFLOW":
            limits.append(-1)
        elif info.name == "QUERY" and (top := re.match(r"(?i)select top (\d+)", said)):
            limits.append(int(top[1]))
    tables = list(file.iter_tables())
    names = [[field.name or field.ID for field in table.fields] for table in tables]
    chosen, matched = choose_tables(names, mapping, path)
    for number in chosen:
        table, arrays, units = tables[number], {}, {}
        rows = len(table.array)
        if -1 in limits or (rows in limits and rows > 1):
            warnings.warn(
                f"{path}: the query stopped at its limit of {rows:,} rows, so stars are missing",
                GaiaphaseWarning,
                stacklevel=2,
            )
        for name in matched.values():
            place = names[number].index(name)
            values = table.array[table.array.dtype.names[place]]
            arrays[name] = _array(values, f"{path}: column {name!r}")
            units[name] = _unit_text(table.fields[place].unit)
        yield Piece(pa.table(arrays), matched, units)


def read_fixed_width(path: Path, mapping: Mapping[str, str], kind: str) -> Iterator[Piece]:
    """The matched columns of an IPAC table or a journal's machine-readable (CDS) table."""
    from astropy.io import ascii as astropy_ascii

    with parsing(path, kind.upper()):
        table = astropy_ascii.read(
            _whole(path, kind.upper()).splitlines(), format=kind, guess=False
        )
    yield from_astropy(table, mapping, str(path))


def from_astropy(table: "Table", mapping: Mapping[str, str], origin: str) -> Piece:
    """The matched columns of an Astropy table, with their masks and units."""
    matched = match_columns(table.colnames, mapping, origin)
    arrays, units = {}, {}
    for name in matched.values():
        column = table[name]
        values = np.ma.array(np.asarray(column), mask=np.asarray(getattr(column, "mask", False)))
        arrays[name] = _array(values, f"{origin}: column {name!r}")
        units[name] = _unit_text(getattr(column, "unit", None))
    return Piece(pa.table(arrays), matched, units)


def from_pandas(frame: "DataFrame", mapping: Mapping[str, str], origin: str) -> Piece:
    """The matched columns of a pandas frame. A named index counts as a column."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(levels) if levels else frame).rename(columns=str)
    matched = match_columns(list(frame.columns), mapping, origin)
    arrays = {
        name: _array(frame[name].to_numpy(), origin)
        if frame[name].dtype == object
        else pa.array(frame[name])
        for name in matched.values()
    }
    return Piece(pa.table(arrays), matched, {})


def _unit_text(unit: object) -> str:
    return "" if unit is None else str(unit)


def _array(column: ArrayLike, where: str) -> pa.Array:
    values, mask = np.asarray(np.ma.getdata(column)), np.ma.getmaskarray(column)
    if values.shape[1:] == (1,):
        values, mask = values[:, 0], mask[:, 0]
    if values.ndim != 1 or values.dtype.kind not in "biufSUO":
        raise InputError(f"{where}: does not hold one number a row")
    if values.dtype.kind in "SO":
        # Through text, since a mix of integers and floats would otherwise become all floats.
        text = [decode(value) if isinstance(value, bytes) else str(value) for value in values]
        return pa.array(text, pa.string(), mask=mask)
    return pa.array(values.astype(values.dtype.newbyteorder("="), copy=False), mask=mask)
