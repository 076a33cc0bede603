"""The formats that Astropy reads: FITS, VOTable, IPAC and CDS, and its tables in memory."""

import base64
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gaiaphase.errors import InputError
from gaiaphase.tables.formats.arrays import ArrayColumn, array_table, record_columns, to_array
from gaiaphase.tables.formats.notes import Notes
from gaiaphase.tables.formats.packing import HEAD_BYTES, decode, read_head, read_whole, scratch
from gaiaphase.tables.formats.pieces import SAVE, Batch, StoredTable, parsing

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU
    from astropy.io.votable.tree import Field, VOTableFile
    from astropy.table import Table

_SLICE_BYTES = 2**24
_CDS_NOTE = re.compile(r"(?m)^Note (\(\w+\)):(.*(?:\n +.*)*)")
_FITS_YAML = re.compile(r"(?s)--BEGIN-ASTROPY-SERIALIZED-COLUMNS--\n(.*)--END-ASTROPY-SERIALIZED")
_INLINE_FITS = re.compile(
    r"(?s)<(?:\w+:)?DATA>\s*<(?:\w+:)?FITS\b([^>]*)>\s*<(?:\w+:)?STREAM\b(?![^>]*href)[^>]*>([^<]*)"
    r"</(?:\w+:)?STREAM>\s*</(?:\w+:)?FITS>(.*?)</(?:\w+:)?DATA>"
)


def from_astropy(table: "Table", origin: str) -> StoredTable:
    """An Astropy table, with its masks and units. A SkyCoord gives a column for each component."""
    from astropy.table import represent_mixins_as_columns

    if any(hasattr(column, "frame") for column in table.itercols()):
        table = represent_mixins_as_columns(table)
    notes, columns = Notes(), []
    notes.add_entries(table.meta.items())
    for name, column in table.columns.items():
        notes.describe(name, column.info.unit, column.info.description)
        columns.append(ArrayColumn(name, len(table), partial(_masked_rows, column)))
    return array_table(columns, origin, notes)


def _masked_rows(column: Any, start: int, stop: int) -> Any:
    rows = column[start:stop]
    return np.ma.array(np.asarray(rows), mask=np.asarray(getattr(rows, "mask", False)))


def ascii_tables(path: Path, origin: str, kind: str, head: str = "") -> Iterator[StoredTable]:
    """An IPAC, SExtractor or CDS table. `head` describes a file that has only rows."""
    from astropy.io.ascii import read

    text = head + read_whole(path, origin, kind.upper())
    table = read(text.splitlines(), format=kind, guess=False)
    # Astropy drops the notes to which the descriptions of a CDS table's columns refer.
    for mark, note in _CDS_NOTE.findall(text[:HEAD_BYTES]):
        about = (
            c for c in table.itercols() if mark in (c.description or "") and c.dtype.kind != "U"
        )
        table.meta.setdefault("comments", []).extend(
            f"{c.name}: {' '.join(note.split())}" for c in about
        )
    table.meta.update({k: v["value"] for k, v in table.meta.get("keywords", {}).items()})
    yield from_astropy(table, origin)


def readme_section(path: Path) -> str:
    """The description of this file's columns in a CDS ReadMe beside it, or else nothing."""
    name = re.sub(r"\.(gz|bz2|xz|zst|zip)$", "", path.name)
    section = r"(?im)^Byte-by-byte Description of file:(.*)\n(?:(?:(?!---).*\n)*---.*\n){3}"
    for readme in (path.parent / each for each in ("ReadMe", "ReadMe.txt", "README")):
        if readme.is_file():
            for found in re.finditer(section, decode(read_head(readme)).replace("\r", "") + "\n"):
                if any(fnmatch(name, each) for each in re.split(r"[\s,]+", found[1])):
                    return found[0]
    return ""


def fits_tables(path: Path, origin: str) -> Iterator[StoredTable]:
    """The tables of a FITS file, which are read in slices."""
    from astropy.io import fits

    with path.open("rb") as stream, fits.open(stream) as file:
        end = file[-1].fileinfo()["datLoc"] + file[-1].size
        # Astropy passes over a last extension whose header is cut.
        stream.seek(end + -end % 2880)
        if end > path.stat().st_size or stream.read(8) == b"XTENSION":
            raise EOFError("it ends before its data do")
        for hdu in (each for each in file if isinstance(each, fits.BinTableHDU | fits.TableHDU)):
            names, notes, cards = [name or "" for name in hdu.columns.names], Notes(), []
            for number, (name, unit) in enumerate(zip(names, hdu.columns.units, strict=True), 1):
                notes.describe(name, unit, hdu.header.get(f"TCOMM{number}"))
            for card in (*file[0].header.cards, *hdu.header.cards):
                with suppress(fits.VerifyError):
                    cards.append((card.keyword, card.value))
            notes.add_entries(cards)
            comments = "\n".join(str(value) for key, value in cards if key == "COMMENT")
            if described := _FITS_YAML.search(comments.replace("\\\n", "")):
                notes.add_yaml(described[1], origin)
            yield StoredTable(names, partial(_fits_slices, path, hdu, origin), notes)


