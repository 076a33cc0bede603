"""The one driver of tasks: it decides on a cluster, maps, and reports progress and errors."""

import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, TypeVar, get_args

from gaiaphase.compute.cluster import Address, open_cluster
from gaiaphase.errors import GaiaphaseError, GaiaphaseWarning, InputError, cause, log, warn
from gaiaphase.limits import check_count
from gaiaphase.wavelet.backend import BackendName, fallback_notice, get_backend, with_fallback

if TYPE_CHECKING:
    from distributed import Client, Future

Task = TypeVar("Task")
Result = TypeVar("Result")

Progress = Callable[[str, int, int], None]
"""Is called with what is counted, how many are done and how many there are."""
Watch = Callable[[int], None]

MAX_WORKERS = 1024
MAX_WARNINGS = 20
_SHOWN = (GaiaphaseWarning, RuntimeWarning)
_POLL_SECONDS = 2
_PATIENCE_SECONDS, _REMINDER_SECONDS = 30, 300


@dataclass(frozen=True)
class Compute:
    """Where work is done, and who hears of it. None of this changes a result.

    Attributes
    ----------
    workers, scheduler
        The number of local Dask workers, 0 for none; or a running cluster.
    backend
        With "gpu" every worker must have a GPU, and a local cluster has one worker for each.
        With "auto" it has a worker per core, and gives each GPU to one of them.
    dashboard
        HOST:PORT of a local cluster's dashboard. By default it listens on loopback only.
    watch
        Called every few seconds while tasks are on a cluster, with how many have finished. It may
        raise a `GaiaphaseError` to stop the work.
    """

    workers: int | None = None
    scheduler: Address = None
    progress: Progress | None = None
    backend: BackendName = "cpu"
    dashboard: str | None = None
    watch: Watch | None = None

    def __post_init__(self) -> None:
        if self.backend not in get_args(BackendName):
            raise InputError(f"backend: expected auto, cpu or gpu, not {self.backend!r}")
        if self.workers is not None and self.scheduler is not None:
            raise InputError("workers: give either a number of workers or a scheduler, not both")
        check_count("workers", self.workers or 0, MAX_WORKERS)

    @contextmanager
    def start(self, work: float, little: float) -> Iterator["Driver"]:
        """A driver for so much work. Up to `little` gets no cluster unless one was asked for."""
        unasked = self.workers is None and self.scheduler is None
        if not work or self.workers == 0 or (unasked and work <= little):
            get_backend(self.backend if work else "cpu")
            yield Driver(None, self.progress, self.backend)
        else:
            with open_cluster(self.workers, self.scheduler, self.backend, self.dashboard) as client:
                yield Driver(client, self.progress, self.backend, self.watch)


@dataclass(frozen=True)
class Driver:
    """Runs tasks on a cluster, or in this process if it has no client."""

    client: "Client | None"
    progress: Progress | None
    backend: BackendName = "cpu"
    watch: Watch | None = None
    warned: set[str] = field(default_factory=set)
    noted: set[str] = field(default_factory=set)

    def results(
        self,
        function: Callable[[Task], Result],
        tasks: Sequence[Task],
        name: str,
        counting: str,
        blame: str,
        *,
        done: int = 0,
        total: int | None = None,
        size: Callable[[Task], int] = lambda _: 1,
        finish_others: bool = False,
    ) -> Iterator[tuple[Task, Result]]:
        """Yield each task with its result, and count it once the caller has dealt with it.

        Parameters
        ----------
        counting, done, total, size
            For `progress`: what is counted, how many were done before, how many there are if more
            follow these tasks, and each task's share.
        blame
            Starts the message if a task fails. The task's `label` follows, if it has one.
        finish_others
            Raise the first failure only at the end, and not at once.
        """
        total, failures = total or done + sum(map(size, tasks)), []
        for task, outcome in self.outcomes(function, tasks, name):
            if not isinstance(outcome, Exception):
                yield task, outcome
                self.report(counting, done := done + size(task), total)
                continue
            failures.append((task, outcome))
            if not finish_others:
                break
        if failures:
            task, error = failures[0]
            lost = f"{total - done:,} {counting} failed" if finish_others else ""
            parts = blame, lost, getattr(task, "label", ""), cause(error)
            raise GaiaphaseError(": ".join(filter(None, parts))) from error

    def outcomes(
        self, function: Callable[[Task], Result], tasks: Iterable[Task], name: str
    ) -> Iterator[tuple[Task, Result | Exception]]:
        """Yield each task with its result, or with the exception that ended it, as they finish.

        Tasks start in the order given and only a few per worker are in flight, so neither the
        task graph nor the results pile up. `name` labels them on the dashboard. Their warnings
        are given here, each once. An `InputError` is raised at once, since no retry can mend it.
        """
        call = partial(_attempt, function, self.backend)
        if self.client:
            attempts = _on_cluster(self.client, call, tasks, name, self.watch)
        else:
            attempts = _in_process(call, tasks)
        try:
            for task, (outcome, messages, notice) in attempts:
                if notice and notice[1] not in self.noted:
                    self.noted.add(notice[1])
                    log.log(*notice)
                for message in messages:
                    self.warn(message)
                if isinstance(outcome, InputError):
                    raise outcome
                yield task, outcome
        except (OSError, CancelledError) as error:
            raise _lost() from error

    def report(self, counting: str, done: int, total: int) -> None:
        """Tell `progress` how far the work has come."""
        if self.progress and total:
            self.progress(counting, done, total)

    def warn(self, message: str) -> None:
        """Give a warning, unless it or too many others were given."""
        if len(self.warned) >= MAX_WARNINGS and message not in self.warned:
            message = "there are further warnings, which are not shown"
        if message not in self.warned:
            self.warned.add(message)
            warn(message)


