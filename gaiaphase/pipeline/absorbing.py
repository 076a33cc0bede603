"""Which objects are only part of another: of a dwarf that a wider field sees whole, or of a stream.

Objects of different scales are compared by their fitted profiles and not by their stars, since a
wide dwarf shares a few with whatever lies in front of it.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Bools, Floats, Ints
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.pipeline.joining import GAP, beside, track
from gaiaphase.pipeline.plan import Centres
from gaiaphase.sky.crossmatch import Points, nearest, pairs
from gaiaphase.sky.frames import galactic, motion_difference
from gaiaphase.sky.tiling import CORNER_RADIUS
from gaiaphase.tables.stars import floats

SUITED = 0.2
"""Tuned: a field suits half-light radii up to this share of its width."""
SAME_SIZE = 2.5
"""Tuned: two fits whose radii differ by less than this factor may be of the whole of one object."""
HOST_P_FIELD, HOST_RADII = 1e-3, 4
"""Tuned: a dwarf absorbs stronger clumps only below this p_field, and within so many radii."""
SLICE_RATIO = 4
"""Tuned: a band is a slice of a dwarf only if its σ is within this factor of the radius."""
STRONG_P_FIELD, KNOT_CONTRAST = 1e-7, 3.0
"""Tuned: below this p_field a clump in a stream stays if it is so many times as dense. The segment
may hold the clump's own stars, and so seem denser than it is."""
BRIGHT_SHARE = 0.5
"""Tuned: about this share of an object's stars are bright enough for a wide field."""


class Profiles(NamedTuple):
    """Objects as round Plummer profiles. Radii are in degrees."""

    points: Points
    radius: Floats
    central: Floats
    """Stars per square degree, to Gaia's full depth."""
    scale: Floats

    @classmethod
    def of(cls, objects: pa.Table) -> "Profiles":
        radius, scale = floats(objects, "r_half") / 60, floats(objects, "scale")
        central = all_stars(floats(objects, "n_members"), scale) / (np.pi * radius**2)
        return cls(Points.of(objects), radius, central, scale)


def hosts(objects: pa.Table) -> Ints:
    """For each object, the row that speaks for it: its own, or one of another scale."""
    profiles, chance = Profiles.of(objects), floats(objects, "p_field")
    part, whole, same = _related(objects, profiles)
    sound = chance[whole] < np.maximum(chance[part], HOST_P_FIELD)
    suited = (profiles.radius[whole] < SUITED * profiles.scale[part]) & (
        chance[part] < HOST_P_FIELD
    )
    upward, host = sound & ~(same & suited), np.arange(len(objects))
    for at in np.lexsort((-profiles.radius[part], chance[whole])):
        lower, upper = (part[at], whole[at]) if upward[at] else (whole[at], part[at])
        if (upward[at] or same[at]) and host[lower] == lower != host[upper]:
            host[host == lower] = host[upper]
    return host


def _related(objects: pa.Table, profiles: Profiles) -> tuple[Ints, Ints, Bools]:
    """Pairs of an object and a wider one that it is part of; and whether it is all of that."""
    points, radius, central, scale = profiles
    wide = np.flatnonzero(scale > 2)
    part, whole = pairs(points, points[wide], HOST_RADII * radius[wide])
    one, other = points[part], points[whole := wide[whole]]
    motions = [np.array([each.pmra, each.pmdec]) for each in (one, other)]
    unlike = motion_difference(one.ra, one.dec, motions[0], other.ra, other.dec, motions[1])
    errors = np.hypot(floats(objects, "pmra_error"), floats(objects, "pmdec_error")) / np.sqrt(2)
    tolerance = c.FRAGMENT_MOTION + c.FRAGMENT_ERRORS * np.hypot(errors[part], errors[whole])

    apart = one.separation(other) / radius[whole]
    same = (apart < 1) & (radius[whole] < SAME_SIZE * radius[part])
    fragment = central[part] < c.FRAGMENT_CONTRAST * central[whole] / (1 + apart**2) ** 2
    # A weak clump inside a dwarf is a chance knot of its stars, however dense.
    fragment |= (apart < c.FRAGMENT_RADII) & (floats(objects, "p_field")[part] > HOST_P_FIELD)
    kept = (scale[part] < scale[whole]) & (unlike < tolerance) & (same | fragment)
    return part[kept], whole[kept], same[kept]


