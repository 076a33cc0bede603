"""The figure of one candidate of a search."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.arrays import Ints
from gaiaphase.detect.field import Field
from gaiaphase.errors import InputError, warn
from gaiaphase.lists.result import Lists
from gaiaphase.pipeline.inputs import Input, Inputs
from gaiaphase.pipeline.loading import field_at
from gaiaphase.report import style
from gaiaphase.report.isochrone_lines import Isochrone
from gaiaphase.report.panels import COLUMNS, Outline, Subject, draw_panels, star_columns
from gaiaphase.report.run_data import ListsLike, as_lists, searched_input


def plot_candidate(
    run: ListsLike, candidate_id: int = 1, *, inputs: "Inputs | None" = None
) -> style.Picture:
    """The figure of one candidate, as in the report.

    Parameters
    ----------
    run : Run, Lists or path
        A search, its lists or its folder.
    candidate_id : int
        The candidate's rank, from 1.
    inputs : paths or tables, optional
        What the run searched, for the field stars. By default the files that the run recorded; if
        those cannot be read, there is a warning and only the members are drawn.

    Returns
    -------
    matplotlib.figure.Figure
        Its members on the sky, in proper motion, in colour and magnitude, and by radius.
    """
    lists = as_lists(run)
    if not isinstance(candidate_id, int | np.integer) or not 1 <= candidate_id <= len(lists.rows):
        raise InputError(f"candidate {candidate_id!r}: the run has {len(lists.rows):,} candidates")
    row, field = lists.rows.slice(candidate_id - 1, 1).to_pylist()[0], None
    try:
        source = searched_input(lists.run, inputs)
        field = field_of(source, row)
    except InputError as error:
        if inputs is not None:
            raise
        warn(f"only members are drawn: {error}")
    members = members_of(lists, np.array([candidate_id]))
    figure = draw_candidate(lists, int(candidate_id), members, field)
    known = f" ({row['known_object']})" if row["known_object"] else ""
    figure.suptitle(
        f"{row['name']}{known}", y=0.985, parse_math=False, usetex=False, color=style.INK
    )
    return figure


def field_of(source: Input, row: Mapping[str, float]) -> Field:
    """The field that is centred on a candidate, at its scale and as deep as its last fit."""
    return field_at(source, row["ra"], row["dec"], int(row.get("scale", 2)), deep=True)


def members_of(lists: Lists, ids: Ints) -> pa.Table:
    """The members of some candidates, with `rr_lyrae` if the lists know of those."""
    members = lists.run.arrow("members")
    members = members.filter(pc.is_in(members["candidate_id"], pa.array(ids)))
    if (variables := lists.record["rr_lyrae"]) is None:
        return members
    known = pa.array(map(int, variables), pa.int64())
    return members.append_column("rr_lyrae", pc.is_in(members["source_id"], known))


def draw_candidate(
    lists: Lists, candidate_id: int, members: pa.Table, field: Field | None
) -> style.Picture:
    """The four panels, from the candidate's own members and the field centred on it."""
    row = lists.rows.slice(candidate_id - 1, 1).to_pylist()[0]
    subject = Subject(
        ra=row["ra"],
        dec=row["dec"],
        scale=row.get("scale", 2),
        max_pm=lists.run.settings.cuts.max_pm,
        sky=Outline.fitted(row) or Outline.upright(0, 0, row["r_x"], row["r_y"]),
        motion=Outline.upright(row["pmra"], row["pmdec"], row["r_pmra"], row["r_pmdec"]),
        isochrone=Isochrone.of(row),
    )
    others = {name: field.column(name) if field else np.zeros(0) for name in COLUMNS}
    return draw_panels(subject, star_columns(members), others)
