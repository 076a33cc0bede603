"""`gaiaphase fetch`."""

from pathlib import Path
from typing import Annotated

import typer

from gaiaphase.cli import console
from gaiaphase.cli.options import Changes, Config, Dec, Ra, Reference, Target, load_settings


def fetch(
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE", help="The table to write: .parquet, .fits, .ecsv, .vot, .csv."
        ),
    ],
    target: Target = None,
    ra: Ra = None,
    dec: Dec = None,
    radius: Annotated[
        float | None,
        typer.Option(metavar="DEG", help="Radius of the cone. The default covers one field."),
    ] = None,
    release: Annotated[
        str | None, typer.Option(metavar="dr2|edr3|dr3", help="Gaia release; dr3 by default.")
    ] = None,
    rr_lyrae: Annotated[
        bool,
        typer.Option(
            "--rr-lyrae", help="Only RR Lyrae, for select; the whole sky's if there is no position."
        ),
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an existing file.")
    ] = False,
    config: Config = None,
    changes: Changes = None,
    reference: Reference = None,
    tap_url: Annotated[
        str | None, typer.Option(metavar="URL", help="A TAP service to use in place of ESA's.")
    ] = None,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="How long to wait for the archive in all.")
    ] = 1800,
) -> None:
    """Download the stars of a field from the Gaia archive."""
    from gaiaphase.catalog import archive

    stars = archive.fetch(
        target=target,
        ra=ra,
        dec=dec,
        radius=radius,
        release=release,
        rr_lyrae=rr_lyrae,
        out=out,
        overwrite=overwrite,
        settings=load_settings(config, changes),
        reference=reference,
        tap_url=tap_url,
        timeout=timeout,
        report=console.err.print,
    )
    console.out.print(f"Wrote {len(stars):,} stars to {out}")
