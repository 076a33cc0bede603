"""The streams of a run: each on the sky, in motion along it, and in colour and magnitude."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.arrays import Floats
from gaiaphase.lists.result import Lists
from gaiaphase.pipeline.joining import track
from gaiaphase.report import style
from gaiaphase.report.rendering import picture_url
from gaiaphase.report.sortable import sortable, text_columns
from gaiaphase.sky.frames import great_circle
from gaiaphase.sky.projection import angles, unit_vectors
from gaiaphase.tables.stars import floats

_SHOWN = {"ra": ("RA", ".2f"), "dec": ("Dec", "+.2f"), "position_angle": ("angle", ".0f")}
_SHOWN |= {"length": ("length", ".1f"), "width": ("width (σ)", ".2f")}
_SHOWN |= {"pmra": ("pmra", "+.2f"), "pmdec": ("pmdec", "+.2f"), "distance": ("kpc", ".0f")}
_SHOWN |= {"ts": ("ts", ".0f"), "n_segments": ("segments", "d"), "n_stars": ("stars", "d")}


def stream_report(lists: Lists, top: int) -> dict[str, object]:
    """A table of every stream for the page's script, and `figures` of the first `top`."""
    streams, figures = lists.target_tables.streams.to_pylist(), []
    tables = lists.run.arrow("streams"), lists.run.arrow("stream_members")
    for row in [row for row in streams if row["n_stars"]][:top]:
        segments, own = (t.filter(pc.field("stream_id") == row["stream_id"]) for t in tables)
        picture = picture_url(draw_stream_panels(segments, own))
        figures.append({"id": row["stream_id"], "name": row["name"], "picture": picture})
    columns = {"stream_id": ("id", "d")} | text_columns(name="name") | _SHOWN
    if any(row["cautions"] for row in streams):
        columns |= text_columns(cautions="cautions")
    named = sorted({row["name"] for row in streams if row["name"]})
    table = sortable(
        (row | {"name": row["name"] or "unnamed"} for row in streams),
        columns,
        status="name",
        holds={"named": named, "unnamed": ["unnamed"]},
        links={figure["id"]: f"#stream-{figure['id']}" for figure in figures},
    )
    return {"table": table, "figures": figures}


def draw_stream_panels(segments: pa.Table, members: pa.Table) -> style.Picture:
    """Three panels, in a frame whose equator is the strongest segment's great circle."""
    rows = segments.to_pylist()
    frame = great_circle(rows[0]["ra"], rows[0]["dec"], rows[0]["position_angle"])

    def in_frame(ra: Floats, dec: Floats) -> tuple[Floats, Floats]:
        along, across = angles(unit_vectors(ra, dec) @ frame.T)
        return (along + 180) % 360 - 180, across

    along, across = in_frame(floats(members, "ra"), floats(members, "dec"))
    size = np.clip(3000 / len(members), 2, 14) * floats(members, "probability")
    with style.picture(12, 3.4) as figure:
        sky, motion, colour = figure.subplots(1, 3, width_ratios=[1.6, 1.6, 1])
        sky.scatter(along, across, size, style.BLUE, lw=0, label=f"members ({len(members):,})")
        for name, ink in (("pmra", style.BLUE), ("pmdec", style.GREEN)):
            motion.scatter(along, floats(members, name), size, ink, lw=0, label=name)
        for number, ridge in enumerate(map(track, rows)):
            s, d = in_frame(ridge.ra, ridge.dec)
            sky.plot(s, d, c=style.ORANGE, lw=1.2, label=None if number else "fitted segments")
            motion.plot(s, ridge.pmra, s, ridge.pmdec, c=style.ORANGE, lw=1.2)
        reach = max(1.3 * np.abs(across).max(), np.ptp(along) / 8)
        sky.set(title="Sky", ylabel="across the stream (°)", ylim=(-reach, reach))
        motion.set(title="Proper motion", ylabel="mas/yr")
        for axes in (sky, motion):
            axes.set_xlabel("along the stream (°)")
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2)
        colour.set_title("Colour and magnitude")
        if {"bp_rp", "phot_g_mean_mag"} <= set(members.column_names):
            stars = floats(members, "bp_rp"), floats(members, "phot_g_mean_mag")
            colour.scatter(*stars, size, style.BLUE, lw=0)
            colour.set(xlim=(-0.3, 2.1), ylim=(21.3, 13), xlabel="BP−RP (mag)", ylabel="G (mag)")
        else:
            style.leave_blank(colour, "The input lacks\nG or BP−RP")
    return figure
