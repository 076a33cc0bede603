"""Output folders: atomic writes, claims, versioned records, and the check on resuming."""

import json
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from gaiaphase.errors import GaiaphaseError, InputError, cause, os_errors
from gaiaphase.locks import PARTIAL_SUFFIX, check_leases, partial_path, take_lock
from gaiaphase.version import __version__

LOCK_NAME = ".lock"

Stamp = Mapping[str, int | str]
"""The entries that open a record. The first is the version of its format."""


class NewerFormat(InputError):
    """A later release wrote the file, which is therefore not damaged."""


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a hidden path to write to, which becomes `path` if the block ends without error."""
    partial = partial_path(path)
    try:
        with os_errors(path, "cannot be written", GaiaphaseError):
            yield partial
            with partial.open("rb+") as stream:
                os.fsync(stream.fileno())
            check_leases(path)
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_file(path: Path, content: str | bytes) -> None:
    """Write a file so that it appears whole or not at all. Text becomes UTF-8."""
    with atomic_path(path) as partial:
        partial.write_bytes(
            content.encode(errors="replace") if isinstance(content, str) else content
        )


def stamp(version: int = 1) -> Stamp:
    """The usual stamp, for a format of this version."""
    return {"format_version": version, "package_version": __version__}


def write_record(path: Path, content: Mapping[str, object]) -> None:
    """Write a record as JSON. It may hold NumPy's numbers and arrays."""
    write_file(path, json.dumps(content, indent=2, default=lambda n: n.tolist()) + "\n")


def parse_record(
    text: str | bytes, origin: object, newest: Stamp, *required: str
) -> dict[str, Any]:
    """A record of the format in `newest` or an earlier one, which has the `required` entries."""
    key, version = next(iter(newest.items()))
    try:
        record = dict(json.loads(text))
        check_version(origin, record[key], version)
        return {name: record[name] for name in required} | record
    except NewerFormat:
        raise
    except KeyError as error:
        raise InputError(f"{origin} is damaged: it has no entry {error}") from error
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{origin} is damaged: {cause(error)}") from error


def check_entries(record: object, layout: type, origin: object) -> None:
    """Refuse a record unless its entries have the types that a `TypedDict` gives them.

    Entries that the layout does not name are allowed. Before Python 3.12, pydantic takes only the
    `TypedDict` of `typing_extensions`.
    """
    try:
        _validator(layout).validate_python(record, strict=True)
    except ValidationError as error:
        first = error.errors()[0]
        entry = ".".join(map(str, first["loc"]))
        if first["type"] == "missing":
            problem = f"it has no entry {entry!r}"
        elif first["type"] == "value_error":
            problem = str(first["ctx"]["error"])
        else:
            problem = f"{entry}: {first['msg'].lower()}, not {json.dumps(first['input']):.60}"
        raise InputError(f"{origin} is damaged: {problem}") from None


@cache
def _validator(layout: type) -> TypeAdapter[object]:
    return TypeAdapter(layout)


def check_version(origin: object, version: Any, newest: int | str) -> None:
    """Refuse a format that is newer than this release knows."""
    if not version <= newest:
        raise NewerFormat(
            f"{origin}: has format version {version}, and this gaiaphase reads up to version "
            f"{newest}; upgrade gaiaphase"
        )


class Folder:
    """A folder that one kind of work owns, and that its record marks. It may not exist yet.

    Parameters
    ----------
    record
        The record's file name.
    kind
        What to call such a folder in messages.
    newest
        The stamp that this release writes; by default that of version 1.
    """

    def __init__(
        self, path: str | os.PathLike[str], record: str, kind: str, newest: Stamp | None = None
    ) -> None:
        self.path, self.kind, self.newest = Path(path).expanduser(), kind, newest or stamp()
        self.record = self.path / record

    @property
    def unfinished(self) -> str:
        """How a message begins if work here fails that can be resumed."""
        return f"{self.path}: is unfinished, and the same command resumes"

    @classmethod
    def of(cls, path: str | os.PathLike[str], work: str, version: int = 1) -> "Folder":
        """The folder of some work whose record is named after it."""
        return Folder(path, f"{work}.json", f"the folder of a {work} run", stamp(version))

    def check(self) -> bool:
        """Refuse a folder that holds anything else, and say whether it has a record."""
        names = {entry.name for entry in self.path.glob("[!.]*")}
        if names and self.record.name not in names:
            raise InputError(
                f"{self.path}: holds other files and is not {self.kind}; "
                "choose a new or empty folder"
            )
        return bool(names)

    @contextmanager
    def claim(self, *, wait: bool = False) -> Iterator[None]:
        """Create the folder if needed, and keep other processes out for the length of the block.

        One that another process holds is refused, unless `wait` is set. The lock of a process
        that has died comes free by itself.
        """
        try:
            str(self.path).encode()
        except UnicodeEncodeError:  # PyArrow could not open the files in it.
            raise InputError(f"{self.path}: the name is not valid UTF-8; choose another") from None
        with os_errors(self.path, "cannot be used as a folder"):
            self.path.mkdir(parents=True, exist_ok=True)
            self.check()
            held = self.lock(LOCK_NAME, "writing to it", wait=wait)
        with held:
            yield

    def lock(self, name: str, doing: str, *, wait: bool = False) -> AbstractContextManager[object]:
        """Take a lock in the folder now. Leaving the result, as a context, frees it."""
        return take_lock(self.path / name, doing, wait=wait)

    def read(self, *required: str, layout: type | None = None) -> dict[str, Any]:
        """The saved record, which must have the `required` entries, and fit any `layout`."""
        if not self.record.is_file():
            raise InputError(f"{self.path}: is not {self.kind}: it has no {self.record.name}")
        with os_errors(self.record):
            record = parse_record(self.record.read_bytes(), self.record, self.newest, *required)
        if layout:
            check_entries(record, layout, self.record)
        return record

    def write(self, record: Mapping[str, object]) -> None:
        """Replace the record. One that was read keeps its own stamp."""
        write_record(self.record, {**self.newest, **record})

    def refuse(self, changes: Sequence[str]) -> None:
        """Refuse to resume the work here if anything has changed that decides its result."""
        if changes:
            more = f" and {len(changes) - 5:,} more" if len(changes) > 5 else ""
            raise InputError(
                f"{self.path}: holds a different run: {'; '.join(changes[:5])}{more}. "
                "Repeat the earlier command, or choose another folder"
            )


class ScratchFolder:
    """A temporary folder that goes when this object does."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="gaiaphase-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def remove_partials(folder: Path, below: str = "") -> None:
    """Remove what interrupted writes left in a folder, or in those that match `below`."""
    for leftover in folder.glob(f"{below}.*{PARTIAL_SUFFIX}"):
        leftover.unlink(missing_ok=True)
