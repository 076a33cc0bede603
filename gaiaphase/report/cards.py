"""The report's numbers as text: the table of candidates, and each leading one's facts."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from gaiaphase.lists.result import Lists
from gaiaphase.lists.rules import CUTS
from gaiaphase.pipeline import schema
from gaiaphase.report.rendering import cell, member_list, services
from gaiaphase.report.sortable import sortable, text_columns
from gaiaphase.tables.stars import floats

MAX_ROWS = 100_000
"""The most rows in the table. The clean candidates have the first claim."""
SHOWN_MEMBERS = 10

_Row = Mapping[str, Any]

ID = {"candidate_id": ("id", "d")}
NUMBERS = {
    "ra": ("RA", ".4f"),
    "dec": ("Dec", ".4f"),
    "b": ("b", ".1f"),
    "pmra": ("pmra", ".2f"),
    "pmdec": ("pmdec", ".2f"),
    "ts": ("ts", ".1f"),
    "n_false": ("n_false", ".2g"),
    "r_half": ("r_half (′)", ".1f"),
    "r_half_pc": ("r_half (pc)", ".0f"),
    "distance": ("kpc", ".0f"),
    "m_v": ("M_V", ".1f"),
    "sigma_w": ("sigma_w", ".1f"),
    "sigma_p": ("sigma_p", ".1f"),
    "n_stars": ("stars", "d"),
    "n_rr_lyrae": ("RR Lyrae", "d"),
}
_TEXTS = text_columns(known_object="known object", published="authors' list")
_FACTS = (
    ("RA, Dec", "°", (("ra", ".4f"), ("dec", "+.4f"))),
    ("l, b", "°", (("l", ".2f"), ("b", "+.2f"))),
    ("pmra, pmdec", " mas/yr", (("pmra", "+.2f"), ("pmdec", "+.2f"))),
    ("ts", "", (("ts", ".1f"),)),
    ("p_field, n_false", "", (("p_field", ".2g"), ("n_false", ".2g"))),
    ("sigma_w, sigma_p", "", (("sigma_w", ".1f"), ("sigma_p", ".1f"))),
    ("Half-light radius", "′", (("r_half", ".1f"),)),
    ("Physical radius", " pc", (("r_half_pc", ".0f"),)),
    ("Ellipticity", "", (("ellipticity", ".2f"),)),
    ("Position angle", "°", (("position_angle", ".0f"),)),
    ("Width of its field", "°", (("scale", ".0f"),)),
    ("Distance", " kpc", (("distance", ".0f"),)),
    ("M_V", "", (("m_v", ".1f"),)),
    ("Reddening of BP−RP", "", (("reddening", ".2f"),)),
    ("[M/H]", "", (("metallicity", ".1f"),)),
    ("G: brightest, mean", "", (("g_brightest", ".1f"), ("g_mean", ".1f"))),
    ("E(B−V)", "", (("ebv", ".2f"),)),
    ("RR Lyrae", "", (("n_rr_lyrae", "d"),)),
    ("Authors' list", "", (("published", "s"),)),
)
_HOLDS = {"clean": ["clean", "gold", "gold_rr_lyrae"], "gold": ["gold", "gold_rr_lyrae"]}
_HOLDS |= {"gold_rr_lyrae": ["gold_rr_lyrae"]}
_SURVEYS = {"in_des": "DES", "in_ps1": "PS1", "in_delve": "DELVE", "in_decals": "DECaLS"}


def candidate_table(lists: Lists, drawn: Collection[int]) -> dict[str, object]:
    """All the candidates, for the page's script."""
    rows = lists.rows
    kept = np.sort(np.argsort(~rows["clean"].to_numpy(), kind="stable")[:MAX_ROWS])
    filled = {name for name in rows.column_names if rows[name].null_count < len(rows)}
    columns = ID | text_columns(name="name") | {n: own for n, own in NUMBERS.items() if n in filled}
    columns |= text_columns(status="list, or removed by")
    columns |= {name: own for name, own in _TEXTS.items() if name in filled}
    each = (row for batch in rows.take(kept).to_batches(5_000) for row in batch.to_pylist())
    each = (row | {"status": status(row)} for row in each)
    return sortable(each, columns, status="status", holds=_HOLDS, links=figure_links(drawn))


def figure_links(drawn: Collection[int]) -> dict[int, str]:
    """Where on the page the figures of some candidates are."""
    return {number: f"#candidate-{number}" for number in drawn}


def status(row: _Row) -> str:
    """The best list that a candidate is in, or else the cuts that remove it."""
    if not row["clean"]:
        return " ".join(cut for cut in CUTS if row[f"cut_{cut}"])
    return ("gold_rr_lyrae" if row["rr_lyrae"] else "gold") if row["confirmed"] else "clean"


def card(
    row: _Row, members: pa.Table, target: _Row | None = None, parameters: Collection[str] = ()
) -> dict[str, object]:
    """All that the page says of a leading candidate, which may also be a row of the targets.

    `parameters` are those of the user's own terms.
    """
    row = {**row, **(target or {})}
    facts = {
        label: ", ".join(_measured(row, name, spec) for name, spec in parts) + unit
        for label, unit, parts in (*_FACTS, *((name, "", ((name, ".4g"),)) for name in parameters))
        if any(cell(row.get(name), spec) for name, spec in parts)
    }
    facts["Surveys"] = ", ".join(text for name, text in _SURVEYS.items() if row[name]) or "none"
    if row["nearest_object"]:
        facts["Nearest known"] = f"{row['nearest_object']}, {row['nearest_separation']:.2f}°"
    if row["confirmed"]:
        facts["Second run"] = (
            f"no. {row['confirm_id']}, off by {row['confirm_separation']:.2f}° and "
            f"{row['confirm_pm_difference']:.2f} mas/yr"
        )
    members = members.drop_columns("candidate_id")
    by_g = "phot_g_mean_mag" in members.column_names
    order = np.argsort(floats(members, "phot_g_mean_mag")) if by_g else np.arange(len(members))
    return {
        "row": row,
        "is_target": target is not None,
        "status": status(row),
        "flags": schema.flags(row),
        "facts": facts,
        "by_g": by_g,
        "members": member_list(members, order[:SHOWN_MEMBERS]),
        "services": services(row["ra"], row["dec"]),
    }


def _measured(row: _Row, name: str, spec: str) -> str:
    value, error = cell(row.get(name), spec), cell(row.get(f"{name}_error"), spec.lstrip("+"))
    # Positions' errors are left to the lists: they would crowd the line.
    return f"{value} ± {error}" if value and error and name not in ("ra", "dec") else value or "–"
