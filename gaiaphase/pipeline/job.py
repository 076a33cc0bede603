"""The search: plan the fields, map them over workers, save each batch, and reduce."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from gaiaphase.compute.cluster import Address
from gaiaphase.compute.driver import Compute, Progress
from gaiaphase.errors import log, warn
from gaiaphase.folders import ScratchFolder
from gaiaphase.limits import SMALL_RUN_P_FIELD, SMALL_TABLE, Degrees
from gaiaphase.model.terms import Term
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.batches import Batch, make_batches, shard_fields
from gaiaphase.pipeline.dashboard import Monitor
from gaiaphase.pipeline.inputs import Input, Inputs, open_input
from gaiaphase.pipeline.parts import Part, list_parts, save_part
from gaiaphase.pipeline.plan import (
    Area,
    Centres,
    Shard,
    Target,
    make_area,
    plan_fields,
    with_wide_fields,
)
from gaiaphase.pipeline.reduce import reduce_run
from gaiaphase.pipeline.run import Run
from gaiaphase.pipeline.store import (
    RunRecord,
    RunStore,
    field_table,
    new_record,
    predates_scales,
    saved_warning,
    unfinished,
)
from gaiaphase.pipeline.work import failed_part, search_batch
from gaiaphase.references.downloads import ReferenceFolder
from gaiaphase.settings import Settings, SettingsLike
from gaiaphase.sky.frames import galactic
from gaiaphase.sky.tiling import FIELD_AREA
from gaiaphase.tables.stars import floats
from gaiaphase.wavelet.backend import BackendName

FEW_FIELDS = 30
"""Up to this many fields are searched in the calling process, unless workers are asked for."""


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
    terms: Sequence[Term] = (),
    backend: BackendName = "auto",
    workers: int | None = None,
    scheduler: Address = None,
    shard: str | None = None,
    reference: ReferenceFolder = None,
    progress: Progress | None = None,
) -> Run:
    """Search Gaia stars for clumps in position and proper motion.

    Parameters
    ----------
    inputs
        A HATS catalogue (folder, URL or LSDB catalogue), or one or a list of table files, Astropy
        tables or pandas frames.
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
    terms
        Further terms of the likelihood, for the last fit of each candidate. The input must have
        their columns. Each of their parameters becomes a column of the candidates, with its error.
    backend
        Where the filter runs. With "auto" each worker uses a GPU if it has one that works, and
        a local cluster gives each GPU to one worker.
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
        Its `candidates`, `members`, `streams` and `fields` are Astropy tables. If fields failed or
        are left to other shards, there is a warning and `complete` is False.

    Raises
    ------
    InputError
        If an input, an option or the folder cannot be used.
    """
    area = make_area(ra, dec, target, radius, min_latitude, reference)
    compute = Compute(workers, scheduler, progress, backend)
    job = Job.plan(inputs, area, Settings.load(settings).choosing(method=method), shard, terms)
    scratch = None if out is not None else ScratchFolder()
    store = RunStore(scratch.path if scratch else out or ".")
    job.run(store, compute)
    return Run(store.path, owner=scratch).warn_if_incomplete()


@dataclass(frozen=True)
class Job:
    """A planned search. Nothing is written until it is run."""

    source: Input
    area: Area
    record: RunRecord
    fields: Centres
    shard: Shard
    own: Centres
    """The fields of this shard."""

    @classmethod
    def plan(
        cls,
        inputs: Inputs,
        area: Area,
        settings: Settings,
        shard: str | None,
        terms: Sequence[Term] = (),
    ) -> "Job":
        """Open the input and choose the fields."""
        share, source = Shard.parse(shard), open_input(inputs, settings, terms)
        fields = with_wide_fields(plan_fields(area, source), source)
        scales = set(fields.scale.tolist())
        record = new_record(source.settings, asdict(area), source.record(), scales, source.terms)
        return cls(source, area, record, fields, share, shard_fields(fields, source, share))

    def within(self, store: RunStore) -> "Job":
        """The same, without wide fields if the folder holds results from before there were any."""
        if not (store.check() and predates_scales(store.read_record()) and store.is_begun()):
            return self
        if (self.fields.scale > 2).any():
            log.info(f"{store.path}: has only 2° fields; for wider ones choose a new folder")
        fields = self.fields[self.fields.scale == 2]
        return replace(self, fields=fields, own=shard_fields(fields, self.source, self.shard))

    def remaining(self, store: RunStore) -> tuple[Centres, list[Part]]:
        """This shard's fields that the folder does not hold yet, and the parts that it holds."""
        store.check_same(self.record, mixing=False)
        parts = list_parts(store.parts)
        left = unfinished(field_table(self.own, parts))["field_id"].to_numpy()
        store.check_same(self.record, mixing=bool(len(left) and parts))
        return self.own[np.isin(self.own.field_id, left)], parts

    def run(self, store: RunStore, compute: Compute) -> bool:
        """Search what remains and reduce; return whether every field of this shard succeeded."""
        return self.within(store)._run(store, compute)

    def _run(self, store: RunStore, compute: Compute) -> bool:
        left, saved = self.remaining(store)
        with (
            compute.start(len(left), FEW_FIELDS) as driver,
            store.begin(self.record, self.fields, self.shard, searching=bool(len(left))),
        ):
            self.source.note_release()
            if uncalibrated := saved_warning(store.read_record()):
                warn(uncalibrated)
            if len(left) < len(self.own):
                log.info(f"{len(self.own) - len(left):,} fields are already done")
            monitor = Monitor(driver, self.own, left, saved, self.source.settings.method)
            batches = make_batches(left, self.source)
            task = partial(search_batch, backend=compute.backend)
            for name, final in (("search_fields", False), ("retry_fields", True)):
                failed, lost = _save(driver.outcomes(task, batches, name), store, monitor, final)
                # A task that took its worker down is tried field by field, to find the cause.
                left = left[np.isin(left.field_id, failed)]
                alone = np.isin(left.field_id, lost)
                batches = make_batches(left[~alone], self.source)
                batches += make_batches(left[alone], self.source, max_fields=1)
        with store.claim(wait=True):
            if store.is_busy():
                log.info("other shards are still running; the last to end writes the results")
            else:
                reduce_run(store)
                run = Run(store.path)
                if run.record["fields"].keys() <= {schema.EMPTY}:
                    warn(f"{self.source.names[0]}: {self._why_blank()}, so nothing was searched")
                elif self.source.settings.method == "likelihood":
                    _warn_if_too_small(run, self.source.names[0])
        return not failed

    def _why_blank(self) -> str:
        asked = plan_fields(replace(self.area, min_latitude=0), self.source)
        cut = asked[~np.isin(asked.field_id, self.fields.field_id)]
        if len(cut) and (not len(self.fields) or self.source.covers(cut.ra, cut.dec).any()):
            highest = np.abs(galactic(cut.ra, cut.dec)[1]).max()
            return f"min_latitude = {self.area.min_latitude:g} cuts fields at |b| ≤ {highest:.1f}°"
        return "too few stars pass the cuts where the search was asked for"


