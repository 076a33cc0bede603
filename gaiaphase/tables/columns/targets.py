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
from gaiaphase.tables.columns.choice import EXTRA, RIVAL, listed, rivals
from gaiaphase.tables.columns.derived import Quantities, plan
from gaiaphase.tables.columns.positions import SEXAGESIMAL, matching, read_sexagesimal
from gaiaphase.tables.columns.spellings import PLAIN, spellings, split_unit, squeezed, unit_in
from gaiaphase.tables.columns.values import MISSING, Given, is_placeholder
from gaiaphase.tables.formats import TableSource, origin_of, read_pieces
from gaiaphase.tables.formats.pieces import Piece
from gaiaphase.tables.formats.sheets import plain_text
from gaiaphase.tables.stars import INGREDIENTS
from gaiaphase.tables.units import ANGLE, UNIT, is_length, unit_scale


def _joined(firsts: str, seconds: str) -> str:
    return " ".join(map("_".join, product(firsts.split(), seconds.split())))


def _centre(names: str) -> str:
    """The names of a coordinate with a word that does not change its meaning."""
    before = "target object obj centre center cen mean coord s"
    after = "0 c centre center cen target object obj fit mean decimal dd sex str"
    return f"{_joined(names, after)} {_joined(before, names)}"


_OBJECTS = "target object obj targ galaxy gal dwarf satellite cluster candidate"
_MAJOR_AXIS = "a_h a_half r_h_major r_half_major r_h_maj"
_NEED_A_UNIT = {
    "r_half": "r_1/2 r½ a_1/2 r_e r_eff r_50 hlr r_hl r_p r_plummer effective_radius",
    "distance": "d_sun d_odot r_sun r_odot d_helio d_hel r_helio d",
    "distance_modulus": "mu μ mod",
    "position_angle": "theta θ",
}
"""These names have other meanings or units too, so they serve only with a stated unit that fits."""
ALIASES = {
    "name": f"target object {_joined(f'{_OBJECTS} source system simbad field', 'name')} main_id "
    f"identifier {_OBJECTS} dwarf_galaxy dsph system designation id key {_joined(_OBJECTS, 'id')} "
    "names source typed_ident label field",
    "ra": f"alpha α {_centre('ra alpha')} ra_d",
    "dec": f"delta δ {_centre('dec delta')}",
    "equinox": "frame radesys coosys coordsys coord_system coord_frame ref_frame coord_equinox "
    "equ eqx epoch",
    "distance": f"dist heliocentric_distance distance_distance {_NEED_A_UNIT['distance']}",
    "distance_modulus": "dist_mod dmod modulus (m-M)_0 (m-M)_o m-M dm "
    + _NEED_A_UNIT["distance_modulus"],
    "ellipticity": "ellip ell epsilon eps ε 1-b/a e=1-b/a",
    "axis_ratio": "b/a a/b",
    "position_angle": f"pa pos_ang pos_angle {_NEED_A_UNIT['position_angle']}",
    "r_half": f"{_MAJOR_AXIS} r_half r_h half_light_radius {_NEED_A_UNIT['r_half']}",
}
_ANY_FRAME = {"l": "lon long longitude", "b": "lat latitude"}
"""These serve only if the list says that they are Galactic."""
_OTHER_MEANING = {
    "distance": r"galactocentric|projected|(from|to) (the )?((galactic )?cent|M ?31|LMC|host)",
    "r_half": "diameter",
    "ellipticity": r"^axi\w+ ratio|eccentricity",
}
"""A column that is described in these words is not the prior that its name suggests."""
_UNITS = {"ra": "deg", "dec": "deg", "distance": "kpc", "distance_modulus": "mag"}
_UNITS |= {"ellipticity": "", "axis_ratio": "", "position_angle": "deg", "r_half": "arcmin"}
_COMPANIONS = {
    "error": r"(e|err|error|sig|sigma|σ|unc){0}"
    r"|{0}(minus|plus)?(e[mp]?|err(or)?|unc\w*|sig(ma)?|std)(lo\w*|hi\w*|up\w*|[mplu12]|minus|plus)?",
    "unit": r"{0}units?|(units?|x){0}",
    "limit": r"l{0}|{0}(lim|limit|flag)",
}
"""The names of the columns that say more about the one named {0}, in lower case."""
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


