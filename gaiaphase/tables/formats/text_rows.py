"""Reading the rows of a text table block by block, with Arrow's CSV parser."""

import codecs
import re
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import chain
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from gaiaphase.errors import InputError
from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.formats.fixed_width import Alignment
from gaiaphase.tables.formats.notes import warn_of_row_limit
from gaiaphase.tables.formats.packing import HEAD_BYTES, decode, open_bytes, wide_encoding
from gaiaphase.tables.formats.pieces import Piece, warn_of_other_tables
from gaiaphase.tables.formats.text_header import (
    WHITESPACE,
    Header,
    cells,
    find_header,
    is_data,
    names_in,
    words,
)

BLOCK_BYTES = 2**22


def read_text(path: Path, wanted: Wanted) -> Iterator[Piece]:
    """The matched columns of a CSV, TSV, ECSV, whitespace or VizieR table, as text."""
    with closing(_blocks(path)) as blocks:
        first = next(blocks, b"").removeprefix(codecs.BOM_UTF8)
        end = first.rfind(b"\n", 0, HEAD_BYTES) + 1 or len(first)
        lines = re.split(r"\r*\n|\r", first[:end].decode())
        header = find_header(lines, wanted, f"{path}")
        rest = "\n".join(lines[header.start :]).encode() + first[end:]
        vizier = any(line.startswith("#Table") for line in lines[: header.start])
        rows: Iterator[bytes] = chain([rest], blocks)
        rows = _own_sections(rows, header, wanted, path) if vizier else rows
        yield from parse_rows(rows, header, path)


def parse_rows(blocks: Iterator[bytes], header: Header, path: Path) -> Iterator[Piece]:
    """A piece for each block of whole rows."""
    header.notes.check_status(f"{path}")
    rows = 0
    for block in blocks:
        table = _parse(block, header, path)
        rows += len(table)
        yield header.places.piece(table.columns, header.notes.units)
    header.notes.check_rows(rows, f"{path}")


def _blocks(path: Path) -> Generator[bytes, None, None]:
    """Whole rows in UTF-8. The next block is unpacked while the caller parses this one."""
    with open_bytes(path) as stream, ThreadPoolExecutor(1) as pool:
        data, rest = stream.read(BLOCK_BYTES), b""
        encoding = wide_encoding(data)
        decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None
        while data:
            ahead = pool.submit(stream.read, BLOCK_BYTES)
            full = len(data) == BLOCK_BYTES
            data = rest + (decoder.decode(data, not full).encode() if decoder else data)
            end = _last_row_end(data) if full else len(data)
            if not end:
                raise InputError(f"{path}: has a line of over 4 MB, so it is not a table")
            yield _utf8(data[:end])
            data, rest = ahead.result(), data[end:]
        if rest:
            yield _utf8(rest)


def _utf8(block: bytes) -> bytes:
    return block if block.isascii() else decode(block).encode()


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


def _own_sections(
    blocks: Iterator[bytes], header: Header, wanted: Wanted, path: Path
) -> Iterator[bytes]:
    """Of the tables in a VizieR export, the rows of those with the same columns as `header`."""
    own, at_names = True, False
    for block in blocks:
        kept = []
        for line in re.split(r"\r*\n|\r", block.decode()):
            if line.startswith("#Table"):
                at_names = True
            elif own and line.startswith("#INFO") and "truncated result" in line:
                warn_of_row_limit(f"{path}")
            elif at_names and is_data(line):
                own, at_names = line == header.lines[0], False
                with suppress(InputError):
                    if not own and wanted.match(cells(line, header.separator), ""):
                        warn_of_other_tables(f"{path}")
            elif own:
                kept.append(line)
        yield "\n".join(_rows(kept, header, path)).encode()


def _rows(lines: list[str], header: Header, path: Path) -> list[str]:
    """The lines that hold stars. The header comes again where files were joined end to end."""
    for line in lines:
        if line.startswith("#") and line not in header.lines:
            names = names_in(line, header.separator)
            if names != header.names and set(header.places.matched.values()) <= set(names):
                raise InputError(f"{path}: has a second header with other columns; split the file")
    return [line for line in lines if is_data(line) and line not in header.lines]


def _parse(block: bytes, header: Header, path: Path) -> pa.Table:
    if header.separator != WHITESPACE and b"#" not in block:
        # Nearly every block is plain rows, and needs no look at its lines.
        with suppress(pa.ArrowInvalid):
            table = _arrow(block, header, header.separator, path)
            matched = header.places.matched
            first = table[
                str(header.names.index(matched.get("ra") or next(iter(matched.values()))))
            ]
            if not first.null_count and pc.all(pc.match_substring_regex(first, r"^\W*\d")).as_py():
                return table
    rows = _rows(re.split(r"\r*\n|\r", block.decode().replace("\ufeff", "")), header, path)
    separator = header.separator
    if alignment := header.alignment:
        # A last row that is short and has no line break was cut; it does not end in blank cells.
        unended = rows and block.endswith(rows[-1].encode())
        cut = [rows.pop()] if unended and len(rows[-1]) < len(header.lines[0].rstrip()) else []
        split = chain(_split(rows, alignment, len(header.names)), map(words, cut))
        rows, separator = list(map("\t".join, split)), "\t"
    try:
        return _arrow("\n".join(rows).encode(), header, separator, path)
    except pa.ArrowInvalid as error:
        found = re.search(r"(?s)Expected (\d+) columns, got (\d+): (.*)", str(error))
        if not found:
            raise InputError(f"{path}: cannot be read as a table: {error}") from error
        if int(found[2]) < int(found[1]):
            cause = "the file is truncated, or empty cells are left out"
        else:
            cause = "a column has no name, or a value holds the separator, as a decimal comma does"
        raise InputError(
            f"{path}: the header has {found[1]} columns but the row {found[3][:60]!r} has "
            f"{found[2]}: {cause}"
        ) from error


def _split(rows: list[str], alignment: Alignment, count: int) -> Iterator[list[str]]:
    for row in rows:
        found = alignment.ruled(row) or words(row)
        yield (len(found) < count and alignment.placed(row, count)) or found


def _arrow(block: bytes, header: Header, separator: str, path: Path) -> pa.Table:
    """The matched columns as text, so that ids keep every digit and no type is guessed."""
    names = list(map(str, header.places.places))
    if not block or block.isspace():
        return pa.schema([(name, pa.string()) for name in names]).empty_table()
    quoted, numbered = b'"' in block, list(map(str, range(len(header.names))))
    table = csv.read_csv(
        pa.py_buffer(block if block.endswith(b"\n") else block + b"\n"),
        csv.ReadOptions(column_names=numbered, use_threads=False, block_size=len(block) + 1),
        csv.ParseOptions(delimiter=separator, newlines_in_values=quoted),
        csv.ConvertOptions(
            include_columns=names,
            column_types=dict.fromkeys(names, pa.string()),
            null_values=["", "null"],
            strings_can_be_null=True,
            check_utf8=False,
        ),
    )
    if quoted and len(table) < block.count(b"\n") and _unclosed_quote(block, separator):
        raise InputError(f"{path}: a quotation mark is never closed, and hides the rows after it")
    return table


def _unclosed_quote(block: bytes, separator: str) -> bool:
    """Whether a cell opens with a quote and runs on, past a line's end, with no proper close."""
    edge = re.escape(separator).encode() + rb"\r\n"
    quoted = rb'(?:^|(?<=[%b]))"(?:[^"]++|"")*+("?)([^%b]?)' % (edge, edge)
    return any(b"\n" in cell[0] and (cell[2] or not cell[1]) for cell in re.finditer(quoted, block))
