"""The bytes of a table file: compression, encoding, and what kind of file it is."""

import codecs
import lzma
import os
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import pyarrow as pa

from gaiaphase.errors import InputError, os_errors

HEAD_BYTES = 2**20
"""A table's header must start and end within this many bytes."""

_CODECS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\x28\xb5\x2f\xfd": "zstd"}
_XZ, _ZIP = b"\xfd7zXZ", b"PK\x03\x04"
_SPREADSHEET = "is a spreadsheet; save it as CSV, with source_id formatted as text"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": _SPREADSHEET,
    b"\x89HDF": "is HDF5; save it as Parquet, FITS or CSV",
    b"\x93NUMPY": "is a NumPy array; save it as Parquet, FITS or CSV",
    b"ARROW1": "is a Feather file; save it as Parquet",
    b"%PDF": "is a PDF document, not a table",
    b"version https://git-lfs": "is a Git LFS pointer; get the table with `git lfs pull`",
}


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open a file and undo its compression, which is known by content and not by name."""
    try:
        with ExitStack() as stack:
            stream: IO[bytes] = stack.enter_context(path.open("rb"))
            magic = stream.read(8)
            stream.seek(0)
            if codec := next((_CODECS[key] for key in _CODECS if magic.startswith(key)), None):
                native = stack.enter_context(pa.OSFile(str(path)))
                stream = stack.enter_context(pa.CompressedInputStream(native, codec))
            elif magic.startswith(_XZ):
                stream = stack.enter_context(lzma.LZMAFile(stream))
            elif magic.startswith(_ZIP):
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream = stack.enter_context(archive.open(_only_member(archive, path)))
            yield stream
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from error
        raise InputError(
            f"{path}: is truncated or corrupt ({error}); download or save it again"
        ) from error


def _only_member(archive: zipfile.ZipFile, path: Path) -> zipfile.ZipInfo:
    if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
        raise InputError(f"{path}: {_SPREADSHEET}")
    files = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not member.filename.startswith("__MACOSX")
    ]
    if len(files) != 1 or files[0].flag_bits & 1:
        raise InputError(f"{path}: is a zip archive of several or encrypted files; unpack it")
    return files[0]


@contextmanager
def uncompressed(path: Path) -> Iterator[Path]:
    """`path` itself, or a temporary unpacked copy for the formats that need to seek."""
    with path.open("rb") as stream:
        packed = stream.read(8).startswith((*_CODECS, _XZ, _ZIP))
    if not packed:
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="gaiaphase-", ignore_cleanup_errors=True) as folder:
        copy = Path(folder) / "table"
        with open_bytes(path) as source, copy.open("wb") as target:
            shutil.copyfileobj(source, target, 2**22)
        yield copy


def wide_encoding(head: bytes) -> str | None:
    """The name of the encoding if it is UTF-16 or UTF-32, with or without a byte-order mark."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if re.match(rb"([^\0]\0){4}", head):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[^\0]){4}", head) else None


def decode(data: bytes | bytearray) -> str:
    """Text from UTF-8 or a legacy code page. Names and numbers are the same in all of these."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def read_head(path: Path) -> bytes:
    """The start of the file's content, in UTF-8 if it is UTF-16 or UTF-32."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder, not a table file")
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is a pipe or a device; save the table to a file first")
    with open_bytes(path) as stream:
        head = stream.read(HEAD_BYTES)
    if encoding := wide_encoding(head):
        head = head.decode(encoding, errors="replace").encode()
    return head.removeprefix(codecs.BOM_UTF8)


def file_kind(path: Path) -> str:
    """One of parquet, fits, votable, ipac, cds and text, judged by content."""
    head = read_head(path)
    start = head.lstrip()[:4096].lower()
    if not start:
        raise InputError(f"{path}: is empty")
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith(b"SIMPLE  ="):
        return "fits"
    if start.startswith(b"<"):
        if re.search(rb"<(\w+:)?votable", start):
            return "votable"
        title = re.search(r"(?is)<title>(.*?)</title>", decode(head))
        about = f" ({' '.join(title[1].split())[:100]!r})" if title else ""
        raise InputError(f"{path}: is an HTML or XML page{about}, not a table; download it again")
    for magic, problem in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise InputError(f"{path}: {problem}")
    if re.match(rb'\[?\s*\{\s*"', start):
        raise InputError(f"{path}: is JSON; save the table as CSV, VOTable or FITS")
    if b"\0" in start:
        raise InputError(f"{path}: is corrupt, or is not text, FITS, VOTable or Parquet")
    if re.search(rb"(?m)^Byte-by-byte Description", head):
        return "cds"
    return "ipac" if re.match(rb"(\\.*\n|\s*\n)*\|.*\n\| *(double|long|int|char)", head) else "text"


def parquet_files(folder: Path) -> list[Path]:
    """The Parquet files in a folder and below it, in order, whatever their names end in.

    Names that start with _ or . are passed over: they hold summaries and unfinished work. A
    Hive partition such as ``_healpix=3`` is not.
    """
    files, seen = [], set()

    def fail(error: OSError) -> None:
        raise error

    with os_errors(folder):
        for parent, folders, names in os.walk(folder, onerror=fail, followlinks=True):
            if (real := Path(parent).resolve()) in seen:
                folders.clear()
                continue
            seen.add(real)
            folders[:] = sorted(n for n in folders if n[0] not in "_." or re.match(r"_.+=", n))
            paths = (Path(parent, name) for name in names if name[0] not in "_.")
            files += [path for path in paths if _is_parquet(path)]
    return sorted(files)


def _is_parquet(path: Path) -> bool:
    # By name too, so that a damaged part is an error and not a hole in the sky.
    if re.search(r"(?i)\.(parquet|parq|pq)(\.(gz|gzip|bz2|xz|zst|snappy))?$", path.name):
        return True
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(4) == b"PAR1"
