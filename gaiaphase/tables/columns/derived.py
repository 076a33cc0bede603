"""The values of a star table's columns: read as they are, or derived exactly from others."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from operator import add, sub
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.arrays import Floats
from gaiaphase.errors import InputError, warn
from gaiaphase.releases import DEFAULT_RELEASE, RELEASES
from gaiaphase.sky.frames import GALACTIC_AXES
from gaiaphase.sky.projection import angles, unit_vectors
from gaiaphase.tables.columns.families import release_in
from gaiaphase.tables.columns.spellings import spellings, unit_in
from gaiaphase.tables.columns.values import read_inverse_variance, read_quantity
from gaiaphase.tables.stars import FLUXES, MAGNITUDES, PARALLAX_BIAS, READABLE

ZERO_POINTS = {
    "dr2": (25.6883657251, 25.3513881707, 24.7619199882),
    "dr3": (25.6873668671, 25.3385422158, 24.7478955012),
}
"""Cited (Evans et al. 2018; Riello et al. 2021): Vega magnitudes of 1 e⁻/s in G, BP and RP."""
_G, _BP, _RP = MAGNITUDES


class Recipe(NamedTuple):
    """One way to get a column from others. `formula` has a place for each of the `needs`."""

    needs: tuple[str, ...]
    formula: str
    compute: Callable[..., Floats]


def _equatorial(lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
    return angles((unit_vectors(lon, lat)[..., None] * GALACTIC_AXES).sum(axis=-2))


def _same(values: Floats) -> Floats:
    return values


def _inverse(name: str) -> Recipe:
    return Recipe((f"{name}_ivar",), "1 / sqrt({})", _same)


def _flux(name: str) -> Recipe:
    return Recipe((name,), "{zero_point} - 2.5 log10({})", _same)


# `Quantities` reads inverse variances as errors and fluxes as magnitudes, since that takes their
# units and the release.
RECIPES = {
    "ra": [
        Recipe(
            ("ra_h", "ra_m", "ra_s"),
            "degrees({}, {}, {})",
            lambda h, m, s: (15 * h + m / 4 + s / 240) % 360,
        ),
        Recipe(("l", "b"), "from_galactic({}, {})", lambda *place: _equatorial(*place)[0]),
    ],
    "dec": [
        Recipe(
            ("dec_sign", "dec_d", "dec_m", "dec_s"),
            "degrees({}, {}, {}, {})",
            lambda sign, d, m, s: sign * (d + m / 60 + s / 3600),
        ),
        Recipe(("l", "b"), "from_galactic({}, {})", lambda *place: _equatorial(*place)[1]),
    ],
    "parallax_error": [
        _inverse("parallax"),
        Recipe(("parallax", "parallax_over_error"), "{} / {}", np.divide),
    ],
    "pmra_error": [_inverse("pmra")],
    "pmdec_error": [_inverse("pmdec")],
    _G: [
        Recipe((_BP, "bp_g"), "{} - {}", sub),
        Recipe((_RP, "g_rp"), "{} + {}", add),
        _flux(FLUXES[0]),
    ],
    _BP: [Recipe((_G, "bp_g"), "{} + {}", add), _flux(FLUXES[1])],
    _RP: [Recipe((_G, "g_rp"), "{} - {}", sub), _flux(FLUXES[2])],
    "bp_rp": [
        Recipe((_BP, _RP), "{} - {}", sub),
        Recipe(("bp_g", "g_rp"), "{} + {}", add),
    ],
}


class Plan(NamedTuple):
    """How to get a column: as it is, or by a recipe from the results of other plans."""

    standard: str
    recipe: Recipe | None = None
    parts: tuple["Plan", ...] = ()

    def reads(self) -> list[str]:
        """The columns that it takes from the table."""
        return [name for part in self.parts for name in part.reads()] or [self.standard]


def plan(standard: str, present: Collection[str], making: tuple[str, ...] = ()) -> Plan | None:
    """The way to a column that needs no zero point if there is one, and the fewest columns."""
    if standard in present:
        return Plan(standard)
    plans = []
    for recipe in () if standard in making else RECIPES.get(standard, ()):
        parts = [plan(need, present, (*making, standard)) for need in recipe.needs]
        if all(parts):
            plans.append(Plan(standard, recipe, tuple(filter(None, parts))))
    if standard in ("ra", "dec"):  # Equatorial before Galactic, however many columns that takes.
        return next(iter(plans), None)
    return min(
        plans, key=lambda way: (len(set(way.reads()) & {*FLUXES}), len(way.reads())), default=None
    )


def zero_point(flux: str, name: str, release: str | None) -> float | None:
    """That of the release in the column's `name`, or else of the table's; None if unknown."""
    named = (release_in(each.family) for each in spellings(name) if each.standard == flux)
    known = RELEASES.get(next(named, None) or release or DEFAULT_RELEASE)
    points = ZERO_POINTS.get(known.astrometry) if known else None
    return points[FLUXES.index(flux)] if points else None


def formula(standard: str, matched: Mapping[str, str], release: str | None) -> str | None:
    """A column in terms of the table's own, or None if the table cannot give it."""

    def written(way: Plan, inner: bool = False) -> str:
        if way.recipe is None:
            return matched[way.standard]
        first = way.recipe.needs[0]
        point = zero_point(first, matched[first], release) if first in FLUXES else None
        parts = (written(part, inner=True) for part in way.parts)
        text = way.recipe.formula.format(*parts, zero_point=f"{point or 0:.4f}")
        return f"({text})" if inner else text

    if (way := plan(standard, matched)) is None:
        return None
    biased = standard == "parallax" and PARALLAX_BIAS in matched
    return f"{written(way)} - {matched[PARALLAX_BIAS]}" if biased else written(way)


