"""The stars of a search that has no input: fetched once, and kept in its run folder."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from gaiaphase.catalog import archive
from gaiaphase.compute.driver import Compute, Progress
from gaiaphase.errors import InputError, os_errors
from gaiaphase.limits import Degrees
from gaiaphase.pipeline.job import FEW_FIELDS, Job
from gaiaphase.pipeline.plan import Area, Shard, make_area
from gaiaphase.pipeline.store import FETCHED, RunStore, changed_settings, has_fetched_input
from gaiaphase.pipeline.user_terms import Terms
from gaiaphase.references.downloads import cache_folder
from gaiaphase.references.names import resolve_object
from gaiaphase.settings import Settings, differences
from gaiaphase.sky.cone import Cone
from gaiaphase.sky.tiling import CORNER_RADIUS, COVERING_RADIUS
from gaiaphase.tables.reading import read_tables
from gaiaphase.tables.stars import extra_names

MARGIN = COVERING_RADIUS + CORNER_RADIUS
"""Degrees: how far the fields that cover a cone reach beyond it."""
WIDE = 15.0
"""Arcminutes. A named object of a larger half-light radius gets stars for a wide field too."""
MAX_WIDE_RADIUS = 6.0
"""Degrees: the most that is fetched round such an object, which is enough for Antlia II."""


def locate(
    ra: "Degrees | None",
    dec: "Degrees | None",
    target: str | None,
    radius: "Degrees | None",
    min_latitude: Degrees = 0.0,
    reference: Path | None = None,
    *,
    offline: bool = False,
) -> tuple[Area, float]:
    """The area to search, and the half-light radius in arcmin of a named object, or else NaN."""
    size = math.nan
    if target is not None and ra is None and dec is None:
        make_area(0, 0, None, radius, min_latitude)  # Refuses these before the name is looked up.
        if offline and reference is None and not (reference := cache_folder()).is_dir():
            raise InputError(
                f"--target {target!r}: no catalogue of names is cached, and --offline downloads "
                "none; give --reference DIR, or --ra and --dec"
            )
        (ra, dec, size), target = resolve_object(target, reference=reference), None
    return make_area(ra, dec, target, radius, min_latitude), size


@dataclass(frozen=True)
class StarOrder:
    """What a search needs from the archive. Making one asks the archive nothing."""

    area: Area
    cone: Cone
    settings: Settings
    access: archive.ArchiveAccess
    terms: Terms

    @classmethod
    def of(
        cls,
        area: Area,
        r_half: float,
        settings: Settings,
        access: archive.ArchiveAccess,
        terms: Terms,
    ) -> "StarOrder":
        """The stars of all the fields of an area, round an object of `r_half` arcmin or NaN."""
        if area.ra is None:
            raise InputError(
                "give an INPUT to search, or a position whose stars are to be fetched: "
                "--target NAME, or --ra and --dec"
            )
        if absent := extra_names(terms.columns):
            raise InputError(f"--term: the archive gives no column {absent[0]!r}; give an INPUT")
        radius = min(2 + 3 * r_half / 60, MAX_WIDE_RADIUS) if r_half > WIDE else 0
        radius = max(radius, archive.FIELD_RADIUS if area.radius is None else area.radius + MARGIN)
        if radius > archive.MAX_RADIUS:
            raise InputError(
                f"--radius {area.radius:g}: is at most {archive.MAX_RADIUS - MARGIN:.1f} with no "
                "INPUT; get a larger area with gaiaphase fetch --out DIR, and search that"
            )
        cone = archive.make_cone(
            None, area.ra, area.dec, math.ceil(round(100 * radius, 6)) / 100, None
        )
        # The archive's columns have our names, whatever the settings say of the user's tables.
        return cls(area, cone, settings.updated({"columns": {}}), access, terms)

    def kept(self, store: RunStore) -> Path | None:
        """The stars that the folder has already. A folder of any other work is refused."""
        if not store.check():
            return None
        saved = store.read_record()
        if not has_fetched_input(saved):
            names = ", ".join(saved["input"]["names"][:3])
            store.refuse([f"its input was {names}, and now there is none"])
        settings = self.settings.choosing(
            release=self.settings.release or saved["input"]["release"]
        )
        changes = changed_settings(saved, settings, mixing=False)
        store.refuse([*changes, *differences(saved["area"], asdict(self.area))])
        return path if (path := store.path / FETCHED).is_file() else None

    def plan(
        self, store: RunStore, shard: str | None, compute: Compute, report: Callable[[str], None]
    ) -> Job:
        """Plan the search of the kept stars, which are fetched first if there are none.

        `report` is given a line of text at each step. If the archive fails, the same call picks up
        its jobs and the pieces that it saved.
        """
        Shard.parse(shard)
        if self.kept(store) is None and (compute.backend == "gpu" or compute.scheduler):
            # A missing GPU or cluster shows before the download.
            with compute.start(1, FEW_FIELDS):
                pass
        # Shards that start together wait here, and so download once.
        with store.claim(wait=True):
            if path := self.kept(store):
                report(f"Using the stars that were fetched earlier: {path}")
                return Job.plan(path, self.area, self.settings, shard, self.terms)
            # A folder with no record may hold only hidden files, so the stars get their name last.
            path, hidden = store.path / FETCHED, store.path / f".{FETCHED}"
            self._fetch(hidden, report, compute.progress)
            job = Job.plan(hidden, self.area, self.settings, shard, self.terms)
            source = replace(job.source, names=[str(path)])
            job.record["input"] = source.record()
            if store.check():
                store.check_same(job.record, mixing=False)
            else:
                store.write(job.record)
            with os_errors(path, "cannot be written"):
                hidden.replace(path)
        report(f"The stars are kept in {path}")
        return replace(job, source=source)

    def _fetch(self, path: Path, report: Callable[[str], None], progress: Progress | None) -> None:
        release = archive.choose_release(None, self.settings)
        if path.is_file():
            held = read_tables([path], columns={})
            if (held.cones, held.cuts, held.release) == ((self.cone,), self.settings.cuts, release):
                return
        archive.fetch(
            ra=self.cone.ra,
            dec=self.cone.dec,
            radius=self.cone.radius,
            out=path,
            overwrite=True,
            settings=self.settings,
            tap_url=self.access.url,
            timeout=self.access.timeout,
            user=self.access.user,
            report=report,
            progress=progress,
        )
