"""The terminal: results go to standard output, progress and messages to standard error."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from rich import box
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)
from rich.table import Column, Table

Result = TypeVar("Result")

# Markup is off because file and object names are the user's text.
out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def print_table(
    heads: Sequence[str], rows: Sequence[Sequence[str]], *, left: Sequence[str] = ()
) -> None:
    """Print a table whole, however narrow the terminal: a cut number would be a wrong one."""
    columns = [Column(head, justify="left" if head in left else "right") for head in heads]
    table = Table(
        *columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1)
    )
    for row in rows:
        table.add_row(*row)
    Console(markup=False, highlight=False, emoji=False, width=1000).print(table)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a function of (what is counted, how many are done, how many in all) that draws bars."""
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
    )
    bars = Progress(*columns, console=err, refresh_per_second=2, speed_estimate_period=300)

    def report(what: str, done: int, total: int) -> None:
        known = {task.description: task.id for task in bars.tasks}
        if what not in known:
            bars.start()
            known[what] = bars.add_task(what, total=total, completed=done)
        bars.update(known[what], completed=done, total=total)

    try:
        yield report
    finally:
        if bars.tasks:
            bars.stop()


def watched(function: Callable[..., Result], *arguments: object, **keywords: object) -> Result:
    """Call a function that takes `progress`, and draw its bars."""
    with progress_bar() as progress:
        return function(*arguments, progress=progress, **keywords)