def in_streams(objects: pa.Table, segments: pa.Table) -> tuple[Bools, Bools]:
    """Which objects are knots of a segment, and which segments are slices of a dwarf."""
    (points, radius, central, scale), rows = Profiles.of(objects), segments.to_pylist()
    knots, slices = np.zeros(len(objects), dtype=bool), np.zeros(len(rows), dtype=bool)
    ts, chance = floats(objects, "ts"), floats(objects, "p_field")
    contrast = np.where(chance < STRONG_P_FIELD, KNOT_CONTRAST, c.CORE_CONTRAST)
    reach = floats(segments, "length") + GAP + 2 * radius.max(initial=0)
    near, segment = pairs(points, Points.of(segments), reach)
    for number, row in enumerate(rows):
        own, length, width = near[segment == number], row["length"], row["width"]
        along, _, follows = beside(row, points[own], radius[own])
        beyond = np.abs(along) - length / 2 - 2 * radius[own] - width
        # A stream goes on past the end of a segment, as it does between two that are joined.
        own, beyond = (each[follows & (beyond < GAP)] for each in (own, beyond))
        # A field that holds only a part of a dwarf sees that part as a band.
        fits = np.abs(np.log(radius[own] / width)) < np.log(SLICE_RATIO)
        fits &= (length < 2 * HOST_RADII * radius[own]) & (beyond < 0)
        slices[number] = (fits & (scale[own] >= row["scale"]) & (ts[own] > row["ts"])).any()
        if not slices[number]:
            ridge = ridge_density(row)
            knots[own] |= (chance[own] > HOST_P_FIELD) | (central[own] < contrast[own] * ridge)
    return knots, slices


def along_plane(segments: pa.Table) -> Bools:
    """Which segments are the ridge of the Galactic disc: both ends lie within σ of its plane."""
    ends = (track(row, np.array([-1 / 2, 1 / 2])) for row in segments.to_pylist())
    height = [np.abs(galactic(each.ra, each.dec)[1]).max() for each in ends]
    return np.asarray(np.array(height) < floats(segments, "width"))


def in_area(objects: pa.Table, segments: pa.Table, plan: Centres) -> tuple[Bools, Bools]:
    """Which objects and segments reach a planned 2° field. Wide fields see far beyond those."""
    fields = plan[plan.scale == 2]
    centres, (points, radius, _, scale) = Points.at(fields.ra, fields.dec), Profiles.of(objects)
    near = scale == 2
    near[~near] = nearest(points[~near], centres)[1] < CORNER_RADIUS + radius[~near]
    ridges = (track(row, np.linspace(-1 / 2, 1 / 2, 41)) for row in segments.to_pylist())
    reaches = [nearest(ridge, centres)[1].min() < CORNER_RADIUS for ridge in ridges]
    return near, np.array(reaches, dtype=bool)


def ridge_density(segment: Mapping[str, Any]) -> float:
    """N / (√(2π) σ L): stars per square degree along a segment's middle, to Gaia's full depth."""
    stars = all_stars(segment["n_members"], segment["scale"])
    return float(stars / (np.sqrt(2 * np.pi) * segment["width"] * segment["length"]))


def all_stars(members: Floats, scale: Floats) -> Floats:
    """An object's stars to Gaia's full depth, from those that a field of this scale counts."""
    return np.asarray(members / np.where(scale > 2, BRIGHT_SHARE, 1))
