"""Reading the bytes of a file on disk, behind HTTP or on S3, with timeouts and retries.

A missing file is a FileNotFoundError. A server that keeps failing is a GaiaphaseError, and is
never taken for a missing file.
"""

import io
import math
import os
import re
import tempfile
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeVar

import pyarrow as pa

from gaiaphase.errors import GaiaphaseError, InputError
from gaiaphase.version import __version__

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem
    from requests import Session

ATTEMPTS = 6
FIRST_PAUSE = 1.0
"""Seconds before the second attempt; each further pause is twice as long."""
TAIL_BYTES = 1 << 16
"""Fetched on opening: the whole of a small file, or the footer of a Parquet file."""

Result = TypeVar("Result")
_threads = threading.local()


def is_url(source: str | os.PathLike[str]) -> bool:
    """Whether `source` starts with a scheme, such as https://."""
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", str(source)) is not None


def absolute(source: str | os.PathLike[str]) -> str:
    """A location that means the same on every worker, with no slash at its end."""
    if not is_url(source):
        return str(Path(source).expanduser().resolve())
    scheme, _, rest = str(source).partition("://")
    if scheme.lower() == "file":
        from urllib.request import url2pathname

        return absolute(url2pathname(rest))
    if scheme.lower() not in ("http", "https", "s3"):
        raise InputError(f"{source}: only folders and http, https and s3 addresses can be read")
    return f"{scheme.lower()}://{rest.rstrip('/')}"


def open_file(location: str) -> pa.NativeFile:
    """Open a file for random access. Of a remote one, only the ranges that are read are fetched."""
    if not is_url(location):
        return pa.OSFile(location)
    remote = _S3File(location) if location.startswith("s3:") else _HttpFile(location)
    return pa.PythonFile(remote, mode="r")


def list_folder(location: str) -> list[str] | None:
    """The sorted names in a folder, which may be absent; None over HTTP, which has no listings."""
    try:
        if not is_url(location):
            return sorted(entry.name for entry in Path(location).iterdir())
        if not location.startswith("s3:"):
            return None
        paths = _retry(location, lambda: _s3().ls(location, detail=False, refresh=True))
        return sorted(path.rpartition("/")[2] for path in paths)
    except (FileNotFoundError, NotADirectoryError):
        return []


class _RemoteFile(io.RawIOBase):
    size: int
    position = 0

    def fetch(self, start: int, stop: int) -> bytes:
        raise NotImplementedError

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self.position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def read(self, size: int = -1) -> bytes:
        start = self.position
        self.position = self.size if size < 0 else min(start + size, self.size)
        return self.fetch(start, self.position) if self.position > start else b""


class _HttpFile(_RemoteFile):
    def __init__(self, url: str) -> None:
        self.url, self.size = url, -1
        self.whole: IO[bytes] | None = None
        self.tail = _retry(url, lambda: self._get(f"-{TAIL_BYTES}", None))

    def fetch(self, start: int, stop: int) -> bytes:
        if self.whole is None:
            if (offset := start - (self.size - len(self.tail))) >= 0:
                return self.tail[offset : offset + stop - start]
            data = _retry(self.url, lambda: self._get(f"{start}-{stop - 1}", (start, stop)))
        if self.whole is None:
            return data
        self.whole.seek(start)
        return self.whole.read(stop - start)

    def close(self) -> None:
        if self.whole is not None:
            self.whole.close()
        super().close()

    def _get(self, span: str, expected: tuple[int, int] | None) -> bytes:
        """One range. A server that ignores ranges sends the whole file, which is kept on disk."""
        headers = {"Range": f"bytes={span}"} if span else {}
        with _session().get(self.url, headers=headers, stream=True, timeout=_timeout()) as reply:
            status = f"HTTP {reply.status_code} {reply.reason}"
            if reply.status_code in (404, 410):
                raise FileNotFoundError(status)
            if reply.status_code in (401, 403):
                raise PermissionError(status)
            if reply.status_code in (400, 416, 501) and span and expected is None:
                return self._get("", None)  # A range counted from the end is not understood.
            if reply.status_code == 200:
                self._keep(reply.iter_content(1 << 20))
                return b""
            sent = re.fullmatch(r"bytes (\d+)-(\d+)/(\d+)", reply.headers.get("Content-Range", ""))
            if reply.status_code != 206 or sent is None:
                raise ConnectionError(status)
            first, last, size = map(int, sent.groups())
            self._set_size(size)
            start, stop = expected or (max(size - TAIL_BYTES, 0), size)
            if (first, last + 1, len(reply.content)) != (start, stop, stop - start):
                raise ConnectionError("the server sent other bytes than were asked for")
            return reply.content

    def _keep(self, blocks: Iterable[bytes]) -> None:
        with ExitStack() as on_error:
            whole = on_error.enter_context(tempfile.SpooledTemporaryFile(1 << 22))
            for block in blocks:
                whole.write(block)
            self._set_size(whole.tell())
            on_error.pop_all()
        self.whole = whole

    def _set_size(self, size: int) -> None:
        if self.size not in (-1, size):
            raise GaiaphaseError(f"{self.url}: changed on the server while it was being read")
        self.size = size


class _S3File(_RemoteFile):
    def __init__(self, url: str) -> None:
        self.url = url
        self.size = _retry(url, lambda: _s3().info(url, refresh=True)["size"])

    def fetch(self, start: int, stop: int) -> bytes:
        return _retry(self.url, lambda: bytes(_s3().cat_file(self.url, start=start, end=stop)))


def _retry(location: str, action: Callable[[], Result]) -> Result:
    for attempt in range(ATTEMPTS):
        time.sleep(FIRST_PAUSE * 2 ** (attempt - 1) if attempt else 0)
        try:
            return action()
        except (FileNotFoundError, PermissionError, GaiaphaseError):
            raise
        except ValueError as error:
            raise InputError(f"{location}: is not a usable address: {error}") from error
        except Exception as error:  # The HTTP and S3 libraries share no narrower base class.
            cause: BaseException = error
    while deeper := cause.__cause__ or cause.__context__:
        cause = deeper
    raise GaiaphaseError(f"{location}: cannot be fetched after {ATTEMPTS} attempts: {cause}")


def _timeout() -> float:
    """Seconds of silence after which a request is given up."""
    text = os.environ.get("GAIAPHASE_TIMEOUT", "60")
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise InputError(f"GAIAPHASE_TIMEOUT: must be a positive number of seconds, not {text!r}")


def _session() -> "Session":
    import requests

    if not hasattr(_threads, "session"):
        _threads.session = requests.Session()
        # Ranges count the bytes of the file, not those of a compressed reply.
        _threads.session.headers.update(
            {"User-Agent": f"gaiaphase/{__version__}", "Accept-Encoding": "identity"}
        )
    session: Session = _threads.session
    return session


def _s3() -> "AbstractFileSystem":
    """Anonymous unless the environment names credentials, as the public buckets need."""
    try:
        from s3fs import S3FileSystem
    except ImportError:
        raise InputError("s3:// addresses need the s3 extra: pip install 'gaiaphase[s3]'") from None
    return S3FileSystem(
        anon=not {"AWS_ACCESS_KEY_ID", "AWS_PROFILE"} & set(os.environ),
        endpoint_url=os.environ.get("AWS_ENDPOINT_URL"),
        config_kwargs={"connect_timeout": _timeout(), "read_timeout": _timeout()},
    )
