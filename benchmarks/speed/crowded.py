"""Time and peak memory for one field of millions of stars, from HATS catalogue to run folder.

    python -m benchmarks.speed.crowded [--stars 30000 300000 3000000] [--beside CHECKOUT]

The catalogue covers four times the field, so the worker also reads and holds the stars round it.
"""

import argparse
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.speed.field import alone, measure_y
from benchmarks.speed.sky_cost import python
from gaiaphase import ingest
from gaiaphase.cli.console import print_table
from gaiaphase.mocks.field_stars import draw_field
from gaiaphase.sky.tiling import HALF_WIDTH_DEG

RA, DEC = 282.0, 0.0
RUN = f"""
import sys, time, warnings, gaiaphase
warnings.simplefilter("ignore")
for folder in sys.argv[1:3]:  # The first is small, and pays for the imports.
    start = time.process_time()
    [field] = gaiaphase.search(folder, ra={RA}, dec={DEC}, method=sys.argv[3], workers=0).fields
    assert field["status"] == "ok", field["error"]
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(field["n_stars"], time.process_time() - start, int(peak.split()[1]) * 1.024e-3)
"""
"""Through the public interface, which every release has."""


def make_catalogue(folder: Path, count: int) -> None:
    """Four fields in the Galactic plane that meet at the centre."""
    rng, tables = np.random.default_rng(count), []
    for number, (east, north) in enumerate(product((-HALF_WIDTH_DEG, HALF_WIDTH_DEG), repeat=2)):
        stars = draw_field(RA + east, DEC + north, count, rng)
        tables.append(stars.set_column(0, "source_id", [((number + 1) << 40) + np.arange(count)]))
    ingest(tables, folder, workers=0)


def run(checkout: Path, folder: Path, method: str) -> list[float]:
    """The field's stars, the CPU seconds of the whole run, and the process's peak MB."""
    small = folder.with_name("small")
    return [float(word) for word in python(checkout, "-c", RUN, small, folder, method).split()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stars", type=int, nargs="+", default=[30_000, 300_000, 3_000_000])
    parser.add_argument("--beside", type=Path, help="a checkout of another commit")
    options, rows, y = parser.parse_args(), [], measure_y()
    here = Path(__file__).resolve().parents[2]
    runs = [("paper", here, ""), ("likelihood", here, "")]
    runs += [("likelihood", options.beside.resolve(), ", beside")] if options.beside else []
    for count in options.stars:
        with tempfile.TemporaryDirectory() as scratch:
            make_catalogue(Path(scratch, "small"), 3000)
            alone(partial(make_catalogue, folder := Path(scratch, "sky"), count))
            for method, checkout, note in runs:
                stars, seconds, peak = run(checkout, folder, method)
                costs = f"{seconds:.2f}", f"{seconds / y:.2f}", f"{1e6 * seconds / stars:.1f}"
                rows.append([method + note, f"{stars:,.0f}", *costs, f"{peak:,.0f}"])
    heads = ["method", "stars", "CPU s", f"in Y = {y:.1f} s", "µs a star", "peak MB"]
    print_table(heads, rows, left=("method",))


if __name__ == "__main__":
    main()
