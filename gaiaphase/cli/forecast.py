"""`gaiaphase forecast`."""

from pathlib import Path
from typing import Annotated

import typer

from gaiaphase.cli import console
from gaiaphase.cli.sensitivity import Seed
from gaiaphase.errors import InputError


def forecast(
    sensitivity: Annotated[
        Path, typer.Argument(metavar="SENSITIVITY", help="The folder of a sensitivity run.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A folder for forecast.ecsv.")
    ] = None,
    run: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Take area and densities from this search.")
    ] = None,
    min_latitude: Annotated[
        float, typer.Option(metavar="DEG", help="Count nothing with |b| below this.")
    ] = 20.0,
    known_m_v: Annotated[
        float, typer.Option(metavar="MAG", help="Brighter satellites are not new anywhere.")
    ] = -8.0,
    census: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Change the population: --census total=150."),
    ] = None,
    seed: Seed = 0,
) -> None:
    """Expect how many new satellites a search finds, inside PS1 and outside both PS1 and DES."""
    changes = {}
    for item in census or []:
        name, _, value = item.partition("=")
        try:
            changes[name.strip()] = float(value)
        except ValueError:
            raise InputError(f"--census {item}: expected NAME=NUMBER") from None

    from gaiaphase.analysis.forecast import TABLE
    from gaiaphase.analysis.forecast import forecast as expect

    table = expect(
        sensitivity,
        out,
        run=run,
        min_latitude=min_latitude,
        known_m_v=known_m_v,
        census=changes,
        seed=seed,
    )
    rows = [
        [
            row["region"],
            *(f"{row[name]:.1f}" for name in ("satellites", "found", "new")),
            f"{row['new_low']:.1f}-{row['new_high']:.1f}",
            f"{row['count_low']}-{row['count_high']}",
        ]
        for row in table
    ]
    heads = ["region", "satellites", "found", "new", "68% of mean", "68% of count"]
    console.print_table(heads, rows, left=("region",))
    console.out.print(f"At |b| > {min_latitude:g} degrees outside DES, with {table.meta['cut']}")
    if out:
        console.out.print(f"Wrote {out / TABLE}")
