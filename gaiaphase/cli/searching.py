"""The commands that search: `search`, `reduce` and `demo`."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

import gaiaphase
from gaiaphase.cli import console, options
from gaiaphase.cli.options import CLUSTER, CONE, SETTINGS, Out, Shared, option, takes


@takes("target", *CONE, "min_latitude", "method", "backend", *CLUSTER, *SETTINGS, "reference")
def search(
    inputs: options.InputsArgument,
    out: Annotated[Path, option("DIR", "The run folder.")],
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
    that cover the cone. With no position, all that the input covers is searched.
    """
    from gaiaphase.cli.results import print_estimate, print_run
    from gaiaphase.compute.driver import Compute
    from gaiaphase.pipeline.job import Job
    from gaiaphase.pipeline.plan import make_area
    from gaiaphase.pipeline.store import RunStore

    shared["scheduler"], settings = scheduler_file or shared["scheduler"], shared.pop("settings")
    where = {name: shared.pop(name) for name in ("backend", *CLUSTER)}
    compute, method = Compute(dashboard=dashboard, **where), shared.pop("method")
    job = Job.plan(inputs, make_area(**shared), settings.choosing(method=method), shard)
    if dry_run:
        print_estimate(job, RunStore(out), compute.workers)
        return
    with console.progress_bar() as progress:
        succeeded = job.run(RunStore(out), replace(compute, progress=progress))
    print_run(gaiaphase.Run(out))
    if not succeeded:
        raise typer.Exit(1)


def reduce(run: options.RunArgument) -> None:
    """Merge the batches that a run has saved so far, and write its results again."""
    from gaiaphase.cli.results import print_run

    print_run(merged := gaiaphase.reduce(run))
    if not merged.complete:
        raise typer.Exit(1)


@takes("method", workers=2)
def demo(out: Out = Path("gaiaphase-demo"), **shared: Shared) -> None:
    """Plant dwarfs in a synthetic sky, search it, print found beside planted, and report."""
    from gaiaphase.analysis.demo import run_demo
    from gaiaphase.cli.results import print_lists, print_run
    from gaiaphase.lists.rules import KNOWN

    run, pairs = console.watched(run_demo, out, **shared)
    print_run(run)
    rows = []
    for number, (dwarf, found) in enumerate(pairs, 1):
        rows.append({"dwarf": number, "": "planted", **dwarf})
        rows.append({"": "found", **found} if found else {"": "missed"})
    console.out.print()
    names = ["dwarf", "", "ra", "dec", "pmra", "pmdec", "n_stars", "candidate_id"]
    console.print_rows(rows, names, candidate_id="candidate")
    count = sum(found is not None for _, found in pairs)
    console.out.print(f"Found {count} of {len(pairs)} planted dwarfs.")
    console.out.print("\nThe sky is synthetic, so no catalogue of the real one is used.")
    with warnings.catch_warnings(), console.progress_bar() as progress:
        # The lines of print_lists say the same.
        warnings.filterwarnings("ignore", "Cuts NOT APPLIED")
        skipped = [*KNOWN, "sagittarius", "published", "dust"]
        lists = gaiaphase.make_lists(run, rules={"skip": skipped})
        page = gaiaphase.write_report(run, top=6, progress=progress)
    print_lists(lists)
    console.out.print(f"Report: {page}")
    if not run.complete:
        raise typer.Exit(1)
