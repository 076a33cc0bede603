"""Streams from their segments, which overlapping fields of several scales have each fitted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.arrays import Bools, Floats, Ints
from gaiaphase.detect.members import components
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.parts import SavedPart
from gaiaphase.sky.crossmatch import Points, pairs
from gaiaphase.sky.frames import axis_turn, motion_difference, turned
from gaiaphase.sky.projection import deproject, project, unit_vectors
from gaiaphase.tables.stars import floats

BEND, MOTION, DRIFT = 0.08, 0.4, 0.05
"""Tuned: a stream leaves a segment's line by up to this share of the distance along it, and the
segment's motion by so many mas/yr plus so many for each degree."""
WIDTHS, GAP, MAX_TURN = 2.5, 2.0, 30.0
"""Tuned: it is so many σ wide; neighbours are joined across a gap of this many degrees, and at up
to this angle."""
_PROBES = np.linspace(-1 / 2, 1 / 2, 9)


class Beside(NamedTuple):
    """How some points lie to a segment."""

    along: Floats
    across: Floats
    """In degrees from its middle."""
    follows: Bools
    """Whether the point lies on its line and moves with it, at any distance along it."""


def beside(segment: dict[str, float], points: Points, margin: Floats | float = 0.0) -> Beside:
    """`margin` widens the line, in degrees."""
    centre, angle = (segment["ra"], segment["dec"]), np.radians(90 - segment["position_angle"])
    offset = np.degrees(project(unit_vectors(points.ra, points.dec), *centre))
    along, across = turned(offset, -angle)
    own = [segment[name] + segment[f"{name}_gradient"] * along for name in ("pmra", "pmdec")]
    moving = np.array([points.pmra, points.pmdec])
    unlike = motion_difference(points.ra, points.dec, moving, *centre, np.array(own))
    follows = np.abs(across) < WIDTHS * segment["width"] + BEND * np.abs(along) + margin
    return Beside(along, across, follows & (unlike < MOTION + DRIFT * np.abs(along)))


def track(segment: dict[str, float], shares: Floats = _PROBES) -> Points:
    """Points of a segment's ridge, at these shares of its length from its middle."""
    along, angle = shares * segment["length"], np.radians(segment["position_angle"])
    x, y = np.outer([np.sin(angle), np.cos(angle)], np.radians(along))
    ra, dec = deproject(x, y, segment["ra"], segment["dec"])
    own = [segment[name] + segment[f"{name}_gradient"] * along for name in ("pmra", "pmdec")]
    pmra, pmdec = turned(np.array(own), -axis_turn(ra, dec, segment["ra"], segment["dec"]))
    return Points(ra, dec, pmra, pmdec)


def all_segments(parts: Sequence[SavedPart]) -> pa.Table:
    """Every field's segments, strongest first, with the `part` and `row` of each."""
    extra = [(name, pa.int64()) for name in ("part", "row")]
    tables, seen = [pa.schema([*schema.SEGMENTS, *extra]).empty_table()], list[int]()
    for number, part in enumerate(parts):
        if part.has_segments:
            table = part.read("segments", schema.SEGMENTS.names)
            table = table.append_column("part", pa.repeat(number, len(table)))
            table = table.append_column("row", [np.arange(len(table))])
            # Runs that overlapped in time may both have searched a field.
            tables.append(table.filter(~np.isin(table["field_id"].to_numpy(), seen)))
            seen += table["field_id"].to_pylist()
    order = [("ts", "descending"), ("field_id", "ascending"), ("row", "ascending")]
    return pa.concat_tables(tables).sort_by(order)


def join_segments(segments: pa.Table) -> tuple[Ints, Bools]:
    """Each segment's `stream_id`, from 1 for the strongest, and which segments are listed.

    Within a stream the narrowest scale goes first, since it follows the bends best. A segment is
    left out if those before it cover most of its length.
    """
    rows, points = segments.to_pylist(), Points.of(segments)
    tracks, links = [track(row) for row in rows], [np.zeros((2, 0), dtype=np.int64)]
    length, covers = floats(segments, "length"), dict[tuple[int, int], Bools]()
    for own, other in zip(*pairs(points, points, length + GAP), strict=True):
        for a, b in ((own, other), (other, own)):
            along, across, follows = beside(rows[a], tracks[b], rows[b]["width"])
            turn = np.degrees(np.arctan2(np.ptp(across), np.ptp(along)))
            if a != b and turn < MAX_TURN:
                covers[a, b] = follows & (np.abs(along) < length[a] / 2 + rows[a]["width"])
                if (follows & (np.abs(along) < length[a] / 2 + GAP)).any():
                    links.append(np.array([[a], [b]]))
    labels = components(np.hstack(links), len(rows))
    _, first = np.unique(labels, return_index=True)
    listed = np.zeros(len(rows), dtype=bool)
    for b in np.argsort(floats(segments, "scale"), kind="stable").tolist():
        before = [covers[a, b] for a in np.flatnonzero(listed).tolist() if (a, b) in covers]
        listed[b] = np.any([np.zeros(len(_PROBES)), *before], axis=0).mean() < 2 / 3
    return (np.argsort(np.argsort(first)) + 1)[labels], listed


def stream_tables(
    parts: Sequence[SavedPart], segments: pa.Table, columns: list[str]
) -> tuple[pa.Table, pa.Table]:
    """The listed segments, and the members of each stream: once, with their highest probability."""
    ids, listed = join_segments(segments)
    nobody = schema.member_schema(columns, "likelihood", "stream_id").empty_table()
    tables, (part_of, row_of) = [nobody], (segments[name].to_numpy() for name in ("part", "row"))
    for part in np.unique(part_of[listed]).tolist():
        own = np.flatnonzero(listed & (part_of == part))
        lists = parts[part].read("segments", ["members"])["members"].take(row_of[own])
        stars = pa.Table.from_struct_array(pc.list_flatten(lists))
        owners = np.repeat(ids[own], pc.list_value_length(lists).to_numpy())
        tables.append(stars.add_column(0, "stream_id", [owners]))
    members = pa.concat_tables(tables, promote_options="default").select(nobody.column_names)
    keys = [("stream_id", "ascending"), ("source_id", "ascending"), ("probability", "descending")]
    members = members.sort_by(keys)
    steps = [np.diff(members[name].to_numpy(), prepend=-1) != 0 for name, _ in keys[:2]]
    streams = segments.select(schema.SEGMENTS.names).add_column(0, "stream_id", [ids])
    return streams.filter(listed).sort_by("stream_id"), members.filter(np.logical_or(*steps))
