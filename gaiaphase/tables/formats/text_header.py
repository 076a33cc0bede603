"""Finding the header of a text table: its line, separator, column names and units."""

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from gaiaphase.errors import InputError
from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.formats.fixed_width import Alignment
from gaiaphase.tables.formats.notes import FileNotes, yaml_notes
from gaiaphase.tables.formats.packing import NoTable
from gaiaphase.tables.formats.pieces import ColumnPlaces

WHITESPACE = " "
_SEPARATORS = (",", ";", "\t", "|", WHITESPACE)
_WORD = re.compile(r'"(?:[^"]|"")*"|\S+')
_BRACKETED = re.compile(r"\[.*\]|\(.*\)")
# Comments, blank rows, rows of bare separators, and rules such as ----;---- or +----+.
# A tab-separated table of Starlink ends in [EOD].
# A row may start with a spreadsheet's error value, such as #N/A or #DIV/0!.
_NO_DATA = re.compile(r'\s*"?#(?!N/A|[A-Z/0]+[!?])|[-=+,;:|"`\s\x1a]*$|\[EOD\]\s*$')
# What RDB and Astropy write under a column's name.
_TYPE = re.compile(r"\d*[NSns][<>]?|(u?int|float|str|bytes)\d+|bool|object")
_FRACTION = re.compile(r"(?i)[-+]?\d*[.,]\d+(e-\d+)?")
_ID = re.compile(r"(?i)(?<![\d.,])\d{10}|e\+1\d$")
_COMMENT = re.compile(r'\s*("?)#+ *')


@dataclass(frozen=True)
class Header:
    """How to read the rows of a text table."""

    lines: tuple[str, ...]
    """The line of names and any line of units, as written."""
    start: int
    """How many lines come before the rows."""
    separator: str
    names: list[str]
    places: ColumnPlaces
    notes: FileNotes
    alignment: Alignment | None
    """Where the columns stand, if whitespace separates them."""


def is_data(line: str) -> bool:
    """Whether a line is more than a comment, a rule or a blank row."""
    return not _NO_DATA.match(line)


def words(line: str) -> list[str]:
    """The cells of a line that whitespace separates, with their quotes."""
    return _WORD.findall(line) if '"' in line else line.split()


def cells(line: str, separator: str) -> list[str]:
    """The cells of one line, trimmed."""
    if separator == WHITESPACE:
        return [word.strip('"') for word in words(line)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator), [])]
    except csv.Error:
        return []


def names_in(line: str, separator: str) -> list[str]:
    """The cells of a line that may be a comment. A unit in brackets stays with its name."""
    names = cells(_COMMENT.sub(r"\1", line, count=1) if _COMMENT.match(line) else line, separator)
    if separator != WHITESPACE:
        return names
    joined: list[str] = []
    for name in names:
        if joined and _BRACKETED.fullmatch(name):
            joined[-1] += f" {name}"
        else:
            joined.append(name)
    return joined


def find_header(
    lines: Sequence[str], wanted: Wanted, origin: str, separators: Sequence[str] = _SEPARATORS
) -> Header:
    """The first line of `lines` that names the required columns and fits the rows below it.

    Titles and comments may come before it. It may itself be a comment, if no other line serves.
    """
    ecsv = lines[0].startswith("# %ECSV")
    mapped = {name.casefold() for name in wanted.mapping.values()}
    plain = [number for number, line in enumerate(lines) if is_data(line)]
    titles = [number for number in plain if not re.match(r"\W*\d\S*\W+\d", lines[number])]
    comments = [] if ecsv else [n for n, line in enumerate(lines) if _COMMENT.match(line)]
    # Of several comments, the one nearest to the rows is the header.
    first = min(set(plain) - set(titles), default=len(lines))
    candidates = titles[:200] + [number for number in comments if number < first][:-200:-1]

    misfit: Header | None = None
    examples = ", ".join(wanted.required[:3])
    best = 0
    refusal: InputError = NoTable(f"{origin}: has no line of column names such as {examples}")
    for number in candidates:
        for separator in separators:
            names, alignment = names_in(lines[number], separator), None
            if separator == WHITESPACE:
                alignment = Alignment(lines[number], lines[number + 1 : number + 4])
                names = alignment.ruled(lines[number]) or names
            known = sum(
                name.casefold() in mapped or bool(wanted.recognise(name)) for name in names[:2000]
            )
            try:
                places = ColumnPlaces(names, wanted, origin)
            except InputError as error:
                score = 1000 * known + (len(names) if number in plain[:1] else 0)
                if score > best and len(names) > 1:
                    best, refusal = score, error
                continue
            below = [n for n in plain if n > number][:200]
            own = (lines[number],)
            header = Header(own, number + 1, separator, names, places, FileNotes(), alignment)
            header, fits = _describe(lines, header, below, wanted)
            if ecsv:
                text = "\n".join(line[2:] for line in lines[1:number] if line.startswith("#"))
                notes = yaml_notes(re.sub(r"[\0\xa0]", " ", text), origin, "ECSV")
                header = replace(header, notes=notes)
            if fits:
                return header
            misfit = misfit or header
        if misfit and number in plain and len(plain) > 1 and number >= first - 1:
            break
    if misfit:
        return misfit
    raise refusal


