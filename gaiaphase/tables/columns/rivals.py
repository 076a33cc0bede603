"""Settling by their values what the names of columns leave open.

Beside its standard names a match may hold ``ra=0``, a column whose name fits as well as that of
``ra``, and ``source_id?0``, one whose name fits less well but which may hold Gaia's ids. The key
``+v_los`` stands for an extra column, which is carried along as ``v_los``.
"""

import re
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Floats
from gaiaphase.errors import InputError, warn
from gaiaphase.tables.columns.derived import Quantities
from gaiaphase.tables.columns.families import Families, any_survey, says_gaia
from gaiaphase.tables.columns.ids import are_long, exact_ids, point_at
from gaiaphase.tables.columns.spellings import spellings
from gaiaphase.tables.columns.values import read_numbers
from gaiaphase.tables.stars import G_BAND, MAGNITUDES, REQUIRED

TWIN, RIVAL, EXTRA = "=", "?", "+"


def listed(names: Sequence[str]) -> str:
    """Column names for a message."""
    more = f" and {len(names) - 30} more" if len(names) > 30 else ""
    return ", ".join(repr(name[:40]) for name in names[:30]) + more


def ambiguous(standard: str, names: Sequence[str], origin: str, why: str = "") -> InputError:
    """The refusal of columns that could each be the one meant."""
    options = " or ".join(f"--column {_quoted(f'{standard}={name}')}" for name in names[:4])
    return InputError(
        f"{origin}: {standard} is ambiguous: {listed(names)}{why}; choose with {options}"
    )


def _quoted(option: str) -> str:
    return option if re.fullmatch(r"[-\w=./]+", option) else repr(option)


def _group(matched: Mapping[str, str], standard: str, marks: str) -> list[str]:
    """The column of a standard name, and those with one of these marks."""
    pattern = re.compile(rf"{standard}([{marks}]\d+)?")
    return [name for key, name in matched.items() if pattern.fullmatch(key)]


def _tied(matched: Mapping[str, str]) -> list[str]:
    return list(dict.fromkeys(key.partition(TWIN)[0] for key in matched if TWIN in key))


def _alike(table: pa.Table, standard: str, names: Sequence[str]) -> bool:
    first, *others = (table[name] for name in names)
    if all(map(first.equals, others)):
        return True
    if standard == "source_id":
        return all(np.array_equal(exact_ids(first)[0], exact_ids(each)[0]) for each in others)
    try:
        one, *more = (read_numbers(table[name], "", "", name) for name in names)
    except InputError:
        return False
    return all(np.array_equal(one, each, equal_nan=True) for each in more)


def check_twins(table: pa.Table, matched: Mapping[str, str], origin: str) -> None:
    """Refuse columns whose names fit equally well, unless their values are the same."""
    for standard in _tied(matched):
        if not _alike(table, standard, names := _group(matched, standard, TWIN)):
            raise ambiguous(standard, names, origin)


def settle(
    quantities: Quantities, names: Sequence[str], mapping: Mapping[str, str]
) -> dict[str, str]:
    """The match that is left when the first rows of a table have been looked at.

    `names` are all the table's columns, and `mapping` is the user's.
    """
    table, matched, origin = quantities.table, dict(quantities.matched), quantities.origin
    mapped = {standard.casefold() for standard in mapping}
    for standard in _tied(matched):
        group = _group(matched, standard, TWIN)
        if standard != "source_id" and not _alike(table, standard, group):
            refusal = ambiguous(standard, group, origin)
            if standard in REQUIRED or not all(map(_is_merged, group)):
                raise refusal
            warn(f"{refusal}. Until then it is not used")
            matched = {key: name for key, name in matched.items() if name not in group}
    with warnings.catch_warnings(action="ignore"):  # They come when the rows are read.
        ra, dec, pmra = (quantities.get(name) for name in ("ra", "dec", "pmra"))
        if G_BAND not in mapped and _is_another_g(quantities):
            matched = {key: name for key, name in matched.items() if not key.startswith(G_BAND)}
    assert ra is not None and dec is not None and pmra is not None
    if "source_id" in matched and "source_id" not in mapped:
        matched = _with_best_ids(table, matched, ra, dec, origin)
    if _share_places(ra, dec, pmra):
        why = "stars with different motions share their position, so it may be a target's"
        others = Families(names, {}).fitting("ra")
        if len(others) > 1 and "ra" not in mapped:
            raise ambiguous("ra", others, origin, f" ({why})")
        warn(f"{origin}: {why}; name the stars' own with --column ra=NAME --column dec=NAME")
    return matched


def is_open(matched: Mapping[str, str]) -> bool:
    """Whether names alone leave the choice of a column open."""
    ids = {each.core for each in spellings(matched.get("source_id", ""))}
    return "refid" in ids or _can_check_g(matched) or any(TWIN in k or RIVAL in k for k in matched)


def _can_check_g(matched: Mapping[str, str]) -> bool:
    return MAGNITUDES[1] in matched and any(map(any_survey, spellings(matched.get(G_BAND, ""))))


def _is_another_g(quantities: Quantities) -> bool:
    """Gaia's G is brighter than its BP in all but the bluest stars. A survey's g is fainter."""
    g, bp = (
        quantities.get(name) if _can_check_g(quantities.matched) else None
        for name in MAGNITUDES[:2]
    )
    return g is not None and bp is not None and bool((g > bp).sum() > max(10, (g <= bp).sum()))


def _is_merged(name: str) -> bool:
    """Whether a name has a prefix or suffix that does not say whose it is."""
    return all(each.family.words and not says_gaia(each.family) for each in spellings(name))


def _with_best_ids(
    table: pa.Table, matched: Mapping[str, str], ra: Floats, dec: Floats, origin: str
) -> dict[str, str]:
    """Of several id columns, the one that holds Gaia's ids of these stars, or else the first."""
    names, tied = _group(matched, "source_id", TWIN + RIVAL), _group(matched, "source_id", TWIN)
    # In the Legacy Surveys this is Gaia's id, and elsewhere anything.
    unsure = [name for name in names if any(each.core == "refid" for each in spellings(name))]
    if len(names) == 1 and not unsure:
        return dict(matched)
    scores = {}
    for name in names:
        ids, _ = exact_ids(table[name])
        score = point_at(ids, ra, dec), 2 * are_long(ids).sum() > (ids > 0).sum()
        if score[0] or name not in unsure:
            scores[name] = score
    best = [name for name in scores if scores[name] == max(scores.values())]
    best = [name for name in best if name in tied] or best[:1]
    keys = ["source_id", *(f"source_id{TWIN}{n}" for n in range(len(best)))]
    rest = {key: name for key, name in matched.items() if name not in names}
    check_twins(table, ids_only := dict(zip(keys, best, strict=False)), origin)
    return ids_only | rest


def _share_places(ra: Floats, dec: Floats, pmra: Floats) -> bool:
    rows = np.flatnonzero(np.isfinite(ra + dec + pmra))
    motions = len(np.unique(pmra[rows]))
    return motions >= 20 and motions > 3 * len(np.unique(ra[rows] + 1j * dec[rows]))
