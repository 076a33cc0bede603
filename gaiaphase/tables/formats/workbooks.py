"""The reader for spreadsheets. A sheet becomes lines of text, with any titles and units."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import IO, TYPE_CHECKING

from gaiaphase.errors import InputError, warn
from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.formats.astropy_files import check_whole
from gaiaphase.tables.formats.packing import NoTable
from gaiaphase.tables.formats.pieces import ColumnPlaces, Piece, choose_tables, parsing
from gaiaphase.tables.formats.text_header import Header, find_header
from gaiaphase.tables.formats.text_rows import parse_rows

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

MAX_CELLS = 100_000_000
"""In the rectangle that a sheet's filled cells span, all of which is held in memory."""
_FULL_SHEETS = (2**16, 2**20)
_BLOCK_ROWS = 2**13
_FILLED = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d+)"[^>/]*>')


def read_workbook(path: Path, wanted: Wanted) -> Iterator[Piece]:
    """The matched columns of the star tables in an Excel or OpenDocument workbook, as text."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    headers: list[Header] = []

    def sheets() -> Iterator["CalamineSheet"]:
        for each in book.sheets_metadata:
            if each.typ == SheetTypeEnum.WorkSheet:
                with _opening(path):
                    sheet = book.get_sheet_by_name(each.name)
                if sheet.height:
                    yield sheet

    def locate(sheet: "CalamineSheet") -> ColumnPlaces:
        headers.append(find_header(list(islice(_lines(sheet), 1000)), wanted, f"{path}", ["\t"]))
        return headers[-1].places

    _check_size(path)
    with _opening(path), path.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
    for sheet, _ in choose_tables(sheets(), locate, f"{path}"):
        lines = islice(_lines(sheet), headers[-1].start, None)
        blocks = iter(lambda: "\n".join(islice(lines, _BLOCK_ROWS)).encode(), b"")  # noqa: B023
        yield from parse_rows(chain([b""], blocks), headers[-1], path)
        if sheet.end and sheet.end[0] + 1 in _FULL_SHEETS:
            warn(f"{path}: sheet {sheet.name!r} is full to its last row, so stars may be missing")


def _lines(sheet: "CalamineSheet") -> Iterator[str]:
    return map(_line, sheet.iter_rows())


def _line(row: Sequence[object]) -> str:
    return "\t".join(map(_cell, row))


def _cell(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        # A spreadsheet keeps 15 digits. A longer number is written as the float that it is, which
        # is never taken for an id.
        return str(int(value)) if abs(value) < 1e15 and value % 1 == 0 else repr(float(value))
    return " ".join(str(value).replace('"', "'").split())


@contextmanager
def _opening(path: Path) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        # A panic of the library, which is in Rust, is no `Exception`.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise NoTable(
            f"{path}: cannot be read as a spreadsheet ({error}): it is another kind of document, "
            "or locked, or damaged; save the table as CSV, with source_id formatted as text"
        ) from error


def _check_size(path: Path) -> None:
    check_whole(path.stat().st_size, path, "spreadsheet")
    if not zipfile.is_zipfile(path):
        return
    with parsing(path, "spreadsheet"), zipfile.ZipFile(path) as archive:
        check_whole(sum(member.file_size for member in archive.infolist()), path, "spreadsheet")
        for name in (name for name in archive.namelist() if "worksheets/" in name):
            with archive.open(name) as stream:
                if _cells(stream) > MAX_CELLS:
                    raise InputError(
                        f"{path}: has a sheet that spans over {MAX_CELLS:,} cells, the limit; "
                        "clear stray cells, or save it as CSV"
                    )


def _cells(sheet: IO[bytes]) -> int:
    """How many cells lie between A1 and the last filled row and column of an xlsx sheet."""
    width, height, rest = 0, 0, b""
    while block := sheet.read(2**22):
        if filled := _FILLED.findall(rest + block):
            for letters in {letters for letters, _ in filled}:
                width = max(width, sum((c - 64) * 26**n for n, c in enumerate(letters[::-1])))
            height = max(height, int(filled[-1][1]))
        rest = block[-200:]
    return width * height
