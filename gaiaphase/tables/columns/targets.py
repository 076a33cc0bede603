"""A user's list of targets. Its cells are read one by one, so a bad one spoils only its own row."""

import math
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.arrays import Floats
from gaiaphase.errors import InputError, log, warn
from gaiaphase.tables.columns.choice import listed, rivals
from gaiaphase.tables.columns.derived import Quantities, plan
from gaiaphase.tables.columns.positions import SEXAGESIMAL, matching, read_sexagesimal
from gaiaphase.tables.columns.spellings import spellings, squeezed, unit_in
from gaiaphase.tables.columns.target_columns import (
    ANY_FRAME,
    MAJOR_AXIS,
    UNITS,
    WANTED,
    check_unit,
    companions,
    is_circularised,
    may_serve,
    stem,
)
from gaiaphase.tables.columns.values import MISSING, Given, is_placeholder
from gaiaphase.tables.formats import TableSource, origin_of, read_pieces
from gaiaphase.tables.formats.pieces import Piece
from gaiaphase.tables.formats.sheets import plain_text
from gaiaphase.tables.stars import INGREDIENTS
from gaiaphase.tables.units import is_length, unit_scale

_SPELLED = {
    r"^['=]|\s+#.*|\s*(\([a-z]\)|\[\w\])$": "",
    "[−–—‐‒]": "-",
    r"(?<=[-+]) +(?=\d)": "",
    r"""(?<=\d)(s|['′]{1,2}|["°])(\.\d+)$""": r"\2\1",
    "''": '"',
    r"^\(([^()]*±[^()]*)\)": r"\1",
    r"\s*\((?:±\s*|(?=\d*\.\d+\)))([\d.]+)\)": r"±\1",
}
"""How people write a cell, and the plain form: footnotes, dashes, 2′.5 and 2.5 (0.1)."""
_OTHER_AXES = re.compile(
    r"(?i)(galactic|ecliptic) (coordinates|frame)"
    r"|(frame|coordinates|positions|system)(\W+| are | in )+(super)?(galactic|ecliptic)\b"
)
_LONGITUDE = re.compile(r"[ge]?(l|ll|lii|lon\w*|lgal)|(gal(actic)?|ecl\w*?)l\w*|lambda")
_NUMBER, _MARK = r"(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?", r"[a-z]+|[°'′’\"″”%]+"
_CELL = re.compile(
    rf"(?i)(?P<limit>[<>≤≥≲≳]=?)?[~∼≈\s]*(?P<value>[-+]?(?:{_NUMBER}|inf))\s*(?P<mark>{_MARK})?\s*"
    rf"(?P<errors>(?:±|\+/?-|\+or-)\s*{_NUMBER}|(?:[\s^_(,/]*[-+]{_NUMBER}){{2}}\)?)?"
    rf"\s*(?P<unit>{_MARK})?[:*?†]?"
)


class TargetRow(NamedTuple):
    """A target as a table gives it."""

    name: str
    values: dict[str, float]
    """The position in ICRS, and any priors and errors, in degrees, arcmin and kpc."""
    fault: str | None
    """Why a cell could not be read."""


def read_targets(source: TableSource, most: int) -> list[TargetRow]:
    """The rows of a list of at most so many targets. Raises `InputError` if it cannot be used."""
    origin, rows = origin_of(source), list[TargetRow]()
    priors, unused = dict[str, str](), dict[str, None]()
    for piece in read_pieces(source, WANTED):
        if len(rows) + len(piece.table) > most:
            raise InputError(f"{origin}: has over {most:,} targets; split the list")
        reader = _Reader(piece, origin)
        rows += reader.rows()
        priors |= reader.priors
        unused |= dict.fromkeys(name for name in piece.names if name and name not in reader.used)
    used = ", ".join(f"{name} [{unit}]" if unit else name for name, unit in priors.items())
    left = f". Not used: {listed(list(unused))}" if unused else ""
    log.info(f"{origin}: {len(rows):,} targets, with priors from {used or 'no column'}{left}")
    if units := [name for name in unused if stem(name).endswith(("unit", "units"))]:
        warn(f"{origin}: {listed(units)} is not used; name the unit of a prior as in rh_unit")
    if "p_field" in piece.matched:
        warn(
            f"{origin}: seems to list a search's candidates. If these stars gave its values, they "
            "are no priors, and p_target is far too small: give the run in place of the table"
        )
    if re.search(rb"(?m)^#\d+[,;\t]\s*[\d.:]+[,;\t]", piece.table.schema.metadata[b"remarks"]):
        warn(f"{origin}: lines such as #1,... are comments; put a name like that in quotes")
    return rows


