"""Which candidates are debris of a stream, by place, motion and distance together."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Bools, Floats, Ints
from gaiaphase.lists.observed import Observed, figure
from gaiaphase.pipeline.absorbing import all_stars, ridge_density
from gaiaphase.pipeline.joining import beside
from gaiaphase.references.tracks import Track
from gaiaphase.sky.crossmatch import nearest
from gaiaphase.sky.frames import sky_axes
from gaiaphase.sky.projection import unit_vectors
from gaiaphase.stellar.motion import solar_reflex

SAGITTARIUS = "Sagittarius"
WIDTHS, REACH = 2.5, (1.0, 8.0)
"""Tuned: a stream reaches to so many σ from its track, within these limits in degrees."""
BROAD = {SAGITTARIUS: 13.0, "Monoceros": 6.0, "ACS": 3.0}
"""Tuned: the reach of wide streams whose tracks state no width."""
MOTION = (0.4, 0.8)
"""Tuned: the limits in mas/yr of the tolerance, which is twice the stream's own scatter."""
SAGITTARIUS_MOTION = 0.55
DISTANCE, SAGITTARIUS_DISTANCE = 0.3, 0.4
"""Tuned: the tolerance in ln(distance). Sagittarius is deep, and richer in metals than a dwarf."""
UNMEASURED = 35.0
"""Tuned: a stream whose track has no distance is taken to be nearer than so many kpc."""
APOCENTRE = 110.0
"""Tuned: no wrap of Sagittarius is looked for beyond so many kpc."""
PLANE_SPEED = 0.15
"""Derived: mas/yr of 50 km/s at 70 kpc, the most that a far wrap moves across its plane."""
GAP, CONTRAST = 5.0, 10.0
"""Tuned: a stream of the run goes on for so many degrees past its ends; a clump that is so many
times as dense as its ridge is an object with tails."""


def against_track(seen: Observed, track: Track) -> tuple[Ints, Floats, Bools]:
    """For each candidate: the track's nearest point, the cost of the match, and whether the
    distances agree.

    The cost adds the offsets in place and motion, each as a share of what is allowed, in
    quadrature. It is infinite if either is too large, and NaN beside a track with no motion.
    """
    wide = track.name == SAGITTARIUS
    reach = BROAD.get(track.name, np.clip(WIDTHS * track.width, *REACH)) + seen.radius
    index, apart = nearest(seen.points, track.points, float(reach.max(initial=0)))
    near = np.flatnonzero((index >= 0) & (apart < reach))
    tolerance = SAGITTARIUS_MOTION if wide else np.clip(2 * track.motion_width, *MOTION)
    part, distance = seen[near], track.distance[index[near]]
    offset = part.motion_offset(track.points[index[near]], tolerance)
    cost, placed = np.full(len(seen), np.inf), np.zeros(len(seen), dtype=bool)
    cost[near] = np.where(offset > 1, np.inf, np.hypot(apart[near] / reach[near], offset))
    agree = part.at_distance(distance, SAGITTARIUS_DISTANCE if wide else DISTANCE)
    placed[near] = agree & ~(np.isnan(distance) & (part.distance > UNMEASURED) & (not wide))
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
    """The `stream_id` of the run's stream that each candidate follows, or 0; and whether it is far
    denser than that.

    A Plummer profile has N / (π r²) at its centre.
    """
    seen, ids = Observed.of(rows), np.zeros(len(rows), dtype=np.int64)
    stars = all_stars(figure(rows, "n_members"), figure(rows, "scale"))
    highest = np.zeros(len(rows))
    for segment in segments.to_pylist():
        along, _, follows = beside(segment, seen.points, seen.radius)
        follows &= np.abs(along) < segment["length"] / 2 + GAP
        follows &= seen.at_distance(segment["distance"] or np.nan, DISTANCE)
        better = follows & ((ridge := ridge_density(segment)) > highest)
        ids[better], highest[better] = segment["stream_id"], ridge
    return ids, (ids > 0) & (stars > CONTRAST * highest * np.pi * seen.radius**2)
