"""The one parser of the Local Volume Database (Pace 2025)."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from gaiaphase.references.downloads import read_number, read_rows

GLOBULARS = ("gc_harris", "gc_mw_new", "gc_ambiguous", "gc_dwarf_hosted", "gc_other")
TABLES = ("dwarf_mw", *GLOBULARS[:3], "dwarf_all", *GLOBULARS[3:])
"""Its tables of objects, in the order in which a name is looked for."""


class Entry(NamedTuple):
    """A row, under the database's own names. What is not given is empty or NaN."""

    name: str
    key: str
    ref: str
    ra: float
    dec: float
    pmra: float
    pmdec: float
    rhalf: float
    """In arcmin."""
    rhalf_physical: float
    """In pc."""
    distance: float
    """In kpc."""
    M_V: float
    confirmed_real: float


def read_lvdb(path: Path, *needed: str) -> list[Entry]:
    """The rows of one of its tables, which must have the `needed` columns."""

    def entry(row: Mapping[str, str]) -> Entry:
        cells = [row[name] if name in needed else row.get(name, "") for name in Entry._fields]
        parsed = Entry._make([*map(str.strip, cells[:3]), *map(read_number, cells[3:])])
        if abs(parsed.ra) > 360 or abs(parsed.dec) > 90:
            raise ValueError(f"position {parsed.ra}, {parsed.dec}")
        return parsed

    return read_rows(path, entry, "a table of the Local Volume Database")
