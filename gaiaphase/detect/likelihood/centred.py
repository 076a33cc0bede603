"""The last fit of each clump, in a field that is centred on it, and the figures of streams.

What a field makes of a clump depends on where its edges fall. So the field that finds one only says
where to look, and a search of a field centred there gives the figures, or drops the clump.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.detect.detection import CutOut, Detection, Findings
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.search import Searched, search_each
from gaiaphase.detect.likelihood.segments import listed_segments
from gaiaphase.detect.likelihood.signal import Clumps
from gaiaphase.sky.frames import axis_turn, motion_difference, turned
from gaiaphase.sky.healpix import pixel_centres, pixel_of
from gaiaphase.sky.projection import deproject, project, separation, unit_vectors
from gaiaphase.wavelet.backend import Backend


def search_centred(fields: Sequence[Field], cut_out: CutOut, backend: Backend) -> list[Findings]:
    """Search fields that are not empty, and fit what they find once more."""
    # In two steps, so that the first searches are freed before the last fits begin.
    searches = search_each(fields, backend, describe=False)
    firsts = [(s.conditions, s.field, _places(s), listed_segments(s)) for s in searches]
    return [
        _last_fits(field, places, segments, cut_out, backend)._replace(conditions=conditions)
        for conditions, field, places, segments in firsts
    ]


def _last_fits(
    field: Field, places: Floats, first: list[Detection], cut_out: CutOut, backend: Backend
) -> Findings:
    order = int(np.log2(c.CENTRING / field.zoom))
    groups: dict[tuple[float, float], list[int]] = defaultdict(list)
    for number, (ra, dec) in enumerate(places[:2].T.tolist()):
        # On a grid, so that fields which differ a little on the centre get the very same fit.
        own_ra, own_dec = map(float, pixel_centres(order, pixel_of(ra, dec, order)))
        near = (at for at in groups if separation(ra, dec, *at) < c.CENTRED * field.zoom)
        groups[next(near, (own_ra, own_dec))].append(number)

    clumps, segments = [], [(field, each) for each in first]
    for centre, numbers in groups.items():
        if (centred := cut_out(*centre, field.scale)).is_empty:
            continue
        last = Searched(centred, backend, starts=_starts(places[:, numbers], centred))
        chosen = _matches(places[:, numbers], _places(last), field.zoom)
        chosen = [number for number in chosen if not _is_lopsided(last, number)]
        for detection in last.detections(chosen, backend).values():
            at = detection.figures["ra"], detection.figures["dec"]
            figures = detection.figures | {"field_offset": field.offset_of(*at)}
            clumps.append((centred, replace(detection, figures=figures)))
        segments += [(centred, each) for each in listed_segments(last)]
    return Findings(sorted(clumps, key=lambda pair: -pair[1].figures["ts"]), segments)


def _is_lopsided(searched: Searched, number: int) -> bool:
    """Whether a wide clump is seen from one side only, as the outskirts of anything would be."""
    clump = searched.found[number].clump
    offsets = clump.quantiles(c.MANY_POINTS)[:, 0]
    offsets = offsets[:, np.hypot(*offsets) < 2 * clump.major]
    covered = searched.prepared.grid.covers(*(offsets + clump.position))
    middle = offsets @ covered / max(covered.sum(), 1)
    return bool(searched.field.zoom > 1 and np.hypot(*middle) > c.MAX_LOPSIDED * clump.radius)


def _places(searched: Searched) -> Floats:
    """(6, objects): RA, Dec, pmra, pmdec, the half-light radius in degrees, and the richness."""
    if not searched.found:
        return np.zeros((6, 0))
    field, clumps = searched.field, [each.clump for each in searched.found]
    values = [np.vstack([each.position, each.motion, each.major, each.richness]) for each in clumps]
    x, y, u, v, radius, richness = np.hstack(values)
    ra, dec = deproject(np.radians(x) * field.zoom, np.radians(y) * field.zoom, field.ra, field.dec)
    motion = turned(np.array([u, v]), -axis_turn(ra, dec, field.ra, field.dec))
    return np.array([ra, dec, *motion, radius * field.zoom, richness])


def _starts(places: Floats, field: Field) -> Clumps:
    """The same places as seeds in another field."""
    ra, dec, pmra, pmdec, radius, richness = places
    position = np.degrees(project(unit_vectors(ra, dec), field.ra, field.dec)) / field.zoom
    motion = turned(np.array([pmra, pmdec]), axis_turn(ra, dec, field.ra, field.dec))
    radius = np.minimum(radius / field.zoom, c.MAX_RADIUS)
    starts = Clumps.start(position, radius, motion, np.zeros(len(ra), dtype=np.int64))
    return replace(starts, richness=richness)


def _matches(first: Floats, last: Floats, zoom: float) -> list[int]:
    """Which of the last objects are among the first. One may be the whole of a first fragment."""
    (ra, dec, *motion, radius, _), (radii, margin) = first[:, :, None], c.MATCH_RADII
    at_ra, at_dec, *moving, size, _ = last[:, None, :]
    near = separation(ra, dec, at_ra, at_dec) < radii * np.maximum(radius, size) + margin * zoom
    alike = motion_difference(ra, dec, np.array(motion), at_ra, at_dec, np.array(moving))
    return np.flatnonzero((near & (alike < c.MATCH_MOTION)).any(axis=0)).tolist()