Attempt = tuple[Result | Exception, list[str], tuple[int, str] | None]


def _attempt(
    function: Callable[[Task], Result], backend: BackendName, task: Task
) -> Attempt[Result]:
    """A task's result, with its warnings and any notice for the user at another machine."""
    with warnings.catch_warnings(record=True, action="always", category=GaiaphaseWarning) as caught:
        result = with_fallback(backend, partial(function, task))
    shown = (str(each.message) for each in caught if each.category in _SHOWN)
    return result, list(dict.fromkeys(shown)), fallback_notice(backend)


def _in_process(
    function: Callable[[Task], Attempt[Result]], tasks: Iterable[Task]
) -> Iterator[tuple[Task, Attempt[Result]]]:
    for task in tasks:
        try:
            attempt = function(task)
        except Exception as error:
            attempt = error, [], None
        yield task, attempt


def _on_cluster(
    client: "Client",
    function: Callable[[Task], Attempt[Result]],
    tasks: Iterable[Task],
    name: str,
    watch: Watch | None,
) -> Iterator[tuple[Task, Attempt[Result]]]:
    from distributed import wait

    waiting, token = enumerate(tasks), uuid.uuid4().hex[:8]
    running: dict[Future, Task] = {}
    threads, finished, counted, staffed = 0, 0, -float("inf"), time.monotonic()
    patience = _PATIENCE_SECONDS
    while True:
        if client.status != "running":
            raise _lost()
        if (now := time.monotonic()) - counted > _POLL_SECONDS:
            threads, counted = sum(client.nthreads().values()), now
            if threads:
                staffed, patience = now, _PATIENCE_SECONDS
            elif now - staffed > patience:
                log.warning(
                    f"the cluster has had no workers for {now - staffed:.0f} s; waiting for some "
                    f"to join {client.scheduler.address}"
                )
                patience += _REMINDER_SECONDS
        for number, task in islice(waiting, max(threads + threads // 2 + 2 - len(running), 0)):
            # Bound here, because Dask would search an argument for futures and rebuild it.
            call = partial(function, task)
            running[client.submit(call, key=(f"{name}-{token}", number), priority=-number)] = task
        if not running:
            return
        if watch:
            watch(finished)
        try:
            with client.as_current():
                done = wait(list(running), _POLL_SECONDS, "FIRST_COMPLETED").done
        except TimeoutError:
            continue
        for future in done:
            try:
                outcome = future.result(_POLL_SECONDS)
            except CancelledError:
                raise
            except Exception as error:
                if future.status != "error":
                    continue  # Its worker died with the result, and it is being computed again.
                outcome = error, [], None
            future.release()
            finished += not isinstance(outcome[0], Exception)
            yield running.pop(future), outcome


def _lost() -> GaiaphaseError:
    return GaiaphaseError(
        "the connection to the Dask scheduler was lost. What was finished is saved; "
        "repeat the command to go on"
    )