def _cells(column: Given) -> list[str]:
    """A column as text, which is empty where a value is missing."""
    values = column.values
    try:
        values = values.cast(pa.float64()) if pa.types.is_floating(values.type) else values
        cells = values.cast(pa.string()).fill_null("").to_pylist()
    except pa.ArrowException:
        raise InputError(f"{column.where}: holds {values.type}, not text or numbers") from None
    cells = (re.sub(r"""^(['"])(.+)\1$""", r"\2", cell.strip()) for cell in cells)
    return ["" if re.match(MISSING, cell) else cell for cell in cells]


def _plain_number(cell: str) -> str:
    """A cell without LaTeX's markup, superscripts and the like."""
    cell = unicodedata.normalize("NFKC", plain_text(cell) if re.search(r"[\\$^]", cell) else cell)
    for spelled, plain in _SPELLED.items():
        cell = re.sub(spelled, plain, cell)
    return "" if re.match(MISSING, cell) else cell


def _plain_angle(cell: str, standard: str) -> str:
    """The same with a sign for south, and with colons in hhmmss."""
    cell = re.sub(r"^J?([-+]?\d\d)(\d\d)(\d\d(\.\d*)?)$", r"\1:\2:\3", _plain_number(cell))
    # After 10H02M00 the letter is for seconds.
    side = standard == "dec" and re.fullmatch(r"([NS])?\s*(\d[^mM]*?)\s*([NS])?", cell)
    return f"{'-' * ('S' in side.group(1, 3))}{side[2]}" if side else cell


