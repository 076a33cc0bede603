"""The likelihood search of fields, and the figures of its detections."""

from collections.abc import Sequence

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.detection import Detection, describe
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood.calibration import Conditions, p_field
from gaiaphase.detect.likelihood.model import Scene
from gaiaphase.detect.likelihood.objects import Found, find_objects
from gaiaphase.detect.likelihood.paper_score import paper_scores, paper_significance
from gaiaphase.detect.likelihood.stars import axis_turn, turned, turned_covariance
from gaiaphase.detect.paper.search import Lap
from gaiaphase.sky.projection import deproject
from gaiaphase.sky.tiling import HALF_WIDTH_DEG
from gaiaphase.stellar.survey import survey
from gaiaphase.wavelet.backend import CPU, Backend

EXTENT = 3.0
"""r_x and r_y, in half-light radii: they then hold nine tenths of the stars."""


def search_likelihood(
    fields: Sequence[Field], backend: Backend = CPU, lap: Lap = str
) -> list[list[Detection]]:
    """The detections of fields that are not empty, best first."""
    return [_search(field, backend, lap) for field in fields]


def _search(field: Field, backend: Backend, lap: Lap) -> list[Detection]:
    rules, scene = field.settings.likelihood, Scene.of(field)
    lap("prepare")
    found, conditions = find_objects(scene, backend, lap), Conditions.of(scene)
    chances = [p_field(each.ts, conditions, rules.calibration) for each in found]
    chances = [chance for chance in chances if chance <= rules.max_p_field]
    found = found[: len(chances)]
    detections, centres = [], []
    for each, chance, members in zip(found, chances, _members(field, found), strict=True):
        if len(members) >= field.settings.detection.min_stars:
            stars = each.stars[members]
            centre, figures = _figures(field, scene, each, stars)
            order = np.argsort(scene.stars.order[stars])
            rows, probability = scene.stars.order[stars][order], each.probability[members][order]
            detections.append(Detection(rows, figures | {"p_field": chance}, probability))
            centres.append(centre)
    if detections:
        scores, crowded = paper_scores(field, np.array(centres), backend)
        for detection, score in zip(detections, scores, strict=True):
            detection.figures.update(sigma_w=score, flag_crowded=crowded)
    lap("members")
    return detections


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
        own = np.flatnonzero(3 * each.probability > 2 * total[each.stars])
        own = own[np.argsort(-each.probability[own], kind="stable")]
        lists.append(own[: max(np.count_nonzero(each.probability[own] >= floor), fewest)])
    return lists


def _figures(
    field: Field, scene: Scene, found: Found, stars: Ints
) -> tuple[Floats, dict[str, float]]:
    """The centre of an object, scaled like the field's points, and its figures."""
    clump, measures, max_pm = found.clump, found.measures, scene.max_pm
    position = clump.position[:, 0]
    x, y = np.radians(position)
    back = -axis_turn(*deproject(x, y, field.ra, field.dec), field.ra, field.dec)
    centre = np.array([*position / HALF_WIDTH_DEG, *turned(clump.motion[:, 0], back) / max_pm])
    ra_error, dec_error = np.sqrt(turned_covariance(measures.position_covariance, back)[::2])
    # Where the release is not known, the larger systematic error is the safe one.
    floor = survey(field.settings.release or "dr2").pm_systematic
    pm_errors = np.sqrt(turned_covariance(measures.motion_covariance, back)[::2] + floor**2)

    members = np.sort(scene.stars.order[stars])
    on_sky = EXTENT * np.sqrt(clump.shape[[2, 0], 0]) * clump.size**2 / HALF_WIDTH_DEG
    scatter = np.sqrt(np.mean((field.points[scene.stars.order[stars], 2:] - centre[2:]) ** 2, 0))
    in_motion = np.maximum(2 * scatter, 6 * pm_errors / max_pm)
    r_half = 60 * float(clump.major[0])
    return centre, describe(field, members, centre, np.array([*on_sky, *in_motion])) | {
        "ts": found.ts,
        "sigma_p": paper_significance(field, centre, on_sky / 2),
        "n_members": float(clump.count[0]),
        "ra_error": float(ra_error),
        "dec_error": float(dec_error),
        "pmra_error": float(pm_errors[0]),
        "pmdec_error": float(pm_errors[1]),
        "r_half": r_half,
        "r_half_error": r_half * measures.size_error,
        "distance": measures.distance,
        "distance_error": measures.distance_error,
        "flag_edge": bool(
            np.abs(centre[:2]).max() > field.searched_half_width
            or np.abs(centre[2:]).max() > field.searched_half_width
            or not scene.surface.covers(*clump.position)[0]
        ),
    }
