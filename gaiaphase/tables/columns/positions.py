"""Positions written as 17:19:42.66, 17h19m42.66s, +57 26 15.6 or −57°26′15.6″."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.arrays import Bools, Floats
from gaiaphase.errors import InputError, warn

_START = r"^\s*[-+−–]?\s*\d+\s*[:hHdD°º\s]\s*\d+(\s*[:mM'′’]|\s+\d)|^\s*[-+−–]?\d+[:h°]\s*\d"
_WHOLE = (
    r"(?i)^(?P<sign>[-+−–]?)\s*(?P<whole>\d{1,3})\s*(?P<mark>[:hd°º\s])\s*"
    r"(?:(?P<minutes>\d{1,2})\s*[:m'′’\s]\s*(?P<seconds>\d{1,2}(?:[.,]\d*)?)\s*[s\"″”]?"
    r"|(?P<fraction>\d{1,2}(?:[.,]\d*)?)\s*[m′’]?)$"
)


def is_sexagesimal(column: pa.ChunkedArray) -> bool:
    """Whether a column is text that starts with such angles."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if "string" not in str(kind) and "binary" not in str(kind):
        return False
    try:
        first = column.drop_null()[:1000].cast(pa.string())
    except pa.ArrowException:
        return False
    return bool(pc.any(pc.match_substring_regex(first, _START)).as_py())


def read_sexagesimal(text: pa.ChunkedArray, standard: str, unit: str, where: str) -> Floats:
    """Degrees of "ra" or "dec", with NaN for null. RA is in hours unless it shows otherwise."""
    parts = pc.extract_regex(text, _WHOLE)

    def has(name: str, pattern: str) -> Bools:
        found = pc.match_substring_regex(pc.struct_field(parts, name), pattern)
        return np.asarray(found.cast(pa.float64()).to_numpy() == 1)

    def number(name: str) -> Floats:
        digits = pc.replace_substring(pc.struct_field(parts, name), ",", ".")
        digits = pc.replace_substring_regex(digits, "^$", "0")
        return np.asarray(digits.cast(pa.float64()).to_numpy())

    minutes, seconds = number("minutes") + number("fraction"), number("seconds")
    size = number("whole") + minutes / 60 + seconds / 3600
    given = np.asarray(pc.is_valid(text).cast(pa.float64()).to_numpy() == 1)
    # Rounding writes 60.0 seconds.
    bad = given & ~((minutes <= 60) & (seconds <= 60))
    hours, negative = has("mark", "[hH]"), has("sign", "[-−–]")
    if standard == "ra":
        unmarked = given & ~hours & ~has("mark", "[dD°º]")
        if unmarked.any() and not _in_degrees(size[unmarked], unit, where):
            hours = hours | unmarked
    bad |= hours & ((size > 24) | (standard == "dec"))
    if bad.any():
        value = text[int(bad.argmax())].as_py()[:40]
        raise InputError(f"{where}: {value!r} is no sexagesimal {standard}, though other rows are")
    return np.where(negative, -size, size) * np.where(hours, 15, 1)


def _in_degrees(sizes: Floats, unit: str, where: str) -> bool:
    """Whether an RA with no h or d in it is in degrees, as Astropy writes one by default."""
    stated, large = re.search(r"(?i)deg|\bd\W*m\W*s", unit), (sizes > 24).mean() > 0.05
    if stated and not large:
        raise InputError(
            f"{where}: is sexagesimal with the unit {unit!r}, and could be hours or degrees; "
            "give it the unit h, or save decimal degrees"
        )
    if large and not stated:
        warn(f"{where}: is sexagesimal and exceeds 24, so it is taken as degrees, not hours")
    return bool(large)
