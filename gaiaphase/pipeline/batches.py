"""Fields grouped by region into tasks, and what those will cost."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.pipeline.inputs import Input, InputPiece
from gaiaphase.pipeline.plan import Centres, Shard
from gaiaphase.settings import Settings
from gaiaphase.sky.healpix import pixel_area, pixel_of
from gaiaphase.sky.tiling import CORNER_RADIUS, FIELD_AREA

MAX_FIELDS = 200
MAX_STARS = 2_000_000
"""A batch is split until it is expected to hold no more stars than this, or is one field."""
MIN_BATCHES = 8
_ORDER = 10

_STARS = (0, 300, 3_000, 8_000, 30_000, 300_000, 3_000_000, 30_000_000)
_SECONDS = {
    "paper": (0, 0.045, 0.06, 0.2, 0.3, 0.6, 10.0, 100.0),
    "likelihood": (0, 0.06, 0.12, 0.2, 0.36, 5.4, 400.0, 4000.0),
}
"""CPU seconds for a field of so many stars, from the benchmarks; rounded up for the plane."""
_SECONDS_PER_ROW = 2.5e-7
"""CPU seconds to read, cut and index a row, from `benchmarks/full_sky.py`."""


@dataclass(frozen=True)
class Batch:
    """Neighbouring fields, and the pieces of the input that they need."""

    fields: Centres
    pieces: tuple[InputPiece, ...]
    needs: tuple[Ints, ...]
    """For each field, its indices into `pieces`."""
    seconds: float
    """The expected CPU time."""
    size: int
    """Bytes to read."""
    settings: Settings


def make_batches(fields: Centres, source: Input, *, max_fields: int | None = None) -> list[Batch]:
    """Batches that follow the HEALPix tree, as partitions do. The longest come first."""
    if max_fields is None:
        max_fields = int(np.clip(len(fields) // MIN_BATCHES, 8, MAX_FIELDS))
    touching = source.touching(fields.ra, fields.dec)
    areas = pixel_area(0) / 4.0**source.orders
    density = np.array([source.rows[own].sum() / max(areas[own].sum(), 1e-9) for own in touching])
    stars = density * FIELD_AREA
    seconds = np.interp(stars, _STARS, _SECONDS[source.settings.method])
    pixels = pixel_of(fields.ra, fields.dec, _ORDER)

    batches = []
    for group in _split(np.arange(len(fields)), 0, fields, pixels, density, max_fields):
        pieces = np.unique(np.concatenate([touching[field] for field in group]))
        needs = tuple(np.searchsorted(pieces, touching[field]) for field in group)
        cost = float(seconds[group].sum() + _SECONDS_PER_ROW * source.rows[pieces].sum())
        own, size = tuple(source.pieces[piece] for piece in pieces), int(source.sizes[pieces].sum())
        batches.append(Batch(fields[group], own, needs, cost, size, source.settings))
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


def _split(
    group: Ints, order: int, fields: Centres, pixels: Ints, density: Floats, max_fields: int
) -> Iterator[Ints]:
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
