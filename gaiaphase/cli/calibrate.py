"""`gaiaphase calibrate`."""

from gaiaphase.cli import console, options
from gaiaphase.cli import sensitivity as shared


def calibrate(
    out: shared.Out,
    background: shared.Background = None,
    mocks: shared.Mocks = 3000,
    fields: shared.Fields = 28,
    ra: options.Ra = None,
    dec: options.Dec = None,
    radius: shared.Radius = None,
    min_latitude: shared.MinLatitude = 10.0,
    release: shared.Release = None,
    ranges: shared.Ranges = None,
    isochrone: shared.Isochrone = None,
    seed: shared.Seed = 0,
    backend: options.Backend = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    config: options.Config = None,
    changes: options.Changes = None,
    columns: options.Columns = None,
) -> None:
    """Refit n(N) of the paper's method to mock dwarfs. The same command resumes."""
    settings, limits = options.load_settings(config, changes, columns), shared.parse_ranges(ranges)

    import numpy as np

    from gaiaphase.analysis import calibration

    out = out.expanduser()
    with console.progress_bar() as progress:
        table = calibration.calibrate(
            background or None,
            out,
            mocks=mocks,
            fields=fields,
            ra=ra,
            dec=dec,
            radius=radius,
            min_latitude=min_latitude,
            settings=settings,
            release=release,
            ranges=limits,
            isochrone=isochrone,
            seed=seed,
            backend=backend,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )

    from gaiaphase.report.recovery import plot_calibration, save

    save(plot_calibration(table), out / "calibration.png")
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
