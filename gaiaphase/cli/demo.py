"""`gaiaphase demo`."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from gaiaphase.cli import console, options


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to work in.")] = Path(
        "gaiaphase-demo"
    ),
    method: options.Method = None,
    workers: options.Workers = 2,
) -> None:
    """Plant dwarfs in a synthetic sky, search it, print found beside planted, and report."""
    from gaiaphase.analysis.demo import run_demo
    from gaiaphase.cli.results import print_run
    from gaiaphase.cli.select import print_lists
    from gaiaphase.lists.make import make_lists
    from gaiaphase.lists.rules import KNOWN
    from gaiaphase.report.page import write_report

    with console.progress_bar() as progress:
        run, pairs = run_demo(out, method=method, workers=workers, progress=progress)
    print_run(run)
    rows = []
    for number, (dwarf, found) in enumerate(pairs, 1):
        rows.append([str(number), "planted", *_cells(dwarf), ""])
        rows.append(
            ["", "found", *_cells(found), f"{found['candidate_id']:.0f}"]
            if found
            else ["", "missed", *[""] * 6]
        )
    console.out.print()
    heads = ["dwarf", "", "ra", "dec", "pmra", "pmdec", "n_stars", "candidate"]
    console.print_table(heads, rows, left=("",))
    count = sum(found is not None for _, found in pairs)
    console.out.print(f"Found {count} of {len(pairs)} planted dwarfs.")
    console.out.print("\nThe sky is synthetic, so no catalogue of the real one is used.")
    with warnings.catch_warnings(), console.progress_bar() as progress:
        # The lines of print_lists say the same.
        warnings.filterwarnings("ignore", "Cuts NOT APPLIED")
        lists = make_lists(run, rules={"skip": [*KNOWN, "sagittarius", "published", "dust"]})
        page = write_report(run, top=6, progress=progress)
    print_lists(lists)
    console.out.print(f"Report: {page}")
    if not run.complete:
        raise typer.Exit(1)


def _cells(row: dict[str, float]) -> list[str]:
    return [
        f"{row['ra']:.3f}",
        f"{row['dec']:+.3f}",
        f"{row['pmra']:+.2f}",
        f"{row['pmdec']:+.2f}",
        f"{row['n_stars']:.0f}",
    ]