def _fits_slices(
    path: Path, whole: "BinTableHDU", origin: str, places: list[int]
) -> Iterator[Batch]:
    """Each slice becomes a table of its own, because Astropy copies all of a mapped table."""
    header, names = whole.header.copy(), whole.columns.names
    width, rows = header["NAXIS1"], header["NAXIS2"]
    step = max(1, _SLICE_BYTES // width)
    header.remove("THEAP", ignore_missing=True)
    # FITS allows columns with one name or none, and Astropy does not.
    header.update({f"TTYPE{place + 1}": f"c{place}" for place in range(len(names))})
    for start in range(0, rows, step):
        header.update(NAXIS2=min(step, rows - start), PCOUNT=0)
        with path.open("rb") as stream:
            stream.seek(whole.fileinfo()["datLoc"] + start * width)
            data = header.tostring().encode() + stream.read(header["NAXIS2"] * width)
        hdu, arrays = type(whole).fromstring(data + bytes(2880), uint=True), []
        for place in places:
            values, column = np.array(hdu.data.field(place)), hdu.columns[place]
            if rows == 1:
                values = values.ravel()  # Column-oriented FITS keeps each column in one cell.
            if isinstance(column.null, int):
                null = column.null * (column.bscale or 1) + (column.bzero or 0)
                values = np.ma.masked_equal(values, null)
            arrays.append(to_array(values, f"{origin}: column {names[place]!r}"))
        yield arrays


def parse_votable(path: Path) -> "VOTableFile":
    """A whole VOTable, whatever its encoding."""
    with parsing(path, "VOTable"):
        return votable_of(read_whole(path, f"{path}", "VOTable"), f"{path}")


def votable_of(text: str, origin: str) -> "VOTableFile":
    """The VOTable in a text."""
    from astropy.io.votable import parse

    # Astropy would follow such a link, to any address or local file.
    if re.search(r"<(\w+:)?STREAM\b[^>]*\bhref\s*=", text):
        raise InputError(f"{origin}: links to its rows instead of holding them{SAVE}")
    if re.search(r"<CSV\b", text):
        raise InputError(f"{origin}: is VizieR's mix of XML and CSV; save it as VOTable or TSV")
    body = re.sub(r"^\s*(<\?xml\s.*?\?>)?", '<?xml version="1.0"?>', text).encode()
    return parse(io.BytesIO(body), verify="ignore")


def votable_notes(file: "VOTableFile", fields: Sequence["Field"], names: Sequence[str]) -> Notes:
    """What a VOTable says of the columns of one of its tables, which have these names."""
    notes, systems = Notes(), {each.ID: each for each in file.iter_coosys()}
    # If no column refers to the only coordinate system, it is meant for the positions.
    only = next(iter(systems)) if len(systems) == 1 else None
    only = None if any(field.ref == only for field in fields) else only
    for name, field in zip(names, fields, strict=True):
        notes.describe(name, field.unit, field.description)
        if system := systems.get(field.ref or only):
            notes.describe(name, None, f"frame={system.system} equinox={system.equinox or ''}")
    # TOPCAT saves an INFO as a PARAM.
    notes.add_entries((p.name, getattr(p, "value", None)) for p in file.iter_fields_and_params())
    for info in file.iter_info():
        notes.add_entries([(info.name, f"{info.value or ''} {info.content or ''}".strip())])
    return notes


def votable_tables(path: Path, origin: str) -> Iterator[StoredTable]:
    """The tables of a VOTable. Astropy cannot read rows in FITS in place, so they are set apart."""

    def set_apart(found: re.Match[str]) -> str:
        (stream := folder / f"{found.start()}.fits").write_bytes(base64.b64decode(found[2]))
        extension = re.search(r"extnum\W+(\d+)", found[1])
        tables = list(fits_tables(stream, origin))
        inline[stream.name] = tables[int(extension[1]) - 1 if extension else 0]
        return f'<INFO name="inline" value="{stream.name}"/>{found[3]}'

    with scratch(origin) as folder:
        text, inline = read_whole(path, origin, "VOTable"), dict[str, StoredTable]()
        file = votable_of(_INLINE_FITS.sub(set_apart, text) if "FITS>" in text else text, origin)
        del text
        votable_notes(file, [], []).check_status(origin)
        for table in file.iter_tables():
            names = [field.name or field.ID for field in table.fields]
            rows = next((inline[i.value] for i in table.infos if i.value in inline), None)
            if rows is None:
                columns = record_columns(table.array)
                named = [each._replace(name=n) for each, n in zip(columns, names, strict=False)]
                rows = array_table(named, origin, Notes())
            elif len(rows.names) != len(names):
                raise ValueError("its FITS table does not have its columns")
            yield StoredTable(names, rows.load, votable_notes(file, table.fields, names))
