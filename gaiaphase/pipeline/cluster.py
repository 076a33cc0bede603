"""Starting or joining a Dask cluster."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from distributed import Client, LocalCluster


@contextmanager
def open_cluster(
    *, workers: int | None = None, scheduler: str | None = None
) -> Iterator[Client | None]:
    """A client of the cluster at `scheduler`, or of a new local one; None for `workers=0`."""
    if scheduler is not None:
        with Client(scheduler) as client:
            yield client
    elif workers == 0:
        yield None
    else:
        with (
            LocalCluster(
                n_workers=workers or os.cpu_count(),
                threads_per_worker=1,
                dashboard_address="127.0.0.1:0",
            ) as cluster,
            Client(cluster) as client,
        ):
            yield client
