"""Finding the wanted columns of any table, and making a star table of them.

Dask workers call this for every partition, so it imports neither Astropy nor pandas.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa

from gaiaphase.errors import InputError, warn
from gaiaphase.tables.columns.derived import Quantities, plan
from gaiaphase.tables.columns.derived import column_unit as column_unit
from gaiaphase.tables.columns.families import Families, Standing, any_survey
from gaiaphase.tables.columns.ids import point_at, read_ids
from gaiaphase.tables.columns.rivals import EXTRA, RIVAL, TWIN, ambiguous, check_twins, listed
from gaiaphase.tables.columns.spellings import Spelling, spellings, squeezed
from gaiaphase.tables.columns.values import read_flags, read_numbers, to_arrow
from gaiaphase.tables.dr4_flags import derive_flags, match_ingredients
from gaiaphase.tables.stars import (
    COLUMNS,
    G_BAND,
    MAGNITUDES,
    PARALLAX_BIAS,
    READABLE,
    REQUIRED,
    SCHEMA,
    star_schema,
)

_GALACTIC_MOTION = re.compile(r"(gaia)?(pm|mu)(g?l(on)?(cosb|coslat|star)?|g?b|g?lat)(masyr|gaia)?")


@dataclass(frozen=True)
class Wanted:
    """The columns to find in a table, by their standard names. The default is a star table.

    Attributes
    ----------
    mapping
        Standard name to the table's own. It wins over the aliases.
    exact
        Whether this is for a star table, whose columns may be derived and may have rivals.
        Otherwise a match holds only the wanted names, and of equally sure columns the first.
    extra_columns
        Further columns that a star table must have. Those that are not standard ones are found
        by their own names, in any case.
    """

    required: Sequence[str] = REQUIRED
    optional: Sequence[str] = tuple(COLUMNS)
    mapping: Mapping[str, str] = field(default_factory=dict)
    exact: bool = True
    extra_columns: Sequence[str] = ()
    _headers: dict[frozenset[tuple[str, str]], Sequence[str]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def recognise(self, name: str) -> tuple[str, int] | None:
        """A wanted name that `name` may stand for, and a rank that is lower for a surer alias."""
        wanted = (*self.required, *self.optional)
        found = (each for each in spellings(name, self._extra) if each.standard in wanted)
        return next(((each.standard, each.rank) for each in found), None)

    def match(self, names: Sequence[str], origin: str) -> dict[str, str]:
        """Standard name to the table's own, by the rule of `gaiaphase.tables.columns.families`.

        For a column that is to be derived, it holds those that it follows from. Columns that only
        their values can tell apart are there too, for `rivals`. A name that the
        table has twice counts once. Raises `InputError`, which names `origin`, if a required or
        mapped column is missing.
        """
        mapped = _mapped(names, self.mapping, origin)
        families = Families(names, mapped, self._extra)
        order = dict.fromkeys((*COLUMNS, *self.required, *self.optional))
        wanted = [n for n in order if n in (*self.required, *self.optional)]
        if self.exact:
            matched = _star_columns(families, mapped, wanted)
        else:
            ranked = {n: families.ranked(n, Standing.OTHER_TABLE) for n in wanted}
            matched = {n: groups[0][0].name for n, groups in ranked.items() if groups}
        if missing := [standard for standard in self.required if not plan(standard, matched)]:
            raise self._refusal(missing, families, names, origin)
        if len(set(matched.values())) < len(matched):
            raise InputError(f"{origin}: the column mapping gives one column two meanings")
        matched |= match_ingredients(names, matched) if self.exact else {}
        for name in self.extra_columns:
            if name not in COLUMNS:
                matched[EXTRA + name] = _extra_column(name, names, origin)
            elif name != "source_id" and not plan(name, matched):
                raise self._refusal([name], families, names, origin)
        self._headers[frozenset(matched.items())] = names
        return matched

    def header(self, matched: Mapping[str, str]) -> Sequence[str]:
        """All the columns of the table that gave this match."""
        return self._headers.get(frozenset(matched.items()), list(matched.values()))

    @cached_property
    def _extra(self) -> tuple[str, ...]:
        return tuple(name for name in (*self.required, *self.optional) if name not in COLUMNS)

    def _refusal(
        self, missing: list[str], families: Families, names: Sequence[str], origin: str
    ) -> InputError:
        first, fix = missing[0], ""
        fitting = families.fitting(first) if self.exact else []
        galactic = [name for name in names if _is_galactic_motion(name)]
        if len(fitting) > 1:
            return ambiguous(first, fitting, origin)
        if self.exact and first in ("pmra", "pmdec") and galactic:
            fix = (
                f" Convert the Galactic proper motions {listed(galactic)} to ICRS; do not map them."
            )
        elif self.exact:
            fix = f" If the table has another name for it, add --column {first}="
            fix += f"{fitting[0] if fitting else 'NAME'}."
        kind = "required column" if self.exact else "column"
        return InputError(
            f"{origin}: lacks the {kind}{'s' * (len(missing) > 1)} {', '.join(missing)}."
            f"{fix} Its columns are: {listed(names)}"
        )


def match_columns(names: Sequence[str], mapping: Mapping[str, str], origin: str) -> dict[str, str]:
    """`Wanted.match` for a star table."""
    return Wanted(mapping=mapping).match(names, origin)


def _extra_column(name: str, names: Sequence[str], origin: str) -> str:
    """The table's own spelling of an extra column."""
    if TWIN in name or RIVAL in name:
        raise InputError(f"{origin}: rename {name!r}; an extra column cannot have = or ? in it")
    alike = [own for own in dict.fromkeys(names) if own.strip().casefold() == name.casefold()]
    if name in alike or len(alike) == 1:
        return name if name in alike else alike[0]
    raise InputError(
        f"{origin}: lacks the column {name!r}, which was asked for. "
        f"Its columns are: {listed(alike or names)}"
    )


