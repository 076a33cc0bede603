"""Positions as people write them: sexagesimal, in one column, and in other frames than ICRS."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.arrays import Bools, Floats
from gaiaphase.errors import InputError, warn

if TYPE_CHECKING:
    from gaiaphase.tables.columns.values import Given

SEXAGESIMAL = r"^\s*[-+−–—]?\s*\d+(\s*[:hHdD°º]\s*\d|\s+\d+(\s*[:mM'′’]|\s+\d|[.,]\d*\s*$|\s*$))"
_WHOLE = (
    r"(?i)^(?P<sign>[-+−–—]?)\s*(?P<whole>\d{1,3})\s*(?P<mark>[:hd°º\s])\s*"
    r"(?:(?P<minutes>\d{1,2})\s*[:m'′’\s]\s*(?P<seconds>\d{1,2}(?:[.,]\d*)?)\s*[s\"″”′]*"
    r"|(?P<fraction>\d{1,2}(?:[.,]\d*)?)\s*[m′’]?)$"
)
_SYSTEM = r"(?i)icrs|fk[45](?:noeterms)?|(?<==)(?:[ghci][cit]rs|te[mt]e|precessed\w+|apparent)\b"
_OTHER_AXES = r"(?i)[(=]\s*(gal|ecl|supergal)(?:actic|iptic)?\b"
_YEAR = r"(?:1[89]|20)\d\d(?:\.\d*)?(?![-+]?\d)"
_POSITIONS = r"(?i:coordinates|coords|positions|ascension|declination)"
_FORMER = re.compile(
    rf"(?i)(precessed|converted|transformed) from (fk4 )?(fk4|[bj]?{_YEAR})"
    rf"|[bj]{_YEAR}(?=[a-z ,]* (precessed|converted|transformed) to)"
)
"""The frame that the positions no longer have."""
_GAIA_EPOCHS = (2015, 2015.5, 2016, 2017.5)


class Frame(NamedTuple):
    """A frame in Astropy's words."""

    name: str
    equinox: str = ""


def matching(text: pa.ChunkedArray, pattern: str) -> Bools:
    """Which cells have this pattern in them."""
    return np.asarray(pc.match_substring_regex(text, pattern).cast(pa.float64()).to_numpy() == 1)


def is_sexagesimal(column: pa.ChunkedArray) -> bool:
    """Whether a column is text that starts with angles such as 17:19:42.66 or +57 26 15.6."""
    is_text = re.search("string|binary", str(column.type)) and not pa.types.is_nested(column.type)
    return bool(is_text and matching(column.drop_null()[:1000], SEXAGESIMAL).any())


def read_sexagesimal(
    text: pa.ChunkedArray, standard: str, unit: str, where: str, slips: float = 0.05
) -> Floats:
    """Degrees of "ra" or "dec", with NaN for every cell that is no such angle.

    RA is in hours unless it is marked as degrees, or a larger share of it than `slips` exceeds 24.
    """
    parts = pc.extract_regex(text, _WHOLE)

    def number(name: str) -> Floats:
        digits = pc.replace_substring(pc.struct_field(parts, name), ",", ".")
        digits = pc.replace_substring_regex(digits, "^$", "0")
        return np.asarray(digits.cast(pa.float64()).to_numpy())

    minutes, seconds = number("minutes") + number("fraction"), number("seconds")
    size, marks = number("whole") + minutes / 60 + seconds / 3600, pc.struct_field(parts, "mark")
    hours, unmarked = matching(marks, "[hH]"), matching(marks, r"[:\s]")
    if standard == "ra" and unmarked.any():
        stated = re.search(r"(?i)deg|\bd+\W*m+\W*s", unit)
        large = (size[unmarked] > 24).mean() > slips
        if stated and not large:
            raise InputError(
                f"{where}: is sexagesimal with the unit {unit!r}, and could be hours or degrees; "
                "give it the unit h, or save decimal degrees"
            )
        if large and not stated:
            warn(f"{where}: is sexagesimal and exceeds 24, so it is taken as degrees, not hours")
        hours |= unmarked & ~large
    # Rounding writes 60.0 seconds.
    bad = (minutes > 60) | (seconds > 60) | (hours & ((size > 24) | (standard == "dec")))
    bad |= matching(text, r"[:\s][\d.]+\s*S$")  # This means south, not seconds.
    signed = np.where(matching(pc.struct_field(parts, "sign"), "[-−–—]"), -size, size)
    return np.where(bad, np.nan, signed * np.where(hours, 15, 1))


def read_signs(column: pa.ChunkedArray, where: str) -> Floats:
    """-1 and 1 from the sign column of a machine-readable table, where a blank is a plus."""
    text = pc.utf8_trim_whitespace(column.cast(pa.string())).fill_null("")
    if len(odd := text.filter(~matching(text, r"^[-−–—+]?1?$|^nan$"))):
        raise InputError(f"{where}: {odd[0].as_py()[:40]!r} is not the sign of a declination")
    return np.where(matching(text, "[-−–—]"), -1.0, 1.0)


def split_coordinates(text: pa.ChunkedArray) -> list[tuple[str, pa.ChunkedArray]]:
    """The two halves of cells such as ``17 20 14.3 +57 55 16`` or ``260.07,57.92``."""
    text = pc.utf8_trim(text, "()[]")
    pattern = r"^(?P<ra>[^-+−–—]*[\dsm])[\s,;]*(?P<dec>[-+−–—].*)$"
    unsigned = r"^(\S+ +\S+ +\S+|[^\s,;]+)[\s,;]+(\d\S* +\S+ +\S+|\d\S*)$"
    parts = pc.extract_regex(pc.replace_substring_regex(text, unsigned, r"\1 +\2"), pattern)
    # A cell that cannot be split stays whole, and is then refused as no angle.
    whole = pc.if_else(matching(text, r"^[\d.:]*$"), "only one angle", text)
    return [(name, pc.coalesce(pc.struct_field(parts, name), whole)) for name in ("ra", "dec")]


