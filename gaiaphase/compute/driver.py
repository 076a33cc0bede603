"""Mapping a function over tasks, on a cluster or in this process."""

import logging
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, TypeVar

from gaiaphase.errors import GaiaphaseError

if TYPE_CHECKING:
    from distributed import Client, Future

Task = TypeVar("Task")
Result = TypeVar("Result")

_POLL_SECONDS = 2
_PATIENCE_SECONDS = 30

log = logging.getLogger("gaiaphase")


def map_tasks(
    client: "Client | None", function: Callable[[Task], Result], tasks: Iterable[Task], *, name: str
) -> Iterator[tuple[Task, Result | Exception]]:
    """Yield each task with its result, or with the exception that ended it, as they finish.

    Tasks start in the order given and only a few per worker are in flight, so neither the task
    graph nor the results pile up. `name` labels them on the dashboard.

    Raises
    ------
    GaiaphaseError
        If the scheduler is lost.
    """
    if client is not None:
        try:
            yield from _on_cluster(client, function, tasks, name)
        except (OSError, CancelledError) as error:
            raise _lost() from error
        return
    for task in tasks:
        outcome: Result | Exception
        try:
            outcome = function(task)
        except Exception as error:
            outcome = error
        yield task, outcome


def _on_cluster(
    client: "Client", function: Callable[[Task], Result], tasks: Iterable[Task], name: str
) -> Iterator[tuple[Task, Result | Exception]]:
    from distributed import wait

    waiting, token = enumerate(tasks), uuid.uuid4().hex[:8]
    running: dict[Future, Task] = {}
    threads, counted, staffed = 0, -float("inf"), time.monotonic()
    while True:
        if client.status != "running":
            raise _lost()
        if (now := time.monotonic()) - counted > _POLL_SECONDS:
            threads, counted = sum(client.nthreads().values()), now
            if not threads and now - staffed > _PATIENCE_SECONDS:
                log.info("the cluster has no workers; waiting for some to join")
                staffed = float("inf")
            elif threads:
                staffed = now
        for number, task in islice(waiting, max(threads + threads // 2 + 2 - len(running), 0)):
            # Bound here, because Dask would search an argument for futures and rebuild it.
            call = partial(function, task)
            running[client.submit(call, key=(f"{name}-{token}", number), priority=-number)] = task
        if not running:
            return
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
                outcome = error
            future.release()
            yield running.pop(future), outcome


def _lost() -> GaiaphaseError:
    return GaiaphaseError(
        "the connection to the Dask scheduler was lost. What was finished is saved; "
        "repeat the command to go on"
    )
