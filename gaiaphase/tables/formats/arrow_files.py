"""Readers for Parquet, Arrow and FITS, a slice at a time."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.formats.notes import FileNotes, arrow_notes, entry_notes, text_of
from gaiaphase.tables.formats.packing import uncompressed
from gaiaphase.tables.formats.pieces import (
    PIECE_ROWS,
    Batch,
    Piece,
    StoredTable,
    from_arrow,
    parsing,
    read_stored,
    to_array,
)

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU

_SLICE_BYTES = 2**24


def read_parquet(
    path: Path, wanted: Wanted, constants: Mapping[str, str | None] | None = None
) -> Iterator[Piece]:
    """The matched columns of a Parquet file. `constants` are those that its folders name."""
    with uncompressed(path) as plain, plain.open("rb") as stream:
        with parsing(path, "Parquet"):
            file = pq.ParquetFile(
                stream, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
            )
            own = file.schema_arrow.names
            notes = arrow_notes(file.schema_arrow, f"{path}", file.metadata.metadata)
        added = {name: value for name, value in (constants or {}).items() if name not in own}
        names = [*own, *added]

        def load(places: list[int]) -> Iterator[Batch]:
            asked = [names[place] for place in places]
            for batch in file.iter_batches(PIECE_ROWS, columns=[*dict.fromkeys(asked)]):
                found = {name: iter(batch.schema.get_all_field_indices(name)) for name in asked}
                yield [
                    pa.repeat(pa.scalar(added[name], pa.string()), len(batch))
                    if name in added
                    else batch.column(next(found[name]))
                    for name in asked
                ]

        yield from read_stored([StoredTable(names, load, notes)], wanted, f"{path}", "Parquet")


def read_arrow(path: Path, wanted: Wanted) -> Iterator[Piece]:
    """The matched columns of a Feather file, or of an Arrow file or stream."""
    with uncompressed(path) as plain, pa.memory_map(str(plain)) as source:
        magic = source.read(4)
        opener = pa.ipc.open_file if magic == b"ARRO" else pa.ipc.open_stream

        def load(places: list[int]) -> Iterator[Batch]:
            source.seek(0)
            batches = file = opener(source, options=pa.ipc.IpcReadOptions(included_fields=places))
            if magic == b"ARRO":
                batches = map(file.get_batch, range(file.num_record_batches))
            for batch in batches:
                batch.validate(full=True)  # Arrow trusts the offsets in a file.
                for start in range(0, len(batch), PIECE_ROWS):
                    yield batch.slice(start, PIECE_ROWS).columns

        with parsing(path, "Arrow"):
            source.seek(0)
            if magic == b"FEA1":
                from pyarrow import feather

                (whole := feather.read_table(source)).validate(full=True)
                table = from_arrow(whole, f"{path}")
            else:
                schema = opener(source).schema
                table = StoredTable(schema.names, load, arrow_notes(schema, f"{path}"))
        yield from read_stored([table], wanted, f"{path}", "Arrow")


def read_fits(path: Path, wanted: Wanted) -> Iterator[Piece]:
    """The matched columns of a FITS table, in slices."""
    with uncompressed(path) as plain:
        yield from read_stored(fits_tables(plain, f"{path}"), wanted, f"{path}", "FITS")


def fits_tables(plain: Path, origin: str) -> list[StoredTable]:
    """The tables of a FITS file that is not packed."""
    from astropy.io import fits

    tables = []
    with parsing(origin, "FITS"), plain.open("rb") as stream, fits.open(stream) as file:
        for hdu in file:
            if isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
                names = [name or "" for name in hdu.columns.names]
                units = dict(zip(names, map(text_of, hdu.columns.units), strict=True))
                notes = FileNotes(units) | entry_notes(_cards(hdu))
                load = partial(_fits_slices, plain, hdu, hdu.fileinfo()["datLoc"], origin)
                tables.append(StoredTable(names, load, notes))
        end = file[-1].fileinfo()["datLoc"] + file[-1].size
        # Astropy passes over a last extension whose header is cut.
        stream.seek(end + -end % 2880)
        if end > plain.stat().st_size or stream.read(8) == b"XTENSION":
            raise EOFError("it ends before its data do")
    return tables


def _fits_slices(
    plain: Path, whole: "BinTableHDU", offset: int, origin: str, places: list[int]
) -> Iterator[Batch]:
    header, names = whole.header.copy(), whole.columns.names
    width, rows = header["NAXIS1"], header["NAXIS2"]
    step = max(1, _SLICE_BYTES // width)
    header.remove("THEAP", ignore_missing=True)
    # FITS allows columns with one name or none, and Astropy does not.
    header.update({f"TTYPE{place + 1}": f"c{place}" for place in range(len(names))})
    for start in range(0, rows, step):
        # Each slice becomes a table of its own: Astropy copies all of a mapped table.
        header.update(NAXIS2=min(step, rows - start), PCOUNT=0)
        with plain.open("rb") as stream:
            stream.seek(offset + start * width)
            data = header.tostring().encode() + stream.read(header["NAXIS2"] * width)
        hdu, arrays = type(whole).fromstring(data + bytes(2880), uint=True), []
        for place in places:
            values, column = np.array(hdu.data.field(place)), hdu.columns[place]
            if rows == 1:
                values = values.ravel()  # Column-oriented FITS keeps each column in one cell.
            if isinstance(column.null, int):
                values = np.ma.masked_equal(
                    values, column.null * (column.bscale or 1) + (column.bzero or 0)
                )
            arrays.append(to_array(values, f"{origin}: column {names[place]!r}"))
        yield arrays


def _cards(hdu: "BinTableHDU") -> Iterator[tuple[str, object]]:
    from astropy.io.fits import VerifyError

    for card in hdu.header.cards:
        with suppress(VerifyError):
            yield card.keyword, card.value
