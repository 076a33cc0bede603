"""Which candidates are no discovery: a known object, a part of one, or another row again.

The paper's cuts in `known` go mostly by place. Here motion and distance count as well, so that
the outskirts of a known object go and a new dwarf that is seen through one stays.
"""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Bools, Floats
from gaiaphase.lists import known
from gaiaphase.lists.observed import Observed
from gaiaphase.lists.rules import Rules
from gaiaphase.references.downloads import References, read_number, read_rows
from gaiaphase.sky.crossmatch import Points, nearest, pairs
from gaiaphase.tables.stars import floats

HUNT = "clusters_hunt_reffert_2024.csv"
GIANTS = ("LMC", "SMC", "Sagittarius")
"""Their surroundings are kinds of target, and no part of them hides a dwarf by place alone."""
CORE = 0.3
"""Tuned: within so many degrees of a dwarf or galaxy, place alone decides. A catalogued motion may
be wrong, and crowding spoils Gaia's. Globular clusters have the paper's core."""
MOTION, OPEN_MOTION, SHEAR = 0.5, 0.4, 0.04
"""Tuned: the tolerance in mas/yr, that for open clusters, and its growth with each degree."""
OUTSKIRTS, MAX_OUTSKIRTS, TIDAL = 3.0, 3.0, 0.3
"""Tuned: outskirts reach to so many times an object's radius, but at most so many degrees beyond
it; and those of a globular cluster to at least so many kpc."""
DISTANCE, NEAREST_FIT = 0.5, 10.0
"""Tuned: the tolerance in ln(distance). The likelihood fits nothing much nearer than 10 kpc."""
SAME_MOTION, FRAGMENT = 0.3, 3.0
"""Tuned: two rows are one object within these mas/yr, and so many of the larger one's radii."""


def read_hunt(references: References, rules: Rules) -> pa.Table:
    """The clusters of Hunt & Reffert 2024 as known objects, with the `extent` of their members."""

    def cluster(row: Mapping[str, str]) -> dict[str, object]:
        names = "RA_ICRS", "DE_ICRS", "r50", "rtot", "pmRA", "pmDE", "dist50"
        ra, dec, r50, extent, pmra, pmdec, parsecs = (read_number(row[name]) for name in names)
        if not (abs(ra) <= 360 and abs(dec) <= 90):
            raise ValueError(f"position {ra}, {dec}")
        radius = float(np.fmax(rules.known_radius, 3 * rules.known_scale * r50))
        found = {"name": row["Name"].replace("_", " ")[:100], "kind": "open cluster"}
        figures = {"ra": ra, "dec": dec, "radius": radius, "pmra": pmra, "pmdec": pmdec}
        more = {"distance": parsecs / 1000, "extent": extent * rules.known_scale}
        return {**found, **figures, **more, "cut": "open_cluster"}

    rows = read_rows(references.path(HUNT), cluster, "the table of Hunt & Reffert 2024")
    return pa.Table.from_pylist(rows, known.SCHEMA.append(pa.field("extent", pa.float64())))


def catalogued(objects: pa.Table, clusters: pa.Table | None) -> pa.Table:
    """The known objects and further clusters, each with the `extent` of its outskirts.

    OpenNGC gives no motions, so its entries for open clusters and for the SMC would hide all that
    lies behind them. They are left to the catalogues that do.
    """
    radius, cut = floats(objects, "radius"), objects["cut"].to_numpy()
    extent = np.where(np.isin(cut, ("dwarf", "globular")) & ~_giant(objects), OUTSKIRTS, 1) * radius
    with np.errstate(divide="ignore"):
        tidal = np.where(cut == "globular", np.degrees(TIDAL / floats(objects, "distance")), 0)
    extent = np.minimum(np.fmax(extent, tidal), radius + MAX_OUTSKIRTS)
    objects = objects.append_column("extent", [extent])
    objects = objects if clusters is None else pa.concat_tables([objects, clusters])

    points, radius, cut = Points.of(objects), floats(objects, "radius"), objects["cut"].to_numpy()
    is_galaxy = objects["kind"].to_numpy() == "galaxy"
    open_cluster = nearest(points, points[cut == "open_cluster"])[1] < radius / 2
    giant = (nearest(points, points[_giant(objects)])[1] < radius / 2) & (radius > known.CORE)
    return objects.filter(~((cut == "galaxy") & np.where(is_galaxy, giant, open_cluster)))


