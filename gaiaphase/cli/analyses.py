"""The commands that test a search: on mock dwarfs, on known ones, and on empty fields."""

import math
from pathlib import Path
from typing import Annotated

import gaiaphase
from gaiaphase.cli import console
from gaiaphase.cli.options import (
    CLUSTER,
    CONE,
    SETTINGS,
    SIGNIFICANCE,
    BackgroundArgument,
    InputsArgument,
    Out,
    Shared,
    Texts,
    argument,
    option,
    pairs,
    takes,
)
from gaiaphase.folders import write_file
from gaiaphase.settings import MIN_HOST_LATITUDE, MIN_LATITUDE

_SHOWN = {"m_v": ".1f", "ts": ".1f", "p_field": ".1e", "sigma_w": ".1f", "sigma_p": ".1f"}
_SHOWN |= {"n_stars": ",d", "pmra_residual": "+.2f", "pmdec_residual": "+.2f", "chance": ".0%"}
_INJECTION = (
    "fields",
    *CONE,
    "release",
    "ranges",
    "isochrone",
    "seed",
    "backend",
    *CLUSTER,
    *SETTINGS,
)


@takes("mocks", "method", *SIGNIFICANCE, *_INJECTION, min_latitude=MIN_HOST_LATITUDE)
def sensitivity(out: Out, background: BackgroundArgument = None, **shared: Shared) -> None:
    """Inject mock dwarfs and fit the search's selection function. The same command resumes."""
    result = console.watched(gaiaphase.sensitivity, background or None, out, **shared)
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
    written = "mocks.parquet and efficiency.ecsv"
    if result.has_selection:
        from gaiaphase.report.recovery import plot_sensitivity

        write_file(result.path / "sensitivity.png", plot_sensitivity(result).png())
        written = "mocks.parquet, efficiency.ecsv, selection.json and sensitivity.png"
    console.out.print(f"Wrote {written} in {result.path}")


@takes(*_INJECTION, mocks=3000, min_latitude=MIN_HOST_LATITUDE)
def calibrate(out: Out, background: BackgroundArgument = None, **shared: Shared) -> None:
    """Refit n(N) of the paper's method to mock dwarfs. The same command resumes."""
    import numpy as np

    from gaiaphase.analysis import calibration
    from gaiaphase.report.recovery import plot_calibration

    out, settings = out.expanduser(), shared["settings"]
    table = console.watched(gaiaphase.calibrate, background or None, out, **shared)
    write_file(out / "calibration.png", plot_calibration(table).png())
    formats = {"density": ",.0f", "n_mocks": ",d"} | dict.fromkeys(table.colnames[2:], ".2f")
    rows = [[format(row[name], spec) for name, spec in formats.items()] for row in table]
    console.print_table(list(formats), rows)
    fit = table.meta
    slope = "(not fitted)" if fit["n_slope_error"] is None else f"± {fit['n_slope_error']:.2f}"
    console.out.print(
        f"From {fit['n_mocks']:,} mocks: n_intercept = {fit['n_intercept']:.2f} ± "
        f"{fit['n_intercept_error']:.2f}, n_slope = {fit['n_slope']:.2f} {slope}"
    )
    logs, rules = np.log10(table["density"].value), settings.detection
    before = np.maximum(rules.n_intercept + rules.n_slope * logs, 1)
    if (gain := (before / np.maximum(table["n_fit"].value, 1)).max()) > 1.1:
        console.err.print(
            f"warning: these settings raise sigma_w up to {gain:.1f} times, for noise as for "
            "dwarfs; at the same thresholds a search will list more false candidates",
            style="yellow",
        )
    console.out.print(f"To use it: gaiaphase search --config {out / calibration.SETTINGS} ...")


@takes("method", *SIGNIFICANCE, "reference", "backend", *CLUSTER, *SETTINGS)
def validate(
    inputs: InputsArgument,
    out: Annotated[Path | None, option("DIR", "A folder for validation.ecsv.")] = None,
    **shared: Shared,
) -> None:
    """Search for the known satellites that the input covers, and compare their motions."""
    from gaiaphase.analysis import validation

    table = console.watched(gaiaphase.validate, inputs, out, **shared)
    shown = {name: spec for name, spec in _SHOWN.items() if name in table.colnames}
    rows = []
    for row in table:
        cells = ("-" if math.isnan(row[n]) else format(row[n], spec) for n, spec in shown.items())
        rows.append([row["name"], row["status"], *cells])
    heads = [f"d_{n.removesuffix('_residual')}" if n.endswith("_residual") else n for n in shown]
    console.print_table(["name", "status", *heads], rows, left=("name", "status"))
    counts = ", ".join(f"{(table['status'] == s).sum()} {s}" for s in validation.STATUSES)
    console.out.print(f"Satellites: {counts}; high is {table.meta['cut']}")
    high = table[table["status"] == validation.HIGH]
    for suffix, source in (("", "the Local Volume Database"), ("_fritz", "Fritz et al. 2018")):
        own = high[[not math.isnan(value) for value in high[f"pmra_residual{suffix}"]]]
        if len(own) > 1:
            columns = {name: own[f"{name}_residual{suffix}"] for name in ("pmra", "pmdec")}
            parts = (f"{n} {c.mean():+.2f} ± {c.std(ddof=1):.2f}" for n, c in columns.items())
            console.out.print(f"Motions less {source} ({len(own)} high): {', '.join(parts)} mas/yr")
    if out:
        console.out.print(f"Wrote {out / validation.TABLE}")


@takes("seed", min_latitude=MIN_LATITUDE)
def forecast(
    sensitivity: Annotated[Path, argument("SENSITIVITY", "The folder of a sensitivity run.")],
    out: Annotated[Path | None, option("DIR", "A folder for forecast.ecsv.")] = None,
    run: Annotated[Path | None, option("DIR", "Take area and densities from this search.")] = None,
    known_m_v: Annotated[float, option("MAG", "Brighter satellites are not new anywhere.")] = -8.0,
    census: Annotated[Texts, option("NAME=VALUE", "Change the population: total=150.")] = None,
    **shared: Shared,
) -> None:
    """Expect how many new satellites a search finds, inside PS1 and outside both PS1 and DES."""
    changes, min_latitude = dict(pairs("--census", census, "NUMBER", float)), shared["min_latitude"]
    from gaiaphase.analysis.forecast import TABLE

    table = gaiaphase.forecast(
        sensitivity, out, run=run, known_m_v=known_m_v, census=changes, **shared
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


@takes("seed", "min_latitude", *CLUSTER, *SETTINGS, fields=4000)
def false_alarms(
    out: Annotated[Path, option("FILE", "The calibration to write, as JSON.")],
    inputs: BackgroundArgument = None,
    **shared: Shared,
) -> None:
    """Rebuild the calibration of p_field from fields that hold no dwarf.

    The fields are those of INPUT, scrambled, or synthetic ones if there is no INPUT.
    """
    calibration = console.watched(gaiaphase.false_alarms, out, inputs or None, **shared)
    rows = [[name, f"{tail.fields:,}"] for name, tail in calibration.tails.items()]
    console.print_table(["columns", "fields"], rows, left=("columns",))
    console.out.print(f"Wrote {out}. Search with --set likelihood.calibration={out}")
