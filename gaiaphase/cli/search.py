"""`gaiaphase search` and `gaiaphase reduce`."""

from pathlib import Path
from typing import Annotated

import typer

from gaiaphase.cli import console, options


def search(
    inputs: Annotated[
        list[str], typer.Argument(metavar="INPUT...", help="Table files, or a HATS folder or URL.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The run folder.")],
    ra: options.Ra = None,
    dec: options.Dec = None,
    target: options.Target = None,
    radius: Annotated[
        float | None,
        typer.Option(metavar="DEG", help="Search the tiling's fields that cover this cone."),
    ] = None,
    min_latitude: Annotated[
        float, typer.Option(metavar="DEG", help="Leave out fields with |b| below this.")
    ] = 0.0,
    method: options.Method = None,
    backend: options.Backend = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    scheduler_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The scheduler file of a running cluster.")
    ] = None,
    dashboard: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="A local cluster's dashboard; 127.0.0.1:8787."),
    ] = None,
    shard: Annotated[
        str | None, typer.Option(metavar="I/N", help="Search one of N shares, for job arrays.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print fields, bytes and time; write nothing.")
    ] = False,
    config: options.Config = None,
    changes: options.Changes = None,
    columns: options.Columns = None,
    reference: options.Reference = None,
) -> None:
    """Search Gaia stars for dwarf galaxies. The same command resumes.

    A position alone searches one field centred there. With no position, all that the input
    covers is searched.
    """
    from gaiaphase.cli import results
    from gaiaphase.pipeline.job import Job
    from gaiaphase.pipeline.position import make_area
    from gaiaphase.pipeline.run import Run

    settings = options.load_settings(config, changes, columns)
    area = make_area(ra, dec, target, radius, min_latitude, reference)
    job, out = Job.plan(inputs, area, settings, method, shard), out.expanduser()
    if dry_run:
        results.print_estimate(job, out, workers)
        return
    with console.progress_bar() as progress:
        failed = job.run(
            out,
            backend=backend,
            workers=workers,
            scheduler=scheduler_file or scheduler,
            dashboard=dashboard,
            progress=progress,
        )
    results.print_run(Run(out))
    if failed:
        raise typer.Exit(1)


def reduce(run: options.RunFolder) -> None:
    """Merge the batches that a run has saved so far, and write its results again."""
    from gaiaphase.cli import results
    from gaiaphase.pipeline.run import reduce as reduce_folder

    merged = reduce_folder(run)
    results.print_run(merged)
    if not merged.complete:
        raise typer.Exit(1)