def is_known(seen: Observed, objects: pa.Table) -> Bools:
    """Which candidates are one of the `catalogued` objects, or a part of one.

    In its core the place decides, unless the candidate is wider than the whole object. Within its
    radius the motion counts too, and in its outskirts also the distance. That is not asked for
    further in, since an old isochrone puts a young or metal-rich cluster anywhere. A galaxy with no
    catalogued motion is at rest.
    """
    cut, radius = objects["cut"].to_numpy(), floats(objects, "radius")
    extent = np.fmax(floats(objects, "extent"), radius)
    core = np.minimum(radius, np.where(cut == "globular", known.CORE, CORE))
    core[(cut == "open_cluster") | _giant(objects)] = -1
    centres = Points.of(objects)
    at_rest = np.where(objects["kind"].to_numpy() == "galaxy", 0, [centres.pmra, centres.pmdec])
    centres = Points(centres.ra, centres.dec, *at_rest)

    own, other = pairs(seen.points, centres, extent + seen.radius.max(initial=0))
    part, apart = seen[own], seen.points[own].separation(centres[other])
    is_open = cut[other] == "open_cluster"
    tolerance = np.where(is_open, OPEN_MOTION, MOTION) + SHEAR * np.minimum(apart, radius[other])
    offset = part.motion_offset(centres[other], tolerance)
    distance = np.maximum(floats(objects, "distance")[other], NEAREST_FIT)
    placed = part.at_distance(distance, DISTANCE) & (np.isfinite(distance) | ~is_open)
    # A giant spans tens of degrees, so its wide tolerance is only for what lies at its distance.
    apart_from_it = (
        _giant(objects)[other] & ~placed & (part.motion_offset(centres[other], MOTION) > 1)
    )
    fits = part.radius <= radius[other]
    moves = np.where(np.isnan(offset), fits, offset <= 1)
    inside = (apart <= radius[other]) & moves & ~apart_from_it
    outskirts = (apart <= extent[other] + part.radius) & (offset <= 1) & placed
    central = (apart <= core[other]) & fits
    return np.isin(np.arange(len(seen)), own[central | inside | outskirts])


def is_repeat(seen: Observed) -> Bools:
    """Which rows are plainly the same object as an earlier, and so better, one that is no repeat.

    They move together, and either they are of like size and overlap, or one lies in the wings of
    the other and at its distance.
    """
    one, two = pairs(seen.points, seen.points, FRAGMENT * seen.radius)
    better, worse = np.minimum(one, two)[one != two], np.maximum(one, two)[one != two]
    first, second = seen[better], seen[worse]
    tolerance: Floats = np.hypot(SAME_MOTION, 2 * first.motion_error)
    overlap = first.points.separation(second.points) < first.radius + second.radius
    alike = np.maximum(first.radius, second.radius) < FRAGMENT * np.fmin(
        first.radius, second.radius
    )
    same = second.motion_offset(first.points, tolerance) < 1
    same &= (overlap & alike) | second.at_distance(first.distance, DISTANCE)
    repeat = np.zeros(len(seen), dtype=bool)
    for kept, dropped in sorted(zip(better[same].tolist(), worse[same].tolist(), strict=True)):
        repeat[dropped] |= not repeat[kept]
    return repeat


def _giant(objects: pa.Table) -> Bools:
    return np.isin(objects["name"].to_numpy(), GIANTS)
