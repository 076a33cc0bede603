"""Searching for the known satellites that an input covers."""

import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial

import numpy as np
import pyarrow as pa
from astropy.table import Table

from gaiaphase.analysis.injection import MOCK_UNITS
from gaiaphase.analysis.matching import Place, Significance, best, score_names
from gaiaphase.analysis.sites import Site, site_at, why_uncalibrated
from gaiaphase.compute.cluster import Address
from gaiaphase.compute.driver import Compute, Progress
from gaiaphase.detect.detection import Detection
from gaiaphase.detect.field import Field
from gaiaphase.errors import InputError, warn
from gaiaphase.folders import Folder
from gaiaphase.limits import MAX_P_FIELD, MIN_SIGMA_P
from gaiaphase.model.constants import SEARCHED_SHARE
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.inputs import Inputs, open_input
from gaiaphase.pipeline.job import FEW_FIELDS
from gaiaphase.pipeline.position import search_position
from gaiaphase.references.downloads import ReferenceFolder, reference_file
from gaiaphase.references.lvdb import Entry, read_lvdb
from gaiaphase.settings import Settings, SettingsLike
from gaiaphase.sky.coverage import Covered
from gaiaphase.sky.projection import deproject
from gaiaphase.sky.tiling import half_width
from gaiaphase.tables.writing import to_astropy, write_table
from gaiaphase.wavelet.backend import BackendName

Motions = dict[str, tuple[float, float]]

TABLE = "validation.ecsv"
STATUSES = HIGH, LOW, MISSED = "high", "low", "missed"
RESIDUALS = ("pmra_residual", "pmdec_residual", "pmra_residual_fritz", "pmdec_residual_fritz")

_UNITS = MOCK_UNITS | dict.fromkeys(RESIDUALS, "mas / yr") | {"scale": "deg"}
_LARGER_THAN_A_FIELD = ("lmc", "smc", "sagittarius_1")
_TABLES = ("dwarf_mw", "pm_overview")
_FRITZ = "2018A&A...619A.103F"
"""Fritz et al. 2018, whose motions from DR2 the paper compares with."""


def validate(
    inputs: Inputs,
    out: str | os.PathLike[str] | None = None,
    *,
    method: str | None = None,
    settings: SettingsLike = None,
    min_sigma_w: float | None = None,
    min_sigma_p: float = MIN_SIGMA_P,
    max_p_field: float = MAX_P_FIELD,
    reference: ReferenceFolder = None,
    backend: BackendName = "auto",
    workers: int | None = None,
    scheduler: Address = None,
    progress: Progress | None = None,
) -> Table:
    """Search the position of each known satellite whose centre the input covers.

    Parameters
    ----------
    out
        A folder for `validation.ecsv`. An earlier validation in it is replaced.
    min_sigma_w, min_sigma_p, max_p_field
        What makes a detection's significance high, as in `sensitivity`.
    inputs, method, settings, reference, backend, workers, scheduler, progress
        As in `search`.

    Returns
    -------
    A row per satellite, brightest first, whose `status` is "high", "low" or "missed".
    """
    cut = Significance(min_sigma_w, min_sigma_p, max_p_field)
    compute = Compute(workers, scheduler, progress, backend)
    if folder := None if out is None else Folder.of(out, "validation"):
        folder.check()
    known, fritz = _satellites(reference)
    source = open_input(inputs, Settings.load(settings).choosing(method=method))
    source.note_release()
    settings, cut = source.settings, cut.resolved(source.settings)
    near = np.flatnonzero(source.covers(*np.reshape([(e.ra, e.dec) for e in known], (-1, 2)).T))
    sites = [site_at(source, n, known[n].ra, known[n].dec) for n in near.tolist()]
    if uncalibrated := why_uncalibrated(settings, source, sites):
        warn(uncalibrated)
    with compute.start(len(sites), FEW_FIELDS) as driver:
        work = partial(_search, known=known, fritz=fritz, cut=cut, backend=backend)
        found = driver.results(work, sites, "validate", "satellites", source.names[0])
        rows = [row for _, row in found if row]
    if not rows:
        raise InputError(
            f"{', '.join(source.names)}: covers none of the {len(known)} known satellites"
        )
    meta = {"method": settings.method, "cut": cut.describe(settings.method)}
    table = to_astropy(pa.Table.from_pylist(rows), _UNITS, meta | schema.meta(uncalibrated))
    table.sort(["m_v", "name"])
    if folder:
        record = {"inputs": source.names, **asdict(cut), "settings": settings.model_dump()}
        with folder.claim():
            folder.write(record)
            write_table(folder.path / TABLE, table)
    return table


