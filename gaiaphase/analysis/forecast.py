"""How many undiscovered satellites a search should find."""

import os
from collections.abc import Mapping
from dataclasses import asdict

import numpy as np
from astropy.table import Table
from scipy.special import expit
from scipy.stats import poisson

from gaiaphase.analysis.sensitivity import Sensitivity
from gaiaphase.analysis.sites import typical_density
from gaiaphase.arrays import Floats
from gaiaphase.errors import InputError, warn
from gaiaphase.folders import Folder
from gaiaphase.limits import MIN_LATITUDE, Degrees, check_angle, check_count, check_range
from gaiaphase.mocks.census import LIMIT_ERROR, Census, Satellites, survey_limit
from gaiaphase.mocks.galaxy import reddening
from gaiaphase.mocks.library import MOTION_MARGIN
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.run import open_run
from gaiaphase.references.footprints import footprints
from gaiaphase.releases import same_astrometry
from gaiaphase.settings import Settings, differences
from gaiaphase.sky.crossmatch import Points, nearest
from gaiaphase.sky.frames import galactic
from gaiaphase.sky.tiling import FIELDS, field_centres
from gaiaphase.tables.writing import write_table

TABLE = "forecast.ecsv"
KNOWN_M_V = -8.0
"""Brighter satellites were mostly found on photographic plates, which cover the whole sky."""
_SATELLITES, _DRAWS = 400_000, 500
_DISPERSION = 5.0
_NEGLIGIBLE = 1e-4
_COVERED = 0.5  # of a field, for its share of the sky to count as searched
_UNSAMPLED_WARNING, _UNSAMPLED_LIMIT = 0.2, 0.5
_ONE_SIGMA = (0.1587, 0.8413)


def forecast(
    sensitivity: Sensitivity | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    run: str | os.PathLike[str] | None = None,
    min_latitude: Degrees = MIN_LATITUDE,
    known_m_v: float = KNOWN_M_V,
    census: Mapping[str, float] | None = None,
    seed: int = 0,
) -> Table:
    """Apply a selection function to a model of all satellites, outside the DES footprint.

    Parameters
    ----------
    sensitivity
        A sensitivity run, or its folder.
    out
        A folder for `forecast.ecsv`. An earlier forecast in it is replaced.
    run
        The folder of a search, whose fields give the area and the densities. By default the
        whole sky is taken, with the density that is typical of each latitude.
    min_latitude
        In degrees; nearer the Galactic plane nothing is counted.
    known_m_v
        Satellites brighter than this are not new anywhere.
    census
        Changes to the population: `total`, `total_low`, `total_high`, `slope`, `core`, `size`,
        `size_slope` or `size_scatter`.

    Returns
    -------
    Rows for "PS1", "neither" survey and their "total". `new` is the expected number of
    discoveries, `new_low` and `new_high` its 68% interval, and `count_low` and `count_high` that
    of the number which one real sky yields.
    """
    min_latitude = check_angle("min_latitude", min_latitude)
    known_m_v = check_range("known_m_v", known_m_v, -30, 5, "mag")
    check_count("seed", seed)
    if folder := None if out is None else Folder.of(out, "forecast"):
        folder.check()
    measured = sensitivity if isinstance(sensitivity, Sensitivity) else Sensitivity(sensitivity)
    selection, model, rng = measured.selection, _census(census or {}), np.random.default_rng(seed)
    sats = model.draw(_SATELLITES, rng)
    if len(sats.ra) < _SATELLITES // 10:
        raise InputError("census: hardly any satellite has a half-light radius of 15 to 3,000 pc")
    latitude = galactic(sats.ra, sats.dec)[1]
    density = typical_density(latitude) if run is None else _searched(run, sats, measured.settings)
    surveys = footprints(sats.ra, sats.dec, latitude)
    counted = (np.abs(latitude) > min_latitude) & ~surveys["des"] & np.isfinite(density)
    regions = np.array([surveys["ps1"], ~surveys["ps1"], np.ones_like(counted)]) & counted

    dwarfs = sats.m_v, sats.r_half, sats.distance, density
    dust = reddening(np.sin(np.radians(latitude)))
    points, inside, too_faint = selection.locate(*dwarfs, _DISPERSION, dust)
    fastest = MOTION_MARGIN * measured.settings.cuts.max_pm
    visible = counted & ~too_faint & (np.maximum(np.abs(sats.pmra), np.abs(sats.pmdec)) < fastest)
    chance = np.zeros(len(visible))
    chance[visible] = selection.model.probability(points[visible])
    # How much fainter than the limit of PS1 each is; positive is undiscovered.
    hidden = np.where(surveys["ps1"], sats.m_v - survey_limit("ps1", *dwarfs[1:3]), np.inf)
    hidden[sats.m_v < known_m_v] = -np.inf
    each = model.total / len(chance)
    new = regions @ (chance * (hidden > 0)) * each

    drawn = visible & (hidden > -4 * LIMIT_ERROR)
    drawn[drawn] = selection.model.probability(points[drawn], sigmas=2) > _NEGLIGIBLE
    terms, fit = selection.model.terms(points[drawn]), selection.model
    fits = rng.multivariate_normal(fit.coefficients, fit.covariance, _DRAWS, method="cholesky")
    within, margins = regions[:, drawn].astype(float), hidden[drawn]
    shifts = rng.normal(0, LIMIT_ERROR, _DRAWS)
    shares = [
        within @ (expit(terms @ row) * (margins > shift))
        for row, shift in zip(fits, shifts, strict=True)
    ]
    means = np.transpose(shares) * model.draw_totals(_DRAWS, rng) / len(chance)

    table = Table({"region": ["PS1", "neither", "total"]})
    table["satellites"], table["found"] = regions.sum(axis=1) * each, regions @ chance * each
    table["new"] = new
    table["new_low"], table["new_high"] = np.quantile(means, _ONE_SIGMA, axis=1)
    table["count_low"], table["count_high"] = np.transpose([count_interval(row) for row in means])
    table["new_unsampled"] = regions @ (chance * (hidden > 0) * ~inside) * each
    table.meta = {"method": measured.settings.method, "cut": measured.cut}
    _check_sampled(table, measured)
    if folder:
        options = {"min_latitude": min_latitude, "known_m_v": known_m_v, "seed": seed}
        sources = {"sensitivity": str(measured.path), "run": run and os.fspath(run)}
        with folder.claim():
            folder.write(sources | options | {"census": asdict(model)})
            write_table(folder.path / TABLE, table)
    return table