def _warn_if_too_small(run: Run, name: str) -> None:
    """Finding nothing in a small table says little, since an object there is its own background."""
    area = np.nanmax([0, *floats(run.arrow("fields"), "coverage")]) * FIELD_AREA
    best = floats(run.arrow("candidates"), "p_field").min(initial=1)
    if run.complete and area < SMALL_TABLE and best >= SMALL_RUN_P_FIELD:
        warn(
            f"{name}: covers only {area:.2g} square degrees of a field, which is too little to "
            "tell an object from its background, so one may have been missed; get a radius of at "
            "least 0.5 degrees, or a whole field with gaiaphase fetch"
        )


def _save(
    outcomes: Iterable[tuple[Batch, Part | Exception]],
    store: RunStore,
    monitor: Monitor,
    final: bool,
) -> tuple[list[int], list[int]]:
    """Save batches as they end; return the fields that failed, and those whose task was lost."""
    failed, lost = list[int](), list[int]()
    for batch, part in outcomes:
        if isinstance(part, Exception):
            lost.extend(batch.fields.field_id.tolist())
            part = failed_part(batch, part)
        errors = unfinished(part.fields)["field_id"].to_pylist()
        if final or len(errors) < len(part.fields):
            save_part(store.parts, part)
        failed.extend(errors)
        monitor.add(part, final=final)
    return failed, lost
