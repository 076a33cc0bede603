"""A target's place among known dwarfs and clusters, in physical size and M_V."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from gaiaphase.references.downloads import References, Unavailable
from gaiaphase.references.lvdb import Entry, read_lvdb
from gaiaphase.report import style
from gaiaphase.sky.projection import chord, unit_vectors
from gaiaphase.stellar.size import physical_size

MAX_DISTANCE = 1500.0
"""Kiloparsecs: the Local Group."""
SAME_PLACE = 3.0
"""Arcminutes. A known object this near a target, or within its half-light radius, is named."""

_KINDS = (
    ("Local Group dwarfs", ("dwarf_all",), "o", "#6b7684"),
    ("globular clusters", ("gc_harris", "gc_mw_new", "gc_dwarf_hosted"), "+", style.GREEN),
    ("faint, of unknown kind", ("gc_ambiguous",), "^", style.GOLD),
)


class KnownSizes(NamedTuple):
    """The known objects that have a size and an M_V."""

    by_table: dict[str, list[Entry]]
    lacking: str
    """Why some or all of them are missing, as a sentence; or empty."""


def known_sizes(references: References) -> KnownSizes:
    """What can be had of the Local Volume Database."""
    by_table, reasons = {}, []
    for table in (table for _, tables, _, _ in _KINDS for table in tables):
        try:
            entries = read_lvdb(path := references.path(f"lvdb_{table}.csv"), "name")
        except Unavailable as error:
            reasons.append(str(error))
            continue
        sized = [e for e in entries if e.rhalf_physical > 0 and np.isfinite(e.M_V)]
        by_table[table] = [entry for entry in sized if entry.distance < MAX_DISTANCE]
        if not sized:
            reasons.append(f"{path.name} gives no rhalf_physical with M_V")
    if not reasons:
        return KnownSizes(by_table, "")
    return KnownSizes(
        by_table,
        f"{'Some known objects are not' if any(by_table.values()) else 'No known objects are'} "
        f"drawn, for want of the Local Volume Database: {'; '.join(dict.fromkeys(reasons))}. "
        "Run gaiaphase report with --download, or give the tables' folder with --reference DIR.",
    )


def draw_size_luminosity(row: Mapping[str, float], known: KnownSizes) -> style.Picture | None:
    """A target with its errors, or its limit. None if it has neither. Missing figures are NaN."""
    size = float(physical_size(row["r_half"], row["distance"]))
    m_v, limit = row["m_v"], row["m_v_limit"]
    if not (measured := np.isfinite(size + m_v)) and not np.isfinite(limit):
        return None
    with style.picture(4.6, 5.2) as figure:
        axes = figure.subplots()
        for label, tables, marker, colour in _KINDS:
            if entries := [entry for table in tables for entry in known.by_table.get(table, ())]:
                places = [e.rhalf_physical for e in entries], [e.M_V for e in entries]
                axes.scatter(*places, 13, colour, marker=marker, lw=0.7, alpha=0.7, label=label)
        if measured:
            spread = math.hypot(*(row[f"{n}_error"] / row[n] for n in ("r_half", "distance")))
            bars = np.nan_to_num(size * np.abs(np.expm1([[-spread], [spread]])))
            error = np.nan_to_num(row["m_v_error"])
            axes.errorbar(size, m_v, error, bars, "o", c=style.RED, label="this target", zorder=5)
        else:
            label = f"ruled out at {row['limit_distance']:.0f} kpc (95%)"
            axes.axhspan(-30, limit, color=style.RED, alpha=0.08, lw=0, label=label)
            axes.axhline(limit, c=style.RED, lw=1)
        _mark_counterpart(axes, row, known)
        low, high = np.fmin(0.5, size / 2), np.fmax(5000, 2 * size)
        faintest = np.nanmax([3, m_v + 1, limit + 1])
        axes.set(xscale="log", xlim=(low, high), ylim=(faintest, np.nanmin([-15, m_v - 1])))
        axes.set(xlabel="half-light radius, major axis (pc)", ylabel="$M_V$ (mag)")
        style.plain_log_ticks(axes.xaxis)
        for text in figure.legend(loc="outside lower center", ncols=2).get_texts():
            text.set_parse_math(False)
    return figure


def _mark_counterpart(axes: Axes, row: Mapping[str, float], known: KnownSizes) -> None:
    entries = [e for table in known.by_table.values() for e in table if np.isfinite(e.ra + e.dec)]
    if not entries:
        return
    places = unit_vectors(np.array([e.ra for e in entries]), np.array([e.dec for e in entries]))
    apart = np.linalg.norm(places - unit_vectors(row["ra"], row["dec"]), axis=1)
    if apart.min() < chord(np.fmax(SAME_PLACE, row["r_half"]) / 60):
        entry = entries[apart.argmin()]
        label, place = f"listed: {entry.name[:24]}", (entry.rhalf_physical, entry.M_V)
        axes.scatter(*place, 130, "none", ec=style.INK, lw=1, label=label, zorder=4)
