"""`gaiaphase validate`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gaiaphase.cli import console, options
from gaiaphase.cli import sensitivity as shared

if TYPE_CHECKING:
    from astropy.table import Table

_SHOWN = {
    "m_v": ("m_v", ".1f"),
    "ts": ("ts", ".1f"),
    "p_field": ("p_field", ".1e"),
    "sigma_w": ("sigma_w", ".1f"),
    "sigma_p": ("sigma_p", ".1f"),
    "n_stars": ("n_stars", ",d"),
    "pmra_residual": ("d_pmra", "+.2f"),
    "pmdec_residual": ("d_pmdec", "+.2f"),
    "chance": ("chance", ".0%"),
}


def validate(
    inputs: Annotated[
        list[str], typer.Argument(metavar="INPUT...", help="Table files, or a HATS folder or URL.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A folder for validation.ecsv.")
    ] = None,
    method: options.Method = None,
    min_sigma_w: shared.MinSigmaW = None,
    min_sigma_p: shared.MinSigmaP = 8.0,
    max_p_field: shared.MaxPField = 3e-5,
    reference: options.Reference = None,
    backend: options.Backend = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    config: options.Config = None,
    changes: options.Changes = None,
    columns: options.Columns = None,
) -> None:
    """Search for the known satellites that the input covers, and compare their motions."""
    settings = options.load_settings(config, changes, columns)

    from gaiaphase.analysis import validation

    with console.progress_bar() as progress:
        table = validation.validate(
            inputs,
            out,
            method=method,
            settings=settings,
            min_sigma_w=min_sigma_w,
            min_sigma_p=min_sigma_p,
            max_p_field=max_p_field,
            reference=reference,
            backend=backend,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    shown = {name: how for name, how in _SHOWN.items() if name in table.colnames}
    rows = [
        [
            row["name"],
            row["status"],
            *(
                "-" if math.isnan(row[n]) else format(row[n], spec)
                for n, (_, spec) in shown.items()
            ),
        ]
        for row in table
    ]
    heads = ["name", "status", *(head for head, _ in shown.values())]
    console.print_table(heads, rows, left=("name", "status"))
    counts = ", ".join(f"{(table['status'] == s).sum()} {s}" for s in validation.STATUSES)
    console.out.print(f"Satellites: {counts}; high is {table.meta['cut']}")
    high = table[table["status"] == validation.HIGH]
    _print_residuals(high, "", "the Local Volume Database")
    _print_residuals(high, "_fritz", "Fritz et al. 2018")
    if out:
        console.out.print(f"Wrote {out / validation.TABLE}")


def _print_residuals(table: "Table", suffix: str, source: str) -> None:
    table = table[[not math.isnan(value) for value in table[f"pmra_residual{suffix}"]]]
    if len(table) > 1:
        columns = {name: table[f"{name}_residual{suffix}"] for name in ("pmra", "pmdec")}
        parts = (f"{n} {c.mean():+.2f} ± {c.std(ddof=1):.2f}" for n, c in columns.items())
        console.out.print(f"Motions less {source} ({len(table)} high): {', '.join(parts)} mas/yr")
