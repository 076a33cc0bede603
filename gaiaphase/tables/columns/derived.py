"""The values of a star table's columns: read as they are, or derived exactly from others."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from operator import add, itemgetter, sub
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Floats
from gaiaphase.errors import InputError, warn
from gaiaphase.releases import DEFAULT_RELEASE, RELEASES
from gaiaphase.sky.frames import GALACTIC_AXES
from gaiaphase.sky.projection import angles, unit_vectors
from gaiaphase.tables.columns import positions
from gaiaphase.tables.columns.families import release_in
from gaiaphase.tables.columns.spellings import spellings
from gaiaphase.tables.columns.values import (
    Given,
    as_text,
    read_inverse_variance,
    read_numbers,
    read_quantity,
    to_arrow,
)
from gaiaphase.tables.stars import FLUXES, MAGNITUDES, PARALLAX_BIAS, READABLE
from gaiaphase.tables.units import unit_scale

ZERO_POINTS = {
    "dr2": (25.6883657251, 25.3513881707, 24.7619199882),
    "dr3": (25.6873668671, 25.3385422158, 24.7478955012),
}
"""Cited (Evans et al. 2018; Riello et al. 2021): Vega magnitudes of 1 e⁻/s in G, BP and RP."""
_USUAL_ERRORS = (0.003, 10)
"""Gaia's errors of parallax and proper motion lie well within these, in mas and mas/yr."""
_G, _BP, _RP = MAGNITUDES
LIKELY = 0.5
"""Derived: above this, the class is likelier than all the others of ESA's classifier together."""
FOR_FLAG = "dr4:"
"""In a match of columns, this stands before the name of one that is read for `FLAG_RECIPES`."""


class Recipe(NamedTuple):
    """One way to get a column from others. `formula` has a place for each of the `needs`."""

    needs: tuple[str, ...]
    formula: str
    compute: Callable[..., Floats] = np.asarray


