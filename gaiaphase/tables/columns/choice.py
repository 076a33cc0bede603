"""The columns that serve for one input: chosen once, and told to the user."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import pyarrow as pa

from gaiaphase.errors import warn
from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.columns.derived import Quantities, formula, plan, zero_point
from gaiaphase.tables.columns.rivals import TWIN, is_open, listed, settle
from gaiaphase.tables.columns.spellings import spellings
from gaiaphase.tables.dr4_flags import flag_formulas
from gaiaphase.tables.stars import COLUMNS, FLUXES, G_BAND, PHOTOMETRY

Served: TypeAlias = dict[str, list[str]]
"""Standard name to the columns, or formulas of columns, that served for it in some inputs."""

_SAMPLE = 2000
_LOOKS_LIKE = {
    G_BAND: re.compile(r"^F?G$|(?i:(?<![a-z])g_?(mean|mag|flux)|(mag|flux|phot)\w*_g(?![a-z]))"),
    "bp_rp": re.compile(r"(?i)(?<![a-z])([gf]?bp|[gf]?rp|bprp)(mag|(?![a-z]))"),
}
_ABOUT_PHOTOMETRY = re.compile(
    r"(?i)^[eaqof][_(]|err|unc|sig|ivar|_n_|obs|excess|flag|mode|mask|transits|^has_"
)


def choose(
    table: pa.Table | None,
    matched: Mapping[str, str],
    wanted: Wanted,
    origin: str,
    *,
    units: Mapping[str, str],
    release: str | None,
) -> dict[str, str]:
    """The final match of an input, with a warning of what it has and cannot use.

    `table` is its first rows. They may be left out unless the match `is_open`.
    """
    names = wanted.header(matched)
    if table is not None:
        table = table if is_open(matched) else table.slice(0, _SAMPLE)
        matched = settle(Quantities(table, matched, units, origin, release), names, wanted.mapping)
    lost = [n for n in FLUXES if n in matched and zero_point(n, matched[n], release) is None]
    matched = {key: name for key, name in matched.items() if key.partition(TWIN)[0] not in lost}
    for standard in (G_BAND, "bp_rp", "pmra_error", "pmdec_error"):
        if not plan(standard, matched) and (idle := _unused(standard, names, matched)):
            why = "; the zero points of its release are unknown" * bool(lost)
            kind = "photometry" if standard in PHOTOMETRY else "error"
            warn(
                f"{origin}: no {standard} is read, so the {kind} in {listed(idle)} goes unused"
                f"{why * (standard in PHOTOMETRY)}. If a column is Gaia's {standard}, "
                f"add --column {standard}=NAME"
            )
    return matched


def _unused(standard: str, names: Sequence[str], matched: Mapping[str, str]) -> list[str]:
    """The columns that look like a source of `standard`, and serve for nothing."""
    used = {matched[key] for name in COLUMNS if (way := plan(name, matched)) for key in way.reads()}

    def looks_so(name: str) -> bool:
        if standard not in _LOOKS_LIKE:
            return any(each.standard == standard for each in spellings(name))
        return bool(_LOOKS_LIKE[standard].search(name)) and not _ABOUT_PHOTOMETRY.search(name)

    return [name for name in dict.fromkeys(names) if name not in used and looks_so(name)]


def served_by(matched: Mapping[str, str], release: str | None) -> Served:
    """What serves for each column of the star table."""
    served = {name: [text] for name in COLUMNS if (text := formula(name, matched, release))}
    return served | flag_formulas(matched, release)


def join_served(several: Iterable[Served]) -> Served:
    """What served in several inputs, for the columns that any of them renamed or derived."""
    found: dict[str, set[str]] = {name: set() for name in COLUMNS}
    for served in several:
        for name, texts in served.items():
            found[name].update(texts)
    return {name: sorted(texts) for name, texts in found.items() if texts - {name}}


def served_text(served: Mapping[str, Sequence[str]]) -> str:
    """The line that tells users of it."""
    pairs = (f"{name} = {' or '.join(texts)}" for name, texts in served.items())
    return f"Columns: {'; '.join(pairs)}"
