"""The commands that search: `search`, `reduce` and `demo`."""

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
    """Plant dwarfs and a stream in a synthetic sky, find them, measure one, and report."""
    from gaiaphase.analysis.demo import found_stream, run_demo
    from gaiaphase.cli.measure_command import print_measurements
    from gaiaphase.cli.results import print_lists, print_planted, print_run
    from gaiaphase.report import demo_steps

    run, pairs = console.watched(run_demo, out, **shared)
    print_run(run)
    print_planted(pairs)
    if run.settings.method == "likelihood":
        number = found_stream(run)
        console.out.print(f"The planted stream is {f'stream {number}' if number else 'missed'}.")
    console.out.print("\nMeasuring the dwarf with the fewest stars, at its known place:")
    print_measurements(measured := demo_steps.measure_dwarf(run))
    console.out.print(f"Its page: {gaiaphase.write_report(measured)}")
    console.out.print(f"\n{demo_steps.SYNTHETIC}")
    print_lists(demo_steps.synthetic_lists(run), caveats=False)
    console.out.print(f"Report: {console.watched(gaiaphase.write_report, run, top=6)}")
    if not run.complete:
        raise typer.Exit(1)
