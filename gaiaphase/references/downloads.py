"""Public reference catalogues: downloaded once at a pinned version, checked and cached."""

import csv
import hashlib
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

import requests

from gaiaphase.errors import GaiaphaseError, InputError
from gaiaphase.network import network_cause
from gaiaphase.tables.unpacking import decode

BASE_URL = "https://raw.githubusercontent.com"
CACHE_VARIABLE = "GAIAPHASE_CACHE"
TIMEOUT = 10.0
MAX_BYTES = 2**27
"""The largest reference file that is read."""

_Row = TypeVar("_Row")

_LVDB = "apace7/local_volume_database/72dabf7862bf9e9f1cbf6846e8c1a684fdec904c/data"
_LISTS = (
    "dwarfswaves/dwarfswaves.github.io/25fa1ed602ff575f8b2c4247474673e3f2a3654d/CANDIDATE_LISTS"
)

FILES = {
    "lvdb_dwarf_all.csv": (
        f"{_LVDB}/dwarf_all.csv",
        "c5c029dce9970e7b70fc329cc46dbf2ed02b308901579a3f2aa756887d542b26",
    ),
    "lvdb_dwarf_mw.csv": (
        f"{_LVDB}/dwarf_mw.csv",
        "6970dea6a1c29f9eeb42f3f894dccf7cfc0483e44ddb51de9fa0ecc90b18fa5f",
    ),
    "lvdb_gc_ambiguous.csv": (
        f"{_LVDB}/gc_ambiguous.csv",
        "84557e9e99e5cbcd9b5ecace7156582e95bee0a2efaf16be8aa6b817155fc3a7",
    ),
    "lvdb_gc_dwarf_hosted.csv": (
        f"{_LVDB}/gc_dwarf_hosted.csv",
        "a1dab859e6e61e9f2932da30229f1f91b56890574c392ab2001197bbed87df3b",
    ),
    "lvdb_gc_harris.csv": (
        f"{_LVDB}/gc_harris.csv",
        "1d9944892a21cece96d1d0528b741aa62536738a7eeeba7824eb75f949ec15de",
    ),
    "lvdb_gc_mw_new.csv": (
        f"{_LVDB}/gc_mw_new.csv",
        "e13e19219bf4ec4701d49653aa1fced11a77543ae37228cfb9e06aaa3f4f8cc1",
    ),
    "lvdb_gc_other.csv": (
        f"{_LVDB}/gc_other.csv",
        "563c6503dbf931dab88067541dd7e4f3eb73e40ea5e888b18a4fbf6074eee76d",
    ),
    "lvdb_pm_overview.csv": (
        f"{_LVDB}/pm_overview.csv",
        "3fc22bd4cfea00f9fde543bc4e6403c7a96c48ddb06a969ab76e1bfd7a88af3d",
    ),
    "candidate_list_clean.csv": (
        f"{_LISTS}/candidate_list_clean.csv",
        "71c6d8ec1daa5b41973a49dc23d31f9a075172d376eed54602075c5a78124ece",
    ),
    "candidate_list_edr3_all.csv": (
        f"{_LISTS}/candidate_list_edr3_all.csv",
        "17f59df9589a00a3653b240ef8bbf6a727e1649a0102c4e8a0ed356d0088d8dc",
    ),
    "candidate_list_gold_standard.csv": (
        f"{_LISTS}/candidate_list_gold_standard.csv",
        "fff98f9560dda6e56bc15f2d9790f4a24f465b854d8b99047b9eee3277f0a17b",
    ),
    "candidate_list_gold_standard_rr_lyrae.csv": (
        f"{_LISTS}/candidate_list_gold_standard_rr_lyrae.csv",
        "7340776e5f46868ccf40deeac63649451972faf5e69615d166b524ea9b44e332",
    ),
    "openngc_NGC.csv": (
        "mattiaverga/OpenNGC/17397545d4e64708e2f4867796d97d33a1fff40f/database_files/NGC.csv",
        "d3a7aa38796a33c9fbd4966b392e02fd59b6fd04175c2a69f152a8097df2d535",
    ),
    "ucc_CANTAT2020.csv": (
        "ucc23/updt_UCC/0eb0d9ea75cd368d45f6027cacd0eeb34f03ae8c/data/databases/CANTAT2020.csv",
        "177cae3fa1daebd3c7c69f82827ecd144b15d8cd46e30e09f393794c7e4dda9a",
    ),
    "track.st.Sagittarius.antoja2020.ecsv": (
        "cmateu/galstreams/v1.2.1/galstreams/tracks/track.st.Sagittarius.antoja2020.ecsv",
        "4ea181c1456f3a9df28f12a41dfbbd1ea34401e6a0d5838a7bd01a52defd10a9",
    ),
    "mw_sats_master.csv": (
        "eonadler/subhalo_satellite_connection/8b9d6aaa471ab83b284f9a6ba465cc77c46c9c01"
        "/Data/mw_sats_master.csv",
        "3cc7aacc93eddbfb68de6bbc1b798ae2d23a561a572a4576ca43b722bfb7ceea",
    ),
}
"""File name to its address below `BASE_URL` and its SHA-256."""

