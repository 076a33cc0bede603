"""Mock dwarfs against the real ones, the synthetic background against real fields, and speed.

python -m benchmarks.validation.mocks [--shared TABLES]
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import typer

from gaiaphase.cli.app import run
from gaiaphase.mocks.dwarf import Dwarf, draw_dwarf
from gaiaphase.mocks.simulation import simulate
from gaiaphase.tables.stars import floats
from tests.support.mock_comparisons import DWARFS, compare_dwarf, compare_fields
from tests.support.real_data import SHARED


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
