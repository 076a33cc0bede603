"""Reading the rows of a text table block by block, with Arrow's CSV parser."""

import codecs
import re
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import chain, groupby, islice, takewhile
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from gaiaphase.errors import InputError, warn
from gaiaphase.tables.formats.notes import Notes
from gaiaphase.tables.formats.packing import HEAD_BYTES, decode, open_bytes, wide_encoding
from gaiaphase.tables.formats.pieces import Batch, NoTable, StoredTable
from gaiaphase.tables.formats.text_header import (
    COMMENT,
    NOTE,
    SEPARATORS,
    WHITESPACE,
    Header,
    delimited,
    find_header,
    is_data,
    words,
)

if TYPE_CHECKING:
    from gaiaphase.tables.columns import Wanted

BLOCK_BYTES = 2**22
BLOCK_LINES = 2**13
_ONE_ID = re.compile(r"(?i)\s*(Gaia[ _]e?dr\d[ _])?\d{10,19}\s*")
_BREAK = re.compile(r"\r*\n|\r")


def text_tables(path: Path, wanted: "Wanted") -> Iterator[StoredTable]:
    """The table of a CSV, TSV, ECSV or whitespace file, or those of a VizieR export."""
    with closing(_blocks(path)) as blocks:
        first = next(blocks, b"").removeprefix(codecs.BOM_UTF8)
        if re.search(rb"(?m)^#Table\t", first):
            lines = (line for b in chain([first], blocks) for line in _BREAK.split(b.decode()))
            sections = groupby(lines, lambda line: line.startswith("#Table\t"))
            tables = line_tables((each for _, each in sections), wanted, f"{path}", SEPARATORS)
            for number, table in enumerate(tables):
                with suppress(InputError):  # Other catalogues' tables often follow.
                    if not number or wanted.match(table.names, ""):
                        yield table
            return
        end = first.find(b"\n", HEAD_BYTES) + 1 or len(first)
        head = _BREAK.split(first[:end].decode())
        yield _table(head, chain([first[end:]], blocks), wanted, f"{path}", SEPARATORS)


def line_tables(
    tables: Iterator[Iterator[str]], wanted: "Wanted", origin: str, separators: Sequence[str]
) -> Iterator[StoredTable]:
    """Several tables that are given as lines. Those without any rows are passed over."""
    for lines in tables:
        head = [*islice(lines, 2000), ""]
        blocks = iter(lambda: "".join(f"{x}\n" for x in islice(lines, BLOCK_LINES)).encode(), b"")  # noqa: B023
        with suppress(NoTable):
            if any(map(is_data, head)):
                yield _table(head, chain([b""], blocks), wanted, origin, separators)


def _table(
    head: list[str], rest: Iterator[bytes], wanted: "Wanted", origin: str, separators: Sequence[str]
) -> StoredTable:
    """The table whose first lines are `head`. The first block of the `rest` goes on from there."""
    first = next((number for number, line in enumerate(head) if is_data(line)), 0)
    if set(wanted.required) <= {"source_id"} and _ONE_ID.fullmatch(head[first]):
        head = [*head[:first], "source_id", *head[first:]]  # A list of ids needs no header.
    header, notes = find_header(head, wanted, origin, separators), Notes()
    above = [line for line in head[: header.start] if line not in header.lines]
    if head[0].startswith("# %ECSV"):
        text = "\n".join(line[2:] for line in above[1:] if line.startswith("#"))
        notes.add_yaml(re.sub(r"[\0\xa0]", " ", text), origin, "ECSV")
    else:
        table = list(takewhile(lambda line: not NOTE.match(line), head[header.start :]))
        among = (line for line in table if COMMENT.match(line) or header.is_remark(line))
        notes.remarks = "\n".join([*above, *among, *head[header.start + len(table) :]])
        for name, description in re.findall(r"(?m)^#Column\t(\S+)\t(.*)", notes.remarks):
            notes.describe(name, None, description)
    for name in header.names:
        notes.describe(name, header.units.get(header.names.index(name)))

    def load(places: list[int]) -> Iterator[Batch]:
        for block in chain(["\n".join(head[header.start :]).encode() + next(rest)], rest):
            if b"#" in block and re.search(rb"(?m)^#INFO.*truncated result", block):
                notes.entries.append(("QUERY_STATUS", "OVERFLOW"))  # As VizieR says it.
            yield _parse(block, header, places, origin).columns

    return StoredTable(header.names, load, notes)


def _blocks(path: Path) -> Generator[bytes, None, None]:
    """Whole rows in UTF-8. The next block is unpacked while the caller parses this one."""
    with open_bytes(path) as stream, ThreadPoolExecutor(1) as pool:
        data, rest = stream.read(BLOCK_BYTES), b""
        encoding = wide_encoding(data)
        decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None
        while data or rest:
            ahead, full = pool.submit(stream.read, BLOCK_BYTES), len(data) == BLOCK_BYTES
            data = rest + (decoder.decode(data, not full).encode() if decoder else data)
            if not (end := _last_row_end(data) if full else len(data)):
                raise InputError(f"{path}: has a line of over 4 MB, so it is not a table")
            block = data[:end]
            yield block if block.isascii() else decode(block).encode()
            data, rest = ahead.result(), data[end:]


