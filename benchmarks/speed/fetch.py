"""Fetch into a folder: peak memory against the area, from a TAP service on loopback.

python -m benchmarks.speed.fetch [--small 300] [--large 1200] [--density 4000]

The areas are in square degrees, and the density is of the stars that pass the cuts. Each fetch is
the real command in a process of its own. The service is that of the tests, and holds all its
stars in memory.
"""

import math
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path

import typer

from benchmarks.speed.ingest import measure


def radius_of(area: float) -> float:
    return math.degrees(math.acos(1 - area * math.radians(1) ** 2 / (2 * math.pi)))


def run_fetch(url: str, area: float) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        cone = ["--ra", "150", "--dec", "0", "--radius", str(radius_of(area))]
        options = ["--tap-url", url, "--out", str(Path(scratch, "sky"))]
        subprocess.run([sys.executable, "-m", "gaiaphase", "fetch", *cone, *options], check=True)


def serve(area: float, density: float) -> str:
    """Start a service in this process, whose stars all pass the cuts, and give its address."""
    tap, reach = import_module("tests.catalog.tap_server"), radius_of(area) + 1
    box = 2 * reach * math.degrees(2 * math.sin(math.radians(reach)))
    stars = tap.gaia_like(int(box * density), (150 - reach, 150 + reach), (-reach, reach))
    stars = stars.assign(pmra=stars.pmra_error, pmdec=stars.pmdec_error, parallax=0.1)
    return str(tap.TapServer(stars.assign(parallax_error=0.3), releases=["dr3"]).url)


def main(small: float = 300, large: float = 1200, density: float = 4000) -> None:
    # The service is not in this process, since a child starts with its parent's peak of memory.
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        url = pool.submit(serve, large, density).result()
        costs = [measure(partial(run_fetch, url, area)) for area in (small, large)]
    for area, cost in zip((small, large), costs, strict=True):
        print(f"{area:,.0f} deg²: {cost.cpu:.0f} s of CPU, {cost.megabytes:.0f} MB at the peak")
    print(f"peak memory, large over small: {costs[1].megabytes / costs[0].megabytes:.2f}")


if __name__ == "__main__":
    typer.run(main)
