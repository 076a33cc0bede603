"""Finding the wanted columns of any table, and making a star table of them.

Dask workers call this for every partition, so it imports neither Astropy nor pandas.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa

from gaiaphase.errors import InputError, warn
from gaiaphase.tables import stars
from gaiaphase.tables.columns.choice import EXTRA, RIVAL, TWIN, ambiguous, check_twins, listed
from gaiaphase.tables.columns.derived import FLAG_RECIPES, FOR_FLAG, Quantities, plan
from gaiaphase.tables.columns.families import Families, Standing, any_survey
from gaiaphase.tables.columns.ids import point_at, read_ids
from gaiaphase.tables.columns.spellings import Spelling, spellings, squeezed
from gaiaphase.tables.columns.values import read_flags, read_numbers, to_arrow
from gaiaphase.tables.formats.pieces import OtherContent
from gaiaphase.tables.stars import COLUMNS, G_BAND, PARALLAX_BIAS, READABLE, SCHEMA

_GALACTIC_MOTION = re.compile(r"(gaia)?(pm|mu)(g?l(on)?(cosb|coslat|star)?|g?b|g?lat)(masyr|gaia)?")


@dataclass(frozen=True)
class Wanted:
    """The columns to find in a table, by their standard names. The default is a star table."""

    required: Sequence[str] = stars.REQUIRED
    optional: Sequence[str] = tuple(COLUMNS)
    mapping: Mapping[str, str] = field(default_factory=dict)
    """The user's choices, from standard name to the table's own. They win over every rule."""
    exact: bool = True
    """Whether this is for a star table. In any other, only the position is ever derived."""
    extra_columns: Sequence[str] = ()
    """Further columns that a star table must have, under these names in any case."""
    aliases: Mapping[str, str] = field(default_factory=dict)
    """Further names for the wanted columns, between spaces and the surest first."""

    @cached_property
    def vocabulary(self) -> tuple[str, ...]:
        """What `spellings` must know besides the columns of stars."""
        own = (name for name in (*self.required, *self.optional) if name not in COLUMNS)
        names = dict.fromkeys([*own, *self.aliases])
        return tuple(f"{name} {self.aliases.get(name, '')}" for name in names)

    def meanings(self, name: str) -> set[str]:
        """The wanted columns that a name may stand for."""
        found = {each.standard for each in spellings(name, self.vocabulary)}
        found |= {key for key, own in self.mapping.items() if own.casefold() == name.casefold()}
        return found & {*self.required, *self.optional}

    def match(self, names: Sequence[str], origin: str) -> dict[str, str]:
        """Standard name to the table's own, by the rule of `families`.

        For a column that is to be derived, it holds those that it follows from. Columns that only
        their values can tell apart are there too, as `choice` describes. If a required column is
        missing it raises `InputError`, which is `OtherContent` if half of them are.
        """
        try:
            return self._match(names, origin)
        except InputError as error:
            found = {standard for name in names[:2000] for standard in self.meanings(name)}
            if 2 * len(found & set(self.required)) > len(self.required):
                raise
            raise OtherContent(str(error)) from None

    def _match(self, names: Sequence[str], origin: str) -> dict[str, str]:
        mapped = _mapped(names, self.mapping, origin)
        families = Families(names, mapped, self.vocabulary)
        wanted = list(dict.fromkeys((*self.required, *self.optional)))
        matched = _star_columns(families, mapped) if self.exact else _any_columns(families, wanted)
        needed = [*self.required, *(n for n in self.extra_columns if n in SCHEMA.names[1:])]
        if missing := [name for name in dict.fromkeys(needed) if not plan(name, matched)]:
            raise self._refusal(missing, families.fitting(missing[0]), names, origin)
        if not matched:
            raise InputError(f"{origin}: has none of the columns that are sought")
        if self.exact and len(set(matched.values())) < len(matched):
            raise InputError(f"{origin}: the column mapping gives one column two meanings")
        matched |= _for_flags(names, matched) if self.exact else {}
        extra = stars.extra_names(self.extra_columns)
        return matched | {EXTRA + name: _own_name(name, name, names, origin) for name in extra}

    def _refusal(
        self, missing: list[str], fitting: list[str], names: Sequence[str], origin: str
    ) -> InputError:
        first, galactic = missing[0], [name for name in names if _is_galactic_motion(name)]
        if self.exact and len(fitting) > 1:
            return ambiguous(first, fitting, origin)
        fix = (
            f" If the table has another name for it, add --column {first}={[*fitting, 'NAME'][0]}."
        )
        if first in ("pmra", "pmdec") and galactic:
            fix = f" Convert the Galactic proper motions {listed(galactic)} to ICRS."
        kind = "required column" if self.exact else "column"
        return InputError(
            f"{origin}: lacks the {kind}{'s' * (len(missing) > 1)} {', '.join(missing)}."
            f"{fix * self.exact} Its columns are: {listed(names)}"
        )


def _any_columns(families: Families, wanted: Sequence[str]) -> dict[str, str]:
    """The surest column for each name, and the others that fit it as its rivals."""
    ranked = {name: families.ranked(name, Standing.OTHER_TABLE) for name in {*READABLE, *wanted}}
    present, matched = {name for name, groups in ranked.items() if groups}, {}
    for name in wanted:
        way = plan(name, present) if name in ("ra", "dec") else None
        for standard in way.reads() if way else [name]:
            for number, each in enumerate(each for group in ranked[standard] for each in group):
                matched[f"{standard}{RIVAL}{number}" if number else standard] = each.name
    return matched


def _star_columns(families: Families, mapped: Mapping[str, str]) -> dict[str, str]:
    ranked = {n: groups for n in READABLE if n not in mapped and (groups := families.ranked(n))}
    present = {*ranked, *mapped}
    # Gaia's fluxes say more than a magnitude that may be another survey's or another release's.
    doubtful = {n for n, groups in ranked.items() if _is_doubtful(families, groups[0][0])}
    needed = []
    for standard in COLUMNS:
        sure = plan(standard, present - doubtful) if standard in (G_BAND, "bp_rp") else None
        way = sure or plan(standard, present)
        needed += way.reads() if way else []
    if G_BAND in needed and G_BAND in doubtful and stars.MAGNITUDES[1] in present:
        needed.append(stars.MAGNITUDES[1])  # BP will show whether that G is Gaia's.
    # A parallax that the user maps under an unknown name may be corrected already.
    own = "parallax" in {each.standard for each in spellings(mapped.get("parallax", "parallax"))}
    needed += [PARALLAX_BIAS] * (PARALLAX_BIAS in mapped or (PARALLAX_BIAS in present and own))
    matched = {}
    for standard in dict.fromkeys(needed):
        matched[standard] = mapped.get(standard) or ranked[standard][0][0].name
        for key, name in _rivals(standard, ranked[standard]).items() if standard in ranked else ():
            if name not in matched.values():
                matched[key] = name
    return matched


def _for_flags(names: Sequence[str], matched: Mapping[str, str]) -> dict[str, str]:
    """The columns from which the flags that a table lacks would follow, if its release allows."""
    own = {FOR_FLAG + name.strip().lower(): name for name in names}
    ways = (plan(flag, own) for flag in FLAG_RECIPES if flag not in matched)
    return {key: own[key] for way in ways if way for key in way.reads()}


def _is_doubtful(families: Families, found: Spelling) -> bool:
    return any_survey(found) or (families.standing(found) or 0) > Standing.PLAIN


def _rivals(standard: str, groups: list[list[Spelling]]) -> dict[str, str]:
    first, *twins = groups[0]
    found = {f"{standard}{TWIN}{n}": each.name for n, each in enumerate(twins)}
    if standard == "source_id":
        # The archive's designation only repeats its source_id, and is slow to read.
        repeat = (first.family, "designation") if first.core == "sourceid" else None
        lesser = [e for group in groups[1:] for e in group if (e.family, e.core) != repeat]
        found |= {f"{standard}{RIVAL}{n}": each.name for n, each in enumerate(lesser)}
    return found


def _is_galactic_motion(name: str) -> bool:
    return bool(_GALACTIC_MOTION.fullmatch(squeezed(re.sub(r"[\[(].*/.*|/", "", name))))


def _own_name(name: str, key: str, names: Sequence[str], origin: str) -> str:
    """The table's spelling of a column that the user named, to serve as `key`."""
    alike = {own for own in names if own.strip().casefold() == name.strip().casefold()}
    if TWIN in key or RIVAL in key:
        raise InputError(f"{origin}: rename {name!r}; an extra column cannot have = or ? in it")
    if not alike:
        problem = f"has no column {name!r} to use as {key}"
        problem = f"lacks the column {name!r}, which was asked for" if key == name else problem
        raise InputError(f"{origin}: {problem}. Its columns are: {listed(names)}")
    if name not in alike and len(alike) > 1:
        raise ambiguous(key, sorted(alike), origin)
    return name if name in alike else alike.pop()


