"""The likelihood search of fields, and the output columns of what it finds."""

from collections.abc import Iterator, Sequence

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.detection import Detection, describe
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood.figures import expected_members
from gaiaphase.detect.likelihood.objects import Contents, Found
from gaiaphase.detect.likelihood.p_field import Conditions, p_field, ts_at
from gaiaphase.detect.likelihood.preparation import motion_cuts, prepare
from gaiaphase.detect.likelihood.seeds import find_seeds
from gaiaphase.detect.likelihood.streams import Segment, extent, is_stream
from gaiaphase.detect.paper.scores import paper_scores, paper_significance
from gaiaphase.model import constants as c
from gaiaphase.model.background import PreparedField
from gaiaphase.model.gaussians import diagonal
from gaiaphase.model.likelihood import calibrated
from gaiaphase.sky.frames import turned, turned_angle, turned_covariance
from gaiaphase.sky.tiling import HALF_WIDTH_DEG
from gaiaphase.wavelet.backend import CPU, Backend


class Searched:
    """One field's objects and ridges, among the stars inside one of the `motion_cuts`.

    Attributes
    ----------
    found
        The objects that pass the cut on p_field, and whose motion is not left to another search.
    """

    def __init__(self, field: Field, max_pm: float, contents: Contents) -> None:
        self.field, self.max_pm, self.contents = field, max_pm, contents
        self.prepared = contents.background.field
        self.conditions, most = Conditions.of(self.prepared), field.settings.likelihood.max_p_field
        self.found = [
            each
            for each in contents.objects
            if self.chance(each) <= most and self.lists(each.clump.motion)
        ]

    def chance(self, found: Found) -> float:
        """An object's p_field."""
        rules = self.field.settings.likelihood
        return p_field(found.ts, self.conditions, rules, fills_table=found.fills_table)

    def lists(self, motion: Floats) -> bool:
        """Whether a motion is well inside this cut, unless that is the last, and near or beyond the
        one before. The ranges overlap a little, and the reduce merges what is found twice."""
        cuts = [0.0, *motion_cuts(self.field.settings)]
        speed = np.abs(motion).max() * c.BEYOND_CUT * self.max_pm / self.prepared.max_pm
        is_inside = self.max_pm == cuts[-1] or speed < self.max_pm
        return bool(is_inside and speed * c.BEYOND_CUT >= cuts[cuts.index(self.max_pm) - 1])

    def detections(self, backend: Backend) -> dict[int, Detection]:
        """By the numbers of the objects. One with too few members has none."""
        field, detections, centres = self.field, {}, []
        for number, own in enumerate(_members(field, self.found)):
            if len(own) >= field.settings.detection.min_stars:
                found = self.found[number]
                rows = self.prepared.stars.rows[found.stars[own]]
                centre, figures = clump_figures(field, self.prepared, found, rows)
                order, figures["p_field"] = np.argsort(rows), self.chance(found)
                probability = calibrated(found.probability[own][order])
                detections[number] = Detection(rows[order], figures, probability)
                centres.append(centre)
        if detections and not self.prepared.scale.is_wide:
            scores, crowded = paper_scores(field, np.array(centres), backend)
            for detection, score in zip(detections.values(), scores, strict=True):
                detection.figures.update(sigma_w=score, flag_crowded=crowded)
        return detections

    def segments(self) -> list[Detection]:
        """The ridges that are listed as segments of streams."""
        streams = (each for each in self.contents.ridges if is_stream(self.prepared, each))
        listed = [_segment(self.field, self.prepared, each) for each in streams]
        return [
            each
            for each in listed
            if len(each.members) >= self.field.settings.detection.min_stars
            and self.lists(np.array([each.figures["pmra"], each.figures["pmdec"]]))
        ]


def search_each(
    fields: Sequence[Field],
    max_pm: float,
    backend: Backend = CPU,
    *,
    is_last: bool = True,
    is_centred: bool = False,
) -> Iterator[Searched | None]:
    """Search fields among the stars inside a cut on motion. One with too few of them gives None.

    Only a search that `is_last` uses the fields' further terms, and gives its objects their traits.
    The seeds of several fields share one launch on the device.
    """
    for first in range(0, len(fields), backend.fields):
        some = fields[first : first + backend.fields]
        begun = [_begun(field, max_pm, is_last) for field in some]
        backgrounds = [each.background for each in begun if each]
        seeds = find_seeds(backgrounds, backend) if backgrounds else []
        for field in some:
            if contents := begun.pop(0):
                contents.is_centred = is_centred
                contents.search(seeds.pop(0), backend)
            yield Searched(field, max_pm, contents) if contents else None


