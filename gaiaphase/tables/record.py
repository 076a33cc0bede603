"""What `fetch` notes in a file: the area that it covers, its cuts and its Gaia release."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from gaiaphase.errors import InputError
from gaiaphase.releases import RELEASES, ReleaseName, latest_alike, same_astrometry
from gaiaphase.settings import Cuts, Settings
from gaiaphase.sky.cone import Cone

# Short enough for FITS, and the same in every format.
_KEYS = ("GP_REL", "GP_RA", "GP_DEC", "GP_RAD", "GP_MAXPM", "GP_PLXSG", "GP_ROWS")
_ENTRY = re.compile(rb"""(GP_[A-Z]+)(?:"[^<>]*? value="| *[=:] *'?)([-+.\w]+)""")


@dataclass(frozen=True)
class TableRecord:
    """What is known of how a table was selected. Only `fetch` records cones and cuts."""

    cones: tuple[Cone, ...] = ()
    cuts: Cuts | None = None
    release: ReleaseName | None = None
    rows: int | None = None
    """How many rows were written. A table with another number no longer fills its cone."""

    def resolve(self, settings: Settings, origin: str) -> Settings:
        """The settings with this release in them. This is where every input gets its release.

        Settings are refused that name another release, or keep stars that these cuts removed.
        EDR3 and DR3 may stand for each other.
        """
        # Every cut is an upper limit, so larger is looser.
        for name, limit in self.cuts or ():
            if (wanted := getattr(settings.cuts, name)) > limit:
                raise InputError(
                    f"{origin}: was cut at cuts.{name} = {limit:g}, so it lacks stars that "
                    f"{wanted:g} asks for; use {limit:g} or less, or get the stars again"
                )
        if self.release and not same_astrometry(settings.release or self.release, self.release):
            raise InputError(
                f"{origin}: is of {self.release}, but the setting release is {settings.release}; "
                "leave that setting out"
            )
        return settings.choosing(release=settings.release or self.release)

    def counted(self, rows: int) -> "TableRecord":
        """The record of the table as it was read, with so many rows."""
        return self if self.rows in (None, rows) else replace(self, cones=())


def record_entries(cone: Cone, cuts: Cuts, release: str, rows: int) -> dict[str, str | float]:
    """The metadata to save with a table."""
    values: tuple[str | float, ...] = (release, *cone, cuts.max_pm, cuts.parallax_sigma, rows)
    return dict(zip(_KEYS, values, strict=True))


def find_entries(head: bytes) -> dict[str, str]:
    """The entries in the header of a CSV, ECSV, FITS or VOTable file."""
    found = [(key.decode(), value.decode()) for key, value in _ENTRY.findall(head)]
    # Files that were joined end to end cover more than any one of their records says.
    return dict(found) if len(set(found)) == len(dict(found)) else {}


def read_entries(entries: Mapping[str, object], origin: str) -> TableRecord:
    """The record in a table's metadata, or an empty one."""
    if not all(key in entries for key in _KEYS):
        return TableRecord()
    try:
        release, rows = str(entries["GP_REL"]), int(str(entries["GP_ROWS"]))
        ra, dec, radius, max_pm, sigma = (float(str(entries[key])) for key in _KEYS[1:-1])
        cuts = Cuts(max_pm=max_pm, parallax_sigma=sigma)
        if release in RELEASES and 0 <= ra <= 360 and abs(dec) <= 90 and 0 < radius <= 180:
            return TableRecord((Cone(ra, dec, radius),), cuts, release, rows)
    except ValueError:
        pass
    raise InputError(f"{origin}: the GP_ entries of its header are damaged; fetch it again")


def combine_records(records: Sequence[tuple[str, TableRecord]]) -> TableRecord:
    """The record of several named tables together: the tightest cuts, the release that any of
    them states, and their cones if all have some."""
    releases = {record.release: origin for origin, record in records if record.release}
    if releases and not latest_alike(releases):
        listed = " and ".join(f"{origin} is {release}" for release, origin in releases.items())
        raise InputError(f"{listed}: ids differ between Gaia releases, so search one at a time")
    cuts = [record.cuts for _, record in records if record.cuts]
    tightest = {name: min(getattr(cut, name) for cut in cuts) for name in Cuts.model_fields if cuts}
    cones = sorted({cone for _, record in records for cone in record.cones})
    return TableRecord(
        tuple(cones) if all(record.cones for _, record in records) else (),
        Cuts(**tightest) if cuts else None,
        latest_alike(releases),
    )
