"""Making a slim HATS catalogue from tables, bulk files or another catalogue.

The input is read once, into sorted scratch files. The partitions are then chosen from the counts
in those files and gathered from them. No task holds more than about a million rows.
"""

import os
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gaiaphase.catalog.hats_format import INGEST_MARKER, CatalogRecord, leaf_path
from gaiaphase.catalog.hats_write import finish_catalog
from gaiaphase.catalog.storage import is_url
from gaiaphase.compute.cluster import open_cluster
from gaiaphase.compute.driver import map_tasks
from gaiaphase.errors import GaiaphaseError, GaiaphaseWarning, InputError
from gaiaphase.folders import atomic_path, claim_folder
from gaiaphase.ingestion import partitioning
from gaiaphase.ingestion.read_task import BadSource, ReadTask, read_sources
from gaiaphase.ingestion.receipts import IngestStore, IngestSummary
from gaiaphase.ingestion.sources import Source, group_sources, list_sources
from gaiaphase.ingestion.spill import Spill
from gaiaphase.settings import Settings, SettingsLike
from gaiaphase.sky.healpix import span
from gaiaphase.tables.reading import TableSource
from gaiaphase.tables.record import combine_records

if TYPE_CHECKING:
    from distributed import Client

CLUSTER_BYTES = 100 << 20
"""A smaller input is done before a cluster has started."""
ID_TASK_ROWS = 1_000_000
MAX_REUSED_IDS = 20_000_000
MAX_WARNINGS = 20

Task = TypeVar("Task")
Result = TypeVar("Result")
Progress = Callable[[str, int, int], None]


