"""The field without the dwarf, fitted to weighted stars.

    b = Σ(x, y) × b(G, colour) × b(μ, ϖ, flags | G, colour)

The factors come from `sky_grid`, `photometry` and `mixture`. As in Pace & Li 2019, all are learnt
from the field's own stars.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.data import prepare
from gaiaphase.detect.likelihood.dust import deredden
from gaiaphase.detect.likelihood.mixture import FieldMixture
from gaiaphase.detect.likelihood.photometry import Diagram, Templates
from gaiaphase.detect.likelihood.sky_grid import SkyGrid
from gaiaphase.sky.tiling import HALF_WIDTH_DEG
from gaiaphase.stellar.motion import solar_reflex


class PreparedField:
    """What is known of a field that is not empty, before anything is fitted.

    Attributes
    ----------
    density
        The map of all its stars.
    reflex
        The motion, in mas/yr, of something at rest in the Galaxy 1 kpc away.
    searched
        How far from the middle clumps are looked for, in degrees.
    """

    def __init__(self, field: Field) -> None:
        stars = prepare(field)
        self.grid = SkyGrid.around(stars.position)
        self.density = self.grid.density(np.ones(len(stars)))
        self.stars, self.reddening = deredden(stars, self.grid, self.density)
        self.diagram, self.max_pm = Diagram(self.stars, self.reddening), field.settings.cuts.max_pm
        self.reflex = np.array(solar_reflex(field.ra, field.dec, 1.0))
        self.searched = field.searched_half_width * HALF_WIDTH_DEG


@dataclass(frozen=True)
class Background:
    """The background of a field. Objects that were found before count as part of it."""

    field: PreparedField
    mixture: FieldMixture
    density: Floats
    """Σ: stars per square degree, on the field's grid."""
    templates: Templates
    weights: Floats
    """Each star's chance of belonging to no object, not even the one being fitted."""
    unclaimed: Floats
    """Its chance of belonging to no object that was found before."""
    odds: Floats
    """The factors of u/b that do not depend on the clump: all but position, motion and template."""

    @classmethod
    def fit(
        cls,
        field: PreparedField,
        weights: Floats,
        unclaimed: Floats,
        start: FieldMixture | None = None,
        density: Floats | None = None,
    ) -> Self:
        """Fit it; from an earlier mixture, or with a given map, if there is one."""
        stars, steps = field.stars, c.LATER_STEPS if start else c.FIRST_STEPS
        start = start or FieldMixture.start(stars, weights, field.max_pm)
        mixture, templates = start.fitted(stars, weights, steps), field.diagram.templates(weights)
        density = field.grid.density(weights) if density is None else density
        odds = mixture.odds(stars) * unclaimed / field.grid.at_stars(density)
        return cls(field, mixture, density, templates, weights, unclaimed, odds)

    def with_object(self, probability: Floats) -> Self:
        """The same, with one more object: b ← b / (1 − p) at each star."""
        left = 1 - probability
        return replace(self, unclaimed=self.unclaimed * left, odds=self.odds * left)