def count_interval(means: Floats) -> tuple[int, int]:
    """The central 68% of a Poisson count whose mean is any one of `means`, equally likely."""
    highest = poisson.ppf(0.99, max(np.quantile(means, 0.95), 1e-9))
    counts = np.unique(np.linspace(0, highest, 2001).round())
    below = poisson.cdf(counts[:, None], means).mean(axis=1)
    low, high = counts[np.searchsorted(below, _ONE_SIGMA)]
    return int(low), int(high)


def _census(changes: Mapping[str, float]) -> Census:
    if unknown := sorted(changes.keys() - Census.__dataclass_fields__.keys()):
        known = ", ".join(Census.__dataclass_fields__)
        raise InputError(f"census: {unknown[0]}: is not one of {known}")
    usual = Census()
    check_range("total", total := changes.get("total", usual.total), 1, 1e6)
    ends = {n: getattr(usual, n) * total / usual.total for n in ("total_low", "total_high")}
    return Census(**(ends | dict(changes)))


def _searched(folder: str | os.PathLike[str], sats: Satellites, settings: Settings) -> Floats:
    """The density at each satellite; NaN where the run did not search."""
    run = open_run(folder)
    same = {"likelihood.scales": settings.likelihood.scales}
    ours, theirs = (
        each.updated(same).model_dump(exclude={"columns", "release"})
        for each in (settings, run.settings)
    )
    if settings.scales != run.settings.scales and settings.method == run.settings.method:
        warn(
            f"{run.path}: searched the scales {list(run.settings.scales)}, and the forecast is for "
            f"those that the mocks met, {list(settings.scales)}"
        )
    changes = list(differences(ours, theirs))
    if (release := run.release) and not same_astrometry(release, settings.release):
        changes.append(f"release was {settings.release!r} and is now {release!r}")
    if changes:
        raise InputError(f"{run.path}: is not the search that the mocks met: {'; '.join(changes)}")
    fields = run.arrow("fields").to_pylist()
    fields = [row for row in fields if row["status"] == schema.OK and row["field_id"] >= 0]
    if not fields:
        raise InputError(f"{run.path}: has searched no field of the all-sky tiling")
    tiles = np.full(FIELDS, np.nan)
    for row in fields:
        if row["coverage"] >= _COVERED:
            tiles[row["field_id"]] = row["n_stars"] / row["coverage"]
    return np.asarray(tiles[nearest(Points.at(sats.ra, sats.dec), Points.at(*field_centres()))[0]])


def _check_sampled(table: Table, measured: Sensitivity) -> None:
    share = table["new_unsampled"][-1] / max(table["new"][-1], 1e-300)
    low, high = measured.selection.ranges["density"]
    problem = (
        f"{measured.path}: {share:.0%} of the forecast lies outside what the mocks sampled (their "
        f"fields stand for {low:,.0f} to {high:,.0f} stars)"
    )
    if share > _UNSAMPLED_LIMIT:
        raise InputError(
            f"{problem}; widen the fields or the ranges, or narrow the area with --run"
        )
    if share > _UNSAMPLED_WARNING:
        warn(f"{problem}, and takes the efficiency at the edge")