def frame_cells(columns: Mapping[str, Sequence[str]], origin: str) -> np.ndarray:
    """What columns such as `frame` and `equinox` say of each row, in words for `stated_frame`."""

    def stated(name: str, cell: str) -> str:
        if "epoch" in name.lower():  # Only older lists call their equinox so.
            return f"epoch={cell}" * (not any("eq" in other.lower() for other in columns))
        if name.lower() == "system":  # It may be a stellar one, such as NGC 1900.
            return f"equinox={cell}" * bool(re.match(rf"(?i)fk[45]|[bj]{_YEAR}", cell))
        known = rf"{_SYSTEM}|=(gal|ecl|supergal|eq|j$)"
        if re.fullmatch(r"[A-Za-z ]+", cell) and not re.search(known, f"={cell}"):
            raise InputError(f"{origin}: its {name} {cell[:40]!r} is not known here; give ICRS")
        return f"equinox={cell}"

    each = ([stated(name, cell) for cell in cells] for name, cells in columns.items())
    return np.array([" ".join(row) for row in zip(*each, strict=True)], dtype=str)


def stated_frame(name: str, description: str, remarks: str, origin: str) -> Frame | None:
    """The frame in the first of these texts that states one. None stands for ICRS and FK5 J2000."""
    if axes := re.search(_OTHER_AXES, name):
        if axes[1].lower() != "gal":
            raise InputError(f"{origin}: has positions in the frame {axes[0][1:]!r}; give ICRS")
        return Frame("galactic")
    # In a name every year counts. In a sentence it counts only if something makes it an equinox.
    said = rf"(?i:equinox|epoch)\D{{1,4}}?|\b(?=[BJbj])|{_POSITIONS}(?: are| for)?\W{{1,3}}"
    said += rf"|(?<![\w.])(?=1950(?:\.0)? {_POSITIONS})"
    for text, before in ((name, r"(?<!\d)"), (description, rf"{said}|\("), (remarks, said)):
        # An epoch is no equinox, except that older papers call B1950 "epoch 1950".
        text = re.sub(rf"(?i)\bep(och)?\W*[BJ]?{_YEAR}", lambda e: e[0] * ("1950" in e[0]), text)
        text = _FORMER.sub("", text)
        found = re.findall(rf"(?:{before})([BJbj]?)({_YEAR})", text)
        systems = {each.lower() for each in re.findall(_SYSTEM, text)}
        found = [(letter, y) for letter, y in found if letter or _is_equinox(float(y), text, name)]
        years = {float(year): letter.upper() for letter, year in found}
        if "fk5" not in systems:
            years = {year: letter for year, letter in years.items() if year not in _GAIA_EPOCHS}
        if systems or years:
            return _frame(systems, years, origin)
    return None


def _is_equinox(year: float, text: str, name: str) -> bool:
    """Whether a bare year is one. That of Hipparcos, and any later one, is likely an epoch."""
    usual = year in (1855, 1875, 1900, 1950, 2000) or "equinox" in text.lower()
    return usual or (year < 1991 and f"{year:g}" in name)


def _frame(systems: set[str], years: dict[float, str], origin: str) -> Frame | None:
    if systems <= {"icrs", "fk5"} and set(years) <= {2000}:
        return None
    year, letter = next(iter(years.items()), (1950, "B"))
    older = letter == "B" or (year < 1984 and not letter)
    name = next(iter(systems), "fk4" if older else "fk5")
    if len(systems) > 1 or len(years) > 1 or not name.startswith("fk"):
        said = " and ".join([*map(str.upper, sorted(systems)), *(f"{y:g}" for y in sorted(years))])
        raise InputError(
            f"{origin}: states {said} for its positions, which is no one frame that can be "
            "converted; give ICRS, in columns named RA_ICRS and DE_ICRS"
        )
    return Frame(name, f"{letter or ('J' if name == 'fk5' else 'B')}{year:.8g}")


def to_icrs(lon: Floats, lat: Floats, frame: Frame | None) -> tuple[Floats, Floats]:
    """Positions in ICRS. Those that are missing or impossible stay as they are."""
    if frame is None:
        return lon, lat

    from astropy.coordinates import SkyCoord

    valid, equinox = np.isfinite(lon) & (np.abs(lat) <= 90), frame.equinox or None
    place = SkyCoord(lon[valid], lat[valid], unit="deg", frame=frame.name, equinox=equinox).icrs
    ra, dec = lon.copy(), lat.copy()
    ra[valid], dec[valid] = place.ra.deg, place.dec.deg
    return ra, dec


def lacks_cos_dec(column: "Given") -> bool:
    """Whether Astropy's metadata say that a column is its `pm_ra`, which has no factor cos(Dec).

    A sentence that says so is refused, since it leaves open whether the errors have the factor.
    """
    _, description, remarks = column.said
    lacking = r"(?i:(?:without|not (?:includ\w+|multiplied by))(?: the| factor| of)* cos)"
    if re.search(lacking, description) or re.search(
        rf"\b{re.escape(column.name)}\b[^;\n]*{lacking}", remarks
    ):
        raise InputError(
            f"{column.where}: is said to lack the factor cos(Dec); multiply it by that"
        )
    kind = re.search(r"differential_type=(unit)?spherical\b", f"{description} {remarks}")
    return bool(kind and re.fullmatch(r"(\w+\.)?pm_ra", column.name))
