"""The last fit of each clump, in a field that is centred on it.

What a field makes of a clump depends on where its edges fall. So the field that finds one only says
where to look, and the search of a field that is centred there gives the figures. A wide field then
has all of its stars, down to Gaia's limit.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from gaiaphase.detect.association import is_part
from gaiaphase.detect.detection import CutOut, Detection, Findings
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood.clump import Clump
from gaiaphase.detect.likelihood.objects import Found
from gaiaphase.detect.likelihood.preparation import motion_cuts
from gaiaphase.detect.likelihood.search import Searched, search_each
from gaiaphase.model import constants as c
from gaiaphase.sky.frames import axis_turn, turned
from gaiaphase.sky.healpix import pixel_centres, pixel_of
from gaiaphase.sky.projection import project, unit_vectors
from gaiaphase.wavelet.backend import Backend

_KEPT_STARS = 1_000_000
"""The most stars in the fields of the last fits that are remembered."""


class Sighting(NamedTuple):
    """What is kept of a clump from the field that found it."""

    figures: dict[str, Any]
    """Output columns, which stand if the last fit does not confirm it."""
    clump: Clump
    motion_error: float

    @classmethod
    def of(cls, searched: Searched, found: Found) -> Self:
        clump, scale = found.clump, searched.prepared.scale
        ra, dec, back = searched.prepared.on_sky(clump.x, clump.y)
        pmra, pmdec = turned(clump.motion.ravel(), back)
        place = {"ra": float(ra), "dec": float(dec), "pmra": pmra, "pmdec": pmdec}
        size = {"n_members": clump.richness, "r_half": 60 * scale.zoom * clump.major, "n_stars": 0}
        score = {"ts": found.ts, "p_field": searched.chance(found), "scale": scale.width}
        return cls(place | size | score | {"reason": "not_confirmed"}, clump, found.motion_error)

    def is_same(self, field: Field, found: Found) -> bool:
        """Whether this clump is part of an object of another field, or that object of this."""
        ra, dec, pmra, pmdec = (self.figures[name] for name in ("ra", "dec", "pmra", "pmdec"))
        x, y = np.degrees(project(unit_vectors(ra, dec), field.ra, field.dec)) / field.zoom
        motion = turned(np.array([pmra, pmdec]), axis_turn(ra, dec, field.ra, field.dec))
        first, last = self.clump._replace(x=x, y=y, plus=0, cross=0), found.clump
        offset = np.hypot(*(motion - last.motion.ravel()))
        error = np.sqrt(self.motion_error**2 + found.motion_error**2 + last.variance)
        return any(
            is_part(part.central_density, host.density(part.position), offset, error)
            for part, host in ((first, last), (last, first))
        )


class LastFit(NamedTuple):
    """The search of a field that is centred on a HEALPix pixel."""

    field: Field
    objects: list[tuple[Found, Detection]]
    segments: list[Detection]


class TileSearch:
    """Searches fields of the tiling, and fits what they find once more.

    The centres of the last fits lie on a grid. So overlapping fields that differ a little on a
    place ask for the very same fit, which is made only once.
    """

    def __init__(self, cut_out: CutOut) -> None:
        self._cut_out, self._fits = cut_out, dict[tuple[int, int, float], LastFit]()

    def __call__(self, fields: Sequence[Field], backend: Backend) -> list[Findings]:
        """The findings of fields that are not empty."""
        results = [Findings([], []) for _ in fields]
        for max_pm in motion_cuts(fields[0].settings):
            # The first searches are freed before the last fits begin.
            searches = search_each(fields, max_pm, backend, is_last=False)
            sighted = list(map(_noted, results, searches))
            for field, findings, sightings in zip(fields, results, sighted, strict=True):
                self._confirm(findings, field, sightings, max_pm, backend)
        for findings in results:
            findings.clumps.sort(key=lambda pair: -pair[1].figures["ts"])
        return results

    def _confirm(
        self,
        into: Findings,
        field: Field,
        sightings: list[Sighting],
        max_pm: float,
        backend: Backend,
    ) -> None:
        order = int(np.log2(c.CENTRING / field.zoom))
        pixels = [
            int(pixel_of(each.figures["ra"], each.figures["dec"], order)) for each in sightings
        ]
        for pixel in dict.fromkeys(pixels):
            own = [each for each, at in zip(sightings, pixels, strict=True) if at == pixel]
            last, unconfirmed = self._last_fit(order, pixel, field.scale, max_pm, backend), own
            for found, detection in last.objects:
                if any(each.is_same(last.field, found) for each in own):
                    offset = field.offset_of(detection.figures["ra"], detection.figures["dec"])
                    figures = detection.figures | {"field_offset": offset}
                    into.clumps.append((last.field, replace(detection, figures=figures)))
                    unconfirmed = [s for s in unconfirmed if not s.is_same(last.field, found)]
            nobody = np.zeros(0, dtype=np.int64), np.zeros(0)
            into.clumps.extend(
                (field, Detection(nobody[0], s.figures, nobody[1])) for s in unconfirmed
            )
            into.segments.extend((last.field, each) for each in last.segments)

    def _last_fit(
        self, order: int, pixel: int, scale: int, max_pm: float, backend: Backend
    ) -> LastFit:
        if (key := (pixel, scale, max_pm)) not in self._fits:
            if sum(len(each.field) for each in self._fits.values()) > _KEPT_STARS:
                self._fits.clear()
            ra, dec = map(float, pixel_centres(order, np.array(pixel)))
            last = LastFit(field := self._cut_out(ra, dec, scale, deep=True), [], [])
            searches = search_each([field], max_pm, backend, is_centred=True)
            if not field.is_empty and (searched := next(searches)):
                listed = searched.detections(backend).items()
                last = LastFit(
                    field, [(searched.found[n], each) for n, each in listed], searched.segments()
                )
            self._fits[key] = last
        return self._fits[key]


def _noted(findings: Findings, searched: Searched | None) -> list[Sighting]:
    """Add the streams and the conditions of a first search to the findings, and give its clumps."""
    if searched is None:
        return []
    findings.segments.extend((searched.field, each) for each in searched.segments())
    findings.conditions = findings.conditions or searched.conditions
    return [Sighting.of(searched, each) for each in searched.found]
