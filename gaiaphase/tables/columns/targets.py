"""A user's list of targets. Its cells are read one by one, so a bad one spoils only its own row."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.arrays import Floats
from gaiaphase.errors import InputError, log, warn
from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.columns.choice import EXTRA, listed, rivals
from gaiaphase.tables.columns.derived import Quantities
from gaiaphase.tables.columns.positions import SEXAGESIMAL, matching, read_sexagesimal
from gaiaphase.tables.columns.spellings import PLAIN, spellings, split_unit, squeezed, unit_in
from gaiaphase.tables.columns.values import MISSING, Given, unit_scale
from gaiaphase.tables.formats import TableSource, origin_of, read_pieces
from gaiaphase.tables.formats.pieces import Piece
from gaiaphase.tables.formats.sheets import plain_text
from gaiaphase.tables.stars import INGREDIENTS

_MAJOR_AXIS = "a_h a_half r_h_major r_half_major"
_NEED_A_UNIT = (
    "r_1/2 a_1/2 r_e r_eff r_50 hlr d d_sun d_odot r_sun r_odot d_helio d_hel r_helio theta θ"
)
"""These names are common in other units than ours too, so they serve only with a stated one."""
ALIASES = {
    "name": "target object target_name object_name obj_name main_id identifier galaxy_name galaxy "
    "dwarf_name dwarf satellite system cluster candidate source_name designation id key",
    "ra": "alpha α ra_0 alpha_0 ra_centre ra_center ra_cen ra_c target_ra ra_target",
    "dec": "delta δ dec_0 delta_0 dec_centre dec_center dec_cen dec_c target_dec dec_target",
    "equinox": "frame radesys coosys epoch",
    "distance": "dist heliocentric_distance d_sun d_odot r_sun r_odot d_helio d_hel r_helio d",
    "distance_modulus": "dist_mod dmod modulus (m-M)_0 m-M dm",
    "ellipticity": "ellip ell epsilon eps ε 1-b/a e=1-b/a",
    "axis_ratio": "b/a",
    "position_angle": "pa pos_ang pos_angle theta θ",
    "r_half": f"{_MAJOR_AXIS} r_half r_h half_light_radius r_1/2 a_1/2 r_e r_eff r_50 hlr",
}
_UNITS = {"ra": "deg", "dec": "deg", "distance": "kpc", "distance_modulus": "mag"}
_UNITS |= {"ellipticity": "", "axis_ratio": "", "position_angle": "deg", "r_half": "arcmin"}
_COMPANIONS = {
    "error": r"(e|err|error|sig|sigma|unc){0}"
    r"|{0}(minus|plus)?(e[mp]?|err(or)?|unc\w*|sig(ma)?)(lo\w*|hi\w*|up\w*|[mplu12]|minus|plus)?",
    "unit": r"{0}units?",
    "limit": r"l{0}|{0}(lim|limit|flag)",
}
"""The names of the columns that say more about the one named {0}, in lower case."""
_IN_WORDS = {
    "r_half": ("sizes?|radi(?:us|i)", "arc ?(?:min|sec)|deg|k?pc|parsec"),
    "distance": ("distances?", "[km]?pc|parsec"),
}
"""What a sentence may call a column, and the units that it may give it."""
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


class _TargetColumns(Wanted):
    """Matches also the columns that hold a value's errors, its unit, or the sign of a limit."""

    def match(self, names: Sequence[str], origin: str) -> dict[str, str]:
        matched = super().match(names, origin)
        for standard, role in product(_UNITS, _COMPANIONS):
            for name in rivals(matched, standard) or [standard]:
                matched |= {EXTRA + n: n for n in _companions(standard, name, role, names)}
        return matched


_WANTED = _TargetColumns(("ra", "dec"), (*ALIASES, "p_field"), exact=False, aliases=ALIASES)


def read_targets(source: TableSource, most: int) -> list[TargetRow]:
    """The rows of a list of at most so many targets. Raises `InputError` if it cannot be used."""
    origin, rows = origin_of(source), list[TargetRow]()
    priors, unused = dict[str, str](), dict[str, None]()
    for piece in read_pieces(source, _WANTED):
        if len(rows) + len(piece.table) > most:
            raise InputError(f"{origin}: has over {most:,} targets; split the list")
        reader = _Reader(piece, origin)
        rows += reader.rows()
        priors |= reader.priors
        unused |= dict.fromkeys(name for name in piece.names if name and name not in reader.used)
    used = ", ".join(f"{name} [{unit}]" if unit else name for name, unit in priors.items())
    left = f". Not used: {listed(list(unused))}" if unused else ""
    log.info(f"{origin}: {len(rows):,} targets, with priors from {used or 'no column'}{left}")
    if "p_field" in piece.matched:
        warn(
            f"{origin}: seems to list a search's candidates. If these stars gave its values, they "
            "are no priors, and p_target is far too small: give the run in place of the table"
        )
    if re.search(rb"(?m)^#\d+[,;\t]\s*[\d.:]+[,;\t]", piece.table.schema.metadata[b"remarks"]):
        warn(f"{origin}: lines such as #1,... are comments; put a name like that in quotes")
    return rows


