"""Running a design's mocks on Dask, saving them as they come, and resuming."""

import logging
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from astropy.table import Table

from gaiaphase.analysis.design import Design
from gaiaphase.analysis.folder import Folder
from gaiaphase.analysis.injection import mock_schema
from gaiaphase.analysis.matching import Significance
from gaiaphase.analysis.mock_tasks import SearchedHost, Task, host_field, run_task, search_host
from gaiaphase.analysis.sites import Site
from gaiaphase.compute.cluster import check_choice, open_cluster
from gaiaphase.compute.driver import map_tasks
from gaiaphase.errors import GaiaphaseError, GaiaphaseWarning, InputError
from gaiaphase.folders import PARTIAL_SUFFIX, atomic_path
from gaiaphase.mocks.checks import check_count, check_range
from gaiaphase.mocks.dwarf import LIMITS
from gaiaphase.pipeline.plan import galactic
from gaiaphase.pipeline.work import cause
from gaiaphase.settings import Settings, differences
from gaiaphase.wavelet.backend import BackendName

if TYPE_CHECKING:
    from distributed import Client

MAX_MOCKS = 200_000
FEW_MOCKS = 100
"""Up to this many are run in the calling process, unless workers are asked for."""
_PER_TASK = 20

UNITS = {name: unit for name, (_, _, unit) in LIMITS.items() if unit} | {
    **dict.fromkeys(("ra", "dec", "l", "b", "offset"), "deg"),
    "motion_offset": "mas / yr",
    "ebv": "mag",
}

log = logging.getLogger("gaiaphase")


@dataclass(frozen=True)
class Compute:
    """Where the work is done, and who hears of it. None of this changes a result."""

    backend: BackendName = "auto"
    workers: int | None = None
    scheduler: str | os.PathLike[str] | None = None
    progress: Callable[[str, int, int], None] | None = None


def run_mocks(
    design: Design, mocks: int, folder: Folder, compute: Compute, finish: Callable[[Table], None]
) -> None:
    """Run the mocks that the folder lacks, write `mocks.parquet`, and hand them to `finish`."""
    check_range("mocks", mocks, 1, MAX_MOCKS)
    check_count("mocks", mocks, MAX_MOCKS)
    check_choice(compute.workers, compute.scheduler, compute.backend)
    record = {
        "complete": False,
        "mocks": int(mocks),
        "background": design.names,
        "options": design.options(),
        "settings": design.settings.model_dump(mode="json"),
    }
    _check_same(design, mocks, folder)
    if not (sites := design.sites()):
        raise InputError(
            f"{design.names[0]}: covers no field where asked, at |b| of "
            f"{design.area.min_latitude:g} degrees or more; see --min-latitude"
        )
    with folder.claim():
        _check_same(design, mocks, folder)
        left = np.setdiff1d(np.arange(mocks), _saved(design, folder)["mock_id"].to_numpy())
        if 0 < len(left) < mocks:
            log.info(f"{mocks - len(left):,} mocks are already done")
        workers, scheduler = compute.workers, compute.scheduler
        if not len(left) or (workers is None and scheduler is None and len(left) <= FEW_MOCKS):
            workers, scheduler = 0, None
        try:
            with open_cluster(
                workers=workers, scheduler=scheduler, backend=compute.backend
            ) as client:
                hosts = _survey(client, sites, design, compute)
                folder.write_record(record)
                folder.write_table("fields.ecsv", _field_table(hosts, design.cut))
                _inject(client, list(_tasks(hosts, left.tolist(), design)), mocks, folder, compute)
        finally:
            host_field.cache_clear()
        rows = _saved(design, folder).sort_by("mock_id")
        table = _with_units(Table({name: rows[name].to_numpy() for name in rows.column_names}))
        folder.write_table("mocks.parquet", table)
        finish(table)
        folder.write_record(record | {"complete": True})


