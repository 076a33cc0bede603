"""Fetching a field from the Gaia archive."""

import math
import os
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit

import pyarrow as pa
from astropy.table import Table

from gaiaphase.catalog.tap import run_query
from gaiaphase.errors import GaiaphaseError, InputError, warn
from gaiaphase.limits import Degrees, check_angle, check_range
from gaiaphase.references.names import resolve_target
from gaiaphase.releases import DEFAULT_RELEASE, RELEASES, gaia_release
from gaiaphase.settings import Cuts, Settings, SettingsLike
from gaiaphase.sky.cone import Cone
from gaiaphase.tables.reading import iter_table
from gaiaphase.tables.record import record_entries
from gaiaphase.tables.repeats import drop_repeats
from gaiaphase.tables.stars import SCHEMA, UNITS
from gaiaphase.tables.whole_files import parse_votable
from gaiaphase.tables.writing import check_output, to_astropy, write_table

ARCHIVE_URL = "https://gea.esac.esa.int/tap-server/tap"
FIELD_RADIUS = 1.42
"""Degrees. The corners of a field, abs(x), abs(y) < 0.0175, lie 1.418° from its centre."""
MAX_RADIUS = 30.0
MAX_STARS = 3_000_000
"""The most rows that the archive gives to a user who is not signed in."""
WHOLE_SKY = Cone(0.0, 0.0, 180.0)


def field_query(
    cone: Cone, cuts: Cuts, release: str, *, count: bool = False, rr_lyrae: bool = False
) -> str:
    """The ADQL for the stars of a cone that pass the cuts, or for their number."""
    gaia = gaia_release(release)
    names = [name for name in SCHEMA.names if name not in ("ebv", *gaia.lacks)]
    columns = [f"{n[0] if n in gaia.joined else 'g'}.{n}" for n in names]
    source = f"gaia{release}.gaia_source AS g"
    if rr_lyrae:
        source += f" JOIN gaia{gaia.astrometry}.vari_rrlyrae AS v ON v.source_id = g.source_id"
    if count:
        columns = ["COUNT(*) AS n"]
    for name in () if count else gaia.joined:
        source += f" LEFT OUTER JOIN gaia{release}.{name} AS {name[0]}"
        source += f" ON {name[0]}.source_id = g.source_id"
    inside = (
        "1 = CONTAINS(POINT('ICRS', g.ra, g.dec), "
        f"CIRCLE('ICRS', {cone.ra:.8f}, {cone.dec:.8f}, {cone.radius:.8f})) AND "
    )
    return (
        f"SELECT {', '.join(columns)} FROM {source} WHERE {'' if cone.whole else inside}"
        f"ABS(g.pmra) < {cuts.max_pm} AND ABS(g.pmdec) < {cuts.max_pm} "
        f"AND g.parallax < {cuts.parallax_sigma} * g.parallax_error"
    )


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
    """Get the stars of a cone that pass the cuts from the Gaia archive: all of them, or an error.

    Parameters
    ----------
    target : str, optional
        An object's name, in place of `ra` and `dec`.
    ra, dec, radius : float or Quantity, optional
        The cone (ICRS), in degrees. The default radius covers one field of the search.
    release : str, optional
        By default that of `settings`, or else DR3.
    rr_lyrae : bool
        Get only Gaia's RR Lyrae stars, for `make_lists`: with no position, those of the whole sky.
    out : path, optional
        A file to write, in the format that its name ends with.
    overwrite : bool
        Whether `out` may replace a file.
    settings : Settings, mapping or path, optional
        Their cuts go into the query.
    reference : path, optional
        A folder of reference files in which to look up `target`.
    tap_url : str, optional
        A TAP service with the archive's table names, in place of ESA's.
    timeout : float
        Seconds to wait for the archive in all.
    report : callable
        Is given a line of text at each step.

    Returns
    -------
    astropy.table.Table
        Sorted by `source_id`, with units. Its `meta` records the cone, the cuts and the release.

    Raises
    ------
    InputError
        If an option is wrong or the cone holds over `MAX_STARS` stars.
    GaiaphaseError
        If the archive fails, stalls or sends only some of the stars. No file is written then.
    """
    loaded = Settings.load(settings)
    chosen = (release or loaded.release or DEFAULT_RELEASE).lower()
    if chosen not in RELEASES:
        raise InputError(f"--release {release}: must be one of {', '.join(RELEASES)}")
    if not 0 < timeout < math.inf:
        raise InputError(f"--timeout {timeout}: must be a positive number of seconds")
    url = _service(ARCHIVE_URL if tap_url is None else tap_url)
    path = None if out is None else check_output(Path(out).expanduser(), overwrite=overwrite)
    if rr_lyrae and all(option is None for option in (target, ra, dec, radius)):
        cone, where = WHOLE_SKY, "over the whole sky"
    else:
        cone = _cone(target, ra, dec, radius, reference)
        where = f"within {cone.radius:g}° of RA {cone.ra:.4f}°, Dec {cone.dec:+.4f}°"
    report(f"Asking for Gaia {chosen.upper()}{' RR Lyrae' * rr_lyrae} {where}")
    counting, query = (
        field_query(cone, loaded.cuts, chosen, count=count, rr_lyrae=rr_lyrae)
        for count in (True, False)
    )
    stars = _download(url, counting, query, time.monotonic() + timeout, report)
    if not len(stars):
        warn("no star in this cone passes the cuts")
    entries = record_entries(cone, loaded.cuts, chosen, len(stars))
    if path is not None:
        # Again, since the file may have appeared while the archive worked.
        write_table(check_output(path, overwrite=overwrite), stars, UNITS, entries, delimiter=",")
    return to_astropy(stars, UNITS, entries)


