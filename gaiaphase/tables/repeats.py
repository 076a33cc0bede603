"""Dropping repeated rows, which a search would take for a clump of stars."""

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Bools, Floats, Ints
from gaiaphase.errors import warn
from gaiaphase.sky.projection import separation, unit_vectors
from gaiaphase.tables.columns.ids import stable_ids
from gaiaphase.tables.stars import REQUIRED, floats

SAME_ID_WITHIN = 10 / 3600
"""Rows of one id are one star if this close, in degrees: above any shift between releases."""
SAME_POSITION = 0.05 / 3600
"""Without ids, rows are one star if this close, in degrees. Gaia resolves nothing below 0.18″."""
SAME_MOTION = 0.011
"""... and if their proper motions agree to this, in mas/yr: two decimals are enough."""
_FIRST_GAIA_ID = 2**32
_FEWEST_TWINS, _WIDER = 5, 3


def drop_repeats(stars: pa.Table) -> tuple[pa.Table, int]:
    """Keep one row for each star, sorted by id. Also returns how many rows were dropped.

    Rows that share an id but lie apart are different stars, and get replacement ids with a
    warning. A row without a Gaia id repeats another if position and motion agree. Nor do two
    releases keep a star twice, whatever their ids. The most complete row of a star stays.
    Nothing depends on the order of the rows.
    """
    rows = len(stars)
    stars = sorted_by_id(stars)
    if (reused := _reused(stars)).any():
        warn(
            f"{reused.sum():,} rows share their source_id with a star elsewhere on the sky, as "
            "row numbers do; negative ids made from position and motion take their place"
        )
        made = stable_ids({name: floats(stars, name) for name in REQUIRED})
        ids = pa.array(np.where(reused, made, _ids(stars)))
        place = stars.schema.get_field_index("source_id")
        stars = sorted_by_id(stars.set_column(place, stars.field(place), ids))
    stars = _one_release(_one_per_position(_one_per_id(stars)))
    return stars, rows - len(stars)


def _ids(stars: pa.Table) -> Ints:
    return np.asarray(stars["source_id"].to_numpy())


def sorted_by_id(stars: pa.Table) -> pa.Table:
    """The stars in the order of their `source_id`."""
    ids = _ids(stars)
    return stars if (ids[1:] >= ids[:-1]).all() else stars.take(np.argsort(ids))


def _shared(ids: Ints) -> Ints:
    """The places of the sorted ids that occur more than once."""
    same = np.flatnonzero(ids[1:] == ids[:-1])
    shared = np.zeros(len(ids), dtype=bool)
    shared[same] = shared[same + 1] = True
    return np.flatnonzero(shared)


def _reused(stars: pa.Table) -> Bools:
    """Which rows have an id that stands for more than one place on the sky."""
    if not len(shared := _shared(_ids(stars))):
        return np.zeros(len(stars), dtype=bool)
    rows = stars.select(["source_id", "ra", "dec"]).take(shared).drop_null()
    ids, ra, dec = _ids(rows), floats(rows, "ra"), floats(rows, "dec")
    order = np.lexsort((ra, dec, ids))
    ids, ra, dec = ids[order], ra[order], dec[order]
    apart = (ids[1:] == ids[:-1]) & (
        separation(ra[1:], dec[1:], ra[:-1], dec[:-1]) > SAME_ID_WITHIN
    )
    return np.isin(_ids(stars), ids[1:][apart])


def _gaps(stars: pa.Table) -> Ints:
    """How incomplete each row is. A required value outweighs all the optional ones."""
    gaps = np.zeros(len(stars), dtype=np.int64)
    for name in stars.column_names:
        gaps += stars[name].is_null().to_numpy() * (100 if name in REQUIRED else 1)
    return gaps


def _one_per_id(stars: pa.Table) -> pa.Table:
    places = _shared(_ids(stars))
    if not len(places):
        return stars
    rows = stars.take(places)
    keys = ["source_id", "_gaps", *(name for name in stars.column_names if name != "source_id")]
    rows = rows.append_column("_gaps", [_gaps(rows)]).append_column("_place", [places])
    rows = rows.sort_by([(key, "ascending") for key in keys])
    later = np.diff(_ids(rows)) == 0
    change = np.maximum(*(np.abs(np.diff(floats(rows, name))) for name in ("pmra", "pmdec")))
    if conflicts := int((later & (change > SAME_MOTION)).sum()):
        warn(
            f"{conflicts:,} repeated rows differ in proper motion, and one row of each star is "
            "kept. Do not mix Gaia releases: some stars have another id in each"
        )
    keep = np.ones(len(stars), dtype=bool)
    keep[rows["_place"].to_numpy()[1:][later]] = False
    return stars.filter(keep)


