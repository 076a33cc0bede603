"""Finding the header of a text table, and splitting the lines below it into cells."""

import csv
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from gaiaphase.errors import InputError
from gaiaphase.tables.formats.pieces import NoTable
from gaiaphase.tables.units import UNIT

if TYPE_CHECKING:
    from gaiaphase.tables.columns import Wanted

WHITESPACE = " "
_GAP = "  "
"""Whitespace again, for a header whose names hold single spaces."""
SEPARATORS = (",", ";", "\t", "|", WHITESPACE, _GAP)
COMMENT = re.compile(r'\s*("?)#+ *')
NOTE = re.compile(
    r"(?i)\W{0,2}(notes?|references?|refs?|comments?|sources?)\s*([.:—–]\W*[a-z(]|\W*$)"
)
"""How a journal begins the text below a table."""
# Comments, blank rows, rows of bare separators, rules such as +----+, and Starlink's end mark.
# A row may start with a spreadsheet's error value, such as #N/A, or with a quoted name like "#1".
_NO_DATA = re.compile(
    r'\s*(?!"#[^"]*"[,;|\s]+["+-]*\d)"?#(?!N/A|[A-Z/0]+[!?])|[-=+,;:|"`\s\x1a]*$|\[EOD\]\s*$'
    r"|% "
)
_WORD = re.compile(r'"(?:[^"]|"")*"|\S+')
_NAME = re.compile(r'("(?:[^"]|"")*"|(?:\([\w ]*\)|\S)+)( +(\[[^]]*\]|\([^)]*\))(?!\S))*')
_UNIT_WORD, _PHRASE = re.compile(r"\[[^]]*\]|\([^)]*\)|\S+"), re.compile(r"\S+( \S+)*")
_RULE = re.compile(r" *[-=]+( +[-=]+){2,} *")
# What stands under a column's name: its type in RDB and Astropy, or its number in a journal.
_TYPE = re.compile(r"\d*[NSns][<>]?|(u?int|float|str|bytes)\d+|bool|object|\(\d\d?\)")
_UNIT = re.compile(
    rf"(?i)^[\[(].*[\])]$|^[hd'\"]'?$|[°′″]|\b({UNIT}|mag"
    r"|hh?\W?mm?\W?ss?|dd?\W?mm?\W?ss?|[bj](19|20)\d\d|icrs|fk[45])\b"
)
_VALUE = re.compile(r"[-+−–—.]?\d|.*\d{5}|\W+\d+\.\d+\W+\d")
_FREE_TEXT = re.compile(r"(?i)notes?|comments?|remarks?|refs?|references?")
_FRACTION = re.compile(r"(?i)[-+]?\d*[.,]\d+(e-\d+)?")
_ANGLE = re.compile(r'["+−–-]*\d*(\.\d|\d[:hd° ]\d)')
_SIX_WORDS = re.compile(
    r"(?<!\S)(\d\d?(?: +\d\d?){2}(?:\.\d*|(?= +[-+−–]))) +([-+−–]?\d\d?(?: +\d\d?){2}\.?\d*)(?!\S)"
)
_ID = re.compile(r"(?i)(?<![\d.,])\d{10}|e\+1\d$")


def is_data(line: str) -> bool:
    """Whether a line is more than a comment, a rule or a blank row."""
    return not _NO_DATA.match(line)


def words(line: str) -> list[str]:
    """The cells of a line that whitespace separates, with their quotes."""
    return _WORD.findall(line) if '"' in line else line.split()


def _bare(line: str) -> str:
    """A line with spaces in place of the marks that make it a comment."""
    return re.sub(r'^(\s*"?)(#+)', lambda mark: mark[1] + " " * len(mark[2]), line)


def delimited(line: str, separator: str) -> list[str]:
    """The cells of a line that a comma or the like separates, without their quotes."""
    with suppress(csv.Error):
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator), [])]
    return []


