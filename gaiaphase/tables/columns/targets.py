"""A user's list of targets. Its cells are read one by one, so a bad one spoils only its own row."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Floats
from gaiaphase.errors import InputError, log, warn
from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.columns.choice import listed, rivals
from gaiaphase.tables.columns.derived import Quantities
from gaiaphase.tables.columns.positions import SEXAGESIMAL, matching, read_sexagesimal
from gaiaphase.tables.columns.spellings import PLAIN, spellings, split_unit, squeezed
from gaiaphase.tables.columns.values import MISSING, Given, as_text, unit_scale
from gaiaphase.tables.formats import TableSource, origin_of, read_pieces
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
        for standard in _UNITS:
            for name in rivals(matched, standard):
                for role in _COMPANIONS:
                    matched |= {f"+{n}": n for n in _companions(standard, name, role, names)}
        return matched


_WANTED = _TargetColumns(("ra", "dec"), (*ALIASES, "p_field"), exact=False, aliases=ALIASES)


def _stem(name: str) -> str:
    return squeezed(split_unit(name)[0])


def _companions(standard: str, name: str, role: str, names: Sequence[str]) -> list[str]:
    stems = {squeezed(each) for each in f"{standard} {ALIASES[standard]}".split()}
    # An error may use another alias than its value, unless a column has that alias too.
    stems = {each for each in stems if len(each) > 1} - set(map(_stem, names))
    stems |= {_stem(name), squeezed(name), squeezed(name.rpartition(".")[0] or name)}
    pattern = _COMPANIONS[role].format(
        f"(?:{standard if standard in ('ra', 'dec') else '|'.join(stems)})"
    )
    found = [other for other in names if re.fullmatch(pattern, _stem(other))]
    # A column that is named only "err" or "unit" belongs to the one before it.
    after = names[names.index(name) + 1 :][:1]
    found += [
        n for n in after if _stem(n) in (role, role[:3]) and names.index(n) > names.index(name)
    ]
    own = (spellings(other, _WANTED.vocabulary) for other in found)
    return [n for n, ways in zip(found, own, strict=True) if all(w.family != PLAIN for w in ways)]


def read_targets(source: TableSource, most: int) -> list[TargetRow]:
    """The rows of a list of at most so many targets. Raises `InputError` if it cannot be used."""
    origin, rows = origin_of(source), list[TargetRow]()
    used, left = dict[str, str](), dict[str, None]()
    for table, matched, names in read_pieces(source, _WANTED):
        if len(rows) + len(table) > most:
            raise InputError(f"{origin}: has over {most:,} targets; split the list")
        rows += (reader := _Reader(table, dict(matched), names, origin)).rows()
        used |= reader.priors
        left |= dict.fromkeys(name for name in names if name and name not in reader.used)
    priors = ", ".join(f"{name} [{unit}]" if unit else name for name, unit in used.items())
    unused = f". Not used: {listed(list(left))}" if left else ""
    log.info(f"{origin}: {len(rows):,} targets, with priors from {priors or 'no column'}{unused}")
    if "p_field" in matched:
        warn(
            f"{origin}: seems to list a search's candidates. If these stars gave its values, they "
            "are no priors, and p_target is far too small: give the run in place of the table"
        )
    if re.search(rb"(?m)^#\d+[,;\t]\s*[\d.:]+[,;\t]", table.schema.metadata[b"remarks"]):
        warn(f"{origin}: lines such as #1,... are comments; put a name like that in quotes")
    return rows


class _Reader:
    """Reads one piece of a list, and keeps its faults and the columns that served."""

    def __init__(
        self, table: pa.Table, matched: dict[str, str], names: Sequence[str], origin: str
    ) -> None:
        self.table, self.matched, self.names, self.origin = table, matched, names, origin
        self.faults: dict[int, str] = {}
        self.used: set[str] = set()
        self.priors: dict[str, str] = {}
        self.values: dict[str, Floats] = {}
        numeric = [name for key, name in matched.items() if key in {*_UNITS, *INGREDIENTS}]
        text = " ".join(cell for name in numeric for cell in self._cells(self._given(name)))
        commas, points = (len(re.findall(rf"\d[{mark}]\d", text)) for mark in ",.")
        # Beside decimal commas, only a point before three digits can be taken for another thing.
        self.odd_mark = r"\d\.\d{3}(?!\d)" if commas > points else r"\d,\d"

    def rows(self) -> Iterator[TargetRow]:
        """The targets, with their faults."""
        quantities = Quantities(self.table, self.matched, self.origin, read=self._angles)
        self.values["ra"], self.values["dec"] = quantities.place
        self.used = {n for k, n in self.matched.items() if k in {"name", "equinox", *INGREDIENTS}}
        for standard in ("ra", "dec"):
            self._errors(standard, self.matched.get(standard, self.names[0]), "")
        self.used |= {self.matched[key] for key in ("ra", "dec") if key in self.matched}
        if not self._prior("distance") and self._prior("distance_modulus"):
            # d = 10^(μ/5 − 2) kpc, so that σ_d = d σ_μ ln(10) / 5.
            modulus, error = self._pop("distance_modulus")
            distance = self.values["distance"] = 10 ** (np.minimum(modulus, 99) / 5 - 2)
            self.values["distance_error"] = distance * error * math.log(10) / 5
        if not self._prior("ellipticity") and self._prior("axis_ratio"):
            ratio, self.values["ellipticity_error"] = self._pop("axis_ratio")
            self.values["ellipticity"] = 1 - ratio
        self._prior("position_angle")
        self._prior("r_half")
        named = "name" in self.matched
        names = self._cells(quantities.column("name")) if named else [""] * len(self.table)
        for row, name in enumerate(names):
            own = {key: float(column[row]) for key, column in self.values.items()}
            known = {key: value for key, value in own.items() if not math.isnan(value)}
            yield TargetRow(name, known, self.faults.get(row))

    def _given(self, name: str) -> Given:
        return Given.of(self.table, name, self.origin)

    def _pop(self, standard: str) -> tuple[Floats, Floats]:
        return self.values.pop(standard), self.values.pop(f"{standard}_error")

    def _cells(self, column: Given) -> list[str]:
        """A column as text, which is empty where a value is missing."""
        values = column.values
        try:
            values = values.cast(pa.float64()) if pa.types.is_floating(values.type) else values
            cells = values.cast(pa.string()).fill_null("").to_pylist()
        except pa.ArrowException:
            raise InputError(f"{column.where}: holds {values.type}, not text or numbers") from None
        cells = [plain_text(cell) if re.search(r"[\\$]|[_^]\{", cell) else cell for cell in cells]
        return ["" if re.match(MISSING, cell.strip()) else cell.strip() for cell in cells]

    def _angles(self, column: Given, standard: str) -> Floats:
        """A position or one of its parts, in any mix of decimal and sexagesimal cells."""
        text = as_text(pa.chunked_array([self._cells(column)], pa.string()))
        if standard in INGREDIENTS:
            values, (low, high) = self._numbers(column, standard)[0], INGREDIENTS[standard].limits
            for row in np.flatnonzero((values < low) | (values > high)).tolist():
                self.faults.setdefault(row, f"{column.name}: must be from {low} to {high}")
            return np.where((values < low) | (values > high), np.nan, values)
        own = matching(text, SEXAGESIMAL)
        # Most rows over 24 show an RA in degrees. A few are slips, which must not move the others.
        angles = read_sexagesimal(text, standard, column.unit, column.where, slips=0.5)
        for row in np.flatnonzero(own & np.isnan(angles)).tolist():
            why = f"is no sexagesimal {standard}" + ", or is over 24 hours" * (standard == "ra")
            self.faults.setdefault(row, f"{standard}: {text[row].as_py()[:40]!r} {why}")
        if own.any() and re.search(r"(?i)[hd]\W?m+\W?s|[′']|^\W*h", column.unit):
            column = column._replace(unit="")  # It describes the sexagesimal cells.
        decimal = pa.chunked_array([np.where(own, "", text.fill_null("").to_pylist())], pa.string())
        values, self.values[f"{standard}_error"] = self._numbers(
            column._replace(values=decimal), standard
        )
        return np.where(own, angles, values)

    def _prior(self, standard: str) -> bool:
        """Read a prior from the best of the columns that fit it. Says whether there is one."""
        columns = [self._with_unit(standard, name) for name in rivals(self.matched, standard)]
        doubtful, major = ({*map(squeezed, names.split())} for names in (_NEED_A_UNIT, _MAJOR_AXIS))
        columns = [
            column for column in columns if column.unit or _stem(column.name) not in doubtful
        ]
        if standard == "r_half":
            columns.sort(key=lambda each: (_stem(each.name) not in major, _is_length(each.unit)))
        if not columns:
            return False
        column, units, limits = columns[0], None, None
        for name in self._beside(standard, column.name, "unit"):
            units = self._cells(self._given(name))
        values, errors = self._numbers(column, standard, units)
        for name in self._beside(standard, column.name, "limit"):
            limits = [bool(re.search("[<>≤≥]", cell)) for cell in self._cells(self._given(name))]
            values = np.where(limits, np.nan, values)
        self.values[standard], self.values[f"{standard}_error"] = values, errors
        self._errors(standard, column.name, column.unit, units)
        if standard == "r_half" and re.search(r"(?i)azimuth|circulari[sz]ed", column.said[1]):
            # The circle has the area of the ellipse, so a = r / √(1 − ε).
            shape = np.clip(np.nan_to_num(self.values.get("ellipticity", 0.0)), 0, 0.99)
            for key in ("r_half", "r_half_error"):
                self.values[key] = self.values[key] / np.sqrt(1 - shape)
        self.used.add(column.name)
        self.priors[column.name] = "" if units else column.unit.strip("[]()") or _UNITS[standard]
        return True

    def _with_unit(self, standard: str, name: str) -> Given:
        """A column, with the unit that its description or a comment gives if it has no other."""
        column = self._given(name)
        if column.unit or standard not in _IN_WORDS:
            return column
        words, units = _IN_WORDS[standard]
        pattern = rf"(?i)(?:\A@|\b(?:{re.escape(name)}|{words})\b)[^,;\n]*?(?:\bin |[\[(])({units})"
        found = re.search(pattern, "@{}\n{}".format(*column.said[1:]))
        return column._replace(unit=found[1]) if found else column

    def _beside(self, standard: str, name: str, role: str) -> list[str]:
        found = [
            n for n in _companions(standard, name, role, self.names) if n in self.table.schema.names
        ]
        self.used.update(found)
        return found

    def _errors(self, standard: str, name: str, unit: str, units: list[str] | None = None) -> None:
        """Read the columns of a value's errors. A lower and an upper one give their mean."""
        sizes = []
        for error in map(self._given, self._beside(standard, name, "error")):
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
        if any(cells := self._cells(column)):
            self._scale(column.unit, standard, column.where, 0)  # A wrong one spoils the file.
        for row, cell in enumerate(cells):
            found = _CELL.fullmatch(re.sub("[−–—]", "-", cell).removeprefix("'"))
            try:
                if cell and not found:
                    raise InputError(f"{standard}: {cell[:40]!r} is not a number")
                if re.search(self.odd_mark, cell):
                    raise InputError(f"{standard}: {cell!r} has another decimal mark than the rest")
                if found and not found["limit"]:
                    unit = found["unit"] or found["mark"] or (units and units[row]) or column.unit
                    scale = self._scale(unit, standard, standard, row)
                    sizes = re.findall(_NUMBER, (found["errors"] or "").replace(",-", " "))
                    values[row] = float(found["value"].replace(",", ".")) * scale
                    if sizes := [float(size.replace(",", ".")) * scale for size in sizes]:
                        errors[row] = sum(sizes) / len(sizes)
            except InputError as error:
                self.faults.setdefault(row, str(error))
        return values, errors

    def _scale(self, unit: str, standard: str, where: str, row: int) -> float:
        """The factor to the standard unit. For a size in pc it takes the row's distance."""
        if standard != "r_half" or not _is_length(unit):
            target = INGREDIENTS[standard].unit if standard in INGREDIENTS else _UNITS[standard]
            return unit_scale(unit, target, where)
        distance = self.values["distance"][row] if "distance" in self.values else math.nan
        if not distance > 0:
            warn(f"{self.origin}: a size in {unit} is left out where a target has no distance")
        return unit_scale(unit, "kpc", where) / (distance or math.nan) * math.degrees(60)


def _is_length(unit: str) -> bool:
    return bool(re.search(r"(?i)pc|parsec", unit))
