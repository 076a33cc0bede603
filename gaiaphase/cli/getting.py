"""The commands that get stars: `fetch`, `ingest` and `simulate`."""

from pathlib import Path
from typing import Annotated

import typer

import gaiaphase
from gaiaphase.cli import console
from gaiaphase.cli.options import ARCHIVE, CLUSTER, CONE, SETTINGS, Shared, option, takes
from gaiaphase.errors import InputError
from gaiaphase.releases import DEFAULT_RELEASE


@takes("target", *CONE, "min_latitude", "release", "config", "changes", "reference", *ARCHIVE)
def fetch(
    out: Annotated[
        str,
        option("FILE|DIR", "A table (.parquet, .fits, .ecsv, .vot, .csv), or a folder for HATS."),
    ],
    all_sky: Annotated[bool, option("", "The whole sky, into a folder.", "--all-sky")] = False,
    rr_lyrae: Annotated[bool, option("", "Only RR Lyrae, for select.", "--rr-lyrae")] = False,
    overwrite: Annotated[bool, option("", "Replace an existing file.", "--overwrite")] = False,
    **shared: Shared,
) -> None:
    """Download stars from the Gaia archive. The same command resumes.

    The default radius covers one field. A folder takes any area. RR Lyrae with no position are
    those of the whole sky.
    """
    from gaiaphase.ingestion.receipts import IngestSummary

    shared |= {"rr_lyrae": rr_lyrae, "overwrite": overwrite}
    got = console.watched(
        gaiaphase.fetch, out=out, all_sky=all_sky, report=console.err.print, **shared
    )
    stars = got.stars if isinstance(got, IngestSummary) else len(got)
    console.out.print(f"Wrote {stars:,} stars to {Path(out)}")


@takes(*SETTINGS, *CLUSTER)
def ingest(
    inputs: Annotated[
        list[str], typer.Argument(help="Tables, folders of them, or HATS catalogues.")
    ],
    out: Annotated[str, option("DIR", "The folder of the new catalogue.")],
    **shared: Shared,
) -> None:
    """Make a slim HATS catalogue of the stars that pass the cuts. The same command resumes."""
    summary, settings = console.watched(gaiaphase.ingest, inputs, out, **shared), shared["settings"]
    for count, what in (
        (summary.rows_read, "rows read"),
        (summary.incomplete, "lack a position, proper motion or parallax"),
        (summary.motion, f"fail cuts.max_pm = {settings.cuts.max_pm:g}"),
        (summary.parallax, f"fail cuts.parallax_sigma = {settings.cuts.parallax_sigma:g}"),
        (summary.repeated, "repeat another row"),
        (summary.stars, f"stars are in {Path(out)}, in {summary.partitions:,} partitions"),
    ):
        console.out.print(f"{count:>{len(f'{summary.rows_read:,}')},} {what}")


@takes(*CONE, "seed", *CLUSTER, release=DEFAULT_RELEASE)
def simulate(
    out: Annotated[Path, option("DIR", "Folder for the HATS catalogue.")],
    dwarfs: Annotated[int | None, option("N", "Plant N random dwarfs.  [default: 0]")] = None,
    plant: Annotated[Path | None, option("FILE", "Plant the dwarfs of a table.")] = None,
    streams: Annotated[int | None, option("N", "Plant N random streams.  [default: 0]")] = None,
    plant_streams: Annotated[Path | None, option("FILE", "Plant the streams of a table.")] = None,
    min_density: Annotated[float, option("N", "Stars per field at the Galactic poles.")] = 1500,
    max_density: Annotated[float, option("N", "Stars per field in the Galactic plane.")] = 100_000,
    **shared: Shared,
) -> None:
    """Write a synthetic sky with planted dwarfs and streams, as a HATS catalogue.

    Give --ra, --dec and --radius for a patch. With none of them the whole sphere is filled.
    """
    if dwarfs is not None and plant is not None:
        raise InputError("--dwarfs and --plant: give one or the other")
    if streams is not None and plant_streams is not None:
        raise InputError("--streams and --plant-streams: give one or the other")
    from gaiaphase.mocks.dwarf_tables import read_dwarfs, read_streams
    from gaiaphase.mocks.simulation import TRUTH, TRUTH_STREAMS

    shared |= {"min_density": min_density, "max_density": max_density}
    shared["dwarfs"] = read_dwarfs(plant) if plant else dwarfs or 0
    shared["streams"] = read_streams(plant_streams) if plant_streams else streams or 0
    truth = console.watched(gaiaphase.simulate, out, **shared)
    console.out.print(f"Wrote {truth.meta['n_stars']:,} stars to {out}")
    planted = f"{len(truth):,}, with {truth['n_observed'].sum():,} stars"
    console.out.print(f"Planted dwarfs: {planted}; see {out / TRUTH}")
    if shared["streams"]:
        console.out.print(f"Planted streams: see {out / TRUTH_STREAMS}")
