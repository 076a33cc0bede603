"""The report's numbers as text: the table of candidates, and each leading one's facts."""

import base64
import math
from collections.abc import Mapping
from urllib.parse import urlencode

import numpy as np
import pyarrow as pa

from gaiaphase.lists.result import Lists
from gaiaphase.lists.rules import CUTS
from gaiaphase.pipeline import schema
from gaiaphase.tables.stars import floats
from gaiaphase.tables.writing import csv_bytes, with_flags

MAX_ROWS = 100_000
"""The most rows in the table. The clean candidates have the first claim."""
MAX_DOWNLOAD = 30_000
"""The most members that a candidate's download holds; beyond that there is none."""
SHOWN_MEMBERS = 10

_Row = Mapping[str, float | str | None]

_NUMBERS = {
    "ra": ("RA", ".4f"),
    "dec": ("Dec", ".4f"),
    "b": ("b", ".1f"),
    "pmra": ("pmra", ".2f"),
    "pmdec": ("pmdec", ".2f"),
    "ts": ("ts", ".1f"),
    "n_false": ("n_false", ".2g"),
    "r_half": ("r_half (′)", ".1f"),
    "distance": ("kpc", ".0f"),
    "sigma_w": ("sigma_w", ".1f"),
    "sigma_p": ("sigma_p", ".1f"),
    "n_stars": ("stars", "d"),
    "n_rr_lyrae": ("RR Lyrae", "d"),
}
_TEXTS = {"known_object": "known object", "published": "authors' list"}
_FACTS = (
    ("RA, Dec", "°", (("ra", ".4f"), ("dec", "+.4f"))),
    ("l, b", "°", (("l", ".2f"), ("b", "+.2f"))),
    ("pmra, pmdec", " mas/yr", (("pmra", "+.2f"), ("pmdec", "+.2f"))),
    ("ts", "", (("ts", ".1f"),)),
    ("p_field, n_false", "", (("p_field", ".2g"), ("n_false", ".2g"))),
    ("sigma_w, sigma_p", "", (("sigma_w", ".1f"), ("sigma_p", ".1f"))),
    ("Half-light radius", "′", (("r_half", ".1f"),)),
    ("Width of its field", "°", (("scale", ".0f"),)),
    ("Distance", " kpc", (("distance", ".0f"),)),
    ("G: brightest, mean", "", (("g_brightest", ".1f"), ("g_mean", ".1f"))),
    ("E(B−V)", "", (("ebv", ".2f"),)),
    ("RR Lyrae", "", (("n_rr_lyrae", "d"),)),
    ("Authors' list", "", (("published", "s"),)),
)
_MEMBERS = {"source_id": "d", "ra": ".5f", "dec": ".5f", "pmra": ".2f", "pmdec": ".2f"}
_MEMBERS |= {"phot_g_mean_mag": ".2f", "bp_rp": ".2f", "probability": ".2f", "rr_lyrae": ""}
_SURVEYS = {"in_des": "DES", "in_ps1": "PS1", "in_delve": "DELVE", "in_decals": "DECaLS"}


def candidate_table(lists: Lists) -> dict[str, object]:
    """Headings and rows for the page's script. Every cell is text, so that none is rounded."""
    rows = lists.rows
    kept = np.sort(np.argsort(~rows["clean"].to_numpy(), kind="stable")[:MAX_ROWS])
    filled = {name for name in rows.column_names if rows[name].null_count < len(rows)}
    numbers, texts = ([name for name in names if name in filled] for names in (_NUMBERS, _TEXTS))
    cells = [
        [
            str(row["candidate_id"]),
            row["name"],
            *(_text(row[name], _NUMBERS[name][1]) for name in numbers),
            status(row),
            *(row[name] or "" for name in texts),
        ]
        for batch in rows.take(kept).to_batches(5_000)
        for row in batch.to_pylist()
    ]
    heads = ["id", "name", *(_NUMBERS[name][0] for name in numbers)]
    heads += ["list, or removed by", *(_TEXTS[name] for name in texts)]
    numeric = [True, False, *[True] * len(numbers), False, *[False] * len(texts)]
    return {"heads": heads, "numeric": numeric, "status": 2 + len(numbers), "rows": cells}


def status(row: _Row) -> str:
    """The best list that a candidate is in, or else the cuts that remove it."""
    if not row["clean"]:
        return " ".join(cut for cut in CUTS if row[f"cut_{cut}"])
    return ("gold_rr_lyrae" if row["rr_lyrae"] else "gold") if row["confirmed"] else "clean"


def card(row: _Row, members: pa.Table) -> dict[str, object]:
    """All that the page says of a leading candidate."""
    facts = {
        label: ", ".join(_measured(row, name, spec) for name, spec in parts) + unit
        for label, unit, parts in _FACTS
        if any(_text(row.get(name), spec) for name, spec in parts)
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
    shown = {name: spec for name, spec in _MEMBERS.items() if name in members.column_names}
    by_g = "phot_g_mean_mag" in shown
    order = np.argsort(floats(members, "phot_g_mean_mag")) if by_g else np.arange(len(members))
    first = members.take(order[:SHOWN_MEMBERS]).to_pylist()
    ra, dec = f"{row['ra']:.5f}", f"{row['dec']:+.5f}"
    simbad = urlencode({"Coord": f"{ra} {dec}", "Radius": 10, "Radius.unit": "arcmin"})
    legacy = urlencode({"ra": ra, "dec": dec.lstrip("+"), "zoom": 12, "layer": "ls-dr10"})
    return {
        "row": row,
        "status": status(row),
        "flags": schema.flags(row),
        "facts": facts,
        "n_members": len(members),
        "by_g": by_g,
        "member_heads": list(shown),
        "members": [[_text(star[name], spec) for name, spec in shown.items()] for star in first],
        "download": data_url("text/csv", csv_bytes(with_flags(members)))
        if len(members) <= MAX_DOWNLOAD
        else "",
        "simbad": f"https://simbad.cds.unistra.fr/simbad/sim-coo?{simbad}",
        "legacy": f"https://www.legacysurvey.org/viewer?{legacy}",
    }


def data_url(kind: str, content: bytes) -> str:
    """An address that holds a file's content."""
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _text(value: float | str | None, spec: str) -> str:
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return ""
    return format(value, spec)


def _measured(row: _Row, name: str, spec: str) -> str:
    value, error = _text(row.get(name), spec), _text(row.get(f"{name}_error"), spec.lstrip("+"))
    # Positions' errors are left to the lists: they would crowd the line.
    return f"{value} ± {error}" if value and error and name not in ("ra", "dec") else value or "–"