def column_unit(table: pa.Table, name: str, units: Mapping[str, str]) -> str:
    """A column's unit as its file, its own metadata or its name state it; else empty."""
    stated = (table.field(name).metadata or {}).get(b"unit", b"").decode(errors="replace")
    return units.get(name) or stated or unit_in(name)


@dataclass(frozen=True)
class Quantities:
    """The numbers in some rows of a table, by standard name. Each column is read once."""

    table: pa.Table
    matched: Mapping[str, str]
    units: Mapping[str, str]
    origin: str
    release: str | None
    _read: dict[str, Floats] = field(default_factory=dict)

    def get(self, standard: str) -> Floats | None:
        """A column of the star table, with NaN for missing values; None if there is no way."""
        if (way := plan(standard, self.matched)) is None:
            return None
        values = self._follow(way)
        if way.recipe:
            values = self._checked(values, standard)
        if (weight := f"{standard}_ivar") in self.matched:
            # Tables of inverse variances hold 0 for what was not measured.
            values = np.where(np.isnan(self._given(weight)), np.nan, values)
        if standard == "parallax" and PARALLAX_BIAS in self.matched:
            values = values - np.nan_to_num(self._given(PARALLAX_BIAS))
        return values

    def _follow(self, way: Plan) -> Floats:
        if way.recipe is None:
            return self._given(way.standard)
        with np.errstate(divide="ignore", invalid="ignore"):
            values = way.recipe.compute(*map(self._follow, way.parts))
        if "parallax_over_error" in way.recipe.needs:
            return np.where(values == 0, np.nan, values)  # A parallax of 0 says nothing of it.
        return values

    def _checked(self, values: Floats, standard: str) -> Floats:
        where = f"{self.origin}: {standard} = {formula(standard, self.matched, self.release)}"
        high = READABLE[standard].limits[1] if standard.endswith("_error") else np.inf
        values = np.where(np.isfinite(values) & (values <= high), values, np.nan)
        buffers = [None, pa.py_buffer(values)]
        column = pa.chunked_array([pa.Array.from_buffers(pa.float64(), len(values), buffers)])
        return read_quantity(column, standard, "", where)

    def _given(self, standard: str) -> Floats:
        if standard not in self._read:
            self._read[standard] = self._convert(standard, self.matched[standard])
        return self._read[standard]

    def _convert(self, standard: str, name: str) -> Floats:
        column, where = self.table[name], f"{self.origin}: column {name!r}"
        unit = column_unit(self.table, name, self.units)
        if standard == "dec_sign":
            return _signs(column, where)
        if (quantity := standard.removesuffix("_ivar")) != standard:
            unit = unit or column_unit(self.table, self.matched[quantity], self.units)
            return read_inverse_variance(column, quantity, unit, where)
        values = read_quantity(column, standard, unit, where)
        if standard not in FLUXES:
            return values
        point = zero_point(standard, name, self.release)
        if point is None or re.search(r"(?i)jy|mgy|magg|erg|\bW\b", unit):
            warn(f"{where}: is not used, since the zero point of this flux is unknown")
            point = np.nan
        return point - 2.5 * np.log10(np.where((values > 0) & (values < 9e19), values, np.nan))


def _signs(column: pa.ChunkedArray, where: str) -> Floats:
    """-1 and 1 from the sign column of a machine-readable table, where a blank is a plus."""
    text = pc.utf8_trim_whitespace(column.cast(pa.string()))
    if len(odd := text.filter(pc.invert(pc.match_substring_regex(text, r"^[-−–+]?1?$|^nan$")))):
        raise InputError(f"{where}: {odd[0].as_py()[:40]!r} is not the sign of a declination")
    minus = pc.match_substring_regex(text, "[-−–]").cast(pa.float64()).to_numpy()
    return np.where(minus == 1, -1.0, 1.0)
