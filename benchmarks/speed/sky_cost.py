"""What the default search costs for each 2° field, with its wider ones, beside an earlier commit.

    python -m benchmarks.speed.sky_cost [--beside CHECKOUT] [--work DIR]

The sky is a synthetic cap of 2,500 stars a field, with dwarfs as common as in `full_sky.py`. The
time is that of the workers' tasks: reading, cutting out, searching and last fits. The machine's
speed drifts, so the checkouts take turns, and the best turn of each counts.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from gaiaphase import Settings, simulate
from gaiaphase.cli.console import print_table
from gaiaphase.pipeline.batches import MAX_FIELDS, make_batches
from gaiaphase.pipeline.inputs import open_input
from gaiaphase.pipeline.plan import Centres
from gaiaphase.pipeline.work import search_batch
from gaiaphase.sky.projection import separation
from gaiaphase.sky.tiling import FIELDS, field_count

RA, DEC, RADIUS, DWARFS, STARS = 190.0, 30.0, 36.0, 19, 2500
WITHIN = {2: 17.0, 8: 27.0, 20: 24.0}
"""Degrees from the middle within which the fields of each scale are searched."""
TURNS = 3


def cost(sky: Path, scale: int) -> float:
    """The CPU seconds that the fields of one scale take, for each 2° field of the same sky."""
    source, tiles = open_input(sky, Settings()), Centres.tiling(scale)
    tiles = tiles[separation(tiles.ra, tiles.dec, RA, DEC) < WITHIN[scale]]
    batches, start = make_batches(tiles, source, max_fields=MAX_FIELDS), time.process_time()
    for batch in batches:
        if set(search_batch(batch, backend="cpu").fields["status"].to_pylist()) != {"ok"}:
            raise RuntimeError(f"a field of {scale}° failed")
    return (time.process_time() - start) / len(tiles) * field_count(scale) / FIELDS


def costs(sky: Path) -> list[float]:
    """The cost of each scale, once every kernel is loaded."""
    cost(sky, 8)
    return [cost(sky, scale) for scale in WITHIN]


def python(checkout: Path, *arguments: object) -> str:
    """The output of Python with the package of a checkout."""
    variables = os.environ | {"PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.check_output(command, cwd=checkout, env=variables, text=True)


def costs_with(checkout: Path, sky: Path) -> list[float]:
    """`costs` in a process that has the package of a checkout."""
    code = f"import runpy, sys; print(runpy.run_path({__file__!r})['costs'](sys.argv[1]))"
    return list(json.loads(python(checkout, "-c", code, sky)))


def main() -> None:
    from benchmarks.speed.field import measure_y  # An earlier checkout may not have it there.

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--beside", type=Path, help="a checkout of another commit")
    parser.add_argument("--work", type=Path, help="a folder in which the sky is kept")
    options = parser.parse_args()
    checkouts = [Path(__file__).resolve().parents[2], *filter(None, [options.beside])]
    with tempfile.TemporaryDirectory() as scratch:
        sky, density = (options.work or Path(scratch)).resolve() / "sky", float(STARS)
        if not sky.exists():
            area: dict[str, Any] = {"ra": RA, "dec": DEC, "radius": RADIUS}
            simulate(sky, **area, dwarfs=DWARFS, min_density=density, max_density=density)
        turns = [[costs_with(each.resolve(), sky) for each in checkouts] for _ in range(TURNS)]
    best, y = np.min(turns, axis=0), measure_y()
    rows = [
        [
            str(checkout),
            *(f"{1000 * each:.1f}" for each in (*own, own.sum())),
            f"{y / own.sum():.0f}",
        ]
        for checkout, own in zip(checkouts, best, strict=True)
    ]
    print_table(["checkout", *(f"{scale}°, ms" for scale in WITHIN), "all", "fields in Y"], rows)
    if options.beside:
        print(f"All scales cost {best[0].sum() / best[1].sum():.2f} of the other checkout's time")


if __name__ == "__main__":
    main()
