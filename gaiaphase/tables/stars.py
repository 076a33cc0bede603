"""The one form that stars take inside the package: an Arrow table with Gaia's column names.

A star table has `source_id`, the `REQUIRED` columns and whichever `OPTIONAL` ones its source had,
in the order and with the types of `SCHEMA` and the units of `UNITS`. Missing values are null.
Extra columns that a caller named follow those, in the order of their names, as float64.
"""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Floats, Ints
from gaiaphase.releases import RELEASES
from gaiaphase.settings import Cuts
from gaiaphase.sky.projection import PHASE_SPACE

REQUIRED = (*PHASE_SPACE, "parallax", "parallax_error")
MAGNITUDES = tuple(f"phot_{band}_mean_mag" for band in ("g", "bp", "rp"))
FLUXES = tuple(f"phot_{band}_mean_flux" for band in ("g", "bp", "rp"))
COLOURS = ("bp_rp", "bp_g", "g_rp")
PHOTOMETRY = (*MAGNITUDES, *FLUXES, *COLOURS)
G_BAND = MAGNITUDES[0]
PARALLAX_BIAS = "tentative_parallax_bias"


class StarColumn(NamedTuple):
    """A column that is read. Its `aliases` are other names for it, the surest first.

    The standard name is surer than all of them, unless it has a place among them.
    """

    type: pa.DataType
    unit: str = ""
    limits: tuple[float, float] = (0, 1e9)
    """Its possible values, in every Gaia release: DR2 has parallaxes of ±1,850 mas."""
    aliases: str = ""


def _error(kind: pa.DataType, unit: str, *stems: str) -> StarColumn:
    forms = ("{}_error", "e_{}", "{}_err", "{}_e", "err_{}", "{}_unc", "sigma_{}")
    return StarColumn(kind, unit, (0, 900), " ".join(f.format(s) for s in stems for f in forms))


