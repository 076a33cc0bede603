"""The columns of a run's tables and lists, with their units."""

from collections.abc import Iterable, Mapping
from itertools import pairwise

import pyarrow as pa

from gaiaphase.sky.projection import PHASE_SPACE
from gaiaphase.tables.stars import UNITS as STAR_UNITS
from gaiaphase.tables.stars import make_schema, star_schema

FIGURES = make_schema(
    "ra dec pmra pmdec sigma_w sigma_p n_stars:int64 r_x r_y r_pmra r_pmdec g_mean g_brightest "
    "flag_edge:bool flag_partial:bool flag_crowded:bool field_offset field_id:int64"
)
"""What a field measures of a detection."""

LIKELIHOOD = make_schema(
    "ts p_field n_members r_half distance "
    "ra_error dec_error pmra_error pmdec_error r_half_error distance_error scale "
    "m_v m_v_error ellipticity ellipticity_error position_angle position_angle_error "
    "reddening metallicity"
)
"""What the likelihood method measures besides."""

SEGMENTS = make_schema(
    "ra dec position_angle width length pmra pmdec pmra_gradient pmdec_gradient distance "
    "n_members n_stars:int64 ts scale field_id:int64"
)
"""What it measures of a segment of a stream."""

FIELDS = make_schema(
    "field_id:int64 ra dec n_stars:int64 coverage n_detections:int64 status:string seconds "
    "backend:string error:string"
)

_ADDED = (
    "name l b n_false n_detections candidate_id detection_id parent_id reason group object part "
    "row members probability clean kind association cautions caveats r_half_pc ebv high_ebv "
    "field_stars published confirmed rr_lyrae n_rr_lyrae"
)
_FAMILIES = ("flag_", "cut_", "in_", "known_", "nearest_", "confirm_")
"""The columns that the merge and the lists add, and the prefixes of the others."""

SCORE = {"paper": "sigma_w", "likelihood": "ts"}
"""The figure by which each method ranks the detections of a field."""

HEADLINE = (*PHASE_SPACE, "ts", "p_field", "sigma_w", "sigma_p", "n_stars")
"""The figures that a summary shows, where the method has them."""

OK, EMPTY, FAILED, PENDING = "ok", "empty", "failed", "pending"

UNITS = {
    **STAR_UNITS,
    **dict.fromkeys(("l", "b", "r_x", "r_y", "field_offset", "ra_error", "dec_error"), "deg"),
    **dict.fromkeys(("scale", "position_angle", "position_angle_error", "width", "length"), "deg"),
    **dict.fromkeys(("pmra_gradient", "pmdec_gradient"), "mas / (deg yr)"),
    **dict.fromkeys(("nearest_separation", "confirm_separation"), "deg"),
    **dict.fromkeys(("r_half", "r_half_error"), "arcmin"),
    **dict.fromkeys(("distance", "distance_error"), "kpc"),
    **dict.fromkeys(("r_pmra", "r_pmdec", "confirm_pm_difference"), "mas / yr"),
    **dict.fromkeys(("g_mean", "g_brightest", "m_v", "m_v_error", "reddening"), "mag"),
    "seconds": "s",
}


def figures(method: str, parameters: Iterable[str] = ()) -> pa.Schema:
    """What a field measures of a detection, with this method and the parameters of any terms."""
    if method == "paper":
        return FIGURES
    shared = list(FIGURES)
    further = [(name + suffix, pa.float64()) for name in parameters for suffix in ("", "_error")]
    return pa.schema([*shared[:4], *LIKELIHOOD, *further, *shared[4:]])


def is_taken(name: str) -> bool:
    """Whether a run or its lists may have a column of this name."""
    return name in (*figures("likelihood").names, *_ADDED.split()) or name.startswith(_FAMILIES)


def member_figures(method: str) -> list[str]:
    """What a detection says of each of its members, besides that it is one."""
    return [] if method == "paper" else ["probability"]


def member_schema(columns: list[str], method: str, owner: str = "candidate_id") -> pa.Schema:
    """The schema of the member table, for an input with these columns."""
    own = [(name, pa.float64()) for name in member_figures(method)]
    return pa.schema([(owner, pa.int64()), *star_schema(columns), *own])


def wide_schemas(columns: list[str]) -> dict[str, pa.Schema]:
    """The tables that only the likelihood fills, for an input with these columns."""
    return {
        "wide_fields": FIELDS.insert(1, pa.field("scale", pa.float64())),
        "streams": SEGMENTS.insert(0, pa.field("stream_id", pa.int64())),
        "stream_members": member_schema(columns, "likelihood", "stream_id"),
    }


def up_to_date(table: pa.Table) -> pa.Table:
    """Candidates or detections. The likelihood's in a run of format 1 or 2 lack their `scale`,
    which was 2°, and the figures that follow it, which are missing."""
    if "p_field" not in table.column_names:
        return table
    for before, name in pairwise(LIKELIHOOD.names):
        if name not in table.column_names:
            values = pa.repeat(
                pa.scalar(2.0 if name == "scale" else None, pa.float64()), len(table)
            )
            table = table.add_column(table.schema.get_field_index(before) + 1, name, values)
    return table


def flagged(table: pa.Table, calibration_warning: str | None) -> pa.Table:
    """The likelihood's candidates or detections with `flag_uncalibrated`. Others stay the same."""
    if "p_field" not in table.column_names or "flag_uncalibrated" in table.column_names:
        return table
    flag = pa.repeat(bool(calibration_warning), len(table))
    return table.add_column(table.schema.get_field_index("field_offset"), "flag_uncalibrated", flag)


def meta(calibration_warning: str | None) -> dict[str, str]:
    """What every table of a run says of itself."""
    return {"calibration_warning": calibration_warning} if calibration_warning else {}


def flags(row: Mapping[str, object]) -> list[str]:
    """The flags that a candidate has, without their prefix."""
    return [name.removeprefix("flag_") for name in row if name.startswith("flag_") and row[name]]
