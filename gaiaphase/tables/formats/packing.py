"""The bytes of a table file: compression, encoding, and what kind of file it is."""

import codecs
import lzma
import os
import re
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING

import pyarrow as pa

from gaiaphase.errors import InputError, os_errors

HEAD_BYTES = 2**20
"""A table's header must start and end within this many bytes."""

MAX_UNPACKED_BYTES = 200 * 2**30
"""The most that one file or archive may unpack to, on disk or as one HDF5 dataset."""
PICKLED = (
    "is pickled, and is not read, since unpickling can run any code; save the table as Parquet, "
    "FITS or CSV"
)

_CODECS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22M\x18": "lz4"}
_XZ, _ZIP = b"\xfd7zXZ", b"PK\x03\x04"
_KINDS = {
    b"PAR1": "parquet",
    b"SIMPLE  =": "fits",
    b"\x93NUMPY": "npy",
    b"\xd0\xcf\x11\xe0": "workbook",
    **dict.fromkeys((b"ARROW1", b"FEA1", b"\xff\xff\xff\xff"), "arrow"),
}
_SAVE = "; save the table as Parquet, FITS or CSV"
_OTHER_FORMATS = {
    rb"\x80[\x02-\x05]|c(copy_?reg|pandas|numpy|astropy)[\w.]*\n\w+\n|\([dl]p\d\n": PICKLED,
    rb"%PDF": "is a PDF document, not a table",
    rb"\x89PNG|\xff\xd8\xff": "is a picture, not a table",
    rb"version https://git-lfs": "is a Git LFS pointer; get the table with `git lfs pull`",
    rb"7z\xbc\xaf|Rar!\x1a|\x1f\x9d": "is a 7z, RAR or .Z archive; unpack it",
    rb"PK\x05\x06": "is an empty zip archive",
    rb"PARE[\s\S]*\0": "is an encrypted Parquet file; save it without encryption",
    rb"SQLite format|.{8}DUCK": f"is a database{_SAVE}",
    rb"RD[XA]\d\n|X\n\0\0\0": f"is a data file of R{_SAVE}",
    rb"#ASDF": f"is an ASDF file{_SAVE}",
    rb"ORC[\s\S]*\0|Obj\x01": f"is an ORC or Avro file{_SAVE}",
    rb"CDF[\x01\x02\x05]|\xcd\xf3\0\x01|\x0e\x03\x13\x01": f"is netCDF 3, CDF or HDF4{_SAVE}",
    rb"MATLAB \d|SR\0[\x04\x06]|<stata_dta>": f"is a data file of MATLAB, IDL or Stata{_SAVE}",
    rb"\s*\\(begin\{(deluxe|long)?tab|documentclass)": f"is LaTeX{_SAVE}",
    rb'\s*\[?\s*\{\s*"': "is JSON; save the table as CSV, VOTable or FITS",
}

if TYPE_CHECKING:
    _SystemPath = Path
else:
    _SystemPath = type(Path())  # Python 3.11 cannot subclass Path itself.


class UnpackedPath(_SystemPath):
    """A temporary copy of an archive's file. In an f-string it is that file's name."""

    shown = ""
    depth = 0
    """How many archives it was in."""

    def __format__(self, spec: str) -> str:
        return format(self.shown or str(self), spec)


class OtherContent(InputError):
    """A file is no table of the wanted kind. Beside others in an archive, it is passed over."""


class NoTable(OtherContent):
    """A file seems no table at all, as a damaged one also may."""


