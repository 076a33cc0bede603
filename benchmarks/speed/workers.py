"""The same fields on CPU workers and on GPU workers, and the share of the work that a GPU can take.

    python -m benchmarks.speed.workers [CATALOG] [--workers N] [--method paper] [--radius DEGREES]

Without a catalogue it searches a synthetic patch, of about 300 fields, with both methods.
Without a GPU a stand-in takes its launches: that row's results count, and its times do not.
"""

import argparse
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np

from gaiaphase import Run, search, simulate
from gaiaphase.cli.console import print_table
from gaiaphase.compute.cluster import default_workers, gpu_count
from gaiaphase.pipeline.schema import SCORE
from gaiaphase.wavelet.backend import Backend, BackendName
from tests.support.devices import Stopwatch, strict_backend


def agreement(run: Run, reference: Run) -> str:
    """How a run's candidates and members compare with another's."""
    ids, score = ["candidate_id", "source_id"], SCORE[run.settings.method]
    if not run.arrow("members").select(ids).equals(reference.arrow("members").select(ids)):
        return "MEMBERS DIFFER"
    difference = np.abs(run.candidates[score] - reference.candidates[score])
    return f"same members; {score} within {np.max(difference, initial=0):.0e}"


def search_on(device: Backend, catalog: Path | str, method: str) -> Run:
    """Search in this process, with a stand-in for its GPU."""
    with patch("gaiaphase.wavelet.backend._find_gpu", return_value=device):
        return search(catalog, method=method, backend="gpu", workers=0)


def seconds(run: Run) -> float:
    """The time spent searching the fields of every scale."""
    return float(run.fields["seconds"].sum() + run.wide_fields["seconds"].sum())


def side_by_side(catalog: Path | str, method: str, workers: int) -> list[list[str]]:
    """A row for each kind of cluster."""
    setups: list[tuple[BackendName, int]] = [("cpu", n) for n in sorted({1, workers})]
    setups += [("gpu", gpus), ("auto", workers)] if (gpus := gpu_count()) else [("gpu", 0)]
    rows, first = [], None
    for backend, count in setups:
        start = time.perf_counter()
        if count or backend != "gpu":
            name, run = str(backend), search(catalog, method=method, backend=backend, workers=count)
        else:
            name, run = "stand-in", search_on(strict_backend(), catalog, method)
        wall, first = time.perf_counter() - start, first or run
        each = 1000 * seconds(run) / len(run.fields)
        figures = [f"{len(run.fields):,}", f"{wall:.1f}", f"{each:.1f}", f"{len(run.candidates):,}"]
        results = "the reference" if run is first else agreement(run, first)
        rows.append([method, name, str(count), *figures, results])
    return rows


def device_share(catalog: Path | str, method: str) -> list[str]:
    """How a search's time divides between the host and the device, with NumPy as the device."""
    # The second of each pair counts, since the first loads kernels and makes matrices.
    for _ in range(2):
        cpu = search(catalog, method=method, backend="cpu", workers=0)
    device = (watch := Stopwatch("stopwatch")).backend()
    for _ in range(2):
        watch.seconds = watch.overhead = 0
        total = seconds(search_on(device, catalog, method)) - watch.overhead
    host = total - watch.seconds
    times = (f"{1000 * each / len(cpu.fields):.1f}" for each in (seconds(cpu), host, watch.seconds))
    return [method, *times, f"{watch.seconds / total:.0%}", f"{seconds(cpu) / host:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("catalog", nargs="?")
    parser.add_argument("--workers", type=int, default=default_workers(), help="CPU workers")
    parser.add_argument("--method", choices=SCORE)
    parser.add_argument("--radius", type=float, default=10, help="of the synthetic patch")
    parser.add_argument("--share-only", action="store_true", help="print only the second table")
    options = parser.parse_args()
    methods = [options.method] if options.method else list(SCORE)

    with tempfile.TemporaryDirectory() as scratch:
        catalog = options.catalog or Path(scratch, "sky")
        if not options.catalog:
            dwarfs = max(round(options.radius**2 / 10), 1)
            simulate(catalog, ra=250, dec=30, radius=options.radius, dwarfs=dwarfs, workers=0)
        if not options.share_only:
            rows = [row for each in methods for row in side_by_side(catalog, each, options.workers)]
            heads = ["method", "backend", "workers", "fields", "wall s", "ms/field", "candidates"]
            print_table([*heads, "results"], rows, left=("method", "backend", "results"))
        shares = [device_share(catalog, each) for each in methods]
    print("\nms a field on a CPU worker, and on a GPU worker if NumPy did the device's work:")
    heads = ["method", "CPU worker", "host", "device", "device's share", "a GPU at best, cores"]
    print_table(heads, shares, left=("method",))


if __name__ == "__main__":
    main()
