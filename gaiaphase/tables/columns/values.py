"""The values of one column: numbers however they are spelled, and their possible ranges."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.arrays import Bools, Floats, Ints
from gaiaphase.errors import InputError, warn
from gaiaphase.tables.columns.positions import is_sexagesimal, read_sexagesimal
from gaiaphase.tables.columns.spellings import unit_in, without_frame
from gaiaphase.tables.stars import COLOURS, COLUMNS, MAGNITUDES, READABLE, REQUIRED
from gaiaphase.tables.units import bare_unit, in_mas, unit_in_words, unit_scale

MISSING = (
    r'(?i)^(|""|null|[-+]?nan|n\.?a\.?|#?n/a|<na>|none|unknown|masked|\\n'
    r"|-+|–|—|\.\.\.|…|⋯|cdots|\?|~)$"
)


class Given(NamedTuple):
    """A column as a table gives it."""

    values: pa.ChunkedArray
    unit: str
    name: str
    where: str
    """What to call it in messages."""
    said: tuple[str, str, str] = ("", "", "")
    """Its name with its unit as they were written, its description, and the table's remarks."""

    @classmethod
    def of(cls, table: pa.Table, name: str, origin: str, standard: str = "") -> "Given":
        """A column with the unit in its metadata, or else in its name, or else in a sentence."""
        metadata = {**(table.schema.metadata or {}), **(table.field(name).metadata or {})}
        keys = b"unit", b"description", b"remarks"
        stated, about, remarks = (metadata.get(key, b"").decode(errors="replace") for key in keys)
        units = (bare_unit(without_frame(each)) for each in (stated, unit_in(name)))
        unit = next((each for each in units if not re.match(MISSING, each)), "")
        unit = unit or unit_in_words(standard, name, about, remarks)
        said = f"{name} {stated}", about, remarks
        return cls(table[name], unit, name, f"{origin}: column {name!r}", said)


