"""The columns that serve for one input: settled once, by their values, and told to the user.

Beside its standard names a match may hold ``ra=0``, a column whose name fits as well as that of
``ra``, and ``source_id?0``, one whose name fits less well but which may hold Gaia's ids. The key
``+v_los`` stands for an extra column, which is carried along as ``v_los``.
"""

import re
import shlex
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from gaiaphase.errors import InputError, warn
from gaiaphase.releases import gaia_release
from gaiaphase.tables.columns.derived import FLAG_RECIPES, Quantities, formula, plan, zero_point
from gaiaphase.tables.columns.families import Families, any_survey, says_gaia
from gaiaphase.tables.columns.ids import are_long, exact_ids, point_at
from gaiaphase.tables.columns.spellings import spellings
from gaiaphase.tables.columns.values import read_numbers
from gaiaphase.tables.stars import COLUMNS, FLUXES, G_BAND, MAGNITUDES, PHOTOMETRY, REQUIRED

Served: TypeAlias = dict[str, list[str]]
"""Standard name to the columns, or formulas of columns, that served for it in some inputs."""

TWIN, RIVAL, EXTRA = "=", "?", "+"
_SAMPLE = 2000
_LOOKS_LIKE = {
    G_BAND: re.compile(r"^F?G$|(?i:(?<![a-z])g_?(mean|mag|flux)|(mag|flux|phot)\w*_g(?![a-z]))"),
    "bp_rp": re.compile(r"(?i)(?<![a-z])([gf]?bp|[gf]?rp|bprp)(mag|(?![a-z]))"),
}
_ABOUT_PHOTOMETRY = re.compile(
    r"(?i)^[eaqof][_(]|err|unc|sig|ivar|_n_|obs|excess|flag|mode|mask|transits|^has_"
)


def listed(names: Sequence[str]) -> str:
    """Column names for a message."""
    more = f" and {len(names) - 30} more" if len(names) > 30 else ""
    return ", ".join(repr(name[:40]) for name in names[:30]) + more


def ambiguous(standard: str, names: Sequence[str], origin: str, why: str = "") -> InputError:
    """The refusal of columns that could each be the one meant."""
    options = " or ".join(f"--column {shlex.quote(f'{standard}={name}')}" for name in names[:4])
    problem = f"{standard} is ambiguous: {listed(names)}{why}"
    return InputError(f"{origin}: {problem}; choose with {options}")


def rivals(matched: Mapping[str, str], standard: str, marks: str = TWIN + RIVAL) -> list[str]:
    """The column of a standard name, and those with one of these marks."""
    return [
        name for key, name in matched.items() if re.fullmatch(rf"{standard}([{marks}]\d+)?", key)
    ]


def _differing_twins(table: pa.Table, matched: Mapping[str, str]) -> dict[str, list[str]]:
    tied = {key.partition(TWIN)[0] for key in matched if TWIN in key}
    groups = {standard: rivals(matched, standard, TWIN) for standard in matched if standard in tied}
    return {key: names for key, names in groups.items() if not _alike(table, key, names)}


def _alike(table: pa.Table, standard: str, names: Sequence[str]) -> bool:
    first, *others = (table[name] for name in names)
    if all(map(first.equals, others)):
        return True
    if standard == "source_id":
        return all(np.array_equal(exact_ids(first)[0], exact_ids(each)[0]) for each in others)
    try:
        one, *more = (read_numbers(table[name], name) for name in names)
    except InputError:
        return False
    return all(np.array_equal(one, each, equal_nan=True) for each in more)


def check_twins(table: pa.Table, matched: Mapping[str, str], origin: str) -> None:
    """Refuse columns whose names fit equally well, unless their values are the same."""
    for standard, names in _differing_twins(table, matched).items():
        raise ambiguous(standard, names, origin)


def is_open(matched: Mapping[str, str]) -> bool:
    """Whether names alone leave the choice of a column open."""
    marked = any(TWIN in key or RIVAL in key for key in matched)
    return marked or _is_ref_id(matched.get("source_id", "")) or _can_check_g(matched)


def _is_ref_id(name: str) -> bool:
    """In the Legacy Surveys REF_ID is Gaia's id, and elsewhere it may be anything."""
    return any(each.core == "refid" for each in spellings(name))


def _can_check_g(matched: Mapping[str, str]) -> bool:
    return MAGNITUDES[1] in matched and any(map(any_survey, spellings(matched.get(G_BAND, ""))))


