"""The time of `gaiaphase select` and `gaiaphase report` on a run, which is left as it is.

    python -m benchmarks.speed.report RUN [--candidates N] [--reference DIR]

With `--candidates`, the run's candidates and their members are repeated or cut to that number.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa

from gaiaphase import Run
from gaiaphase.cli.console import print_table
from gaiaphase.pipeline import schema
from gaiaphase.tables.writing import write_table


def copy_run(run: Run, folder: Path, count: int) -> None:
    """Copy the results, with `count` candidates."""
    candidates, members = run.arrow("candidates"), run.arrow("members")
    ids, holders = np.arange(1, count + 1), members["candidate_id"].to_numpy()
    candidates = candidates.take((ids - 1) % len(candidates)).set_column(0, "candidate_id", [ids])
    copies = []
    for start in range(0, count, len(run.arrow("candidates"))):
        copy = members.set_column(0, "candidate_id", [holders + start])
        copies.append(copy.filter(pa.array(holders + start <= count)))
    write_table(folder / "candidates.parquet", candidates, schema.UNITS)
    write_table(folder / "members.parquet", copies[0], schema.UNITS, more=copies[1:])
    shutil.copy(run.path / "fields.parquet", folder)
    (folder / "run.json").write_text(json.dumps(run.record | {"n_candidates": count}))


def timed(*arguments: str) -> list[str]:
    """Wall time, CPU time and peak memory of one command, from its start."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, "-m", "gaiaphase", *arguments]) as process:
        _, status, used = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"gaiaphase {arguments[0]} failed")
    wall, cpu = time.perf_counter() - start, used.ru_utime + used.ru_stime
    return [arguments[0], f"{wall:.1f}", f"{cpu:.1f}", f"{used.ru_maxrss / 1024:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run")
    parser.add_argument("--candidates", type=int)
    parser.add_argument("--reference")
    options = parser.parse_args()
    run = Run(options.run)
    if not (own := len(run.arrow("candidates"))):
        sys.exit(f"{run.path}: has no candidates")
    count = options.candidates or own
    reference = ["--reference", options.reference] if options.reference else []
    with tempfile.TemporaryDirectory() as folder:
        copy_run(run, Path(folder), count)
        rows = [timed("select", folder, *reference), timed("report", folder)]
        size = Path(folder, "report", "index.html").stat().st_size
    print(f"\n{count:,} candidates (the run has {own:,}); page {size / 1e6:.1f} MB")
    print_table(["command", "wall s", "CPU s", "peak MiB"], rows)


if __name__ == "__main__":
    main()
