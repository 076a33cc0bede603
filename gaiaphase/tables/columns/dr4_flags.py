"""The flags for quasars, galaxies and blends, which DR4's `gaia_source` no longer has.

They are derived from columns that it does have, wherever DR4 is read: an answer of the archive, a
table or a HATS catalogue. A table that has one of the flags keeps its own.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Floats
from gaiaphase.releases import gaia_release
from gaiaphase.tables.columns.values import to_arrow
from gaiaphase.tables.stars import FLUXES

LIKELY = 0.5
"""Derived: above this, the class is likelier than all the others of ESA's classifier together."""
KEY = "dr4:"
"""In a match of columns, an ingredient stands under its name with this in front."""


class Derivation(NamedTuple):
    """How a column follows from its `ingredients`. `formula` has a place for each of them."""

    ingredients: tuple[str, ...]
    formula: str
    compute: Callable[..., pa.Array]


def _is_likely(probability: Floats) -> pa.Array:
    likely = np.where(np.isnan(probability), np.nan, probability > LIKELY)
    return to_arrow(likely, pa.float64()).cast(pa.bool_())


def _excess_factor(g: Floats, bp: Floats, rp: Floats) -> pa.Array:
    """C = (I_BP + I_RP) / I_G, as in the earlier releases (Evans et al. 2018)."""
    measured = (g > 0) & (bp > 0) & (rp > 0) & np.isfinite(g + bp + rp)
    return to_arrow((bp + rp) / np.where(measured, g, np.nan), pa.float32())


DERIVATIONS = {
    "phot_bp_rp_excess_factor": Derivation(FLUXES, "({1} + {2}) / {0}", _excess_factor),
    "in_qso_candidates": Derivation(
        ("classprob_dsc_combmod_quasar",), f"{{}} > {LIKELY}", _is_likely
    ),
    "in_galaxy_candidates": Derivation(
        ("classprob_dsc_combmod_galaxy",), f"{{}} > {LIKELY}", _is_likely
    ),
}


def match_ingredients(names: Sequence[str], matched: Mapping[str, str]) -> dict[str, str]:
    """The further entries of a match: a table's ingredients of the flags that it lacks."""
    own = {name.strip().lower(): name for name in names}
    return {
        KEY + ingredient: own[ingredient]
        for flag, (ingredients, *_) in DERIVATIONS.items()
        if flag not in matched and own.keys() >= set(ingredients)
        for ingredient in ingredients
    }


def has_ingredients(matched: Mapping[str, str]) -> bool:
    """Whether the flags of this match depend on the table's release."""
    return any(key.startswith(KEY) for key in matched)


def derive_flags(
    matched: Mapping[str, str], release: str | None, numbers: Callable[[str], Floats]
) -> dict[str, pa.Array]:
    """The derived columns. `numbers` gives a column of the table, with NaN for missing values."""
    return {flag: way.compute(*map(numbers, own)) for flag, way, own in _usable(matched, release)}


def flag_formulas(matched: Mapping[str, str], release: str | None) -> dict[str, list[str]]:
    """The derived columns in terms of the table's own, for telling the user."""
    return {flag: [way.formula.format(*own)] for flag, way, own in _usable(matched, release)}


def _usable(
    matched: Mapping[str, str], release: str | None
) -> Iterator[tuple[str, Derivation, list[str]]]:
    for flag in gaia_release(release).derived:
        keys = [KEY + ingredient for ingredient in DERIVATIONS[flag].ingredients]
        if matched.keys() >= set(keys):
            yield flag, DERIVATIONS[flag], [matched[key] for key in keys]
