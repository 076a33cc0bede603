"""The field without the dwarf: the three parts of the background, fitted to weighted stars."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood.dust import Dust, evened
from gaiaphase.detect.likelihood.photometry import Diagram, Templates
from gaiaphase.detect.likelihood.populations import Populations
from gaiaphase.detect.likelihood.stars import Stars, prepare
from gaiaphase.detect.likelihood.surface import Surface
from gaiaphase.sky.tiling import HALF_WIDTH_DEG
from gaiaphase.stellar.motion import solar_reflex

FIRST_STEPS, LATER_STEPS = 12, 2


@dataclass(frozen=True)
class Scene:
    """What is known of a field before anything is fitted."""

    stars: Stars
    surface: Surface
    density: Floats
    """The map of all the stars."""
    dust: Dust
    diagram: Diagram
    max_pm: float
    reflex: Floats
    """The motion, in mas/yr, of something at rest in the Galaxy 1 kpc away."""
    searched: float
    """How far from the middle clumps are looked for, in degrees."""

    @classmethod
    def of(cls, field: Field) -> Self:
        """The scene of a field that is not empty."""
        stars = prepare(field)
        surface = Surface.around(stars.position)
        density = surface.density(np.ones(len(stars)))
        stars, dust = evened(stars, surface, density)
        return cls(
            stars,
            surface,
            density,
            dust,
            Diagram(stars, dust),
            field.settings.cuts.max_pm,
            np.array(solar_reflex(field.ra, field.dec, 1.0)),
            field.searched_half_width * HALF_WIDTH_DEG,
        )


@dataclass(frozen=True)
class Model:
    """The background of a scene."""

    scene: Scene
    populations: Populations
    density: Floats
    """Stars per square degree, on the grid of the surface."""
    templates: Templates
    weights: Floats
    """Each star's chance of belonging to this background."""
    free: Floats
    """Its chance of not belonging to an object that was found before."""
    odds: Floats
    """Times a template's ratio and a dwarf's stars per deg² and (mas/yr)², the odds of membership.

    Objects that were found before count as background here.
    """

    @classmethod
    def fit(
        cls,
        scene: Scene,
        weights: Floats,
        free: Floats,
        start: Populations | None = None,
        density: Floats | None = None,
    ) -> Self:
        """Fit the background.

        Parameters
        ----------
        weights
            Each star's chance of belonging to no object, not even the one being fitted.
        free
            Its chance of belonging to the background and not to an object found before.
        start, density
            An earlier mixture to go on from, and a map to use in place of a fitted one.
        """
        stars, steps = scene.stars, LATER_STEPS if start else FIRST_STEPS
        start = start or Populations.start(stars, weights, scene.max_pm)
        populations = start.fitted(stars, weights, steps)
        if density is None:
            density = scene.surface.density(weights)
        odds = populations.odds(stars) * free / density.ravel()[scene.surface.cells]
        templates = scene.diagram.templates(weights)
        return cls(scene, populations, density, templates, weights, free, odds)

    def beside(self, probability: Floats) -> Self:
        """The same background, with one more object to which the stars may belong."""
        return replace(self, free=self.free * (1 - probability), odds=self.odds * (1 - probability))

    def with_template(self, ratio: Floats, modulus: float) -> Self:
        """The same background, for a dwarf whose ratio in each cell of the diagram is known."""
        table = ratio.astype(np.float32)[:, None]
        own = Templates(np.ones(1), np.array([modulus]), table, self.templates.cells)
        return replace(self, templates=own)