def ingest(
    inputs: "TableSource | Sequence[TableSource]",
    out: str | os.PathLike[str],
    *,
    settings: SettingsLike = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> IngestSummary:
    """Write the stars that pass the cuts, each once, as a HATS catalogue. The same call resumes.

    Parameters
    ----------
    inputs : path, URL or table, or a list of them
        Table files, folders of table files, HATS catalogues, or Astropy, pandas or Arrow tables.
    out : path
        A new or empty folder, or that of an earlier call with the same inputs and settings.
    settings : Settings, mapping or path, optional
        Only `cuts`, `columns` and `release` matter.
    workers : int, optional
        Local Dask workers; 0 uses this process. By default a small input uses no cluster.
    scheduler : str, optional
        A running cluster, whose workers must see the inputs and `out`.
    progress : callable, optional
        Called with what is counted, how many are done and how many there are.

    Returns
    -------
    IngestSummary

    Raises
    ------
    InputError
        If an input cannot be used, no star passes, or `out` holds anything else.
    GaiaphaseError
        If the disk, a server or the cluster fails. What was finished is kept.
    """
    if is_url(out):
        raise InputError(f"{out}: a catalogue can be written only to a folder")
    chosen, root = Settings.load(settings), Path(out).expanduser().resolve()
    sources = list_sources(inputs if isinstance(inputs, list | tuple) else [inputs], root, chosen)
    if workers is None and scheduler is None and sum(s.size for s in sources) < CLUSTER_BYTES:
        workers = 0
    with claim_folder(root, marker=INGEST_MARKER, kind="a folder of gaiaphase ingest"):
        store = IngestStore(root, sources, chosen)
        summary = store.summary
        if summary is None:
            with open_cluster(workers=workers, scheduler=scheduler) as client:
                job = _Job(store, chosen, client, progress or (lambda *_: None))
                job.read(sources)
                summary = job.write()
            store.finish(summary)
        store.remove_scratch()
    return summary


@dataclass
class _Job:
    store: IngestStore
    settings: Settings
    client: "Client | None"
    progress: Progress
    warned: set[str] = field(default_factory=set)

    def read(self, sources: Sequence[Source]) -> None:
        done = {name for receipt in self.store.receipts for name in receipt.stamps}
        self.progress("files read", len(done), len(sources))
        waiting = [source for source in sources if source.name not in done]
        # Tables in memory stay in this process, since tasks never carry stars.
        here = [source for source in waiting if isinstance(source.content, pa.Table)]
        there = [source for source in waiting if not isinstance(source.content, pa.Table)]
        for client, some in ((None, here), (self.client, there)):
            tasks = (ReadTask(self.store.scratch, g, self.settings) for g in group_sources(some))
            for result in self._map(client, read_sources, tasks, "ingest-read"):
                if isinstance(result, BadSource):
                    self.store.note_failure(result.name)
                    raise result.error
                self.store.add(result)
                done.update(result.stamps)
                self.progress("files read", len(done), len(sources))

    def write(self) -> IngestSummary:
        root, receipts = self.store.root, self.store.receipts
        spills = tuple(spill for receipt in receipts for spill in receipt.spills)
        counts: Counter[str] = sum((Counter(receipt.counts) for receipt in receipts), Counter())
        try:
            if not spills:
                raise InputError(
                    f"no star is left of {counts['rows_read']:,} rows: {counts['incomplete']:,} "
                    f"lack a required value, {counts['motion']:,} fail cuts.max_pm and "
                    f"{counts['parallax']:,} fail cuts.parallax_sigma"
                )
            known = combine_records([pair for receipt in receipts for pair in receipt.records])
            pixels = partitioning.choose_pixels(self.store.scratch, spills)
            guests = self._check_ids(spills, pixels)
        except InputError:
            self.store.remove_scratch()  # No resume can succeed, so free the folder.
            raise

        paths = [root / leaf_path(*cell) for cell in pixels]
        rows = [pq.read_metadata(path).num_rows for path in paths if path.exists()]
        columns = tuple({name for spill in spills for name in spill.columns})
        tasks = (
            partitioning.PartitionTask(
                root, self.store.scratch, *cell, _near(spills, cell, own), own, columns
            )
            for cell, path, own in zip(pixels, paths, guests, strict=True)
            if not path.exists()
        )
        self.progress("partitions written", len(rows), len(pixels))
        for count in self._map(self.client, partitioning.gather_partition, tasks, "ingest-write"):
            rows.append(count)
            self.progress("partitions written", len(rows), len(pixels))

        release = self.settings.release or known.release
        record = CatalogRecord(cuts=self.settings.cuts, release=release, cones=known.cones)
        finish_catalog(root, name=root.name, partitions=pixels, record=record)
        return IngestSummary(
            **{name: counts[name] for name in ("rows_read", "incomplete", "motion", "parallax")},
            repeated=sum(spill.rows for spill in spills) - sum(rows),
            stars=sum(rows),
            partitions=len(pixels),
        )

    def _check_ids(
        self, spills: tuple[Spill, ...], pixels: Sequence[tuple[int, int]]
    ) -> list[tuple[int, ...]]:
        """Save the reused ids for the workers, and return the guests of each partition."""
        shares = sum(spill.rows for spill in spills) // ID_TASK_ROWS + 1
        starts = np.array([span(*cell)[0] for cell in pixels])
        folder = self.store.scratch
        tasks = (partitioning.IdTask(folder, spills, starts, n, shares) for n in range(shares))
        reused, guests = [], defaultdict[int, set[int]](set)
        for keys, found in self._map(self.client, partitioning.check_ids, tasks, "ingest-ids"):
            reused.append(keys)
            if sum(map(len, reused)) > MAX_REUSED_IDS:
                raise InputError(
                    f"over {MAX_REUSED_IDS:,} source ids of the input stand for several stars "
                    "each, as row numbers do; remove that column or map the right one"
                )
            for number, places in found.items():
                guests[number] |= places
            self.progress("id ranges checked", len(reused), shares)
        if count := sum(map(len, reused)):
            self._warn(
                f"{count:,} source ids stand for several stars each, as row numbers do; "
                "negative ids made from position and motion take their place"
            )
        with atomic_path(folder / partitioning.REUSED_NAME) as path, path.open("wb") as stream:
            np.save(stream, np.sort(np.concatenate(reused)))
        return [tuple(guests[number]) for number in range(len(pixels))]

    def _map(
        self,
        client: "Client | None",
        function: Callable[[Task], Result],
        tasks: Iterable[Task],
        name: str,
    ) -> Iterator[Result]:
        """Results as they come, with the warnings of workers. The first failure ends it."""
        for _, outcome in map_tasks(client, partial(_with_warnings, function), tasks, name=name):
            if isinstance(outcome, GaiaphaseError):
                raise outcome
            if isinstance(outcome, Exception):
                raise GaiaphaseError(
                    f"{self.store.root}: a task of {name} failed: {outcome!r}; "
                    "the same command resumes"
                ) from outcome
            for message in outcome[1]:
                self._warn(message)
            yield outcome[0]

    def _warn(self, message: str) -> None:
        if len(self.warned) >= MAX_WARNINGS and message not in self.warned:
            message = "there are further warnings, which are not shown"
        if message not in self.warned:
            self.warned.add(message)
            warnings.warn(message, GaiaphaseWarning, stacklevel=2)


def _with_warnings(function: Callable[[Task], Result], task: Task) -> tuple[Result, list[str]]:
    with warnings.catch_warnings(record=True, action="always", category=GaiaphaseWarning) as caught:
        result = function(task)
    ours = (str(entry.message) for entry in caught if entry.category is GaiaphaseWarning)
    return result, list(dict.fromkeys(ours))


def _near(
    spills: Sequence[Spill], cell: tuple[int, int], guests: Sequence[int]
) -> tuple[Spill, ...]:
    """The spills that may hold the stars of a pixel, or its guests."""
    start, stop = span(*cell)
    low, high = min([start, *guests]), max([stop, *guests])
    return tuple(spill for spill in spills if spill.first <= high and spill.last >= low)
