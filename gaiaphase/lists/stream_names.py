"""A row for each stream of a run, with its name if it is a known one."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Bools, Floats, Ints
from gaiaphase.lists.cuts import HIGH_EBV
from gaiaphase.lists.debris import BROAD, against_track
from gaiaphase.lists.magellanic import cloud_of
from gaiaphase.lists.observed import MOTION_ERROR, Observed
from gaiaphase.pipeline import joining
from gaiaphase.references.tracks import Track
from gaiaphase.sky.crossmatch import Points
from gaiaphase.sky.frames import galactic
from gaiaphase.sky.projection import unit_vectors
from gaiaphase.tables.stars import make_schema

STREAMS = make_schema(
    "stream_id:int64 name:string ra dec l b position_angle length width pmra pmdec distance ts "
    "n_segments:int64 n_stars:int64 ebv cautions:string caveats:string"
)
SHARE = 0.3
"""Tuned on the suite's pieces of streams: a track names a stream if it follows this fraction of the
stream's length. The stream may well be longer than the track."""
MAX_TURN = 30.0
"""Tuned by judgement, on no benchmark: a stream follows a track at up to this many degrees."""
_PROBES = np.linspace(-1 / 2, 1 / 2, 9)
_OF_STRONGEST = ("ra", "dec", "position_angle", "width", "pmra", "pmdec", "distance", "ts")


class _Against(NamedTuple):
    """How the points along the run's streams match one track. `cost` and `placed` are those of
    `against_track`, and `parallel` says whether the stream runs in the track's direction there."""

    name: str
    cost: Floats
    placed: Bools
    parallel: Bools


def name_streams(segments: pa.Table, members: Ints, tracks: Sequence[Track]) -> pa.Table:
    """The table of streams. `members` holds the `stream_id` of each member star.

    The figures are those of the strongest segment, but `length` spans all of them.
    """
    parts = segments.sort_by([("stream_id", "ascending"), ("ts", "descending")]).to_pylist()
    if not parts:
        return STREAMS.empty_table()
    seen, direction = _probes(parts)
    owner = np.repeat([part["stream_id"] for part in parts], len(_PROBES))
    matches = [_follows(seen, direction, track) for track in tracks]
    clouds, stars, rows = np.array(cloud_of(seen)), Counter(members.tolist()), []
    for stream_id in np.unique(owner).tolist():
        own = np.flatnonzero(owner == stream_id)
        best, points = parts[own[0] // len(_PROBES)], seen.points[own]
        vectors = unit_vectors(points.ra, points.dec)
        span = np.degrees(np.arccos(np.clip((vectors @ vectors.T).min(), -1, 1)))
        lon, lat = galactic(np.array(best["ra"]), np.array(best["dec"]))
        name, cautions = _name(matches, own)
        cloud, count = Counter(clouds[own]).most_common(1)[0]
        name = name or (cloud if count > len(own) / 2 else None)
        rows.append(
            {key: best[key] for key in _OF_STRONGEST}
            | {"stream_id": stream_id, "name": name, "l": float(lon), "b": float(lat)}
            | {"length": span, "n_segments": len(own) // len(_PROBES), "n_stars": stars[stream_id]}
            | {"cautions": "; ".join(cautions) or None}
        )
    return pa.Table.from_pylist(rows, STREAMS)


def with_dust(streams: pa.Table, ebv: Floats) -> pa.Table:
    """Add E(B-V), with a caution where it is high: the rim of a dust cloud can mimic a stream."""
    rows = streams.to_pylist()
    for row, own in zip(rows, ebv.tolist(), strict=True):
        doubts = ["dusty: may be the rim of a cloud"] * (own > HIGH_EBV) + [row["cautions"]]
        row.update(ebv=own, cautions="; ".join(filter(None, doubts)) or None)
    return pa.Table.from_pylist(rows, STREAMS)


def _probes(segments: list[dict[str, float]]) -> tuple[Observed, Floats]:
    """Points along each segment, and the segment's direction there as a unit vector."""
    ridges = [joining.track(segment, _PROBES) for segment in segments]
    points = Points(*np.hstack([[r.ra, r.dec, r.pmra, r.pmdec] for r in ridges]))
    width, distance = (
        np.repeat(np.array([segment[name] for segment in segments], dtype=float), len(_PROBES))
        for name in ("width", "distance")
    )
    seen = Observed(
        points,
        motion_error=np.full(len(points), MOTION_ERROR),
        radius=width,
        distance=distance,
        distance_error=np.full(len(points), np.nan),
    )
    return seen, np.vstack([_tangents(ridge, 1) for ridge in ridges])


def _tangents(points: Points, steps: int) -> Floats:
    vectors, index = unit_vectors(points.ra, points.dec), np.arange(len(points))
    chord = vectors[np.minimum(index + steps, index[-1])] - vectors[np.maximum(index - steps, 0)]
    return np.asarray(chord / np.maximum(np.linalg.norm(chord, axis=1, keepdims=True), 1e-12))


def _follows(seen: Observed, direction: Floats, track: Track) -> _Against:
    """Match the points to a track. A ridge inside a broad stream may run in any direction."""
    index, cost, placed = against_track(seen, track)
    cosine = np.abs((direction * _tangents(track.points, 4)[index]).sum(axis=1))
    parallel = (cosine > np.cos(np.radians(MAX_TURN))) | (track.name in BROAD)
    return _Against(track.name, cost, placed, parallel)


def _name(matches: list[_Against], own: Ints) -> tuple[str | None, list[str]]:
    """The name of the track that follows a stream best, and what casts doubt on the result."""
    named, unsure = [], []
    for match in matches:
        cost, placed, parallel = match.cost[own], match.placed[own], match.parallel[own]
        if (follows := np.isfinite(cost) & parallel).mean() >= SHARE:
            far = bool(placed[follows].mean() < 1 / 2)
            # A broad stream covers so much sky that place and motion often agree by chance.
            if far and match.name in BROAD:
                unsure.append(f"moves with {match.name}, but not at its distance")
                continue
            named.append((far, -float((2 - cost[follows]).sum()), match.name))
        elif (np.isfinite(cost) & placed).mean() >= SHARE:
            unsure.append(f"moves with {match.name}, but runs across it")
        elif (np.isnan(cost) & placed & parallel).mean() >= 1 / 2:
            unsure.append(f"along {match.name}, whose track has no motion")
    if named:
        far, _, name = min(named)
        return name, [f"not at the distance of {name}"] * far
    return None, list(dict.fromkeys(unsure))
