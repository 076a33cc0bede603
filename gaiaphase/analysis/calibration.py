"""Refitting n(N), which scales the filter's peak height to a Poisson significance."""

import os

import numpy as np
import tomli_w
from astropy.table import Table

from gaiaphase.analysis.campaign import FORMAT_VERSION, run_mocks
from gaiaphase.analysis.design import FIELDS, Design, RangesLike
from gaiaphase.analysis.matching import Significance
from gaiaphase.arrays import Bools
from gaiaphase.compute.cluster import Address
from gaiaphase.compute.driver import Compute, Progress
from gaiaphase.errors import GaiaphaseError, warn
from gaiaphase.folders import Folder, write_file
from gaiaphase.limits import MIN_HOST_LATITUDE, Degrees
from gaiaphase.pipeline.inputs import Inputs
from gaiaphase.pipeline.plan import make_area
from gaiaphase.settings import Settings, SettingsLike
from gaiaphase.tables.reading import read_result
from gaiaphase.tables.writing import write_table
from gaiaphase.wavelet.backend import BackendName

TABLE, SETTINGS = "calibration.ecsv", "settings.toml"
PEAKS = (20.0, 50.0)
"""The raw peak heights that enter the fit, as in the paper."""
FEWEST = 10
"""Mocks in that range, below which there is no fit."""
_LEAST_SPAN = 3.0  # the factor in density that a slope needs
_BIN = 0.1  # dex of density within which fields are pooled

_RAW = {
    "method": "paper",
    "detection.n_intercept": 1.0,
    "detection.n_slope": 0.0,
    "detection.region_threshold": PEAKS[0],
    "detection.peak_threshold": PEAKS[0],
}


def calibrate(
    background: "Inputs | None",
    out: str | os.PathLike[str],
    *,
    mocks: int = 3000,
    fields: int = FIELDS,
    ra: "Degrees | None" = None,
    dec: "Degrees | None" = None,
    radius: "Degrees | None" = None,
    min_latitude: Degrees = MIN_HOST_LATITUDE,
    settings: SettingsLike = None,
    release: str | None = None,
    ranges: RangesLike = None,
    isochrone: str | os.PathLike[str] | None = None,
    seed: int = 0,
    backend: BackendName = "auto",
    workers: int | None = None,
    scheduler: Address = None,
    progress: Progress | None = None,
) -> Table:
    """Fit n = n_intercept + n_slope log10 N to mocks, and write `settings.toml` with it.

    The mocks are searched with the paper's method and n = 1, so their `sigma_w` is the raw peak
    height. The arguments are those of `sensitivity`.

    Returns
    -------
    A row per density, with its own `n` and the line's `n_fit`. The `meta` holds `n_intercept`,
    `n_slope`, their errors, and `n_mocks`, the number that entered the fit.
    """
    given = Settings.load(settings)
    compute = Compute(workers, scheduler, progress, backend)
    area = make_area(ra, dec, None, radius, min_latitude)
    raw, drawing = given.updated(_RAW), (release, ranges, isochrone, seed)
    design = Design.from_options(background, area, fields, raw, Significance(), *drawing)
    folder = Folder.of(out, "calibration", FORMAT_VERSION)

    def finish(table: Table) -> None:
        if (count := int(in_fit(table).sum())) < FEWEST:
            raise GaiaphaseError(
                f"{folder.path}: {count} of {len(table)} mocks have a raw peak of {PEAKS[0]:g} to "
                f"{PEAKS[1]:g}, and the fit needs {FEWEST}; repeat the command with more --mocks"
            )
        fit = fit_correction(table, given.detection.n_slope)
        write_table(folder.path / TABLE, fit)
        line = {f"detection.{n}": round(fit.meta[n], 4) for n in ("n_intercept", "n_slope")}
        fitted = given.updated({"method": "paper", "release": design.settings.release, **line})
        write_file(folder.path / SETTINGS, _toml(fitted))

    run_mocks(design, mocks, folder, compute, finish)
    return read_result(folder.path / TABLE)


def in_fit(mocks: Table) -> Bools:
    """The mocks that were found with a low peak and a positive `sigma_p`."""
    return np.asarray(mocks["detected"] & (mocks["sigma_w"] < PEAKS[1]) & (mocks["sigma_p"] > 0))


def fit_correction(mocks: Table, usual_slope: float) -> Table:
    """At each density n is the median of peak / sigma_p; a line in log N is fitted to those.

    The paper takes a mean, but the smallest mocks have a sigma_p of hundreds and would rule it.
    With too narrow a range of densities the slope stays `usual_slope`.
    """
    mocks = mocks[in_fit(mocks)]
    ratio, logs = np.asarray(mocks["sigma_w"] / mocks["sigma_p"]), np.log10(mocks["density"].value)
    _, group, counts = np.unique(np.round(logs / _BIN), return_inverse=True, return_counts=True)
    x = np.bincount(group, logs) / counts
    n = np.array([np.median(ratio[group == number]) for number in range(len(counts))])
    # A few mocks cannot give their own scatter, so that of the logarithm is shared by all.
    squares, free = (np.log(ratio / n[group]) ** 2).sum(), len(ratio) - len(counts)
    scatter = np.sqrt(squares / free) if free >= 3 else np.log(ratio).std(ddof=1)
    relative = max(scatter, 1e-9) * np.sqrt(np.pi / 2 / counts)

    sloped = np.ptp(x) >= np.log10(_LEAST_SPAN)
    fixed = np.zeros(len(x)) if sloped else usual_slope * x
    line = np.full(len(x), np.median(ratio))
    for _ in range(20):
        # Errors follow the line: those of each point's own value would favour the low ones.
        weights = 1 / (relative * np.maximum(line, 0.1 * n))
        best, covariance = np.polyfit(x, n - fixed, int(sloped), w=weights, cov="unscaled")
        line = np.polyval(best, x) + fixed
    misfit = np.square(weights * (n - line)).sum() / max(len(x) - len(best), 1)
    errors = np.sqrt(np.diag(covariance) * max(misfit, 1))
    if not sloped:
        warn(
            f"the fields' densities span less than a factor of {_LEAST_SPAN:g}, so n_slope stays "
            f"{usual_slope:g} and only n_intercept is fitted"
        )
    if line.min() < 1:
        warn(f"the fitted n falls to {line.min():.2f}, but a search holds n at 1 or more")
    meta = {
        "n_intercept": float(best[-1]),
        "n_intercept_error": float(errors[-1]),
        "n_slope": float(best[0]) if sloped else usual_slope,
        "n_slope_error": float(errors[0]) if sloped else None,
        "n_mocks": len(ratio),
        "scatter": float(scatter),
    }
    columns = {"density": 10**x, "n_mocks": counts, "n": n, "n_error": n * relative, "n_fit": line}
    return Table(columns, meta=meta)


def _toml(settings: Settings) -> str:
    values = settings.model_dump(mode="json", exclude_defaults=True)
    values["method"] = settings.method
    line = settings.detection.model_dump(include={"n_intercept", "n_slope"})
    values["detection"] = values.get("detection", {}) | line
    heading = "# Written by gaiaphase calibrate, for gaiaphase search --config.\n"
    return heading + tomli_w.dumps(values)
