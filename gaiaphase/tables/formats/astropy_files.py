"""Readers for the formats that Astropy parses whole: VOTable, IPAC and CDS."""

import base64
import io
import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from gaiaphase.errors import InputError
from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.formats.arrow_files import fits_tables
from gaiaphase.tables.formats.notes import FileNotes, text_of
from gaiaphase.tables.formats.packing import decode, open_bytes, read_head, scratch, wide_encoding
from gaiaphase.tables.formats.pieces import (
    Batch,
    Piece,
    StoredTable,
    from_astropy,
    parsing,
    read_stored,
    to_array,
)

if TYPE_CHECKING:
    from astropy.io.votable.tree import TableElement, VOTableFile

MAX_WHOLE_BYTES = 2 * 2**30
"""The largest VOTable, IPAC or CDS table or workbook, unpacked. These are read whole."""

_INLINE_FITS = re.compile(
    r"<(?:\w+:)?DATA>\s*<(?:\w+:)?FITS\b([^>]*)>\s*<(?:\w+:)?STREAM\b[^>]*>([^<]*)"
    r"</(?:\w+:)?STREAM>\s*</(?:\w+:)?FITS>(.*?)</(?:\w+:)?DATA>",
    re.DOTALL,
)
_FITS_MARK = "gaiaphase_inline_fits"


def check_whole(size: int, path: Path, kind: str) -> None:
    """Refuse a file that is too large to read whole."""
    if size > MAX_WHOLE_BYTES:
        raise InputError(
            f"{path}: is over the limit of {MAX_WHOLE_BYTES / 2**30:g} GiB for {kind} "
            "files; save it as Parquet, FITS or CSV, which have none"
        )


def _whole(path: Path, kind: str) -> str:
    data = bytearray()
    with open_bytes(path) as stream:
        while block := stream.read(2**24):
            data += block
            check_whole(len(data), path, kind)
    encoding = wide_encoding(bytes(data[:8]))
    return (data.decode(encoding, "replace") if encoding else decode(data)).lstrip("\ufeff\r\n")


def parse_votable(path: Path) -> "VOTableFile":
    """A whole VOTable, whatever its encoding."""
    return _parse_votable(path)[0]


def _parse_votable(path: Path) -> tuple["VOTableFile", list[tuple[str, str]]]:
    """Also the attributes and text of each FITS stream, which Astropy cannot read in place."""
    from astropy.io import votable

    def take(found: re.Match[str]) -> str:
        streams.append((found[1], found[2]))
        return f'<INFO name="{_FITS_MARK}" value="{len(streams) - 1}"/>{found[3]}'

    streams: list[tuple[str, str]] = []
    text = re.sub(r"^\s*(<\?xml\s.*?\?>)?", "", _whole(path, "VOTable"))
    # Astropy would follow such a link, to any address or local file.
    if re.search(r"<(\w+:)?STREAM\b[^>]*\bhref\s*=", text):
        raise InputError(f"{path}: links to its rows instead of holding them; save it as one file")
    if re.search(r"<CSV\b", text):
        raise InputError(f"{path}: is VizieR's mix of XML and CSV; save it as VOTable or TSV")
    with parsing(path, "VOTable"):
        text = _INLINE_FITS.sub(take, text) if "FITS>" in text else text
        stream = io.BytesIO(b'<?xml version="1.0" encoding="utf-8"?>' + text.encode())
        del text
        return votable.parse(stream, verify="ignore"), streams


def read_votable(path: Path, wanted: Wanted) -> Iterator[Piece]:
    """The matched columns of a VOTable, with a warning if the server cut it short."""
    (file, streams), origin, tables = _parse_votable(path), f"{path}", []
    # TOPCAT saves an INFO as a PARAM.
    said = [
        (each.name or "", text_of(each.value))
        for each in file.iter_fields_and_params()
        if hasattr(each, "value")
    ]
    for info in file.iter_info():
        said.append((info.name or "", f"{info.value or ''} {info.content or ''}"))
        said += [(info.name or "", text) for text in (info.value, info.content) if text]
    FileNotes(entries=said).check_status(origin)
    with scratch(path) as folder:
        for table in file.iter_tables():
            names = [field.name or field.ID for field in table.fields]
            units = {n: text_of(f.unit) for n, f in zip(names, table.fields, strict=True)}
            stored = StoredTable(names, partial(_votable_columns, table, names, origin))
            for number in (info.value for info in table.infos if info.name == _FITS_MARK):
                with parsing(path, "VOTable"):
                    attributes, text = streams[int(number)]
                    (folder / number).write_bytes(base64.b64decode(text))
                    extension = re.search(r"extnum\W+(\d+)", attributes)
                    inside = fits_tables(folder / number, origin)
                    stored = inside[int(extension[1]) - 1 if extension else 0]
                    if len(stored.names) != len(names):
                        raise ValueError("its FITS table does not have its columns")
            tables.append(StoredTable(names, stored.load, FileNotes(units, said)))
        yield from read_stored(tables, wanted, origin, "VOTable")


def _votable_columns(
    table: "TableElement", names: Sequence[str], origin: str, places: list[int]
) -> Iterator[Batch]:
    if len(rows := table.array):
        yield [
            to_array(rows[rows.dtype.names[n]], f"{origin}: column {names[n]!r}") for n in places
        ]


def read_fixed_width(path: Path, wanted: Wanted, kind: str, head: str = "") -> Iterator[Piece]:
    """The matched columns of an IPAC table or a journal's machine-readable (CDS) table.

    `head` is the description of a file that has only rows.
    """
    from astropy.io import ascii as astropy_ascii

    with parsing(path, kind.upper()):
        lines = (head + _whole(path, kind.upper())).splitlines()
        table = astropy_ascii.read(lines, format=kind, guess=False)
    yield from read_stored([from_astropy(table, f"{path}")], wanted, f"{path}")


def readme_section(path: Path) -> str:
    """The description of this file's columns in a CDS ReadMe beside it; else empty."""
    name = re.sub(r"\.(gz|bz2|xz|zst|zip)$", "", path.name)
    section = r"(?im)^Byte-by-byte Description of file:(.*)\n(?:(?:(?!---).*\n)*---.*\n){3}"
    for readme in (path.parent / each for each in ("ReadMe", "ReadMe.txt", "README")):
        if readme.is_file():
            for found in re.finditer(section, decode(read_head(readme)).replace("\r", "") + "\n"):
                if any(fnmatch(name, each) for each in re.split(r"[\s,]+", found[1])):
                    return found[0]
    return ""
