"""The Milky Way's known satellites, from the Local Volume Database (Pace 2025)."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from gaiaphase.analysis.matching import Place
from gaiaphase.references.downloads import read_rows, reference_file
from gaiaphase.references.names import LVDB

_LARGER_THAN_A_FIELD = ("lmc", "smc", "sagittarius_1")
_FRITZ = "2018A&A...619A.103F"


class Satellite(NamedTuple):
    """What is not known is NaN."""

    name: str
    place: Place
    m_v: float
    r_half: float
    """In pc."""
    distance: float
    """In kpc."""
    fritz_motion: tuple[float, float]
    """By Fritz et al. 2018, from DR2, with which the paper compares."""


def read_satellites(reference: Path | None) -> list[Satellite]:
    """The confirmed satellites, without the Magellanic Clouds and Sagittarius."""

    def motion(row: Mapping[str, str]) -> tuple[str, tuple[float, float]] | None:
        pmra, pmdec = _numbers(row, "pmra", "pmdec")
        return (row["key"], (pmra, pmdec)) if row["ref"] == _FRITZ else None

    def satellite(row: Mapping[str, str]) -> Satellite | None:
        if row["key"] in _LARGER_THAN_A_FIELD or row["confirmed_real"] != "1":
            return None
        pmra, pmdec, m_v, r_half, distance = _numbers(
            row, "pmra", "pmdec", "M_V", "rhalf_physical", "distance"
        )
        size = float(row["rhalf"] or 0) / 60
        place = Place(float(row["ra"]), float(row["dec"]), pmra, pmdec, size)
        earlier = fritz.get(row["key"], (math.nan, math.nan))
        return Satellite(row["name"], place, m_v, r_half, distance, earlier)

    paths = [
        reference_file(f"lvdb_{n}.csv", reference=reference) for n in ("dwarf_mw", "pm_overview")
    ]
    fritz = dict(read_rows(paths[1], motion, LVDB))
    return read_rows(paths[0], satellite, LVDB)


def _numbers(row: Mapping[str, str], *names: str) -> list[float]:
    return [float(row[name] or "nan") for name in names]
