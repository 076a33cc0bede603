"""Keeping a number of SLURM jobs of workers in the queue, for as long as there are tasks.

dask-jobqueue writes, submits and cancels the jobs. Its own scaling does not notice that a job of
several workers has ended, so the queue is asked here.
"""

import getpass
import subprocess
import time
from itertools import count
from typing import TYPE_CHECKING

from distributed.utils import get_ip_interface

from gaiaphase.errors import GaiaphaseError, InputError, cause, log

if TYPE_CHECKING:
    from dask_jobqueue import SLURMCluster
    from dask_jobqueue.slurm import SLURMJob

CHECK_SECONDS = 30.0
ROUNDS = 3
"""No job is submitted once this many times their number were lost with no task finishing."""
_SQUEUE_SECONDS = 60


def check_interface(name: str | None) -> None:
    """Refuse a network interface on which this machine's scheduler could not listen."""
    try:
        if name:
            get_ip_interface(name)
    except ValueError as error:
        raise InputError(f"--interface: {error}") from error


class JobKeeper:
    """The jobs of a cluster. Give `check` to `Compute` as its `watch`, and `close` at the end."""

    def __init__(self, cluster: "SLURMCluster", jobs: int) -> None:
        self._cluster, self._wanted, self._numbers = cluster, jobs, count()
        self._jobs: list[SLURMJob] = []
        self._checked, self._finished, self._lost = -float("inf"), 0, 0
        self._last_loss, self._blind, self._begun = "", False, False

    def check(self, finished: int) -> None:
        """Replace the jobs that have ended, given how many tasks have finished so far."""
        if finished != self._finished:
            self._finished, self._lost = finished, 0
        if time.monotonic() - self._checked < CHECK_SECONDS:
            return
        self._forget_ended()
        while len(self._jobs) < self._wanted and self._lost < ROUNDS * self._wanted:
            if not self._submit():
                break
        self._checked = time.monotonic()
        if not self._jobs and self._lost >= ROUNDS * self._wanted:
            raise GaiaphaseError(
                f"{self._lost} SLURM jobs in a row were lost before any task finished, so no more "
                f"are submitted. The last: {self._last_loss}. What was finished is saved"
            )

    def close(self) -> None:
        """Cancel the jobs."""
        while self._jobs:
            self._cluster.sync(self._jobs.pop().close)

    def _submit(self) -> bool:
        cluster, name = self._cluster, f"gaiaphase-{next(self._numbers)}"
        address = cluster.scheduler.contact_address or cluster.scheduler_address
        self._jobs.append(job := cluster.job_cls(address, name=name, **cluster.new_spec["options"]))
        try:
            cluster.sync(job.start)
        except (RuntimeError, OSError, ValueError) as error:
            self._jobs.pop()
            problem = f"sbatch took no job ({cause(error)})"
            if not self._begun:
                raise GaiaphaseError(problem) from error
            self._lose(problem)
            return False
        self._begun = True
        return True

    def _forget_ended(self) -> None:
        queued = self._queued() if self._jobs else None
        for job in [] if queued is None else [j for j in self._jobs if j.job_id not in queued]:
            self._jobs.remove(job)
            self._lose(f"SLURM job {job.job_id} has ended; its output says why")

    def _lose(self, why: str) -> None:
        self._lost, self._last_loss = self._lost + 1, why
        log.warning(why)

    def _queued(self) -> list[str] | None:
        """The ids of the user's jobs that wait or run; None if SLURM does not say."""
        # By user, since squeue fails when it is asked for a job that it has forgotten.
        command = ["squeue", "--all", "--noheader", "--format=%i", f"--user={getpass.getuser()}"]
        try:
            done = subprocess.run(
                command, capture_output=True, text=True, check=True, timeout=_SQUEUE_SECONDS
            )
        except (OSError, subprocess.SubprocessError) as error:
            if not self._blind:
                log.warning(f"no job is replaced until squeue answers again: {cause(error)}")
            self._blind = True
            return None
        self._blind = False
        return done.stdout.split()
