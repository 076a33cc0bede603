"""What `fetch` notes in a file: the area that it covers, its cuts and its Gaia release."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

from gaiaphase.errors import InputError
from gaiaphase.settings import Cuts

Release = Literal["dr2", "edr3", "dr3"]
RELEASES: tuple[Release, ...] = get_args(Release)

# Short enough for FITS, and the same in every format.
_KEYS = ("GP_REL", "GP_RA", "GP_DEC", "GP_RAD", "GP_MAXPM", "GP_PLXSG", "GP_ROWS")
_ENTRY = re.compile(rb"""(GP_[A-Z]+)(?:"[^<>]*? value="| *[=:] *'?)([-+.\w]+)""")


class Cone(NamedTuple):
    """A circle on the sky, in degrees."""

    ra: float
    dec: float
    radius: float


@dataclass(frozen=True)
class TableRecord:
    """What is known of how a table was selected. It is empty unless `fetch` wrote the table."""

    cones: tuple[Cone, ...] = ()
    cuts: Cuts | None = None
    release: Release | None = None
    rows: int | None = None
    """How many rows were written. A table with another number no longer fills its cone."""


def record_entries(cone: Cone, cuts: Cuts, release: Release, rows: int) -> dict[str, str | float]:
    """The metadata to save with a table."""
    values: tuple[str | float, ...] = (release, *cone, cuts.max_pm, cuts.parallax_sigma, rows)
    return dict(zip(_KEYS, values, strict=True))


def find_entries(head: bytes) -> dict[str, str]:
    """The entries in the header of a CSV, ECSV, FITS or VOTable file."""
    found = [(key.decode(), value.decode()) for key, value in _ENTRY.findall(head)]
    # Files that were joined end to end cover more than any one of their records says.
    return dict(found) if len(set(found)) == len(dict(found)) else {}


def parse_record(entries: Mapping[str, object], origin: str) -> TableRecord:
    """The record in a table's metadata, or an empty one."""
    if not all(key in entries for key in _KEYS):
        return TableRecord()
    try:
        release = RELEASES[RELEASES.index(str(entries["GP_REL"]))]
        ra, dec, radius, max_pm, sigma = (float(str(entries[key])) for key in _KEYS[1:-1])
        cuts = Cuts(max_pm=max_pm, parallax_sigma=sigma)
        if 0 <= ra <= 360 and abs(dec) <= 90 and 0 < radius <= 180:
            return TableRecord(
                (Cone(ra, dec, radius),), cuts, release, int(str(entries["GP_ROWS"]))
            )
    except ValueError:
        pass
    raise InputError(f"{origin}: the GP_ entries of its header are damaged; fetch it again")


def combine_records(records: Sequence[tuple[str, TableRecord]]) -> TableRecord:
    """The record of several named tables together: all their cones, and the tightest cuts."""
    releases = {record.release: origin for origin, record in records if record.release}
    if len(releases) > 1:
        listed = " and ".join(f"{origin} is {release}" for release, origin in releases.items())
        raise InputError(f"{listed}: ids differ between Gaia releases, so search one at a time")
    cuts = [record.cuts for _, record in records if record.cuts]
    tightest = None
    if cuts:
        tightest = Cuts(
            max_pm=min(cut.max_pm for cut in cuts),
            parallax_sigma=min(cut.parallax_sigma for cut in cuts),
        )
    if not all(record.cones for _, record in records):
        return TableRecord(cuts=tightest)
    cones = sorted({cone for _, record in records for cone in record.cones})
    return TableRecord(tuple(cones), tightest, next(iter(releases), None))
