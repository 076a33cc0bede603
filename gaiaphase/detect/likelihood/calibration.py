"""From ts to p_field, the chance that a like field with no dwarf gives as high a ts."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Self

import numpy as np

from gaiaphase.detect.likelihood.model import Scene
from gaiaphase.settings import Calibration
from gaiaphase.sky.tiling import HALF_WIDTH_DEG

LEAST_SHARE = 0.05
"""However small a cone, chance has the tries that it would in this share of a field."""
SHARE_POWER = 0.65
"""False alarms fall more slowly than the area, as measured on scrambled cones of 0.5°."""


@dataclass(frozen=True)
class Conditions:
    """What the false alarms of a field depend on."""

    columns: str
    stars: float
    """In a whole field of the same density."""
    share: float
    """Of a whole field's false alarms, for the part of the searched area that is covered."""

    @classmethod
    def of(cls, scene: Scene) -> Self:
        surface = scene.surface
        stars = len(scene.stars) * (2 * HALF_WIDTH_DEG) ** 2 / surface.area()
        share = surface.area(scene.searched) / (2 * scene.searched) ** 2
        return cls(scene.stars.columns, stars, max(share, LEAST_SHARE) ** SHARE_POWER)


@cache
def built_in() -> Calibration:
    """The calibration that comes with the package."""
    return Calibration.model_validate_json((files(__package__) / "calibration.json").read_bytes())


def p_field(ts: float, conditions: Conditions, calibration: Calibration | None = None) -> float:
    """The chance of so high a ts. The built-in tails serve for columns that others lack."""
    tail = (calibration or built_in()).tails.get(conditions.columns)
    tail = tail or built_in().tails[conditions.columns]
    location, scale = (
        np.interp(np.log(conditions.stars), np.log(tail.stars), values)
        for values in (tail.location, tail.scale)
    )
    expected = conditions.share * np.exp(np.clip((location - ts) / scale, -690, 50))
    return float(-np.expm1(-expected))