_F8, _F4, _PM, _FAST = pa.float64(), pa.float32(), "mas / yr", (-20_000, 20_000)
_IDS = "source gaia_id " + " ".join(f"gaia_{name}" for name in reversed(RELEASES))
_IDS += " designation " + " ".join(f"{name}_name" for name in reversed(RELEASES)) + " ref_id"
OTHER_IDS = " ".join(f"gaia_{name}_id {name}_id {name}" for name in reversed(RELEASES))
OTHER_IDS += " id_gaia gaia main_id id"
"""Names that stand for Gaia's ids only in a table that is read for its ids, as that of RR Lyrae."""
_ANY = (-np.inf, np.inf)
COLUMNS = {
    "source_id": StarColumn(pa.int64(), aliases=_IDS),
    "ra": StarColumn(_F8, "deg", (-180, 360), "ra_icrs right_ascension ra_j2000 ra_2000 ra_hms"),
    "dec": StarColumn(
        _F8,
        "deg",
        (-90, 90),
        "de_icrs dec_icrs de decl declination de_j2000 dec_j2000 dec_2000 dec_dms de_dms",
    ),
    "pmra": StarColumn(
        _F8, _PM, _FAST, "pmra_cosdec pmra_cosde pmra mu_ra mu_alpha_star mu_alpha_cosdec"
    ),
    "pmdec": StarColumn(_F8, _PM, _FAST, "pmde mu_dec mu_delta"),
    "parallax": StarColumn(_F8, "mas", (-2_000, 2_000), "plx varpi"),
    "parallax_error": _error(_F8, "mas", "parallax", "plx", "varpi"),
    "pmra_error": _error(_F4, _PM, "pmra_cosdec", "pmra"),
    "pmdec_error": _error(_F4, _PM, "pmdec", "pmde"),
    "pmra_pmdec_corr": StarColumn(_F4, "", (-1, 1), "pmra_pmde_cor pm_corr"),
    "phot_g_mean_mag": StarColumn(_F4, "mag", (-5, 40), "gmag gaia_mag g"),
    "bp_rp": StarColumn(_F4, "mag", (-20, 20)),
    "phot_bp_rp_excess_factor": StarColumn(_F4, aliases="E(BP/RP) E(BR/RP)"),
    "ruwe": StarColumn(_F4),
    "astrometric_excess_noise": StarColumn(_F4, "mas", aliases="epsi"),
    "ebv": StarColumn(_F4, "mag", (-1, 500), "ebv_sfd ebv_sfd98"),
    "in_qso_candidates": StarColumn(pa.bool_(), aliases="qso"),
    "in_galaxy_candidates": StarColumn(pa.bool_(), aliases="gal"),
}
INGREDIENTS = {
    "phot_bp_mean_mag": StarColumn(_F8, "mag", (-5, 40), "bpmag bp g_bp gbp_mag"),
    "phot_rp_mean_mag": StarColumn(_F8, "mag", (-5, 40), "rpmag rp grp_mag"),
    "phot_g_mean_flux": StarColumn(_F8, "", _ANY, "FG"),
    "phot_bp_mean_flux": StarColumn(_F8, "", _ANY, "FBP"),
    "phot_rp_mean_flux": StarColumn(_F8, "", _ANY, "FRP"),
    "bp_g": StarColumn(_F8, "mag", (-20, 20)),
    "g_rp": StarColumn(_F8, "mag", (-20, 20)),
    "parallax_over_error": StarColumn(_F8, "", (-1e9, 1e9), "RPlx plx_over_error"),
    "parallax_ivar": StarColumn(_F8, aliases="plx_ivar"),
    "pmra_ivar": StarColumn(_F8),
    "pmdec_ivar": StarColumn(_F8, aliases="pmde_ivar"),
    PARALLAX_BIAS: StarColumn(_F8, "mas", (-10, 10)),
    "l": StarColumn(
        _F8, "deg", (-180, 360), "glon gal_l l_gal gal_lon gal_long lon_gal galactic_longitude lii"
    ),
    "b": StarColumn(
        _F8, "deg", (-90, 90), "glat gal_b b_gal gal_lat lat_gal galactic_latitude bii"
    ),
    "ra_h": StarColumn(_F8, "", (0, 24)),
    "ra_m": StarColumn(_F8, "", (0, 60), "ra_min ra_mm"),
    "ra_s": StarColumn(_F8, "", (0, 60), "ra_sec ra_ss"),
    "dec_sign": StarColumn(pa.string(), aliases="de_sign"),
    "dec_d": StarColumn(_F8, "", (-90, 90), "de_d"),
    "dec_m": StarColumn(_F8, "", (0, 60), "de_m dec_min dec_mm"),
    "dec_s": StarColumn(_F8, "", (0, 60), "de_s dec_sec dec_ss"),
    "coordinates": StarColumn(pa.string(), aliases="coord coords coord1 radec ra/dec"),
}
"""They are read only to derive `COLUMNS` from."""
READABLE = COLUMNS | INGREDIENTS
SCHEMA = pa.schema((name, column.type) for name, column in COLUMNS.items())
OPTIONAL = tuple(SCHEMA.names[1 + len(REQUIRED) :])
UNITS = {name: COLUMNS[name].unit for name in SCHEMA.names if COLUMNS[name].unit}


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


def extra_names(names: Collection[str]) -> list[str]:
    """Those of the names that are not standard ones, in the order of a star table."""
    return sorted(set(names) - set(SCHEMA.names))


def star_schema(names: Collection[str]) -> pa.Schema:
    """The schema of a star table with these columns."""
    extra = [(name, pa.float64()) for name in extra_names(names)]
    return pa.schema([*(field for field in SCHEMA if field.name in names), *extra])


def by_name(table: pa.Table) -> dict[str, pa.ChunkedArray]:
    """The columns of a table."""
    return dict(zip(table.column_names, table.columns, strict=True))


def make_schema(text: str) -> pa.Schema:
    """A schema from names between spaces. They are float64 unless a type follows a colon."""
    parts = (word.partition(":") for word in text.split())
    return pa.schema((name, pa.type_for_alias(kind or "float64")) for name, _, kind in parts)
