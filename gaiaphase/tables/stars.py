"""The one form that stars take inside the package: an Arrow table with Gaia's column names.

A star table has `source_id`, the `REQUIRED` columns and whichever `OPTIONAL` ones its source had,
in the order and with the types of `SCHEMA` and the units of `UNITS`. Missing values are null.
"""

from collections import Counter
from collections.abc import Container

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Floats, Ints
from gaiaphase.settings import Cuts
from gaiaphase.sky.projection import PHASE_SPACE

REQUIRED = (*PHASE_SPACE, "parallax", "parallax_error")

SCHEMA = pa.schema(
    [
        ("source_id", pa.int64()),
        *((name, pa.float64()) for name in REQUIRED),
        ("pmra_error", pa.float32()),
        ("pmdec_error", pa.float32()),
        ("pmra_pmdec_corr", pa.float32()),
        ("phot_g_mean_mag", pa.float32()),
        ("bp_rp", pa.float32()),
        ("phot_bp_rp_excess_factor", pa.float32()),
        ("ruwe", pa.float32()),
        ("astrometric_excess_noise", pa.float32()),
        ("ebv", pa.float32()),
        ("in_qso_candidates", pa.bool_()),
        ("in_galaxy_candidates", pa.bool_()),
    ]
)

OPTIONAL = tuple(SCHEMA.names[1 + len(REQUIRED) :])

UNITS = {
    **dict.fromkeys(("ra", "dec"), "deg"),
    **dict.fromkeys(("pmra", "pmdec", "pmra_error", "pmdec_error"), "mas / yr"),
    **dict.fromkeys(("parallax", "parallax_error", "astrometric_excess_noise"), "mas"),
    **dict.fromkeys(("phot_g_mean_mag", "bp_rp", "ebv"), "mag"),
}


def floats(stars: pa.Table, name: str) -> Floats:
    """One column as float64, with NaN for missing values."""
    return np.asarray(stars[name].to_numpy(), dtype=np.float64)


def apply_cuts(stars: pa.Table, cuts: Cuts) -> tuple[pa.Table, Counter[str]]:
    """The stars that pass, and the rows dropped as `incomplete`, for `motion` or `parallax`."""
    values = {name: floats(stars, name) for name in REQUIRED}
    complete = np.ones(len(stars), dtype=bool)
    for column in values.values():
        complete &= np.isfinite(column)
    slow = complete & (np.maximum(np.abs(values["pmra"]), np.abs(values["pmdec"])) < cuts.max_pm)
    far = slow & (values["parallax"] < cuts.parallax_sigma * values["parallax_error"])
    dropped = Counter(
        incomplete=int((~complete).sum()),
        motion=int((complete & ~slow).sum()),
        parallax=int((slow & ~far).sum()),
    )
    return (stars if far.all() else stars.filter(far)), dropped


def take(table: pa.Table, index: Ints) -> pa.Table:
    """Rows of a table, with a row of nulls for each -1."""
    return table.take(pa.array(index, mask=index < 0))


def star_schema(names: Container[str]) -> pa.Schema:
    """The part of `SCHEMA` that has these names."""
    return pa.schema([field for field in SCHEMA if field.name in names])