class Header:
    """One line of a text table, taken as its column names, and how to read the rows below it."""

    def __init__(self, lines: Sequence[str], number: int, separator: str) -> None:
        line, self.separator, self.start = lines[number], separator[0], number + 1
        self._name = _PHRASE if separator == _GAP else _NAME
        self.lines = [line]
        """The line of names and those of units, as they were written."""
        self.matched: Mapping[str, str] = {}
        self.units: dict[int, str] = {}
        """By the place of the column."""
        rule = next((each for each in lines[number + 1 : number + 4] if _RULE.fullmatch(each)), "")
        ruled = re.sub(r"[-=]+", lambda dashes: f"(.{{{len(dashes[0])}}})", rule.rstrip())
        self._width, self._ruled = len(rule), re.compile(f"{ruled} *") if rule else None
        if self.separator != WHITESPACE or "#" in line or not self._under_rule(line):
            self._ruled = None
        self.names = self._under_rule(line) or self.names_in(line)
        self._spans = [name.span() for name in self._name.finditer(_bare(line))]

    def names_in(self, line: str) -> list[str]:
        """The cells of a line that may be a comment. A unit in brackets stays with its name."""
        if self.separator != WHITESPACE:
            return delimited(_bare(line).lstrip(" "), self.separator)
        names = (name[0] for name in self._name.finditer(_bare(line)))
        return [name.strip('"').strip() if name[0] == '"' else name for name in names]

    def cells(self, line: str, *, spaced: bool = False) -> list[str]:
        """The cells of a row. `spaced` says that some cells of the table hold unquoted spaces."""
        if self.separator != WHITESPACE:
            return self._completed(delimited(line, self.separator))
        found, count = self._under_rule(line) or words(line), len(self.names)
        if len(found) == count and (self._ruled or "name" not in self.matched):
            return found
        aligned = self._aligned(line, _WORD) or self._aligned(line, _PHRASE)
        regroup = spaced or len(found) > count
        return aligned or (self._completed(self._regrouped(line)) if regroup else found)

    def _completed(self, cells: list[str]) -> list[str]:
        """A typed list may have separators in its last column of notes, or omit its last cells."""
        count = len(self.names)
        if "name" not in self.matched or not all(self.names):
            return cells
        # With a decimal comma, the cells that look like a note would be numbers.
        is_note = len(cells) > count and not re.fullmatch(r"[-+\d]+", cells[count - 1])
        if is_note and _FREE_TEXT.fullmatch(self.names[-1]):
            return [*cells[: count - 1], " ".join(cells[count - 1 :])]
        given = dict(zip(self.names, cells, strict=False))
        placed = all(_ANGLE.match(given.get(self.matched.get(k, ""), "")) for k in ("ra", "dec"))
        return cells + [""] * (count - len(cells)) * (placed and self.separator != WHITESPACE)

    def is_remark(self, line: str) -> bool:
        """Whether a line of a list is a footnote or a heading, with no cells and no position."""
        if "name" not in self.matched or self.separator in f"{WHITESPACE}{line}":
            return False
        return not re.search(r'"|\d[.:]\d.*\d[.:]\d', line)

    def _under_rule(self, line: str) -> list[str]:
        """The cells under a rule's dashes. Empty if there is no rule, or the line ignores it."""
        found = self._ruled and "\t" not in line and self._ruled.fullmatch(line.ljust(self._width))
        return [cell.strip() for cell in found.groups()] if found else []

    def _aligned(self, line: str, cell: re.Pattern[str]) -> list[str]:
        """The cells of a line if each starts or ends where a name does, and otherwise none."""
        found, labels = list(cell.finditer(line)), len(self.names) - len(self._spans)
        if labels not in (0, 1) or "\t" in line or len(found) < 2:
            return []
        cells = [each[0] for each in found[:labels]] + [""] * len(self._spans)
        for each in found[labels:]:
            spans = enumerate(self._spans, labels)
            places = [p for p, (start, end) in spans if start == each.start() or end == each.end()]
            if len(places) != 1 or cells[places[0]]:
                return []
            cells[places[0]] = each[0]
        return cells

    def _regrouped(self, line: str) -> list[str]:
        """The words of a line, with those of a sexagesimal angle or an object's name joined."""
        if "ra" not in self.matched:
            return words(line)
        line = re.sub(r" *(±|\+/-) *", r"\1", re.sub(r"\s#(\s.*)?$", "", line))
        cells = words(_SIX_WORDS.sub(r'"\1" "\2"', line, count=1))
        if "name" in self.matched:
            name, ra = (self.names.index(self.matched[key]) for key in ("name", "ra"))
            angles = (place for place in range(name + 1, len(cells)) if _ANGLE.match(cells[place]))
            end = next(angles, len(cells))
            # The first word that looks like an angle must come to stand under the name of RA.
            more = end - ra if name < ra else min(end - name - 1, len(cells) - len(self.names))
            if more > 0 and '"' not in "".join(cells[name : name + more + 1]):
                cells[name : name + more + 1] = [" ".join(cells[name : name + more + 1])]
        return cells

    def read_units(self, lines: Sequence[str], origin: str) -> None:
        """Take in the lines of units and of types beside the names, as comments or not."""
        above = re.sub(r"(?i)\bunits?:", "", lines[self.start - 2]) if self.start > 1 else ""
        row = self._unit_cells(above)
        units = [cell for cell in row if re.fullmatch(rf"(?i)[\[(]?({UNIT})[\])]?", cell)]
        if len(row) == len(self.names) and 2 * len(units) > sum(map(bool, row)):
            self.units = dict(enumerate(row))
        for number, line in enumerate(lines[self.start : self.start + 6], self.start):
            is_blank = not (is_data(line) or COMMENT.match(line) or '"' in line)
            if is_blank or self.names_in(line) == self.names:
                continue
            row, said = self._unit_cells(line), _UNIT_WORD.findall(_bare(line))
            stated = zip(self.names, row, strict=False)
            own = [cell for name, cell in stated if name in self.matched.values() and cell]
            # A comment may be any sentence, so most of its words must be units.
            enough = max(len(own) / 2, 1) if COMMENT.match(line) else 1
            if any(_VALUE.match(cell) for cell in own):
                if is_data(line):
                    return
            elif row and all(map(_TYPE.fullmatch, row)):
                self.lines, self.start = [*self.lines, line], number + 1
            elif sum(bool(_UNIT.search(cell)) for cell in own) >= enough:
                self.lines, self.start = [*self.lines, line], number + 1
                self.units |= {p: f"{self.units.get(p, '')} {cell}" for p, cell in enumerate(row)}
            elif not row and len(said) > 1 and all(map(_UNIT.search, said)):
                raise InputError(
                    f"{origin}: its line of units, {line!r}, needs one for each column"
                )
            elif is_data(line):
                return

    def _unit_cells(self, line: str) -> list[str]:
        """A cell for each name, or none if it is not clear which columns the words belong to."""
        if self.separator != WHITESPACE:
            return row if len(row := self.names_in(line)) > 1 else []
        row = self._under_rule(line) or _UNIT_WORD.findall(_bare(line))
        if len(row) == len(self.names) - 1 and "name" in self.matched:
            row.insert(self.names.index(self.matched["name"]), "")
        return row if len(row) == len(self.names) else self._aligned(_bare(line), _UNIT_WORD)

    def fit(self, lines: Sequence[str]) -> bool:
        """Add the unnamed columns that these first rows have. Says whether the first one fits."""
        rows = [self.cells(line) for line in lines]
        if self._has_row_names([[cell.strip('"') for cell in row] for row in rows]):
            self.names, self.units = ["", *self.names], {p + 1: u for p, u in self.units.items()}
        row = self.cells(lines[0]) if lines else self.names
        # Some programs end every row with a separator, and some only the header.
        if not any(row[len(self.names) :]):
            self.names = self.names + [""] * (len(row) - len(self.names))
        if not any(self.names[len(row) :]):
            self.names = self.names[: len(row)]
        return len(row) == len(self.names)

    def _has_row_names(self, rows: list[list[str]]) -> bool:
        """Whether each row starts with a label that the header has no cell for, as R writes it.

        The name might be missing anywhere else, so the values must show that it is the first.
        """
        first, matched = self.names[0], self.matched
        longer = [row for row in rows if len(row) > len(self.names)]
        labels = [row[0] for row in longer]
        if (
            {len(row) for row in longer} != {len(self.names) + 1}
            or not any(row[-1] for row in longer)
            or len(set(labels)) < len(labels)
            or any(map(_FRACTION.fullmatch, labels))
        ):
            return False
        if first == matched.get("source_id"):
            given = [row for row in longer if re.search(r"\d", row[1])]
            return bool(given) and all(
                _ID.search(row[1]) and (row[0] == row[1] or not _ID.search(row[0])) for row in given
            )
        if first == matched.get("name"):
            return all(map(str.isdecimal, labels)) and not _ANGLE.match(longer[0][1])
        if first in matched.values():
            angles = any(re.search(r"\d\D+\d", label) for label in labels)
            return not angles or all(_FRACTION.fullmatch(row[1]) for row in longer)
        # Taken as they stand, the rows would have no angles under the name for RA.
        under = [row[self.names.index(matched["ra"])] for row in longer if "ra" in matched]
        return bool(under) and not any(re.match(r"[-+]?\d{1,3}([.,]\d|[: h])", c) for c in under)


