"""The columns of a measure folder's tables, with their units."""

from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa

from gaiaphase.errors import InputError
from gaiaphase.measurement.outcome import FIGURES, FLAGS, PARAMETERS
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.plan import WIDE_IDS
from gaiaphase.tables.stars import make_schema, star_schema

BAD_ROW = "bad_row"
"""The list of targets has a value there that cannot be used."""
FAILED = schema.FAILED
"""The measurement ended with an error, and is tried again on resuming."""

MAX_TARGETS = WIDE_IDS
"""As many as the ids of the fields of one scale can tell apart."""


class Allowed(NamedTuple):
    """The values that a user may give, and their unit."""

    low: float
    high: float
    unit: str


GIVEN = {
    "ra": Allowed(-360, 360, "deg"),
    "dec": Allowed(-90, 90, "deg"),
    "ra_error": Allowed(1e-7, 10, "deg"),
    "dec_error": Allowed(1e-7, 10, "deg"),
    "r_half": Allowed(0.01, 600, "arcmin"),
    "r_half_error": Allowed(1e-4, 600, "arcmin"),
    "ellipticity": Allowed(0, 0.99, ""),
    "ellipticity_error": Allowed(1e-4, 1, ""),
    "position_angle": Allowed(-360, 360, "deg"),
    "position_angle_error": Allowed(1e-3, 360, "deg"),
    "distance": Allowed(1, 5000, "kpc"),
    "distance_error": Allowed(1e-3, 5000, "kpc"),
}
"""What may be known of a target beforehand."""

FROM_RUN = make_schema("candidate_id:int64 p_field")
"""What a target keeps if it is a run's candidate."""

_PARAMETER_UNITS = {
    **{name: schema.UNITS[name] for name in PARAMETERS if name in schema.UNITS},
    "m_v": "mag",
}
UNITS = {
    **schema.UNITS,
    **{name + end: unit for name, unit in _PARAMETER_UNITS.items() for end in ("", "_error")},
    **dict.fromkeys(("m_v_limit", "reddening"), "mag"),
    **dict.fromkeys(("pmra_second", "pmdec_second"), "mas / yr"),
    **dict.fromkeys(("target_ra", "target_dec"), "deg"),
    "limit_distance": "kpc",
    "offset": "arcmin",
}


def outcome_layout(further: Sequence[str]) -> pa.Schema:
    """The schema of what a task says of each target, with the parameters of any further terms."""
    added = [name + end for name in further for end in ("", "_error")]
    first = make_schema("target_id:int64 status:string message:string")
    if taken := {*first.names, *FIGURES, "target_ra", "target_dec", "bytes"}.intersection(added):
        raise InputError(f"terms: the name {min(taken)!r} is taken by a column; choose another")
    figures = [(name, pa.float64()) for name in (*FIGURES, *added)]
    return pa.schema([*first, *figures, *((name, pa.bool_()) for name in FLAGS)])


def member_layout(columns: Sequence[str]) -> pa.Schema:
    """The schema of the member table without `rr_lyrae`, for an input with these columns."""
    owner, own = make_schema("target_id:int64 name:string"), make_schema("probability")
    return pa.schema([*owner, *star_schema(columns), *own])


def field_layout(columns: Sequence[str]) -> pa.Schema:
    """The schema of the stars that are saved of a target's field."""
    return pa.schema([*star_schema(columns), *make_schema("weight")])