def _begun(field: Field, max_pm: float, is_last: bool) -> Contents | None:
    if (prepared := prepare(field, max_pm)) is None:
        return None
    rules = field.settings.likelihood
    least_ts = max(ts_at(rules.max_p_field, Conditions.of(prepared), rules), c.KEPT_TS)
    return Contents.begin(prepared, least_ts, field.terms if is_last else (), with_traits=is_last)


def search_likelihood(fields: Sequence[Field], backend: Backend = CPU) -> list[list[Detection]]:
    """The detections of fields that are not empty, best first, each as its own field fits it."""
    results: list[list[Detection]] = [[] for _ in fields]
    for max_pm in motion_cuts(fields[0].settings):
        for own, searched in zip(results, search_each(fields, max_pm, backend), strict=True):
            own += searched.detections(backend).values() if searched else []
    return [sorted(own, key=lambda each: -each.figures["ts"]) for own in results]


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
        likely = np.count_nonzero(calibrated(each.probability[own]) >= floor)
        lists.append(own[: max(likely, fewest)])
    return lists


def clump_figures(
    field: Field, prepared: PreparedField, found: Found, rows: Ints
) -> tuple[Floats, dict[str, float]]:
    """An object's centre, scaled like the field's points, and its figures along east and north."""
    clump, errors, max_pm = found.clump, found.errors, field.settings.cuts.max_pm
    zoom, (_, _, back) = prepared.scale.zoom, prepared.on_sky(clump.x, clump.y)
    motion = turned(clump.motion.ravel(), back) / max_pm
    centre = np.array([*clump.position.ravel() / HALF_WIDTH_DEG, *motion])
    ra_error, dec_error = np.sqrt(diagonal(turned_covariance(errors.position_covariance, back)))
    statistical = diagonal(turned_covariance(errors.motion_covariance, back))
    pmra_error, pmdec_error = pm_errors = np.sqrt(statistical + prepared.survey.pm_systematic**2)

    # The ellipses that are reported hold about 90% of the members, on the sky and in motion.
    stretch = np.sqrt(1 + clump.plus**2 + clump.cross**2) + np.array([1, -1]) * clump.plus
    on_sky = c.EXTENT * clump.radius * np.sqrt(stretch) / HALF_WIDTH_DEG
    scatter = np.sqrt(np.mean((field.points[rows, 2:] - motion) ** 2, axis=0))
    in_motion = 2 * np.maximum(scatter, c.EXTENT * pm_errors / max_pm)
    r_half, at_edge = 60 * zoom * clump.major, np.abs(centre).max() > c.SEARCHED_SHARE
    sigma_p = np.nan if prepared.scale.is_wide else paper_significance(field, centre, on_sky / 2)
    return centre, describe(field, np.sort(rows), centre, np.array([*on_sky, *in_motion])) | {
        "ts": found.ts,
        "scale": field.scale,
        "sigma_w": np.nan,
        "sigma_p": sigma_p,
        "flag_crowded": False,
        "n_members": expected_members(clump, found.probability),
        "ra_error": ra_error * zoom,
        "dec_error": dec_error * zoom,
        "pmra_error": pmra_error,
        "pmdec_error": pmdec_error,
        "r_half": r_half,
        "r_half_error": r_half * errors.log_radius_error,
        **found.traits,
        "position_angle": float(turned_angle(found.traits["position_angle"], back) % 180),
        "flag_edge": bool(at_edge or not prepared.grid.covers(*clump.position)),
    }


def _segment(field: Field, prepared: PreparedField, segment: Segment) -> Detection:
    ridge, p, zoom = segment.ridge, segment.probability, prepared.scale.zoom
    along, length = extent(prepared, segment)
    middle = ridge.place(np.array([along]), np.zeros(1))
    ra, dec, back = prepared.on_sky(*middle.ravel())
    turns, angle = divmod(90 - np.degrees(ridge.angle + back), 180)
    pmra, pmdec = turned(ridge.motion_at(middle).ravel(), back)
    pmra_gradient, pmdec_gradient = turned(ridge.gradient.ravel(), back) / zoom * (-1) ** int(turns)
    members = np.flatnonzero(p >= field.settings.likelihood.min_probability)
    figures = {
        "ra": float(ra),
        "dec": float(dec),
        "pmra": pmra,
        "pmdec": pmdec,
        "pmra_gradient": pmra_gradient,
        "pmdec_gradient": pmdec_gradient,
        "position_angle": angle,
        "width": ridge.width * zoom,
        "length": length * zoom,
        "distance": segment.distance,
        "n_members": p.sum(),
        "n_stars": len(members),
        "ts": segment.ts,
        "scale": field.scale,
    }
    order = np.argsort(rows := prepared.stars.rows[segment.stars[members]])
    return Detection(rows[order], figures, p[members][order])