class _TargetColumns(Wanted):
    """Matches also the columns that hold a value's errors, its unit, or the sign of a limit."""

    def match(self, names: Sequence[str], origin: str) -> dict[str, str]:
        matched = super().match(names, origin)
        if "name" not in matched and list(names[:1]) == [""]:  # The index of a pandas frame.
            matched["name"] = ""
        # Beside a better name, a column "system" may hold the frame.
        matched |= {
            f"equinox{RIVAL}": n for n in rivals(matched, "name")[1:] if _stem(n) == "system"
        }
        for standard, role in product(_UNITS, _COMPANIONS):
            for name in rivals(matched, standard) or [standard]:
                matched |= {EXTRA + n: n for n in _companions(standard, name, role, names)}
        return matched


_WANTED = _TargetColumns(
    ("ra", "dec"),
    (*ALIASES, "p_field"),
    exact=False,
    aliases=ALIASES | _ANY_FRAME | {"dec_sign": "sign"},
)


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
    if units := [name for name in unused if _stem(name).endswith(("unit", "units"))]:
        warn(
            f"{origin}: {listed(units)} is not used; if it is a prior's unit, name it as in rh_unit"
        )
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


def _companions(standard: str, name: str, role: str, names: Sequence[str]) -> list[str]:
    """The columns that have this role for the value in the column `name`."""
    # An error may go by another alias than its value, unless a column has that alias too.
    stems = {squeezed(each) for each in (standard, *ALIASES[standard].split()) if len(each) > 1}
    stems |= {"size", "radius"} if (standard, role) == ("r_half", "unit") else set()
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


def _may_serve(column: Given, standard: str) -> bool:
    """Whether a column's unit and description leave it the meaning that its name suggests."""
    about = column.said[1].lower()
    if re.search(f"(?i){_OTHER_MEANING.get(standard, '$.')}", about) and "helio" not in about:
        return False
    if standard == "distance" and re.fullmatch(rf"(?i)\W*({ANGLE})\W*|['′\"]+", column.unit):
        return False  # SIMBAD's distance from the centre of a query, or a diameter.
    if _stem(column.name) not in map(squeezed, _NEED_A_UNIT.get(standard, "").split()):
        return True
    fitting = {"distance_modulus": r"^\W*mag\W*$", "position_angle": "deg|rad|°"}.get(standard, ".")
    return bool(re.search(f"(?i){fitting}", column.unit))


def _is_circularised(column: Given) -> bool:
    """Whether a size is said to be the radius of a circle, and not the semi-major axis."""
    name, description, remarks = column.said
    found = re.search(rf"\b{re.escape(split_unit(column.name)[0])}\b[^;.\n]*", remarks)
    # A sentence that names both kinds of size may be about either.
    sentence = found[0] if found and not re.search(r"(?i)\bnot\b|major", found[0]) else ""
    return bool(re.search(r"(?i)azimuth|circulari[sz]ed", f"{name} {description} {sentence}"))


