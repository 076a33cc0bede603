"""Fields grouped by region into tasks, and what those will cost."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.depth import WIDE_STARS
from gaiaphase.pipeline.inputs import Input, InputPiece
from gaiaphase.pipeline.plan import Centres, Shard
from gaiaphase.pipeline.user_terms import Terms
from gaiaphase.settings import Settings
from gaiaphase.sky.cone import Cone
from gaiaphase.sky.healpix import pixel_area, pixel_of
from gaiaphase.sky.tiling import CORNER_RADIUS, corner_radius, field_area

MAX_FIELDS, MAX_WIDE_FIELDS = 200, 40
MAX_STARS = 2_000_000
"""A batch is split until it is expected to hold no more stars than this, or is one field."""
MIN_BATCHES = 8
_ORDER = 10
LAST_FIT_REACH = 2.1
"""In corner radii: a clump may lie in a corner, and its own field reaches as far again."""

_STARS = (0, 300, 3_000, 8_000, 30_000, 300_000, 3_000_000, 30_000_000)
_SECONDS = {
    "paper": (0, 0.045, 0.06, 0.2, 0.3, 0.6, 10.0, 100.0),
    "likelihood": (0, 0.015, 0.03, 0.05, 0.15, 1.3, 13.0, 130.0),
}
"""CPU seconds for a field of so many stars, from the benchmarks; rounded up for the plane."""
_SECONDS_PER_ROW = 2.5e-7
"""CPU seconds to read, cut and index a row, from `benchmarks/speed/full_sky.py`."""


@dataclass(frozen=True)
class Batch:
    """Neighbouring fields of one scale, and the pieces of the input that they may need."""

    fields: Centres
    pieces: tuple[InputPiece, ...]
    orders: Ints
    pixels: Ints
    """Of the pieces."""
    needs: tuple[Ints, ...]
    """For each field, its indices into `pieces`. The others serve fields centred on its clumps."""
    cone: Cone
    """Holds all of those fields."""
    seconds: float
    """The expected CPU time."""
    size: int
    """Bytes to read."""
    settings: Settings
    terms: Terms


def make_batches(
    fields: Centres, source: Input, *, max_fields: int | None = None, last_fits: bool = True
) -> list[Batch]:
    """Batches that follow the HEALPix tree, as partitions do. The longest come first.

    Without `last_fits` they lack the margin in which a search centres fields on its clumps.
    """
    last_fits &= source.settings.method != "paper"
    batches = [
        batch
        for scale in np.unique(fields.scale).tolist()
        for batch in _batches(fields[fields.scale == scale], scale, source, max_fields, last_fits)
    ]
    return sorted(batches, key=lambda batch: (-round(batch.seconds, 6), batch.fields.field_id[0]))


def shard_fields(fields: Centres, source: Input, shard: Shard) -> Centres:
    """A shard's fields: whole batches, dealt out so that the shards take equally long."""
    if shard.total == 1:
        return fields
    size = int(np.clip(len(fields) // (MIN_BATCHES * shard.total), 1, MAX_FIELDS))
    # Whole milliseconds, so that every machine deals the same way.
    loads, own = np.zeros(shard.total, dtype=np.int64), [fields.field_id[:0]]
    for batch in make_batches(fields, source, max_fields=size):
        lightest = int(np.argmin(loads))
        loads[lightest] += round(1000 * batch.seconds) + 1
        if lightest == shard.number:
            own.append(batch.fields.field_id)
    return fields[np.isin(fields.field_id, np.concatenate(own))]


def _batches(
    fields: Centres, scale: int, source: Input, max_fields: int | None, last_fits: bool
) -> Iterator[Batch]:
    most = MAX_FIELDS if scale == 2 else MAX_WIDE_FIELDS
    max_fields = min(max_fields or max(len(fields) // MIN_BATCHES, 8), most)
    radius, method = corner_radius(scale), source.settings.method
    touching = source.touching(fields.ra, fields.dec, radius)
    areas = pixel_area(0) / 4.0**source.orders
    density = np.array([source.rows[own].sum() / max(areas[own].sum(), 1e-9) for own in touching])
    stars = density * field_area(scale)
    if scale > 2:
        # Only the brighter stars are kept, so the memory needs no smaller batches.
        stars, density = np.minimum(stars / 2, WIDE_STARS), 0 * density
    seconds = np.interp(stars, _STARS, _SECONDS[method])
    pixels = pixel_of(fields.ra, fields.dec, _ORDER)
    for group in _split(np.arange(len(fields)), 0, fields, pixels, density, max_fields):
        ra, dec, spread = fields[group].bounding_cone()
        reach = radius * (LAST_FIT_REACH if last_fits else 1)
        cone = Cone(ra, dec, min(spread + reach, 180))
        pieces = needed = np.unique(np.concatenate([touching[field] for field in group]))
        if last_fits:
            [further] = source.touching(np.array([ra]), np.array([dec]), cone.radius)
            pieces = np.union1d(needed, further)
        needs = tuple(np.searchsorted(pieces, touching[field]) for field in group)
        cost = float(seconds[group].sum() + _SECONDS_PER_ROW * source.rows[needed].sum())
        own = tuple(source.pieces[piece] for piece in pieces)
        where = source.orders[pieces], source.pixels[pieces], needs, cone
        size = int(source.sizes[needed].sum())
        yield Batch(fields[group], own, *where, cost, size, source.settings, source.terms)


def _split(
    group: Ints, order: int, fields: Centres, pixels: Ints, density: Floats, max_fields: int
) -> Iterator[Ints]:
    if order > _ORDER:
        # Centres that a user chose may share the finest pixel.
        yield from np.array_split(group, -(-len(group) // max_fields))
        return
    parents = pixels[group] >> 2 * (_ORDER - order)
    for parent in np.unique(parents):
        part = group[parents == parent]
        if len(part) == 1 or (
            len(part) <= max_fields and _held(fields[part], density[part]) <= MAX_STARS
        ):
            yield part
        else:
            yield from _split(part, order + 1, fields, pixels, density, max_fields)


def _held(fields: Centres, density: Floats) -> float:
    """About how many stars lie in the cone that a worker keeps for these fields."""
    return float(np.pi * (fields.bounding_cone()[2] + CORNER_RADIUS) ** 2 * density.mean())