def _check_same(design: Design, mocks: int, folder: Folder) -> None:
    folder.check()
    if not folder.record.exists():
        return
    saved = folder.read_record("mocks", "options", "settings")
    # Loaded first, so that settings which an older release lacked take their defaults.
    before = Settings.load(saved["settings"]).model_dump(mode="json")
    changes = [
        *differences(before, design.settings.model_dump(mode="json")),
        *differences(saved["options"], design.options()),
    ]
    if mocks < saved["mocks"]:
        changes.append(f"mocks was {saved['mocks']} and can only grow")
    if changes:
        raise InputError(
            f"{folder.path}: holds a different run: {'; '.join(changes)}. Choose another folder"
        )


def _saved(design: Design, folder: Folder) -> pa.Table:
    tables = [mock_schema(design.settings.method).empty_table()]
    for path in sorted(folder.path.glob("parts/[!.]*.parquet")):
        try:
            tables.append(pq.read_table(path).cast(tables[0].schema))
        except (OSError, ValueError, pa.ArrowException):
            warnings.warn(f"{path}: is damaged, and is done again", GaiaphaseWarning, stacklevel=4)
            path.unlink()
    return pa.concat_tables(tables)


def _survey(
    client: "Client | None", sites: Sequence[Site], design: Design, compute: Compute
) -> list[SearchedHost]:
    """The usable fields, each with what is found in it before any mock is added."""
    hosts, task = [], partial(search_host, backend=compute.backend)
    for done, (site, host) in enumerate(map_tasks(client, task, sites, name="search_hosts"), 1):
        if isinstance(host, Exception):
            where = f"{design.names[0]}: the field at {site.ra:.3f}, {site.dec:.3f}"
            raise GaiaphaseError(f"{where} cannot be searched: {cause(host)}") from host
        hosts += [host] if host else []
        if compute.progress:
            compute.progress("fields", done, len(sites))
    if not hosts:
        raise InputError(f"{design.names[0]}: no field has 30 stars or more around its middle")
    return sorted(hosts, key=lambda host: host[0].number)


def _field_table(hosts: Sequence[SearchedHost], cut: Significance) -> Table:
    rows = []
    for site, row, found in hosts:
        longitude, latitude = map(float, galactic(np.array(site.ra), np.array(site.dec)))
        place = {"ra": site.ra, "dec": site.dec, "l": longitude, "b": latitude}
        significant = sum(cut.passes(each.figures) for each in found)
        rows.append({"field_id": site.number, **place, **row, "n_significant": significant})
    return _with_units(Table(rows))


def _tasks(hosts: Sequence[SearchedHost], left: Sequence[int], design: Design) -> Iterator[Task]:
    """Mocks are dealt to the fields in turn. The densest fields, which take longest, go first."""
    shared = design.cut, design.ranges, design.population, design.seed
    for turn, (site, _, before) in sorted(enumerate(hosts), key=lambda h: -h[1][1]["n_stars"]):
        own = [number for number in left if number % len(hosts) == turn]
        for start in range(0, len(own), _PER_TASK):
            yield Task(site, before, own[start : start + _PER_TASK], *shared)


def _inject(
    client: "Client | None", tasks: Sequence[Task], mocks: int, folder: Folder, compute: Compute
) -> None:
    parts = folder.path / "parts"
    parts.mkdir(exist_ok=True)
    for leftover in folder.path.rglob(f".*{PARTIAL_SUFFIX}"):
        leftover.unlink()
    done, failures = mocks - sum(len(task.ids) for task in tasks), []
    work = partial(run_task, backend=compute.backend)
    for task, rows in map_tasks(client, work, tasks, name="inject_mocks"):
        if isinstance(rows, InputError):
            raise rows
        if isinstance(rows, Exception):
            failures.append(f"in field {task.site.number}: {cause(rows)}")
            continue
        with atomic_path(parts / f"{task.ids[0]:06d}.parquet") as path:
            pq.write_table(rows, path)
        done += len(rows)
        if compute.progress:
            compute.progress("mocks", done, mocks)
    if failures:
        raise GaiaphaseError(
            f"{folder.path}: is unfinished: {mocks - done:,} mocks failed, first {failures[0]}. "
            "The others are saved; repeat the command to try again"
        )


def _with_units(table: Table) -> Table:
    for name in table.colnames:
        table[name].unit = UNITS.get(name)
    return table
