"""The likelihood search of fields, and the figures of its detections."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.detection import Detection, Lap, describe
from gaiaphase.detect.field import Field
from gaiaphase.detect.gaussians import diagonal
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.background import PreparedField
from gaiaphase.detect.likelihood.objects import Found, Opening, contents_from, open_fields
from gaiaphase.detect.likelihood.p_field import Conditions, p_field, ts_at
from gaiaphase.detect.likelihood.signal import Clumps
from gaiaphase.detect.likelihood.terms import calibrated
from gaiaphase.detect.paper.scores import paper_scores, paper_significance
from gaiaphase.releases import gaia_release
from gaiaphase.sky.frames import axis_turn, turned, turned_angle, turned_covariance
from gaiaphase.sky.projection import deproject
from gaiaphase.sky.tiling import HALF_WIDTH_DEG
from gaiaphase.wavelet.backend import CPU, Backend


class Searched:
    """One field's objects up to the cut on p_field, with those chances, and its bands."""

    def __init__(
        self,
        field: Field,
        backend: Backend,
        lap: Lap = str,
        starts: Clumps | None = None,
        opening: Opening | None = None,
    ) -> None:
        opening = opening or _opened([field], backend, lap, describe=True)[0]
        self.field, self.prepared, rules = field, opening.first.field, field.settings.likelihood
        self.conditions = Conditions.of(self.prepared)
        least = ts_at(rules.max_p_field, self.conditions, rules)
        found, self.bands, *_ = contents_from(opening, backend, lap, starts, least)
        chances = [
            p_field(each.ts, self.conditions, rules, fills_table=each.fills_table) for each in found
        ]
        self.chances = [chance for chance in chances if chance <= rules.max_p_field]
        self.found = found[: len(self.chances)]

    def detections(self, chosen: Iterable[int], backend: Backend) -> dict[int, Detection]:
        """Those of some objects, by their number. One with too few members has none."""
        field, members = self.field, _members(self.field, self.found)
        detections, centres = {}, []
        for number in chosen:
            each, own = self.found[number], members[number]
            if len(own) >= field.settings.detection.min_stars:
                rows = self.prepared.stars.order[each.stars[own]]
                centre, figures = clump_figures(field, self.prepared, each, rows)
                order, figures["p_field"] = np.argsort(rows), self.chances[number]
                detections[number] = Detection(
                    rows[order], figures, calibrated(each.probability[own][order])
                )
                centres.append(centre)
        if detections and field.zoom == 1:
            scores, crowded = paper_scores(field, np.array(centres), backend)
            for detection, score in zip(detections.values(), scores, strict=True):
                detection.figures.update(sigma_w=score, flag_crowded=crowded)
        return detections


def _opened(
    fields: Sequence[Field], backend: Backend, lap: Lap, *, describe: bool
) -> list[Opening]:
    prepared = list(map(PreparedField, fields))
    lap("prepare")
    return open_fields(prepared, backend, lap, describe=describe)


def search_each(
    fields: Sequence[Field], backend: Backend, lap: Lap = str, *, describe: bool = True
) -> Iterator[Searched]:
    """Search fields that are not empty, whose seeds share a launch. It holds on to no result."""
    for start in range(0, len(fields), backend.fields):
        openings = _opened(
            some := fields[start : start + backend.fields], backend, lap, describe=describe
        )
        for field in some:
            yield Searched(field, backend, lap, opening=openings.pop(0))


def search_likelihood(
    fields: Sequence[Field], backend: Backend = CPU, lap: Lap = str
) -> list[list[Detection]]:
    """The detections of fields that are not empty, best first, each as its own field fits it."""
    results = []
    for searched in search_each(fields, backend, lap):
        results.append(list(searched.detections(range(len(searched.found)), backend).values()))
        lap("members")
    return results


def _members(field: Field, found: list[Found]) -> list[Ints]:
    """For each object, which of its possible stars are listed. No star is listed twice.

    The reduce joins detections that share a star, so a star that is torn between two objects is
    given to neither. An object whose stars are all in doubt still lists its likeliest few.
    """
    floor, fewest = field.settings.likelihood.min_probability, field.settings.detection.min_stars
    total = np.zeros(len(field))
    for each in found:
        total[each.stars] += each.probability
    lists = []
    for each in found:
        own = np.flatnonzero(each.probability > c.SOLE_OWNER * total[each.stars])
        own = own[np.argsort(-each.probability[own], kind="stable")]
        lists.append(
            own[: max(np.count_nonzero(calibrated(each.probability[own]) >= floor), fewest)]
        )
    return lists


def clump_figures(
    field: Field, prepared: PreparedField, found: Found, rows: Ints
) -> tuple[Floats, dict[str, float]]:
    """An object's centre, scaled like the field's points, and its figures along east and north."""
    clump, errors, max_pm = found.clump, found.errors, prepared.max_pm
    position = clump.position.ravel()
    x, y = np.radians(position * field.zoom)
    back = -axis_turn(*deproject(x, y, field.ra, field.dec), field.ra, field.dec)
    motion = turned(clump.motion.ravel(), back) / max_pm
    centre = np.array([*position / HALF_WIDTH_DEG, *motion])
    ra_error, dec_error = np.sqrt(diagonal(turned_covariance(errors.position_covariance, back)))
    systematic = gaia_release(field.settings.release).pm_systematic
    pm_errors = np.sqrt(diagonal(turned_covariance(errors.motion_covariance, back)) + systematic**2)
    xx, _, yy = clump.shape.ravel()
    on_sky = c.EXTENT * np.sqrt([yy, xx]) * clump.radius**2 / HALF_WIDTH_DEG
    _, motions = np.split(field.points[rows], 2, axis=1)
    scatter = np.sqrt(np.mean((motions - motion) ** 2, axis=0))
    in_motion = np.maximum(c.MOTION_EXTENT * scatter, c.MOTION_EXTENT_ERRORS * pm_errors / max_pm)
    r_half, at_edge = (
        60 * field.zoom * clump.major.item(),
        np.abs(centre).max() > field.searched_half_width,
    )
    return centre, describe(field, np.sort(rows), centre, np.array([*on_sky, *in_motion])) | {
        "ts": found.ts,
        "scale": field.scale,
        "sigma_w": np.nan,
        "sigma_p": np.nan if field.zoom > 1 else paper_significance(field, centre, on_sky / 2),
        "flag_crowded": False,
        "n_members": clump.richness.item(),
        "ra_error": ra_error * field.zoom,
        "dec_error": dec_error * field.zoom,
        **dict(zip(("pmra_error", "pmdec_error"), pm_errors, strict=True)),
        "r_half": r_half,
        "r_half_error": r_half * errors.log_radius_error,
        **errors.traits,
        "position_angle": float(turned_angle(errors.traits["position_angle"], back) % 180),
        "flag_edge": bool(at_edge or not prepared.grid.covers(*clump.position)),
    }
