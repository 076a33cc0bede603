"""The same fields on CPU workers and on GPU workers, side by side, and whether the results agree.

    python benchmarks/workers.py [CATALOG] [--workers N] [--method paper]

Without a catalogue it searches a synthetic patch of about 300 fields.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from gaiaphase import InputError, Run, search, simulate
from gaiaphase.cli.console import print_table
from gaiaphase.compute.cluster import default_workers, gpu_count
from gaiaphase.wavelet.backend import BackendName


def agreement(run: Run, reference: Run) -> str:
    """How a run's candidates and members compare with another's."""
    ids = ["candidate_id", "source_id"]
    if not run.arrow("members").select(ids).equals(reference.arrow("members").select(ids)):
        return "MEMBERS DIFFER"
    difference = np.abs(run.candidates["sigma_w"] - reference.candidates["sigma_w"])
    return f"same members; sigma_w within {np.max(difference, initial=0):.0e}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("catalog", nargs="?")
    parser.add_argument("--workers", type=int, default=default_workers(), help="CPU workers")
    parser.add_argument("--method")
    options = parser.parse_args()
    setups: list[tuple[BackendName, int]] = [("cpu", n) for n in sorted({1, options.workers})]
    setups.append(("gpu", gpu_count()))

    with tempfile.TemporaryDirectory() as scratch:
        catalog = options.catalog or Path(scratch, "sky")
        if not options.catalog:
            simulate(catalog, ra=250, dec=30, radius=10, dwarfs=10, workers=0)
        rows, first = [], None
        for backend, workers in setups:
            start = time.perf_counter()
            try:
                run = search(
                    catalog, method=options.method, backend=backend, workers=workers or None
                )
            except InputError as error:
                if backend == "cpu":
                    raise
                rows.append([backend, "0", "-", "-", "-", "-", f"not run: {error}"])
                continue
            wall, first = time.perf_counter() - start, first or run
            rows.append(
                [
                    backend,
                    str(workers),
                    f"{len(run.fields):,}",
                    f"{wall:.1f}",
                    f"{1000 * run.fields['seconds'].mean():.1f}",
                    f"{len(run.candidates):,}",
                    "the reference" if run is first else agreement(run, first),
                ]
            )
    heads = ["backend", "workers", "fields", "wall s", "ms/field", "candidates", "results"]
    print_table(heads, rows, left=("backend", "results"))


if __name__ == "__main__":
    main()
