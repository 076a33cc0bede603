"""Fetching one table from the Gaia archive, and what a fetch of a catalogue shares with that."""

import gc
import math
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit

import pyarrow as pa
from astropy.table import Table

from gaiaphase.catalog.adql import StarQuery
from gaiaphase.catalog.sky_part import SkyPart
from gaiaphase.catalog.tap import ATTEMPTS, TapService, answer_rows, result_of
from gaiaphase.catalog.tap_schema import archive_columns
from gaiaphase.errors import GaiaphaseError, InputError, warn
from gaiaphase.limits import Degrees, check_angle, check_range
from gaiaphase.references.downloads import cache_folder
from gaiaphase.references.names import resolve_target
from gaiaphase.releases import DEFAULT_RELEASE, RELEASES
from gaiaphase.settings import Settings, SettingsLike
from gaiaphase.sky.cone import Cone
from gaiaphase.tables.reading import iter_table
from gaiaphase.tables.record import record_entries
from gaiaphase.tables.repeats import drop_repeats
from gaiaphase.tables.stars import UNITS
from gaiaphase.tables.writing import check_output, to_astropy, write_table

ARCHIVE_URL = "https://gea.esac.esa.int/tap-server/tap"
FIELD_RADIUS = 1.42
"""Degrees. The corners of a field, abs(x), abs(y) < 0.0175, lie 1.418° from its centre."""
MAX_RADIUS = 30.0
MAX_STARS = 3_000_000
"""The most rows that the archive gives to a user who is not signed in."""
QUICK_RADIUS, QUICK_STARS = 2.0, 100_000
"""Up to these a cone is first asked for synchronously."""
WHOLE_SKY = Cone(0.0, 0.0, 180.0)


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
    report: Callable[[str], None] = lambda _: None,
) -> Table:
    """The stars of a cone as one table. `gaiaphase.fetch` describes the arguments."""
    loaded = Settings.load(settings)
    chosen, url = check_request(release, loaded, tap_url, timeout)
    path = None if out is None else check_output(Path(out).expanduser(), overwrite=overwrite)
    whole = rr_lyrae and all(option is None for option in (target, ra, dec, radius))
    part = SkyPart(WHOLE_SKY if whole else make_cone(target, ra, dec, radius, reference))
    report(f"Asking for Gaia {chosen.upper()}{' RR Lyrae' * rr_lyrae} {part}")
    with TapService(url, timeout, cache_folder() / "jobs", report) as service:
        columns = archive_columns(service, chosen, rr_lyrae=rr_lyrae)
        stars = _download(service, StarQuery(part, loaded.cuts, chosen, columns, rr_lyrae))
    if not len(stars):
        warn("no star in this cone passes the cuts")
    entries = record_entries(part.cone, loaded.cuts, chosen, len(stars))
    if path is not None:
        # Again, since the file may have appeared while the archive worked.
        write_table(check_output(path, overwrite=overwrite), stars, UNITS, entries, delimiter=",")
    return to_astropy(stars, UNITS, entries)


def check_request(
    release: str | None, settings: Settings, tap_url: str | None, timeout: float
) -> tuple[str, str]:
    """The release to fetch and the service's address, if the options can be used."""
    chosen = (release or settings.release or DEFAULT_RELEASE).lower()
    if chosen not in RELEASES:
        raise InputError(f"--release {release}: must be one of {', '.join(RELEASES)}")
    if not 0 < timeout < math.inf:
        raise InputError(f"--timeout {timeout}: must be a positive number of seconds")
    url = ARCHIVE_URL if tap_url is None else tap_url
    try:
        parts = urlsplit(url.strip())
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return chosen, url.strip().rstrip("/")
    except ValueError:
        pass
    raise InputError(f"--tap-url {url}: is not an http or https address")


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


def is_quick(part: SkyPart, stars: int = 0) -> bool:
    """Whether a query for so many stars there should be over before a synchronous one is cut."""
    return part.cone.radius <= QUICK_RADIUS and stars <= QUICK_STARS


def read_stars(answer: Path) -> pa.Table:
    """The stars of an answer, each once. Only a count shows whether they are all."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* (limit of|exactly [0-9,]+) rows")
        stars, _ = drop_repeats(pa.concat_tables(iter_table(answer, columns={})))
    if len(stars) > 10_000:
        gc.collect()  # Astropy's parsed file is full of cycles, and would outlive the next one.
    return stars


def read_counts(answer: Path, width: int) -> tuple[list[list[int]], bool]:
    """An answer of whole numbers, and whether the service says that it is cut."""
    rows, cut = answer_rows(answer, width)
    if not all(cell.isdecimal() for row in rows for cell in row):
        raise InputError("does not give the number of stars")
    return [list(map(int, row)) for row in rows], cut


def miscount(counted: int, sent: int) -> str:
    """What to say of a service that contradicts itself."""
    return f"counted {counted:,} stars but sent {sent:,}, so its answer is truncated or faulty"


def _read_count(answer: Path) -> int:
    rows, _ = read_counts(answer, 1)
    if len(rows) != 1:
        raise InputError("does not give the number of stars")
    return rows[0][0]


def _download(service: TapService, query: StarQuery) -> pa.Table:
    """Count the stars, then get them. Only the count shows a server that stops without a word."""
    counting, getting, quick = query.count(), query.stars(), is_quick(query.part)
    for attempt in range(ATTEMPTS):
        counted = result_of(service.ask(counting, _read_count, max_rows=10, quick=quick))
        if counted > MAX_STARS:
            service.release(counting)
            raise InputError(
                f"the cone holds {counted:,} stars that pass the cuts, and the limit for one table "
                f"is {MAX_STARS:,}; gaiaphase fetch takes any number, with a folder as --out"
            )
        service.report(f"Downloading {counted:,} stars{' again' * bool(attempt)}")
        # A service may have a lower row limit for synchronous queries.
        direct = is_quick(query.part, counted) and not attempt
        stars = result_of(service.ask(getting, read_stars, max_rows=MAX_STARS, quick=direct))
        # The count's job is kept until now, so that a later call need not queue for it again.
        service.release(counting)
        service.release(getting)
        if len(stars) == counted:
            return stars
    raise GaiaphaseError(service.explain(miscount(counted, len(stars))))