def _stem(name: str) -> str:
    return squeezed(split_unit(name)[0])


def _is_length(unit: str) -> bool:
    return bool(re.search(r"(?i)pc|parsec", unit))


def _companions(standard: str, name: str, role: str, names: Sequence[str]) -> list[str]:
    """The columns that have this role for the value in the column `name`."""
    # An error may go by another alias than its value, unless a column has that alias too.
    stems = {squeezed(each) for each in (standard, *ALIASES[standard].split()) if len(each) > 1}
    stems -= set(map(_stem, names))
    stems |= {_stem(name), squeezed(name), squeezed(name.rpartition(".")[0] or name)}
    # The errors of RAs or RAJ2000 may be in seconds of time, and may lack the factor cos(Dec).
    stems = {standard} if standard in ("ra", "dec") else stems
    pattern = _COMPANIONS[role].format(f"(?:{'|'.join(stems)})")
    found = [other for other in names if re.fullmatch(pattern, _stem(other))]
    # A column that is named only "err" or "unit" belongs to the one before it.
    bare = (each for each in dict.fromkeys(names[1:]) if _stem(each) in (role, role[:3]))
    found += [each for each in bare if names[names.index(each) - 1] == name]
    return [n for n in found if all(s.family != PLAIN for s in spellings(n, _WANTED.vocabulary))]


def _cells(column: Given) -> list[str]:
    """A column as text, which is empty where a value is missing."""
    values = column.values
    try:
        values = values.cast(pa.float64()) if pa.types.is_floating(values.type) else values
        cells = values.cast(pa.string()).fill_null("").to_pylist()
    except pa.ArrowException:
        raise InputError(f"{column.where}: holds {values.type}, not text or numbers") from None
    return ["" if re.match(MISSING, cell.strip()) else cell.strip() for cell in cells]


def _number_cells(column: Given) -> list[str]:
    """The same without LaTeX's markup, superscripts, typographic dashes and a leading quote."""
    cells = (plain_text(cell) if re.search(r"[\\$^]", cell) else cell for cell in _cells(column))
    cells = (unicodedata.normalize("NFKC", cell).removeprefix("'") for cell in cells)
    return ["" if re.match(MISSING, cell) else re.sub("[−–—]", "-", cell) for cell in cells]


def _with_stated_unit(column: Given, standard: str) -> Given:
    """A column with the unit that its description or a comment gives, if it has no other."""
    if standard not in _IN_WORDS:
        return column
    words, units = _IN_WORDS[standard]
    if column.unit:
        named = re.search(f"(?i){units}", unit_in(column.name))
        target = "kpc" if _is_length(column.unit) else "arcmin"
        if (
            named
            and len({unit_scale(u, target, column.where) for u in (named[0], column.unit)}) > 1
        ):
            raise InputError(f"{column.where}: its name contradicts its unit, {column.unit!r}")
        return column
    _, description, remarks = column.said
    stating = rf"[^,;\n]*?(?:\bin |[\[(]|[:=] ?)({units})"
    sentence = re.search(rf"(?i)\b(?:{re.escape(column.name)}|{words})\b{stating}", remarks)
    if found := re.match(f"(?i){stating}", description) or sentence:
        return column._replace(unit=found[1])
    if other := re.search(r"(?i)arc ?sec" if standard == "r_half" else r"\bM?pc\b", remarks):
        warn(f"{column.where}: is taken to be in {_UNITS[standard]}, but a comment says {other[0]}")
    return column


