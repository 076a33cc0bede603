"""Source ids: exact where the input has them, and otherwise made from the star's own values."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.arrays import Bools, Floats, Ints
from gaiaphase.errors import warn
from gaiaphase.sky.healpix import pixel_centres
from gaiaphase.sky.projection import separation
from gaiaphase.tables.columns.values import as_text

# Coarser than the last digits of a float, so that saving a table as text does not change its ids.
_STEPS = {"ra": 1e-6, "dec": 1e-6, "pmra": 1e-3, "pmdec": 1e-3}
_ABSENT = np.iinfo(np.int64).min


def stable_ids(values: Mapping[str, Floats]) -> Ints:
    """Negative ids that depend only on each star's position and proper motion."""
    state = np.zeros(len(values["ra"]), dtype=np.uint64)
    for name, step in _STEPS.items():
        # The odd offset keeps values with few decimals away from the edges between steps.
        steps = np.floor(np.nan_to_num(values[name], nan=1e6) / step + 0.500317)
        # One round of the SplitMix64 mixer for each value.
        state = (state ^ steps.astype(np.int64).view(np.uint64)) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return -1 - (state >> np.uint64(2)).astype(np.int64)


def exact_ids(column: pa.ChunkedArray) -> tuple[Ints, str | None]:
    """The ids of a column, and what is wrong if any is not to be trusted. Those are `_ABSENT`."""
    if pa.types.is_floating(column.type):
        ids = np.full(len(column), _ABSENT)
        problem = "has source ids stored as floating-point numbers, which round them"
    else:
        ids = _integers(column)
        ids = np.where(_rounded(ids), _ABSENT, ids)
        problem = "has source ids that are missing, rounded or not whole numbers"
    return ids, problem if (ids == _ABSENT).any() else None


def read_ids(column: pa.ChunkedArray | None, values: Mapping[str, Floats], origin: str) -> Ints:
    """The ids of `column`, with `stable_ids` and a warning for those that cannot be trusted."""
    absent = np.full(len(values["ra"]), _ABSENT), "has no source_id column"
    ids, problem = absent if column is None else exact_ids(column)
    if not (problem and len(ids)):
        return ids
    warn(
        f"{origin}: {problem}; negative ids made from position and motion take their place, "
        "and cannot be joined to Gaia tables"
    )
    return np.where(ids == _ABSENT, stable_ids(values), ids)


def are_long(ids: Ints) -> Bools:
    """Which ids lie in the range of Gaia's."""
    return (ids >= 2**32) & (ids < 12 * 2**59)


def point_at(ids: Ints, ra: Floats, dec: Floats) -> bool:
    """Whether these are Gaia's ids of stars at these places: an id begins with a HEALPix pixel."""
    rows = np.flatnonzero((ids > 0) & np.isfinite(ra + dec))
    rows = rows[:: len(rows) // 64 + 1]
    long = rows[are_long(ids[rows])]
    near = separation(ra[long], dec[long], *pixel_centres(12, ids[long] >> 35)) < 0.1
    return bool(2 * near.sum() > len(rows))


def _integers(column: pa.ChunkedArray) -> Ints:
    if pa.types.is_nested(column.type):
        return np.full(len(column), _ABSENT)
    try:
        exact = column.cast(pa.int64())
    except pa.ArrowException:
        # Designations, a spreadsheet's ="123", and digits in groups all keep the id whole.
        text = pc.replace_substring_regex(as_text(column), r'(?i)^gaia[ _]*e?dr\d[ _]*|[="+]', "")
        grouped = pc.match_substring_regex(text, r"^\d{1,3}(\D\d{3}){2,}$")
        text = pc.if_else(grouped, pc.replace_substring_regex(text, r"\D", ""), text)
        digits = pc.utf8_lpad(pc.utf8_ltrim(text, "-"), 19, "0")
        whole = pc.match_substring_regex(text, r"^-?\d{1,19}$")
        fits = pc.and_(whole, pc.less(digits, str(2**63)))
        exact = pc.if_else(fits, text, None).cast(pa.int64())
    return np.asarray((exact.fill_null(_ABSENT) if exact.null_count else exact).to_numpy())


def _rounded(ids: Ints) -> Bools:
    """Which ids lost digits before they were written as integers.

    One true id in some hundreds ends in zeros too, so the evidence is the column as a whole.
    """
    long = ids >= 10**15
    # Spreadsheets keep 15 digits. Gaia's ids are multiples of 128, and few rounded ones are.
    spare = np.where(ids >= 10**18, 10**4, np.where(ids >= 10**17, 10**3, 100))
    zeros = long & (ids % np.where(ids >= 10**16, spare, 10) == 0)
    if 2 * zeros.sum() > long.sum():
        suspects = ids[zeros]
        if len(suspects) >= 20 or (suspects % 128).any() or not (suspects % 10**9).any():
            return np.asarray(zeros)
    # A float64 holds Gaia's ids exactly below 2**60, and at most every second one above. Some
    # programs print a float as its first 17 digits and then zeros.
    large = ids >= 2**60
    if len(suspects := ids[large]) >= 40:
        held = suspects.astype(np.float64).astype(np.uint64) == suspects.astype(np.uint64)
        if held.all() or not (suspects % 100).any():
            return ids > 2**53
    return np.zeros(len(ids), dtype=bool)
