#!/usr/bin/env python
"""An example: the full sky on workers that SLURM starts, through dask-jobqueue.

    pip install dask-jobqueue
    python jobs/slurm_cluster.py CATALOG --out DIR --jobs 10 --queue normal --account NAME

Run it where it may live for hours, such as in a small job of its own. Jobs that end, at their wall
time or otherwise, are replaced; if this process ends, the same command resumes.
"""

import argparse
import sys
from contextlib import closing

import dask
from dask_jobqueue import SLURMCluster

import gaiaphase
from gaiaphase.cli.app import run
from gaiaphase.cli.console import progress_bar
from gaiaphase.compute.cluster import FORGETFUL
from gaiaphase.compute.driver import Compute
from gaiaphase.compute.gpus import UNWATCHED
from gaiaphase.compute.slurm import JobKeeper, check_interface
from gaiaphase.pipeline.job import Job
from gaiaphase.pipeline.plan import Area
from gaiaphase.pipeline.store import RunStore


def make_cluster(
    queue: str | None, account: str | None, interface: str | None, cores: int
) -> SLURMCluster:
    """A cluster whose jobs each run one single-threaded worker per core, for up to four hours."""
    check_interface(interface)
    dask.config.set(UNWATCHED | FORGETFUL)
    prologue = dask.config.get("jobqueue.slurm.job-script-prologue", None) or []
    # If a job has GPUs, each goes to one of its workers.
    dealing = ["--preload", "gaiaphase.compute.gpus"] if cores > 1 else []
    # Workers retire shortly before the wall time, and not all at once.
    lifetime = ["--lifetime", "225m", "--lifetime-stagger", "5m"]
    # Dask would pause a worker near its share of the memory, and for good, because ours hold
    # nothing that it could spill to disk. SLURM still limits the job as a whole.
    unlimited = ["--memory-limit", "0"]
    return SLURMCluster(
        queue=queue,
        account=account,
        interface=interface,
        cores=cores,
        processes=cores,
        memory=f"{4 * cores}GB",
        walltime="04:00:00",
        worker_extra_args=[*lifetime, *unlimited, *dealing],
        job_script_prologue=[*prologue, "export DASK_DISTRIBUTED__DIAGNOSTICS__NVML=False"],
        scheduler_options={"dashboard_address": "127.0.0.1:8787"},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("catalog")
    parser.add_argument("--out", required=True)
    parser.add_argument("--config")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--interface", help="the network between the nodes, such as ib0")
    parser.add_argument("--jobs", type=int, default=10)
    parser.add_argument("--cores", type=int, default=10, help="workers in each job")
    options = parser.parse_args()
    if min(options.jobs, options.cores) < 1:
        parser.error("--jobs and --cores must be at least 1")

    job = Job.plan(options.catalog, Area(), gaiaphase.Settings.load(options.config), None)
    with (
        make_cluster(options.queue, options.account, options.interface, options.cores) as cluster,
        closing(JobKeeper(cluster, options.jobs)) as keeper,
        progress_bar() as bar,
    ):
        address = cluster.scheduler_address
        job.run(RunStore(options.out), Compute(None, address, bar, "auto", watch=keeper.check))
    print(result := gaiaphase.open_run(options.out))
    sys.exit(0 if result.complete else 1)


if __name__ == "__main__":
    run(main)
