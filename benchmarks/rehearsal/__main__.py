"""A dress rehearsal: a synthetic sky like the real one, searched and listed as a user would.

    python -m benchmarks.rehearsal --work DIR [--ra --dec --radius] [sky search select score]
    python -m benchmarks.rehearsal twins

The first writes DIR/sky and DIR/run; `select` includes the report. The second counts the mock
twins of the known dwarfs that are found in DR3 and DR4. Both read maps and tables in ../shared.
"""

import argparse
import shutil
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from benchmarks.rehearsal.field import RealSky
from benchmarks.rehearsal.objects import MIN_LATITUDE
from benchmarks.rehearsal.score import score
from benchmarks.rehearsal.sky import write_sky
from benchmarks.rehearsal.twins import count_twins
from benchmarks.speed.full_sky import JOB, watch
from gaiaphase.cli.console import print_table
from gaiaphase.sky.cone import Cone
from tests.support.real_data import SHARED

STAGES = ("sky", "search", "select", "score")
COSTS = "costs.txt"


def make_sky(options: argparse.Namespace) -> None:
    region = Cone.from_options(options.ra, options.dec, options.radius)
    sky, start = RealSky(region, 1, options.max_density, "dr3", options.seed), time.perf_counter()
    truth = write_sky(options.work / "sky", sky, options.dwarfs, options.workers)
    seen, rows = truth[truth["n_observed"] > 0], []
    for origin in dict.fromkeys(seen["origin"]):
        own = seen["n_observed"][seen["origin"] == origin]
        rows.append([origin, str(len(own)), f"{own.sum():,}"])
    print_table(["origin", "with stars", "stars"], rows, left=["origin"])
    wall = time.perf_counter() - start
    note(options.work, f"sky: {seen['n_observed'].sum():,} stars in {wall:.0f} s")


def run(work: Path, name: str, command: Sequence[object]) -> None:
    """Run a command, and note its wall time and peak memory."""
    wall, client, worker, total = watch([str(word) for word in command])
    memory = f"{total:.0f} MB ({client:.0f} in the client, {worker:.0f} in a worker)"
    note(work, f"{name}: {wall:.0f} s, at most {memory}")


def note(work: Path, line: str) -> None:
    """Print a cost, and keep it for when the stages are run apart."""
    print(line, flush=True)
    with (work / COSTS).open("a", encoding="utf-8") as file:
        print(line, file=file)


def linked_references(work: Path) -> Path:
    """One folder with links to all the reference files, as `--reference` needs."""
    shutil.rmtree(folder := work / "reference", ignore_errors=True)
    folder.mkdir()
    for name in ("reference", "maps", "streams"):
        for path in (SHARED / name).iterdir():
            if path.name != "INDEX.csv":
                (folder / path.name).symlink_to(path)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("stages", nargs="*", help=f"of {', '.join(STAGES)}; or twins")
    parser.add_argument("--work", type=Path)
    for name in ("--ra", "--dec", "--radius"):
        parser.add_argument(name, type=float, help="a cone in place of the whole sky")
    parser.add_argument("--dwarfs", type=int, default=200, help="unknown ones, in the whole sky")
    parser.add_argument("--max-density", type=float, default=300_000, help="of the Galaxy, a field")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    options = parser.parse_intermixed_args()
    stages, work = options.stages or STAGES, options.work
    if stages == ["twins"]:
        count_twins(options.seed)
        return
    if work is None or not set(stages) <= set(STAGES):
        parser.error(f"give --work and any of {', '.join(STAGES)}; or twins alone")
    if not 0 <= options.dwarfs <= 3000:
        parser.error("--dwarfs: expected 0 to 3,000")
    work.mkdir(parents=True, exist_ok=True)
    out, workers = work / "run", [] if options.workers is None else ["--workers", options.workers]
    if "sky" in stages:
        make_sky(options)
    if "search" in stages:
        shutil.rmtree(out, ignore_errors=True)
        job = [sys.executable, JOB, work / "sky", "--out", out, "--min-latitude", MIN_LATITUDE]
        run(work, "search", [*job, *workers])
    if "select" in stages:
        reference = linked_references(work)
        for name in ("select", "report"):
            run(
                work, name, [sys.executable, "-m", "gaiaphase", name, out, "--reference", reference]
            )
    if "score" in stages:
        score(work / "sky", out)


if __name__ == "__main__":
    main()
