"""The `gaiaphase` command: its subcommands, and how errors and warnings are shown."""

import atexit
import gc
import logging
import sys
import warnings
from collections.abc import Callable
from typing import Annotated

import typer

from gaiaphase.cli.analyses import calibrate, false_alarms, forecast, sensitivity, validate
from gaiaphase.cli.console import err, escape_unprintable, out
from gaiaphase.cli.getting import fetch, ingest, simulate
from gaiaphase.cli.listing import report, select
from gaiaphase.cli.measure_command import measure
from gaiaphase.cli.searching import demo, reduce, search
from gaiaphase.errors import GaiaphaseError, GaiaphaseWarning, InputError, log
from gaiaphase.version import __version__

_INTERRUPTED = 130
"""The exit code after Ctrl-C."""


def _typer() -> typer.Typer:
    return typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )


app = _typer()
for command in (demo, search, measure, reduce, select, report, ingest, simulate, fetch):
    app.command()(command)
for command in (false_alarms, sensitivity, calibrate, validate, forecast):
    app.command()(command)


def _version(asked: bool) -> None:
    if asked:
        out.print(f"gaiaphase {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find dwarf galaxies in Gaia data as clumps in position and proper motion."""


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        err.print(record.getMessage())


def run(command: Callable[[], object]) -> None:
    """Run a command so that an expected failure gives one message and its exit code."""
    escape_unprintable()
    log.handlers, log.propagate = [_Notices()], False
    log.setLevel(logging.INFO)
    with warnings.catch_warnings():
        warnings.simplefilter("default", GaiaphaseWarning)
        warnings.showwarning = lambda message, *_: err.print(f"warning: {message}", style="yellow")
        try:
            command()
        except GaiaphaseError as error:
            err.print(f"error: {error}", style="red")
            sys.exit(2 if isinstance(error, InputError) else 1)
        except (KeyboardInterrupt, SystemExit) as stop:
            # Typer has already turned Ctrl-C into an exit code, and a plain script has not.
            if isinstance(stop, SystemExit) and stop.code != _INTERRUPTED:
                raise
            err.print("Stopped. What was finished is saved; repeat the command to go on.")
            sys.exit(_INTERRUPTED)


def run_alone(function: Callable[..., None]) -> None:
    """Run one command as a program of its own."""
    program = _typer()
    program.command()(function)
    run(program)


def main() -> None:
    """Entry point of the `gaiaphase` command."""
    # Importing the libraries makes a million lasting objects, and sweeping those again and again,
    # and once more at the exit, would be a fifth of a small search.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    run(app)
