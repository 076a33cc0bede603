"""The search: plan the fields, map them over workers, save each batch, and reduce."""

import logging
import os
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gaiaphase.compute.cluster import check_choice, open_cluster
from gaiaphase.compute.driver import map_tasks
from gaiaphase.errors import GaiaphaseWarning, InputError
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.batches import Batch, make_batches, shard_fields
from gaiaphase.pipeline.inputs import Input, Inputs, open_input
from gaiaphase.pipeline.monitor import Monitor
from gaiaphase.pipeline.parts import list_parts, save_part
from gaiaphase.pipeline.plan import Area, Centres, Shard, plan_fields
from gaiaphase.pipeline.position import Degrees, Target, make_area
from gaiaphase.pipeline.reduce import reduce_run
from gaiaphase.pipeline.run import Run
from gaiaphase.pipeline.store import (
    InputRecord,
    Record,
    RunStore,
    field_table,
    new_record,
    unfinished,
)
from gaiaphase.pipeline.work import failed_part, search_batch
from gaiaphase.settings import Settings, SettingsLike
from gaiaphase.wavelet.backend import BackendName

if TYPE_CHECKING:
    from distributed import Client

Progress = Callable[[str, int, int], None]

FEW_FIELDS = 30
"""Up to this many fields are searched in the calling process, unless workers are asked for."""

log = logging.getLogger("gaiaphase")