def as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Trimmed text, null where it spells a missing value."""
    text = pc.utf8_trim(column.cast(pa.string()), " \t\r\n\0\xa0\u202f\u200b\ufeff'")
    return pc.if_else(pc.match_substring_regex(text, MISSING), None, text)


def to_arrow(values: Floats | Ints, kind: pa.DataType) -> pa.Array:
    """An Arrow array with null for NaN. `pyarrow.array` would import pandas to do this."""
    if kind == pa.bool_():
        return to_arrow(values, pa.float64()).cast(kind)
    data = np.ascontiguousarray(
        values, dtype=np.int64 if kind == pa.int64() else f"f{kind.byte_width}"
    )
    present = data == data
    valid = None if present.all() else pa.py_buffer(np.packbits(present, bitorder="little"))
    return pa.Array.from_buffers(kind, len(data), [valid, pa.py_buffer(data)])


def read_flags(column: pa.ChunkedArray, where: str) -> pa.ChunkedArray:
    """True and false from booleans, 1 and 0, or words."""
    if column.type in (pa.bool_(), pa.string()):
        with suppress(pa.ArrowInvalid):
            return column.cast(pa.bool_())
    try:
        text = as_text(column)
        for words, digit in (
            ("t|y|yes|wahr|vrai|1[.,]0+", "1"),
            ("f|n|no|falsch|faux|0[.,]0+", "0"),
        ):
            text = pc.replace_substring_regex(text, f"(?i)^({words})$", digit)
        return text.cast(pa.bool_())
    except pa.ArrowException:
        warn(f"{where}: is ignored, as it holds more than true and false")
        return pa.chunked_array([pa.nulls(len(column), pa.bool_())])


def read_quantity(column: Given, standard: str) -> Floats:
    """The column in the unit of the star table, checked for range, with NaN for missing values."""
    _, target, (low, high), _ = READABLE[standard]
    unit, where = column.unit, column.where
    if standard in ("ra", "dec") and is_sexagesimal(column.values):
        values = given = read_sexagesimal(text := as_text(column.values), standard, unit, where)
        if len(bad := text.filter(np.isnan(values)).drop_null()):
            raise InputError(f"{where}: {bad[0].as_py()[:40]!r} is no sexagesimal {standard}")
    else:
        given = read_numbers(column.values, where)
        values = given if (scale := unit_scale(unit, target, where)) == 1 else given * scale
    if (outside := (values < low) | (values > high)).any():
        odd = given[outside]
        wrong = odd[~is_placeholder(odd)]
        if (standard in REQUIRED or re.fullmatch(r"[lb]|(ra|dec)_.", standard)) and len(wrong):
            raise InputError(
                f"{where}: {wrong[0]:.10g} is impossible: {standard} lies between {low} and "
                f"{high} {target}. Check the column, its unit and the decimal mark"
            )
        warn(f"{where}: impossible values such as {odd.min():g} are taken as missing")
        values = np.where(outside, np.nan, values)
    if standard == "ra" and ((values < 0) | (values == 360)).any():
        # The second modulo catches tiny negative angles, which the first rounds up to 360.
        values = values % 360 % 360
    return _without_fillers(values, standard, where)


def _without_fillers(values: Floats, standard: str, where: str) -> Floats:
    """Magnitudes and colours with NaN where 0, 30 or 9.99 stands for no measurement."""
    if standard in MAGNITUDES:
        # Gaia measures from about 2 to 25.
        filler = (values <= 0) | (values >= 30)
    elif standard in COLOURS:
        # A colour can be 0, but not in more stars than all the colours round it.
        size, zero = np.abs(values), values == 0
        piled = zero.sum() > max(2, ((size > 0) & (size < 0.11)).sum())
        filler = (size >= 9.9) | (size == 9) | (zero & piled)
    else:
        return values
    if filler.any():
        warn(f"{where}: fillers such as {values[filler].min():g} are taken as missing")
    return np.where(filler, np.nan, values)


def read_inverse_variance(column: pa.ChunkedArray, standard: str, unit: str, where: str) -> Floats:
    """The errors of the quantity `standard`, NaN where the inverse variance is not positive.

    `unit` is that of the inverse variance, or that of the quantity.
    """
    values = read_numbers(column, where)
    # 1/mas^2, 1/(mas/yr)^2 and yr2 mas-2 all name one angle, which gives the scale.
    angles = filter(None, map(in_mas, re.findall(r"[^\W\d]+", unit.casefold())))
    scale = next(angles, None) or unit_scale(unit, COLUMNS[standard].unit, where)
    return scale / np.sqrt(np.where((values > 0) & (values < 9e19), values, np.nan))


def is_placeholder(values: Floats) -> Bools:
    """Which values are a program's way to write "missing": -999, 9999.9, NumPy's 1e20."""
    nines = [-99, *(sign * (10**digits - 1) for digits in range(3, 10) for sign in (-1, 1))]
    return np.isin(np.trunc(values), nines) | (np.abs(values) > 9e19)


def read_numbers(column: pa.ChunkedArray, where: str) -> Floats:
    """The numbers of a column in its own unit, with NaN for missing values."""
    if pa.types.is_boolean(column.type) or pa.types.is_nested(column.type):
        raise InputError(f"{where}: holds {column.type}, not one number a row")
    with suppress(pa.ArrowException):
        return np.asarray(column.cast(pa.float64(), safe=False).to_numpy())
    try:
        text = pc.replace_substring_regex(as_text(column), "[−–—]", "-")
    except pa.ArrowException:
        raise InputError(f"{where}: holds {column.type}, not numbers") from None
    number = r"(?i)^[-+]?((\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|inf(inity)?)$"
    if len(bad := text.filter(pc.invert(pc.match_substring_regex(text, number)))):
        value = bad[0].as_py()[:40]
        hint = ""
        if re.match(r"[-+]?\d+[:hd° ]\s*\d+[:m'′ ]", value):
            hint = "; only ra and dec may be sexagesimal, and then in every row"
        elif len(re.findall("[.,]", value)) > 1:
            hint = "; a spreadsheet may have taken the decimal mark for a thousands separator"
        raise InputError(f"{where}: {value!r} is not a number{hint}")
    commas, points = (text.filter(pc.match_substring(text, mark)) for mark in ",.")
    if len(commas) and len(points):
        raise InputError(
            f"{where}: the decimal mark is ambiguous: it holds both {commas[0].as_py()!r} and "
            f"{points[0].as_py()!r}; save it with one decimal mark and no thousands separator"
        )
    text = pc.replace_substring(pc.utf8_lower(text), ",", ".")
    return np.asarray(pc.replace_substring(text, "d", "e").cast(pa.float64()).to_numpy())
