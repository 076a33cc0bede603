"""Finding the wanted columns of any table, and making a star table of them.

Dask workers call this for every partition, so it imports neither Astropy nor pandas.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import pyarrow as pa

from gaiaphase.errors import InputError
from gaiaphase.tables.ids import read_ids
from gaiaphase.tables.stars import BANDS, COLUMNS, REQUIRED, SCHEMA, star_schema
from gaiaphase.tables.values import read_flags, read_quantity, to_arrow

_PREFIX = re.compile(r"^(?:[\w.]+\.|gaia_?(?:e?dr\d)?_|e?dr\d_)", re.IGNORECASE)
_BRACKETS = re.compile(r"(.+?)[\s_]*[\[(]([^\[\]()]*)[\])]")
_SUFFIX = re.compile(
    r"(.+?)[\s_/]*(deg(?:rees?)?|rad|(?:[mu]as|arcsec)(?:[_/]?(?:per_)?yr)?)", re.IGNORECASE
)


def _key(name: str) -> str:
    # The slash stays: E(BP/RP) is the excess factor and E(BP-RP) is a reddening.
    return re.sub(r"[^\w/]|_", "", unicodedata.normalize("NFKC", name).casefold())


# Reversed, so that the best rank of a spelling is the one that stays.
_KNOWN = {
    _key(alias): (standard, rank)
    for standard, column in COLUMNS.items()
    for rank, alias in reversed(list(enumerate([standard, *column.aliases.split()])))
}


def _split_unit(name: str) -> tuple[str, str]:
    """``pmra [mas/yr]`` and ``RA_deg`` as a name and a unit, which may be empty."""
    name = name.strip()
    parts = None if _key(name) in _KNOWN else _BRACKETS.fullmatch(name) or _SUFFIX.fullmatch(name)
    return (parts[1], parts[2]) if parts else (name, "")


@dataclass(frozen=True)
class Wanted:
    """The columns to find in a table, by their standard names. The default is a star table.

    Attributes
    ----------
    mapping
        Standard name to the table's own. It wins over the aliases.
    exact
        Whether two columns that fit equally well are an error. Otherwise the first serves.
    """

    required: Sequence[str] = REQUIRED
    optional: Sequence[str] = tuple(COLUMNS)
    mapping: Mapping[str, str] = field(default_factory=dict)
    exact: bool = True

    def recognise(self, name: str) -> tuple[str, tuple[int, ...]] | None:
        """The standard name that `name` stands for, and a rank that is lower for a surer match."""
        stem, unit = _split_unit(name[:200])
        for prefixed, spelling in enumerate((stem, _PREFIX.sub("", stem))):
            if found := self._known.get(_key(spelling)):
                # VizieR starts the columns that it computes with an underscore.
                # Beside Gaia's Gmag, gmag is another survey's g band.
                return found[0], (
                    prefixed,
                    found[1],
                    bool(unit),
                    name[0] == "_",
                    spelling != "Gmag",
                )
        return None

    def match(self, names: Sequence[str], origin: str) -> dict[str, str]:
        """Standard name to the table's own, whose case, spaces and punctuation do not matter.

        BP and RP magnitudes stand in for an absent `bp_rp`. Raises `InputError`, which names
        `origin`, if a required or mapped column is missing or ambiguous.
        """
        choices = {
            standard.casefold(): _mapped(names, standard, name, origin)
            for standard, name in self.mapping.items()
        }
        taken = {name for chosen in choices.values() for name in chosen}
        ranked: dict[str, dict[tuple[int, ...], list[str]]] = {}
        for name in names:
            if name not in taken and (found := self.recognise(name)):
                ranked.setdefault(found[0], {}).setdefault(found[1], []).append(name)
        choices = {standard: ranks[min(ranks)] for standard, ranks in ranked.items()} | choices
        if "bp_rp" in choices or not all(band in choices for band in BANDS):
            choices = {standard: choices[standard] for standard in choices if standard not in BANDS}

        if missing := [standard for standard in self.required if standard not in choices]:
            kind = "required column" if self.exact else "column"
            fix = f" If the table has another name for it, add --column {missing[0]}=NAME."
            raise InputError(
                f"{origin}: lacks the {kind}{'s' * (len(missing) > 1)} {', '.join(missing)}."
                f"{fix * self.exact} Its columns are: {_listed(names)}"
            )
        for standard, chosen in choices.items():
            if len(chosen) > 1 and self.exact:
                distinct = len(set(chosen)) > 1
                fix = (
                    f"choose with --column {standard}=NAME" if distinct else "rename or remove one"
                )
                raise InputError(f"{origin}: {standard} is ambiguous: {_listed(chosen)}; {fix}")
        order = dict.fromkeys((*COLUMNS, *self.required, *self.optional))
        matched = {standard: choices[standard][0] for standard in order if standard in choices}
        if len(set(matched.values())) < len(matched):
            raise InputError(f"{origin}: the column mapping gives one column two meanings")
        return matched

    @cached_property
    def _known(self) -> dict[str, tuple[str, int]]:
        names = (*self.required, *self.optional)
        aliases = {key: found for key, found in _KNOWN.items() if found[0] in names}
        return aliases | {_key(name): (name, 0) for name in names}


def match_columns(names: Sequence[str], mapping: Mapping[str, str], origin: str) -> dict[str, str]:
    """`Wanted.match` for a star table."""
    return Wanted(mapping=mapping).match(names, origin)


def _mapped(names: Sequence[str], standard: str, wanted: str, origin: str) -> list[str]:
    if standard.casefold() not in COLUMNS:
        raise InputError(
            f"{origin}: cannot map {standard!r}; the standard names are {', '.join(COLUMNS)}"
        )
    found = [name for name in names if name == wanted] or [
        name for name in names if name.strip().casefold() == wanted.strip().casefold()
    ]
    if not found:
        raise InputError(
            f"{origin}: has no column {wanted!r} to use as {standard}. "
            f"Its columns are: {_listed(names)}"
        )
    return found


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - 30} more" if len(names) > 30 else ""
    return ", ".join(repr(name[:40]) for name in names[:30]) + more


def standardise(
    table: pa.Table,
    matched: Mapping[str, str],
    origin: str,
    *,
    units: Mapping[str, str] | None = None,
) -> pa.Table:
    """Turn the matched columns of `table` into a star table with the same rows.

    Parameters
    ----------
    table : pyarrow.Table
        Numbers or their text. Null, NaN and empty text mean missing.
    matched : mapping
        The result of `match_columns`.
    origin : str
        What to call the input in messages.
    units : mapping, optional
        The input's column name to its unit. Otherwise the unit comes from the field's metadata
        or the column's name, or is taken to be Gaia's.

    Returns
    -------
    pyarrow.Table
        A star table, as `gaiaphase.tables.stars` defines it.

    Raises
    ------
    InputError
        If a value is no number or is impossible, or a unit is of the wrong kind.
    """
    values, arrays = {}, {}
    for standard, name in matched.items():
        where = f"{origin}: column {name!r}"
        if standard.startswith("in_"):
            arrays[standard] = read_flags(table[name], where)
        elif standard != "source_id":
            unit = column_unit(table, name, units or {})
            values[standard] = read_quantity(table[name], standard, unit, where)
    if BANDS[0] in values:
        values["bp_rp"] = values.pop(BANDS[0]) - values.pop(BANDS[1])
    given = table[matched["source_id"]] if "source_id" in matched else None
    arrays["source_id"] = to_arrow(read_ids(given, values, origin), pa.int64())
    arrays |= {name: to_arrow(column, SCHEMA.field(name).type) for name, column in values.items()}
    return pa.table(arrays, schema=star_schema(arrays))


def column_unit(table: pa.Table, name: str, units: Mapping[str, str]) -> str:
    """A column's unit as its file, its own metadata or its name state it; else empty."""
    stated = (table.field(name).metadata or {}).get(b"unit", b"").decode(errors="replace")
    return units.get(name) or stated or _split_unit(name)[1]
