"""One candidate: on the sky, in proper motion, in colour and magnitude, and by radius."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

from gaiaphase.arrays import Bools, Floats, Ints
from gaiaphase.detect.field import Field
from gaiaphase.errors import InputError, warn
from gaiaphase.lists.result import Lists
from gaiaphase.pipeline.inputs import Input, Inputs
from gaiaphase.pipeline.loading import field_at
from gaiaphase.report import style
from gaiaphase.report.profile import draw_profile
from gaiaphase.report.run_data import ListsLike, as_lists, searched_input
from gaiaphase.sky.projection import project, unit_vectors
from gaiaphase.sky.tiling import HALF_WIDTH_DEG
from gaiaphase.stellar.extinction import extinction
from gaiaphase.stellar.population import distance_modulus, old_population
from gaiaphase.tables.stars import floats

GUIDES = ((25, ":"), (50, "--"), (100, "-"))
"""Distances in kpc, and line styles, of the isochrones for a candidate with no fitted distance."""
MAX_DOTS = 20_000
"""Field stars are thinned to this many in a panel."""

_COLUMNS = ("ra", "dec", "pmra", "pmdec", "bp_rp", "phot_g_mean_mag", "ebv", "probability")
_STEP = 0.02


_Stars = Mapping[str, Floats]
"""Columns by name, with `x` and `y` in degrees from the candidate."""


def plot_candidate(
    run: ListsLike, candidate_id: int = 1, *, inputs: "Inputs | None" = None
) -> style.Picture:
    """The figure of one candidate, as in the report.

    Parameters
    ----------
    run : Run, Lists or path
    candidate_id : int
    inputs : paths or tables, optional
        What the run searched, for the field stars. By default the files that the run recorded; if
        those cannot be read, there is a warning and only the members are drawn.

    Returns
    -------
    matplotlib.figure.Figure
    """
    lists = as_lists(run)
    if not isinstance(candidate_id, int | np.integer) or not 1 <= candidate_id <= len(lists.rows):
        raise InputError(f"candidate {candidate_id!r}: the run has {len(lists.rows):,} candidates")
    row, field = lists.rows.slice(candidate_id - 1, 1).to_pylist()[0], None
    try:
        source = searched_input(lists.run, inputs)
        field = field_of(source, row)
    except InputError as error:
        if inputs is not None:
            raise
        warn(f"only members are drawn: {error}")
    members = members_of(lists, np.array([candidate_id]))
    figure = draw_candidate(lists, int(candidate_id), members, field)
    known = f" ({row['known_object']})" if row["known_object"] else ""
    figure.suptitle(
        f"{row['name']}{known}", y=0.985, parse_math=False, usetex=False, color=style.INK
    )
    return figure


def field_of(source: Input, row: Mapping[str, float]) -> Field:
    """The field that is centred on a candidate, at its scale."""
    return field_at(source, row["ra"], row["dec"], int(row.get("scale", 2)))


def members_of(lists: Lists, ids: Ints) -> pa.Table:
    """The members of some candidates, with `rr_lyrae` if the lists know of those."""
    members = lists.run.arrow("members")
    members = members.filter(pc.is_in(members["candidate_id"], pa.array(ids)))
    if (variables := lists.record["rr_lyrae"]) is None:
        return members
    known = pa.array(map(int, variables), pa.int64())
    return members.append_column("rr_lyrae", pc.is_in(members["source_id"], known))


def draw_candidate(
    lists: Lists, candidate_id: int, members: pa.Table, field: Field | None
) -> style.Picture:
    """The four panels, from the candidate's own members and the field centred on it."""
    row = lists.rows.slice(candidate_id - 1, 1).to_pylist()[0]
    present, blank = members.column_names, np.full(len(members), np.nan)
    columns = {n: floats(members, n) if n in present else blank for n in (*_COLUMNS, "rr_lyrae")}
    own = _with_offsets(columns, row["ra"], row["dec"])
    columns = {name: field.column(name) if field else np.zeros(0) for name in _COLUMNS}
    others = _with_offsets(columns, row["ra"], row["dec"])

    centre = (row["pmra"], row["pmdec"])
    size, spread = (
        np.fmax(np.array([row[name] for name in names], dtype=float), 1e-3)
        for names in (("r_x", "r_y"), ("r_pmra", "r_pmdec"))
    )
    inside = np.hypot(others["x"] / size[0], others["y"] / size[1]) < 1
    offsets = np.column_stack([others["pmra"], others["pmdec"]]) - centre
    comoving = np.linalg.norm(offsets / spread, axis=1) < 1
    half_width = HALF_WIDTH_DEG * row.get("scale", 2) / 2
    reach = float(np.clip(3 * size.max(), 0.15, half_width))
    reach = max(reach, 1.05 * np.abs([own["x"], own["y"]]).max(initial=0))
    limit = lists.run.settings.cuts.max_pm

    with style.picture(12, 3.7) as figure:
        # Fixed margins line the figures of a report up, and halve the time to draw one.
        figure.set_layout_engine("none")
        margins = {"left": 0.06, "right": 0.99, "bottom": 0.24, "top": 0.875, "wspace": 0.33}
        sky, motion, colour, profile = figure.subplots(1, 4, gridspec_kw=margins)
        _dots(sky, "x", "y", own, others, comoving, "field, in the motion ellipse")
        sky.add_patch(Ellipse((0, 0), *2 * size, fill=False, color=style.ORANGE, zorder=5))
        sky.set(xlim=(reach, -reach), ylim=(-reach, reach), xlabel=style.EAST, ylabel=style.NORTH)
        _dots(motion, "pmra", "pmdec", own, others, inside, "field, in the sky ellipse")
        motion.add_patch(Ellipse(centre, *2 * spread, fill=False, color=style.ORANGE, zorder=5))
        motion.set(
            xlim=(-limit, limit), ylim=(-limit, limit), xlabel=style.PMRA, ylabel=style.PMDEC
        )
        _colours(colour, own, others, inside, row.get("distance"))
        radii = np.hypot(own["x"], own["y"])
        draw_profile(profile, radii, others["x"], others["y"], comoving, min(reach, half_width))
        titles = ("Sky", "Proper motion", "Colour and magnitude", "Radial profile")
        for axes, title in zip(figure.axes, titles, strict=True):
            axes.set_title(title)
            axes.set_box_aspect(1)
            if axes.get_legend_handles_labels()[0]:
                axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), labelspacing=0.25)
    return figure