def _star_columns(
    families: Families, mapped: Mapping[str, str], wanted: Sequence[str]
) -> dict[str, str]:
    ranked = {n: groups for n in READABLE if n not in mapped and (groups := families.ranked(n))}
    present = {*ranked, *mapped}
    # Gaia's fluxes say more than a magnitude that may be another survey's or another release's.
    doubtful = {n for n, groups in ranked.items() if _is_doubtful(families, groups[0][0])}
    needed = []
    for standard in wanted:
        sure = plan(standard, present - doubtful) if standard in (G_BAND, "bp_rp") else None
        way = sure or plan(standard, present)
        needed += way.reads() if way else []
    if G_BAND in needed and G_BAND in doubtful and MAGNITUDES[1] in present:
        needed.append(MAGNITUDES[1])  # To check that G by.
    # A parallax that the user maps under an unknown name may be corrected already.
    own = "parallax" not in mapped or any(
        each.standard == "parallax" for each in spellings(mapped["parallax"])
    )
    needed += [PARALLAX_BIAS] * (PARALLAX_BIAS in mapped or (PARALLAX_BIAS in present and own))
    matched = {}
    for standard in dict.fromkeys(needed):
        if standard in mapped:
            matched[standard] = mapped[standard]
        else:
            for key, name in _with_rivals(standard, ranked[standard]):
                if key == standard or name not in matched.values():
                    matched[key] = name
    return matched


def _is_doubtful(families: Families, found: Spelling) -> bool:
    return any_survey(found) or (families.standing(found) or 0) > Standing.PLAIN


def _with_rivals(standard: str, groups: list[list[Spelling]]) -> Iterator[tuple[str, str]]:
    first, *twins = groups[0]
    yield standard, first.name
    yield from ((f"{standard}{TWIN}{n}", each.name) for n, each in enumerate(twins))
    if standard == "source_id":
        # The archive's designation only repeats its source_id, and is slow to read.
        repeat = (first.family, "designation") if first.core == "sourceid" else None
        lesser = [e for group in groups[1:] for e in group if (e.family, e.core) != repeat]
        yield from ((f"{standard}{RIVAL}{n}", each.name) for n, each in enumerate(lesser))


