"""`gaiaphase sensitivity`, and the options that it shares with `calibrate` and `validate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from gaiaphase.cli import console, options
from gaiaphase.errors import InputError

if TYPE_CHECKING:
    from gaiaphase.analysis.sensitivity import Sensitivity

Background = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="BACKGROUND",
        help="Table files, or a HATS folder or URL. With none, the fields are synthetic.",
    ),
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
Mocks = Annotated[int, typer.Option(metavar="N", help="How many; more extends a finished run.")]
Fields = Annotated[int, typer.Option(metavar="N", help="The most host fields to use.")]
Radius = Annotated[float | None, typer.Option(metavar="DEG", help="Take fields from this cone.")]
MinLatitude = Annotated[
    float,
    typer.Option(metavar="DEG", help="Leave out fields with |b| below this."),
]
Release = Annotated[
    Literal["dr2", "edr3", "dr3"] | None,
    typer.Option(help="The Gaia release, if the background does not say; synthetic fields: dr3."),
]
Ranges = Annotated[
    list[str] | None,
    typer.Option("--range", metavar="NAME=LOW:HIGH", help="Of the mocks: --range distance=30:120."),
]
Isochrone = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A PARSEC file, for the mocks' stars.")
]
Seed = Annotated[int, typer.Option(metavar="N", help="The same seed gives the same rows.")]
MinSigmaW = Annotated[
    float | None,
    typer.Option(metavar="X", help="The cut of the paper's method.  [default: 9; 10 from EDR3]"),
]
MinSigmaP = Annotated[float, typer.Option(metavar="X", help="The cut of the paper's method.")]
MaxPField = Annotated[
    float, typer.Option(metavar="P", help="The likelihood's cut; 3e-5 is one false alarm a sky.")
]


def sensitivity(
    out: Out,
    background: Background = None,
    mocks: Mocks = 6000,
    fields: Fields = 28,
    ra: options.Ra = None,
    dec: options.Dec = None,
    radius: Radius = None,
    min_latitude: MinLatitude = 10.0,
    method: options.Method = None,
    release: Release = None,
    ranges: Ranges = None,
    isochrone: Isochrone = None,
    min_sigma_w: MinSigmaW = None,
    min_sigma_p: MinSigmaP = 8.0,
    max_p_field: MaxPField = 3e-5,
    seed: Seed = 0,
    backend: options.Backend = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    config: options.Config = None,
    changes: options.Changes = None,
    columns: options.Columns = None,
) -> None:
    """Inject mock dwarfs and fit the search's selection function. The same command resumes."""
    settings, limits = options.load_settings(config, changes, columns), parse_ranges(ranges)

    from gaiaphase.analysis.sensitivity import sensitivity as measure

    with console.progress_bar() as progress:
        result = measure(
            background or None,
            out,
            mocks=mocks,
            fields=fields,
            ra=ra,
            dec=dec,
            radius=radius,
            min_latitude=min_latitude,
            method=method,
            settings=settings,
            release=release,
            ranges=limits,
            isochrone=isochrone,
            min_sigma_w=min_sigma_w,
            min_sigma_p=min_sigma_p,
            max_p_field=max_p_field,
            seed=seed,
            backend=backend,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    _print(result)
    written = "mocks.parquet and efficiency.ecsv"
    if result.has_selection:
        from gaiaphase.report.recovery import plot_sensitivity, save

        save(plot_sensitivity(result), result.path / "sensitivity.png")
        written = "mocks.parquet, efficiency.ecsv, selection.json and sensitivity.png"
    console.out.print(f"Wrote {written} in {result.path}")


def parse_ranges(items: list[str] | None) -> dict[str, tuple[float, float]]:
    """The values of `--range`."""
    ranges = {}
    for item in items or []:
        name, _, ends = item.partition("=")
        try:
            low, high = map(float, ends.split(":"))
        except ValueError:
            raise InputError(f"--range {item}: expected NAME=LOW:HIGH") from None
        ranges[name.strip()] = low, high
    return ranges


def _print(result: "Sensitivity") -> None:
    mocks, density = result.mocks, result.fields["density"]
    edges = [0, 5, 10, 20, 50, 100, 300]
    rows = []
    for low, high in zip(edges, [*edges[1:], None], strict=True):
        own = mocks[(mocks["n_observed"] >= low) & (mocks["n_observed"] < (high or float("inf")))]
        if len(own):
            shares = (f"{own[name].mean():.0%}" for name in ("detected", "recovered"))
            rows.append([f"{low}-{high - 1}" if high else f"{low}+", f"{len(own):,}", *shares])
    console.print_table(["stars", "mocks", "detected", "recovered"], rows)
    console.out.print(
        f"Fields: {len(density):,}, of {density.min():,.0f} to {density.max():,.0f} stars when "
        f"whole; {(result.fields['n_significant'] > 0).sum()} hold a significant clump of their own"
    )
    console.out.print(f"Recovered: {mocks['recovered'].sum():,} of {len(mocks):,}, at {result.cut}")
    console.out.print(
        f"Chance rate: {mocks['chance'].mean():.2%} ({mocks['chance'].sum():,} mocks had a "
        "significant match before injection, and do not count)"
    )
