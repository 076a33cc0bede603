"""The scratch files of an ingest: stars sorted by position, a bounded number to a file.

A spill is an uncompressed Arrow file that is read through a memory map, so that the stars of any
pixel cost a binary search and one contiguous read. Two further columns hold the same stars sorted
by a hash of their ids, for finding an id wherever on the sky it lies.
"""

import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Ints
from gaiaphase.catalog.hats_format import INDEX_COLUMN
from gaiaphase.errors import GaiaphaseError
from gaiaphase.folders import atomic_path
from gaiaphase.sky.healpix import MAX_ORDER, pixel_of
from gaiaphase.tables.stars import by_name, floats, star_schema

SPILL_ROWS = 400_000
KEY_COLUMN, KEY_INDEX_COLUMN = "_key", "_key_index"


@dataclass(frozen=True)
class Spill:
    """One scratch file."""

    name: str
    rows: int
    first: int
    last: int
    """The lowest and highest order-29 pixels of its stars."""
    columns: tuple[str, ...]


def id_keys(ids: Ints) -> Ints:
    """Ids spread evenly over the int64 range, one to one."""
    return (ids.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)).view(np.int64)


def join_stars(parts: Sequence[pa.Table], columns: Iterable[str] = ()) -> pa.Table:
    """One star table, null where a part lacks another's columns or one of `columns`."""
    names = {*columns, *(name for part in parts for name in part.column_names)}
    empty = star_schema(names).empty_table()
    return pa.concat_tables([empty, *parts], promote_options="default")


def write_spills(folder: Path, parts: Iterable[pa.Table]) -> Iterator[Spill]:
    """Write star tables as spills of at most `SPILL_ROWS` rows."""
    held: list[pa.Table] = []
    room = SPILL_ROWS
    for part in parts:
        while len(part):
            held.append(part.slice(0, room))
            part, room = part.slice(len(held[-1])), room - len(held[-1])
            if not room:
                yield _write(folder, join_stars(held))
                held, room = [], SPILL_ROWS
    if held:
        yield _write(folder, join_stars(held))


def map_spill(folder: Path, spill: Spill) -> pa.RecordBatch:
    """A spill's columns, which take memory only where they are looked at and while they live."""
    try:
        with pa.memory_map(str(folder / spill.name)) as source:
            return pa.ipc.open_file(source).get_batch(0)
    except (OSError, pa.ArrowException) as error:
        raise GaiaphaseError(
            f"{folder / spill.name}: cannot be read: {error}; if it is lost, delete {folder} "
            "and repeat the command"
        ) from error


def id_places(folder: Path, spill: Spill) -> tuple[Ints, Ints]:
    """A spill's sorted id keys, and the order-29 pixel of each."""
    batch = map_spill(folder, spill)
    return batch[KEY_COLUMN].to_numpy(), batch[KEY_INDEX_COLUMN].to_numpy()


def read_spans(folder: Path, spills: Iterable[Spill], starts: Ints, stops: Ints) -> list[pa.Table]:
    """The stars whose order-29 pixel lies in one of some disjoint spans."""
    parts = []
    for spill in spills:
        batch = map_spill(folder, spill)
        low, high = np.searchsorted(batch[INDEX_COLUMN].to_numpy(), [starts, stops])
        rows = np.concatenate([np.arange(a, b) for a, b in zip(low, high, strict=True)])
        if len(rows):
            # Taking copies the rows, which frees the map.
            parts.append(pa.Table.from_batches([batch.select(list(spill.columns)).take(rows)]))
    return parts


def _write(folder: Path, stars: pa.Table) -> Spill:
    index = pixel_of(floats(stars, "ra"), floats(stars, "dec"), MAX_ORDER)
    keys = id_keys(stars["source_id"].to_numpy())
    by_place, by_key = np.argsort(index), np.argsort(keys)
    by_id = {KEY_COLUMN: keys[by_key], KEY_INDEX_COLUMN: index[by_key]}
    table = pa.table(by_name(stars.take(by_place)) | {INDEX_COLUMN: index[by_place]} | by_id)
    # A random name, since a worker that was given up for dead may still be writing this task.
    name = f"{uuid.uuid4().hex}.arrow"
    with (
        atomic_path(folder / name) as partial,
        pa.OSFile(str(partial), "w") as sink,
        pa.ipc.new_file(sink, table.schema) as writer,
    ):
        writer.write_table(table.combine_chunks())
    return Spill(name, len(stars), int(index.min()), int(index.max()), tuple(stars.column_names))
