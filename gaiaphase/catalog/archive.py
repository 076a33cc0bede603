"""Fetching one table from the Gaia archive, and the checks of what any fetch is asked for."""

import math
import os
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import pyarrow as pa
import pyarrow.parquet as pq
from astropy.table import Table

from gaiaphase.catalog.adql import StarQuery
from gaiaphase.catalog.downloading import Download, MisplacedIds
from gaiaphase.catalog.portions import FetchPlan, Portion, plan_folder, read_plan
from gaiaphase.catalog.signing_in import check_user, find_account
from gaiaphase.catalog.sky_part import SkyPart
from gaiaphase.catalog.tap import TapService, short_hash
from gaiaphase.catalog.tap_schema import archive_columns
from gaiaphase.errors import GaiaphaseError, InputError, os_errors, warn
from gaiaphase.folders import atomic_path
from gaiaphase.limits import Degrees, check_angle, check_range
from gaiaphase.references.downloads import cache_folder
from gaiaphase.references.names import resolve_target
from gaiaphase.releases import DEFAULT_RELEASE, RELEASES
from gaiaphase.settings import Settings, SettingsLike
from gaiaphase.sky.cone import Cone
from gaiaphase.tables.reading import read_saved
from gaiaphase.tables.record import record_entries
from gaiaphase.tables.stars import UNITS
from gaiaphase.tables.writing import format_of, to_astropy, write_table

ARCHIVE_URL = "https://gea.esac.esa.int/tap-server/tap"
FIELD_RADIUS = 1.42
"""Degrees. The corners of a field, abs(x), abs(y) < 0.0175, lie 1.418° from its centre."""
MAX_RADIUS = 30.0
MAX_STARS = 3_000_000
"""The most stars of one table, which is held in memory."""
KEPT_DAYS = 30
"""The pieces of a table that nobody has resumed for so long are removed from the cache."""
WHOLE_SKY = Cone(0.0, 0.0, 180.0)


@dataclass(frozen=True)
class ArchiveAccess:
    """Which service to ask, as whom, and how many seconds to wait for each piece."""

    url: str
    timeout: float
    user: str | None = None

    @classmethod
    def of(cls, tap_url: str | None, timeout: float, user: str | None) -> "ArchiveAccess":
        """From the options, if they can be used. This asks for no password yet."""
        if not 0 < timeout < math.inf:
            raise InputError(f"--timeout {timeout}: must be a positive number of seconds")
        url = (ARCHIVE_URL if tap_url is None else tap_url).strip().rstrip("/")
        if not _is_web_address(url):
            raise InputError(f"--tap-url {url}: is not an http or https address")
        if user is not None:
            check_user(user, url)
        return cls(url, timeout, user)

    def service(self, notes: Path, report: Callable[[str], None]) -> TapService:
        """The service, which signs in when it is entered as a context."""
        account = None if self.user is None else find_account(self.user, self.url)
        return TapService(self.url, self.timeout, notes, report, account)


