"""Turning true values into a star table, with Gaia's errors or those of a host field."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Bools, Floats, Ints
from gaiaphase.settings import Cuts
from gaiaphase.stellar.survey import Survey, colour_error
from gaiaphase.tables.stars import star_schema

ERRORS = ("parallax_error", "pmra_error", "pmdec_error", "pmra_pmdec_corr")
"""The rows of an array of errors, which has shape (4, stars)."""

# From star to star at one magnitude: in the logarithm of all errors together, in that of each
# motion's error alone, and in the inverse tanh of the correlation.
_SCATTER = np.array([[0.14], [0.08], [0.08], [0.28]])


def draw_errors(g: Floats, factors: Floats, gaia: Survey, rng: np.random.Generator) -> Floats:
    """`ERRORS` of stars of magnitude `g`, given `Survey.error_factors` of shape (3, stars or 1)."""
    errors = rng.standard_normal((4, len(g))) * _SCATTER
    errors[1:3] += errors[0]
    errors[:3] = np.exp(errors[:3]) * factors * gaia.parallax_error(g)
    errors[3] = np.tanh(errors[3])
    return as_stored(errors)


def as_stored(errors: Floats) -> Floats:
    """Round to single precision, as in Gaia's tables."""
    return errors.astype(np.float32).astype(np.float64)


def measure(true: Floats, errors: Floats, rng: np.random.Generator) -> Floats:
    """Add noise to rows of parallax, pmra and pmdec, shape (3, stars)."""
    noise = rng.standard_normal(true.shape)
    noise[2] = errors[3] * noise[1] + np.sqrt(1 - errors[3] ** 2) * noise[2]
    return true + noise * errors[:3]


def passes(measured: Floats, errors: Floats, cuts: Cuts) -> Bools:
    """Which stars `tables.stars.apply_cuts` would keep, without the cost of a table."""
    slow = np.maximum(np.abs(measured[1]), np.abs(measured[2])) < cuts.max_pm
    return np.asarray(slow & (measured[0] < cuts.parallax_sigma * errors[0]))


def star_table(
    ra: Floats,
    dec: Floats,
    measured: Floats,
    errors: Floats,
    g: Floats,
    bp_rp: Floats,
    rng: np.random.Generator,
) -> pa.Table:
    """A star table with noise added to the colours, and random positive ids.

    The ids span 62 bits, so tables that are drawn apart can be joined: among a million stars the
    chance of any repeat is 1e-7.
    """
    columns: Mapping[str, Floats | Ints] = {
        "source_id": rng.integers(1, 2**62, len(g)),
        "ra": ra,
        "dec": dec,
        **dict(zip(("parallax", "pmra", "pmdec"), measured, strict=True)),
        **dict(zip(ERRORS, errors, strict=True)),
        "phot_g_mean_mag": g,
        "bp_rp": bp_rp + colour_error(g) * rng.standard_normal(len(g)),
    }
    schema = star_schema(columns)
    arrays = [columns[field.name].astype(field.type.to_pandas_dtype()) for field in schema]
    return pa.Table.from_arrays(arrays, schema=schema)