def _satellites(reference: ReferenceFolder) -> tuple[list[Entry], Motions]:
    """The confirmed satellites without the Clouds and Sagittarius, and Fritz's motions by key."""
    paths = [reference_file(f"lvdb_{name}.csv", reference=reference) for name in _TABLES]
    known = read_lvdb(paths[0], *(name for name in Entry._fields if name != "ref"))
    motions = read_lvdb(paths[1], "key", "ref", "pmra", "pmdec")
    confirmed = [e for e in known if e.confirmed_real == 1 and e.key not in _LARGER_THAN_A_FIELD]
    return confirmed, {each.key: (each.pmra, each.pmdec) for each in motions if each.ref == _FRITZ}


def _search(
    site: Site, known: list[Entry], fritz: Motions, cut: Significance, backend: BackendName
) -> dict[str, object] | None:
    satellite = known[site.number]
    field = (sky := site.sky())(site.ra, site.dec, 2)
    covered, method = Covered(field.points, field.coverage), site.settings.method
    size = np.nan_to_num(satellite.rhalf) / 60
    place = Place(satellite.ra, satellite.dec, satellite.pmra, satellite.pmdec, size)
    if field.is_empty or not covered(np.zeros((1, 2)))[0]:
        return None
    found = search_position(sky, site.ra, site.dec, site.scales, backend).candidates
    match = best(place.matches(found), cut, method)
    high = match is not None and cut.passes(match.figures)
    if method == "paper" and match is None:
        # Lower peaks join the groups of higher ones, so they are looked for only now.
        lower = {"detection.peak_threshold": site.settings.detection.region_threshold}
        again = replace(field, settings=site.settings.updated(lower))
        found = search_position(lambda *_, **__: again, site.ra, site.dec, [2], backend).candidates
        match = best(place.matches(found), cut, method)
    figures = match.figures if match else {}
    pmra, pmdec = (figures.get(name, np.nan) for name in ("pmra", "pmdec"))
    published = [place.pmra, place.pmdec, *fritz.get(satellite.key, (np.nan, np.nan))]
    rivals = [d for d in found if d is not match and (cut.passes(d.figures) or not high)]
    return {
        "name": satellite.name,
        "status": HIGH if high else LOW if match else MISSED,
        "ra": place.ra,
        "dec": place.dec,
        "m_v": satellite.M_V,
        "r_half": satellite.rhalf_physical,
        "distance": satellite.distance,
        "density": len(field) / field.coverage,
        "coverage": field.coverage,
        **{name: figures.get(name, np.nan) for name in score_names(method)},
        "n_stars": len(match.members) if match else 0,
        "offset": place.offsets([match])[0][0] if match else np.nan,
        "pmra": pmra,
        "pmdec": pmdec,
        **dict(zip(RESIDUALS, np.array([pmra, pmdec] * 2) - published, strict=True)),
        "chance": _chance(place, rivals, field, covered),
        **({"scale": figures.get("scale", np.nan)} if method == "likelihood" else {}),
    }


def _chance(place: Place, rivals: Sequence[Detection], field: Field, covered: Covered) -> float:
    """The share of the field's other places at which the satellite would have had a match."""
    axis = np.linspace(-1, 1, 25) * SEARCHED_SHARE
    points = np.reshape(np.meshgrid(axis, axis), (2, -1)).T
    x, y = points[covered(points)].T * half_width(field.scale)
    away = np.degrees(np.hypot(x, y)) > place.radius
    ra, dec = deproject(x[away], y[away], field.ra, field.dec)
    hits = [bool(place._replace(ra=a, dec=d).matches(rivals)) for a, d in zip(ra, dec, strict=True)]
    return float(np.mean(hits)) if hits else np.nan
