"""What the default search costs for each 2° field, with its wider ones, beside an earlier commit.

    python -m benchmarks.speed.sky_cost [--beside CHECKOUT]

The sky is a synthetic cap of 2,500 stars a field, with dwarfs as common as in `full_sky.py`. The
time is that of the workers' tasks: reading, cutting out, searching and last fits. The machine's
speed drifts, so Y is measured before and after each part.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.speed.field import measure_y
from gaiaphase import Settings, draw_field, simulate
from gaiaphase.cli.console import print_table
from gaiaphase.pipeline.batches import MAX_FIELDS, make_batches
from gaiaphase.pipeline.inputs import open_input
from gaiaphase.pipeline.plan import Centres
from gaiaphase.pipeline.work import search_batch
from gaiaphase.sky.projection import separation
from gaiaphase.sky.tiling import FIELDS, field_count
from gaiaphase.tables.writing import write_table

RA, DEC, RADIUS, DWARFS = 190.0, 30.0, 36.0, 19
WITHIN = {2: 17.0, 8: 27.0, 20: 24.0}
"""Degrees from the middle within which the fields of each scale are searched."""

NARROW = """
import sys, time, warnings, gaiaphase
warnings.simplefilter("ignore")
sky, ra, dec, method = sys.argv[1], *map(float, sys.argv[2:4]), sys.argv[4]
options = dict(ra=ra, dec=dec, method=method, workers=0)
if hasattr(gaiaphase.Settings().likelihood, "scales"):
    options["settings"] = {"likelihood": {"scales": [2]}}
gaiaphase.search(sky, radius=1, **options)
start = time.process_time()
run = gaiaphase.search(sky, radius=7, **options)
print((time.process_time() - start) / len(run.fields))
"""
"""A whole search of 2° fields through the public interface, which every release has."""
ONE_FIELD = ("-m", "gaiaphase", "search")


def tasks(sky: Path, scale: int) -> tuple[int, float]:
    """The fields of a scale that were searched, and the CPU seconds for each."""
    source, tiles = open_input(sky, Settings()), Centres.tiling(scale)
    tiles = tiles[separation(tiles.ra, tiles.dec, RA, DEC) < WITHIN[scale]]
    search_batch(make_batches(tiles[:3], source)[0], backend="cpu")
    batches, start = make_batches(tiles, source, max_fields=MAX_FIELDS), time.process_time()
    for batch in batches:
        search_batch(batch, backend="cpu")
    return len(tiles), (time.process_time() - start) / len(tiles)


def python(checkout: Path, *arguments: object) -> str:
    """The output of Python with the package of a checkout."""
    variables = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    command, variables["PYTHONPATH"] = [sys.executable, *map(str, arguments)], str(checkout)
    done = subprocess.run(command, cwd=checkout, env=variables, capture_output=True, check=True)
    return done.stdout.decode()


def compare(sky: Path, checkouts: list[Path]) -> None:
    """Print, for each checkout in turn, the cost of 2° fields alone and the time to start."""
    rows, table = [[str(checkout)] for checkout in checkouts], sky.with_name("field.parquet")
    write_table(table, draw_field(RA, DEC, 2500, np.random.default_rng(0)))
    for method in ("likelihood", "paper"):
        turns = [
            [float(python(c, "-c", NARROW, sky, RA, DEC, method)) for c in checkouts]
            for _ in range(2)
        ]
        for row, seconds in zip(rows, np.min(turns, axis=0), strict=True):
            row.append(f"{1000 * seconds:.1f} ms")
    walls = np.zeros((5, len(checkouts)))
    for turn, number in np.ndindex(walls.shape):
        start, out = time.perf_counter(), sky.with_name(f"run-{turn}-{number}")
        python(checkouts[number], *ONE_FIELD, table, "--ra", RA, "--dec", DEC, "--out", out)
        walls[turn, number] = time.perf_counter() - start
    for row, wall in zip(rows, np.median(walls, axis=0), strict=True):
        row.append(f"{wall:.2f} s")
    print_table(["checkout", "likelihood, 2° alone", "paper", "one field, wall"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--beside", type=Path, help="a checkout of another commit")
    beside = parser.parse_args().beside
    with tempfile.TemporaryDirectory() as scratch:
        sky = Path(scratch, "sky")
        simulate(
            sky,
            ra=RA,
            dec=DEC,
            radius=RADIUS,
            dwarfs=DWARFS,
            min_density=2500,
            max_density=2500,
            workers=0,
        )
        rows, ys, total = [], [measure_y()], 0.0
        for scale in WITHIN:
            fields, seconds = tasks(sky, scale)
            ys.append(measure_y())
            share = seconds * field_count(scale) / FIELDS
            total += share / (y := sum(ys[-2:]) / 2)
            rows.append(
                [
                    f"{scale}°",
                    str(fields),
                    f"{1000 * seconds:.1f}",
                    f"{1000 * share:.1f}",
                    f"{y:.2f}",
                    f"Y/{y / share:.0f}",
                ]
            )
        print_table(["scale", "fields", "ms each", "ms for a 2° field", "Y, s", "in Y"], rows)
        print(f"All scales together: Y/{1 / total:.0f} for each 2° field")
        if beside:
            compare(sky, [Path(__file__).resolve().parents[2], beside.resolve()])


if __name__ == "__main__":
    main()