def _with_offsets(columns: _Stars, ra: float, dec: float) -> _Stars:
    x, y = np.degrees(project(unit_vectors(columns["ra"], columns["dec"]), ra, dec))
    return {**columns, "x": x, "y": y}


def _dots(
    axes: Axes, x: str, y: str, own: _Stars, others: _Stars, near: Bools, label: str | None
) -> None:
    for chosen, colour, area, name in ((~near, "#dde1e6", 3, None), (near, "#8b95a1", 6, label)):
        stars = np.flatnonzero(chosen)[:: 1 + chosen.sum() // MAX_DOTS]
        if len(stars):
            axes.scatter(others[x][stars], others[y][stars], area, colour, lw=0, label=name)
    size = float(np.clip(2000 / max(len(own[x]), 1), 3, 20))
    weight = 0.2 + 0.8 * np.nan_to_num(own["probability"], nan=1)
    name = label and f"members ({len(weight):,})"
    axes.scatter(own[x], own[y], size * weight, style.BLUE, lw=0, label=name, zorder=4)
    if (variable := own["rr_lyrae"] == 1).any():
        place = own[x][variable], own[y][variable]
        name = label and "RR Lyrae"
        axes.scatter(*place, 90, style.RED, marker="*", ec="white", lw=0.4, label=name, zorder=6)


def _colours(
    axes: Axes, own: _Stars, others: _Stars, inside: Bools, distance: float | None
) -> None:
    colour, magnitude = own["bp_rp"], own["phot_g_mean_mag"]
    if not (measured := np.isfinite(colour + magnitude)).any():
        text = "No member has both\nG and BP−RP"
        axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    _dots(axes, "bp_rp", "phot_g_mean_mag", own, others, inside, None)
    dust = own["ebv"][np.isfinite(own["ebv"])]
    population = old_population(_STEP)
    dimming, reddening = extinction(population.bp_rp, float(np.median(dust)) if len(dust) else 0)
    gaps = 1 + np.flatnonzero(
        np.hypot(np.diff(population.m_g), np.diff(population.bp_rp)) > 2 * _STEP
    )
    x = np.insert(population.bp_rp + reddening, gaps, np.nan)
    y = np.insert(population.m_g + dimming, gaps, np.nan)
    fitted = distance is not None and np.isfinite(distance)
    for kpc, line in ((distance, "-"),) if distance and fitted else GUIDES:
        label = f"{kpc:.0f} kpc" + (", fitted" if fitted else ", not a fit")
        axes.plot(x, y + distance_modulus(kpc), line, c=style.ORANGE, lw=1, label=label, zorder=3)
    colour, magnitude = colour[measured], magnitude[measured]
    axes.set(
        xlim=(min(-0.3, colour.min() - 0.1), max(2.1, colour.max() + 0.1)),
        ylim=(max(21.3, magnitude.max() + 0.2), min(14.5, magnitude.min() - 0.5)),
        xlabel="BP−RP (mag)",
        ylabel="G (mag)",
    )
