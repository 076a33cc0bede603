"""Writing files so that a crash, a full disk or a second process cannot leave half of one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from gaiaphase.errors import GaiaphaseError, InputError

LOCK_NAME = ".lock"
PARTIAL_SUFFIX = ".partial"


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a hidden path to write to, which becomes `path` if the block ends without error."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")
    try:
        yield partial
        with partial.open("rb+") as stream:
            os.fsync(stream.fileno())
        partial.replace(path)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise GaiaphaseError(f"{path}: cannot be written: {cause}") from error
    finally:
        partial.unlink(missing_ok=True)


def check_folder(folder: Path, *, marker: str, kind: str) -> None:
    """Refuse a folder that holds files but not `marker`, the sign of this `kind` of folder."""
    names = {entry.name for entry in folder.glob("[!.]*")}
    if names and marker not in names:
        raise InputError(
            f"{folder}: holds other files and is not {kind}; choose a new or empty folder"
        )


@contextmanager
def claim_folder(folder: Path, *, marker: str, kind: str, wait: bool = False) -> Iterator[None]:
    """Create `folder` if needed and keep other processes out of it for the length of the block.

    It must pass `check_folder`. The operating system frees the lock when a process dies.
    A folder that another process holds is refused, unless `wait` is set.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        check_folder(folder, marker=marker, kind=kind)
        lock = FileLock(folder / LOCK_NAME)
        lock.acquire(timeout=-1 if wait else 0)
    except Timeout:
        raise InputError(f"{folder}: another gaiaphase process is writing to it") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as a folder: {error.strerror}") from error
    try:
        yield
    finally:
        lock.release()
