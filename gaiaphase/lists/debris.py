"""Which candidates are debris of a stream, by place, motion and distance together."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Bools, Floats, Ints
from gaiaphase.detect.association import CONTRAST
from gaiaphase.lists.observed import Observed, figure
from gaiaphase.pipeline.joining import GAP, beside, ridge_density
from gaiaphase.references.tracks import Track
from gaiaphase.sky.crossmatch import nearest
from gaiaphase.sky.frames import sky_axes
from gaiaphase.sky.projection import unit_vectors
from gaiaphase.stellar.motion import solar_reflex

SAGITTARIUS = "Sagittarius"
WIDTHS, REACH = 2.5, (1.0, 8.0)
"""Tuned on the suite's stream members and random dwarfs: a stream claims candidates up to this many
σ from its track, but within these least and greatest distances in degrees."""
BROAD = {SAGITTARIUS: 13.0, "Monoceros": 6.0, "ACS": 3.0}
"""Tuned by judgement, on no benchmark: that distance for broad streams whose tracks give no
width."""
UNMEASURED = 35.0
"""Tuned on the suite's random dwarfs: a track with no distance claims nothing beyond this many
kpc."""
APOCENTRE = 110.0
"""Tuned on the suite's random dwarfs: the farthest wrap of Sagittarius, in kpc."""
PLANE_SPEED = 0.15
"""Derived: 50 km/s at 70 kpc in mas/yr, the most that a far wrap moves across its plane."""


def against_track(seen: Observed, track: Track) -> tuple[Ints, Floats, Bools]:
    """For each candidate: the track's nearest point, the cost of the match, and whether the
    distances agree.

    The cost is the quadrature sum of the offsets in place and motion, each divided by its
    tolerance. It is infinite if either is too large, and NaN beside a track with no motion.
    """
    reach = BROAD.get(track.name, np.clip(WIDTHS * track.width, *REACH)) + seen.radius
    index, apart = nearest(seen.points, track.points, float(reach.max(initial=0)))
    near = np.flatnonzero((index >= 0) & (apart < reach))
    nearby, distance = seen[near], track.distance[index[near]]
    offset = nearby.motion_offset(track.points[index[near]], spread=2 * track.motion_width)
    cost, placed = np.full(len(seen), np.inf), np.zeros(len(seen), dtype=bool)
    cost[near] = np.where(offset > 1, np.inf, np.hypot(apart[near] / reach[near], offset))
    too_far = np.isnan(distance) & (nearby.distance > UNMEASURED) & (track.name != SAGITTARIUS)
    placed[near] = nearby.at_distance(distance) & ~too_far
    return index, cost, placed


def stream_of(seen: Observed, tracks: Sequence[Track]) -> list[str | None]:
    """The catalogued stream that each candidate belongs to. Tracks with no motion claim none."""
    names, least = np.full(len(seen), None), np.full(len(seen), np.inf)
    for track in tracks:
        if track.has_motion:
            _, cost, placed = against_track(seen, track)
            better = placed & (cost < least)
            names[better], least[better] = track.name, cost[better]
    return list(names)


def in_plane(seen: Observed, track: Track) -> Bools:
    """Which candidates lie in the plane of a stream and move along it, as its other wraps do.

    The pole n is the direction in which the track's points spread least. With the Sun's reflex μ☉
    at the candidate's distance, debris in the plane has (μ − μ☉)·n ≈ 0.
    """
    vectors = unit_vectors(track.points.ra, track.points.dec)
    pole, points = np.linalg.eigh(vectors.T @ vectors)[1][:, 0], seen.points
    east, north, out = np.einsum("j,ijn->in", pole, sky_axes(points.ra, points.dec))
    reflex = solar_reflex(points.ra, points.dec, seen.distance)
    across = (points.pmra - reflex[0]) * east + (points.pmdec - reflex[1]) * north
    still = np.abs(across) < np.hypot(PLANE_SPEED, 2 * seen.motion_error)
    still &= seen.distance < APOCENTRE
    return np.asarray(still & (np.abs(out) < np.sin(np.radians(BROAD[SAGITTARIUS]))))


def on_found_stream(rows: pa.Table, segments: pa.Table) -> tuple[Ints, Bools]:
    """The `stream_id` of the run's stream that each candidate follows, or 0; and whether the
    candidate is so much denser than that stream that it is an object with tails.

    A Plummer profile has the density N / (π r²) at its centre.
    """
    seen, ids = Observed.of(rows), np.zeros(len(rows), dtype=np.int64)
    stars = figure(rows, "n_members")
    highest = np.zeros(len(rows))
    for segment in segments.to_pylist():
        along, follows = beside(segment, seen.points, seen.radius)
        follows &= np.abs(along) < segment["length"] / 2 + GAP
        follows &= seen.at_distance(segment["distance"] or np.nan)
        better = follows & ((ridge := ridge_density(segment)) > highest)
        ids[better], highest[better] = segment["stream_id"], ridge
    return ids, (ids > 0) & (stars > CONTRAST * highest * np.pi * seen.radius**2)
