"""Which candidates move with the Sagittarius stream."""

import numpy as np

from gaiaphase.arrays import Bools
from gaiaphase.errors import InputError
from gaiaphase.lists.rules import Rules
from gaiaphase.references.downloads import References, read_points
from gaiaphase.sky.crossmatch import Points, nearest
from gaiaphase.sky.healpix import pixel_count, pixel_of
from gaiaphase.sky.projection import PHASE_SPACE
from gaiaphase.tables.columns.values import read_quantity
from gaiaphase.tables.reading import TableSource, iter_columns, origin_of

TRACK = "track.st.Sagittarius.antoja2020.ecsv"
ORDER = 3
"""NSIDE 8."""


def read_members(source: TableSource) -> Points:
    """The stream's member stars that have a position and a motion."""
    parts = [
        [read_quantity(part[name], name) for name in PHASE_SPACE]
        for part in iter_columns(source, PHASE_SPACE)
    ]
    columns = np.concatenate(parts, axis=1)
    stars = Points(*columns)[np.isfinite(np.sum(columns, axis=0))]
    if not len(stars):
        raise InputError(
            f"{origin_of(source)}: has no star with both a position and a proper motion"
        )
    return stars


def near_members(points: Points, members: Points, rules: Rules) -> Bools:
    """The paper's rule: a total motion like the mean of the members in the same pixel."""
    pixels, size = pixel_of(members.ra, members.dec, ORDER), pixel_count(ORDER)
    count = np.bincount(pixels, minlength=size)
    total = np.bincount(pixels, np.hypot(members.pmra, members.pmdec), size)
    own = pixel_of(points.ra, points.dec, ORDER)
    difference = np.hypot(points.pmra, points.pmdec) - total[own] / np.maximum(count[own], 1)
    return np.asarray((count[own] > 0) & (np.abs(difference) < rules.stream_pm))


def near_track(points: Points, references: References, rules: Rules) -> Bools:
    """Close to the stream's track, with a motion like that of its nearest point."""
    names = ("ra", "dec", "pm_ra_cosdec", "pm_dec")
    track = Points(*read_points(references.path(TRACK), names, "a track of galstreams"))
    index = nearest(points, track, rules.stream_width)[0]
    return (index >= 0) & (points.motion_difference(track[index]) < rules.stream_pm)
