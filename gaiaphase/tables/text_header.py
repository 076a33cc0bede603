"""Finding the header of a text table: its line, separator, column names and units."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import yaml

from gaiaphase.errors import InputError
from gaiaphase.tables.columns import Wanted

WHITESPACE = " "
_SEPARATORS = (",", ";", "\t", "|", WHITESPACE)
_WORD = re.compile(r'"(?:[^"]|"")*"|\S+')
_BRACKETED = re.compile(r"\[.*\]|\(.*\)")
# Comments, blank rows, rows of bare separators, and rules such as ----;---- or +----+.
# A row may start with a spreadsheet's error value, such as #N/A or #DIV/0!.
_NO_DATA = re.compile(r'\s*"?#(?!N/A|[A-Z/0]+[!?])|[-=+,;|"`\s\x1a]*$')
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
    matched: dict[str, str]
    units: dict[str, str]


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


def find_header(lines: Sequence[str], wanted: Wanted, origin: str) -> Header:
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
    best, refusal = 0, InputError(f"{origin}: has no line of column names such as {examples}")
    for number in candidates:
        for separator in _SEPARATORS:
            names = names_in(lines[number], separator)
            known = sum(
                name.casefold() in mapped or bool(wanted.recognise(name)) for name in names[:2000]
            )
            try:
                matched = wanted.match(names, origin)
            except InputError as error:
                score = 1000 * known + (len(names) if number in plain[:1] else 0)
                if score > best and len(names) > 1:
                    best, refusal = score, error
                continue
            below = [n for n in plain if n > number][:2]
            header, fits = _describe(lines, number, below, separator, names, matched)
            if ecsv:
                header.units.update(_ecsv_units(lines[:number], origin))
            if fits:
                return header
            misfit = misfit or header
        if misfit and number in plain and len(plain) > 1 and number >= first - 1:
            break
    if misfit:
        return misfit
    raise refusal


def _describe(
    lines: Sequence[str],
    number: int,
    below: list[int],
    separator: str,
    names: list[str],
    matched: dict[str, str],
) -> tuple[Header, bool]:
    """The header at line `number`, and whether the first row has as many cells as it has names."""
    own, start, units = [lines[number]], number + 1, {}
    # A line of units follows at once, as a comment or not.
    for place in sorted({min(start, len(lines) - 1), *below[:1]} - {number}):
        stated = dict(zip(names, row := names_in(lines[place], separator), strict=False))
        if (
            len(row) == len(names)
            and row != names
            and (place in below or re.search(r"(?i)\b(deg|degrees|rad|mas)\b", lines[place]))
            and not any(re.match(r"[-+.]?\d|.*\d{5}", stated[name]) for name in matched.values())
        ):
            own, start, units = [lines[number], lines[place]], place + 1, stated
    row = next((cells(lines[place], separator) for place in below if place >= start), names)
    if not any(row[len(names) :]):
        # Some programs end every row with a separator, and some only the header.
        names = names + [""] * (len(row) - len(names))
    if not any(names[len(row) :]):
        names = names[: len(row)]
    return Header(tuple(own), start, separator, names, matched, units), len(row) == len(names)


def _ecsv_units(comments: Sequence[str], origin: str) -> dict[str, str]:
    text = "\n".join(line[2:] for line in comments[1:] if line.startswith("#"))
    text = re.sub(r"[\0\xa0]", " ", text)
    # Only the list of columns is parsed: the rest may hold tags that only Astropy knows.
    listed = re.search(r"(?ms)^datatype:.*?(?=^\w|\Z)", text)
    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    with suppress(yaml.YAMLError, TypeError, KeyError, AttributeError):
        columns = yaml.load(listed[0] if listed else "", loader)["datatype"]
        return {column["name"]: column.get("unit", "") for column in columns}
    raise InputError(f"{origin}: its ECSV header is damaged, so its units are unknown")