CREDITS = {
    "lvdb_": "Local Volume Database (Pace 2025; CC0)",
    "ucc_": "open clusters of Cantat-Gaudin et al. 2020",
    "openngc_": "OpenNGC (M. Verga; CC-BY-SA-4.0)",
    "track.": "Sagittarius track of Antoja et al. 2020, from galstreams (Mateu 2023; BSD-3)",
    "candidate_list_": "candidate lists of Darragh-Ford et al. 2021",
    "mw_sats_": "satellites of Drlica-Wagner et al. 2020",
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

    def __init__(self, folder: Path | None = None, *, download: bool = True) -> None:
        self._folder = None if folder is None else _checked_folder(folder)
        self._obstacle = None if download else "downloads are off"
        self.used: dict[str, bool] = {}

    def path(self, name: str) -> Path:
        """The local path of a key of `FILES`. Raises `Unavailable`, with a short reason."""
        if self._folder is not None:
            path = self._folder / name
            if not path.is_file():
                raise Unavailable(f"{name} is not in {self._folder}")
        elif not _is_pinned(path := _cache() / name):
            self._download(name)
        self.used[name] = _is_pinned(path)
        return path

    def credits(self) -> list[str]:
        """Whom to credit for the files that were used."""
        return [text for key, text in CREDITS.items() if any(n.startswith(key) for n in self.used)]

    def _download(self, name: str) -> None:
        if self._obstacle is None:
            try:
                reference_file(name)
            except Unreachable:
                self._obstacle = "the download server does not answer"
            except GaiaphaseError as error:
                raise Unavailable(str(error)) from error
        if self._obstacle is not None:
            raise Unavailable(f"the catalogue is not cached, and {self._obstacle}")


def read_rows(
    path: Path, parse: Callable[[Mapping[str, str]], _Row | None], kind: str, delimiter: str = ","
) -> list[_Row]:
    """What `parse` makes of each row of a reference file, leaving out None.

    `kind` says what the file should be, for the message that refuses it.
    """
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: is over the limit of {MAX_BYTES >> 20} MiB for {kind}")
        lines = decode(path.read_bytes()).lstrip("\ufeff").splitlines(keepends=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    try:
        reader = csv.DictReader((line for line in lines if line[0] != "#"), delimiter=delimiter)
        rows = [parse(row) for row in reader]
    except (AttributeError, KeyError, TypeError, ValueError, csv.Error) as error:
        raise InputError(f"{path}: is not {kind}, or is cut short ({error!r:.100})") from error
    if not rows:
        raise InputError(f"{path}: is not {kind}: it has no rows")
    return [row for row in rows if row is not None]


def reference_file(name: str, *, reference: Path | None = None) -> Path:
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
    url = f"{BASE_URL}/{FILES[name][0]}" if name in FILES else None
    if reference is not None:
        folder = _checked_folder(reference)
        if not (folder / name).is_file():
            raise InputError(f"{folder}: lacks {name}" + (f", which is at {url}" if url else ""))
        return folder / name
    if url is None:
        raise InputError(f"{name}: cannot be downloaded; give its folder with --reference DIR")

    import pooch

    cache, failure = _cache(), GaiaphaseError
    download = pooch.HTTPDownloader(timeout=TIMEOUT)
    try:
        return Path(pooch.retrieve(url, FILES[name][1], name, cache, downloader=download))
    except ValueError:
        cause = "what arrived has the wrong checksum"
    except OSError as error:
        cause = f"{cache}: {error.strerror}" if error.errno else network_cause(error)
        if isinstance(error, requests.ConnectionError | requests.Timeout):
            failure = Unreachable
    raise failure(
        f"{name}: cannot be downloaded ({cause}). Save {url} under that name in a folder, "
        "and give --reference DIR"
    )


def _checked_folder(reference: Path) -> Path:
    folder = Path(reference).expanduser()
    if not folder.is_dir():
        raise InputError(f"{folder}: is not a folder of reference files")
    return folder


def _cache() -> Path:
    import pooch

    return Path(os.environ.get(CACHE_VARIABLE) or pooch.os_cache("gaiaphase")).expanduser()


def _is_pinned(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest() == FILES[path.name][1]
    except OSError:
        return False