@contextmanager
def unpacking(path: Path) -> Iterator[None]:
    """Turn a failure of the disk or of decompression into one message."""
    try:
        yield
    except NotImplementedError as error:
        raise InputError(f"{path}: is packed in a way that cannot be read ({error})") from error
    except (
        OSError,
        EOFError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        tarfile.TarError,
    ) as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from error
        raise InputError(
            f"{path}: is truncated or corrupt ({error}); download or save it again"
        ) from error


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open a file and undo its compression, which is known by content and not by name.

    A zip archive of several files stays as it is.
    """
    with unpacking(path), ExitStack() as stack:
        stream: IO[bytes] = stack.enter_context(path.open("rb"))
        magic = stream.read(8)
        stream.seek(0)
        if codec := next((_CODECS[key] for key in _CODECS if magic.startswith(key)), None):
            native = stack.enter_context(pa.OSFile(str(path)))
            stream = stack.enter_context(pa.CompressedInputStream(native, codec))
        elif magic.startswith(_XZ):
            stream = stack.enter_context(lzma.LZMAFile(stream))
        elif magic.startswith(_ZIP):
            archive = stack.enter_context(zipfile.ZipFile(path))
            if len(members := zip_members(archive)) == 1:
                stream = stack.enter_context(open_member(archive, members[0], path))
        yield stream


def zip_members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """The files of a zip archive, without those that macOS adds."""
    return [
        member
        for member in archive.infolist()
        if not member.filename.endswith("/") and not member.filename.startswith("__MACOSX")
    ]


def open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, path: Path) -> IO[bytes]:
    """One file of the zip archive at `path`."""
    try:
        return archive.open(member)
    except RuntimeError as error:
        problem = "is encrypted" if member.flag_bits & 1 else f"cannot be read ({error})"
        raise InputError(f"{path}: is a zip archive that {problem}; unpack it") from error


def is_tar(head: bytes) -> bool:
    """Whether these bytes start a tar archive."""
    try:
        tarfile.TarInfo.frombuf(head[:512], "utf-8", "replace")
    except tarfile.HeaderError:
        return False
    return True


def check_unpacked(size: int, origin: object) -> None:
    """Refuse what unpacks to too many bytes."""
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{origin}: unpacks to over {MAX_UNPACKED_BYTES / 2**30:g} GiB, the limit; "
            "unpack or split it yourself"
        )


@contextmanager
def scratch(path: Path) -> Iterator[Path]:
    """A temporary folder for what `path` unpacks to."""
    with os_errors(path, "cannot be unpacked into the temporary folder"):
        made = tempfile.TemporaryDirectory(prefix="gaiaphase-", ignore_cleanup_errors=True)
    with made as folder:
        yield Path(folder)


def copy_out(source: IO[bytes], target: Path, path: Path, size: int = 0) -> int:
    """Unpack a stream of `path`, of which `size` bytes are out already. Gives the new size."""
    with target.open("wb") as copy:
        while block := source.read(2**22):
            check_unpacked(size := size + len(block), path)
            if shutil.disk_usage(target).free < 16 * len(block):
                raise InputError(
                    f"{path}: unpacks to more than the temporary folder has room for; "
                    "set TMPDIR to a larger one"
                )
            copy.write(block)
    return size


@contextmanager
def uncompressed(path: Path) -> Iterator[Path]:
    """`path` itself, or a temporary unpacked copy for the formats that need to seek."""
    if path.is_dir() or not _is_packed(path):
        yield path
        return
    with scratch(path) as folder:
        with open_bytes(path) as source:
            copy_out(source, folder / "table", path)
        yield folder / "table"


def _is_packed(path: Path) -> bool:
    with unpacking(path), path.open("rb") as stream:
        magic = stream.read(8)
    return len(_zip_names(path)) == 1 or magic.startswith((*_CODECS, _XZ))


def _zip_names(path: Path) -> list[str]:
    """Empty unless the file is a zip archive."""
    with unpacking(path), path.open("rb") as stream:
        if stream.read(4) != _ZIP:
            return []
        with zipfile.ZipFile(stream) as archive:
            return [member.filename for member in zip_members(archive)]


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
    """The start of the content, in UTF-8 if it is UTF-16 or UTF-32. Empty for several files."""
    head = b"" if path.is_dir() else _head(path)
    return b"" if _is_archive(head) else _narrow(head)


def _head(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is a pipe or a device; save the table to a file first")
    with open_bytes(path) as stream:
        return stream.read(HEAD_BYTES)


def _narrow(head: bytes) -> bytes:
    if encoding := wide_encoding(head):
        head = head.decode(encoding, errors="replace").encode()
    return head.removeprefix(codecs.BOM_UTF8)


def _is_archive(head: bytes) -> bool:
    return is_tar(head) or head.startswith((*_CODECS, _XZ, _ZIP))


def file_kind(path: Path) -> str:
    """Folder, archive, or a key of `formats.READERS`, judged by content."""
    if path.is_dir():
        return "folder"
    head, names = _head(path), _zip_names(path)
    if {"[Content_Types].xml", "content.xml"} & set(names):
        return "workbook"
    if len(names) > 1 and all(name.endswith(".npy") for name in names):
        return "npz"
    if _is_archive(head):
        return "archive"
    if kind := next((_KINDS[magic] for magic in _KINDS if head.startswith(magic)), None):
        return kind
    # A block of the user's own may come first.
    if any(head.startswith(b"\x89HDF\r\n", at) for at in (0, *(2**n for n in range(9, 20)))):
        return "hdf5"
    head = _narrow(head)
    if re.match(rb"\s*<", head) and re.search(rb"(?i)<(\w+:)?votable", head):
        return "votable"
    if problem := _no_table(head):
        raise (InputError if problem == PICKLED else NoTable)(f"{path}: {problem}")
    if re.search(rb"(?m)^Byte-by-byte [Dd]escription", head):
        if re.search(rb"(?m)^\(End\)", head):
            raise OtherContent(f"{path}: is a ReadMe; give the table that it describes, beside it")
        return "cds"
    types = rb"\|[ -]*(double|long|int|char|real|float)"
    return "ipac" if re.match(rb"(\\.*\n|[ \t\r]*\n)*\|.*\n" + types, head) else "text"


def _no_table(head: bytes) -> str | None:
    """What the content is, if it is no table of text."""
    if not (start := head.lstrip()[:4096]):
        return "is empty"
    for pattern, problem in _OTHER_FORMATS.items():
        if re.match(pattern, start):
            return problem
    if start.startswith(b"<"):
        title = re.search(r"(?is)<title>(.*?)</title>", decode(head))
        about = f" ({' '.join(title[1].split())[:100]!r})" if title else ""
        if re.search(rb"(?i)<th\b[^<]*pm", head):
            return f"is a table in HTML{about}{_SAVE}"
        return f"is an HTML or XML page{about}, not a table; download it again"
    return (
        f"is not text, nor of a binary format that is known here{_SAVE}" if b"\0" in start else None
    )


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
