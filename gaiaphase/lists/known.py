"""Catalogued objects, and which candidates are one of them."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Bools
from gaiaphase.lists.rules import KNOWN, Cut, Rules
from gaiaphase.references.downloads import References, read_number, read_rows
from gaiaphase.references.lvdb import GLOBULARS, Entry, read_lvdb
from gaiaphase.sky.crossmatch import Points, best, nearest, pairs
from gaiaphase.sky.projection import PHASE_SPACE
from gaiaphase.tables.stars import floats, make_schema, take

CORE = 1.0
"""Degrees. Further out than this, a candidate must also move with the object.

Open clusters have no such core: they are wide and sparse, and dwarfs show through them.
"""
MAX_PM = 1.5
MAX_RESOLVED = 1000.0
"""Kiloparsecs. Gaia sees few stars of a dwarf or cluster beyond this, so it gets the least radius.

That also disarms UGC 7950, whose listed half-light radius would mask five square degrees.
"""
MIN_GALAXY = 2.0
"""Arcminutes of major axis, below which a galaxy of OpenNGC is not counted as nearby."""

DESCRIPTIONS = {
    "dwarf": "a known dwarf galaxy",
    "globular": "a known globular cluster",
    "open_cluster": "a known open cluster",
    "galaxy": "an NGC or IC galaxy or cluster",
}
_LVDB = {"dwarf": (("dwarf_all",), "dwarf galaxy", 4), "globular": (GLOBULARS, "star cluster", 10)}
"""For two cuts: the database's tables, their kind of object, and its extent in half-light radii."""
_NEEDED = ("name", *PHASE_SPACE, "rhalf", "distance", "confirmed_real")


class _Object(NamedTuple):
    name: str
    kind: str
    ra: float
    dec: float
    radius: float
    pmra: float = math.nan
    pmdec: float = math.nan
    distance: float = math.nan


SCHEMA = make_schema("name:string kind:string ra dec radius pmra pmdec distance cut:string")


def read_known(cut: Cut, references: References, rules: Rules) -> pa.Table:
    """The objects that one cut removes, each with its radius in degrees."""
    if cut == "open_cluster":
        path = references.path("ucc_CANTAT2020.csv")
        objects = read_rows(path, _open_cluster, "a table of open clusters")
    elif cut == "galaxy":
        objects = read_rows(references.path("openngc_NGC.csv"), _ngc, "the table of OpenNGC", ";")
    else:
        tables, kind, half_light_radii = _LVDB[cut]
        paths = [references.path(f"lvdb_{table}.csv") for table in tables]
        entries = [entry for path in paths for entry in read_lvdb(path, *_NEEDED)]
        objects = [found for entry in entries if (found := _lvdb(entry, kind, half_light_radii))]
    rows = []
    for row in objects:
        radius = max(rules.known_radius, rules.known_scale * np.nan_to_num(row.radius))
        rows.append(row._asdict() | {"radius": radius, "cut": cut})
    return pa.Table.from_pylist(rows, SCHEMA)


def identify(points: Points, known: pa.Table) -> tuple[dict[Cut, Bools], dict[str, pa.Array]]:
    """Which points each cut removes, and the columns that name the objects."""
    objects, radius = Points.of(known), floats(known, "radius")
    cuts = known["cut"].to_numpy()
    own, other = pairs(points, objects, radius)
    apart = points[own].separation(objects[other])
    central = (apart <= CORE) & (cuts[other] != "open_cluster")
    same = central | ~(points[own].motion_difference(objects[other]) > MAX_PM)
    own, other, apart = own[same], other[same], apart[same]
    flags = {cut: np.isin(np.arange(len(points)), own[cuts[other] == cut]) for cut in KNOWN}
    # OpenNGC repeats objects of the other catalogues, whose names for them are the better known.
    ngc = cuts == "galaxy"
    repeated = ngc & (nearest(objects, objects[~ngc])[1] < np.maximum(0.05, radius / 10))
    cost = apart / np.maximum(radius[other], 1e-9) + repeated[other]
    matched = take(known, best(len(points), own, other, cost))
    index, distance = nearest(points, objects)
    return flags, {
        "known_object": matched["name"],
        "known_kind": matched["kind"],
        "nearest_object": take(known, index)["name"],
        "nearest_separation": pa.array(distance, mask=index < 0),
    }


def _checked(name: str, kind: str, ra: float, dec: float, *more: float) -> _Object | None:
    if math.isnan(ra + dec):
        return None
    if not (abs(ra) <= 360 and abs(dec) <= 90):
        raise ValueError(f"position {ra}, {dec}")
    return _Object(" ".join(name.split())[:100] or "unnamed", kind, ra % 360, dec, *more)


def _lvdb(entry: Entry, kind: str, half_light_radii: float) -> _Object | None:
    kind = f"unconfirmed {kind}" if entry.confirmed_real == 0 else kind
    radius = 0 if entry.distance > MAX_RESOLVED else half_light_radii * entry.rhalf / 60
    figures = entry.ra, entry.dec, radius, entry.pmra, entry.pmdec, entry.distance
    return _checked(entry.name, kind, *figures)


def _open_cluster(row: Mapping[str, str]) -> _Object | None:
    names = "RA_ICRS", "DE_ICRS", "r50", "pmRA*", "pmDE"
    ra, dec, r50, *motion = (read_number(row[name]) for name in names)
    return _checked(row["Cluster"].replace("_", " "), "open cluster", ra, dec, 3 * r50, *motion)


def _ngc(row: Mapping[str, str]) -> _Object | None:
    size = read_number(row["MajAx"])
    if row["Type"] in ("G", "GPair", "GTrpl") and size >= MIN_GALAXY:
        kind = "galaxy"
    elif row["Type"] in ("GCl", "OCl", "Cl+N"):
        kind = "star cluster"
    else:
        return None
    name = re.sub(r"^(NGC|IC)0*", r"\1 ", row["Name"])
    name = f"M {int(row['M'])}" if row["M"] else name
    return _checked(name, kind, 15 * _sexagesimal(row["RA"]), _sexagesimal(row["Dec"]), size / 60)


def _sexagesimal(text: str) -> float:
    whole, minutes, seconds = map(float, text.split(":"))
    return math.copysign(abs(whole) + minutes / 60 + seconds / 3600, whole)
