"""Running a design's mocks on Dask, saving them as they come, and resuming."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NotRequired

import numpy as np
import pyarrow as pa
from astropy.table import Table
from typing_extensions import TypedDict

from gaiaphase.analysis import injection
from gaiaphase.analysis.design import Design
from gaiaphase.analysis.injection import MOCK_UNITS, MockTask, SearchedHost
from gaiaphase.analysis.sites import Site, why_uncalibrated
from gaiaphase.compute.driver import Compute, Driver
from gaiaphase.detect.likelihood.p_field import model_record
from gaiaphase.errors import InputError, log, warn
from gaiaphase.folders import Folder, remove_partials
from gaiaphase.limits import check_count
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.store import SavedSettings, changed_settings
from gaiaphase.settings import differences
from gaiaphase.tables.reading import read_saved
from gaiaphase.tables.writing import to_astropy, write_table

MAX_MOCKS = 200_000
FEW_MOCKS = 100
"""Up to this many are run in the calling process, unless workers are asked for."""
_PER_TASK = 20
FORMAT_VERSION = 2
"""Of the record. Version 1 has no `model`: see `changed_settings`."""


class _Cut(TypedDict):
    """The options that are read back. The others are only compared."""

    min_sigma_w: float | None
    min_sigma_p: float
    max_p_field: float


class CampaignRecord(TypedDict):
    """The record of a folder of mocks."""

    complete: bool
    mocks: int
    background: list[str]
    options: _Cut
    settings: SavedSettings
    model: NotRequired[dict[str, object] | None]


def run_mocks(
    design: Design, mocks: int, folder: Folder, compute: Compute, finish: Callable[[Table], None]
) -> None:
    """Run the mocks that the folder lacks, write `mocks.parquet`, and hand them to `finish`."""
    record = {
        "complete": False,
        "mocks": (mocks := check_count("mocks", mocks, MAX_MOCKS, 1)),
        "background": design.names,
        "options": design.options(),
        "settings": design.settings.model_dump(mode="json"),
        "model": model_record(design.settings),
    }
    _check_same(design, mocks, folder, mixing=False)
    if not (sites := design.sites()):
        raise InputError(
            f"{design.names[0]}: covers no field where asked, at |b| of "
            f"{design.area.min_latitude:g} degrees or more; see --min-latitude"
        )
    with folder.claim():
        left = np.setdiff1d(np.arange(mocks), _saved(design, folder)["mock_id"].to_numpy())
        _check_same(design, mocks, folder, mixing=0 < len(left) < mocks)
        if uncalibrated := why_uncalibrated(design.settings, design.source, sites):
            warn(uncalibrated)
        if 0 < len(left) < mocks:
            log.info(f"{mocks - len(left):,} mocks are already done")
        try:
            if len(left) or not (folder.path / "fields.ecsv").exists():
                with compute.start(len(left), FEW_MOCKS) as driver:
                    hosts = _search_hosts(driver, sites, design)
                    folder.write(record if len(left) else folder.read())
                    fields = pa.Table.from_pylist([row for _, row, _ in hosts])
                    write_table(folder.path / "fields.ecsv", fields, MOCK_UNITS)
                    _inject(driver, list(_tasks(hosts, left.tolist(), design)), mocks, folder)
        finally:
            injection.host_field.cache_clear()
        rows = _saved(design, folder).sort_by("mock_id")
        write_table(folder.path / "mocks.parquet", rows, MOCK_UNITS, schema.meta(uncalibrated))
        finish(to_astropy(rows, MOCK_UNITS))
        folder.write(folder.read() | {"complete": True})


def _check_same(design: Design, mocks: int, folder: Folder, *, mixing: bool) -> None:
    if folder.check():
        saved = folder.read(layout=CampaignRecord)
        changes = changed_settings(saved, design.settings, mixing=mixing)
        changes += differences(saved["options"], design.options())
        fewer = [f"mocks was {saved['mocks']} and can only grow"] * (mocks < saved["mocks"])
        folder.refuse(changes + fewer)


def _saved(design: Design, folder: Folder) -> pa.Table:
    tables = [injection.mock_schema(design.settings.method).empty_table()]
    for path in sorted(folder.path.glob("parts/[!.]*.parquet")):
        try:
            tables.append(read_saved(path, "").cast(tables[0].schema))
        except ValueError:
            warn(f"{path}: is damaged, and is done again")
            path.unlink()
    return pa.concat_tables(tables)


def _search_hosts(driver: Driver, sites: Sequence[Site], design: Design) -> list[SearchedHost]:
    """The usable fields, each with what is found in it before any mock is added."""
    work = partial(injection.search_host, cut=design.cut, backend=driver.backend)
    searched = driver.results(work, sites, "search_hosts", "fields", design.names[0])
    if not (hosts := [host for _, host in searched if host]):
        raise InputError(f"{design.names[0]}: no field has 30 stars or more around its middle")
    return sorted(hosts, key=lambda host: host[0].number)


def _tasks(
    hosts: Sequence[SearchedHost], left: Sequence[int], design: Design
) -> Iterator[MockTask]:
    """Mocks are dealt to the fields in turn. The densest fields, which take longest, go first."""
    design = replace(design, source=None)
    for turn, (site, _, before) in sorted(enumerate(hosts), key=lambda h: -h[1][1]["n_stars"]):
        own = [number for number in left if number % len(hosts) == turn]
        for start in range(0, len(own), _PER_TASK):
            yield MockTask(site, before, own[start : start + _PER_TASK], design)


def _inject(driver: Driver, tasks: Sequence[MockTask], mocks: int, folder: Folder) -> None:
    remove_partials(folder.path, "**/")
    work, done = partial(injection.run_task, backend=driver.backend), mocks - sum(map(len, tasks))
    labels = "inject_mocks", "mocks", folder.unfinished
    for task, rows in driver.results(work, tasks, *labels, done=done, size=len, finish_others=True):
        write_table(folder.path / "parts" / f"{task.ids[0]:06d}.parquet", rows)
