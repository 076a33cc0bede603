"""The bytes of tables: compression, encodings, archives and folders, and the limits of size."""

import codecs
import lzma
import os
import re
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING

import pyarrow as pa

from gaiaphase.errors import InputError, os_errors

HEAD_BYTES = 2**20
"""A table's header must start and end within this many bytes."""
MAX_WHOLE_BYTES = 2 * 2**30
"""The largest unpacked size of a format that is read whole."""
MAX_UNPACKED_BYTES = 200 * 2**30
"""The most that one file or archive may unpack to, on disk or as one HDF5 dataset."""
MAX_MEMBERS = 100_000
MAX_DEPTH = 4
"""How deeply archives may lie inside archives."""
TABLE_NAME = re.compile(
    r"(?i).*\.(e?csv|tsv|fits?|vot|parquet|pq|feather|arrow|hdf5?|h5|np[yz]|xlsx?|ods)(\.\w+)?"
)

_CODECS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22M\x18": "lz4"}
_XZ, _ZIP = b"\xfd7zXZ", b"PK\x03\x04"
_DAMAGE = OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError
_COMPANION = re.compile(r"(?i)(read_?me|licen[cs]e|_?(md5|sha\d*)sums?)(\.(txt|md|rst))?")
_SYSTEM = re.compile(r"\..*|__MACOSX|_(SUCCESS|temporary|(common_)?metadata|delta_log)")
_PARQUET_NAME = re.compile(r"(?i).*\.(parquet|parq|pq)(\.(gz|gzip|bz2|xz|zst|snappy))?")

if TYPE_CHECKING:
    _SystemPath = Path
else:
    _SystemPath = type(Path())  # Python 3.11 cannot subclass Path itself.


class _Member(_SystemPath):
    """A temporary copy of an archive's file. In an f-string it is ``archive/name``."""

    shown, depth = "", 0

    def __format__(self, spec: str) -> str:
        return format(self.shown or str(self), spec)


