"""Streams from their segments, which overlapping fields of several scales have each fitted."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.arrays import Bools, Floats, Ints
from gaiaphase.detect.association import is_part
from gaiaphase.detect.members import components
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.parts import Part
from gaiaphase.sky.crossmatch import Points, pairs
from gaiaphase.sky.frames import axis_turn, motion_difference, turned
from gaiaphase.sky.projection import deproject, project, unit_vectors
from gaiaphase.tables.stars import floats

STREAM_MOTION = 0.07
"""Tuned on mock and real streams: the error of a segment's motion at any place, in mas/yr."""
GAP = 2.0
"""Tuned on the same: a stream goes on for this many degrees past the end of a segment."""
BRIGHT_SHARE = 0.5
"""Tuned on the same: about this share of a stream's stars are bright enough for a wide field."""
_PROBES = np.linspace(-1 / 2, 1 / 2, 9)


def ridge_density(segment: dict[str, float]) -> float:
    """N / (√(2π) σ L): stars per square degree along a segment's middle, to Gaia's full depth."""
    area = np.sqrt(2 * np.pi) * segment["width"] * segment["length"]
    return float(segment["n_members"] / area / (BRIGHT_SHARE if segment["scale"] > 2 else 1))


def beside(
    segment: dict[str, float],
    points: Points,
    radius: Floats | float,
    central: Floats | None = None,
    motion_error: Floats | float = 0.0,
) -> tuple[Floats, Bools]:
    """How many degrees objects lie along a segment, and which are part of it if it never ends.

    Its ridge is first blurred by each object's `radius`. Without a `central` density, the objects
    count as being as dense as that, so that only their places and motions decide.
    """
    centre, angle = (segment["ra"], segment["dec"]), np.radians(90 - segment["position_angle"])
    offset = np.degrees(project(unit_vectors(points.ra, points.dec), *centre))
    along, across = turned(offset, -angle)
    own = [segment[name] + segment[f"{name}_gradient"] * along for name in ("pmra", "pmdec")]
    moving = np.array([points.pmra, points.pmdec])
    unlike = motion_difference(points.ra, points.dec, moving, *centre, np.array(own))
    error = np.hypot(motion_error, STREAM_MOTION)
    blurred = np.hypot(segment["width"], radius)
    peak = ridge_density(segment) * segment["width"] / blurred
    there = peak * np.exp(-((across / blurred) ** 2) / 2)
    return along, is_part(peak if central is None else central, there, unlike, error)


def track(segment: dict[str, float], shares: Floats = _PROBES) -> Points:
    """Points of a segment's ridge, at these shares of its length from its middle."""
    along, angle = shares * segment["length"], np.radians(segment["position_angle"])
    x, y = np.outer([np.sin(angle), np.cos(angle)], np.radians(along))
    ra, dec = deproject(x, y, segment["ra"], segment["dec"])
    own = [segment[name] + segment[f"{name}_gradient"] * along for name in ("pmra", "pmdec")]
    pmra, pmdec = turned(np.array(own), -axis_turn(ra, dec, segment["ra"], segment["dec"]))
    return Points(ra, dec, pmra, pmdec)


def join_segments(segments: pa.Table) -> tuple[Ints, Bools]:
    """Each segment's `stream_id`, from 1 for the first, and which segments are listed.

    Within a stream the narrowest scale goes first, since it follows the bends best. A segment is
    left out if those before it cover most of its length.
    """
    rows, points = segments.to_pylist(), Points.of(segments)
    tracks, links = [track(row) for row in rows], [np.zeros((2, 0), dtype=np.int64)]
    length, covers = floats(segments, "length"), dict[tuple[int, int], Bools]()
    for own, other in zip(*pairs(points, points, length + GAP), strict=True):
        for a, b in ((own, other), (other, own)):
            along, follows = beside(rows[a], tracks[b], rows[b]["width"])
            # One that only crosses the other follows it for a small part of its length.
            if a != b and follows.mean() > 1 / 2:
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
    parts: Sequence[Part], streams: pa.Table, columns: list[str]
) -> tuple[pa.Table, pa.Table]:
    """The segments without their `part` and `row`, and the members of each stream: each star once,
    with its highest probability."""
    nobody = schema.member_schema(columns, "likelihood", "stream_id").empty_table()
    ids, part_of, row_of = (streams[name].to_numpy() for name in ("stream_id", "part", "row"))
    tables = [nobody]
    for part in np.unique(part_of).tolist():
        own = np.flatnonzero(part_of == part)
        lists = parts[part].read("segments", ["members"])["members"].take(row_of[own])
        stars = pa.Table.from_struct_array(pc.list_flatten(lists))
        owners = np.repeat(ids[own], pc.list_value_length(lists).to_numpy())
        tables.append(stars.add_column(0, "stream_id", [owners]))
    members = pa.concat_tables(tables, promote_options="default").select(nobody.column_names)
    keys = [("stream_id", "ascending"), ("source_id", "ascending"), ("probability", "descending")]
    members = members.sort_by(keys)
    steps = [np.diff(members[name].to_numpy(), prepend=-1) != 0 for name, _ in keys[:2]]
    streams = streams.select(["stream_id", *schema.SEGMENTS.names]).sort_by("stream_id")
    return streams, members.filter(np.logical_or(*steps))
