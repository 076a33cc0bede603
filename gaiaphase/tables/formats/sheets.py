"""Workbooks and LaTeX. Each table becomes tab-separated lines, with any titles and units."""

import re
import unicodedata
import zipfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import IO, TYPE_CHECKING

from gaiaphase.errors import InputError, warn
from gaiaphase.tables.formats.packing import check_whole, read_whole, zip_names
from gaiaphase.tables.formats.pieces import NoTable, StoredTable, parsing
from gaiaphase.tables.formats.text_rows import line_tables

if TYPE_CHECKING:
    from gaiaphase.tables.columns import Wanted

MAX_CELLS = 100_000_000
"""The most cells in the rectangle that a sheet's filled ones span. All of it is held in memory."""
_FILLED = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d+)"[^>/]*>')
_GROUP = r"\{(?:[^{}]|\{[^{}]*\})*\}"
_LATEX_BREAK = re.compile(
    rf"\\\\(?:\[.*?\])?|\\begin\{{(?:tabular|longtable|deluxetable).?\}}(?:\[\w*\]|{_GROUP})*"
    rf"|\\(?:cutin|side)head{_GROUP}"
    r"|\\(?:tablehead|startdata|enddata|tabularnewline|end\{\w+\*?\})"
)
_LATEX = {
    rf"\\(\w*note(mark)?|cite\w*|label|[hv]?phantom|cmidrule|cline|textsuperscript|[hv]space\*?"
    rf"|noalign|rule|rowcolor)(\[.*?\]|\(\w+\)|{_GROUP})*|\\multirow{_GROUP}({_GROUP}|\*)": "",
    r"\\begin\{\w+\*?\}(\[.*?\])?|\\centering": " ",
    r"\\text(minus|e[nm]dash)\s*": "-",
    r"\\(text)?pm(?![a-z])": "±",
    r"\\(lesssim|leq?|la|gtrsim|geq?|ga|textless|textgreater)(?![a-z])": "<",
    r"\\[a-zA-Z]+\{([-+$]*\d+)\}\{(\d+)\}\{([\d.]+)\}(?!\{)": r"\1:\2:\3",
    r"\s*\\times\s*10\^\{?([-+]?\d+)\}?": r"e\1",
    r"\\(nodata|[lc]?dots|hline|tableline|\w+rule|ph[nsd]|col(head|numbers)|rm|it|bf|emph|object"
    r"|num|si|(table)?(caption|comments)|text(rm|bf|it|sc|tt)?|math[a-z]+)(?![a-z])": "",
    r"\\farcm\s*(\{\})?(\d+)": r".\2′",
    r"\\farcs\s*(\{\})?(\d+)": r".\2″",
    r"\\(fdg|fs)\s*(\{\})?": ".",
    r"\^\{?\\circ\}?|\\(degr|arcdeg|deg|(text)?degree)(?![a-z])": "°",
    r"\\arcsec(ond)?|\^\{\\prime\s*\\prime\}": "″",
    r"\\arcmin(ute)?|\^\{?\\prime\}?": "′",
    r"\^\{\s*\}|\^(?=\{\s*[hms]\}\W*\d)": "",
    r"\^\{?\s*([a-z*](,[a-z])*|\\d?dagger)\}?(?!\w)|(?<!10)(?<!\})\^\{\(?\d(,\d)*\)?\}(?!_)": "",
    r'\\"\{?(\w)': "\\1\u0308",
    r"\\(sim|approx)(?![a-z])|~|\\[,;! ]": " ",
    r"--(?=\$?\d)": "-",
    r"[\\${}]": "",
}
"""LaTeX's markup and the plain text for it. The name of any other command, such as alpha, stays."""


def plain_text(latex: str) -> str:
    """A cell without LaTeX's markup."""
    for markup, plain in _LATEX.items():
        latex = re.sub(markup, plain, latex)
    return unicodedata.normalize("NFC", " ".join(latex.split()))


def latex_tables(path: Path, wanted: "Wanted") -> Iterator[StoredTable]:
    """The tabular, longtable and deluxetable environments of a file. Captions become comments."""

    def line(row: str) -> str:
        if not re.search(r"(?<!\\)&", row):  # A caption, a note, or the heading of some rows.
            return f"# {plain_text(row)}"
        row = re.sub(r"\\multicolumn\{(\d\d?)\}" + _GROUP + f"({_GROUP})", widened, row)
        return "\t".join(plain_text(cell) for cell in re.split(r"(?<!\\)&", row))

    def widened(found: re.Match[str]) -> str:
        return found[2] + "&" * (int(found[1]) - 1)

    text = re.sub(r"(?<!\\)%.*", "", read_whole(path, f"{path}", "LaTeX"))
    tables = re.split(r"(?<=\\end\{table\})|(?=\\begin\{(?:deluxe|long)?table)", text)
    lines = (map(line, _LATEX_BREAK.split(table)) for table in tables)
    return line_tables(lines, wanted, f"{path}", ["\t"])


def sheet_tables(path: Path, wanted: "Wanted") -> Iterator[StoredTable]:
    """The sheets of an Excel or OpenDocument workbook."""
    from python_calamine import SheetTypeEnum, load_workbook

    _check_size(path)
    try:
        with path.open("rb") as stream:
            book = load_workbook(stream)
        names = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        sheets = [sheet for sheet in map(book.get_sheet_by_name, names) if sheet.height]
    except BaseException as error:
        # A panic of the library, which is written in Rust, is no `Exception`.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise NoTable(
            f"{path}: cannot be read as a spreadsheet ({error}): it is another kind of document, "
            "or locked, or damaged; save the table as CSV, with source_id formatted as text"
        ) from error
    for sheet in sheets:
        if sheet.end and sheet.end[0] + 1 in (2**16, 2**20):
            warn(f"{path}: sheet {sheet.name!r} is full to its last row, so stars may be missing")
    lines = (("\t".join(map(_cell, row)) for row in sheet.iter_rows()) for sheet in sheets)
    return line_tables(lines, wanted, f"{path}", ["\t"])


def _cell(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        # A spreadsheet keeps 15 digits. A longer number is written as the float that it is, which
        # is never taken for an id.
        return str(int(value)) if abs(value) < 1e15 and value % 1 == 0 else repr(float(value))
    # A spreadsheet takes 57:55:07 for a duration, or for a time in the first days of 1900.
    if isinstance(value, datetime) and value.year == 1900:
        value -= datetime(1899, 12, 31)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(abs(value).total_seconds(), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    text = " ".join(str(value).replace('"', "″").split())
    return f'"{text}"' if re.match(r"#\d", text) else text


def _check_size(path: Path) -> None:
    check_whole(path.stat().st_size, path, "spreadsheet")
    if not zip_names(path):
        return
    with parsing(path, "spreadsheet"), zipfile.ZipFile(path) as archive:
        check_whole(sum(member.file_size for member in archive.infolist()), path, "spreadsheet")
        if any(_cells(archive.open(n)) > MAX_CELLS for n in zip_names(path) if "worksheets/" in n):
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
