"""Mapping a function over tasks, on a cluster or in this process."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from distributed import Client

Task = TypeVar("Task")
Result = TypeVar("Result")


def map_tasks(
    client: "Client | None", function: Callable[[Task], Result], tasks: Iterable[Task], *, name: str
) -> Iterator[tuple[Task, Result | Exception]]:
    """Yield each task with its result, or with the exception that ended it, as they finish.

    Tasks start in the order given and only a few per worker are in flight, so neither the task
    graph nor the results pile up. `name` labels them on the dashboard.
    """
    if client is None:
        for task in tasks:
            try:
                yield task, function(task)
            except Exception as error:
                yield task, error
        return
    from distributed import wait

    waiting, running = enumerate(tasks), {}
    while True:
        for number, task in islice(waiting, 8 - len(running)):
            running[client.submit(function, task, key=f"{name}-{number}", pure=False)] = task
        if not running:
            return
        for future in wait(list(running), return_when="FIRST_COMPLETED").done:
            yield running.pop(future), future.exception() or future.result()