def _equatorial(lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
    return angles((unit_vectors(lon, lat)[..., None] * GALACTIC_AXES).sum(axis=-2))


def _right_ascension(hours: Floats, minutes: Floats, seconds: Floats | float = 0) -> Floats:
    return (15 * hours + minutes / 4 + seconds / 240) % 360


def _declination(
    sign: Floats, degrees: Floats, minutes: Floats, seconds: Floats | float = 0
) -> Floats:
    size = np.abs(degrees) + minutes / 60 + seconds / 3600
    return np.where(np.signbit(sign) | np.signbit(degrees), -size, size)


def _error_from_ratio(parallax: Floats, ratio: Floats) -> Floats:
    return np.where(parallax == 0, np.nan, parallax / ratio)  # A parallax of 0 says nothing of it.


def _is_likely(probability: Floats) -> Floats:
    return np.where(np.isnan(probability), np.nan, probability > LIKELY)


def _excess_factor(g: Floats, bp: Floats, rp: Floats) -> Floats:
    """C = (I_BP + I_RP) / I_G, as in the earlier releases (Evans et al. 2018)."""
    measured = (g > 0) & (bp > 0) & (rp > 0) & np.isfinite(g + bp + rp)
    return (bp + rp) / np.where(measured, g, np.nan)


_CLASS = f"{FOR_FLAG}classprob_dsc_combmod"
FLAG_RECIPES = {
    "phot_bp_rp_excess_factor": Recipe(
        tuple(FOR_FLAG + flux for flux in FLUXES), "({1} + {2}) / {0}", _excess_factor
    ),
    "in_qso_candidates": Recipe((f"{_CLASS}_quasar",), f"{{}} > {LIKELY}", _is_likely),
    "in_galaxy_candidates": Recipe((f"{_CLASS}_galaxy",), f"{{}} > {LIKELY}", _is_likely),
}
"""The flags that DR4's `gaia_source` no longer has. They serve in the releases that list them as
`derived`, and a table that has one of the flags keeps its own."""
# `Quantities` reads inverse variances as errors and fluxes as magnitudes, since that takes their
# units and the release. Their recipes therefore only copy the values.
_INVERSE, _FLUX = "1 / sqrt({})", "{zero_point} - 2.5 log10({})"
_HMS, _DMS = ("ra_h", "ra_m", "ra_s"), ("dec_d", "dec_m", "dec_s")
RECIPES = {
    "ra": [
        Recipe(_HMS, "degrees({}, {}, {})", _right_ascension),
        Recipe(("coordinates",), "first({})", itemgetter(0)),
        Recipe(("l", "b"), "from_galactic({}, {})", lambda *place: _equatorial(*place)[0]),
        Recipe(_HMS[:2], "degrees({}, {})", _right_ascension),
    ],
    "dec": [
        Recipe(("dec_sign", *_DMS), "degrees({}, {}, {}, {})", _declination),
        Recipe(_DMS, "degrees({}, {}, {})", lambda d, m, s: _declination(d, d, m, s)),
        Recipe(("coordinates",), "second({})", itemgetter(1)),
        Recipe(("l", "b"), "from_galactic({}, {})", lambda *place: _equatorial(*place)[1]),
        Recipe(("dec_sign", *_DMS[:2]), "degrees({}, {}, {})", _declination),
        Recipe(_DMS[:2], "degrees({}, {})", lambda d, m: _declination(d, d, m)),
    ],
    "parallax_error": [
        Recipe(("parallax_ivar",), _INVERSE),
        Recipe(("parallax", "parallax_over_error"), "{} / {}", _error_from_ratio),
    ],
    "pmra_error": [Recipe(("pmra_ivar",), _INVERSE)],
    "pmdec_error": [Recipe(("pmdec_ivar",), _INVERSE)],
    _G: [
        Recipe((_BP, "bp_g"), "{} - {}", sub),
        Recipe((_RP, "g_rp"), "{} + {}", add),
        Recipe((FLUXES[0],), _FLUX),
    ],
    _BP: [Recipe((_G, "bp_g"), "{} + {}", add), Recipe((FLUXES[1],), _FLUX)],
    _RP: [Recipe((_G, "g_rp"), "{} - {}", sub), Recipe((FLUXES[2],), _FLUX)],
    "bp_rp": [Recipe((_BP, _RP), "{} - {}", sub), Recipe(("bp_g", "g_rp"), "{} + {}", add)],
    **{flag: [recipe] for flag, recipe in FLAG_RECIPES.items()},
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


@dataclass(frozen=True)
class Quantities:
    """The numbers in some rows of a table, by standard name. Each column is read once."""

    table: pa.Table
    matched: Mapping[str, str]
    origin: str
    release: str | None = None
    read: Callable[[Given, str], Floats] = read_quantity
    """Turns a column into numbers in the unit of its standard name."""
    _numbers: dict[str, Floats] = field(default_factory=dict)

    def column(self, key: str) -> Given:
        """A matched column as the table gives it."""
        return Given.of(self.table, self.matched[key], self.origin, key)

    def get(self, standard: str) -> Floats | None:
        """A column of the star table, with NaN for missing values; None if there is no way."""
        if standard in ("ra", "dec"):
            return self.place[standard == "dec"]
        if (way := plan(standard, self.matched)) is None:
            return None
        values = self._checked(way)
        if (weight := f"{standard}_ivar") in self.matched:
            # Tables of inverse variances hold 0 for what was not measured.
            values = np.where(np.isnan(self._given(weight)), np.nan, values)
        if standard == "parallax" and PARALLAX_BIAS in self.matched:
            values = values - np.nan_to_num(self._given(PARALLAX_BIAS))
        if standard == "pmra" and positions.lacks_cos_dec(self.column(standard)):
            values = values * np.cos(np.radians(self.place[1]))
        return values

    @cached_property
    def place(self) -> tuple[Floats, Floats]:
        """RA and Dec in ICRS, from whichever columns and frame the table has them in."""
        ways = [way for name in ("ra", "dec") if (way := plan(name, self.matched))]
        ra, dec = map(self._checked, ways)
        if "l" in ways[0].reads():
            return ra, dec
        columns = [self.column(key) for way in ways for key in way.reads()]
        name, about, remarks = (
            " ".join(dict.fromkeys(c.said[n] for c in columns)) for n in range(3)
        )
        frame = positions.stated_frame(name, about, remarks, self.origin)
        if frame and "pmra" in self.matched:
            raise InputError(
                f"{self.origin}: its positions are in {' '.join(frame).upper()}, which is not "
                "converted for stars; convert their positions and proper motions to ICRS"
            )
        own = (self.column(key) for key in self.matched if key.startswith("equinox"))
        stating = {each.name: as_text(each.values).fill_null("").to_pylist() for each in own}
        if not stating:
            return positions.to_icrs(ra, dec, frame)
        ra, dec, cells = ra.copy(), dec.copy(), positions.frame_cells(stating, self.origin)
        for cell in np.unique(cells):
            rows = cells == cell
            frame = positions.stated_frame(f"{name} {cell}", about, remarks, self.origin)
            ra[rows], dec[rows] = positions.to_icrs(ra[rows], dec[rows], frame)
        return ra, dec

    def _follow(self, way: Plan) -> Floats:
        if way.recipe is None:
            return self._given(way.standard)
        with np.errstate(divide="ignore", invalid="ignore"):
            return way.recipe.compute(*map(self._follow, way.parts))

    def _checked(self, way: Plan) -> Floats:
        """Follow a plan, and hold a derived result to the same limits as one that is given."""
        values, standard = self._follow(way), way.standard
        if way.recipe is None:
            return values
        where = f"{self.origin}: {standard} = {formula(standard, self.matched, self.release)}"
        high = READABLE[standard].limits[1] if standard.endswith("_error") else np.inf
        values = np.where(np.isfinite(values) & (values <= high), values, np.nan)
        column = pa.chunked_array([to_arrow(values, pa.float64())])
        return self.read(Given(column, "", standard, where), standard)

    def _given(self, standard: str) -> Floats:
        if standard not in self._numbers:
            self._numbers[standard] = self._convert(standard, self.column(standard))
        return self._numbers[standard]

    def _convert(self, standard: str, column: Given) -> Floats:
        if standard.startswith(FOR_FLAG):
            return read_numbers(column.values, column.where)
        if standard == "dec_sign":
            return positions.read_signs(column.values, column.where)
        if standard == "coordinates":
            halves = positions.split_coordinates(as_text(column.values))
            unit = "" if re.search(r"[ ,:]|(?i:gal)", column.unit) else column.unit
            return np.array([self.read(column._replace(values=v, unit=unit), n) for n, v in halves])
        if (quantity := standard.removesuffix("_ivar")) != standard:
            unit = column.unit or self.column(quantity).unit
            return read_inverse_variance(column.values, quantity, unit, column.where)
        values = self.read(column, standard)
        if standard.endswith("_error") and not column.unit:
            self._check_errors(values, column, standard.removesuffix("_error"))
        if standard not in FLUXES:
            return values
        point = zero_point(standard, column.name, self.release)
        if point is None or re.search(r"(?i)jy|mgy|magg|erg|\bW\b", column.unit):
            warn(f"{column.where}: is not used, since the zero point of this flux is unknown")
            point = np.nan
        return point - 2.5 * np.log10(np.where((values > 0) & (values < 9e19), values, np.nan))

    def _check_errors(self, errors: Floats, column: Given, quantity: str) -> None:
        """Warn of errors without a unit that seem to share another one with their values."""
        if quantity in self.matched and (own := self.column(quantity)).unit:
            scale = unit_scale(own.unit, READABLE[quantity].unit, own.where)
            usual = (errors > _USUAL_ERRORS[0]) & (errors < _USUAL_ERRORS[1])
            if scale != 1 and 2 * usual.sum() < np.isfinite(errors).sum():
                warn(f"{column.where}: has no unit and is read in Gaia's; it may be in {own.unit}")
