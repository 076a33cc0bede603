"""Fetching any part of the sky into a HATS catalogue: an ingest whose input is the archive.

Each portion that the archive sends becomes spills and a receipt, as a file would. The ingest then
partitions them by position.
"""

import json
import shutil
from collections.abc import Callable
from pathlib import Path

import pyarrow as pa

from gaiaphase.catalog.adql import StarQuery
from gaiaphase.catalog.archive import ArchiveAccess
from gaiaphase.catalog.downloading import Download
from gaiaphase.catalog.portions import FetchPlan, Portion, plan_folder, read_plan
from gaiaphase.catalog.sky_part import SkyPart
from gaiaphase.catalog.tap_schema import archive_columns
from gaiaphase.compute.driver import Driver, Progress
from gaiaphase.errors import GaiaphaseError, InputError, os_errors, warn
from gaiaphase.ingestion.ingest import write_catalog
from gaiaphase.ingestion.receipts import PLAN_NAME, IngestStore, IngestSummary
from gaiaphase.ingestion.sources import Receipt
from gaiaphase.ingestion.spill import write_spills
from gaiaphase.releases import DEFAULT_RELEASE
from gaiaphase.settings import Settings
from gaiaphase.tables.record import TableRecord

KEPT_BYTES, PEAK_BYTES = 80, 200
"""The disk that each star takes in the catalogue, and while the catalogue is being written."""


def harvest(
    root: Path,
    part: SkyPart,
    settings: Settings,
    access: ArchiveAccess,
    report: Callable[[str], None],
    progress: Progress | None,
) -> IngestSummary:
    """Write the stars of `part` that pass the cuts as a catalogue, or go on doing so."""
    area = part.cone._asdict() | {"min_latitude": part.min_latitude}
    store, release = IngestStore(root, [], settings, area=area), settings.release or DEFAULT_RELEASE
    with store.claim():
        if (summary := store.resume()) is None:
            record = TableRecord(cones=part.cones, cuts=settings.cuts, release=release)
            spilled = _SpilledPortions(store, record, report)
            saved = read_plan(spilled.folder)
            with access.service(spilled.folder.path, report) as service:
                plan = saved or FetchPlan(columns=archive_columns(service, release))
                query = StarQuery(part, settings.cuts, release, plan.columns)
                try:
                    Download(service, query, plan, spilled, progress).run()
                except GaiaphaseError as error:
                    raise GaiaphaseError(f"{store.unfinished}: {error}") from error
            if not any(receipt.spills for receipt in store.receipts):
                store.remove_scratch()
                raise InputError(f"no star {part} passes the cuts, so {root} holds no catalogue")
            summary = write_catalog(Driver(None, progress), store, settings, json.dumps(area))
            store.finish(summary)
        store.remove_scratch()
    return summary


class _SpilledPortions:
    """The portions of a catalogue, which are kept in its folder and not in memory."""

    def __init__(
        self, store: IngestStore, record: TableRecord, report: Callable[[str], None]
    ) -> None:
        self.folder = plan_folder(store.path / PLAN_NAME)
        self._store, self._record, self._report = store, record, report
        self._done = {name for receipt in store.receipts for name in receipt.stamps}

    def save(self, plan: FetchPlan) -> None:
        with os_errors(self.folder.path, "cannot be written", GaiaphaseError):
            self.folder.path.mkdir(exist_ok=True)
        self.folder.write(plan.model_dump(mode="json"))

    def holds(self, portion: Portion) -> bool:
        return portion.name in self._done

    def keep(self, portion: Portion, stars: pa.Table) -> None:
        receipt = Receipt(
            stamps={portion.name: ""},
            spills=tuple(write_spills(self._store.scratch, [stars])),
            counts={"rows_read": len(stars)},
            records=(("the archive", self._record),),
        )
        self._store.add(receipt)
        self._done.add(portion.name)

    def admit(self, counted: int) -> None:
        """A catalogue takes any number of stars."""

    def expect(self, total: int, kept: int) -> None:
        self._report(
            f"{total:,} stars pass the cuts: about {_size(total * KEPT_BYTES)} on disk, and "
            f"{_size(total * PEAK_BYTES)} at the peak"
        )
        path, needed = self._store.path, total * PEAK_BYTES - kept * (PEAK_BYTES - KEPT_BYTES)
        if (free := shutil.disk_usage(path).free) < needed:
            warn(f"{path}: needs about {_size(needed)} more, and {_size(free)} is free")


def _size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"