def _mapped(names: Sequence[str], mapping: Mapping[str, str], origin: str) -> dict[str, str]:
    if odd := [key for key in mapping if key.casefold() not in READABLE]:
        known = ", ".join(READABLE)
        raise InputError(f"{origin}: cannot map {odd[0]!r}; the standard names are {known}")
    mapped = {key.casefold(): _own_name(own, key, names, origin) for key, own in mapping.items()}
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
    table: pa.Table, matched: Mapping[str, str], origin: str, *, release: str | None = None
) -> pa.Table:
    """Turn the matched columns of `table`, numbers or their text, into a star table.

    Units come from the metadata of the fields or from their names, and are otherwise Gaia's.
    `release` gives the zero points of fluxes. Raises `InputError` if a value is no number or is
    impossible, a unit or a frame cannot be converted, or columns that fit equally well differ.
    """
    check_twins(table, matched, origin)
    quantities, values, arrays = Quantities(table, matched, origin, release), {}, {}
    for key in (*SCHEMA.names[1:], *(key for key in matched if key.startswith(EXTRA))):
        where = f"{origin}: column {(name := matched.get(key))!r}"
        if key.startswith(EXTRA):
            arrays[key[1:]] = to_arrow(read_numbers(table[name], where), pa.float64())
        elif key.startswith("in_") and name:
            arrays[key] = read_flags(table[name], where)
        elif (column := quantities.get(key)) is not None:
            values[key], arrays[key] = column, to_arrow(column, SCHEMA.field(key).type)
    ids = read_ids(table[matched["source_id"]] if "source_id" in matched else None, values, origin)
    ra, dec = quantities.place
    for factor, unit in ((15, "hours"), (1 / 15, "degrees")):
        possible = factor < 1 or not np.any(ra > 24)
        if possible and point_at(ids, ra * factor, dec) and not point_at(ids, ra, dec):
            warn(
                f"{origin}: by the source ids, ra is in {unit} but was not read so, and every "
                "position is wrong; save it in decimal degrees"
            )
    arrays["source_id"] = to_arrow(ids, pa.int64())
    return pa.table(arrays, schema=stars.star_schema(arrays))
