"""The search of one position in memory, which injections, calibrations and validation share.

It takes the steps of a run through the same functions, and leaves out only the files.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gaiaphase.detect.detection import CutOut, Detection
from gaiaphase.detect.likelihood.last_fit import TileSearch
from gaiaphase.detect.likelihood.p_field import Conditions
from gaiaphase.detect.methods import search_tiles
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.merge import members_of, merge_parts
from gaiaphase.pipeline.plan import Centres
from gaiaphase.pipeline.user_terms import Terms
from gaiaphase.pipeline.work import PartBuilder
from gaiaphase.tables.stars import floats
from gaiaphase.wavelet.backend import BackendName, get_backend


class Found(NamedTuple):
    """What the search of a position gives."""

    candidates: list[Detection]
    """Those of a run, best first. Their `members` are values of `source_id`."""
    conditions: Conditions | None
    """Of the narrowest field, if the likelihood searched it."""


def search_position(
    cut_out: CutOut, ra: float, dec: float, scales: Sequence[int], backend: BackendName = "cpu"
) -> Found:
    """Search a field of each scale, narrowest first, with the last fits and the merge.

    The fields of `cut_out` bring the settings, and their columns must be `Columns`. The last fits
    ask it for fields that reach beyond the first ones.
    """
    plans, parts, conditions = [Centres.single(ra, dec, scale) for scale in scales], [], []
    for plan, scale in zip(plans, scales, strict=True):
        field = cut_out(ra % 360, dec, scale)
        [found] = search_tiles([field], TileSearch(cut_out), get_backend(backend))
        method, own = field.settings.method, Terms(field.terms).parameters
        part = PartBuilder(plan, method, own)
        part.add(part.rows[0], field, found)
        parts.append(part.finish({}))
        conditions.append(found.conditions)
    merged = merge_parts(parts, Centres.join(plans), method, own)
    figures = merged.figures.to_pylist()
    candidates = []
    for row, number in enumerate(merged.candidates["part"].to_pylist()):
        stars = members_of(parts[number], merged, np.array([row]), ["source_id"], method)
        values = {name: np.nan if value is None else value for name, value in figures[row].items()}
        probability = (floats(stars, name) for name in schema.member_figures(method))
        candidates.append(Detection(stars["source_id"].to_numpy(), values, *probability))
    return Found(candidates, conditions[0])
