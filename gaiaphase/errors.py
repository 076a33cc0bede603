"""The exceptions and the warning that users can meet."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("gaiaphase")
"""Takes the notices, at level INFO."""


class GaiaphaseError(Exception):
    """Work could not be finished: a full disk, a lost cluster, a failing server. Exit code 1."""


class InputError(GaiaphaseError, ValueError):
    """A file, option or setting cannot be used; the message names it and the cause. Exit code 2."""


class GaiaphaseWarning(UserWarning):
    """The work goes on, but the result needs care."""


def warn(message: str) -> None:
    """Give a `GaiaphaseWarning` that points at the user's own line, however deep the call."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("gaiaphase."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, GaiaphaseWarning, stacklevel=level)


def cause(error: BaseException) -> str:
    """An exception as one line."""
    text = " ".join(str(error).split())
    return (
        text if isinstance(error, GaiaphaseError | OSError) else f"{type(error).__name__}: {text}"
    )


@contextmanager
def os_errors(
    path: object, problem: str = "cannot be read", kind: type[GaiaphaseError] = InputError
) -> Iterator[None]:
    """Turn a failure of the file system into a message that names the file and the cause."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise kind(f"{path}: {problem}: {reason}") from error
