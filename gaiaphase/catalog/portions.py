"""Cutting a part of the sky into ranges of `source_id` that each fit into one answer."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from gaiaphase.catalog.adql import IdRanges
from gaiaphase.catalog.sky_part import ID_SHIFT, SkyPart

REGION_PIXELS = 256
"""One query counts the stars of at most 860 square degrees, so that it ends in time."""


class Portion(NamedTuple):
    """The stars with ids from `start` to before `stop`, and their number once it is known."""

    start: int
    stop: int
    rows: int | None = None

    @property
    def name(self) -> str:
        """What it is saved as."""
        return f"source_id {self.start} to {self.stop - 1}"


def regions(part: SkyPart) -> list[Portion]:
    """Uncounted portions that hold all the stars of a part of the sky."""
    groups = (part.pixels[n : n + REGION_PIXELS] for n in range(0, len(part.pixels), REGION_PIXELS))
    return [Portion(int(group[0]) << ID_SHIFT, int(group[-1]) + 1 << ID_SHIFT) for group in groups]


def cell_shift(ids: IdRanges, cells: int) -> int:
    """The finest HEALPix level, as a shift of the ids, at which ranges touch at most so many
    cells."""
    for shift in range(1, 63, 2):
        if sum((stop - 1 >> shift) - (start >> shift) + 1 for start, stop in ids) <= cells:
            break
    return shift


def divide(
    whole: Portion, counts: Iterable[Sequence[int]], shift: int, limit: int
) -> Iterator[Portion]:
    """Join the counted cells of a portion into portions of up to `limit` rows, or of one cell.

    They leave no gap, even where nothing was counted: if the counts are incomplete, some portion
    then has more stars than it should, and that is noticed.
    """
    start, rows = whole.start, 0
    for cell, count in sorted(map(tuple, counts)):
        low, high = max(cell << shift, start), min(cell + 1 << shift, whole.stop)
        if low >= high:
            continue
        if rows + count > limit and low > start:
            yield Portion(start, low, rows)
            start, rows = low, 0
        if (rows := rows + count) > limit:
            yield Portion(start, high, rows)
            start, rows = high, 0
    if start < whole.stop:
        yield Portion(start, whole.stop, rows)