def _last_row_end(data: bytes) -> int:
    """Where the last whole row ends: at a line break that no quoted cell spans."""
    newline = b"\n" if b"\n" in data else b"\r"
    last = end = data.rfind(newline) + 1
    quotes = data.count(b'"', 0, end) if b'"' in data else 0
    for _ in range(100):
        if quotes % 2 == 0 and end:
            return end
        start = data.rfind(newline, 0, max(end - 1, 0)) + 1
        quotes, end = quotes - data.count(b'"', start, end), start
    return last


def _rows(block: bytes, header: Header, origin: str) -> Iterator[str]:
    """The lines that are rows. The header comes again where files were joined end to end."""
    in_notes = False
    for line in _BREAK.split(block.decode().replace("\ufeff", "")):
        if line in header.lines:
            continue
        names = header.names_in(line) if line.startswith("#") else header.names
        if names != header.names and set(header.matched.values()) <= set(names):
            raise InputError(f"{origin}: has a second header with other columns; split the file")
        if in_notes := in_notes or bool(NOTE.match(line)):
            cells = header.cells(line)
            if len(cells) != len(header.names) or not any(re.match(r"\W?\d", c) for c in cells[1:]):
                continue
        if is_data(line) and header.is_remark(line):
            warn(f"{origin}: the line {line[:60]!r} is no row, and is passed over")
        elif is_data(line):
            yield line


def _evened(row: str, header: Header, origin: str) -> str:
    """A row of a typed list with a cell for each name, if it is clear which ones it lacks."""
    given = delimited(row, header.separator)
    if row.count('"') % 2 or (cells := header.cells(row)) == given:
        return row
    if len(given) < len(cells):
        warn(f"{origin}: some rows are short, and their last cells are taken to be blank")
    return header.separator.join('"' + cell.replace('"', '""') + '"' for cell in cells)


def _parse(block: bytes, header: Header, places: list[int], origin: str) -> pa.Table:
    separator = header.separator
    if separator != WHITESPACE and b"#" not in block:
        # Nearly every block is plain rows, and needs no look at its lines.
        with suppress(pa.ArrowInvalid):
            table = _arrow(block, separator, len(header.names), places, origin)
            name = header.matched.get("ra") or next(iter(header.matched.values()))
            first = table[str(header.names.index(name))]
            if not first.null_count and pc.all(pc.match_substring_regex(first, r"^\W*\d")).as_py():
                return table
    rows = list(_rows(block, header, origin))
    if separator == WHITESPACE:
        # A last row that is short and has no line break was cut; it does not end in blank cells.
        unended = "name" not in header.matched and rows and block.endswith(rows[-1].encode())
        cut = [rows.pop()] if unended and len(rows[-1]) < len(header.lines[0].rstrip()) else []
        spaced = "name" in header.matched and any(len(words(r)) > len(header.names) for r in rows)
        split = chain((header.cells(row, spaced=spaced) for row in rows), map(words, cut))
        rows, separator = list(map("\t".join, split)), "\t"
    elif "name" in header.matched:
        # A short last row without a line break may have been cut, and so stays an error.
        cut = [rows.pop()] if rows and block.endswith(rows[-1].encode()) else []
        rows = [*(_evened(row, header, origin) for row in rows), *cut]
    try:
        return _arrow("\n".join(rows).encode(), separator, len(header.names), places, origin)
    except pa.ArrowInvalid as error:
        if not (found := re.search(r"(?s)Expected (\d+) columns, got (\d+): (.*)", str(error))):
            raise InputError(f"{origin}: cannot be read as a table: {error}") from error
        cause = "a column has no name, or a value holds the separator, as a decimal comma does"
        if int(found[2]) < int(found[1]):
            cause = "the file is truncated, or empty cells are left out"
        raise InputError(
            f"{origin}: the header has {found[1]} columns but the row {found[3][:60]!r} has "
            f"{found[2]}: {cause}"
        ) from error


def _arrow(block: bytes, separator: str, width: int, places: list[int], origin: str) -> pa.Table:
    """The columns at `places` as text, so that ids keep every digit and no type is guessed."""
    types = {str(place): pa.string() for place in places}
    if not block or block.isspace():
        return pa.schema(types).empty_table()
    quoted, numbered = b'"' in block, list(map(str, range(width)))
    table = csv.read_csv(
        pa.py_buffer(block if block.endswith(b"\n") else block + b"\n"),
        csv.ReadOptions(column_names=numbered, use_threads=False, block_size=len(block) + 1),
        csv.ParseOptions(delimiter=separator, newlines_in_values=quoted),
        csv.ConvertOptions(
            include_columns=list(types),
            column_types=types,
            null_values=["", "null"],
            strings_can_be_null=True,
            check_utf8=False,
        ),
    )
    if quoted and len(table) < block.count(b"\n"):
        # Look for a cell that opens with a quote and runs past a line's end with no proper close.
        edge = re.escape(separator).encode() + rb"\r\n"
        cells = re.finditer(rb'(?:^|(?<=[%b]))"(?:[^"]++|"")*+("?)([^%b]?)' % (edge, edge), block)
        if any(b"\n" in cell[0] and (cell[2] or not cell[1]) for cell in cells):
            raise InputError(f"{origin}: a quotation mark is never closed, and hides later rows")
    return table
