"""Searching for the known satellites that an input covers."""

import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np
from astropy.table import Column, Table

from gaiaphase.analysis.covered import Covered
from gaiaphase.analysis.folder import Folder
from gaiaphase.analysis.matching import (
    MAX_P_FIELD,
    MIN_SIGMA_P,
    Place,
    Significance,
    best,
    score_names,
)
from gaiaphase.analysis.satellites import Satellite, read_satellites
from gaiaphase.analysis.sites import Site, site_at
from gaiaphase.compute.cluster import check_choice, open_cluster
from gaiaphase.compute.driver import map_tasks
from gaiaphase.detect.detection import Detection
from gaiaphase.detect.field import Field
from gaiaphase.detect.methods import search_fields
from gaiaphase.errors import GaiaphaseError, InputError
from gaiaphase.pipeline.inputs import Inputs, open_input
from gaiaphase.pipeline.job import FEW_FIELDS
from gaiaphase.pipeline.loading import Columns
from gaiaphase.pipeline.work import cause
from gaiaphase.settings import Settings, SettingsLike
from gaiaphase.sky.projection import deproject
from gaiaphase.sky.tiling import HALF_WIDTH, HALF_WIDTH_DEG
from gaiaphase.wavelet.backend import BackendName, get_backend

TABLE = "validation.ecsv"
STATUSES = HIGH, LOW, MISSED = "high", "low", "missed"
RESIDUALS = ("pmra_residual", "pmdec_residual", "pmra_residual_fritz", "pmdec_residual_fritz")

_UNITS = {
    **dict.fromkeys(("ra", "dec", "offset"), "deg"),
    **dict.fromkeys(("pmra", "pmdec", *RESIDUALS), "mas / yr"),
    "m_v": "mag",
    "r_half": "pc",
    "distance": "kpc",
}


def validate(
    inputs: Inputs,
    out: str | os.PathLike[str] | None = None,
    *,
    method: str | None = None,
    settings: SettingsLike = None,
    min_sigma_w: float | None = None,
    min_sigma_p: float = MIN_SIGMA_P,
    max_p_field: float = MAX_P_FIELD,
    reference: str | os.PathLike[str] | None = None,
    backend: BackendName = "auto",
    workers: int | None = None,
    scheduler: str | os.PathLike[str] | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Table:
    """Search a field centred on each known satellite whose centre the input covers.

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
    settings = Settings.load(settings)
    settings = settings.updated({"method": method}) if method else settings
    cut = Significance(min_sigma_w, min_sigma_p, max_p_field)
    check_choice(workers, scheduler, backend)
    if folder := None if out is None else Folder(out, "validation"):
        folder.check()
    known = read_satellites(None if reference is None else Path(reference))
    source = open_input(inputs, settings)
    cut = cut.resolved(settings.updated({"release": settings.release or source.release}))
    near = source.covers(*np.array([each.place[:2] for each in known]).reshape(-1, 2).T)
    tasks = [
        (known[n], site_at(source, n, known[n].place.ra, known[n].place.dec, settings))
        for n in np.flatnonzero(near).tolist()
    ]
    if workers is None and scheduler is None and len(tasks) <= FEW_FIELDS:
        workers = 0
    rows = []
    with open_cluster(workers=workers, scheduler=scheduler, backend=backend) as client:
        work = partial(_search, cut=cut, backend=backend)
        for done, (task, row) in enumerate(map_tasks(client, work, tasks, name="validate"), 1):
            if isinstance(row, Exception):
                raise GaiaphaseError(f"{task[0].name}: cannot be searched: {cause(row)}") from row
            rows += [row] if row else []
            if progress:
                progress("satellites", done, len(tasks))
    if not rows:
        raise InputError(
            f"{', '.join(source.names)}: covers none of the {len(known)} known satellites"
        )
    table = Table([Column([r[n] for r in rows], n, unit=_UNITS.get(n)) for n in rows[0]])
    table.sort(["m_v", "name"])
    table.meta = {"method": settings.method, "cut": cut.describe(settings.method)}
    if folder:
        record = {"inputs": source.names, **asdict(cut), "settings": settings.model_dump()}
        with folder.claim():
            folder.write_record(record)
            folder.write_table(TABLE, table)
    return table


def _search(
    task: tuple[Satellite, Site], cut: Significance, backend: BackendName
) -> dict[str, object] | None:
    satellite, site = task
    field = Field.cut_out(Columns(site.stars()), site.ra, site.dec, site.settings)
    covered, place, method = Covered(field), satellite.place, site.settings.method
    if field.is_empty or not covered(np.zeros((1, 2)))[0]:
        return None
    found = search_fields([field], get_backend(backend))[0]
    if method == "paper" and not place.matches(found):
        # Lower peaks join the groups of higher ones, so they are looked for only now.
        lower = {"detection.peak_threshold": site.settings.detection.region_threshold}
        field = replace(field, settings=site.settings.updated(lower))
        found = search_fields([field], get_backend(backend))[0]
    match = best(place.matches(found), cut, method)
    high = match is not None and field.settings == site.settings and cut.passes(match.figures)
    figures = match.figures if match else {}
    pmra, pmdec = (figures.get(name, np.nan) for name in ("pmra", "pmdec"))
    residuals = np.array([pmra, pmdec] * 2) - [place.pmra, place.pmdec, *satellite.fritz_motion]
    rivals = [
        each for each in found if each is not match and (cut.passes(each.figures) or not high)
    ]
    return {
        "name": satellite.name,
        "status": HIGH if high else LOW if match else MISSED,
        "ra": place.ra,
        "dec": place.dec,
        **{name: getattr(satellite, name) for name in ("m_v", "r_half", "distance")},
        "density": len(field) / field.coverage,
        "coverage": field.coverage,
        **{name: figures.get(name, np.nan) for name in score_names(method)},
        "n_stars": len(match.members) if match else 0,
        "offset": place.offsets([match])[0][0] if match else np.nan,
        "pmra": pmra,
        "pmdec": pmdec,
        **dict(zip(RESIDUALS, residuals, strict=True)),
        "chance": _chance(place, rivals, field, covered),
    }


def _chance(place: Place, rivals: Sequence[Detection], field: Field, covered: Covered) -> float:
    """The share of the field's other places at which the satellite would have had a match."""
    axis = np.linspace(-1, 1, 25) * field.searched_half_width
    points = np.reshape(np.meshgrid(axis, axis), (2, -1)).T
    points = points[covered(points) & (np.hypot(*points.T) * HALF_WIDTH_DEG > place.radius)]
    ra, dec = deproject(points[:, 0] * HALF_WIDTH, points[:, 1] * HALF_WIDTH, field.ra, field.dec)
    hits = [bool(place._replace(ra=a, dec=d).matches(rivals)) for a, d in zip(ra, dec, strict=True)]
    return float(np.mean(hits)) if hits else np.nan
