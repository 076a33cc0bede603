"""The last fit of each clump, in a field that is centred on it.

What a field makes of a clump depends on where its edges fall. So the field that finds one only says
where to look, and the search of a field that is centred there gives the figures. A wide field then
has all of its stars, down to Gaia's limit.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from gaiaphase.detect.association import is_part
from gaiaphase.detect.detection import CutOut, Detection, Findings
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood.clump import Clump
from gaiaphase.detect.likelihood.objects import Found
from gaiaphase.detect.likelihood.p_field import Conditions
from gaiaphase.detect.likelihood.preparation import motion_cuts
from gaiaphase.detect.likelihood.search import Searched, search_each
from gaiaphase.model import constants as c
from gaiaphase.sky.frames import axis_turn, turned
from gaiaphase.sky.healpix import pixel_centres, pixel_of
from gaiaphase.sky.projection import project, unit_vectors
from gaiaphase.wavelet.backend import Backend


class Sighting(NamedTuple):
    """What is kept of a clump from the field that found it."""

    figures: dict[str, float]
    """Output columns, which stand if the last fit does not confirm it."""
    clump: Clump
    motion_error: float

    @classmethod
    def of(cls, searched: Searched, found: Found) -> Self:
        clump, scale = found.clump, searched.prepared.scale
        ra, dec, back = searched.prepared.on_sky(clump.x, clump.y)
        pmra, pmdec = turned(clump.motion.ravel(), back)
        place = {"ra": float(ra), "dec": float(dec), "pmra": pmra, "pmdec": pmdec}
        size = {"n_members": clump.richness, "r_half": 60 * scale.zoom * clump.major}
        score = {"ts": found.ts, "p_field": searched.chance(found), "scale": scale.width}
        return cls(place | size | score, clump, found.motion_error)

    def seen_from(self, field: Field) -> Clump:
        """The clump as a round seed in another field of the same scale."""
        ra, dec, pmra, pmdec = (
            np.array(self.figures[key]) for key in ("ra", "dec", "pmra", "pmdec")
        )
        x, y = np.degrees(project(unit_vectors(ra, dec), field.ra, field.dec)) / field.zoom
        u, v = turned(np.array([pmra, pmdec]), axis_turn(ra, dec, field.ra, field.dec))
        return Clump(float(x), float(y), self.clump.radius, u, v, richness=self.clump.richness)

    def is_same(self, field: Field, found: Found) -> bool:
        """Whether an object of another field is this clump, or is the whole of which it is a
        part."""
        first, last = self.seen_from(field), found.clump
        offset = np.hypot(*(first.motion - last.motion))
        error = np.sqrt(self.motion_error**2 + found.motion_error**2 + last.variance)
        return any(
            is_part(part.central_density, host.density(part.position), offset, error)
            for part, host in ((first, last), (last, first))
        )


def search_with_last_fits(
    fields: Sequence[Field], cut_out: CutOut, backend: Backend
) -> list[Findings]:
    """Search fields that are not empty, and fit what they find once more."""
    results = [Findings([], []) for _ in fields]
    for max_pm in motion_cuts(fields[0].settings):
        # In two steps, so that the first searches are freed before the last fits begin.
        searches = search_each(fields, max_pm, backend, is_last=False)
        for number, kept in enumerate(list(map(_kept, searches))):
            if kept:
                (conditions, sightings, segments), field = kept, fields[number]
                own = results[number]._replace(conditions=results[number].conditions or conditions)
                own.segments.extend((field, each) for each in segments)
                _add_last_fits(own, field, sightings, max_pm, cut_out, backend)
                results[number] = own
    for own in results:
        own.clumps.sort(key=lambda pair: -pair[1].figures["ts"])
    return results


def _kept(searched: Searched | None) -> tuple[Conditions, list[Sighting], list[Detection]] | None:
    if searched is None:
        return None
    sightings = [Sighting.of(searched, each) for each in searched.found]
    return searched.conditions, sightings, searched.segments()


def _add_last_fits(
    findings: Findings,
    field: Field,
    sightings: list[Sighting],
    max_pm: float,
    cut_out: CutOut,
    backend: Backend,
) -> None:
    # The centres lie on a grid, so fields that differ a little on a place get the very same fit.
    order, by_pixel = int(np.log2(c.CENTRING / field.zoom)), defaultdict(list)
    for each in sightings:
        by_pixel[int(pixel_of(each.figures["ra"], each.figures["dec"], order))].append(each)

    for pixel, own in by_pixel.items():
        ra, dec = map(float, pixel_centres(order, np.array(pixel)))
        centred, last, confirmed = cut_out(ra, dec, field.scale, deep=True), None, list[Found]()
        if not centred.is_empty:
            starts = [each.seen_from(centred) for each in own]
            [last] = search_each([centred], max_pm, backend, starts=starts)
        if last:
            chosen = [
                number
                for number, found in enumerate(last.found)
                if any(each.is_same(centred, found) for each in own)
            ]
            confirmed = [last.found[number] for number in chosen]
            for detection in last.detections(chosen, backend):
                offset = field.offset_of(detection.figures["ra"], detection.figures["dec"])
                figures = detection.figures | {"field_offset": offset}
                findings.clumps.append((centred, replace(detection, figures=figures)))
            findings.segments.extend((centred, each) for each in last.segments())
        for each in own:
            if not any(each.is_same(centred, found) for found in confirmed):
                aside: dict[str, Any] = each.figures | {"reason": "not_confirmed", "n_stars": 0}
                findings.clumps.append((field, Detection(np.zeros(0, dtype=np.int64), aside)))
