"""Several tables as one input: the files of a zip or tar archive, or a folder of Parquet files."""

import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO
from urllib.parse import unquote

from gaiaphase.errors import InputError, warn
from gaiaphase.tables.formats.packing import (
    NoTable,
    OtherContent,
    UnpackedPath,
    copy_out,
    is_tar,
    open_member,
    parquet_files,
    scratch,
    uncompressed,
    unpacking,
    zip_members,
)
from gaiaphase.tables.formats.pieces import Piece

MAX_MEMBERS = 100_000
MAX_DEPTH = 4
"""Of archives in archives."""

_COMPANION = re.compile(r"(?i)(read_?me|licen[cs]e|_?(md5|sha\d*)sums?)(\.(txt|md|rst))?")
# What operating systems, Spark and Dask leave beside the data.
_SYSTEM = re.compile(r"\..*|__MACOSX|_(SUCCESS|temporary|(common_)?metadata|delta_log)")
_TABLE = re.compile(
    r"(?i).*\.(e?csv|tsv|fits?|vot|parquet|pq|feather|arrow|hdf5?|h5|np[yz]|xlsx?|ods)(\.\w+)?"
)


@contextmanager
def table_files(path: Path) -> Iterator[Sequence[Path]]:
    """The files of a folder or an archive that may be tables. Those of an archive are temporary."""
    if not path.is_dir():
        with unpacked(path) as files:
            yield [file for file in files if not _COMPANION.fullmatch(file.name)]
    elif files := parquet_files(path):
        yield files
    else:
        raise InputError(
            f"{path}: is a folder without Parquet files; name its tables one by one, or give it "
            "to `gaiaphase ingest`"
        )


def read_bundle(path: Path, read: Callable[[Path], Iterator[Piece]]) -> Iterator[Piece]:
    """The pieces of every star table in a folder or an archive. A damaged one is an error."""
    others: dict[Path, InputError] = {}
    with table_files(path) as files:
        for file in files:
            try:
                yield from read(file)
            except OtherContent as error:
                if isinstance(error, NoTable) and _TABLE.fullmatch(file.name):
                    raise InputError(str(error)) from None
                others[file] = error
    if len(others) == len(files):
        errors = [others[f] for f in sorted(others, key=lambda f: not _TABLE.fullmatch(f.name))]
        raise errors[0] if errors else OtherContent(f"{path}: holds no table")
    if others:
        warn(
            f"{path}: {len(others):,} of its {len(files):,} files are no star tables and are left "
            f"out, such as {next(iter(others.values()))}"
        )
    if path.is_dir():
        named = {f for f in path.rglob("*") if _TABLE.fullmatch(f.name) and f.is_file()}
        if left := {f for f in named - set(files) if not _hidden(f.relative_to(path).parts)}:
            warn(
                f"{path}: only its Parquet files are read, unless a name starts with _; "
                f"{len(left):,} tables are left out, such as {min(left)}"
            )


def hive_columns(file: Path, bundle: Path) -> dict[str, str | None]:
    """The columns that a file's folders inside the bundle stand for, as ``name=value``."""
    folders = Path(f"{file}").relative_to(f"{bundle}").parts[:-1]
    return {
        unquote(name): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for name, sign, value in (folder.partition("=") for folder in folders)
        if sign
    }


@contextmanager
def unpacked(path: Path) -> Iterator[list[Path]]:
    """An archive's files, in a temporary folder. Messages call them ``archive/name``."""
    depth = getattr(path, "depth", 0) + 1
    if depth > MAX_DEPTH:
        raise InputError(f"{path}: is packed over {MAX_DEPTH} times, the limit; unpack it")
    with scratch(path) as folder:
        files, size = {}, 0
        with unpacking(path):
            for number, (name, stream) in enumerate(_members(path)):
                if number == MAX_MEMBERS:
                    raise InputError(f"{path}: holds over {MAX_MEMBERS:,} files, the limit")
                # No name leads out of the folder.
                parts = [part for part in re.split(r"[/\\:]", name) if part.strip(".")]
                if not parts or _hidden(parts):
                    continue
                file = UnpackedPath(folder, *parts)
                file.shown, file.depth = str(Path(f"{path}", *parts)), depth
                file.parent.mkdir(parents=True, exist_ok=True)
                size = copy_out(stream, file, path, size)
                files[name] = file
        yield [files[name] for name in sorted(files)]


def _hidden(parts: Sequence[str]) -> bool:
    return any(map(_SYSTEM.fullmatch, parts))


def _members(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    with path.open("rb") as stream:
        is_zip = stream.read(2) == b"PK" and zipfile.is_zipfile(stream)
    if is_zip:
        with zipfile.ZipFile(path) as archive:
            for member in zip_members(archive):
                with open_member(archive, member, path) as source:
                    yield member.filename, source
        return
    with uncompressed(path) as plain, plain.open("rb") as stream:
        packed_again = not is_tar(stream.read(512))
        stream.seek(0)
        if packed_again:
            yield path.stem, stream
            return
        with tarfile.open(fileobj=stream, mode="r:") as tar:
            for entry in tar:
                if entry.issym() and _TABLE.fullmatch(entry.name):
                    raise InputError(f"{path}: holds only a link to {entry.name}, not the table")
                if entry.isfile() and (content := tar.extractfile(entry)):
                    yield entry.name, content
            # Python takes a header that is cut or damaged for the end of the archive.
            stream.seek(tar.offset)
            if stream.read(512) != bytes(512):
                raise EOFError("the archive lacks its end")
