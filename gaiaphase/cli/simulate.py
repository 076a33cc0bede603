"""`gaiaphase simulate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from gaiaphase.cli import console
from gaiaphase.cli.options import Dec, Ra, Scheduler, Workers
from gaiaphase.errors import InputError

if TYPE_CHECKING:
    from gaiaphase.stellar.survey import Release


def simulate(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the HATS catalogue.")],
    ra: Ra = None,
    dec: Dec = None,
    radius: Annotated[float | None, typer.Option(metavar="DEG", help="Radius of a patch.")] = None,
    dwarfs: Annotated[
        int | None, typer.Option(metavar="N", help="Plant N random dwarfs.  [default: 0]")
    ] = None,
    plant: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Plant the dwarfs of a CSV or ECSV table.")
    ] = None,
    min_density: Annotated[
        float, typer.Option(metavar="N", help="Stars per field at the Galactic poles.")
    ] = 1500,
    max_density: Annotated[
        float, typer.Option(metavar="N", help="Stars per field in the Galactic plane.")
    ] = 100_000,
    release: Annotated[
        str, typer.Option(metavar="dr2|edr3|dr3", help="Whose errors and depth the stars get.")
    ] = "dr3",
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same sky.")] = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Write a synthetic sky with planted dwarfs, as a HATS catalogue.

    Give --ra, --dec and --radius for a patch. With none of them the whole sphere is filled.
    """
    if dwarfs is not None and plant is not None:
        raise InputError("--dwarfs and --plant: give one or the other")

    from gaiaphase.mocks import simulation
    from gaiaphase.mocks.dwarf_tables import read_dwarfs

    with console.progress_bar() as progress:
        truth = simulation.simulate(
            out,
            ra=ra,
            dec=dec,
            radius=radius,
            dwarfs=read_dwarfs(plant) if plant else dwarfs or 0,
            min_density=min_density,
            max_density=max_density,
            release=cast("Release", release.lower()),
            seed=seed,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    console.out.print(f"Wrote {truth.meta['n_stars']:,} stars to {out}")
    console.out.print(
        f"Planted dwarfs: {len(truth):,}, with {truth['n_observed'].sum():,} stars; "
        f"see {out / simulation.TRUTH}"
    )
