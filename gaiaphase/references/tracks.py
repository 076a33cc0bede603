"""The tracks of the known stellar streams, from galstreams (Mateu 2023)."""

import csv
import tarfile
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.errors import InputError
from gaiaphase.references.downloads import MAX_BYTES, References, read_number, read_rows
from gaiaphase.sky.crossmatch import Points

REPOSITORY = "galstreams-1a61383.tar.gz"
"""The archive of galstreams' repository at the pinned commit."""
PACKAGE = "galstreams-1.2.1.tar.gz"
"""The source package, which serves as well if a reference folder or the cache holds it."""
THINNED, SUMMARY = "stream_tracks_thinned.csv", "stream_tracks_summary.csv"
"""In a reference folder these serve in place of an archive: all tracks in one table, with the
columns `track` and `InfoFlags`, and optionally their summaries in another."""
SAGITTARIUS = "track.st.Sagittarius.antoja2020.ecsv"
STEP = 0.25
"""Degrees between the points that are kept of galstreams' own tracks."""
_COLUMNS = ("ra", "dec", "pm_ra_cosdec", "pm_dec", "distance")
_KIND = "a table of the tracks of galstreams"
_FILES = "track.*.ecsv"
_UNREADABLE = (OSError, EOFError, LookupError, ValueError, csv.Error, tarfile.TarError, zlib.error)


@dataclass(frozen=True)
class Track:
    """One paper's ridge line of a stream. What it did not measure is NaN."""

    name: str
    points: Points
    distance: Floats
    """In kpc."""
    width: float = 0.0
    motion_width: float = 0.0
    """The σ of its stars about the line, in degrees and mas/yr; 0 if it is not given."""

    @property
    def has_motion(self) -> bool:
        return bool(np.isfinite(self.points.pmra).all())


def read_tracks(references: References) -> list[Track]:
    """Every track. Raises `Unavailable`.

    They come from the user's reference folder, or else from an installed galstreams, and are
    downloaded only if there is neither.
    """
    if thinned := references.given(THINNED):
        return _from_thinned(thinned, references.given(SUMMARY))
    if not references.holds(REPOSITORY):
        if package := references.holds(PACKAGE):
            references.used[PACKAGE] = True
            return _from_archive(package)
        if installed := _installed_folder():
            # An old version lacks some of the columns, and is passed over.
            with suppress(*_UNREADABLE):
                tracks = _parse((path.name, path.read_bytes()) for path in installed.glob(_FILES))
                references.used["galstreams-installed"] = False
                return tracks
    return _from_archive(references.path(REPOSITORY))


def _installed_folder() -> Path | None:
    """The tracks of an installed galstreams, which is found without being imported."""
    found = find_spec("galstreams")
    folders = [Path(each, "tracks") for each in (found and found.submodule_search_locations) or ()]
    return next(filter(Path.is_dir, folders), None)


def _from_thinned(thinned: Path, summary: Path | None) -> list[Track]:
    rows = defaultdict(list)
    for key, flags, values in read_rows(thinned, _point, _KIND):
        rows[key, flags].append(values)
    widths = dict(read_rows(summary, lambda r: (r["track"], _widths(r)), _KIND) if summary else [])
    try:
        return [_track(*key, np.array(own), *widths.get(key[0], ())) for key, own in rows.items()]
    except ValueError as error:
        raise InputError(f"{thinned}: is not {_KIND}: {error}") from error


def read_sagittarius(references: References) -> Track:
    """The track of Antoja et al. 2020, which is a small file of its own. Raises `Unavailable`."""

    def point(row: Mapping[str, str]) -> list[float]:
        return [*(float(row[name]) for name in _COLUMNS[:4]), float(row.get("distance", 0))]

    installed = None if references.holds(SAGITTARIUS) else _installed_folder()
    if installed and (path := installed / SAGITTARIUS).is_file():
        references.used[SAGITTARIUS] = False
    else:
        path = references.path(SAGITTARIUS)
    try:
        return _track(path.stem, "1110", _thinned(np.array(read_rows(path, point, _KIND))))
    except ValueError as error:
        raise InputError(f"{path}: is not {_KIND}: {error}") from error


