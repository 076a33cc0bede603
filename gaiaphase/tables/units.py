"""The one vocabulary of units: in metadata, in names of columns, in cells and in sentences."""

import re
import unicodedata
import warnings
from contextlib import suppress
from functools import lru_cache
from math import pi

from gaiaphase.errors import InputError

_MAS = {
    r"deg(?:ree)?s?": 3.6e6,
    r"rad(?:ian)?s?": 3.6e6 * 180 / pi,
    r"hourangle|hours?|hrs?": 15 * 3.6e6,
    r"(?:arc[ _-]?|a)min(?:ute)?s?": 6e4,
    r"(?:arc[ _-]?|a)sec(?:ond)?s?": 1e3,
    r"mas|(?:m|milli)arcsec(?:ond)?s?": 1.0,
    r"[uμ]as|(?:u|micro)arcsec(?:ond)?s?": 1e-3,
}
_MARKS = {"°|d": "deg", "h": "hour", "['′’]|am": "arcmin", "[\"”]|['′’]{2}|as": "arcsec"}
"""These are units only where nothing but a unit can stand."""
_LENGTHS = {
    "pc|parsecs?": "pc",
    "kpc|kiloparsecs?": "kpc",
    "mpc|megaparsecs?": "Mpc",
    "lyr?|light[ _-]?years?": "lyr",
    "klyr?": "1000 lyr",
    "mlyr?": "1e6 lyr",
}
ANGLE, LENGTH = "|".join(_MAS), "|".join(_LENGTHS)
UNIT = rf"(?:{ANGLE})(?:[ _/]?(?:per[ _]?)?(?:yr|year))?|{LENGTH}"
"""A word that can only be a unit. Like the two above, this pattern needs `re.IGNORECASE`."""

_PER_YEAR = re.compile(r"(.+?)[\s._*/]*(?:per[\s_]*)?(?:yr|year|(?<=[\s./])[ay])(?:[*^(]*-1\)?)?")
# The DR2 archive wrote "Angle[deg]" and "Angular Velocity[mas/year]".
_WRAPPED = re.compile(r"""^[a-z ]*\[(.+)\]$|^\((.+)\)$|^["'](.*\w.*)["']$""")
_REMARK = re.compile(
    r"(?i)\b(decimal|sexagesimal|d+\.d+|units?|in|(semi\W?)?major(\Waxis)?|plummer|heliocentric"
    r"|azimuthal\w*( averaged)?|circulari[sz]ed|e(ast)? of n(orth)?|n(orth)? to e(ast)?)\b"
)

_WITH = r"(?:(?:,|,? and) (?:dec\w*|pm\w*|parallax\w*|(?:their |its )?errors?))*(?: is| are)?\s*"
_CLAUSE = r"(?: and \w+)?(?:(?! and )[^,;\n])*?"
_POSITIONS, _MOTIONS = "positions|coordinates|all angles", ("proper motions?", _WITH, "yr|year")
# A tidal radius or the radius of a search is another one.
_RADIUS = r"(?:(?<![a-z] )|(?:light|effective|plummer|the|all|and) )radi(?:us|i)"
_SUBJECTS = {
    "ra": (rf"r\.?a\.?|right ascension|{_POSITIONS}", _WITH, "^h|rad"),
    "dec": (f"dec|declination|{_POSITIONS}", _WITH, "rad"),
    "parallax": ("parallax(?:es)?", _WITH, "(as|sec|second)s?$"),
    "pmra": _MOTIONS,
    "pmdec": _MOTIONS,
    "r_half": (f"sizes?|{_RADIUS}", _CLAUSE, "^(?!h)"),
    "distance": ("distances?", _CLAUSE, rf"^(?:{LENGTH})$"),
    "position_angle": ("position angles?", _WITH, "deg|rad"),
}
"""What a sentence may call a quantity, what may stand between that and its unit, and which units
it may give it."""


def bare_unit(text: str) -> str:
    """A stated unit without words that change nothing, as in "decimal degrees" or "deg E of N"."""
    return re.sub(r"[(\[][\s,;]*[)\]]|[\s,;.]+(?=[)\]]$)", "", _REMARK.sub("", text)).strip(" ,;:.")


def is_length(unit: str) -> bool:
    """Whether a unit is a parsec, a light-year or a multiple of one."""
    return bool(re.search(rf"(?i)(?<![a-z])(?:{LENGTH})\b", unit))


@lru_cache(maxsize=256)
def unit_in_words(standard: str, name: str, description: str, remarks: str) -> str:
    """The unit that a column's description or a comment gives it, or else nothing."""
    if (quantity := standard.removesuffix("_error")) not in _SUBJECTS:
        return ""
    words, between, fitting = _SUBJECTS[quantity]
    # Hours that minutes follow describe a sexagesimal angle.
    one = rf"(?:{UNIT})(?![\w/]|\W*(?:and )?min)|(?<=[\[(])(?:h|['\"′″]+)(?=[\])])"
    lead = r"\b(?:given )?in (?:units of |decimal )?|[\[(]|[:=,]\s*"
    units = rf"((?:{one})(?:(?:, | and )(?:{one}))*)"
    # The error of a prior has the unit of its value, unless a sentence names the error itself.
    subjects = [re.escape(name), *[words] * (quantity == standard or between != _CLAUSE)]
    searches = [(rf"^[^;\n]*?(?:{lead}){units}", description)] + [
        (rf"\b(?:{subject})(?!\w)(?:\s+|{between}(?:{lead})){units}", remarks)
        for subject in subjects
    ]
    for pattern, text in searches:
        if found := re.search(f"(?i){pattern}", text):
            stated = re.split(", | and ", found[1])
            if fit := [each for each in stated if re.search(f"(?i){fitting}", each)]:
                return min(fit, key=is_length)  # Of "in kpc and arcmin", a size has the angle.
    return ""


def in_mas(angle: str) -> float | None:
    """The size of an angular unit, which is given in lower case."""
    angle = next((word for marks, word in _MARKS.items() if re.fullmatch(marks, angle)), angle)
    return next((size for names, size in _MAS.items() if re.fullmatch(names, angle)), None)


@lru_cache(maxsize=256)
def unit_scale(unit: str, target: str, where: str) -> float:
    """The factor from `unit` to `target`. An empty unit is taken to be the target."""
    text = unicodedata.normalize("NFKC", unit).casefold().replace("−", "-").strip()
    text = _WRAPPED.sub(r"\1\2\3", text).strip()
    if not target or (target == "mag" and not re.search(r"jy|mgy|magg|erg|pc|deg|arc", text)):
        return {"mmag": 1e-3, "%": 1e-2}.get(text, 1.0)
    if not text.strip("-"):
        return 1.0
    if target == "arcmin" and text in ("min", "sec"):  # For a position they could be of time.
        text = f"arc{text}"
    rate = _PER_YEAR.fullmatch(text)
    own, wanted = in_mas(rate[1] if rate else text), in_mas(target.split()[0])
    if own and wanted and bool(rate) == target.endswith("yr"):
        return own / wanted

    from astropy import units

    spelled = next((own for names, own in _LENGTHS.items() if re.fullmatch(names, text)), unit)
    for syntax in ("generic", "cds"):
        with suppress(ValueError, TypeError), warnings.catch_warnings(action="ignore"):
            parsed = units.Unit(spelled, format=syntax)
            if not isinstance(parsed, units.FunctionUnitBase):  # Such as a logarithm.
                return float(parsed.to(target))
    raise InputError(f"{where}: its unit {unit!r} cannot be converted to {target}")
