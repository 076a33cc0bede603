"""Cutting a part of the sky into ranges of `source_id` that each fit into one answer."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from pydantic import BaseModel, ValidationError

from gaiaphase.catalog.adql import IdRanges
from gaiaphase.errors import InputError
from gaiaphase.folders import Folder, stamp

PATIENCE = 16
"""After so many queries in a row have ended in time, a size that was lowered is doubled. The time
of a query follows the density of stars, so the size for the bulge is far too small elsewhere."""


class Portion(NamedTuple):
    """The stars with ids from `start` to before `stop`, and their number once it is known."""

    start: int
    stop: int
    rows: int | None = None

    @property
    def name(self) -> str:
        """What it is saved as."""
        return f"source_id {self.start} to {self.stop - 1}"


EVERY_ID = Portion(0, 2**63 - 1)


class QuerySize(BaseModel):
    """How much to ask for in one query."""

    limit: int
    """The most that is ever asked for."""
    now: int
    streak: int = 0

    def lower(self, size: int) -> None:
        """Ask for no more than this, until that has worked for a while."""
        self.now, self.streak = min(self.now, size), 0

    def worked(self, size: int) -> None:
        """Note a query that ended in time. One that was much smaller than allowed says nothing."""
        self.streak += 2 * size > self.now
        if self.streak >= PATIENCE:
            self.now, self.streak = min(2 * self.now, self.limit), 0


class FetchPlan(BaseModel):
    """What a fetch has found out, which is saved so that it can resume."""

    columns: list[str]
    portions: list[Portion] = [EVERY_ID]
    """In the order of their ids. Nothing is left to fetch in any gap between them."""
    trusts_ids: bool = True
    """Whether queries keep to the ids of the area's own pixels, which makes them quicker."""
    asker: str = ""
    """The service and user for which the two sizes were found."""
    rows: QuerySize = QuerySize(limit=0, now=0)
    """Of a query for stars."""
    area: QuerySize = QuerySize(limit=0, now=0)
    """Of a query that counts stars, as a number of ids."""


def plan_folder(path: Path) -> Folder:
    """The folder in which a fetch keeps its plan and the addresses of its jobs."""
    return Folder(path, "plan.json", "the plan of a fetch", stamp(2))


def read_plan(folder: Folder) -> FetchPlan | None:
    """The saved plan, if there is one. One of version 1 has only the columns and the portions."""
    try:
        return FetchPlan.model_validate(folder.read()) if folder.record.exists() else None
    except (ValidationError, InputError):
        raise InputError(
            f"{folder.record}: is damaged, or of a later gaiaphase; delete it to count again"
        ) from None


def id_count(ids: IdRanges) -> int:
    """How many ids some ranges hold."""
    return sum(stop - start for start, stop in ids)


def first_share(ids: IdRanges, most: int) -> int:
    """Where the first share ends, if ranges are cut into equal shares of at most so many ids."""
    shares = -(-id_count(ids) // most)
    left = -(-id_count(ids) // shares)
    for start, stop in ids:
        if left <= stop - start:
            break
        left -= stop - start
    return start + left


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