class _Reader:
    """Reads one piece of a list, and keeps its faults and the columns that served."""

    def __init__(self, piece: Piece, origin: str) -> None:
        (self.table, self.matched, self.names), self.origin = piece, origin
        self.values: dict[str, Floats] = {}
        self.faults: dict[int, str] = {}
        self.priors: dict[str, str] = {}
        """The unit of each column that gave a prior."""
        always = {"name", "ra", "dec", *INGREDIENTS}
        self.used = {n for key, n in self.matched.items() if key in always or "equinox" in key}
        numeric = (name for key, name in self.matched.items() if key in {*UNITS, *INGREDIENTS})
        text = "\n".join(cell for name in numeric for cell in _cells(self._given(name)))
        commas, points = (len(re.findall(rf"(?m)^\W?\d+[{mark}]\d", text)) for mark in ",.")
        # Where commas are the rule, a point is in doubt only if it could separate thousands.
        self.odd_mark = r"\d\.\d{3}(?!\d)" if commas > points else r"\d,\d"

    def rows(self) -> Iterator[TargetRow]:
        """The targets, with their faults."""
        self._check_axes()
        values = self.values
        quantities = Quantities(self.table, self.matched, self.origin, read=self._angles)
        values["ra"], values["dec"] = quantities.place
        for standard in ("ra", "dec"):
            self._check_parts(standard)
            self._read_errors(standard, self.matched.get(standard, standard))
        if not self._read_prior("distance") and self._read_prior("distance_modulus"):
            # d = 10^(μ/5 − 2) kpc, so that σ_d = d σ_μ ln(10) / 5.
            values["distance"] = 10 ** (np.minimum(values.pop("distance_modulus"), 99) / 5 - 2)
            share = values.pop("distance_modulus_error") * math.log(10) / 5
            values["distance_error"] = values["distance"] * share
        if not self._read_prior("ellipticity") and self._read_prior("axis_ratio"):
            # A ratio above 1 is a/b, unless it is so large that it must be a percentage.
            ratio = values.pop("axis_ratio")
            factor = np.where((ratio > 1) & (ratio < 10), ratio, 1) ** -2.0
            values["ellipticity"] = 1 - ratio * factor
            values["ellipticity_error"] = values.pop("axis_ratio_error") * factor
        self._read_prior("position_angle")
        self._read_prior("r_half")
        names = _cells(quantities.column("name")) if "name" in self.matched else None
        if names and not self.matched["name"] and "".join(names).isdecimal():
            names = None  # An index that only counts the rows.
        for row, name in enumerate(names or [""] * len(self.table)):
            known = {key: float(own[row]) for key, own in values.items() if not np.isnan(own[row])}
            yield TargetRow(name, known, self.faults.get(row))

    def _given(self, name: str, standard: str = "") -> Given:
        return Given.of(self.table, name, self.origin, standard)

    def _check_axes(self) -> None:
        """Refuse positions whose names do not agree with the frame that the list states."""
        cores = {each.core for each in spellings(self.matched.get("l", ""), WANTED.vocabulary)}
        if cores & set(ANY_FRAME["l"].split()):
            column = self._given(self.matched["l"])
            frames = (_cells(self._given(name)) for name in rivals(self.matched, "equinox"))
            by_row = any(all(cell.lower().startswith("gal") for cell in each) for each in frames)
            name, description, remarks = column.said
            said = " ".join([name, description, *(m[0] for m in _OTHER_AXES.finditer(remarks))])
            stated = re.findall(r"\bgalactic|supergal|ecliptic", said.lower())
            if not by_row and set(stated) != {"galactic"}:
                raise InputError(f"{column.where}: its frame is not stated; if Galactic, name it l")
        elif "ra" in self.matched and not any(_LONGITUDE.fullmatch(stem(n)) for n in self.names):
            column = self._given(self.matched["ra"])
            if axes := _OTHER_AXES.search(column.said[2]):
                raise InputError(
                    f"{column.where}: is equatorial by its name, but a comment says {axes[0]!r}; "
                    "name Galactic positions l and b, or remove the comment"
                )

    def _check_parts(self, standard: str) -> None:
        """Refuse an angle of which the minutes, the seconds or the sign would go unused."""
        last = way.reads()[-1] if (way := plan(standard, self.matched)) else ""
        if last in ("", "b", "ra_s", "dec_s"):
            return
        column = self._given(self.matched[last])
        cells, after = _cells(column), list(self.names[self.names.index(column.name) + 1 :])
        part = rf"{standard[:2]}c?(d?s|ss|m|mm|(arc)?(min|sec)\w*)"
        left = [n for n in self.names if n not in self.used and re.fullmatch(part, squeezed(n))]
        left += [""] * (after[:2] == ["", ""])
        lost = left if all(re.fullmatch(r"[-+]?\d*", cell) for cell in cells) else []
        found = {s.standard: n for n in self.names for s in spellings(n, WANTED.vocabulary)}
        if standard == "dec" and "dec_sign" in found and "dec_d" not in found:
            # Beside decimal degrees, a column "sign" is more likely a significance.
            unsigned = all(re.match(r"\d+(\D\d+\D|$)|$", cell) for cell in cells)
            lost += [found["dec_sign"]] * unsigned
        if lost and any(cells):
            raise InputError(
                f"{column.where}: seems to be only a part of {standard}, beside {listed(lost)}; "
                "name the parts RAh, RAm, RAs, DE-, DEd, DEm and DEs"
            )

    def _beside(self, standard: str, name: str, role: str) -> list[Given]:
        self.used.update(found := companions(standard, name, role, self.names))
        return [self._given(each, f"{standard}_{role}") for each in found]

    def _angles(self, column: Given, standard: str) -> Floats:
        """A position, in any mix of decimal and sexagesimal cells, or one of its six parts."""
        if standard in INGREDIENTS:
            values, (low, high) = self._numbers(column, standard)[0], INGREDIENTS[standard].limits
            for row in np.flatnonzero(outside := (values < low) | (values > high)).tolist():
                self.faults.setdefault(row, f"{column.name}: must be from {low} to {high}")
            return np.where(outside, np.nan, values)
        text = pa.chunked_array([[_plain_angle(c, standard) for c in _cells(column)]], pa.string())
        in_parts = matching(text, SEXAGESIMAL)
        # Most rows over 24 show an RA in degrees. A few are slips, which must not move the others.
        angles = read_sexagesimal(text, standard, column.unit, column.where, slips=0.5)
        for row in np.flatnonzero(in_parts & np.isnan(angles)).tolist():
            why = f"is no sexagesimal {standard}" + ", or is over 24 hours" * (standard == "ra")
            self.faults.setdefault(row, f"{standard}: {text[row].as_py()[:40]!r} {why}")
        decimal = column._replace(values=pc.if_else(in_parts, "", text))
        units = next(map(_cells, self._beside(standard, column.name, "unit")), None)
        values, self.values[f"{standard}_error"] = self._numbers(decimal, standard, units)
        return np.where(in_parts, angles, values)

    def _read_prior(self, standard: str) -> bool:
        """Read a prior from the best of the columns that fit it. Says whether there is one."""
        columns = [self._given(name, standard) for name in rivals(self.matched, standard)]
        if standard == "r_half":
            major = {*map(squeezed, MAJOR_AXIS.split())}
            columns.sort(key=lambda each: (stem(each.name) not in major, is_length(each.unit)))
        if not (column := next((each for each in columns if may_serve(each, standard)), None)):
            return False
        check_unit(column, standard)
        units = next(map(_cells, self._beside(standard, column.name, "unit")), None)
        values, self.values[f"{standard}_error"] = self._numbers(column, standard, units)
        for flags in map(_cells, self._beside(standard, column.name, "limit")):
            values = np.where([bool(re.search("[<>≤≥]", flag)) for flag in flags], np.nan, values)
        unknown = is_placeholder(values) & (values < 0)
        if unknown.any() and standard != "position_angle":
            warn(f"{column.where}: placeholders such as {min(values[unknown]):g} count as missing")
            values = np.where(unknown, np.nan, values)
        self.values[standard] = values
        self._read_errors(standard, column.name, column.unit, units)
        if standard == "r_half" and is_circularised(column):
            # The circle has the area of the ellipse, so a = r / √(1 − ε).
            shape = np.clip(np.nan_to_num(self.values.get("ellipticity", 0.0)), 0, 0.99)
            for key in ("r_half", "r_half_error"):
                self.values[key] = self.values[key] / np.sqrt(1 - shape)
        self.used.add(column.name)
        shown = not units and not unit_in(column.name)
        self.priors[column.name] = (column.unit.strip("[]()") or UNITS[standard]) if shown else ""
        return True

    def _read_errors(
        self, standard: str, name: str, unit: str = "", units: list[str] | None = None
    ) -> None:
        """Errors without a unit have that of their value. A lower and an upper give their mean."""
        sizes = []
        for error in self._beside(standard, name, "error"):
            column = error._replace(unit=error.unit or unit)
            sizes.append(np.abs(self._numbers(column, standard, None if error.unit else units)[0]))
        if sizes:
            mean = np.ma.masked_invalid(sizes).mean(axis=0).filled(np.nan)
            self.values[f"{standard}_error"] = np.where(mean > 0, mean, np.nan)

    def _numbers(
        self, column: Given, standard: str, units: list[str] | None = None
    ) -> tuple[Floats, Floats]:
        """Values in the standard unit, and the errors that their cells give. A limit is NaN."""
        values, errors = np.full((2, len(self.table)), np.nan)
        cells = list(map(_plain_number, _cells(column)))
        if any(map(_CELL.fullmatch, cells)):
            # A wrong unit of the whole column is the fault of the file, and not of a row.
            self._scale(column.unit, standard, column.where, 1.0)
        distances = self.values.get("distance", np.full(len(cells), np.nan))
        for row, cell in enumerate(cells):
            try:
                if not (found := _CELL.fullmatch(cell)) and cell:
                    raise InputError(f"{standard}: {cell[:40]!r} is not a number")
                if re.search(self.odd_mark, cell):
                    raise InputError(f"{standard}: {cell!r} has another decimal mark than the rest")
                if found and not found["limit"]:
                    unit = found["unit"] or found["mark"] or (units and units[row]) or column.unit
                    scale = self._scale(unit, standard, standard, distances[row])
                    parts = found["value"], *re.findall(_NUMBER, found["errors"] or "")
                    values[row], *sizes = (float(each.replace(",", ".")) * scale for each in parts)
                    errors[row] = sum(sizes) / len(sizes) if sizes else np.nan
            except InputError as error:
                self.faults.setdefault(row, str(error))
        return values, errors

    def _scale(self, unit: str, standard: str, where: str, distance: float) -> float:
        """The factor to the standard unit. A size in pc needs the distance, in kpc."""
        if standard in INGREDIENTS:
            return unit_scale(unit, INGREDIENTS[standard].unit, where)
        if standard != "r_half" or not is_length(unit):
            return unit_scale(unit, UNITS[standard], where)
        if not distance > 0:
            warn(f"{self.origin}: a size in {unit} is left out where a target has no distance")
            return math.nan
        return 60 * math.degrees(unit_scale(unit, "kpc", where) / distance)
