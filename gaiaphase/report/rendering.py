"""What all pages share: the templates, numbers as text, and files inside addresses."""

import base64
import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from urllib.parse import urlencode

import jinja2
import pyarrow as pa

from gaiaphase.arrays import Ints
from gaiaphase.errors import os_errors
from gaiaphase.report import style
from gaiaphase.report.panels import TITLES
from gaiaphase.tables.writing import csv_bytes, with_flags
from gaiaphase.version import __version__

DPI = 130
MAX_DOWNLOAD = 30_000
"""The most members that an object's download holds; beyond that there is none."""

_MEMBERS = {"source_id": "d", "probability": ".2f", "phot_g_mean_mag": ".2f", "bp_rp": ".2f"}
_MEMBERS |= {"rr_lyrae": "", "ra": ".5f", "dec": ".5f", "pmra": ".2f", "pmdec": ".2f"}


def render(template: str, **values: object) -> str:
    """A page, in which every value is escaped."""
    return _templates().get_template(template).render(version=__version__, **values)


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("gaiaphase.report")
    pages = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    pages.filters["count"] = "{:,}".format
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return pages


def index_path(folder: Path) -> Path:
    """Where the report of a folder begins. The report's own folder is created."""
    path = folder / "report" / "index.html"
    with os_errors(path.parent, "cannot be used as a folder"):
        path.parent.mkdir(exist_ok=True)
    return path


def data_url(kind: str, content: bytes) -> str:
    """An address that holds a file's content."""
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def picture_url(figure: style.Picture, dpi: int = DPI) -> str:
    """An address that holds a figure."""
    return data_url("image/png", figure.png(dpi))


def panel_urls(figure: style.Picture) -> dict[str, str]:
    """One for each of the four panels, by title, so that a narrow page can stack them."""
    strips = figure.strips(len(TITLES), DPI)
    return {title: data_url("image/png", png) for title, png in zip(TITLES, strips, strict=True)}


def cell(value: float | str | None, spec: str) -> str:
    """A value as text, which is empty if the value is missing."""
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return ""
    return format(value, spec)


def member_list(members: pa.Table, first: Ints) -> dict[str, object]:
    """The `first` rows as text, and all of them as a download."""
    shown = {name: spec for name, spec in _MEMBERS.items() if name in members.column_names}
    stars = members.take(first).to_pylist()
    small = len(members) <= MAX_DOWNLOAD
    return {
        "count": len(members),
        "heads": [name.replace("phot_g_mean_mag", "G") for name in shown],
        "rows": [[cell(star[name], spec) for name, spec in shown.items()] for star in stars],
        "variable": [bool(star.get("rr_lyrae")) for star in stars],
        "download": data_url("text/csv", csv_bytes(with_flags(members))) if small else "",
    }


def services(ra: float, dec: float) -> Mapping[str, str]:
    """Addresses that show a position, by the name of the service."""
    east, north = f"{ra:.5f}", f"{dec:+.5f}"
    simbad = urlencode({"Coord": f"{east} {north}", "Radius": 10, "Radius.unit": "arcmin"})
    legacy = urlencode({"ra": east, "dec": north.lstrip("+"), "zoom": 12, "layer": "ls-dr10"})
    return {
        "SIMBAD": f"https://simbad.cds.unistra.fr/simbad/sim-coo?{simbad}",
        "Legacy Survey viewer": f"https://www.legacysurvey.org/viewer?{legacy}",
    }
