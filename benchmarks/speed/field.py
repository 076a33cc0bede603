"""Time by stage and peak memory of one field's search, beside the direct filter and in Y.

    python -m benchmarks.speed.field [--method paper] [--stars 300 3000] [--real TABLE...]

Y is the CPU time of one `scipy.ndimage.gaussian_filter(cube, 3)` on a 96⁴ float32 cube; the
authors' program costs 12.5 Y a field. Every row is measured in a new process, on one thread.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import TypeVar
from unittest.mock import patch

import numpy as np
import pyarrow as pa
from scipy.ndimage import gaussian_filter

from gaiaphase.cli.console import print_table
from gaiaphase.detect.field import Field
from gaiaphase.detect.methods import search_fields
from gaiaphase.detect.paper import search as paper
from gaiaphase.mocks.field_stars import draw_field
from gaiaphase.pipeline.loading import Columns
from gaiaphase.settings import Settings
from gaiaphase.sky.projection import deproject
from gaiaphase.sky.tiling import HALF_WIDTH
from gaiaphase.tables.reading import read_tables
from gaiaphase.tables.stars import apply_cuts, floats
from gaiaphase.wavelet.direct import direct_filter

AUTHORS_IN_Y = 12.5
PLACES = ((192.9, 27.1), (150.0, 2.0), (107.8, 40.1), (330.0, -45.0), (250.0, 45.0), (67.3, -84.2))
"""Field centres from the Galactic pole down to b = 21°, as the spread of motions sets the cost."""

T = TypeVar("T")


def alone(function: Callable[[], T]) -> tuple[T, float]:
    """A function's result from a new process, and that process's peak memory in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function).result()


def _with_peak(function: Callable[[], T]) -> tuple[T, float]:
    result = function()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return result, peak / (1e6 if sys.platform == "darwin" else 1e3)


def measure_y() -> float:
    """The unit of time, in CPU seconds."""
    cube = np.random.default_rng(0).random((96,) * 4, dtype=np.float32)
    start = time.process_time()
    gaussian_filter(cube, 3)
    return time.process_time() - start


def make_stars(count: int, number: int, real: Path | None) -> tuple[pa.Table, float, float]:
    """A synthetic field, or stars drawn from a real table and scattered evenly, and its centre."""
    rng, (ra, dec) = np.random.default_rng([count, number]), PLACES[number % len(PLACES)]
    if real is None:
        return draw_field(ra, dec, count, rng), ra, dec
    stars, _ = apply_cuts(read_tables([real], columns={}).stars, Settings().cuts)
    stars = stars.take(rng.choice(len(stars), count, replace=False))
    x, y = rng.uniform(-HALF_WIDTH, HALF_WIDTH, (2, count))
    position = deproject(x, y, ra, dec)
    return stars.set_column(1, "ra", [position[0]]).set_column(2, "dec", [position[1]]), ra, dec


def time_search(count: int, method: str, real: Path | None) -> dict[str, float]:
    """Mean CPU seconds by stage, from star table to detections."""
    settings, spent = Settings().updated({"method": method}), Counter[str]()
    repeats, last = 24 if count <= 10_000 else len(PLACES), 0.0

    def lap(stage: str) -> None:
        nonlocal last
        now = time.process_time_ns()
        spent[stage] += int(now - last)
        last = now

    def timed(name: str, before: str, stage: str) -> AbstractContextManager[object]:
        """Make a function of the paper's search a stage, whose call ends the stage before it."""
        function = getattr(paper, name)

        def call(*arguments: object) -> object:
            lap(before)
            result = function(*arguments)
            lap(stage)
            return result

        return patch.object(paper, name, call)

    # The first field also builds the matrices, which a worker does once.
    for number in range(-1, repeats):
        stars, ra, dec = make_stars(count, number + 1, real)
        last = time.process_time_ns()
        field = Field.cut_out(Columns(apply_cuts(stars, settings.cuts)[0]), ra, dec, settings)
        lap("project")
        with timed("fit_background", "coverage", "background"), timed("refine", "screen", "refine"):
            search_fields([field])
        lap("members" if method == "paper" else "search")
        if number < 0:
            spent.clear()
    return {stage: total / repeats / 1e9 for stage, total in spent.items()}


def time_direct(count: int) -> float:
    """CPU seconds of the direct filter alone, for one cube. The paper's search needs two."""
    stars, ra, dec = make_stars(count, 0, None)
    columns = {name: floats(stars, name) for name in ("ra", "dec", "pmra", "pmdec")}
    field = Field.cut_out(columns, ra, dec, Settings())
    start = time.process_time()
    direct_filter(field.cells(), field.settings.filter)
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", default="paper")
    parser.add_argument("--stars", type=int, nargs="+", default=[300, 3_000, 30_000, 300_000])
    parser.add_argument(
        "--real", type=Path, nargs="*", default=[], help="tables to draw 3,000 from"
    )
    parser.add_argument("--no-direct", action="store_true", help="skip the direct filter (3 GB)")
    options = parser.parse_args()

    y, _ = alone(measure_y)
    print(f"Y = {y:.2f} s. Method {options.method}; mean CPU ms per field.")
    cases = [(count, None) for count in options.stars] + [(3_000, path) for path in options.real]
    rows, stages = [], list[str]()
    for count, real in cases:
        times, peak = alone(partial(time_search, count, options.method, real))
        stages, total = list(times), sum(times.values())
        rows.append(
            [
                real.name if real else "synthetic",
                f"{count:,}",
                *(f"{1000 * seconds:.1f}" for seconds in (*times.values(), total)),
                f"Y/{y / total:.3g}",
                f"{AUTHORS_IN_Y * y / total:,.0f}",
                f"{1e6 * total / count:.1f}",
                f"{peak:.0f}",
            ]
        )
    heads = ["field", "stars", *stages, "total", "in Y", "× authors", "µs/star", "peak MB"]
    print_table(heads, rows, left=("field",))
    if not options.no_direct:
        seconds, peak = alone(partial(time_direct, 3_000))
        print(f"Direct filter, 3,000 stars: {seconds:.1f} s = {seconds / y:.1f} Y, {peak:.0f} MB")


if __name__ == "__main__":
    main()
