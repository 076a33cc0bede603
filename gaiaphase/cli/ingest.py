"""`gaiaphase ingest`."""

from pathlib import Path
from typing import Annotated

import typer

from gaiaphase.cli import console, options


def ingest(
    inputs: Annotated[
        list[str],
        typer.Argument(
            metavar="INPUT...", help="Table files, folders of them, or HATS folders or URLs."
        ),
    ],
    out: Annotated[str, typer.Option(metavar="DIR", help="The folder of the new catalogue.")],
    config: options.Config = None,
    changes: options.Changes = None,
    columns: options.Columns = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Make a slim HATS catalogue of the stars that pass the cuts. The same command resumes."""
    from gaiaphase.ingestion.ingest import ingest as run

    settings = options.load_settings(config, changes, columns)
    with console.progress_bar() as progress:
        summary = run(
            inputs, out, settings=settings, workers=workers, scheduler=scheduler, progress=progress
        )
    for count, what in (
        (summary.rows_read, "rows read"),
        (summary.incomplete, "lack a position, proper motion or parallax"),
        (summary.motion, f"fail cuts.max_pm = {settings.cuts.max_pm:g}"),
        (summary.parallax, f"fail cuts.parallax_sigma = {settings.cuts.parallax_sigma:g}"),
        (summary.repeated, "repeat another row"),
        (summary.stars, f"stars are in {Path(out)}, in {summary.partitions:,} partitions"),
    ):
        console.out.print(f"{count:>{len(f'{summary.rows_read:,}')},} {what}")
