"""The search of Darragh-Ford et al. 2021, on the fast filter."""

from collections.abc import Sequence

import numpy as np

from gaiaphase.detect.detection import Detection, describe
from gaiaphase.detect.field import Field
from gaiaphase.detect.members import inside_ellipses, join_groups
from gaiaphase.detect.paper.background import RandomField, fit_background
from gaiaphase.wavelet.backend import CPU, Backend
from gaiaphase.wavelet.fast import fast_filter
from gaiaphase.wavelet.labelling import Regions
from gaiaphase.wavelet.operators import searched_range
from gaiaphase.wavelet.regions import refine, whole_cubes
from gaiaphase.wavelet.screen import screen_for


def find_regions(
    fields: Sequence[Field], backend: Backend = CPU
) -> list[tuple[RandomField, Regions]]:
    """Each field's background, and its regions with a peak above the threshold, highest first."""
    settings = fields[0].settings
    rules, fast = settings.detection, fast_filter(settings.filter, backend)
    cells, coverages = [field.cells() for field in fields], [field.coverage for field in fields]
    backgrounds = [fit_background(*pair, settings) for pair in zip(cells, coverages, strict=True)]
    region_level = np.array([each.level(rules.region_threshold) for each in backgrounds])
    peak_level = np.array([each.level(rules.peak_threshold) for each in backgrounds])
    prepared = fast.prepare(cells)
    if rules.screen and (screen := screen_for(fast)):
        boxes = screen.boxes(prepared, region_level, peak_level)
    else:
        boxes = whole_cubes(len(fields), *searched_range(fast.bins))
    regions = refine(fast, prepared, boxes, region_level, peak_level)
    return list(zip(backgrounds, regions, strict=True))


def search_paper(fields: Sequence[Field], backend: Backend = CPU) -> list[list[Detection]]:
    """The detections of fields that share their settings and are not empty, best first."""
    found = find_regions(fields, backend)
    return [_detect(field, *pair) for field, pair in zip(fields, found, strict=True)]


def _detect(field: Field, background: RandomField, regions: Regions) -> list[Detection]:
    rules, bins = field.settings.detection, field.settings.filter.bins
    centres = (regions.mean + 0.5) * (2 / bins) - 1
    radii = regions.std * (rules.ellipse_scale * 2 / bins)
    groups = inside_ellipses(field.points, centres, radii)
    first, last = searched_range(bins)
    at_edge = ((regions.low == first) | (regions.high == last)).any(axis=1)
    # Rounded, so that the last bits of a sum cannot change the order of candidates.
    scores = background.score(regions.peak).round(5)
    detections = []
    for strongest, members in join_groups(groups):
        if len(members) >= rules.min_stars:
            centre = np.median(field.points[groups[strongest]], axis=0)
            figures = describe(field, members, centre, radii[strongest]) | {
                "sigma_w": scores[strongest],
                "flag_edge": at_edge[strongest],
                "flag_crowded": background.crowded,
            }
            detections.append(Detection(members, figures))
    return detections