def search(
    inputs: Inputs,
    out: str | os.PathLike[str] | None = None,
    *,
    ra: "Degrees | None" = None,
    dec: "Degrees | None" = None,
    target: "Target | None" = None,
    radius: "Degrees | None" = None,
    min_latitude: Degrees = 0.0,
    method: str | None = None,
    settings: SettingsLike = None,
    backend: BackendName = "auto",
    workers: int | None = None,
    scheduler: str | os.PathLike[str] | None = None,
    shard: str | None = None,
    reference: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Run:
    """Search Gaia stars for clumps in position and proper motion.

    Parameters
    ----------
    inputs
        A HATS catalogue (folder or URL), or one or a list of table files, Astropy tables or
        pandas frames.
    out
        The run folder. If it holds the same search, that is resumed. By default the results are
        kept only as long as the returned object.
    ra, dec, target
        A position, in degrees or as quantities; or an object's name, or a `SkyCoord`. Alone, it
        is the centre of the one field to search. Without it, all that the input covers is searched.
    radius
        Search the fields of the all-sky tiling that cover this cone round the position.
    min_latitude
        Leave out fields whose centres are nearer than this to the Galactic plane.
    method
        Overrides the method of `settings`.
    settings
        A `Settings`, a nested mapping, or a TOML file.
    backend
        Where the filter runs. With "auto" each worker uses a GPU if it has one.
    workers, scheduler
        The number of local Dask workers (0 for none), or the address or scheduler file of a
        running cluster. By default a local cluster is started unless there are only a few fields.
    shard
        "I/N" searches the I-th of N shares. Shards may run side by side into one folder.
    reference
        A folder of downloaded reference catalogues, for looking up `target`.
    progress
        Called with what is counted, how many are done and how many there are.

    Returns
    -------
    Run
        Its `candidates`, `members` and `fields` are Astropy tables. If fields failed or are left
        to other shards, there is a warning and `complete` is False.

    Raises
    ------
    InputError
        If an input, an option or the folder cannot be used.
    """
    area = make_area(ra, dec, target, radius, min_latitude, reference)
    job = Job.plan(inputs, area, Settings.load(settings), method, shard)
    scratch = None if out is not None else _Scratch()
    root = scratch.path if scratch else Path(os.fspath(out or ".")).expanduser()
    job.run(root, backend=backend, workers=workers, scheduler=scheduler, progress=progress)
    return Run(root, owner=scratch).warn_if_incomplete()


@dataclass(frozen=True)
class Job:
    """A planned search. Nothing is written until it is run."""

    source: Input
    settings: Settings
    record: Record
    fields: Centres
    shard: Shard
    own: Centres
    """The fields of this shard."""

    @classmethod
    def plan(
        cls, inputs: Inputs, area: Area, settings: Settings, method: str | None, shard: str | None
    ) -> "Job":
        """Open the input and choose the fields."""
        share = Shard.parse(shard)
        settings = settings.updated({"method": method}) if method else settings
        source = open_input(inputs, settings)
        settings = settings.updated({"release": source.release or settings.release})
        fields = plan_fields(area, source)
        described = InputRecord(
            names=source.names,
            fingerprint=source.fingerprint,
            release=settings.release,
            columns=list(source.columns),
            counts=dict(source.counts),
        )
        record = new_record(settings, asdict(area), described)
        own = shard_fields(fields, source, settings, share)
        return cls(source, settings, record, fields, share, own)

    def remaining(self, root: Path) -> Centres:
        """This shard's fields that the folder does not hold yet."""
        store = RunStore(root)
        store.check_same(self.record)
        left = unfinished(field_table(self.own, list_parts(store.parts)))
        return self.own[np.isin(self.own.field_id, left["field_id"].to_numpy())]

    def batches(self, fields: Centres, max_fields: int | None = None) -> list[Batch]:
        """The tasks for some fields, longest first."""
        return make_batches(fields, self.source, self.settings, max_fields=max_fields)

    def run(
        self,
        root: Path,
        *,
        backend: BackendName = "auto",
        workers: int | None = None,
        scheduler: str | os.PathLike[str] | None = None,
        dashboard: str | None = None,
        progress: Progress | None = None,
    ) -> dict[int, str]:
        """Search what remains and reduce; return the cause of each field that failed."""
        check_choice(workers, scheduler, backend)
        store, left = RunStore(root), self.remaining(root)
        if not len(left):
            workers, scheduler, backend = 0, None, "cpu"
        elif workers is None and scheduler is None and len(left) <= FEW_FIELDS:
            workers = 0
        with (
            open_cluster(
                workers=workers, scheduler=scheduler, backend=backend, dashboard=dashboard
            ) as client,
            store.claim(self.record, self.fields, self.shard),
        ):
            if len(left) < len(self.own):
                log.info(f"{len(self.own) - len(left):,} fields are already done")
            monitor = Monitor(client, self.own, left, store, self.settings.method, progress)
            failed, lost = self._map(client, self.batches(left), backend, store, monitor)
            # A task that took its worker down is tried field by field, to find the one at fault.
            again = [
                *self.batches(left[np.isin(left.field_id, list(failed.keys() - lost))]),
                *self.batches(left[np.isin(left.field_id, list(lost))], max_fields=1),
            ]
            failed, _ = self._map(client, again, backend, store, monitor, final=True)
        with store.exclusive():
            if store.is_busy():
                log.info("other shards are still running; the last to end writes the results")
            else:
                reduce_run(store)
                self._warn_if_blank(store)
        return failed

    def _map(
        self,
        client: "Client | None",
        batches: Sequence[Batch],
        backend: BackendName,
        store: RunStore,
        monitor: Monitor,
        final: bool = False,
    ) -> tuple[dict[int, str], set[int]]:
        """Search and save; return the failed fields, and those whose whole task was lost."""
        failed, lost, said = {}, set[int](), set[str]()
        task = partial(search_batch, settings=self.settings, backend=backend)
        name = "retry_fields" if final else "search_fields"
        for batch, part in map_tasks(client, task, batches, name=name):
            if isinstance(part, InputError):
                raise part
            if isinstance(part, Exception):
                lost.update(batch.fields.field_id.tolist())
                part = failed_part(batch.fields, part, self.settings.method)
            errors = {row["field_id"]: row["error"] for row in unfinished(part.fields).to_pylist()}
            if final or len(errors) < len(part.fields):
                save_part(store.parts, part)
            failed.update(errors)
            monitor.add(part, final=final)
            for message in set(part.warnings) - said:
                if len(said) < 5:
                    warnings.warn(message, GaiaphaseWarning, stacklevel=4)
                    said.add(message)
        return failed, lost

    def _warn_if_blank(self, store: RunStore) -> None:
        if store.read_record()["fields"].keys() <= {schema.EMPTY}:
            warnings.warn(
                f"{self.source.names[0]}: too few stars pass the cuts where the search was asked "
                "for, so nothing was searched",
                GaiaphaseWarning,
                stacklevel=4,
            )


class _Scratch:
    """A temporary run folder that goes when this object does."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="gaiaphase-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