def choose(
    table: pa.Table | None,
    matched: Mapping[str, str],
    names: Sequence[str],
    mapping: Mapping[str, str],
    origin: str,
    release: str | None,
) -> dict[str, str]:
    """The final match of an input, with a warning of what it has and cannot use.

    `table` is its first rows, which may be left out unless the match `is_open`. `names` are all
    its columns, and `mapping` is the user's.
    """
    if table is not None:
        rows = Quantities(table if is_open(matched) else table[:_SAMPLE], matched, origin, release)
        matched = _settle(rows, names, {standard.casefold() for standard in mapping})
    lost = [n for n in FLUXES if n in matched and zero_point(n, matched[n], release) is None]
    other_flags = FLAG_RECIPES.keys() - gaia_release(release).derived
    dropped = {*lost, *(need for flag in other_flags for need in FLAG_RECIPES[flag].needs)}
    matched = {key: name for key, name in matched.items() if key.partition(TWIN)[0] not in dropped}
    ways = (plan(name, matched) for name in COLUMNS if name in matched or name not in FLAG_RECIPES)
    used = {matched[key] for way in ways if way for key in way.reads()}
    for standard in (G_BAND, "bp_rp", "pmra_error", "pmdec_error"):
        others = () if plan(standard, matched) else dict.fromkeys(names)
        if idle := [name for name in others if name not in used and _looks_like(standard, name)]:
            kind = "photometry" if standard in PHOTOMETRY else "error"
            why = "; the zero points of its release are unknown" * bool(lost and kind != "error")
            warn(
                f"{origin}: no {standard} is read, so the {kind} in {listed(idle)} goes unused"
                f"{why}. If a column is Gaia's {standard}, add --column {standard}=NAME"
            )
    return matched


def _looks_like(standard: str, name: str) -> bool:
    if standard not in _LOOKS_LIKE:
        return any(each.standard == standard for each in spellings(name))
    return bool(_LOOKS_LIKE[standard].search(name)) and not _ABOUT_PHOTOMETRY.search(name)


def _settle(rows: Quantities, names: Sequence[str], mapped: set[str]) -> dict[str, str]:
    """The match that is left when the first rows of a table have been looked at."""
    matched, origin = dict(rows.matched), rows.origin
    for standard, group in _differing_twins(rows.table, matched).items():
        if standard != "source_id":
            families = [each.family for name in group for each in spellings(name)]
            if standard in REQUIRED or not all(f.words and not says_gaia(f) for f in families):
                raise ambiguous(standard, group, origin)
            # A merge gave them suffixes that do not say whose they are.
            warn(f"{ambiguous(standard, group, origin)}. Until then it is not used")
            matched = {key: name for key, name in matched.items() if name not in group}
    with warnings.catch_warnings(action="ignore"):  # They come when the rows are read.
        (ra, dec), pmra = rows.place, np.asarray(rows.get("pmra"))
        if G_BAND not in mapped and _can_check_g(rows.matched):
            # Gaia's G is brighter than its BP in all but the bluest stars. A survey's g is fainter.
            g, bp = (np.asarray(rows.get(name)) for name in MAGNITUDES[:2])
            if (g > bp).sum() > max(10, (g <= bp).sum()):
                matched = {key: name for key, name in matched.items() if not key.startswith(G_BAND)}
    if "source_id" in matched and "source_id" not in mapped:
        others = {k: name for k, name in matched.items() if not k.startswith("source_id")}
        matched = _best_ids(rows) | others
    known = np.isfinite(ra + dec + pmra)
    if len(np.unique(pmra[known])) > max(19, 3 * len(np.unique((ra + 1j * dec)[known]))):
        why = "stars with different motions share their position, so it may be a target's"
        if "ra" not in mapped and len(fitting := Families(names, {}).fitting("ra")) > 1:
            raise ambiguous("ra", fitting, origin, f" ({why})")
        warn(f"{origin}: {why}; name the stars' own with --column ra=NAME --column dec=NAME")
    return matched


def _best_ids(rows: Quantities) -> dict[str, str]:
    """Of several id columns, the one that holds Gaia's ids of these stars, or else the first."""
    names, scores = rivals(rows.matched, "source_id"), {}
    if len(names) == 1 and not _is_ref_id(names[0]):
        return {"source_id": names[0]}
    for name in names:
        ids, _ = exact_ids(rows.table[name])
        score = point_at(ids, *rows.place), 2 * are_long(ids).sum() > (ids > 0).sum()
        if score[0] or not _is_ref_id(name):
            scores[name] = score
    best = [name for name in scores if scores[name] == max(scores.values())]
    best = [name for name in best if name in rivals(rows.matched, "source_id", TWIN)] or best[:1]
    chosen = {f"source_id{TWIN}{n}" if n else "source_id": name for n, name in enumerate(best)}
    check_twins(rows.table, chosen, rows.origin)
    return chosen


def served_by(matched: Mapping[str, str], release: str | None) -> Served:
    """What serves for each column of the star table."""
    return {name: [text] for name in COLUMNS if (text := formula(name, matched, release))}


def join_served(several: Iterable[Served]) -> Served:
    """What served in several inputs, for the columns that any of them renamed or derived."""
    several = list(several)
    found = {name: {text for each in several for text in each.get(name, ())} for name in COLUMNS}
    return {name: sorted(texts) for name, texts in found.items() if texts - {name}}


def served_text(served: Mapping[str, Sequence[str]]) -> str:
    """The line that tells users of it."""
    pairs = (f"{name} = {' or '.join(texts)}" for name, texts in served.items())
    return f"Columns: {'; '.join(pairs)}"
