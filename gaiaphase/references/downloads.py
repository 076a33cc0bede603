"""Public reference catalogues: downloaded once at a pinned version, checked and cached."""

import csv
import gzip
import hashlib
import os
import tarfile
import tempfile
import time
import zlib
from collections.abc import Callable, Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import TypeVar

import numpy as np
import requests

from gaiaphase.arrays import Floats
from gaiaphase.errors import GaiaphaseError, InputError, os_errors
from gaiaphase.network import is_refusal, network_cause
from gaiaphase.tables.formats.packing import decode

BASE_URL = "https://raw.githubusercontent.com"
ARCHIVES_URL = "https://github.com"
"""Where a whole repository is served as one archive. Single files are below `BASE_URL`."""
CACHE_VARIABLE = "GAIAPHASE_CACHE"
TIMEOUT = 10.0
PAUSES = (0.5, 2.0)
"""Seconds before each further attempt at a download."""
MAX_BYTES = 2**27
"""The largest reference file that is read."""

ReferenceFolder = str | os.PathLike[str] | None
"""A folder of reference files to use in place of downloads."""

_Row = TypeVar("_Row")


def _pinned(listing: str) -> dict[str, tuple[str, str]]:
    lines = (files(__package__) / listing).read_text(encoding="utf-8").splitlines()[1:]
    return {name: (address, checksum) for name, checksum, address in map(str.split, lines)}


FILES = _pinned("pinned.txt")
"""File name to its address below `BASE_URL` and its SHA-256."""
EXTRAS = _pinned("pinned_extras.txt")
"""The same for the files that only the list of targets uses. GitHub does not promise that the bytes
of an archive stay the same, so one is pinned as `commit:ID` in place of a SHA-256."""

CREDITS = {
    "lvdb_": "Local Volume Database (Pace 2025; CC0)",
    "ucc_": "open clusters of Cantat-Gaudin et al. 2020",
    "openngc_": "OpenNGC (M. Verga; CC-BY-SA-4.0)",
    "track.": "Sagittarius track of Antoja et al. 2020, from galstreams (Mateu 2023; BSD-3)",
    "candidate_list_": "candidate lists of Darragh-Ford et al. 2021",
    "mw_sats_": "satellites of Drlica-Wagner et al. 2020",
    "clusters_hunt_": "clusters of Hunt & Reffert 2024",
    "dust_": "dust of Schlegel et al. 1998, as resampled in gdpyc (BSD-3-Clause-Clear)",
    "galstreams-": "stream tracks of galstreams (Mateu 2023; BSD-3)",
    "stream_tracks_": "stream tracks of galstreams (Mateu 2023; BSD-3)",
}
"""Whose work each file is, by the start of its name."""


class Unreachable(GaiaphaseError):
    """The server does not answer, so asking it for other files is of no use."""


class Unavailable(GaiaphaseError):
    """A reference file is not to be had; the work can go on without it."""


class References:
    """The reference files of one piece of work, which waits for a dead network only once.

    Attributes
    ----------
    used
        The files that were handed out, and whether each is the pinned version.
    """

    def __init__(self, folder: ReferenceFolder = None, *, download: bool = True) -> None:
        self._folder = None if folder is None else _checked_folder(folder)
        self._obstacle = None if download else "downloads are off"
        self.used: dict[str, bool] = {}

    @property
    def is_folder(self) -> bool:
        """Whether the files come from the user's folder, so that nothing is downloaded."""
        return self._folder is not None

    def given(self, name: str) -> Path | None:
        """A file that has no download, if the user's folder holds it."""
        if self._folder is None or not (self._folder / name).is_file():
            return None
        self.used[name] = False
        return self._folder / name

    def holds(self, name: str) -> Path | None:
        """A file that is in the user's folder, or without such a folder in the cache."""
        path = (self._folder or cache_folder()) / name
        return path if path.is_file() else None

    def path(self, name: str) -> Path:
        """The local path of a key of `FILES` or `EXTRAS`. Raises `Unavailable`, with the reason."""
        path = (self._folder or cache_folder()) / name
        if self._folder and not path.is_file():
            raise Unavailable(f"{name} is not in {self._folder}")
        if not self._folder and not _is_pinned(path):
            try:
                if self._obstacle is None:
                    reference_file(name)
            except Unreachable:
                self._obstacle = "the download server does not answer"
            except GaiaphaseError as error:
                raise Unavailable(str(error)) from error
            if self._obstacle:
                raise Unavailable(f"the catalogue is not cached, and {self._obstacle}")
        self.used[name] = not self._folder or _is_pinned(path)  # The cache was checked above.
        return path

    def credits(self) -> list[str]:
        """Whom to credit for the files that were used."""
        return [text for key, text in CREDITS.items() if any(n.startswith(key) for n in self.used)]


