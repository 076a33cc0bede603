"""Positions as people write them: sexagesimal, in one column, and in other frames than ICRS."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.arrays import Bools, Floats
from gaiaphase.errors import InputError, warn

SEXAGESIMAL = r"^\s*[-+−–—]?\s*\d+(\s*[:hHdD°º]\s*\d|\s+\d+(\s*[:mM'′’]|\s+\d|[.,]\d*\s*$|\s*$))"
_WHOLE = (
    r"(?i)^(?P<sign>[-+−–—]?)\s*(?P<whole>\d{1,3})\s*(?P<mark>[:hd°º\s])\s*"
    r"(?:(?P<minutes>\d{1,2})\s*[:m'′’\s]\s*(?P<seconds>\d{1,2}(?:[.,]\d*)?)\s*[s\"″”′]*"
    r"|(?P<fraction>\d{1,2}(?:[.,]\d*)?)\s*[m′’]?)$"
)
_SYSTEM = r"(?i)icrs|fk[45](?:noeterms)?|(?<==)(?:[ghci][cit]rs|te[mt]e|precessed\w+|apparent)\b"
_OTHER_AXES = r"(?i)[(=]\s*(gal|ecl|supergal)(?:actic|iptic)?\b"
_YEAR = r"(?:1[89]|20)\d\d(?:\.\d*)?(?![-+]?\d)"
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
    pattern = r"^(?P<ra>[^-+−–—]*[\dsm])[\s,;]*(?P<dec>[-+−–—].*)$"
    unsigned = r"^(\S+ +\S+ +\S+|[^\s,;]+)[\s,;]+(\d\S* +\S+ +\S+|\d\S*)$"
    parts = pc.extract_regex(pc.replace_substring_regex(text, unsigned, r"\1 +\2"), pattern)
    # A cell that cannot be split stays whole, and is then refused as no angle.
    whole = pc.if_else(matching(text, r"^[\d.:]*$"), "only one angle", text)
    return [(name, pc.coalesce(pc.struct_field(parts, name), whole)) for name in ("ra", "dec")]


def stated_frame(name: str, description: str, remarks: str, origin: str) -> Frame | None:
    """The frame in the first of these texts that states one. None stands for ICRS and FK5 J2000."""
    if axes := re.search(_OTHER_AXES, name):
        if axes[1].lower() != "gal":
            raise InputError(f"{origin}: has positions in the frame {axes[0][1:]!r}; give ICRS")
        return Frame("galactic")
    # In a name every year counts. In a sentence it counts only if something makes it an equinox.
    said = r"(?i:equinox|epoch)\D{1,4}?|\b(?=[BJ])"
    for text, before in ((name, r"(?<!\d)"), (description, rf"{said}|\("), (remarks, said)):
        # An epoch is no equinox, except that older papers call B1950 "epoch 1950".
        text = re.sub(rf"(?i)\bep(och)?\W*[BJ]?{_YEAR}", lambda e: e[0] * ("1950" in e[0]), text)
        found = re.findall(rf"(?:{before})([BJbj]?)({_YEAR})", text)
        systems = {each.lower() for each in re.findall(_SYSTEM, text)}
        years = {float(y): letter.upper() for letter, y in found if letter or _is_usual(y, text)}
        if "fk5" not in systems:
            years = {year: letter for year, letter in years.items() if year not in _GAIA_EPOCHS}
        if systems or years:
            return _frame(systems, years, origin)
    return None


def _is_usual(year: str, text: str) -> bool:
    return float(year) in (1855, 1875, 1900, 1950, 2000) or "equinox" in text.lower()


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


def lacks_cos_dec(said: tuple[str, str, str]) -> bool:
    """Whether Astropy's metadata say that a column is its `pm_ra`, which has no factor cos(Dec)."""
    kind = re.search(r"differential_type=(unit)?spherical\b", " ".join(said[1:]))
    return bool(kind and re.match(r"(\w+\.)?pm_ra ", said[0]))