def _service(url: str) -> str:
    try:
        parts = urlsplit(url.strip())
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url.strip().rstrip("/")
    except ValueError:
        pass
    raise InputError(f"--tap-url {url}: is not an http or https address")


def _cone(
    target: str | None,
    ra: "Degrees | None",
    dec: "Degrees | None",
    radius: "Degrees | None",
    reference: Path | None,
) -> Cone:
    radius = FIELD_RADIUS if radius is None else radius
    size = check_range("--radius", radius, 1e-4, MAX_RADIUS, "deg")
    if target is not None and ra is None and dec is None:
        ra, dec = resolve_target(target, reference=reference)
    elif target is not None or ra is None or dec is None:
        raise InputError("give either --target, or both --ra and --dec")
    # Rounded as in the query, so that the record is of exactly what was asked.
    longitude = round(check_angle("--ra", ra) % 360, 8) % 360
    return Cone(longitude, round(check_angle("--dec", dec), 8), round(size, 8))


def _download(
    url: str, counting: str, query: str, deadline: float, report: Callable[[str], None]
) -> pa.Table:
    """Count the stars, then get them. Only the count shows a server that stops without a word."""
    with tempfile.TemporaryDirectory(prefix="gaiaphase-") as folder:
        answer = Path(folder) / "answer.vot"
        try:
            run_query(url, counting, answer, max_rows=10, deadline=deadline)
            expected = _count(answer)
            if expected <= MAX_STARS:
                report(f"Downloading {expected:,} stars")
                run_query(url, query, answer, max_rows=MAX_STARS, deadline=deadline)
                # The count settles what the reader's warnings about row limits only suspect.
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", ".* (limit of|exactly [0-9,]+) rows")
                    stars, _ = drop_repeats(pa.concat_tables(iter_table(answer, columns={})))
        except InputError as error:
            problem = str(error).removeprefix(f"{answer}: ")
            raise GaiaphaseError(f"{url}: its answer {problem}") from error
        except OSError as error:
            raise GaiaphaseError(f"{folder}: cannot hold the download: {error}") from error
    if expected > MAX_STARS:
        raise InputError(
            f"the cone holds {expected:,} stars that pass the cuts, and the limit is "
            f"{MAX_STARS:,}; fetch several smaller cones, or use `gaiaphase ingest`"
        )
    if len(stars) != expected:
        raise GaiaphaseError(
            f"{url}: counted {expected:,} stars but sent {len(stars):,}, so its answer is "
            "truncated or faulty; try again, or fetch several smaller cones"
        )
    return stars


def _count(answer: Path) -> int:
    tables = [table.array for table in parse_votable(answer).iter_tables()]
    if len(tables) == 1 and len(tables[0]) == 1 and (text := str(tables[0][0][0])).isdecimal():
        return int(text)
    raise InputError("does not give the number of stars")
