"""Time and peak memory for one field of millions of stars, from HATS catalogue to run folder.

    python -m benchmarks.crowded [--stars 300000 3000000]

The catalogue covers four times the field, so the worker also reads and holds the stars round it.
"""

import argparse
import tempfile
import time
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.field import alone
from gaiaphase import ingest, search
from gaiaphase.cli.console import print_table
from gaiaphase.mocks.field_stars import draw_field
from gaiaphase.sky.tiling import HALF_WIDTH_DEG

RA, DEC = 282.0, 0.0


def make_catalogue(folder: Path, count: int) -> None:
    """Four fields in the Galactic plane that meet at the centre."""
    rng, tables = np.random.default_rng(count), []
    for number, (east, north) in enumerate(product((-HALF_WIDTH_DEG, HALF_WIDTH_DEG), repeat=2)):
        stars = draw_field(RA + east, DEC + north, count, rng)
        tables.append(stars.set_column(0, "source_id", [((number + 1) << 40) + np.arange(count)]))
    ingest(tables, folder, workers=0)


def run(folder: Path, method: str) -> tuple[int, float, float]:
    """The field's stars, and the CPU seconds of the whole run and of its field search."""
    start = time.process_time()
    [field] = search(folder, ra=RA, dec=DEC, method=method, workers=0).fields
    if field["status"] != "ok":
        raise SystemExit(field["error"])
    return int(field["n_stars"]), time.process_time() - start, float(field["seconds"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stars", type=int, nargs="+", default=[300_000, 3_000_000])
    rows = []
    for count in parser.parse_args().stars:
        with tempfile.TemporaryDirectory() as scratch:
            alone(partial(make_catalogue, Path(scratch), count))
            for method in ("paper", "likelihood"):
                (stars, whole, own), peak = alone(partial(run, Path(scratch), method))
                rows.append([method, f"{stars:,}", f"{whole:.1f}", f"{own:.1f}", f"{peak:,.0f}"])
    print_table(["method", "stars", "CPU s", "search, wall s", "peak MB"], rows, left=("method",))


if __name__ == "__main__":
    main()
