"""Fetching any part of the sky into a HATS catalogue: an ingest whose input is the archive.

The stars are counted by HEALPix cell of their ids, and the cells joined into portions. A portion
that arrives with its counted number of stars becomes spills and a receipt, as a file would. The
ingest then partitions them by position.
"""

import json
import shutil
from collections.abc import Callable
from functools import partial
from itertools import chain
from pathlib import Path

from pydantic import BaseModel, ValidationError

from gaiaphase.catalog.adql import StarQuery
from gaiaphase.catalog.archive import is_quick, miscount, read_counts, read_stars
from gaiaphase.catalog.portions import Portion, cell_shift, divide, regions
from gaiaphase.catalog.sky_part import SkyPart
from gaiaphase.catalog.tap import Steps, TapService, side_by_side
from gaiaphase.catalog.tap_schema import archive_columns
from gaiaphase.compute.driver import Driver, Progress
from gaiaphase.errors import GaiaphaseError, InputError, os_errors, warn
from gaiaphase.folders import Folder
from gaiaphase.ingestion.ingest import write_catalog
from gaiaphase.ingestion.receipts import PLAN_NAME, IngestStore, IngestSummary
from gaiaphase.ingestion.sources import Receipt
from gaiaphase.ingestion.spill import write_spills
from gaiaphase.releases import DEFAULT_RELEASE
from gaiaphase.settings import Settings
from gaiaphase.tables.record import TableRecord
from gaiaphase.tables.stars import floats

PORTION_ROWS = 250_000
"""A twelfth of the archive's row limit. An answer is parsed whole, in 2 kB of memory a row."""
CELLS = 1024
"""The most rows of an answer with counts."""
LEAST_LIMIT = 100
"""Fewer rows are taken for a fault of the service, and not for its row limit."""
MAX_MISCOUNTS = 8
"""So many answers in a row that contradict their counts end the fetch."""
KEPT_BYTES, PEAK_BYTES = 80, 200
"""Of disk for each star, in the catalogue and while it is being written."""


class _HarvestPlan(BaseModel):
    columns: list[str]
    portions: list[Portion]


def harvest(
    root: Path,
    part: SkyPart,
    settings: Settings,
    url: str,
    timeout: float,
    report: Callable[[str], None],
    progress: Progress | None,
) -> IngestSummary:
    """Write the stars of `part` that pass the cuts as a catalogue, or go on doing so."""
    area = part.cone._asdict() | {"min_latitude": part.min_latitude}
    store, driver = IngestStore(root, [], settings, area=area), Driver(None, progress)
    folder = Folder(root / PLAN_NAME, "plan.json", "the plan of a fetch")
    with store.claim():
        if (summary := store.resume()) is None:
            plan = _load(folder)
            try:
                with TapService(url, timeout, folder.path, report) as service:
                    if plan is None:
                        columns = archive_columns(service, settings.release or DEFAULT_RELEASE)
                        plan = _HarvestPlan(columns=columns, portions=regions(part))
                    _Harvester(service, store, folder, plan, part, settings, driver).run()
            except GaiaphaseError as error:
                if plan is None:
                    raise
                raise GaiaphaseError(f"{store.unfinished}: {error}") from error
            if not any(receipt.spills for receipt in store.receipts):
                store.remove_scratch()
                raise InputError(f"no star {part} passes the cuts, so {root} holds no catalogue")
            summary = write_catalog(driver, store, settings, json.dumps(area))
            store.finish(summary)
        store.remove_scratch()
    return summary


def _load(folder: Folder) -> _HarvestPlan | None:
    try:
        return _HarvestPlan.model_validate(folder.read()) if folder.record.exists() else None
    except (ValidationError, InputError):
        raise InputError(
            f"{folder.record}: is damaged, or of a later gaiaphase; delete it to count again"
        ) from None


