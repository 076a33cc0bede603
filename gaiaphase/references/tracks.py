"""The tracks of the known stellar streams, from galstreams (Mateu 2023)."""

import csv
import tarfile
import zlib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.errors import InputError
from gaiaphase.references.downloads import MAX_BYTES, References, read_number, read_rows
from gaiaphase.sky.crossmatch import Points

PACKAGE = "galstreams-1.2.1.tar.gz"
THINNED, SUMMARY = "stream_tracks_thinned.csv", "stream_tracks_summary.csv"
"""In a reference folder these serve in place of the package: all tracks in one table, with the
columns `track` and `InfoFlags`, and optionally their summaries in another."""
SAGITTARIUS = "track.st.Sagittarius.antoja2020.ecsv"
STEP = 0.25
"""Degrees between the points that are kept of the package's tracks."""
_COLUMNS = ("ra", "dec", "pm_ra_cosdec", "pm_dec", "distance")
_KIND = "a table of the tracks of galstreams"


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
    """Every track. Raises `Unavailable`."""
    if (thinned := references.given(THINNED)) is None:
        return _from_package(references.path(PACKAGE))
    rows = defaultdict(list)
    for key, flags, values in read_rows(thinned, _point, _KIND):
        rows[key, flags].append(values)
    summary = references.given(SUMMARY)
    widths = dict(read_rows(summary, lambda r: (r["track"], _widths(r)), _KIND) if summary else [])
    try:
        return [_track(*key, np.array(own), *widths.get(key[0], ())) for key, own in rows.items()]
    except ValueError as error:
        raise InputError(f"{thinned}: is not {_KIND}: {error}") from error


def read_sagittarius(references: References) -> Track:
    """The track of Antoja et al. 2020, which is a small file of its own. Raises `Unavailable`."""

    def point(row: Mapping[str, str]) -> list[float]:
        return [*(float(row[name]) for name in _COLUMNS[:4]), float(row.get("distance", 0))]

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


def _from_package(path: Path) -> list[Track]:
    """The tracks in the source archive, which is read as data: nothing is unpacked or run."""
    values, summaries = {}, {}
    try:
        with tarfile.open(path, "r|gz") as archive:
            for member in archive:
                name = member.name.rpartition("/")[2]
                wanted = name.startswith("track.") and name.endswith(".ecsv") and member.isfile()
                if not wanted or (stream := archive.extractfile(member)) is None:
                    continue
                if member.size > MAX_BYTES:
                    raise ValueError(f"{name} is over {MAX_BYTES >> 20} MiB")
                lines = [x for x in stream.read().decode().splitlines() if not x.startswith("#")]
                if name.endswith(".summary.ecsv"):
                    row = next(csv.DictReader(lines))
                    summaries[name.removesuffix(".summary.ecsv")] = row["InfoFlags"], _widths(row)
                else:
                    used = [lines[0].split(",").index(column) for column in _COLUMNS]
                    rows = np.loadtxt(lines[1:], delimiter=",", usecols=used, ndmin=2)
                    values[name.removesuffix(".ecsv")] = _thinned(rows)
        if not values:
            raise ValueError("it holds no track")
        return [_track(k, summaries[k][0], values[k], *summaries[k][1]) for k in sorted(values)]
    except (
        OSError,
        EOFError,
        LookupError,
        StopIteration,
        ValueError,
        tarfile.TarError,
        zlib.error,
    ) as error:
        raise InputError(f"{path}: is not the package galstreams ({error!r:.100})") from error
