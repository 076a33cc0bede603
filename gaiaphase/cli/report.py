"""`gaiaphase report`."""

from typing import Annotated

import typer

from gaiaphase.cli import console, options


def report(
    run: options.RunFolder,
    top: Annotated[int, typer.Option(metavar="N", help="How many candidates get a figure.")] = 20,
    inputs: Annotated[
        list[str] | None,
        typer.Option(
            "--input", metavar="INPUT", help="What was searched, if moved or remote; repeatable."
        ),
    ] = None,
    members_only: Annotated[
        bool, typer.Option("--members-only", help="Draw no field stars, and so read no input.")
    ] = False,
    reference: options.Reference = None,
) -> None:
    """Write a page with maps, tables and figures that works offline: RUN/report/index.html."""
    from gaiaphase.report.page import write_report

    with console.progress_bar() as progress:
        path = write_report(
            run,
            top=top,
            inputs=inputs or None,
            members_only=members_only,
            reference=reference,
            progress=progress,
        )
    console.out.print(f"Report: {path}")