def read_rows(
    path: Path, parse: Callable[[Mapping[str, str]], _Row | None], kind: str, delimiter: str = ","
) -> list[_Row]:
    """What `parse` makes of each row of a reference file, leaving out None.

    `kind` says what the file should be, for the message that refuses it.
    """
    with os_errors(path):
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: is over the limit of {MAX_BYTES >> 20} MiB for {kind}")
        lines = decode(path.read_bytes()).lstrip("\ufeff").splitlines(keepends=True)
    try:
        reader = csv.DictReader((line for line in lines if line[0] != "#"), delimiter=delimiter)
        rows = [parse(row) for row in reader]
    except (AttributeError, KeyError, TypeError, ValueError, csv.Error) as error:
        raise InputError(f"{path}: is not {kind}, or is cut short ({error!r:.100})") from error
    if not rows:
        raise InputError(f"{path}: is not {kind}: it has no rows")
    return [row for row in rows if row is not None]


def reference_file(name: str, *, reference: ReferenceFolder = None) -> Path:
    """The local path of a reference catalogue, which is downloaded on first use.

    Parameters
    ----------
    name : str
        A key of `FILES`, or any file of `reference`.
    reference : path, optional
        A folder of files to use as they are. Nothing is downloaded then.

    Raises
    ------
    InputError
        If `reference` lacks the file.
    GaiaphaseError
        If the download fails or its checksum is wrong.
    """
    pinned = FILES | EXTRAS
    url = _url(pinned[name][0]) if name in pinned else None
    if reference is not None:
        folder = _checked_folder(reference)
        if not (folder / name).is_file():
            raise InputError(f"{folder}: lacks {name}" + (f", which is at {url}" if url else ""))
        return folder / name
    if url is None:
        raise InputError(f"{name}: cannot be downloaded; give its folder with --reference DIR")
    return download(
        *pinned[name], cache_folder() / name, ", and give its folder with --reference DIR"
    )


def download(address: str, checksum: str, path: Path, advice: str = "") -> Path:
    """Fetch a file from its pinned address, in a few attempts, unless `path` has this checksum."""
    url = _url(address)
    for pause in (0, *PAUSES):
        time.sleep(pause)
        failure = GaiaphaseError
        try:
            if not _has_checksum(path, checksum):
                _retrieve(url, checksum, path)
            return path
        except ValueError:
            cause = "what arrived has the wrong checksum"
        except OSError as error:
            cause = f"{path.parent}: {error.strerror}" if error.errno else network_cause(error)
            if isinstance(error, requests.ConnectionError | requests.Timeout):
                failure = Unreachable
            # Silence has had its time already, and is how a network behind a firewall looks.
            if error.errno or is_refusal(error) or isinstance(error, requests.Timeout):
                break
    raise failure(f"{path.name}: cannot be downloaded ({cause}). Save {url} as {path.name}{advice}")


def _retrieve(url: str, checksum: str, path: Path) -> None:
    """One attempt. The file gets its name only once it has been checked."""
    import pooch

    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as folder:
        pooch.HTTPDownloader(timeout=TIMEOUT)(url, str(arrived := Path(folder, path.name)), None)
        if not _has_checksum(arrived, checksum):
            raise ValueError(f"{url}: has the wrong checksum")
        arrived.replace(path)


def _url(address: str) -> str:
    return f"{ARCHIVES_URL if '/archive/' in address else BASE_URL}/{address}"


def _checked_folder(reference: str | os.PathLike[str]) -> Path:
    folder = Path(reference).expanduser()
    if not folder.is_dir():
        raise InputError(f"{folder}: is not a folder of reference files")
    return folder


def cache_folder() -> Path:
    """Where downloads are kept for the user. It may not exist yet."""
    import pooch

    return Path(os.environ.get(CACHE_VARIABLE) or pooch.os_cache("gaiaphase")).expanduser()


def _is_pinned(path: Path) -> bool:
    return _has_checksum(path, (FILES | EXTRAS)[path.name][1])


def _has_checksum(path: Path, checksum: str) -> bool:
    try:
        if not checksum.startswith("commit:"):
            with path.open("rb") as stream:
                return hashlib.file_digest(stream, "sha256").hexdigest() == checksum
        # Git writes the commit into the head of an archive, and gzip's own sum covers the rest.
        with gzip.open(path) as unpacked, tarfile.open(fileobj=unpacked, mode="r|") as archive:
            while unpacked.read(2**20):
                pass
            return f"commit:{archive.pax_headers.get('comment')}" == checksum
    except (OSError, EOFError, tarfile.TarError, zlib.error):
        return False


def read_number(text: str) -> float:
    """A cell of a reference file; NaN if it is blank."""
    return float(text.strip() or "nan")


def read_points(path: Path, names: Sequence[str], kind: str) -> Floats:
    """(4, rows): positions and motions from a reference file in which they have these names."""
    values = np.array(read_rows(path, lambda row: [float(row[name]) for name in names], kind))
    if not np.isfinite(values).all():
        raise InputError(f"{path}: is not {kind}: it holds values that are not finite")
    return values.T
