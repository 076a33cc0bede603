"""Locks between processes, also on a file system without `flock`.

With `flock`, the operating system frees a lock when its process dies. Without it, a lock is a
lease: a folder of numbered files, of which the highest names the holder and is touched regularly.
Whoever creates the next number holds it next, and may try once the last is free or has gone silent.

A silent holder may only be suspended. So it calls `check_leases` between writing a file and
renaming it, and its successor deletes its unrenamed files. Either way its writes no longer arrive.
"""

import errno
import json
import os
import shlex
import socket
import sys
import tempfile
import threading
import time
import uuid
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

from gaiaphase.errors import GaiaphaseError, InputError, log

BEAT_SECONDS, STALE_SECONDS = 10.0, 120.0
PARTIAL_SUFFIX = ".partial"
_LEASE_SUFFIX, _FREE = ".lease", b"free"
_RETRY_SECONDS, _FIRST_NOTICE_SECONDS, _NOTICE_SECONDS = 0.1, 10.0, 300.0
_NO_FLOCK = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP
_PROCESS = uuid.uuid4().hex[:8]
_leases: set["_Lease"] = set()


def take_lock(path: Path, doing: str, *, wait: bool) -> AbstractContextManager[object]:
    """Take a lock now, or refuse unless `wait` is set. Leaving the result frees it."""
    attempt = _take_flock if _has_flock(path.parent) else _take_lease
    notice = time.monotonic() + _FIRST_NOTICE_SECONDS
    while isinstance(taken := attempt(path), str):
        message = f"{path.parent}: another gaiaphase process is {doing}{taken}"
        if not wait:
            raise InputError(message)
        if time.monotonic() >= notice:
            log.warning(f"waiting for {message}")
            notice += _NOTICE_SECONDS
        time.sleep(_RETRY_SECONDS)
    return taken


def try_lock(path: Path) -> AbstractContextManager[object] | None:
    """Take a lock that only saves work, or return None if another process holds it.

    It is never a lease, since waiting for a dead holder would cost more than the lock saves. Where
    there is no `flock`, an `OSError` is raised.
    """
    if not _has_flock(path.parent):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK), str(path))
    taken = _take_flock(path)
    return None if isinstance(taken, str) else taken


def lock_names(folder: Path, pattern: str) -> set[str]:
    """The locks in a folder that match a pattern ending in *, whether they are held or not."""
    return {path.name.removesuffix(_LEASE_SUFFIX) for path in folder.glob(pattern)}


def partial_path(path: Path) -> Path:
    """A hidden name under which to write a file, and which tells that this process wrote it."""
    return path.with_name(f".{path.name}.{_PROCESS}{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")


def check_leases(path: Path) -> None:
    """Refuse to write a file in a folder whose lock this process has lost."""
    for lease in _leases.copy():
        if path.absolute().is_relative_to(folder := lease.file.parents[1]) and not lease.is_held():
            raise GaiaphaseError(
                f"{folder}: this process has lost its lock, which was removed, or taken over after "
                f"{STALE_SECONDS:.0f} s of silence. It stops, and what was finished is saved"
            )


def _has_flock(folder: Path) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder, prefix=".") as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NO_FLOCK
    return True


def _take_flock(path: Path) -> AbstractContextManager[object] | str:
    try:
        return FileLock(path).acquire(timeout=0)
    except Timeout:
        return ""


class _Holder(NamedTuple):
    who: str
    process: str
    silent: float
    """Seconds since its last sign of life."""


class _Lease(AbstractContextManager["_Lease"]):
    """Creates a lease's numbered file, which must not exist, and keeps it fresh."""

    def __init__(self, file: Path) -> None:
        self.file, self._stream = file.absolute(), file.open("xb", buffering=0)
        since = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime())
        who = f"process {os.getpid()} on {socket.gethostname()}"
        if job := os.environ.get("SLURM_JOB_ID"):
            who += f" (SLURM job {job})"
        record = {"who": f"{who}, since {since}", "process": _PROCESS, "id": uuid.uuid4().hex}
        self._content, self._ended = json.dumps(record).encode(), threading.Event()
        self._stream.write(self._content)
        os.fsync(self._stream.fileno())
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()
        _leases.add(self)

    def is_held(self) -> bool:
        try:
            is_last = _last_number(self.file.parent) == int(self.file.name)
            return is_last and self.file.read_bytes() == self._content
        except FileNotFoundError:
            return False

    def _beat(self) -> None:
        while not self._ended.wait(BEAT_SECONDS):
            with suppress(OSError):  # If that lasts, the lease is lost and the next write says so.
                os.utime(self._stream.fileno())

    def __exit__(self, *_: object) -> None:
        _leases.discard(self)
        self._ended.set()
        self._heart.join()
        # The file stays, so that its number is not used again.
        with suppress(OSError), self._stream:
            self._stream.seek(0)
            self._stream.write(_FREE)
            self._stream.truncate()


def _take_lease(path: Path) -> _Lease | str:
    """The lease, or the end of a sentence that says who has it."""
    if path.is_file() and path.stat().st_size:
        raise GaiaphaseError(
            f"{path.parent}: is locked by an earlier gaiaphase, which gives no sign of life. "
            f"Once that process has ended, run: rm {shlex.quote(str(path))}"
        )
    folder = path.with_name(path.name + _LEASE_SUFFIX)
    while True:
        folder.mkdir(exist_ok=True)
        try:
            last = _last_number(folder)
            holder = _holder(folder / str(last)) if last else None
            if holder and holder.silent < STALE_SECONDS:
                return (
                    f": {holder.who}, last heard of {holder.silent:.0f} s ago. If it is dead, the "
                    f"same command takes over after {STALE_SECONDS:.0f} s of silence, or at once "
                    f"after: rm -r {shlex.quote(str(folder))}"
                )
            lease = _Lease(folder / str(last + 1))
        except (FileExistsError, FileNotFoundError):
            continue  # Another process was quicker.
        if lease.is_held():
            break
        lease.__exit__()
    if holder:
        log.warning(f"{path}: taken over from {holder.who}, silent for {holder.silent:.0f} s")
        for partial in path.parent.rglob(f".*.{holder.process}{'?' * 8}{PARTIAL_SUFFIX}"):
            partial.unlink(missing_ok=True)
    with suppress(OSError):
        (folder / str(last)).unlink()
    return lease


def _last_number(folder: Path) -> int:
    return max((int(each.name) for each in folder.iterdir() if each.name.isdecimal()), default=0)


def _holder(file: Path) -> _Holder | None:
    with file.open("rb") as stream:
        content, touched = stream.read(), os.fstat(stream.fileno()).st_mtime
    if content.startswith(_FREE):
        return None
    # The file system's own clock, since those of two nodes may differ.
    with tempfile.TemporaryFile(dir=file.parent, prefix=".") as clock:
        silent = max(os.fstat(clock.fileno()).st_mtime - touched, 0)
    try:
        record = json.loads(content)
        return _Holder(record["who"], record["process"], silent)
    except (ValueError, KeyError, TypeError):
        return _Holder("a process that has not yet given its name", "unknown", silent)
