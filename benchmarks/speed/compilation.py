"""The time of the demo with an empty cache of kernels and with a full one.

    python -m benchmarks.speed.compilation [--workers 2] [--beside CHECKOUT]
    python -m benchmarks.speed.compilation --renew-signatures

CPU time includes that of the workers. The second command renews the list of kernels that idle
workers compile ahead, from the calls that the demo makes.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from gaiaphase.cli.app import app
from gaiaphase.cli.console import print_table
from gaiaphase.compiled.sharing import Kernel
from gaiaphase.compiled.signatures import Call, save_calls

COUNTER = """
import os
from numba.core import event

class Counter(event.Listener):
    def on_start(self, started):
        kernel = started.data["dispatcher"]
        if kernel.__module__.startswith("gaiaphase.") and kernel.targetoptions.get("nogil"):
            with open(os.environ["COMPILATIONS"], "a") as log:
                print(kernel.__module__, kernel.__name__, started.data["args"], file=log)

    def on_end(self, ended):
        pass

event.register("numba:compile", Counter())
"""
"""A module that notes each compilation of a kernel. The demo and its workers import it."""
DEMO = "import counter; from gaiaphase.cli.app import main; main()"


def time_demo(checkout: Path, scratch: Path, workers: int) -> list[str]:
    """Wall and CPU seconds, the number of compilations, and how many of them were repeats."""
    (scratch / "counter.py").write_text(COUNTER, encoding="utf-8")
    (log := scratch / "compilations").write_text("", encoding="utf-8")
    variables = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(checkout), str(scratch)]),
        "NUMBA_CACHE_DIR": str(scratch / "cache"),
        "DASK_DISTRIBUTED__WORKER__PRELOAD": "['counter']",
        "COMPILATIONS": str(log),
    }
    command = [sys.executable, "-c", DEMO, "demo", f"--workers={workers}"]
    wall, cpu = time.perf_counter(), _cpu_of_children()
    subprocess.run(command, cwd=scratch, env=variables, check=True, capture_output=True)
    wall, cpu = time.perf_counter() - wall, _cpu_of_children() - cpu
    compiled = log.read_text(encoding="utf-8").splitlines()
    return [f"{wall:.1f}", f"{cpu:.1f}", str(len(compiled)), str(len(compiled) - len({*compiled}))]


def _cpu_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def renew_signatures() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        app(["demo", f"--out={scratch}", "--workers=0"], standalone_mode=False)
    save_calls([Call.of(kernel, signature) for kernel, signature in Kernel.calls])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--beside", type=Path, help="a checkout of another commit")
    parser.add_argument("--renew-signatures", action="store_true")
    options, rows = parser.parse_args(), []
    if options.renew_signatures:
        renew_signatures()
        return
    for checkout in filter(None, [Path(__file__).parents[2], options.beside]):
        with tempfile.TemporaryDirectory() as scratch:
            for cache in ("empty", "full"):
                figures = time_demo(checkout.resolve(), Path(scratch), options.workers)
                rows.append([str(checkout), cache, *figures])
    heads = ["checkout", "cache", "wall s", "CPU s", "kernels compiled", "repeats"]
    print_table(heads, rows, left=("checkout", "cache"))


if __name__ == "__main__":
    main()