def _check_unit(column: Given, standard: str) -> None:
    """Refuse a unit that the column's name contradicts, and warn of one that may be meant."""
    if standard == "ellipticity" and re.fullmatch(r"\W*(b/a|a/b)\W*", column.unit):
        raise InputError(f"{column.where}: is no ellipticity, 1 - b/a; name a ratio axis_ratio")
    if standard not in ("r_half", "distance"):
        return
    if column.unit and re.fullmatch(f"(?i){UNIT}", named := unit_in(column.name)):
        target = "kpc" if is_length(column.unit) else "arcmin"
        if len({unit_scale(each, target, column.where) for each in (named, column.unit)}) > 1:
            raise InputError(f"{column.where}: its name contradicts its unit, {column.unit!r}")
    other = re.search(r"(?i)arc ?sec" if standard == "r_half" else r"\bM?pc\b", column.said[2])
    if other and not column.unit:
        warn(f"{column.where}: is taken to be in {_UNITS[standard]}, but a comment says {other[0]}")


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
        numeric = (name for key, name in self.matched.items() if key in {*_UNITS, *INGREDIENTS})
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
            # A ratio above 1 is a/b.
            factor = np.maximum(ratio := values.pop("axis_ratio"), 1) ** -2.0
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
        cores = {each.core for each in spellings(self.matched.get("l", ""), _WANTED.vocabulary)}
        if cores & set(_ANY_FRAME["l"].split()):
            column = self._given(self.matched["l"])
            frames = (_cells(self._given(name)) for name in rivals(self.matched, "equinox"))
            by_row = any(all(cell.lower().startswith("gal") for cell in each) for each in frames)
            name, description, remarks = column.said
            said = " ".join([name, description, *(m[0] for m in _OTHER_AXES.finditer(remarks))])
            stated = re.findall(r"\bgalactic|supergal|ecliptic", said.lower())
            if not by_row and set(stated) != {"galactic"}:
                raise InputError(f"{column.where}: its frame is not stated; if Galactic, name it l")
        elif "ra" in self.matched and not any(_LONGITUDE.fullmatch(_stem(n)) for n in self.names):
            column = self._given(self.matched["ra"])
            if axes := _OTHER_AXES.search(column.said[2]):
                raise InputError(
                    f"{column.where}: is equatorial by its name, but a comment says {axes[0]!r}; "
                    "name Galactic positions l and b, or remove the comment"
                )

    def _check_parts(self, standard: str) -> None:
        """Refuse an angle of which the minutes, the seconds or the sign would go unused."""
        if (way := plan(standard, self.matched)) is None or way.reads()[-1] in (
            "b",
            "ra_s",
            "dec_s",
        ):
            return
        column = self._given(self.matched[way.reads()[-1]])
        cells, after = _cells(column), list(self.names[self.names.index(column.name) + 1 :])
        part = rf"{standard[:2]}c?(d?s|ss|m|mm|(arc)?(min|sec)\w*)"
        left = [n for n in self.names if n not in self.used and re.fullmatch(part, squeezed(n))]
        left += [""] * (after[:2] == ["", ""])
        lost = left if all(re.fullmatch(r"[-+]?\d*", cell) for cell in cells) else []
        found = {s.standard: n for n in self.names for s in spellings(n, _WANTED.vocabulary)}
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
        self.used.update(found := _companions(standard, name, role, self.names))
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
            major = {*map(squeezed, _MAJOR_AXIS.split())}
            columns.sort(key=lambda each: (_stem(each.name) not in major, is_length(each.unit)))
        if not (column := next((each for each in columns if _may_serve(each, standard)), None)):
            return False
        _check_unit(column, standard)
        units = next(map(_cells, self._beside(standard, column.name, "unit")), None)
        values, self.values[f"{standard}_error"] = self._numbers(column, standard, units)
        for flags in map(_cells, self._beside(standard, column.name, "limit")):
            values = np.where([bool(re.search("[<>≤≥]", flag)) for flag in flags], np.nan, values)
        if (
            standard != "position_angle"
            and (unknown := is_placeholder(values) & (values < 0)).any()
        ):
            warn(
                f"{column.where}: placeholders such as {values[unknown][0]:g} are taken as missing"
            )
            values = np.where(unknown, np.nan, values)
        self.values[standard] = values
        self._read_errors(standard, column.name, column.unit, units)
        if standard == "r_half" and _is_circularised(column):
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
            return unit_scale(unit, _UNITS[standard], where)
        if not distance > 0:
            warn(f"{self.origin}: a size in {unit} is left out where a target has no distance")
            return math.nan
        return 60 * math.degrees(unit_scale(unit, "kpc", where) / distance)
