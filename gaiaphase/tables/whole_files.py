"""Readers for the formats that Astropy parses whole: VOTable, IPAC and CDS."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from gaiaphase.errors import InputError
from gaiaphase.tables import pieces
from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.pieces import from_astropy
from gaiaphase.tables.unpacking import decode, open_bytes, wide_encoding

if TYPE_CHECKING:
    from astropy.io.votable.tree import VOTableFile

MAX_WHOLE_BYTES = 2 * 2**30
"""The largest VOTable, IPAC or CDS table, unpacked. These are read whole."""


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
    if re.search(r"<CSV\b", text):
        raise InputError(f"{path}: is VizieR's mix of XML and CSV; save it as VOTable or TSV")
    with pieces.parsing(path, "VOTable"):
        stream = io.BytesIO(b'<?xml version="1.0" encoding="utf-8"?>' + text.encode())
        del text
        return votable.parse(stream, verify="ignore")


def read_votable(path: Path, wanted: Wanted) -> Iterator[pieces.Piece]:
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
    chosen, matched = pieces.choose_tables(names, wanted, path)
    for number in chosen:
        table, arrays, units = tables[number], {}, {}
        rows = len(table.array)
        if -1 in limits or (rows in limits and rows > 1):
            pieces.warn_of_row_limit(path)
        for name in matched.values():
            place = names[number].index(name)
            values = table.array[table.array.dtype.names[place]]
            arrays[name] = pieces.to_array(values, f"{path}: column {name!r}")
            units[name] = pieces.unit_text(table.fields[place].unit)
        yield pieces.Piece(pa.table(arrays), matched, units)


def read_fixed_width(path: Path, wanted: Wanted, kind: str) -> Iterator[pieces.Piece]:
    """The matched columns of an IPAC table or a journal's machine-readable (CDS) table."""
    from astropy.io import ascii as astropy_ascii

    with pieces.parsing(path, kind.upper()):
        table = astropy_ascii.read(
            _whole(path, kind.upper()).splitlines(), format=kind, guess=False
        )
    yield from_astropy(table, wanted, str(path))
