"""Mock dwarfs against the real ones, the synthetic background against real fields, and speed.

python -m benchmarks.mocks [--shared TABLES]
"""

import csv
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import typer

from benchmarks.real_data import SHARED
from gaiaphase.arrays import Floats
from gaiaphase.cli.app import run
from gaiaphase.errors import InputError
from gaiaphase.mocks.dwarf import Dwarf, draw_dwarf, expected_stars
from gaiaphase.mocks.field_stars import draw_field
from gaiaphase.mocks.simulation import simulate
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


def main(shared: Path = SHARED) -> None:
    """Print the figures on mocks of docs/results.md."""
    print("Excess stars, and their errors of parallax, pmra and pmdec")
    for key, file, release in DWARFS:
        results = compare_dwarf(shared, key, file, release)
        for label, result in zip(("real", "mock", "mock, host errors"), results, strict=True):
            errors = " ".join(f"{error:.2f}" for error in result.errors)
            print(f"{file:23}{label:18}{result.stars:7.1f} ± {result.poisson:4.1f}   {errors}")

    names = ("pmra", "pmdec", "bp_rp", "parallax_error")
    print(f"\nMedian (half of the 16-84% range), real | synthetic: {', '.join(names)}")
    for file, *tables in compare_fields(shared):
        cells = []
        for name in names:
            points = [np.nanpercentile(floats(table, name), [16, 50, 84]) for table in tables]
            cells.append(" | ".join(f"{m:5.2f} ({(b - a) / 2:.2f})" for a, m, b in points))
        print(f"{file:26}" + "    ".join(cells))

    print("\nCPU time")
    start = time.process_time()
    bright = draw_dwarf(Dwarf(10, 10, -12, 500, 30), np.random.default_rng(0))
    print(f"M_V -12 at 30 kpc: {len(bright):,} stars in {time.process_time() - start:.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        simulate(folder, ra=0, dec=0, radius=1)  # pays for the imports
        for label, ra, dec in (("anticentre", 86, 29), ("centre", 266, -29), ("pole", 193, 27)):
            start = time.process_time()
            truth = simulate(folder, ra=ra, dec=dec, radius=20, max_density=10_000, workers=0)
            seconds, n = time.process_time() - start, truth.meta["n_stars"]
            size = sum(path.stat().st_size for path in Path(folder).rglob("*.parquet"))
            cost = f"{1e6 * seconds / n:.1f} µs and {size / n:.0f} bytes a star"
            print(f"20 degrees around the Galactic {label}: {n:,} stars, {cost}")


if __name__ == "__main__":
    command = typer.Typer(add_completion=False)
    command.command()(main)
    run(command)