class _Reader:
    """Reads one piece of a list, and keeps its faults and the columns that served."""

    def __init__(self, piece: Piece, origin: str) -> None:
        (self.table, self.matched, self.names), self.origin = piece, origin
        self.values: dict[str, Floats] = {}
        self.faults: dict[int, str] = {}
        self.priors: dict[str, str] = {}
        """The unit of each column that gave a prior."""
        always = {"name", "equinox", "ra", "dec", *INGREDIENTS}
        self.used = {name for key, name in self.matched.items() if key in always}
        numeric = (name for key, name in self.matched.items() if key in {*_UNITS, *INGREDIENTS})
        text = "\n".join(cell for name in numeric for cell in _cells(self._given(name)))
        commas, points = (len(re.findall(rf"(?m)^\W?\d+[{mark}]\d", text)) for mark in ",.")
        # Where commas are the rule, a point is in doubt only if it could separate thousands.
        self.odd_mark = r"\d\.\d{3}(?!\d)" if commas > points else r"\d,\d"

    def rows(self) -> Iterator[TargetRow]:
        """The targets, with their faults."""
        values = self.values
        quantities = Quantities(self.table, self.matched, self.origin, read=self._angles)
        values["ra"], values["dec"] = quantities.place
        for standard in ("ra", "dec"):
            self._read_errors(standard, self.matched.get(standard, standard))
        if not self._read_prior("distance") and self._read_prior("distance_modulus"):
            # d = 10^(μ/5 − 2) kpc, so that σ_d = d σ_μ ln(10) / 5.
            values["distance"] = 10 ** (np.minimum(values.pop("distance_modulus"), 99) / 5 - 2)
            share = values.pop("distance_modulus_error") * math.log(10) / 5
            values["distance_error"] = values["distance"] * share
        if not self._read_prior("ellipticity") and self._read_prior("axis_ratio"):
            values["ellipticity"] = 1 - values.pop("axis_ratio")
            values["ellipticity_error"] = values.pop("axis_ratio_error")
        self._read_prior("position_angle")
        self._read_prior("r_half")
        names = _cells(quantities.column("name")) if "name" in self.matched else None
        for row, name in enumerate(names or [""] * len(self.table)):
            known = {key: float(own[row]) for key, own in values.items() if not np.isnan(own[row])}
            yield TargetRow(name, known, self.faults.get(row))

    def _given(self, name: str) -> Given:
        return Given.of(self.table, name, self.origin)

    def _beside(self, standard: str, name: str, role: str) -> list[Given]:
        self.used.update(found := _companions(standard, name, role, self.names))
        return [self._given(each) for each in found]

    def _angles(self, column: Given, standard: str) -> Floats:
        """A position, in any mix of decimal and sexagesimal cells, or one of its six parts."""
        if standard in INGREDIENTS:
            values, (low, high) = self._numbers(column, standard)[0], INGREDIENTS[standard].limits
            for row in np.flatnonzero(outside := (values < low) | (values > high)).tolist():
                self.faults.setdefault(row, f"{column.name}: must be from {low} to {high}")
            return np.where(outside, np.nan, values)
        text = pa.chunked_array([_number_cells(column)], pa.string())
        in_parts = matching(text, SEXAGESIMAL)
        # Most rows over 24 show an RA in degrees. A few are slips, which must not move the others.
        angles = read_sexagesimal(text, standard, column.unit, column.where, slips=0.5)
        for row in np.flatnonzero(in_parts & np.isnan(angles)).tolist():
            why = f"is no sexagesimal {standard}" + ", or is over 24 hours" * (standard == "ra")
            self.faults.setdefault(row, f"{standard}: {text[row].as_py()[:40]!r} {why}")
        decimal = column._replace(values=pc.if_else(in_parts, "", text))
        values, self.values[f"{standard}_error"] = self._numbers(decimal, standard)
        return np.where(in_parts, angles, values)

    def _read_prior(self, standard: str) -> bool:
        """Read a prior from the best of the columns that fit it. Says whether there is one."""
        doubtful, major = ({*map(squeezed, names.split())} for names in (_NEED_A_UNIT, _MAJOR_AXIS))
        columns = [self._given(name) for name in rivals(self.matched, standard)]
        if standard == "r_half":
            columns.sort(key=lambda each: (_stem(each.name) not in major, _is_length(each.unit)))
        stated = (_with_stated_unit(each, standard) for each in columns)
        column = next(
            (each for each in stated if each.unit or _stem(each.name) not in doubtful), None
        )
        if column is None:
            return False
        units = next(map(_cells, self._beside(standard, column.name, "unit")), None)
        values, self.values[f"{standard}_error"] = self._numbers(column, standard, units)
        for flags in map(_cells, self._beside(standard, column.name, "limit")):
            values = np.where([bool(re.search("[<>≤≥]", flag)) for flag in flags], np.nan, values)
        self.values[standard] = values
        self._read_errors(standard, column.name, column.unit, units)
        if standard == "r_half" and re.search(r"(?i)azimuth|circulari[sz]ed", column.said[1]):
            # The circle has the area of the ellipse, so a = r / √(1 − ε).
            shape = np.clip(np.nan_to_num(self.values.get("ellipticity", 0.0)), 0, 0.99)
            for key in ("r_half", "r_half_error"):
                self.values[key] = self.values[key] / np.sqrt(1 - shape)
        self.used.add(column.name)
        shown = not units and not unit_in(column.name)
        self.priors[column.name] = (column.unit.strip("[]()") or _UNITS[standard]) if shown else ""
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
        cells = _number_cells(column)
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
        if standard != "r_half" or not _is_length(unit):
            return unit_scale(unit, _UNITS[standard], where)
        if not distance > 0:
            warn(f"{self.origin}: a size in {unit} is left out where a target has no distance")
            return math.nan
        return 60 * math.degrees(unit_scale(unit, "kpc", where) / distance)
