"""From spills to partitions: choosing the pixels, and dropping repeats as if all were one table.

Repeats nearly always fall in one partition. The exceptions are found by a pass over the ids: an
id that stands for several stars, as row numbers do, and copies of a star that rounding has put on
both sides of a border.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Ints
from gaiaphase.catalog.hats_format import INDEX_COLUMN
from gaiaphase.catalog.hats_write import write_partition
from gaiaphase.errors import InputError
from gaiaphase.ingestion.spill import Spill, id_keys, id_places, join_stars, map_spill, read_spans
from gaiaphase.sky.healpix import MAX_ORDER, children, pixel_centres, pixel_of, span
from gaiaphase.sky.projection import separation
from gaiaphase.tables.columns.ids import stable_ids
from gaiaphase.tables.repeats import SAME_ID_WITHIN, drop_repeats
from gaiaphase.tables.stars import REQUIRED, floats

PARTITION_ROWS = 500_000
FINEST_ORDER = 14
"""Pixels of 13 arcsec, into which no part of the sky puts `PARTITION_ROWS` stars."""
OUTLINE_ORDER = 5
"""Half-empty pixels are split down to this order, 1.8 degrees, so that they show the footprint."""
REUSED_NAME = "reused.npy"


def choose_pixels(folder: Path, spills: Sequence[Spill]) -> list[tuple[int, int]]:
    """Order and pixel of partitions that hold every star, in the order of the nested scheme."""
    chosen: list[tuple[int, int]] = []
    pixels = np.arange(12)
    for order in range(FINEST_ORDER + 1):
        quarters = _count(folder, spills, order + 1, children(pixels)).reshape(-1, 4)
        rows = quarters.sum(axis=1)
        sparse = (order < OUTLINE_ORDER) & (np.count_nonzero(quarters, axis=1) <= 2)
        split = (rows > PARTITION_ROWS) | sparse
        chosen += [(order, int(pixel)) for pixel in pixels[~split & (rows > 0)]]
        pixels = children(pixels)[(split[:, None] & (quarters > 0)).ravel()]
        if not len(pixels):
            return sorted(chosen, key=lambda cell: span(*cell))
    ra, dec = pixel_centres(FINEST_ORDER + 1, pixels[0])
    raise InputError(
        f"the input has over {PARTITION_ROWS:,} rows within 13 arcsec of RA {ra:.3f}, "
        f"Dec {dec:.3f}; check its position columns"
    )


def _count(folder: Path, spills: Sequence[Spill], order: int, pixels: Ints) -> Ints:
    starts, stops = pixels << 2 * (MAX_ORDER - order), pixels + 1 << 2 * (MAX_ORDER - order)
    counts = np.zeros(len(pixels), dtype=np.int64)
    for spill in spills:
        if (near := (starts <= spill.last) & (stops > spill.first)).any():
            index = map_spill(folder, spill)[INDEX_COLUMN].to_numpy()
            counts[near] += index.searchsorted(stops[near]) - index.searchsorted(starts[near])
    return counts


@dataclass(frozen=True)
class IdTask:
    """Share `number` of `shares` equal ranges of id keys."""

    folder: Path
    spills: tuple[Spill, ...]
    starts: Ints
    """The first order-29 pixel of each partition."""
    number: int
    shares: int


def check_ids(task: IdTask) -> tuple[Ints, dict[int, set[int]]]:
    """Find the ids that no partition can judge alone.

    Returns
    -------
    reused : array
        The keys of the ids that stand for more than one star.
    guests : dict
        For the number of a partition, the order-29 pixels outside it with copies of its stars.
    """
    low, high = (n * 2**64 // task.shares - 2**63 for n in (task.number, task.number + 1))
    parts = []
    for spill in task.spills:
        keys, index = id_places(task.folder, spill)
        rows = slice(keys.searchsorted(low), keys.searchsorted(high - 1, side="right"))
        parts.append(np.stack([keys[rows], index[rows]]))
    pairs = np.concatenate(parts, axis=1)
    keys, index = pairs[:, np.argsort(pairs[0])]

    moved = np.flatnonzero((keys[1:] == keys[:-1]) & (index[1:] != index[:-1]))
    here, there = index[moved], index[moved + 1]
    distances = separation(*pixel_centres(MAX_ORDER, here), *pixel_centres(MAX_ORDER, there))
    reused = np.unique(keys[moved[distances > SAME_ID_WITHIN]])
    homes = np.searchsorted(task.starts, [here, there], side="right")
    guests: dict[int, set[int]] = {}
    for key in np.setdiff1d(keys[moved[homes[0] != homes[1]]], reused):
        places = index[keys.searchsorted(key) : keys.searchsorted(key, side="right")]
        owners = np.searchsorted(task.starts, places, side="right") - 1
        for owner in set(owners.tolist()):
            guests.setdefault(owner, set()).update(places[owners != owner].tolist())
    return reused, guests


@dataclass(frozen=True)
class PartitionTask:
    """One partition to write to the catalogue at `root`."""

    root: Path
    folder: Path
    order: int
    pixel: int
    spills: tuple[Spill, ...]
    guests: tuple[int, ...]
    columns: tuple[str, ...]


def gather_partition(task: PartitionTask) -> int:
    """Collect a partition's stars from the spills, drop repeats, write it and count its rows."""
    spans = [span(task.order, task.pixel), *(span(MAX_ORDER, guest) for guest in task.guests)]
    starts, stops = np.array(spans).T
    stars = join_stars(read_spans(task.folder, task.spills, starts, stops), task.columns)
    stars, _ = drop_repeats(_replace_reused(stars, np.load(task.folder / REUSED_NAME, "r")))
    if task.guests:
        # Both sides of a border keep the same copy, and the side where it lies writes it.
        pixels = pixel_of(floats(stars, "ra"), floats(stars, "dec"), MAX_ORDER)
        stars = stars.filter((pixels >= starts[0]) & (pixels < stops[0]))
    return write_partition(task.root, task.order, task.pixel, stars)


def _replace_reused(stars: pa.Table, reused: Ints) -> pa.Table:
    if not len(reused):
        return stars
    ids = stars["source_id"].to_numpy()
    keys = id_keys(ids)
    among = reused[np.minimum(reused.searchsorted(keys), len(reused) - 1)] == keys
    made = stable_ids({name: floats(stars, name) for name in REQUIRED})
    return stars.set_column(0, stars.field(0), [np.where(among, made, ids)])