def _point(row: Mapping[str, str]) -> tuple[str, str, list[float]]:
    return row["track"], row["InfoFlags"], [float(row[name]) for name in _COLUMNS]


def _widths(row: Mapping[str, str]) -> tuple[float, float]:
    width, motion = (read_number(row[name]) for name in ("width_phi2", "width_pm_phi1_cosphi2"))
    return float(np.fmax(width, 0)), float(np.fmax(motion, 0))


def _track(key: str, flags: str, values: Floats, *widths: float) -> Track:
    """A track from rows of `_COLUMNS`, without the figures that only fill its columns.

    The third digit of `InfoFlags` is 0 where there is no motion. The second is 0 also where there
    is one distance for the whole track, which is kept. The tracks of Ibata et al. 2024 claim a
    distance, but hold 1 kpc throughout. A spreadsheet drops the flags' leading zeros.
    """
    ra, dec, pmra, pmdec, distance = values.T
    if not (np.isfinite(ra).all() and (np.abs(dec) <= 90).all()):
        raise ValueError(f"{key:.100} has a position that is not on the sky")
    blank = np.full(len(ra), np.nan)
    if flags.strip().zfill(4)[2] == "0" or not (pmra.any() or pmdec.any()):
        pmra = pmdec = blank
    distance = blank if np.allclose(distance, 1, atol=1e-3) else distance
    name = key.split(".", 2)[-1].rsplit(".", 1)[0] if key.startswith("track.") else key
    points = Points(ra, dec, pmra, pmdec)
    return Track(name[:100], points, np.where(distance > 0, distance, np.nan), *widths)


def _thinned(values: Floats) -> Floats:
    """A row for each `STEP` along the track, and its last."""
    points = Points.at(values[:, 0], values[:, 1])
    along = np.append(0, np.cumsum(points[1:].separation(points[:-1])))
    return values[np.union1d(np.unique(along // STEP, return_index=True)[1], [len(along) - 1])]


def _from_archive(path: Path) -> list[Track]:
    """The tracks in an archive of galstreams, which is read as data: nothing is unpacked or run."""

    def files(archive: tarfile.TarFile) -> Iterator[tuple[str, bytes]]:
        for member in archive:
            place = Path(member.name)
            wanted = member.isfile() and place.match(f"galstreams/tracks/{_FILES}")
            if wanted and (stream := archive.extractfile(member)):
                if member.size > MAX_BYTES:
                    raise ValueError(f"{place.name} is over {MAX_BYTES >> 20} MiB")
                yield place.name, stream.read()

    try:
        with tarfile.open(path, "r|gz") as archive:
            return _parse(files(archive))
    except _UNREADABLE as error:
        raise InputError(f"{path}: is not an archive of galstreams ({error!r:.100})") from error


def _parse(files: Iterable[tuple[str, bytes]]) -> list[Track]:
    """Tracks from the names and contents of files. Each has a file of points and a summary."""
    values, summaries = {}, {}
    for name, content in files:
        lines = [line for line in content.decode().splitlines() if not line.startswith("#")]
        if name.endswith(".summary.ecsv"):
            row = next(csv.DictReader(lines), {})
            summaries[name.removesuffix(".summary.ecsv")] = row["InfoFlags"], _widths(row)
        else:
            used = [lines[0].split(",").index(column) for column in _COLUMNS]
            rows = np.loadtxt(lines[1:], delimiter=",", usecols=used, ndmin=2)
            values[name.removesuffix(".ecsv")] = _thinned(rows)
    if not (keys := sorted(values.keys() & summaries.keys())):
        raise ValueError("it holds no track")
    return [_track(key, summaries[key][0], values[key], *summaries[key][1]) for key in keys]
