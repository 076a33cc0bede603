"""Getting all the stars of a query from an archive, in pieces that fit its limits.

Every fetch works this way. The stars are counted by ranges of `source_id`, and the ranges are
joined into portions that each fit into one answer. A portion is kept only if it arrives with its
counted number of stars, which is the one way to notice a service that cuts an answer in silence.
The service's limits on rows and on time are found by meeting them.
"""

import gc
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Protocol

import pyarrow as pa

from gaiaphase.catalog.adql import IdRanges, StarQuery
from gaiaphase.catalog.portions import (
    EVERY_ID,
    FetchPlan,
    Portion,
    QuerySize,
    cell_shift,
    divide,
    first_share,
    id_count,
)
from gaiaphase.catalog.sky_part import IDS_PER_SQUARE_DEGREE
from gaiaphase.catalog.tap import (
    MIRROR_URL,
    OutOfTime,
    Steps,
    TapService,
    answer_rows,
    side_by_side,
)
from gaiaphase.errors import GaiaphaseError, InputError
from gaiaphase.releases import gaia_release
from gaiaphase.tables.reading import iter_table
from gaiaphase.tables.repeats import drop_repeats
from gaiaphase.tables.stars import floats

PORTION_ROWS = 250_000
"""The most rows of an answer. It is parsed whole, in 2 kB of memory a row."""
ANONYMOUS_ROWS = 50_000
"""Cited (ESA's quotas, October 2026): where an answer is cut for a user who is not signed in."""
LEAST_ROWS = 100
"""An answer that stops sooner is taken for a fault of the service, and not for its row limit."""
FIRST_AREA, LEAST_AREA = 860.0, 0.01
"""Square degrees: the most that one query counts in a large area, and the least that is tried."""
CELLS = 1024
"""The most rows of an answer with counts."""
MAX_MISCOUNTS = 8
"""So many answers in a row that contradict their counts end the fetch."""
QUICK_RADIUS, QUICK_ROWS = 2.0, 100_000
"""Up to this cone, in degrees, and this many rows, a query is first tried as a synchronous one."""
MANY_JOBS = 5
"""Before so many jobs, a user who is not signed in is told of quicker ways."""


class MisplacedIds(GaiaphaseError):
    """The ids do not hold the stars' pixels, so what was fetched by their ranges is incomplete."""


class PortionStore(Protocol):
    """Where a fetch keeps its work."""

    def save(self, plan: FetchPlan) -> None:
        """Keep the plan as it is now."""

    def holds(self, portion: Portion) -> bool:
        """Whether the stars of a portion have been kept."""

    def keep(self, portion: Portion, stars: pa.Table) -> None:
        """Keep the stars of a portion."""

    def admit(self, counted: int) -> None:
        """Refuse to go on if the stars that have been counted so far are too many."""

    def expect(self, total: int, kept: int) -> None:
        """Learn how many stars there are, before they are downloaded."""


