"""`measure`: choose the targets, map them over workers, save each batch, and collect."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

from gaiaphase.compute.cluster import Address
from gaiaphase.compute.driver import Compute, Driver, Progress
from gaiaphase.detect.likelihood.p_field import constants_digest, model_record
from gaiaphase.detect.likelihood.preparation import used_columns
from gaiaphase.errors import InputError, log, warn
from gaiaphase.folders import ScratchFolder
from gaiaphase.limits import Degrees, check_count, check_range
from gaiaphase.lists.rr_lyrae import read_variables
from gaiaphase.measurement import outcome, target_lists, tuning
from gaiaphase.measurement.collecting import collect
from gaiaphase.measurement.layouts import FAILED, outcome_layout
from gaiaphase.measurement.measure_store import MeasureStore
from gaiaphase.measurement.measured import Measurements
from gaiaphase.measurement.outcome import Expected
from gaiaphase.measurement.target_lists import RunLike, TargetList
from gaiaphase.measurement.target_work import Choices, failure, measure_batch, plan_batches
from gaiaphase.model.terms import Term
from gaiaphase.pipeline.inputs import Input, Inputs, open_input
from gaiaphase.pipeline.plan import Target
from gaiaphase.references.downloads import ReferenceFolder
from gaiaphase.settings import Settings, SettingsLike, differences
from gaiaphase.tables.reading import TableSource, origin_of

if TYPE_CHECKING:
    from astropy.units import Quantity

Prior: TypeAlias = "float | Quantity | None"

FEW_TARGETS = {True: 10, False: 50}
"""Up to this many, with posteriors or without, are measured in the calling process."""


def measure(
    inputs: Inputs,
    out: str | os.PathLike[str] | None = None,
    *,
    targets: "TableSource | None" = None,
    target: "Target | None" = None,
    ra: "Degrees | None" = None,
    dec: "Degrees | None" = None,
    run: RunLike | None = None,
    top: int | None = None,
    r_half: Prior = None,
    r_half_error: Prior = None,
    ellipticity: Prior = None,
    ellipticity_error: Prior = None,
    position_angle: Prior = None,
    position_angle_error: Prior = None,
    distance: Prior = None,
    distance_error: Prior = None,
    ra_error: Prior = None,
    dec_error: Prior = None,
    posterior: bool = True,
    level: float = 0.01,
    seed: int = 0,
    rr_lyrae: "TableSource | None" = None,
    settings: SettingsLike = None,
    terms: Sequence[Term] = (),
    workers: int | None = None,
    scheduler: Address = None,
    reference: ReferenceFolder = None,
    progress: Progress | None = None,
) -> Measurements:
    """Confirm and measure objects at known places. Give `targets`, `target`, a position or `run`.

    Parameters
    ----------
    inputs
        The stars, as for `search`: a HATS or LSDB catalogue, table files, Astropy tables or frames.
    out
        The folder for the results. If it holds the same work, that is resumed. By default the
        results are kept only as long as the returned object.
    targets
        A file, Astropy table or pandas frame with `ra` and `dec`, and perhaps `name` and priors.
    target, ra, dec
        One target: an object's name or a `SkyCoord`; or a position, in degrees or as quantities.
    run, top
        A run or its folder, and how many of its leading candidates to take; by default 20.
    r_half, ellipticity, position_angle, distance
        Priors for one target, as quantities or in arcmin, as 1 - b/a, in degrees east of north and
        in kpc. Each has an `_error`, as `ra` and `dec` do; one that is not given takes a default.
        A prior that the stars disagree with is left out, and named in the row's `message`.
    posterior
        False gives a detected target the figures of the quick fit, and no samples.
    level
        The `p_target` below which a target is detected.
    seed
        The same seed gives the same result, whatever the order of the targets.
    rr_lyrae
        A table with the `source_id` of RR Lyrae stars, which are marked among the members.
    settings
        A `Settings`, a nested mapping, or a TOML file; by default those of `run`, if there is one.
        The method is always the likelihood.
    terms
        Further terms of the likelihood. The input must have their columns. Each of their parameters
        becomes a column of the table, with its error, and one of the samples.
    workers, scheduler
        The number of local Dask workers (0 for none), or the address or scheduler file of a
        running cluster. By default a local cluster is started unless there are only a few targets.
    reference
        A folder of downloaded reference catalogues, for looking up `target`.
    progress
        Called with what is counted, how many are done and how many there are.

    Returns
    -------
    Measurements
        Its `table` has a row for each target, whose `status` says what became of it. If targets
        failed, there is a warning and `complete` is False.

    Raises
    ------
    InputError
        If an input, the table of targets as a whole, an option or the folder cannot be used.
    """
    given = {"r_half": r_half, "r_half_error": r_half_error}
    given |= {"ellipticity": ellipticity, "ellipticity_error": ellipticity_error}
    given |= {"position_angle": position_angle, "position_angle_error": position_angle_error}
    given |= {"distance": distance, "distance_error": distance_error}
    given |= {"ra_error": ra_error, "dec_error": dec_error}
    priors = {name: value for name, value in given.items() if value is not None}
    single = any(each is not None for each in (target, ra, dec))
    if single + (targets is not None) + (run is not None) != 1:
        raise InputError("targets: give exactly one of targets, target, ra with dec, and run")
    if priors and not single:
        raise InputError(f"{next(iter(priors))}: is for one target; a table of targets has columns")
    if top is not None and run is None:
        raise InputError("top: needs a run")
    seed, level = check_count("seed", seed), check_range("level", level, 0, 1)
    choices = Choices(seed=seed, posterior=bool(posterior), level=level)
    compute = Compute(workers, scheduler, progress)
    scratch = None if out is not None else ScratchFolder()
    store = MeasureStore(scratch.path if scratch else out or ".")
    store.check()

    if targets is not None:
        listed = target_lists.from_table(targets)
    elif run is not None:
        listed = target_lists.from_run(run, top)
        settings = target_lists.settings_of_run(run, inputs) if settings is None else settings
    else:
        listed = target_lists.from_place(target, ra, dec, priors, reference)
    source = open_input(inputs, Settings.load(settings).choosing(method="likelihood"), terms)
    _run(store, listed, source, choices, rr_lyrae, compute)
    return Measurements(store.path, owner=scratch).warn_if_incomplete()


def _run(
    store: MeasureStore,
    listed: TargetList,
    source: Input,
    choices: Choices,
    rr_lyrae: "TableSource | None",
    compute: Compute,
) -> None:
    settings, variables, layout = source.settings, None, outcome_layout(source.terms.parameters)
    if rr_lyrae is not None:
        variables = read_variables(rr_lyrae, settings.release, settings.cuts)
        for note in variables.notes:
            log.info(note)
    record = {
        "complete": False,
        "settings": settings.model_dump(mode="json"),
        "choices": choices,
        "model": {
            **(model_record(settings) or {}),
            "target": outcome.TARGET_MODEL,
            "target_constants": constants_digest([tuning]),
        },
        "terms": source.terms.record(),
        "targets": listed.record(),
        "input": source.record(),
        "used_columns": used_columns(source.columns, settings),
        "rr_lyrae": None if rr_lyrae is None else origin_of(rr_lyrae),
        "statuses": None,
    }
    if not listed.entries:
        warn(f"{listed.origin}: has no targets")
    usable = {n: entry.expected for n, entry in enumerate(listed.entries, 1) if not entry.fault}
    with store.claim():
        store.begin(record)
        source.note_release()
        done = set(store.saved_rows(layout)["target_id"].to_pylist())
        if done:
            log.info(f"{len(done):,} of the targets are already done")
        left = {number: each for number, each in usable.items() if number not in done}
        # Finished work stays as its model made it, but another model must not add to it.
        saved_model = store.read("model")["model"]
        if left:
            store.refuse(list(differences(saved_model, record["model"], "model")))
        record["model"] = saved_model
        with compute.start(len(left), FEW_TARGETS[choices["posterior"]]) as driver:
            failures = _measure(driver, left, source, choices, store, len(usable))
        collect(store, record, listed, store.saved_rows(layout), failures, variables)


def _measure(
    driver: Driver,
    left: Mapping[int, Expected],
    source: Input,
    choices: Choices,
    store: MeasureStore,
    total: int,
) -> list[dict[str, Any]]:
    """Measure and save the targets that are left of `total`; return the rows of those that fail."""
    task, done, failures = partial(measure_batch, choices=choices), total - len(left), []
    driver.report("targets", done, total)
    for name, alone in (("measure_targets", False), ("retry_targets", True)):
        batches, lost = plan_batches(left, source, alone=alone), dict[int, Expected]()
        for batch, results in driver.outcomes(task, batches, name):
            if isinstance(results, Exception):
                if not alone:
                    # A task that took its worker down is tried target by target, to find the cause.
                    lost.update(batch.targets)
                    continue
                results = [failure(number, results) for number in batch.targets]
            failures += [each.row for each in results if each.row["status"] == FAILED]
            store.save_targets([r for r in results if r.row["status"] != FAILED], source)
            driver.report("targets", done := done + len(results), total)
        left = lost
    return failures
