"""The terminal: results go to standard output, progress and messages to standard error."""

import io
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from rich import box, progress
from rich.console import Console
from rich.table import Column, Table

Result = TypeVar("Result")

FORMATS = {
    **dict.fromkeys(("pmra", "pmdec", "pmra_residual", "pmdec_residual"), "+.2f"),
    **dict.fromkeys(("ts", "sigma_w", "sigma_p", "m_v", "satellites", "found", "new"), ".1f"),
    **dict.fromkeys(("r_half", "n_members", "m_v_limit"), ".1f"),
    **dict.fromkeys(("p_field", "p_target", "n_false"), ".1e"),
    **dict.fromkeys(("n", "n_error", "n_fit"), ".2f"),
    **dict.fromkeys(("n_stars", "n_mocks", "flagged", "removed"), ",d"),
} | {"ra": ".3f", "dec": "+.3f", "distance": ".0f", "density": ",.0f", "chance": ".0%"}
_ESCAPE = "backslashreplace"
_TEXTS = (
    "",
    "name",
    "flags",
    "status",
    "region",
    "cut",
    "removes",
    "kind",
    "association",
    "cautions",
)

# Markup is off because file and object names are the user's text.
out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def escape_unprintable() -> None:
    """Make the terminal show an escape, such as \\xf6, for a character that it cannot encode."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_ESCAPE)


def print_table(
    heads: Sequence[str], rows: Sequence[Sequence[str]], *, left: Sequence[str] = ()
) -> None:
    """Print a table whole, however narrow the terminal: a cut number would be a wrong one."""
    columns = [Column(head, justify="left" if head in left else "right") for head in heads]
    table = Table(
        *columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1)
    )
    for row in rows:
        # Escaped here already, so that the columns stay aligned.
        table.add_row(*(cell.encode(out.encoding, _ESCAPE).decode(out.encoding) for cell in row))
    Console(markup=False, highlight=False, emoji=False, width=1000).print(table)


def print_rows(rows: Iterable[Mapping[str, Any]], names: Sequence[str], **heads: str) -> None:
    """Print these columns, each in its usual format, and some under other `heads`."""

    def cell(value: Any, name: str) -> str:
        return "-" if value is None or value != value else format(value, FORMATS.get(name, ""))

    cells = [[cell(row[name], name) if name in row else "" for name in names] for row in rows]
    print_table([heads.get(name, name) for name in names], cells, left=_TEXTS)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a function of (what is counted, how many are done, how many in all) that draws bars."""
    label = progress.TextColumn("{task.description}", markup=False)
    count = progress.MofNCompleteColumn()
    times = progress.TimeElapsedColumn(), progress.TimeRemainingColumn()
    columns = label, progress.BarColumn(), count, *times
    bars = progress.Progress(*columns, console=err, refresh_per_second=2, speed_estimate_period=300)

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
    with progress_bar() as report:
        return function(*arguments, progress=report, **keywords)
