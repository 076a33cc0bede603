"""The report of `measure`: an index of all targets, and a page for each leading one."""

import math
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.compute.driver import Progress
from gaiaphase.errors import os_errors
from gaiaphase.folders import write_file
from gaiaphase.measurement import outcome
from gaiaphase.measurement.measured import Measurements
from gaiaphase.model import constants as c
from gaiaphase.references.downloads import References
from gaiaphase.releases import caution_of
from gaiaphase.report import rendering, style
from gaiaphase.report.cards import MAX_ROWS
from gaiaphase.report.corner_plot import draw_corner
from gaiaphase.report.isochrone_lines import Isochrone
from gaiaphase.report.panels import Outline, Subject, draw_panels, star_columns
from gaiaphase.report.size_luminosity import KnownSizes, draw_size_luminosity, known_sizes
from gaiaphase.report.target_text import ReportedTarget, target_table
from gaiaphase.settings import Settings

SHOWN_MEMBERS = 15
APERTURE = 5.0
"""Arcminutes: the circle whose stars are picked out around a target that has no fitted shape."""

_PAGED = (outcome.DETECTED, outcome.BEYOND_CUT, outcome.NOT_DETECTED, outcome.NO_BACKGROUND)
"""The statuses that have something to draw, in their order of claim to a page."""


def write_target_pages(
    results: Measurements,
    references: References,
    *,
    top: int,
    members_only: bool,
    progress: Progress | None,
) -> Path:
    """Write the index and the pages of the first `top` targets, and return the index's path."""
    rows = results.arrow("measurements")
    targets = [ReportedTarget.of(row) for part in rows.to_batches(5000) for row in part.to_pylist()]
    ranked = sorted(targets, key=_claim)
    drawable = [target for target in ranked if target.status in _PAGED]
    leading, members, known = drawable[:top], results.arrow("members"), known_sizes(references)
    path = rendering.index_path(results.path)
    shared = {"title": results.path.resolve().name, "credits": references.credits()}
    shared["caution"] = caution_of(results.settings.release, results.settings.method)
    for done, target in enumerate(leading, 1):
        own = members.filter(pc.field("target_id") == target.number)
        parts = _page(results, target, own.drop_columns("target_id"), known, members_only)
        write_file(path.with_name(target.page), rendering.render("target.html", **shared, **parts))
        if progress is not None:
            progress("Pages", done, len(leading))
    html = rendering.render(
        "targets.html",
        **shared,
        counts=Counter(target.status for target in ranked),
        table=target_table(ranked[:MAX_ROWS], {target.number for target in leading}),
        from_run=any(target.is_from_run for target in targets),
        total=len(targets),
        pages=len(leading),
        drawable=len(drawable),
    )
    write_file(path, html)
    written = {target.page for target in leading}
    for page in path.parent.glob("target-*.html"):
        if page.stem.removeprefix("target-").isdigit() and page.name not in written:
            with os_errors(page, "cannot be removed"):
                page.unlink(missing_ok=True)
    return path


def draw_target(
    target: ReportedTarget, members: pa.Table, field: pa.Table, settings: Settings
) -> style.Picture:
    """The four panels. Of the members, they show those that a search would list."""
    known, own = target.figures, star_columns(members)
    likely = (own["probability"] >= settings.likelihood.min_probability) & target.is_detected
    own = {name: column[likely] for name, column in own.items()}
    sky, motion = Outline.upright(0, 0, APERTURE / 60, APERTURE / 60), None
    isochrone = Isochrone(known["limit_distance"], is_fitted=False)
    if target.is_detected:
        sky, isochrone = Outline.fitted(known) or sky, Isochrone.of(known)
        radii = []
        for name in ("pmra", "pmdec"):
            scatter = np.sqrt(np.sum((own[name] - known[name]) ** 2) / max(likely.sum(), 1))
            radii.append(2 * np.fmax(scatter, c.EXTENT * known[f"{name}_error"]))
        motion = Outline.upright(known["pmra"], known["pmdec"], *radii)
    second = target.second_motion if target.is_detected else None
    scale = known["scale"] if math.isfinite(known["scale"]) else 2
    subject = Subject(*target.place, scale, settings.cuts.max_pm, sky, motion, isochrone, second)
    return draw_panels(subject, own, star_columns(field))


def _claim(target: ReportedTarget) -> tuple[int, float, float]:
    """Detections first, and among those of one status the least likely to be chance."""
    status = _PAGED.index(target.status) if target.status in _PAGED else len(_PAGED)
    chance, ts = target.chance, target.figures["ts"]
    return status, 1.0 if math.isnan(chance) else chance, 0.0 if math.isnan(ts) else -ts


def _page(
    results: Measurements,
    target: ReportedTarget,
    members: pa.Table,
    known: KnownSizes,
    members_only: bool,
) -> dict[str, object]:
    field = pa.table({}) if members_only else results.field_stars(target.number)
    panels = draw_target(target, members, field, results.settings)
    (ra, dec), posterior, regions = target.place, None, ""
    if target.is_detected:
        draws = results.samples(target.number)
        samples = {name: np.asarray(column) for name, column in draws.filled(np.nan).items()}
        posterior = draw_corner(samples, ra, dec)
        if file := results.region_file(target.number):
            with os_errors(file):
                regions = rendering.data_url("text/plain", file.read_bytes())
    sizes = draw_size_luminosity({**target.figures, "ra": ra, "dec": dec}, known)
    stars = star_columns(members)
    # Rounded as on the page, so that the brightest come first among the many certain members.
    order = np.lexsort((stars["phot_g_mean_mag"], -stars["probability"].round(2)))
    first = np.arange(min(len(order), SHOWN_MEMBERS))
    return {
        "target": target,
        "aperture": APERTURE,
        "min_probability": results.settings.likelihood.min_probability,
        "panels": rendering.panel_urls(panels),
        "posterior": posterior and rendering.picture_url(posterior, 110),
        "sizes": sizes and rendering.picture_url(sizes, 160),
        "lacking": known.lacking,
        "members": rendering.member_list(members.take(order), first),
        "regions": regions,
        "services": rendering.services(ra, dec),
    }
