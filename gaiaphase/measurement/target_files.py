"""A user's table of targets. Its cells are read so that a bad one spoils only its own row."""

import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.arrays import Bools, Floats
from gaiaphase.errors import InputError, log, warn
from gaiaphase.measurement.layouts import GIVEN, MAX_TARGETS
from gaiaphase.tables.columns.positions import read_sexagesimal
from gaiaphase.tables.columns.values import MISSING, as_text, read_numbers
from gaiaphase.tables.reading import Given, TableSource, iter_columns, origin_of

_NAMES = ("name", "target", "object", "target_name", "object_name", "designation", "id")
_OTHER_STEMS = {"r_half": ("r_h",), "position_angle": ("pa",), "distance": ("dist",)}
_NAMED_UNITS = {"r_half": ("arcmin",), "distance": ("kpc", "pc")}
"""Units at the end of a column's name, besides the angles that the reader of tables knows."""
_SEXAGESIMAL = r"\d\s*[:hHdD°º\s]\s*\d"
_OVER_24 = r"^0*(2[5-9]|[3-9]\d|\d{3})\s*[:\s]"

Reader = Callable[[pa.ChunkedArray], Floats]


class TargetRow(NamedTuple):
    """A target as a table gives it."""

    name: str
    values: dict[str, float]
    """Those of `GIVEN` that it has, in their units."""
    fault: str | None
    """Why a cell could not be read."""


def _spellings(standard: str) -> dict[str, str]:
    """The names under which one of `GIVEN` is found, the surest first, and the unit each says."""
    stem = standard.removesuffix("_error")
    forms = ("{}",) if stem == standard else ("{}_error", "{}_err", "e_{}")
    names = [form.format(each) for each in (stem, *_OTHER_STEMS.get(stem, ())) for form in forms]
    units = {f"{name}_{unit}": unit for name in names for unit in _NAMED_UNITS.get(stem, ())}
    return dict.fromkeys(names, "") | units


def read_targets(source: TableSource) -> list[TargetRow]:
    """The rows of a table with `ra` and `dec`. Raises `InputError` if it cannot be used at all."""
    origin, rows = origin_of(source), list[TargetRow]()
    priors = [name for standard in list(GIVEN)[2:] for name in _spellings(standard)]
    for part in iter_columns(source, ("ra", "dec"), (*_NAMES, *priors, "p_field")):
        if len(rows) + len(part["ra"].values) > MAX_TARGETS:
            raise InputError(f"{origin}: has over {MAX_TARGETS:,} targets; split the list")
        if "name" not in part and (other := next((n for n in _NAMES if n in part), None)):
            part["name"] = part[other]
        columns = _chosen(_with_first_row(part, again=bool(rows)))
        rows += _rows(columns)
    used = [columns[name].name for name in list(GIVEN)[2:] if name in columns]
    log.info(f"{origin}: {len(rows):,} targets, with priors from {', '.join(used) or 'no column'}")
    if "p_field" in part:
        warn(
            f"{origin}: seems to list a search's candidates. If these stars gave its values, they "
            "are no priors, and p_target is far too small: give the run in place of the table"
        )
    return rows


def _with_first_row(part: dict[str, Given], *, again: bool) -> dict[str, Given]:
    """The reader takes a first row with no number for a line of units. But a name has no unit."""
    name = part["name"].unit if "name" in part else ""
    if pc.match_substring_regex(name, MISSING).as_py() or _is_angle(part["ra"].unit):
        return part
    return {
        key: column._replace(
            values=pa.chunked_array(
                [[column.unit] * (not again), *column.values.cast(pa.string()).chunks], pa.string()
            ),
            unit="",
        )
        for key, column in part.items()
    }


def _is_angle(unit: str) -> bool:
    return any(word in unit.casefold() for word in ("deg", "°", "rad", "hour", "h:m", "hms"))


def _chosen(part: dict[str, Given]) -> dict[str, Given]:
    """The column that serves for each standard name."""
    chosen = {"name": part["name"]} if "name" in part else {}
    for standard in GIVEN:
        for name, unit in _spellings(standard).items():
            if name in part:
                chosen.setdefault(standard, part[name]._replace(unit=part[name].unit or unit))
    return chosen


def _rows(columns: dict[str, Given]) -> Iterator[TargetRow]:
    faults: dict[int, str] = {}
    values = {n: _numbers(columns[n], n, faults).tolist() for n in GIVEN if n in columns}
    names = _names(columns["name"]) if "name" in columns else [""] * len(values["ra"])
    for row, name in enumerate(names):
        given = {key: column[row] for key, column in values.items() if not np.isnan(column[row])}
        yield TargetRow(name, given, faults.get(row))


def _names(column: Given) -> list[str]:
    try:
        text = column.values.cast(pa.string())
    except pa.ArrowException:
        raise InputError(f"{column.where}: holds {column.values.type}, not names") from None
    return list(pc.if_else(pc.is_valid(as_text(text)), text, "").to_pylist())


def _numbers(column: Given, standard: str, faults: dict[int, str]) -> Floats:
    """A column in its standard unit. Cells that cannot be read are NaN, and join `faults`."""
    cells, unit, _, where = column
    rest, values = np.ones(len(cells), dtype=bool), np.full(len(cells), np.nan)

    def read(rows: Bools, reader: Callable[..., Floats]) -> None:
        # Tried without the unit, since a wrong one is the fault of the file and not of a row.
        with warnings.catch_warnings(action="ignore"):
            bad = dict(_bad_cells(partial(reader, unit="", where=standard), cells.filter(rows)))
        places = np.flatnonzero(rows)
        for number, fault in bad.items():
            faults.setdefault(int(places[number]), fault.split(", though")[0].split("; only")[0])
        if len(places := np.delete(places, list(bad))):
            values[places] = reader(cells.take(places), unit=unit, where=where)

    def refuse(rows: Bools, cause: str) -> None:
        rest[rows] = False
        for row in np.flatnonzero(rows).tolist():
            faults.setdefault(row, f"{standard}: {cells[row].as_py()[:40]!r} {cause}")

    if is_text := re.search("string|binary", str(cells.type)):
        cells = as_text(cells)
    if is_text and standard in ("ra", "dec"):
        angles, large = _matching(cells, _SEXAGESIMAL), _matching(cells, _OVER_24)
        rest &= ~angles
        # Many rows over 24 show an RA in degrees. A few are slips, which must not move the others.
        if standard == "ra" and 2 * large.sum() <= angles.sum() and "deg" not in unit.casefold():
            angles &= ~large
            refuse(large, "is over 24 hours")
        read(angles, partial(read_sexagesimal, standard=standard))
    if is_text:
        marks = (rest & _matching(cells, rf"^[^.,]*{mark}[^.,]*$") for mark in (",", r"\."))
        refuse(min(marks, key=np.count_nonzero), "has another decimal mark than the other rows")
    read(rest & np.asarray(pc.is_valid(cells)), partial(read_numbers, target=GIVEN[standard].unit))
    return values


def _matching(text: pa.ChunkedArray, pattern: str) -> Bools:
    return np.array(pc.match_substring_regex(text, pattern).fill_null(False), dtype=bool)


def _bad_cells(read: Reader, cells: pa.ChunkedArray, first: int = 0) -> Iterator[tuple[int, str]]:
    """The cells that `read` refuses by themselves, with its reasons. It halves to find them."""
    try:
        if len(cells):
            read(cells)
    except InputError as error:
        if half := len(cells) // 2:
            yield from _bad_cells(read, cells[:half], first)
            yield from _bad_cells(read, cells[half:], first + half)
        else:
            yield first, str(error)