def _crowded(points: Floats) -> Ints:
    """The places of all points within 1 of another on each axis, and of a few more.

    Two such points share a slab of height 4 in one of two staggered stacks, and then lie close in
    the order along it. Two sorts are many times faster than a tree of all the points.
    """
    x, y, z = points.T
    crowded = np.zeros(len(points), dtype=bool)
    for shift in (0, 0.5):
        key = np.floor(z / 4 + shift) * 2**25 + x + y / 2
        # Sorting the keys alone is several times faster, and there are seldom any close ones.
        if (close := np.diff(np.sort(key)) < 2).any():
            order = np.argsort(key)
            crowded[order[1:][close]] = crowded[order[:-1][close]] = True
    return np.flatnonzero(crowded)


def _trust(ids: Ints) -> Ints:
    """0 for a replacement id, 1 for a row number, and 2 for an id of Gaia."""
    return (ids >= 0).astype(np.int64) + (ids >= _FIRST_GAIA_ID)


def _one_release(stars: pa.Table) -> pa.Table:
    """Drop the poorer row of each star that two releases have measured.

    They show as many pairs that lie within `SAME_POSITION` but not at the very same place, as
    rounded ones would. Chance makes eight times as many in the ring out to `_WIDER` times that.
    """
    points = unit_vectors(floats(stars, "ra"), floats(stars, "dec")) / np.radians(SAME_POSITION)
    if len(near := _crowded(points / _WIDER)) < 2 * _FEWEST_TWINS:
        return stars

    from scipy.spatial import KDTree

    # Rows at one place are one point, since a table may hold any number of those.
    _, first, place = np.unique(points[near], axis=0, return_index=True, return_inverse=True)
    tree = KDTree(points[near[first]])
    close, wide = tree.count_neighbors(tree, [1, _WIDER]) - len(first)
    if close < 2 * _FEWEST_TWINS or wide > 2 * close:
        return stars
    pairs = tree.query_pairs(1, output_type="ndarray").T
    star = np.arange(len(first))
    star[pairs[1]] = pairs[0]
    rows, star = stars.take(near), star[place]
    worst_last = floats(rows, "parallax_error"), _gaps(rows) // 100, -_trust(_ids(rows)), star
    order = np.lexsort(worst_last)
    later = near[order[1:][np.diff(star[order]) == 0]]
    warn(
        f"{len(later):,} stars occur twice with different astrometry, as in two Gaia releases, and "
        "one row of each is kept: that with a Gaia id, or else the more precise. Do not mix "
        "releases: stars that only the other one has are still there"
    )
    return stars.filter(~np.isin(np.arange(len(stars)), later))


def _one_per_position(stars: pa.Table) -> pa.Table:
    """Drop rows that are another's copy under a replacement id or a row number."""
    ids = _ids(stars)
    trust = _trust(ids)
    # Two different ids from the same numbering are two stars.
    if not len(ids) or trust[0] == trust[-1] != 0:
        return stars

    from scipy.spatial import KDTree

    directions = unit_vectors(floats(stars, "ra"), floats(stars, "dec"))
    motions = [np.nan_to_num(floats(stars, name), nan=1e6) for name in ("pmra", "pmdec")]
    points = np.column_stack([directions * (SAME_MOTION / np.radians(SAME_POSITION)), *motions])
    near = _crowded(directions / np.radians(SAME_POSITION))
    pairs = KDTree(points[near]).query_pairs(SAME_MOTION, p=np.inf, output_type="ndarray")
    low, high = near[pairs].T
    copies = (trust[low] == 0) | (trust[low] != trust[high])
    low, high = low[copies], high[copies]
    gaps = _gaps(stars)
    keep = np.ones(len(stars), dtype=bool)
    keep[np.where((trust[low] == trust[high]) & (gaps[low] < gaps[high]), high, low)] = False
    return stars if keep.all() else stars.filter(keep)
