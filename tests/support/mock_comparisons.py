"""Mock dwarfs and synthetic fields, each beside the real one that it imitates."""

import csv
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Floats
from gaiaphase.errors import InputError
from gaiaphase.mocks.dwarf import Dwarf, draw_dwarf, expected_stars
from gaiaphase.mocks.field_stars import draw_field
from gaiaphase.settings import Cuts
from gaiaphase.sky.projection import project, unit_vectors
from gaiaphase.sky.tiling import FIELD_AREA
from gaiaphase.tables.reading import read_tables
from gaiaphase.tables.stars import apply_cuts, floats

DWARFS: tuple[tuple[str, str, str], ...] = (
    ("draco_1", "dwarf_draco_dr2.vot", "dr2"),
    ("draco_1", "dwarf_draco_dr3.csv", "dr3"),
    ("bootes_1", "dwarf_bootes1_dr2.vot", "dr2"),
    ("segue_1", "dwarf_segue1_dr2.vot", "dr2"),
)
ERRORS = ("parallax_error", "pmra_error", "pmdec_error")
EBV = 0.03  # for all three dwarfs, which lie far from the plane
RING = (0.35, 0.47)  # degrees; inside every cone


class Excess(NamedTuple):
    """A dwarf's stars above the background."""

    stars: float
    poisson: float
    errors: Floats
    """The geometric mean of each of `ERRORS` over those stars."""


def known_dwarf(shared: Path, key: str) -> Dwarf:
    """A dwarf with its parameters in the Local Volume Database (Pace 2025)."""
    row = next(row for row in _rows(shared / "reference/lvdb_dwarf_mw.csv") if row["key"] == key)
    names = "ra dec M_V rhalf_physical distance vlos_sigma ellipticity position_angle pmra pmdec"
    return Dwarf(*(float(row[name]) for name in names.split()))


def excess(stars: pa.Table, dwarf: Dwarf) -> Excess:
    """Stars within 2 half-light radii and 3 sigma of the motion, less those of an outer ring.

    Real and mock stars go through the same sum, so a dwarf's own stars in the ring cancel.
    """
    stars, _ = apply_cuts(stars, Cuts())
    directions = unit_vectors(floats(stars, "ra"), floats(stars, "dec"))
    x, y = np.degrees(project(directions, dwarf.ra, dwarf.dec))
    turned = (y + 1j * x) * np.exp(-1j * np.radians(dwarf.position_angle))
    flat, reach = 1 - dwarf.ellipticity, 2 * dwarf.angular_size
    inside = np.hypot(turned.real, turned.imag / flat) < reach
    ring = (np.abs(turned) > RING[0]) & (np.abs(turned) < RING[1])
    offsets = [
        (floats(stars, name) - getattr(dwarf, name)) / np.hypot(floats(stars, f"{name}_error"), 0.1)
        for name in ("pmra", "pmdec")
    ]
    area_ratio = flat * reach**2 / (RING[1] ** 2 - RING[0] ** 2)
    weights = (inside - area_ratio * ring) * (np.hypot(*offsets) < 3)
    logs = np.log([floats(stars, name) for name in ERRORS])
    return Excess(
        weights.sum(), np.linalg.norm(weights).item(), np.exp(logs @ weights / weights.sum())
    )


def compare_dwarf(shared: Path, key: str, file: str, release: str) -> tuple[Excess, Excess, Excess]:
    """The real excess, and the mean of mocks with the release's errors and with the host's."""
    dwarf, rng = known_dwarf(shared, key), np.random.default_rng(0)
    real = read_tables([shared / "gaia" / file], columns={}).stars
    results = [excess(real, dwarf)]
    # Stars are independent, so one brighter mock is the sum of many, and gives their mean to 0.5%.
    draws = 50_000 / expected_stars(dwarf, release=release, ebv=EBV)
    stack = replace(dwarf, m_v=dwarf.m_v - 2.5 * np.log10(draws))
    for host in (None, real):
        total = excess(draw_dwarf(stack, rng, release=release, host=host, ebv=EBV), dwarf)
        results.append(Excess(total.stars / draws, total.poisson / draws**0.5, total.errors))
    return results[0], results[1], results[2]


def compare_fields(shared: Path) -> Iterator[tuple[str, pa.Table, pa.Table]]:
    """Each real field with no known dwarf, after the cuts, and a synthetic one in its place."""
    for row in _rows(shared / "gaia/INDEX.csv"):
        if not row["file"].startswith(("field_", "wide_")):
            continue
        real, _ = apply_cuts(read_tables([shared / "gaia" / row["file"]], columns={}).stars, Cuts())
        n = round(len(real) * FIELD_AREA / (np.pi * float(row["radius_deg"]) ** 2))
        release: str = "dr2" if row["release"] == "DR2" else "dr3"
        rng = np.random.default_rng(0)
        mock = draw_field(float(row["ra"]), float(row["dec"]), n, rng, release=release)
        if "parallax<0.3" in row["prior_cuts"]:
            mock = mock.filter(floats(mock, "parallax") < 0.3)
        yield row["file"], real, mock


def _rows(path: Path) -> list[dict[str, str]]:
    if not path.is_file():
        raise InputError(f"{path}: is not there; give the folder of real tables with --shared")
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))