def _describe(
    lines: Sequence[str], header: Header, below: list[int], wanted: Wanted
) -> tuple[Header, bool]:
    """The header with its further lines, and whether the first row has a cell for each name."""
    names, separator, alignment = header.names, header.separator, header.alignment
    own, start, units = list(header.lines), header.start, dict[str, str]()
    # Lines of units and of types follow at once, as comments or not.
    for place in sorted({min(start, len(lines) - 1), *below[:2]} - {start - 1}):
        if any(start <= earlier < place for earlier in below[:2]):
            break
        line = lines[place]
        row = (alignment and alignment.ruled(line)) or names_in(line, separator)
        stated = dict(zip(names, row, strict=False))
        if len(row) != len(names) or row == names:
            continue
        if all(_TYPE.fullmatch(cell) for cell in row):
            own, start = [*own, line], place + 1
        elif (
            not (units and own[-1] in (lines[n] for n in below[:1]))
            and (place in below or re.search(r"(?i)\b(deg|degrees|rad|mas)\b", line))
            and not any(
                re.match(r"[-+.]?\d|.*\d{5}", stated[name])
                for name in header.places.matched.values()
            )
        ):
            own, start, units = [*own, line], place + 1, stated
    rows = [
        (alignment and alignment.ruled(lines[place])) or cells(lines[place], separator)
        for place in below
        if place >= start
    ]
    places, row = header.places, rows[0] if rows else names
    if _has_row_names(rows, names, places.matched):
        names = ["", *names]
        places = ColumnPlaces(names, wanted, places.origin)
    if not any(row[len(names) :]):
        # Some programs end every row with a separator, and some only the header.
        names = names + [""] * (len(row) - len(names))
    if not any(names[len(row) :]):
        names = names[: len(row)]
    if alignment and len(row) < len(names) and rows:
        row = alignment.placed(lines[below[-len(rows)]], len(names)) or row
    header = Header(tuple(own), start, separator, names, places, FileNotes(units), alignment)
    return header, len(row) == len(names)


def _has_row_names(rows: list[list[str]], names: list[str], matched: Mapping[str, str]) -> bool:
    """Whether each row starts with a label that the header has no cell for, as R writes it.

    The name might be missing anywhere else, so the values must show that it is the first.
    """
    longer = [row for row in rows if len(row) > len(names)]
    labels = [row[0] for row in longer]
    if (
        {len(row) for row in longer} != {len(names) + 1}
        or not any(row[-1] for row in longer)
        or len(set(labels)) < len(labels)
        or any(_FRACTION.fullmatch(label) for label in labels)
    ):
        return False
    if names[0] == matched.get("source_id"):
        given = [row for row in longer if re.search(r"\d", row[1])]
        return bool(given) and all(
            _ID.search(row[1]) and (row[0] == row[1] or not _ID.search(row[0])) for row in given
        )
    if names[0] in matched.values():
        return all(_FRACTION.fullmatch(row[1]) for row in longer) or not any(
            re.search(r"\d\D+\d", label) for label in labels
        )
    # Taken as they stand, the rows would have no angles under the name for RA.
    place = names.index(matched["ra"]) if "ra" in matched else None
    return place is not None and not any(
        re.fullmatch(r"[-+]?\d{1,3}([.,]\d+|[: h].*)", row[place]) for row in longer
    )
