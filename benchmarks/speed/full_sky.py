"""The whole job on a synthetic sky: wall time, memory, overhead, scaling and planted dwarfs.

    python -m benchmarks.speed.full_sky --work DIR [--method paper] [--workers 2]
        [--beside CHECKOUT]

It makes DIR/sky (2.5 GB) unless that is there, and runs `jobs/full_sky.py` three times: on a tenth
of the fields with one worker and with all of them, and on the whole sky. The job of another
checkout gets a thirtieth.
"""

import argparse
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from benchmarks.validation.empty_skies import LEVELS, cells, seen_and_expected
from gaiaphase.cli.console import print_table
from gaiaphase.limits import MAX_P_FIELD
from gaiaphase.mocks.simulation import TRUTH, read_truth, simulate
from gaiaphase.pipeline.run import Run

JOB = Path(__file__).resolve().parents[2] / "jobs" / "full_sky.py"


@dataclass(frozen=True)
class Measured:
    """One run of the job. Memory is the peak resident size in MB."""

    run: Run
    workers: int
    wall: float
    client: float
    worker: float
    total: float

    def row(self) -> list[str]:
        fields = self.run.fields[self.run.fields["status"] != "pending"]
        wide = self.run.wide_fields[self.run.wide_fields["status"] != "pending"]
        searching = float(sum(fields["seconds"]) + sum(wide["seconds"]))
        return [
            f"{len(fields):,}",
            str(self.workers),
            f"{self.wall:.0f}",
            f"{1000 * searching / len(fields):.1f}",
            f"{1 - searching / (self.wall * self.workers):.1%}",
            *(f"{size:.0f}" for size in (self.client, self.worker, self.total)),
        ]


def watch(command: list[str]) -> list[float]:
    """Run a command: its seconds, and the peak MB of itself, of its largest child and of all."""
    start, peaks = time.perf_counter(), np.zeros(3)
    job = psutil.Popen(command, stdout=subprocess.DEVNULL)
    while job.poll() is None:
        with suppress(psutil.Error):
            own = job.memory_info().rss
            others = [child.memory_info().rss for child in job.children(recursive=True)]
            peaks = np.maximum(peaks, [own, max(others, default=0), own + sum(others)])
        time.sleep(0.25)
    if job.returncode:
        sys.exit(f"the job ended with exit code {job.returncode}")
    return [time.perf_counter() - start, *(peaks / 1e6)]


def measure(
    sky: Path, out: Path, method: str, workers: int, *more: str, job: Path = JOB
) -> Measured:
    """Run the job into a new folder, watching its processes."""
    shutil.rmtree(out, ignore_errors=True)
    command = ["env", f"PYTHONPATH={job.parents[1]}", sys.executable, str(job), str(sky)]
    command += ["--out", str(out), "--method", method]
    costs = watch([*command, "--workers", str(workers), *more])
    return Measured(Run(out), workers, *costs)


def recovered(sky: Path, run: Run) -> str:
    """How many planted dwarfs have a third of their stars in one candidate, or in several.

    The likelihood's candidates count only below `MAX_P_FIELD`.
    """
    truth, planted = read_truth(sky)
    members = run.arrow("members").select(["candidate_id", "source_id"]).join(planted, "source_id")
    if run.settings.method == "likelihood":
        sure = run.candidates["candidate_id"][run.candidates["p_field"] < MAX_P_FIELD]
        members = members.filter(np.isin(members["candidate_id"].to_numpy(), sure))
    shares = (
        members.drop_null().group_by(["dwarf_id", "candidate_id"]).aggregate([([], "count_all")])
    )
    sizes = dict(zip(truth["dwarf_id"], truth["n_observed"], strict=True))
    found = [
        r["dwarf_id"] for r in shares.to_pylist() if 3 * r["count_all"] >= sizes[r["dwarf_id"]]
    ]
    twice = len(found) - len(set(found))
    return f"{len(set(found))} of {len(truth)} planted dwarfs found, {twice} of them twice"


def by_chance(sky: Path, run: Run) -> list[str]:
    """The counts of candidates that have no planted star."""
    members, planted = run.arrow("members"), read_truth(sky)[1]["source_id"]
    real = members["candidate_id"].filter(np.isin(members["source_id"], planted))
    return cells(seen_and_expected(run.candidates[~np.isin(run.candidates["candidate_id"], real)]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--method", default="likelihood")
    parser.add_argument("--beside", type=Path, help="a checkout of another commit")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    work, method, sky = options.work, options.method, options.work / "sky"
    if not (sky / TRUTH).exists():
        simulate(sky, dwarfs=200, min_density=1_500, max_density=10_000)

    whole = measure(sky, work / "run", method, options.workers)
    one = measure(sky, work / "tenth-1", method, 1, "--shard", "1/10")
    many = measure(sky, work / "tenth-n", method, options.workers, "--shard", "1/10")
    heads = [
        "fields",
        "workers",
        "wall s",
        "ms/field",
        "outside",
        "client MB",
        "worker MB",
        "all MB",
    ]
    rows = [["this", *each.row()] for each in (one, many, whole)]
    if options.beside:
        job = options.beside.resolve() / "jobs" / JOB.name
        other = measure(sky, work / "beside", method, options.workers, "--shard", "1/30", job=job)
        rows.append(["beside", *other.row()])
    print_table(["checkout", *heads], rows)
    print(f"{options.workers} workers are {one.wall / many.wall:.2f} times as fast as one")
    stars = whole.run.fields["n_stars"]
    print(f"Stars a field: {stars.min():,} to {stars.max():,}, mean {stars.mean():,.0f}")
    print(f"{whole.run.record['n_candidates']:,} candidates; {recovered(sky, whole.run)}")
    if method == "likelihood":
        print(f"By chance, below {LEVELS}, seen / n_false:", *by_chance(sky, whole.run), sep="\n")


if __name__ == "__main__":
    main()
