"""Which candidates are not new: a known object, a part of one, or a repeat of another candidate.

The paper's cuts in `known` go mostly by place. Here motion and distance count as well, so that
the outskirts of a known object go and a new dwarf that is seen through one stays.
"""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Bools
from gaiaphase.detect.association import MOTION_ERRORS, MOTION_FLOOR
from gaiaphase.lists import known
from gaiaphase.lists.observed import Observed
from gaiaphase.lists.rules import Rules
from gaiaphase.model.constants import MODULI
from gaiaphase.references.downloads import References, read_number, read_rows
from gaiaphase.sky.crossmatch import Points, nearest, pairs
from gaiaphase.stellar.population import kiloparsecs
from gaiaphase.tables.stars import floats

HUNT = "clusters_hunt_reffert_2024.csv"
GIANTS = ("LMC", "SMC", "Sagittarius")
"""These cover so much sky that a candidate is never taken for one of them by its place alone."""
CORE = 0.3
"""Tuned on the suite's random dwarfs: within this many degrees of a dwarf or galaxy, place alone
decides, because a catalogued motion may be wrong and crowding spoils Gaia's. Globular clusters have
the wider core of the paper's cuts."""
OUTSKIRTS = 3.0
"""Tuned on the suite's parts of known objects and random dwarfs: an object's outskirts reach to
this many times its radius."""
NEAREST = float(kiloparsecs(MODULI[0]))
"""Derived: the least distance that the search tries, in kpc. A nearer object is fitted there."""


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
    objects = objects.append_column("extent", [extent])
    objects = objects if clusters is None else pa.concat_tables([objects, clusters])

    points, radius, cut = Points.of(objects), floats(objects, "radius"), objects["cut"].to_numpy()
    is_galaxy = objects["kind"].to_numpy() == "galaxy"
    open_cluster = nearest(points, points[cut == "open_cluster"])[1] < radius / 2
    giant = (nearest(points, points[_giant(objects)])[1] < radius / 2) & (radius > known.CORE)
    return objects.filter(~((cut == "galaxy") & np.where(is_galaxy, giant, open_cluster)))


def is_known(seen: Observed, objects: pa.Table) -> Bools:
    """Which candidates are one of the `catalogued` objects, or a part of one.

    In an object's core the place decides, unless the candidate is wider than the whole object.
    Within its radius the motion must agree too, and in its outskirts also the distance. The
    distance is ignored further in, because an old isochrone can put a young or metal-rich cluster
    at any distance. A galaxy with no catalogued motion is at rest.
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
    offset, distance = part.motion_offset(centres[other]), floats(objects, "distance")[other]
    placed = part.at_distance(np.maximum(distance, NEAREST))
    placed &= np.isfinite(distance) | (cut[other] != "open_cluster")
    fits = part.radius <= radius[other]
    moves = np.where(np.isnan(offset), fits, offset <= 1)
    inside = (apart <= radius[other]) & moves
    outskirts = (apart <= extent[other] + part.radius) & (offset <= 1) & placed
    central = (apart <= core[other]) & fits
    return np.isin(np.arange(len(seen)), own[central | inside | outskirts])


def is_repeat(seen: Observed) -> Bools:
    """Which rows repeat an earlier, and so better, row that is not itself a repeat.

    The two must move together, by the tolerance of `detect.association`. Either one lies in the
    outskirts of the other and at its distance, or each has its centre within the other's radius.
    Densities are not compared as they are there, because the paper's method measures none.
    """
    one, two = pairs(seen.points, seen.points, OUTSKIRTS * seen.radius)
    better, worse = np.minimum(one, two)[one != two], np.maximum(one, two)[one != two]
    first, second = seen[better], seen[worse]
    tolerance = MOTION_FLOOR + MOTION_ERRORS * np.hypot(first.motion_error, second.motion_error)
    same = first.points.motion_difference(second.points) < tolerance
    concentric = first.points.separation(second.points) < np.minimum(first.radius, second.radius)
    same &= concentric | second.at_distance(first.distance)
    repeat = np.zeros(len(seen), dtype=bool)
    for kept, dropped in sorted(zip(better[same].tolist(), worse[same].tolist(), strict=True)):
        repeat[dropped] |= not repeat[kept]
    return repeat


def _giant(objects: pa.Table) -> Bools:
    return np.isin(objects["name"].to_numpy(), GIANTS)
