"""The commands that test a search: on mock dwarfs, on known ones, and on empty fields."""

import math
from pathlib import Path
from typing import Annotated

import typer

import gaiaphase
from gaiaphase.cli import console, options
from gaiaphase.cli.options import CLUSTER, CONE, SETTINGS, Out, Shared, Texts, option, takes
from gaiaphase.limits import MIN_HOST_LATITUDE, MIN_LATITUDE

_SHOWN = ("name", "status", "m_v", "ts", "p_field", "sigma_w", "sigma_p", "n_stars")
_MOCKS = ("fields", *CONE, "release", "ranges", "isochrone", "seed")
_INJECTION = (*_MOCKS, "backend", *CLUSTER, *SETTINGS)


@takes("mocks", "method", *options.SIGNIFICANCE, *_INJECTION, min_latitude=MIN_HOST_LATITUDE)
def sensitivity(out: Out, background: options.BackgroundArgument = None, **shared: Shared) -> None:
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

        plot_sensitivity(result).write(result.path / "sensitivity.png")
        written = "mocks.parquet, efficiency.ecsv, selection.json and sensitivity.png"
    console.out.print(f"Wrote {written} in {result.path}")


@takes(*_INJECTION, mocks=3000, min_latitude=MIN_HOST_LATITUDE)
def calibrate(out: Out, background: options.BackgroundArgument = None, **shared: Shared) -> None:
    """Refit n(N) of the paper's method to mock dwarfs. The same command resumes."""
    import numpy as np

    from gaiaphase.analysis import calibration
    from gaiaphase.report.recovery import plot_calibration

    out, settings = out.expanduser(), shared["settings"]
    table = console.watched(gaiaphase.calibrate, background or None, out, **shared)
    plot_calibration(table).write(out / "calibration.png")
    console.print_rows(map(dict, table), table.colnames)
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


@takes("method", *options.SIGNIFICANCE, "reference", "backend", *CLUSTER, *SETTINGS)
def validate(
    inputs: options.InputsArgument,
    out: Annotated[Path | None, option("DIR", "A folder for validation.ecsv.")] = None,
    **shared: Shared,
) -> None:
    """Search for the known satellites that the input covers, and compare their motions."""
    from gaiaphase.analysis import validation

    table = console.watched(gaiaphase.validate, inputs, out, **shared)
    names = [
        name for name in (*_SHOWN, *validation.RESIDUALS[:2], "chance") if name in table.columns
    ]
    console.print_rows(map(dict, table), names, pmra_residual="d_pmra", pmdec_residual="d_pmdec")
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
    sensitivity: Annotated[Path, typer.Argument(help="The folder of a sensitivity run.")],
    out: Annotated[Path | None, option("DIR", "A folder for forecast.ecsv.")] = None,
    run: Annotated[Path | None, option("DIR", "Take area and densities from this search.")] = None,
    known_m_v: Annotated[float, option("MAG", "Brighter satellites are not new anywhere.")] = -8.0,
    census: Annotated[Texts, option("NAME=VALUE", "Change the population: total=150.")] = None,
    **shared: Shared,
) -> None:
    """Expect how many new satellites a search finds, inside PS1 and outside both PS1 and DES."""
    changes = dict(options.pairs("--census", census, "NUMBER", float))
    min_latitude = shared["min_latitude"]
    from gaiaphase.analysis.forecast import TABLE

    shared |= {"run": run, "known_m_v": known_m_v, "census": changes}
    table = gaiaphase.forecast(sensitivity, out, **shared)
    table["68% of mean"] = [f"{row['new_low']:.1f}-{row['new_high']:.1f}" for row in table]
    table["68% of count"] = [f"{row['count_low']}-{row['count_high']}" for row in table]
    console.print_rows(map(dict, table), [*table.colnames[:4], *table.colnames[-2:]])
    console.out.print(f"At |b| > {min_latitude:g} degrees outside DES, with {table.meta['cut']}")
    if out:
        console.out.print(f"Wrote {out / TABLE}")


@takes("seed", "min_latitude", *CLUSTER, *SETTINGS, fields=4000)
def false_alarms(
    out: Annotated[Path, option("FILE", "The calibration to write, as JSON.")],
    inputs: options.BackgroundArgument = None,
    **shared: Shared,
) -> None:
    """Rebuild the calibration of p_field from fields that hold no dwarf.

    The fields are those of INPUT, scrambled, or synthetic ones if there is no INPUT.
    """
    calibration = console.watched(gaiaphase.false_alarms, out, inputs or None, **shared)
    counts = {name.partition("@")[2] or "2": t.fields for name, t in calibration.tails.items()}
    console.print_table(["scale", "fields"], [[f"{s}°", f"{n:,}"] for s, n in counts.items()])
    console.out.print(f"Wrote {out}. Search with --set likelihood.calibration={out}")