@contextmanager
def _unpacking(path: Path) -> Iterator[None]:
    """Turn a failure of the disk or of decompression into one message."""
    try:
        yield
    except _DAMAGE as error:
        problem = f"is truncated or corrupt ({error}); download or save it again"
        if isinstance(error, OSError) and error.errno:
            problem = f"cannot be read: {error.strerror}"
        raise InputError(f"{path}: {problem}") from error


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open a file and undo its compression. A zip archive of several files stays as it is."""
    with _unpacking(path), ExitStack() as stack:
        stream: IO[bytes] = stack.enter_context(path.open("rb"))
        magic = stream.read(8)
        stream.seek(0)
        if codec := next((_CODECS[key] for key in _CODECS if magic.startswith(key)), None):
            stream = stack.enter_context(pa.input_stream(str(path), codec))
        elif magic.startswith(_XZ):
            stream = stack.enter_context(lzma.LZMAFile(stream))
        elif len(names := zip_names(path)) == 1:
            archive = stack.enter_context(zipfile.ZipFile(path))
            stream = stack.enter_context(_open_member(archive, names[0], path))
        yield stream


def zip_names(path: Path) -> list[str]:
    """The files of a zip archive, without those that macOS adds. Empty for any other file."""
    with _unpacking(path), path.open("rb") as stream:
        if stream.read(4) != _ZIP:
            return []
        names = zipfile.ZipFile(stream).namelist()
    return [name for name in names if not name.endswith("/") and not name.startswith("__MACOSX")]


def _open_member(archive: zipfile.ZipFile, name: str, path: Path) -> IO[bytes]:
    try:
        return archive.open(name)
    except RuntimeError as error:
        problem = "is encrypted" if "encrypted" in str(error) else f"cannot be read ({error})"
        raise InputError(f"{path}: is a zip archive that {problem}; unpack it") from error


def _is_tar(head: bytes) -> bool:
    try:
        return bool(tarfile.TarInfo.frombuf(head[:512], "utf-8", "replace"))
    except tarfile.HeaderError:
        return False


def is_archive(head: bytes) -> bool:
    """Whether these bytes start a zip or tar archive, or a compressed file."""
    return _is_tar(head) or head.startswith((*_CODECS, _XZ, _ZIP))


def check_whole(size: int, origin: object, kind: str) -> None:
    """Refuse a file that is too large to read whole."""
    if size > MAX_WHOLE_BYTES:
        raise InputError(
            f"{origin}: is over the limit of {MAX_WHOLE_BYTES / 2**30:g} GiB for {kind} "
            "files; save it as Parquet, FITS or CSV, which have none"
        )


def check_unpacked(size: int, origin: object) -> None:
    """Refuse what unpacks to too many bytes."""
    if size > MAX_UNPACKED_BYTES:
        limit = f"{MAX_UNPACKED_BYTES / 2**30:g} GiB"
        raise InputError(f"{origin}: unpacks to over {limit}, the limit; unpack or split it")


@contextmanager
def scratch(origin: object) -> Iterator[Path]:
    """A temporary folder for what a file unpacks to."""
    with os_errors(origin, "cannot be unpacked into the temporary folder"):
        folder = tempfile.mkdtemp(prefix="gaiaphase-")
    # A TemporaryDirectory would warn when a reader that was left unfinished is collected.
    try:
        yield Path(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _copy_out(source: IO[bytes], target: Path, path: Path, size: int = 0) -> int:
    """Unpack a stream of `path`, of which `size` bytes are out already. Returns the new size."""
    with target.open("wb") as copy:
        while block := source.read(2**22):
            check_unpacked(size := size + len(block), path)
            if shutil.disk_usage(target).free < 16 * len(block):
                raise InputError(f"{path}: the temporary folder has no room for it; set TMPDIR")
            copy.write(block)
    return size


@contextmanager
def uncompressed(path: Path) -> Iterator[Path]:
    """`path` itself, or a temporary unpacked copy if it is compressed."""
    with _unpacking(path), path.open("rb") as stream:
        packed = stream.read(8).startswith((*_CODECS, _XZ)) or len(zip_names(path)) == 1
    if not packed:
        yield path
        return
    with scratch(path) as folder:
        with open_bytes(path) as source:
            _copy_out(source, folder / "table", path)
        yield folder / "table"


def wide_encoding(head: bytes | bytearray) -> str | None:
    """The name of the encoding if it is UTF-16 or UTF-32, with or without a byte-order mark."""
    signs = {
        rb"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32",
        rb"\xff\xfe|\xfe\xff": "utf-16",
        rb"([^\0]\0){4}": "utf-16-le",
        rb"(\0[^\0]){4}": "utf-16-be",
    }
    return next((name for sign, name in signs.items() if re.match(sign, head)), None)


def decode(data: bytes | bytearray) -> str:
    """Text from UTF-8 or a legacy code page. Names and numbers are the same in all of these."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def read_head(path: Path) -> bytes:
    """The start of a file's content, turned into UTF-8 if it is UTF-16 or UTF-32."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is a pipe or a device; save the table to a file first")
    with open_bytes(path) as stream:
        head = stream.read(HEAD_BYTES)
    if encoding := wide_encoding(head):
        head = head.decode(encoding, errors="replace").encode()
    return head.removeprefix(codecs.BOM_UTF8)


def read_whole(path: Path, origin: str, kind: str) -> str:
    """All the text of a file, in any encoding."""
    data = bytearray()
    with open_bytes(path) as stream:
        while block := stream.read(2**24):
            data += block
            check_whole(len(data), origin, kind)
    encoding = wide_encoding(data)
    return (data.decode(encoding, "replace") if encoding else decode(data)).lstrip("\ufeff\r\n")


def is_hidden(parts: Sequence[str]) -> bool:
    """Whether a path is one that operating systems, Spark or Dask leave beside the data."""
    return any(map(_SYSTEM.fullmatch, parts))


@contextmanager
def table_files(path: Path) -> Iterator[Sequence[Path]]:
    """The files of a folder or an archive that may be tables. Those of an archive are temporary."""
    if path.is_dir():
        if not (found := parquet_files(path)):
            raise InputError(
                f"{path}: is a folder without Parquet files; name its tables one by one, or give "
                "it to `gaiaphase ingest`"
            )
        yield found
        return
    if (depth := getattr(path, "depth", 0) + 1) > MAX_DEPTH:
        raise InputError(f"{path}: is packed over {MAX_DEPTH} times, the limit; unpack it")
    with scratch(path) as folder:
        files, size = {}, 0
        with _unpacking(path):
            for number, (name, stream) in enumerate(_members(path)):
                if number == MAX_MEMBERS:
                    raise InputError(f"{path}: holds over {MAX_MEMBERS:,} files, the limit")
                # Without "..", no name can lead out of the folder.
                parts = [part for part in re.split(r"[/\\:]", name) if part.strip(".")]
                if parts and not is_hidden(parts):
                    files[name] = file = _Member(folder, *parts)
                    file.shown, file.depth = str(Path(f"{path}", *parts)), depth
                    file.parent.mkdir(parents=True, exist_ok=True)
                    size = _copy_out(stream, file, path, size)
        yield [file for _, file in sorted(files.items()) if not _COMPANION.fullmatch(file.name)]


def _members(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    if names := zip_names(path):
        with zipfile.ZipFile(path) as archive:
            yield from ((name, _open_member(archive, name, path)) for name in names)
        return
    with uncompressed(path) as plain, plain.open("rb") as stream:
        if not _is_tar(stream.peek(512)):  # It was compressed twice.
            yield path.stem, stream
            return
        with tarfile.open(fileobj=stream, mode="r:") as tar:
            for entry in tar:
                if entry.issym() and TABLE_NAME.fullmatch(entry.name):
                    raise InputError(f"{path}: holds only a link to {entry.name}, not the table")
                if entry.isfile() and (content := tar.extractfile(entry)):
                    yield entry.name, content
            # Python takes a header that is cut or damaged for the end of the archive.
            stream.seek(tar.offset)
            if stream.read(512) != bytes(512):
                raise EOFError("the archive lacks its end")


def parquet_files(folder: Path) -> list[Path]:
    """The Parquet files in a folder and below it, in order, whatever their names end in.

    Names that start with _ or . are passed over: they hold summaries and unfinished work. A
    Hive partition such as ``_healpix=3`` is not.
    """
    files, seen = [], set()

    def fail(error: OSError) -> None:
        raise error

    def is_parquet(path: Path) -> bool:
        with path.open("rb") as stream:
            return stream.read(4) == b"PAR1"

    with os_errors(folder):
        for parent, folders, names in os.walk(folder, onerror=fail, followlinks=True):
            if (real := Path(parent).resolve()) in seen:
                folders.clear()
                continue
            seen.add(real)
            folders[:] = sorted(n for n in folders if n[0] not in "_." or re.match(r"_.+=", n))
            for path in (Path(parent, name) for name in names if name[0] not in "_."):
                # By name too, so that a damaged part is an error and not a hole in the sky.
                if _PARQUET_NAME.fullmatch(path.name) or (path.is_file() and is_parquet(path)):
                    files.append(path)
    return sorted(files)
