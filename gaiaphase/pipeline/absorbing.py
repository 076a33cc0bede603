"""Which objects are only part of another: of a dwarf that another field sees whole, or of a stream.

Objects of different scales are compared by their fitted profiles and not by their stars, since a
wide dwarf shares a few with whatever lies in front of it.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Bools, Floats, Ints, Rows
from gaiaphase.detect.association import is_part
from gaiaphase.limits import SCALES
from gaiaphase.model.shapes import Plummer
from gaiaphase.pipeline.joining import GAP, STREAM_MOTION, beside, ridge_density, track
from gaiaphase.pipeline.plan import Centres
from gaiaphase.sky.crossmatch import Points, nearest, pairs
from gaiaphase.sky.frames import galactic
from gaiaphase.sky.tiling import corner_radius
from gaiaphase.tables.stars import floats

REACH = 8
"""Derived: beyond this many half-light radii a Plummer profile has under 2% of its stars, and under
a 4,000th of its central density. Objects that lie further apart are not compared."""


@dataclass(frozen=True)
class Profiles(Rows):
    """Objects as round Plummer profiles, in degrees and mas/yr."""

    ra: Floats
    dec: Floats
    pmra: Floats
    pmdec: Floats
    motion_error: Floats
    radius: Floats
    central: Floats
    """Stars per square degree."""

    @classmethod
    def of(cls, objects: pa.Table) -> "Profiles":
        error = np.hypot(floats(objects, "pmra_error"), floats(objects, "pmdec_error")) / np.sqrt(2)
        radius = floats(objects, "r_half") / 60
        central = floats(objects, "n_members") / (np.pi * radius**2)
        place = vars(Points.of(objects))
        return cls(**place, motion_error=error, radius=radius, central=central)

    @classmethod
    def of_ridges(cls, segments: pa.Table) -> "Profiles":
        """Segments as objects that reach to their ends."""
        radius, error = floats(segments, "length") / 2, np.full(len(segments), STREAM_MOTION)
        central = np.array([ridge_density(row) for row in segments.to_pylist()])
        place = vars(Points.of(segments))
        return cls(**place, motion_error=error, radius=radius, central=central)

    @property
    def points(self) -> Points:
        return Points(self.ra, self.dec, self.pmra, self.pmdec)


def _parts_of(parts: Profiles, hosts: Profiles) -> tuple[Ints, Ints]:
    """Indices into both of all pairs in which the first is part of the second.

    The host's density is taken where a typical star of the part lies, so that a small host cannot
    claim a much wider object that is centred on it. With d the distance between their centres:

        Σ = Σ₀ / (1 + (d² + r²(part)) / r²(host))²
    """
    own, other = pairs(parts.points, hosts.points, REACH * hosts.radius)
    part, host = parts[own], hosts[other]
    away = np.hypot(part.points.separation(host.points), part.radius) / host.radius
    offset = part.points.motion_difference(host.points)
    error = np.hypot(part.motion_error, host.motion_error)
    found = is_part(part.central, host.central * Plummer().profile(away**2), offset, error)
    return own[found], other[found]


def find_hosts(objects: pa.Table, segments: pa.Table) -> Ints:
    """What speaks for each object, and then for each segment, as an index into both in that order.

    A segment that is part of a stronger dwarf is a slice of it. An object that is part of any other
    segment is a knot. The remaining objects are taken in order of falling ts, and each that is
    still free speaks for the free ones that are part of it, or that it is part of. Nothing speaks
    for another unless it speaks for itself, so nothing that is set aside takes another with it.
    """
    profiles, count, ts = Profiles.of(objects), len(objects), floats(objects, "ts")
    host = np.arange(count + len(segments))
    sliced, dwarf = _parts_of(Profiles.of_ridges(segments), profiles)
    stronger = ts[dwarf] > floats(segments, "ts")[sliced]
    sliced, dwarf = count + sliced[stronger], dwarf[stronger]

    reach = floats(segments, "length") + GAP + profiles.radius.max(initial=0)
    near, segment = pairs(profiles.points, Points.of(segments), reach)
    # The strongest segment comes last, and so keeps the knots that several claim.
    for number, row in reversed(list(enumerate(segments.to_pylist()))):
        if count + number not in sliced:
            own = profiles[rows := near[segment == number]]
            along, follows = beside(row, own.points, own.radius, own.central, own.motion_error)
            follows &= np.abs(along) < row["length"] / 2 + GAP + own.radius
            host[rows[follows]] = count + number

    # Each pair has its stronger side first, and a slice is weaker than any object.
    rank = np.argsort(np.argsort(-np.append(ts, np.zeros(len(segments))), kind="stable"))
    linked = np.hstack([_parts_of(profiles, profiles), [dwarf, sliced]])
    linked = np.where(rank[linked[0]] < rank[linked[1]], linked, linked[::-1])
    for upper, lower in linked[:, np.argsort(rank[linked[0]])].T.tolist():
        if host[upper] == upper and host[lower] == lower:
            host[lower] = upper
    return host


def along_plane(segments: pa.Table) -> Bools:
    """Which segments are the ridge of the Galactic disc: both ends lie within σ of its plane."""
    ends = (track(row, np.array([-1 / 2, 1 / 2])) for row in segments.to_pylist())
    height = [np.abs(galactic(each.ra, each.dec)[1]).max() for each in ends]
    return np.asarray(np.array(height) < floats(segments, "width"))


def in_area(objects: pa.Table, segments: pa.Table, plan: Centres) -> Bools:
    """Which objects, and then which segments, reach one of the narrowest planned fields.

    Wider fields see far beyond the area that was asked for.
    """
    fields = plan[plan.scale == (scale := plan.scale.min(initial=max(SCALES)))]
    centres, reach = Points.at(fields.ra, fields.dec), corner_radius(scale)
    near = floats(objects, "scale") == scale
    wider = Profiles.of(objects)[~near]
    near[~near] = nearest(wider.points, centres)[1] < reach + wider.radius
    ridges = (track(row, np.linspace(-1 / 2, 1 / 2, 41)) for row in segments.to_pylist())
    reaches = [nearest(ridge, centres)[1].min() < reach for ridge in ridges]
    return np.append(near, reaches).astype(bool)
