#!/usr/bin/env python
"""An example: the full sky on workers that SLURM starts, through dask-jobqueue.

    pip install dask-jobqueue
    python jobs/slurm_cluster.py CATALOG --out DIR --jobs 10 --queue normal --account NAME

Run it where it may live for hours, such as in a small job of its own. Workers that reach their
wall time are replaced; if this process ends, the same command resumes.
"""

import argparse
import sys

from dask_jobqueue import SLURMCluster

import gaiaphase
from gaiaphase.cli.console import progress_bar


def make_cluster(
    queue: str | None, account: str | None, interface: str | None, cores: int
) -> SLURMCluster:
    """A cluster whose jobs each run one single-threaded worker per core, for up to four hours."""
    return SLURMCluster(
        queue=queue,
        account=account,
        interface=interface,
        cores=cores,
        processes=cores,
        memory=f"{4 * cores}GB",
        walltime="04:00:00",
        # Workers retire shortly before the wall time, and not all at once.
        worker_extra_args=["--lifetime", "225m", "--lifetime-stagger", "5m"],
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

    with (
        make_cluster(options.queue, options.account, options.interface, options.cores) as cluster,
        progress_bar() as bar,
    ):
        cluster.adapt(minimum_jobs=options.jobs, maximum_jobs=options.jobs)
        print(f"Dask dashboard: {cluster.dashboard_link}", file=sys.stderr)
        run = gaiaphase.search(
            options.catalog,
            options.out,
            settings=options.config,
            scheduler=cluster.scheduler_address,
            progress=bar,
        )
    print(run)
    sys.exit(0 if run.complete else 1)


if __name__ == "__main__":
    main()
