"""The commands that search: `search`, `reduce` and `demo`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import gaiaphase
from gaiaphase.cli import console, options
from gaiaphase.cli.options import (
    ARCHIVE,
    CLUSTER,
    CONE,
    SETTINGS,
    Out,
    Shared,
    Texts,
    option,
    takes,
)
from gaiaphase.errors import GaiaphaseError, InputError

if TYPE_CHECKING:
    from gaiaphase.pipeline.run import Run


_AREA = ("target", *CONE, "min_latitude")
_INPUT = "Table files, or a HATS folder or URL. With none, the stars are fetched into DIR."


@takes(*_AREA, "release", "method", "terms", "backend", *CLUSTER, *SETTINGS, "reference", *ARCHIVE)
def search(
    inputs: Annotated[Texts, typer.Argument(metavar="INPUT", help=_INPUT)] = None,
    *,
    out: Annotated[Path, option("DIR", "The run folder.")],
    report: Annotated[
        bool, option("", "Also name known objects, and write the report.", "--report")
    ] = False,
    offline: Annotated[bool, option("", "Download no reference catalogues.", "--offline")] = False,
    scheduler_file: Annotated[
        Path | None, option("FILE", "A running cluster's scheduler file.")
    ] = None,
    dashboard: Annotated[
        str | None, option("HOST:PORT", "A local cluster's; 127.0.0.1:8787.")
    ] = None,
    shard: Annotated[str | None, option("I/N", "Search one of N shares, for job arrays.")] = None,
    dry_run: Annotated[bool, option("", "Only print fields, bytes and time.", "--dry-run")] = False,
    **shared: Shared,
) -> None:
    """Search Gaia stars for dwarf galaxies. The same command resumes.

    A position alone searches one field centred there, and with --radius the fields of the tiling
    that cover the cone. With no position, all that the input covers is searched. With no INPUT,
    the stars round the position are first fetched from the Gaia archive.
    """
    from gaiaphase.catalog.archive import ArchiveAccess
    from gaiaphase.cli.results import print_estimate, print_run
    from gaiaphase.compute.driver import Compute
    from gaiaphase.pipeline.job import Job
    from gaiaphase.pipeline.run_stars import StarOrder, locate
    from gaiaphase.pipeline.store import RunStore
    from gaiaphase.references.downloads import References

    for name, flag in (("tap_url", "--tap-url"), ("user", "--user")):
        if inputs and shared[name] is not None:
            raise InputError(f"{flag}: is for a search with no INPUT, which fetches its stars")
    store, reference = RunStore(out), shared["reference"]
    if report:
        References(reference)  # Refuses a bad folder now, and not after the search.
    scheduler = scheduler_file or shared["scheduler"]
    compute = Compute(shared["workers"], scheduler, backend=shared["backend"], dashboard=dashboard)
    settings = shared["settings"].choosing(method=shared["method"], release=shared["release"])
    area, size = locate(**{n: shared[n] for n in _AREA}, reference=reference, offline=offline)
    if inputs:
        job = Job.plan(inputs, area, settings, shard, shared["terms"])
    else:
        access = ArchiveAccess.of(*(shared[name] for name in ARCHIVE))
        order = StarOrder.of(area, size, settings, access, shared["terms"])
        if dry_run and order.kept(store) is None:
            ra, dec, radius = order.cone
            console.out.print(
                f"To fetch: the stars within {radius:g}° of RA {ra:g}°, Dec {dec:+g}°"
            )
            return
        with console.progress_bar() as progress:
            job = order.plan(store, shard, replace(compute, progress=progress), console.err.print)
    if dry_run:
        print_estimate(job, store, compute.workers)
        return
    with console.progress_bar() as progress:
        succeeded = job.run(store, replace(compute, progress=progress))
    print_run(run := gaiaphase.Run(out))
    if report and (run.complete or job.shard.total == 1):
        _report(run, inputs, reference, offline)
    elif report:
        console.err.print("No report yet: the shard that completes the run writes it.")
    if not succeeded:
        raise typer.Exit(1)


def _report(run: "Run", inputs: Texts, reference: Path | None, offline: bool) -> None:
    from gaiaphase.catalog.storage import is_url
    from gaiaphase.cli.listing import print_target_list
    from gaiaphase.cli.results import print_known, print_lists
    from gaiaphase.report.after_search import default_lists

    # A run does not record all of an address, so a remote input is given again.
    remote = inputs if inputs and any(map(is_url, inputs)) else None
    try:
        print_known(lists := default_lists(run, reference, offline=offline))
        print_target_list(lists)
        print_lists(lists)
        page = console.watched(gaiaphase.write_report, run, inputs=remote)
    except GaiaphaseError:
        console.err.print(f"The search is saved in {run.path}, but its report was not written.")
        raise
    console.out.print(f"Report: {page}")


def reduce(run: options.RunArgument) -> None:
    """Merge the batches that a run has saved so far, and write its results again."""
    from gaiaphase.cli.results import print_run

    print_run(merged := gaiaphase.reduce(run))
    if not merged.complete:
        raise typer.Exit(1)


@takes("method", workers=2)
def demo(out: Out = Path("gaiaphase-demo"), **shared: Shared) -> None:
    """Plant dwarfs and a stream in a synthetic sky, find them, measure one, and report."""
    from gaiaphase.cli.listing import print_target_list
    from gaiaphase.cli.measure_command import print_measurements
    from gaiaphase.cli.results import print_lists, print_planted, print_run
    from gaiaphase.report import demo as steps

    run, pairs = console.watched(steps.run_demo, out, **shared)
    print_run(run)
    print_planted(pairs)
    if run.settings.method == "likelihood":
        number = steps.found_stream(run)
        console.out.print(f"The planted stream is {f'stream {number}' if number else 'missed'}.")
    console.out.print("\nMeasuring the dwarf with the fewest stars, at its known place:")
    print_measurements(measured := steps.measure_dwarf(run))
    console.out.print(f"Its page: {gaiaphase.write_report(measured)}")
    console.out.print(f"\n{steps.SYNTHETIC}")
    print_target_list(lists := steps.synthetic_lists(run))
    print_lists(lists, caveats=False)
    console.out.print(f"Report: {console.watched(gaiaphase.write_report, run, top=6)}")
    if not run.complete:
        raise typer.Exit(1)