class Download:
    """Counts and downloads until the store holds every portion of the plan."""

    def __init__(
        self,
        service: TapService,
        query: StarQuery,
        plan: FetchPlan,
        store: PortionStore,
        progress: Callable[[str, int, int], None] | None,
    ) -> None:
        self.service, self.query, self.plan, self.store = service, query, plan, store
        self._part, self._progress = query.part, progress
        self._queue: deque[Portion] = deque()
        self._counting = True
        self._total: int | None = None
        self._miscounts: list[int] = []

    def run(self) -> None:
        """Get every star. Raises `GaiaphaseError` if the service fails; what was kept stays."""
        if self.plan.asker != self.service.key:
            self._reset_sizes()
            self._join_portions()
        uncounted = self._area(*(each for each in self.plan.portions if each.rows is None))
        self._advise("Counting the stars takes at least", -(-uncounted // self.plan.area.now))
        while left := [each for each in self.plan.portions if not self.store.holds(each)]:
            # The jobs of an interrupted call come first, so that no others run beside them.
            begun = [each for each in left if self._has_job(each)]
            if not begun:
                self.service.release_all()
            to_count = [each for each in left if self._needs_count(each)]
            self._counting = bool(to_count)
            self._queue = deque(dict.fromkeys([*begun, *(to_count or left)]))
            if not self._counting:
                self._announce(left)
            self._show_progress()
            for _ in side_by_side(self._queries()):
                self._show_progress()
        self.service.release_all()

    def check_ids(self, stars: pa.Table, *, are_all: bool = False) -> None:
        """Refuse stars whose ids show that the queries by ranges of ids have missed others.

        If they `are_all`, it is as suspicious that there are none.
        """
        if not self.plan.trusts_ids:
            return
        ids, ra, dec = stars["source_id"].to_numpy(), floats(stars, "ra"), floats(stars, "dec")
        if self._part.misses_stars(ids, ra, dec) or (are_all and not len(stars)):
            self.service.release_all()
            raise MisplacedIds(
                f"{self.service.url}: its source_id does not tell a star's HEALPix pixel, so stars "
                "would be missed; fetch small cones into files, or --all-sky with no --min-latitude"
            )

    # Choosing the next query

    def _queries(self) -> Iterator[Steps[None]]:
        """Each query is chosen only when it can start, and so with the sizes as they are then."""
        while self._queue:
            portion = self._queue.popleft()
            if self._fits(portion):
                yield self._download(portion, self._adql(portion))
            else:
                portion = self._cut_to_size(portion)
                yield self._count(portion, self._adql(portion), self._shift(portion))

    def _fits(self, portion: Portion) -> bool:
        return portion.rows is not None and portion.rows <= self.plan.rows.now

    def _needs_count(self, portion: Portion) -> bool:
        return portion.rows is None or portion.rows > self.plan.rows.limit

    def _has_job(self, portion: Portion) -> bool:
        return self.service.has_job(self._adql(portion))

    def _area(self, *portions: Portion) -> int:
        """The part of the sky that the portions stand for, as a number of ids."""
        return sum(id_count(self._part.id_ranges(each.start, each.stop)) for each in portions)

    def _ranges(self, portion: Portion) -> IdRanges:
        own = self._part.id_ranges(portion.start, portion.stop) if self.plan.trusts_ids else []
        return own or [(portion.start, portion.stop)]

    def _shift(self, portion: Portion) -> int | None:
        """The cells by which a portion is counted; None for the first, plain count of a table."""
        if portion == EVERY_ID and not self.plan.trusts_ids:
            return None
        return cell_shift(self._ranges(portion), min(CELLS, self.plan.rows.limit))

    def _adql(self, portion: Portion) -> str:
        """The next query for a portion: for its stars if they fit, and otherwise for counts."""
        ids = [each for each in self._ranges(portion) if each != EVERY_ID[:2]]
        if self._fits(portion):
            return self.query.stars(ids)
        shift = self._shift(portion)
        return self.query.count() if shift is None else self.query.census(ids, shift)

    def _cut_to_size(self, portion: Portion) -> Portion:
        """As much of a portion as can be counted in time. The rest goes back into the queue."""
        small = self._area(portion) <= self.plan.area.now
        if small or not self.plan.trusts_ids or self._has_job(portion):
            return portion
        end = first_share(self._ranges(portion), self.plan.area.now)
        self._replace(portion, [Portion(portion.start, end), Portion(end, portion.stop)])
        return self._queue.popleft()

    # The two kinds of query

    def _count(self, portion: Portion, adql: str, shift: int | None) -> Steps[None]:
        read = partial(_read_counts, width=1 if shift is None else 2)
        try:
            counts, cut = yield from self.service.ask(
                adql, read, max_rows=CELLS + 1, quick=self._is_quick(0)
            )
        except OutOfTime as error:
            self._shrink(portion, 0, error)
            return
        if shift is None:
            parts = [portion._replace(rows=counts[0][0])]
        else:
            parts = list(divide(portion, counts, shift, self.plan.rows.now))
            # If the counts were cut in silence, an answer with as many stars would be cut at the
            # same row, and so would seem whole.
            if len(counts) >= LEAST_ROWS and any(each.rows == len(counts) for each in parts):
                parts = list(divide(portion, counts, shift, len(counts) - 1))
        if cut or parts == [portion]:
            self.service.release(adql)
            self._note_miscount(f"gave only {len(counts):,} counts", len(counts))
            self._replace(portion, [portion])
            return
        # An empty part is still asked for, unless two counts agree that it is empty.
        if portion.rows == sum(each.rows or 0 for each in parts):
            parts = [each for each in parts if each.rows]
        self.plan.area.worked(self._area(portion))
        self._replace(portion, parts)
        self.service.release(adql)
        self.service.renew()
        self.store.admit(sum(each.rows or 0 for each in self.plan.portions))

    def _download(self, portion: Portion, adql: str) -> Steps[None]:
        rows, read = portion.rows or 0, partial(read_stars, release=self.query.release)
        quick = self._is_quick(rows) and self.service.answers_directly
        try:
            stars = yield from self.service.ask(adql, read, max_rows=PORTION_ROWS + 1, quick=quick)
        except OutOfTime as error:
            self._shrink(portion, rows, error)
            return
        if len(stars) != rows:
            self.service.release(adql)
            problem = f"counted {rows:,} stars but sent {len(stars):,}"
            if quick:  # A service may have a lower row limit for synchronous queries.
                self.service.answers_directly = False
            else:
                self._note_miscount(f"{problem}, so its answer is truncated or faulty", len(stars))
            # Unless the row limit explains it, either answer may be the wrong one.
            again = portion._replace(rows=None) if self._fits(portion) else portion
            self._replace(portion, [again])
            return
        self.check_ids(stars)
        self.store.keep(portion, stars)
        self.plan.rows.worked(rows)
        self.service.release(adql)
        self.service.renew()
        self._miscounts.clear()

    def _is_quick(self, rows: int) -> bool:
        return self._part.cone.radius <= QUICK_RADIUS and rows <= QUICK_ROWS

    # Learning the limits

    def _reset_sizes(self) -> None:
        limited = not self.service.signed_in and self.service.url != MIRROR_URL
        rows = min(ANONYMOUS_ROWS, PORTION_ROWS) if limited else PORTION_ROWS
        area = self._area(EVERY_ID)
        if self.plan.trusts_ids and not self.query.rr_lyrae:
            area = int(FIRST_AREA * IDS_PER_SQUARE_DEGREE)
        self.plan.asker = self.service.key
        self.plan.rows, self.plan.area = (QuerySize(limit=n, now=n) for n in (rows, area))

    def _shrink(self, portion: Portion, rows: int, error: OutOfTime) -> None:
        """After a query for so many stars, or a count, ran out of time: ask for less at once."""
        self.plan.trusts_ids, again = True, portion
        if rows >= 2 * LEAST_ROWS:
            self.plan.rows.lower(rows // 2)
            size = f"asking for {self.plan.rows.now:,} rows"
        elif (area := self._area(portion) // 4) >= LEAST_AREA * IDS_PER_SQUARE_DEGREE:
            self.plan.area.lower(area)
            size = f"counting {self.plan.area.now / IDS_PER_SQUARE_DEGREE:,.5g} square degrees"
            again = portion._replace(rows=None)
        else:
            # The service is having a bad day, so these sizes say nothing of the next attempt.
            self.service.release_all()
            self._reset_sizes()
            self._join_portions()
            advice = "try later" + ", or sign in with --user" * (not self.service.signed_in)
            problem = f"even the smallest query runs out of time ({error}); {advice}"
            raise GaiaphaseError(self.service.explain(problem)) from error
        self.service.report(f"{self.service.url}: a query ran out of time; now {size} at a time")
        self._replace(portion, [again])
        self.service.renew()

    def _note_miscount(self, problem: str, sent: int) -> None:
        """An answer that stops at a round number, or twice at one row, shows the row limit."""
        rows = self.plan.rows
        if (sent % 100 == 0 or sent in self._miscounts) and LEAST_ROWS <= sent < rows.limit:
            rows.limit = sent
            rows.lower(sent)
            self.service.report(f"{self.service.url}: cuts its answers at {sent:,} rows")
            # Counting again comes first, so that the number of jobs can be told anew.
            self._queue.clear()
            self._total = None
        elif sent != rows.limit:
            self.service.report(f"{self.service.url}: {problem}")
        self._miscounts.append(sent)
        if len(self._miscounts) >= MAX_MISCOUNTS:
            raise GaiaphaseError(self.service.explain(problem))

    # Changing the plan

    def _replace(self, old: Portion, new: list[Portion]) -> None:
        """Put portions in the place of another, and first in the queue if they are due."""
        if self.plan.trusts_ids:
            new = [each for each in new if each.rows or self._area(each)]
        place = self.plan.portions.index(old)
        self.plan.portions[place : place + 1] = new
        self.store.save(self.plan)
        due = [each for each in new if self._needs_count(each) or not self._counting]
        self._queue.extendleft(reversed(due))

    def _join_portions(self) -> None:
        """Join neighbours that fit into one query at the present sizes, and save the plan."""
        joined: list[Portion] = []
        last_is_free = False
        for portion in self.plan.portions:
            free = not (self.store.holds(portion) or self._has_job(portion))
            if free and last_is_free and (both := self._union(joined[-1], portion)):
                joined[-1] = both
            else:
                joined.append(portion)
            last_is_free = free
        self.plan.portions = joined
        self.store.save(self.plan)

    def _union(self, first: Portion, second: Portion) -> Portion | None:
        both = Portion(first.start, second.stop)
        if first.rows is None or second.rows is None:
            return both if first.rows == second.rows else None
        both = both._replace(rows=first.rows + second.rows)
        return both if self._fits(both) and self._area(both) <= self.plan.area.now else None

    # Telling the user

    def _kept(self) -> int:
        return sum(each.rows or 0 for each in self.plan.portions if self.store.holds(each))

    def _announce(self, left: list[Portion]) -> None:
        if (total := sum(each.rows or 0 for each in self.plan.portions)) == self._total:
            return
        self._total, kept = total, self._kept()
        self.store.expect(total, kept)
        pieces = f" in {len(left):,} pieces" * (len(left) > 1)
        earlier = f"; {kept:,} more are saved already" * bool(kept)
        self.service.report(f"Downloading {total - kept:,} stars{pieces}{earlier}")
        self._advise("This takes about", len(left))

    def _advise(self, start: str, jobs: int) -> None:
        """Before a long anonymous fetch, say how long it is and what is quicker."""
        service, copy = self.service, gaia_release(self.query.release).hats_copy
        if jobs < MANY_JOBS or service.signed_in or service.url == MIRROR_URL:
            return
        ways = [
            f"--user NAME signs in, and gets {PORTION_ROWS:,} rows a job with no short time limit",
            f"--tap-url {MIRROR_URL} asks a mirror",
        ]
        if copy and not self.query.rr_lyrae:
            ways.append(f"gaiaphase search or ingest {copy} needs no archive")
        service.report(
            f"{start} {jobs:,} jobs without signing in, and each may wait in a queue. "
            "Quicker ways:" + "".join(f"\n  {way}" for way in ways)
        )

    def _show_progress(self) -> None:
        if self._progress is None or self.plan.portions[0][:2] == EVERY_ID[:2]:
            return
        if self._counting:
            left = self._area(*filter(self._needs_count, self.plan.portions))
            whole = self._area(EVERY_ID)
            self._progress("per cent counted", 100 * (whole - left) // whole, 100)
        else:
            self._progress("stars fetched", self._kept(), self._total or 0)


def read_stars(answer: Path, release: str) -> pa.Table:
    """The stars of an answer, each once. Only a count shows whether they are all."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* (limit of|exactly [0-9,]+) rows")
        stars, _ = drop_repeats(pa.concat_tables(iter_table(answer, columns={}, release=release)))
    if len(stars) > 10_000:
        gc.collect()  # Astropy's parsed file is full of cycles, and would outlive the next one.
    return stars


def _read_counts(answer: Path, width: int) -> tuple[list[list[int]], bool]:
    """An answer of whole numbers, and whether the service says that it is cut."""
    rows, cut = answer_rows(answer, width)
    if not all(cell.isdecimal() for row in rows for cell in row) or (width == 1 != len(rows)):
        raise InputError("does not give the number of stars")
    return [list(map(int, row)) for row in rows], cut
