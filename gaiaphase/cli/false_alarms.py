"""`gaiaphase false-alarms`."""

from pathlib import Path
from typing import Annotated

import typer

from gaiaphase.cli import console, options


def false_alarms(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The calibration to write, as JSON.")],
    inputs: Annotated[
        list[str] | None,
        typer.Argument(metavar="[INPUT...]", help="Table files, or a HATS folder or URL."),
    ] = None,
    fields: Annotated[int, typer.Option(metavar="N", help="How many fields to search.")] = 4000,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same file.")] = 0,
    min_latitude: Annotated[
        float, typer.Option(metavar="DEG", help="Leave out the input's fields with |b| below this.")
    ] = 0.0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    config: options.Config = None,
    changes: options.Changes = None,
    columns: options.Columns = None,
) -> None:
    """Rebuild the calibration of p_field from fields that hold no dwarf.

    The fields are those of INPUT, scrambled, or synthetic ones if there is no INPUT.
    """
    from gaiaphase.analysis import false_alarms as rebuild

    settings = options.load_settings(config, changes, columns)
    with console.progress_bar() as progress:
        calibration = rebuild.false_alarms(
            out,
            inputs or None,
            fields=fields,
            seed=seed,
            min_latitude=min_latitude,
            settings=settings,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    rows = [[name, f"{tail.fields:,}"] for name, tail in calibration.tails.items()]
    console.print_table(["columns", "fields"], rows, left=("columns",))
    console.out.print(f"Wrote {out}. Search with --set likelihood.calibration={out}")
