"""Making a slim HATS catalogue from tables, bulk files or another catalogue.

The input is read once, into sorted scratch files. The partitions are then chosen from the counts
in those files and gathered from them. No task holds more than about a million rows.
"""

import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from gaiaphase.catalog.hats_format import CatalogRecord, leaf_path
from gaiaphase.catalog.hats_write import finish_catalog
from gaiaphase.catalog.storage import is_url
from gaiaphase.compute.cluster import Address
from gaiaphase.compute.driver import Compute, Driver, Progress
from gaiaphase.errors import InputError, log, warn
from gaiaphase.folders import atomic_path
from gaiaphase.ingestion import partitioning
from gaiaphase.ingestion.partitioning import IdTask, PartitionTask, check_ids, gather_partition
from gaiaphase.ingestion.receipts import IngestStore, IngestSummary
from gaiaphase.ingestion.sources import (
    BadSource,
    IngestInput,
    Source,
    group_sources,
    list_sources,
    read_sources,
)
from gaiaphase.ingestion.spill import Spill
from gaiaphase.settings import Settings, SettingsLike
from gaiaphase.sky.healpix import span
from gaiaphase.tables.columns.choice import join_served, served_text
from gaiaphase.tables.record import combine_records

CLUSTER_BYTES = 100 << 20
"""A smaller input is done before a cluster has started."""
ID_TASK_ROWS = 1_000_000
MAX_REUSED_IDS = 20_000_000


def ingest(
    inputs: "IngestInput | Sequence[IngestInput]",
    out: str | os.PathLike[str],
    *,
    settings: SettingsLike = None,
    workers: int | None = None,
    scheduler: Address = None,
    progress: Progress | None = None,
) -> IngestSummary:
    """Write the stars that pass the cuts, each once, as a HATS catalogue. The same call resumes.

    Parameters
    ----------
    inputs : path, URL or table, or a list of them
        Table files, folders of table files, HATS or LSDB catalogues, or Astropy, pandas or Arrow
        tables.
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
        The numbers of stars and of partitions.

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
    compute, store = Compute(workers, scheduler, progress), IngestStore(root, sources, chosen)
    with store.claim():
        if (summary := store.resume()) is None:
            with compute.start(sum(source.size for source in sources), CLUSTER_BYTES) as driver:
                _read(driver, store, sources, chosen)
                summary = write_catalog(driver, store, chosen)
            store.finish(summary)
        store.remove_scratch()
    return summary


def _read(driver: Driver, store: IngestStore, sources: list[Source], settings: Settings) -> None:
    done = {name for receipt in store.receipts for name in receipt.stamps}
    driver.report("files read", len(done), len(sources))
    read = partial(read_sources, store.scratch, settings)
    labels = "ingest-read", "files read", store.unfinished
    for is_local, runner in ((True, replace(driver, client=None)), (False, driver)):
        own = (source for source in sources if source.is_local == is_local)
        tasks = group_sources([source for source in own if source.name not in done])
        results = runner.results(read, tasks, *labels, done=len(done), total=len(sources), size=len)
        for _, result in results:
            if isinstance(result, BadSource):
                store.note_failure(result.name)
                raise result.error
            store.add(result)
            done.update(result.stamps)
    if served := join_served(receipt.served for receipt in store.receipts):
        log.info(served_text(served))


def write_catalog(
    driver: Driver, store: IngestStore, settings: Settings, area: str = ""
) -> IngestSummary:
    """Turn the spills of a store into its catalogue. `area` is for `finish_catalog`."""
    root, receipts = store.path, store.receipts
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
        pixels = partitioning.choose_pixels(store.scratch, spills)
        guests = _check_ids(driver, store, spills, pixels)
    except InputError:
        store.remove_scratch()  # No resume can succeed, so free the folder.
        raise
    paths = [root / leaf_path(*cell) for cell in pixels]
    rows = [pq.read_metadata(path).num_rows for path in paths if path.exists()]
    columns = tuple({name for spill in spills for name in spill.columns})
    tasks = [
        PartitionTask(root, store.scratch, *cell, _near(spills, cell, own), own, columns)
        for cell, path, own in zip(pixels, paths, guests, strict=True)
        if not path.exists()
    ]
    driver.report("partitions written", len(rows), len(pixels))
    labels = "ingest-write", "partitions written", store.unfinished
    rows += [count for _, count in driver.results(gather_partition, tasks, *labels, done=len(rows))]
    release = settings.release or known.release
    record = CatalogRecord(cuts=settings.cuts, release=release, cones=known.cones)
    finish_catalog(root, name=root.name, partitions=pixels, record=record, area=area)
    return IngestSummary(
        **{name: counts[name] for name in ("rows_read", "incomplete", "motion", "parallax")},
        repeated=sum(spill.rows for spill in spills) - sum(rows),
        stars=sum(rows),
        partitions=len(pixels),
    )


def _check_ids(
    driver: Driver, store: IngestStore, spills: tuple[Spill, ...], pixels: Sequence[tuple[int, int]]
) -> list[tuple[int, ...]]:
    """Save the reused ids for the workers, and return the guests of each partition."""
    shares = sum(spill.rows for spill in spills) // ID_TASK_ROWS + 1
    starts = np.array([span(*cell)[0] for cell in pixels])
    tasks = [IdTask(store.scratch, spills, starts, n, shares) for n in range(shares)]
    reused, guests = [], defaultdict[int, set[int]](set)
    checked = driver.results(check_ids, tasks, "ingest-ids", "id ranges checked", store.unfinished)
    for _, (keys, found) in checked:
        reused.append(keys)
        if sum(map(len, reused)) > MAX_REUSED_IDS:
            raise InputError(
                f"over {MAX_REUSED_IDS:,} source ids of the input stand for several stars "
                "each, as row numbers do; remove that column or map the right one"
            )
        for number, places in found.items():
            guests[number] |= places
    if count := sum(map(len, reused)):
        warn(
            f"{count:,} source ids stand for several stars each, as row numbers do; "
            "negative ids made from position and motion take their place"
        )
    with atomic_path(store.scratch / partitioning.REUSED_NAME) as path, path.open("wb") as stream:
        np.save(stream, np.sort(np.concatenate(reused)))
    return [tuple(guests[number]) for number in range(len(pixels))]


def _near(
    spills: Sequence[Spill], cell: tuple[int, int], guests: Sequence[int]
) -> tuple[Spill, ...]:
    """The spills that may hold the stars of a pixel, or its guests."""
    start, stop = span(*cell)
    low, high = min([start, *guests]), max([stop, *guests])
    return tuple(spill for spill in spills if spill.first <= high and spill.last >= low)