def fetch(
    *,
    target: str | None = None,
    ra: "Degrees | None" = None,
    dec: "Degrees | None" = None,
    radius: "Degrees | None" = None,
    release: str | None = None,
    rr_lyrae: bool = False,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    settings: SettingsLike = None,
    reference: Path | None = None,
    tap_url: str | None = None,
    timeout: float = 1800.0,
    user: str | None = None,
    report: Callable[[str], None] = lambda _: None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Table:
    """The stars of a cone as one table. `gaiaphase.fetch` describes the arguments."""
    loaded = Settings.load(settings)
    chosen, access = choose_release(release, loaded), ArchiveAccess.of(tap_url, timeout, user)
    path = None if out is None else _check_output(Path(out).expanduser(), overwrite=overwrite)
    whole = rr_lyrae and all(option is None for option in (target, ra, dec, radius))
    part = SkyPart(WHOLE_SKY if whole else make_cone(target, ra, dec, radius, reference))
    report(f"Asking for Gaia {chosen.upper()}{' RR Lyrae' * rr_lyrae} {part}")
    store = _CachedPortions(repr((access.url, part.cone, loaded.cuts, chosen, rr_lyrae)))
    with access.service(store.folder.path, report) as service:
        # A table relies on the pixel in a source_id only once a query has run out of time.
        plan = store.saved_plan() or FetchPlan(
            columns=archive_columns(service, chosen, rr_lyrae=rr_lyrae), trusts_ids=False
        )
        query = StarQuery(part, loaded.cuts, chosen, plan.columns, rr_lyrae)
        download = Download(service, query, plan, store, progress)
        try:
            download.run()
            download.check_ids(stars := store.joined(plan), are_all=True)
        except (MisplacedIds, InputError):  # No resumed call could succeed.
            service.release_all()
            store.remove()
            raise
    if not len(stars):
        warn("no star in this cone passes the cuts")
    entries = record_entries(part.cone, loaded.cuts, chosen, len(stars))
    if path is not None:
        # Again, since the file may have appeared while the archive worked.
        write_table(_check_output(path, overwrite=overwrite), stars, UNITS, entries, delimiter=",")
    store.remove()
    return to_astropy(stars, UNITS, entries)


def choose_release(release: str | None, settings: Settings) -> str:
    """The release to fetch."""
    chosen = (release or settings.release or DEFAULT_RELEASE).lower()
    if chosen not in RELEASES:
        raise InputError(f"--release {release}: must be one of {', '.join(RELEASES)}")
    return chosen


def make_cone(
    target: str | None,
    ra: "Degrees | None",
    dec: "Degrees | None",
    radius: "Degrees | None",
    reference: Path | None,
    largest: float = MAX_RADIUS,
) -> Cone:
    """The cone that the options give. By default it covers one field."""
    size = check_range("--radius", FIELD_RADIUS if radius is None else radius, 1e-4, largest, "deg")
    if target is not None and ra is None and dec is None:
        ra, dec = resolve_target(target, reference=reference)
    elif target is not None or ra is None or dec is None:
        raise InputError("give either --target, or both --ra and --dec")
    # Rounded as in the query, so that the record is of exactly what was asked.
    longitude = round(check_angle("--ra", ra) % 360, 8) % 360
    return Cone(longitude, round(check_angle("--dec", dec), 8), round(size, 8))


def _is_web_address(url: str) -> bool:
    with suppress(ValueError):
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    return False


class _CachedPortions:
    """The portions of a table: in memory, with a copy in the cache from which to resume.

    A cache that cannot be written or has been damaged costs only the work that it would have saved.
    """

    def __init__(self, request: str) -> None:
        fetches = cache_folder() / "fetches"
        self.folder = plan_folder(fetches / short_hash(request))
        self._stars: dict[Portion, pa.Table] = {}
        with suppress(OSError):
            for other in list(fetches.iterdir()):
                if other.stat().st_mtime < time.time() - KEPT_DAYS * 86_400:
                    shutil.rmtree(other)

    def saved_plan(self) -> FetchPlan | None:
        """The plan of an earlier call, whose portions are then read too."""
        try:
            plan = read_plan(self.folder)
        except (OSError, InputError):
            return None
        for portion in plan.portions if plan else ():
            with suppress(InputError):
                if len(stars := read_saved(self._path(portion), "")) == portion.rows:
                    self._stars[portion] = stars
        return plan

    def save(self, plan: FetchPlan) -> None:
        with suppress(OSError, GaiaphaseError):
            self.folder.path.mkdir(parents=True, exist_ok=True)
            self.folder.write(plan.model_dump(mode="json"))

    def holds(self, portion: Portion) -> bool:
        return portion in self._stars

    def keep(self, portion: Portion, stars: pa.Table) -> None:
        self._stars[portion] = stars
        with suppress(OSError, GaiaphaseError), atomic_path(self._path(portion)) as partial:
            pq.write_table(stars, partial, write_page_checksum=True)

    def admit(self, counted: int) -> None:
        if counted > MAX_STARS:
            raise InputError(
                f"the cone holds {counted:,} stars or more that pass the cuts, and the limit for "
                f"one table is {MAX_STARS:,}; fetch takes any number, with a folder as --out"
            )

    def expect(self, total: int, kept: int) -> None:
        """A table needs no preparation."""

    def joined(self, plan: FetchPlan) -> pa.Table:
        """All the stars, in the order of their ids."""
        return pa.concat_tables(self._stars[portion] for portion in plan.portions)

    def remove(self) -> None:
        shutil.rmtree(self.folder.path, ignore_errors=True)

    def _path(self, portion: Portion) -> Path:
        return self.folder.path / f"{portion.start}-{portion.stop}.parquet"


def _check_output(path: Path, *, overwrite: bool) -> Path:
    """Refuse a file that cannot be written before any time is spent on its content."""
    format_of(path)
    with os_errors(path, "cannot be written"):
        if path.is_dir():
            raise InputError(f"{path}: is a folder; give the name of a file")
        if path.exists() and not overwrite:
            raise InputError(f"{path}: exists; choose another name or add --overwrite")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path}: cannot be written: {folder} is not a writable folder")
    return path
