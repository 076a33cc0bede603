"""The streams of a run: each on the sky, in motion along it, and in colour and magnitude."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.arrays import Floats
from gaiaphase.pipeline.joining import track
from gaiaphase.pipeline.run import Run
from gaiaphase.report import style
from gaiaphase.report.rendering import picture_url
from gaiaphase.sky.frames import great_circle
from gaiaphase.sky.projection import angles, unit_vectors
from gaiaphase.tables.stars import floats

_SHOWN = {"ra": ".2f", "dec": "+.2f", "position_angle": ".0f", "width": ".2f"}
_SHOWN |= {"pmra": "+.2f", "pmdec": "+.2f", "ts": ".0f"}


def stream_cards(run: Run, top: int) -> list[dict[str, object]]:
    """What the page says of every stream. The first `top` have a figure."""
    streams, members = run.arrow("streams"), run.arrow("stream_members")
    shown: list[dict[str, object]] = []
    for number in streams["stream_id"].unique().to_pylist():
        segments, own = (t.filter(pc.field("stream_id") == number) for t in (streams, members))
        best = segments.slice(0, 1).to_pylist()[0]
        cells = [f"{best[name]:{spec}}" for name, spec in _SHOWN.items()]
        cells.append(f"{best['distance']:.0f}" if best["distance"] else "")
        cells += [str(len(segments)), f"{len(own):,}"]
        picture = picture_url(draw_stream_panels(segments, own)) if len(shown) < top else None
        shown.append({"id": number, "cells": cells, "figure": picture})
    return shown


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