def find_header(
    lines: Sequence[str], wanted: "Wanted", origin: str, separators: Sequence[str]
) -> Header:
    """The first line that names the required columns and fits the rows below it.

    Titles and comments may come before it. It may itself be a comment, if no other line serves.
    If none does, this is the line that comes nearest, whose names then explain the refusal.
    """
    plain = [number for number, line in enumerate(lines) if is_data(line)]
    titles = [number for number in plain if not re.match(r"\W*\d\S*\W+\d", lines[number])]
    first = min(set(plain) - set(titles), default=len(lines))
    comments = [number for number in range(first) if COMMENT.match(lines[number])]
    # Of several comments, the one nearest to the rows is the header.
    candidates = titles[:200] + ([] if lines[0].startswith("# %ECSV") else comments[:-200:-1])
    misfit, nearest, best = None, None, 0
    for number in candidates:
        for header in (Header(lines, number, separator) for separator in separators):
            try:
                header.matched = wanted.match(header.names, origin)
            except InputError:
                score = 1000 * sum(bool(wanted.meanings(name)) for name in header.names[:2000])
                score += len(header.names) * (number in plain[:1])
                if score > best and len(header.names) > 1:
                    nearest, best = header, score
                continue
            header.read_units(lines, origin)
            if header.fit([lines[n] for n in plain if n >= header.start][:200]):
                return header
            if number in plain or "coordinates" not in header.matched:  # Else it is a sentence.
                misfit = misfit or header
        if misfit and number in plain and len(plain) > 1 and number >= first - 1:
            break
    if found := misfit or nearest:
        return found
    examples = ", ".join(wanted.required[:3])
    raise NoTable(f"{origin}: has no line of column names such as {examples}")
