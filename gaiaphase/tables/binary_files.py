"""Readers for Parquet and FITS, a slice at a time."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import yaml

from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.pieces import PIECE_ROWS, Piece, choose_tables, parsing, to_array
from gaiaphase.tables.unpacking import uncompressed

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU

_SLICE_BYTES = 2**24


def read_parquet(path: Path, wanted: Wanted) -> Iterator[Piece]:
    """The matched columns of a Parquet file, in batches."""
    with uncompressed(path) as plain, plain.open("rb") as stream:
        with parsing(path, "Parquet"):
            file = pq.ParquetFile(
                stream, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
            )
            schema = file.schema_arrow
            matched = wanted.match(schema.names, str(path))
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


def read_fits(path: Path, wanted: Wanted) -> Iterator[Piece]:
    """The matched columns of a FITS table, in slices."""
    from astropy.io import fits

    with uncompressed(path) as plain:
        with parsing(path, "FITS"), plain.open("rb") as stream, fits.open(stream) as file:
            tables = [hdu for hdu in file if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
            starts = [hdu.fileinfo()["datLoc"] for hdu in tables]
            names = [[name or "" for name in hdu.columns.names] for hdu in tables]
            end = file[-1].fileinfo()["datLoc"] + file[-1].size
            # Astropy passes over a last extension whose header is cut.
            stream.seek(end + -end % 2880)
            if end > plain.stat().st_size or stream.read(8) == b"XTENSION":
                raise EOFError("it ends before its data do")
        chosen, matched = choose_tables(names, wanted, path)
        for number in chosen:
            header = tables[number].header.copy()
            width, rows = header["NAXIS1"], header["NAXIS2"]
            step = max(1, _SLICE_BYTES // width)
            header.remove("THEAP", ignore_missing=True)
            for start in range(0, max(rows, 1), step):
                # Each slice becomes a table of its own: Astropy copies all of a mapped table.
                with parsing(path, "FITS"), plain.open("rb") as stream:
                    header.update(NAXIS2=min(step, rows - start), PCOUNT=0)
                    stream.seek(starts[number] + start * width)
                    data = header.tostring().encode() + stream.read(header["NAXIS2"] * width)
                    hdu = type(tables[number]).fromstring(data + bytes(2880), uint=True)
                    piece = _fits_slice(hdu, matched, path)
                yield piece


def _fits_slice(hdu: "BinTableHDU", matched: Mapping[str, str], path: Path) -> Piece:
    data, arrays, units = hdu.data, {}, {}
    for name in matched.values():
        place = hdu.columns.names.index(name)
        column, values = hdu.columns[place], np.array(data.field(place))
        if hdu.header["NAXIS2"] == 1:
            values = values.ravel()  # Column-oriented FITS keeps each column in one cell.
        if isinstance(column.null, int):
            values = np.ma.masked_equal(
                values, column.null * (column.bscale or 1) + (column.bzero or 0)
            )
        arrays[name], units[name] = to_array(values, f"{path}: column {name!r}"), column.unit or ""
    return Piece(pa.table(arrays), matched, units)
