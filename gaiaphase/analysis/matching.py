"""When a detection is a given dwarf, and when it is significant."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Bools, Floats
from gaiaphase.detect.detection import Detection
from gaiaphase.limits import MAX_P_FIELD, MIN_SIGMA_P, check_range
from gaiaphase.pipeline import schema
from gaiaphase.releases import gaia_release
from gaiaphase.settings import Settings
from gaiaphase.sky.crossmatch import Points
from gaiaphase.sky.projection import PHASE_SPACE

MIN_RADIUS, MAX_RADIUS, MAX_MOTION = 0.1, 0.5, 1.0
"""Tuned by judgement, on no benchmark. A match lies within the first plus the half-light radius and
within the second, in degrees, and its motion differs by less than the third, in mas/yr."""


@dataclass(frozen=True)
class Significance:
    """The cut that a detection must pass. The defaults are those of `select` on a whole sky."""

    min_sigma_w: float | None = None
    """For the paper's method; by default that of the release."""
    min_sigma_p: float = MIN_SIGMA_P
    max_p_field: float = MAX_P_FIELD
    """For the likelihood."""

    def __post_init__(self) -> None:
        check_range("min_sigma_w", self.min_sigma_w or 0, 0, 10_000)
        check_range("min_sigma_p", self.min_sigma_p, -1000, 1000)
        check_range("max_p_field", self.max_p_field, 0, 1)

    def resolved(self, settings: Settings) -> "Significance":
        """The cut that holds in a search with these settings, which makes cuts of its own."""
        usual = gaia_release(settings.release).min_sigma_w
        asked = usual if self.min_sigma_w is None else float(self.min_sigma_w)
        return replace(
            self,
            min_sigma_w=max(asked, settings.detection.peak_threshold),
            max_p_field=min(self.max_p_field, settings.likelihood.max_p_field),
        )

    def passes(self, figures: Mapping[str, float]) -> bool:
        """Whether a detection with these figures is significant."""
        if "p_field" in figures:
            return bool(figures["p_field"] < self.max_p_field)
        high = figures["sigma_w"] > (self.min_sigma_w or 0)
        return bool(high and figures["sigma_p"] > self.min_sigma_p)

    def describe(self, method: str) -> str:
        """The cut as text."""
        if method == "paper":
            return f"sigma_w > {self.min_sigma_w:g} and sigma_p > {self.min_sigma_p:g}"
        return f"p_field < {self.max_p_field:g}"


class Place(NamedTuple):
    """Where a dwarf is, in degrees and mas/yr. An unknown motion is NaN, and matches any."""

    ra: float
    dec: float
    pmra: float
    pmdec: float
    size: float
    """The half-light radius."""

    @property
    def radius(self) -> float:
        """How far away a match may lie. One from a wide field may lie within `size`."""
        return min(MIN_RADIUS + self.size, MAX_RADIUS)

    def offsets(self, found: Sequence[Detection]) -> tuple[Floats, Floats]:
        """How far each detection is in position and in motion."""
        points = Points.of({name: [d.figures[name] for d in found] for name in PHASE_SPACE})
        own = Points.of({name: [getattr(self, name)] for name in PHASE_SPACE})
        return points.separation(own), points.motion_difference(own)

    def matches(self, found: Sequence[Detection]) -> list[Detection]:
        """The detections at this position and motion."""
        apart, motion = self.offsets(found)
        wide = np.array([each.figures.get("scale", 2) > 2 for each in found], dtype=bool)
        near: Bools = (apart < np.maximum(self.radius, self.size * wide)) & ~(motion >= MAX_MOTION)
        return [found[number] for number in np.flatnonzero(near).tolist()]


def best(found: Sequence[Detection], cut: Significance, method: str) -> Detection | None:
    """The strongest of the significant detections, or else of all."""
    score = schema.SCORE[method]
    return max(found, key=lambda d: (cut.passes(d.figures), d.figures[score]), default=None)


def score_names(method: str) -> list[str]:
    """The scores that a detection has with this method."""
    known = schema.figures(method).names
    return [name for name in ("ts", "p_field", "sigma_w", "sigma_p") if name in known]
