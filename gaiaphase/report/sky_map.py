"""The candidates on the sky, with the surveys' footprints and the known objects."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from gaiaphase.arrays import Floats
from gaiaphase.lists.result import Lists
from gaiaphase.lists.rules import Rules
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.joining import track
from gaiaphase.pipeline.plan import Centres
from gaiaphase.references.footprints import footprints
from gaiaphase.report import style
from gaiaphase.report.discoveries import BOUND_KINDS
from gaiaphase.report.run_data import ListsLike, as_lists
from gaiaphase.sky.crossmatch import Points, nearest
from gaiaphase.sky.frames import galactic
from gaiaphase.sky.projection import deproject, project, unit_vectors
from gaiaphase.sky.tiling import CORNER_RADIUS, HALF_WIDTH
from gaiaphase.tables.stars import floats

MIDDLE = 110
"""The RA at the middle of the map, whose edge then cuts neither Galactic cap."""
MAX_ZOOM = 20.0
"""A run within this many degrees of its centre also gets a chart of its own."""
MAX_LABELS = 12
HALO = 500.0
"""Of the known dwarfs and globular clusters, the all-sky map shows those within so many kpc."""

_SURVEYS = {
    "des": ("DES", style.RED, "-"),
    "ps1": ("PS1 (north of)", "#12a0b5", "--"),
    "delve": ("DELVE", style.PURPLE, "-."),
    "decals": ("DECaLS", style.GREEN, ":"),
}
_SEARCHED, _MISSING = "#e9f1f9", "#f6cfcb"

_Place = Callable[[Floats, Floats], tuple[Floats, Floats]]


def plot_sky(run: ListsLike) -> style.Picture:
    """The all-sky map of the report, as a Matplotlib figure, for a `Run`, `Lists` or run folder."""
    lists = as_lists(run)
    fields = lists.run.arrow("fields")
    centres = Centres(fields["field_id"].to_numpy(), floats(fields, "ra"), floats(fields, "dec"))
    done = np.isin(fields["status"].to_numpy(), [schema.OK, schema.EMPTY])
    searched = fields["status"].to_numpy() == schema.OK
    ra, dec, radius = centres.bounding_cone() if len(centres) else (0.0, 0.0, 180.0)
    zoom = radius < MAX_ZOOM
    with style.picture(12, 4.9 if zoom else 6.6) as figure:
        grid = figure.add_gridspec(1, 1 + zoom, width_ratios=[2.1, 1][: 1 + zoom])
        axes = figure.add_subplot(grid[0], projection="mollweide")
        outlines = _surveys(axes, centres[searched], centres[~done], lists)
        halo = lists.known.filter(pc.field("distance") < HALO)
        _objects(axes, lists, halo, _mollweide, 1.0)
        if zoom:
            chart = figure.add_subplot(grid[1])
            _chart(chart, lists, (ra, dec, radius), centres[searched], centres[~done])
        handles = axes.get_legend_handles_labels()[0] + outlines
        figure.legend(handles=handles, loc="outside lower center", ncols=6)
    return figure


def _mollweide(ra: Floats, dec: Floats) -> tuple[Floats, Floats]:
    """RA runs from right to left."""
    return np.radians((180 + MIDDLE - ra) % 360 - 180), np.radians(dec)


def _surveys(axes: Axes, searched: Centres, missing: Centres, lists: Lists) -> list[Line2D | Patch]:
    """Outline the very masks that set the flags, so that the map cannot disagree with them."""
    x, y = np.meshgrid(np.linspace(-179.99, 179.99, 721), np.linspace(-89.9, 89.9, 361))
    ra, dec = (MIDDLE - x.ravel()) % 360, y.ravel()
    b = galactic(ra, dec)[1]
    grid, handles = (np.radians(x), np.radians(y)), list[Line2D | Patch]()
    for fields, colour, label in (
        (searched, _SEARCHED, "searched"),
        (missing, _MISSING, "NOT DONE"),
    ):
        if len(fields):
            near = nearest(Points.at(ra, dec), Points.at(fields.ra, fields.dec), 1.0)[0] >= 0
            axes.contourf(*grid, near.reshape(x.shape), [0.5, 2], colors=[colour], zorder=0)
            handles.append(Patch(color=colour, label=label))
    for name, inside in footprints(ra, dec, b).items():
        label, colour, line = _SURVEYS[name]
        mask = inside.reshape(x.shape)
        axes.contour(*grid, mask, [0.5], colors=colour, linestyles=line, linewidths=1, zorder=3)
        handles.append(Line2D([], [], color=colour, ls=line, lw=1, label=label))
    latitude = Rules.load(lists.record["rules"]).min_latitude
    levels = sorted({-latitude, latitude})
    axes.contour(
        *grid, b.reshape(x.shape), levels, colors="#6b7684", linestyles="-", linewidths=0.6
    )
    handles.append(Line2D([], [], color="#6b7684", lw=0.6, label=f"|b| = {latitude:g}°"))
    ticks = np.arange(-60, 241, 60)
    axes.set_xticks(np.radians(MIDDLE - ticks), [f"{tick % 360}°" for tick in ticks])
    axes.set_yticks(np.radians(np.arange(-60, 61, 30)))
    axes.grid(color="#d5dae0", lw=0.4)
    axes.set(xlabel="RA", ylabel="Dec")
    return handles


def _objects(axes: Axes, lists: Lists, known: pa.Table, place: _Place, scale: float) -> None:
    tables = lists.arrow()
    removed, dwarf = lists.rows.filter(~pc.field("clean")), pc.field("cut") == "dwarf"
    few = scale * float(np.clip(5000 / max(len(tables["clean"]), 1), 4, 20))
    layers = [
        (removed, "removed", ".", scale * (5 if len(removed) > 1000 else 30), "#9aa4b0"),
        (tables["clean"], "clean", "o", few, style.BLUE),
        (tables.get("gold"), "gold", "o", 2 * few + 8, style.GOLD),
        (tables.get("gold_rr_lyrae"), "gold with RR Lyrae", "*", 120 * scale, style.RED),
    ]
    for rows, label, marker, area, colour in layers:
        if rows is not None:
            where = place(floats(rows, "ra"), floats(rows, "dec"))
            label = f"{label} ({len(rows):,})"
            axes.scatter(*where, area, colour, marker=marker, lw=0, label=label, zorder=2)
    satellites = lists.target_tables.targets.filter(pc.field("kind").isin(BOUND_KINDS))
    if len(satellites):
        where = place(floats(satellites, "ra"), floats(satellites, "dec"))
        label, ring = f"dwarf or cluster target ({len(satellites):,})", 2.5 * few + 10
        axes.scatter(*where, ring, "none", ec=style.RED, lw=0.7, label=label, zorder=5)
    for number, segment in enumerate(lists.run.arrow("streams").to_pylist()):
        ridge = track(segment, np.linspace(-1 / 2, 1 / 2, 25))
        x, y = place(ridge.ra, ridge.dec)
        # The map's edge breaks a line that crosses it.
        x = np.where(np.abs(np.diff(x, prepend=x[0])) > np.pi, np.nan, x)
        axes.plot(
            x, y, color=style.GOLD, lw=1.5 * scale, label=None if number else "stream", zorder=1
        )
    for rows, label, marker in (
        (known.filter(dwarf), "known dwarf", "+"),
        (known.filter(~dwarf), "known cluster", "x"),
    ):
        if len(rows):
            where = place(floats(rows, "ra"), floats(rows, "dec"))
            area, colour = (34, style.INK) if marker == "+" else (12, style.ORANGE)
            axes.scatter(*where, area * scale, colour, marker=marker, lw=0.8, label=label, zorder=4)


def _chart(
    axes: Axes, lists: Lists, cone: tuple[float, float, float], searched: Centres, missing: Centres
) -> None:
    def place(ra: Floats, dec: Floats) -> tuple[Floats, Floats]:
        x, y = project(unit_vectors(ra, dec), *cone[:2])
        return np.degrees(x), np.degrees(y)

    square = HALF_WIDTH * np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]])
    for fields, colour in ((missing, _MISSING), (searched, _SEARCHED)):
        for ra, dec in zip(fields.ra, fields.dec, strict=True):
            axes.fill(*place(*deproject(square[0], square[1], ra, dec)), color=colour, zorder=0)
    reach = float(np.degrees(np.tan(np.radians(cone[2] + CORNER_RADIUS))))
    found = lists.rows["known_object"].drop_null().unique()
    known = lists.known.filter(pc.field("name").isin(found) | (pc.field("distance") < HALO))
    _objects(axes, lists, known, place, 2.0)
    labelled = [(lists.target_tables.targets, "candidate_id", 5), (known, "name", -11)]
    for rows, column, rise in labelled:
        x, y = place(floats(rows, "ra"), floats(rows, "dec"))
        for row in np.flatnonzero(np.maximum(np.abs(x), np.abs(y)) < reach)[:MAX_LABELS]:
            text = str(rows[column][row])[:30]
            label = axes.annotate(text, (x[row], y[row]), (4, rise), textcoords="offset points")
            label.set(parse_math=False, size=8, in_layout=False)
    axes.set(xlim=(reach, -reach), ylim=(-reach, reach), xlabel=style.EAST, ylabel=style.NORTH)
    axes.set(aspect=1, title=f"Centre: RA {cone[0]:.2f}°, Dec {cone[1]:+.2f}°")
