"""Getting stars from the Gaia archive, as one table or as a HATS catalogue."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from astropy.table import Table

from gaiaphase.catalog import archive
from gaiaphase.catalog.sky_part import SkyPart
from gaiaphase.catalog.storage import is_url
from gaiaphase.compute.driver import Progress
from gaiaphase.errors import InputError
from gaiaphase.ingestion.harvest import harvest
from gaiaphase.ingestion.receipts import IngestSummary
from gaiaphase.limits import Degrees, check_range
from gaiaphase.settings import Settings, SettingsLike
from gaiaphase.tables.writing import FORMATS


def fetch(
    *,
    target: str | None = None,
    ra: "Degrees | None" = None,
    dec: "Degrees | None" = None,
    radius: "Degrees | None" = None,
    all_sky: bool = False,
    min_latitude: Degrees = 0.0,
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
    progress: Progress | None = None,
) -> Table | IngestSummary:
    """Get the stars that pass the cuts from the Gaia archive: all of them, or an error.

    After an error or an interruption, the same call picks up its jobs and the saved pieces.

    Parameters
    ----------
    target : str, optional
        An object's name, in place of `ra` and `dec`.
    ra, dec, radius : float or Quantity, optional
        The cone (ICRS), in degrees. The default radius covers one field of the search.
    all_sky : bool
        The whole sky, in place of a cone.
    min_latitude : float or Quantity
        Leave out the stars at |b| below this. Like `all_sky`, it needs a folder as `out`.
    release : str, optional
        By default that of `settings`, or else DR3.
    rr_lyrae : bool
        Get only Gaia's RR Lyrae stars, for `make_lists`: with no position, those of the whole sky.
    out : path, optional
        A file to write, in the format that its name ends with; or a folder for a HATS catalogue,
        if the name has no such ending.
    overwrite : bool
        Whether `out` may replace a file. A folder is never replaced.
    settings : Settings, mapping or path, optional
        Their cuts go into the query.
    reference : path, optional
        A folder of reference files in which to look up `target`.
    tap_url : str, optional
        A TAP service with the archive's table names, in place of ESA's.
    timeout : float
        Seconds to wait for the archive's next piece.
    user : str, optional
        Sign in under this name, which lifts ESA's limits on rows and time. The password is taken
        from `GAIAPHASE_PASSWORD` or `.netrc`, and is otherwise asked for.
    report : callable
        Is given a line of text at each step, and while the archive keeps us waiting.
    progress : callable, optional
        Called with what is counted, how many are done and how many there are.

    Returns
    -------
    astropy.table.Table
        Sorted by `source_id`, with units. Its `meta` records the cone, the cuts and the release.
    IngestSummary
        For a folder, in place of the table: the numbers of `stars` and of `partitions`.

    Raises
    ------
    InputError
        If an option or the password is wrong, a table would hold over 3 million stars, or a folder
        would hold none.
    GaiaphaseError
        If the archive fails, stalls or sends only some of the stars. No file is written then, and
        a folder does not open as a catalogue.
    """
    latitude = check_range("--min-latitude", min_latitude, 0, 90, "deg")
    if all_sky and any(option is not None for option in (target, ra, dec, radius)):
        raise InputError("--all-sky: takes no --target, --ra, --dec or --radius")
    if out is not None and is_url(out):
        raise InputError(f"{out}: stars can be written only to a file or a folder")
    if out is None or not _names_folder(out):
        if latitude or (all_sky and not rr_lyrae):
            option = "--min-latitude" if latitude else "--all-sky"
            raise InputError(f"{option}: needs a folder as --out, since a table holds one cone")
        return archive.fetch(
            target=target,
            ra=ra,
            dec=dec,
            radius=radius,
            release=release,
            rr_lyrae=rr_lyrae,
            out=out,
            overwrite=overwrite,
            settings=settings,
            reference=reference,
            tap_url=tap_url,
            timeout=timeout,
            user=user,
            report=report,
            progress=progress,
        )
    if rr_lyrae:
        raise InputError(f"{out}: --rr-lyrae needs a file as --out, such as rr_lyrae.parquet")
    loaded = Settings.load(settings)
    chosen = archive.choose_release(release, loaded)
    access = archive.ArchiveAccess.of(tap_url, timeout, user)
    cone = archive.WHOLE_SKY
    if not all_sky:
        cone = archive.make_cone(target, ra, dec, radius, reference, largest=180)
    if (part := SkyPart(cone, latitude)).empty:
        raise InputError(f"--min-latitude {latitude:g}: leaves nothing {SkyPart(cone)}")
    report(f"Asking for Gaia {chosen.upper()} {part}")
    root, used = Path(out).expanduser().resolve(), Settings(cuts=loaded.cuts, release=chosen)
    return harvest(root, part, used, access, report, progress)


def _names_folder(out: str | os.PathLike[str]) -> bool:
    """A name with an ending that we do not know, such as .xlsx, is more likely meant as a file."""
    path = Path(out).expanduser()
    if os.fspath(out).endswith(("/", os.sep)):
        return True
    suffix = path.suffix.lower()
    return bool(re.fullmatch(r"(\.hats|\.\d.*)?", suffix)) or (
        suffix not in FORMATS and os.path.isdir(path)  # noqa: PTH112 (it never raises)
    )