def _is_galactic_motion(name: str) -> bool:
    return bool(_GALACTIC_MOTION.fullmatch(squeezed(re.sub(r"[\[(].*/.*|/", "", name))))


def _mapped(names: Sequence[str], mapping: Mapping[str, str], origin: str) -> dict[str, str]:
    mapped = {}
    for key, wanted in mapping.items():
        if (standard := key.casefold()) not in READABLE:
            raise InputError(
                f"{origin}: cannot map {key!r}; the standard names are {', '.join(READABLE)}"
            )
        alike = {name for name in names if name.strip().casefold() == wanted.strip().casefold()}
        if not alike:
            raise InputError(
                f"{origin}: has no column {wanted!r} to use as {key}. "
                f"Its columns are: {listed(names)}"
            )
        if wanted not in alike and len(alike) > 1:
            raise ambiguous(standard, sorted(alike), origin)
        mapped[standard] = wanted if wanted in alike else alike.pop()
    meant = {n: {each.standard for each in spellings(mapped.get(n, ""))} for n in ("ra", "dec")}
    if "l" in meant["ra"] and "b" in meant["dec"]:
        raise InputError(
            f"{origin}: {listed([mapped['ra'], mapped['dec']])} are Galactic, not ra and dec; "
            "map them as l and b, and they are converted"
        )
    for standard in ("pmra", "pmdec"):
        if _is_galactic_motion(mapped.get(standard, "")):
            raise InputError(
                f"{origin}: {mapped[standard]!r} is a Galactic proper motion, not {standard}; "
                "convert the motions and their errors to ICRS"
            )
    return mapped


def standardise(
    table: pa.Table,
    matched: Mapping[str, str],
    origin: str,
    *,
    units: Mapping[str, str] | None = None,
    release: str | None = None,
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
    release : str, optional
        The release whose zero points turn fluxes into magnitudes.

    Returns
    -------
    pyarrow.Table
        A star table, as `gaiaphase.tables.stars` defines it.

    Raises
    ------
    InputError
        If a value is no number or is impossible, a unit is of the wrong kind, or columns that fit
        equally well differ.
    """
    check_twins(table, matched, origin)
    quantities = Quantities(table, matched, units or {}, origin, release)
    values, arrays = {}, {}
    for standard in SCHEMA.names[1:]:
        if standard.startswith("in_"):
            if name := matched.get(standard):
                arrays[standard] = read_flags(table[name], f"{origin}: column {name!r}")
        elif (column := quantities.get(standard)) is not None:
            values[standard] = column
    arrays |= derive_flags(
        matched, release, lambda name: read_numbers(table[name], "", "", f"{origin}: {name!r}")
    )
    for key in matched:
        if key.startswith(EXTRA):
            where = f"{origin}: column {matched[key]!r}"
            numbers = read_numbers(table[matched[key]], "", "", where)
            arrays[key.removeprefix(EXTRA)] = to_arrow(numbers, pa.float64())
    ids = read_ids(table[matched["source_id"]] if "source_id" in matched else None, values, origin)
    ra, dec = values["ra"], values["dec"]
    for factor, unit in ((15, "hours"), (1 / 15, "degrees")):
        possible = factor < 1 or not np.any(ra > 24)
        if possible and point_at(ids, ra * factor, dec) and not point_at(ids, ra, dec):
            warn(
                f"{origin}: by the source ids, ra is in {unit} but was not read so, and every "
                "position is wrong; save it in decimal degrees"
            )
    arrays["source_id"] = to_arrow(ids, pa.int64())
    arrays |= {name: to_arrow(column, SCHEMA.field(name).type) for name, column in values.items()}
    return pa.table(arrays, schema=star_schema(arrays))