class _Harvester:
    """Counts and downloads until every portion of the plan has a receipt."""

    def __init__(
        self,
        service: TapService,
        store: IngestStore,
        folder: Folder,
        plan: _HarvestPlan,
        part: SkyPart,
        settings: Settings,
        driver: Driver,
    ) -> None:
        self.service, self.store, self.folder, self.plan = service, store, folder, plan
        self.part, self.driver = part, driver
        release = settings.release or DEFAULT_RELEASE
        self.query = StarQuery(part, settings.cuts, release, plan.columns)
        self.record = TableRecord(cones=part.cones, cuts=settings.cuts, release=release)
        self.done = {name for receipt in store.receipts for name in receipt.stamps}
        self.limit, self.total = PORTION_ROWS, 0
        self.miscounts: list[int] = []

    def run(self) -> None:
        self._save()
        while left := [each for each in self.plan.portions if each.name not in self.done]:
            uncounted = [each for each in left if not self._fits(each)]
            # The jobs of an interrupted call come first, so that no others run beside them.
            begun = [each for each in left if self.service.has_job(self._adql(each))]
            if not begun:
                self.service.release_all()
            if not uncounted:
                self._announce(left)
            batch = list(dict.fromkeys([*begun, *(uncounted or left)]))
            steps = [(self._download if self._fits(p) else self._count)(p) for p in batch]
            for number, _ in enumerate(chain([None], side_by_side(steps))):
                if uncounted:
                    self.driver.report("regions counted", number, len(batch))
                else:
                    self.driver.report("stars fetched", *self._rows())
        self.service.release_all()

    def _fits(self, portion: Portion) -> bool:
        return portion.rows is not None and portion.rows <= self.limit

    def _shift(self, portion: Portion) -> int:
        return cell_shift(self.part.id_ranges(portion.start, portion.stop), min(CELLS, self.limit))

    def _adql(self, portion: Portion) -> str:
        """The next query for a portion: for its stars if they fit into one answer."""
        ids = self.part.id_ranges(portion.start, portion.stop)
        fits = self._fits(portion)
        return self.query.stars(ids) if fits else self.query.census(ids, self._shift(portion))

    def _count(self, portion: Portion) -> Steps[None]:
        query, shift = self._adql(portion), self._shift(portion)
        read = partial(read_counts, width=2)
        counts, cut = yield from self.service.ask(
            query, read, max_rows=CELLS + 1, quick=is_quick(self.part)
        )
        parts = list(divide(portion, counts, shift, self.limit))
        if cut or parts == [portion]:
            self.service.release(query)
            self._note_miscount(None, len(counts))
            return
        self._replace(portion, [p for p in parts if self.part.id_ranges(p.start, p.stop)])
        self.service.release(query)
        self.service.renew()

    def _download(self, portion: Portion) -> Steps[None]:
        if portion.rows is None or not self._fits(portion):  # The limit has just been lowered.
            return
        query = self._adql(portion)
        quick = is_quick(self.part, portion.rows) and not self.miscounts
        stars = yield from self.service.ask(
            query, read_stars, max_rows=PORTION_ROWS + 1, quick=quick
        )
        if len(stars) != portion.rows:
            # Either answer may be the wrong one, so both are asked for again.
            self.service.release(query)
            self._replace(portion, [portion._replace(rows=None)])
            self._note_miscount(portion.rows, len(stars))
            return
        ids, ra, dec = stars["source_id"].to_numpy(), floats(stars, "ra"), floats(stars, "dec")
        if self.part.misses_stars(ids, ra, dec):
            self.service.release_all()
            raise GaiaphaseError(
                f"{self.service.url}: its source_id does not tell a star's HEALPix pixel, so stars "
                "would be missed; fetch cones into files, or --all-sky with no --min-latitude"
            )
        receipt = Receipt(
            stamps={portion.name: ""},
            spills=tuple(write_spills(self.store.scratch, [stars])),
            counts={"rows_read": len(stars)},
            records=(("the archive", self.record),),
        )
        self.store.add(receipt)
        self.done.add(portion.name)
        self.service.release(query)
        self.service.renew()
        self.miscounts.clear()

    def _note_miscount(self, counted: int | None, sent: int) -> None:
        """An answer that stops twice at the same row shows the service's row limit."""
        problem = f"gave only {sent:,} counts" if counted is None else miscount(counted, sent)
        self.service.report(f"{self.service.url}: {problem}")
        if sent in self.miscounts and LEAST_LIMIT <= sent < self.limit:
            self.limit = sent
            self.service.report(f"Asking for at most {sent:,} rows at a time")
        self.miscounts.append(sent)
        if len(self.miscounts) >= MAX_MISCOUNTS:
            raise GaiaphaseError(self.service.explain(problem))

    def _replace(self, old: Portion, new: list[Portion]) -> None:
        place = self.plan.portions.index(old)
        self.plan.portions[place : place + 1] = new
        self._save()

    def _save(self) -> None:
        with os_errors(self.folder.path, "cannot be written", GaiaphaseError):
            self.folder.path.mkdir(exist_ok=True)
        self.folder.write(self.plan.model_dump(mode="json"))

    def _rows(self) -> tuple[int, int]:
        """How many stars are saved, and how many there are."""
        saved = sum(each.rows or 0 for each in self.plan.portions if each.name in self.done)
        return saved, self.total

    def _announce(self, left: list[Portion]) -> None:
        if (total := sum(each.rows or 0 for each in self.plan.portions)) == self.total:
            return
        self.total, saved = total, self._rows()[0]
        self.service.report(
            f"{total:,} stars pass the cuts: about {_size(total * KEPT_BYTES)} on disk, and "
            f"{_size(total * PEAK_BYTES)} at the peak. Pieces to download: {len(left):,} of "
            f"{len(self.plan.portions):,}"
        )
        needed = total * PEAK_BYTES - saved * (PEAK_BYTES - KEPT_BYTES)
        if (free := shutil.disk_usage(self.store.path).free) < needed:
            warn(f"{self.store.path}: needs about {_size(needed)} more, and {_size(free)} is free")


def _size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"
