"""The field without the object, fitted to weighted stars.

    b = Σ(x, y | G) × b(G, colour) × b(μ, ϖ, flags | G, colour)

The factors come from `sky_grid`, `diagram` and `mixture`. As in Pace & Li 2019, all of them are
learnt from the field's own stars.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gaiaphase.arrays import Floats, quantiles
from gaiaphase.model import constants as c
from gaiaphase.model.diagram import Diagram, Templates
from gaiaphase.model.dust import deredden
from gaiaphase.model.kernels.maps import at_nodes, counts_by_node
from gaiaphase.model.mixture import FieldMixture
from gaiaphase.model.scales import Scale
from gaiaphase.model.sky_grid import SkyGrid
from gaiaphase.model.stars import Stars
from gaiaphase.sky.frames import axis_turn
from gaiaphase.sky.projection import deproject
from gaiaphase.sky.tiling import HALF_WIDTH_DEG
from gaiaphase.stellar.motion import solar_reflex
from gaiaphase.stellar.survey import Survey


class PreparedField:
    """What is known of a field that is not empty, before anything is fitted.

    Attributes
    ----------
    ra, dec
        Its centre.
    max_pm
        The cut on each axis of the motion that its stars have passed, in mas/yr.
    density
        The map of all its stars.
    magnitude_nodes
        The magnitudes between which the background is interpolated.
    reflex
        The motion, in mas/yr, of something that is at rest in the Galaxy 1 kpc away.
    searched
        How far from the middle clumps are looked for.
    is_crowded, is_uneven
        Whether it has so many stars that slight gradients show in it; and whether it is that or
        wide.
    """

    searched = c.SEARCHED_SHARE * HALF_WIDTH_DEG

    def __init__(
        self, stars: Stars, ra: float, dec: float, scale: Scale, max_pm: float, survey: Survey
    ) -> None:
        self.ra, self.dec, self.scale, self.max_pm, self.survey = ra, dec, scale, max_pm, survey
        grid = SkyGrid.around(stars.position)
        self.density = grid.density(np.ones(len(stars)))
        self.stars, self.grid, self.reddening = deredden(stars, grid, scale, survey)
        self.magnitude_nodes = np.unique(quantiles(self.stars.magnitude, c.MAGNITUDE_NODES))
        self.diagram = Diagram(self.stars, self.reddening, survey)
        self.reflex = np.array(solar_reflex(ra, dec, 1.0))
        self.is_crowded = len(self.stars) > c.CROWDED_STARS
        self.is_uneven = scale.is_wide or self.is_crowded

    def on_sky(self, x: Floats | float, y: Floats | float) -> tuple[Floats, Floats, Floats]:
        """RA and Dec of a position, and the angle that turns the field's axes to east and north."""
        east, north = np.radians(np.array([x, y])) * self.scale.zoom
        ra, dec = deproject(east, north, self.ra, self.dec)
        return ra, dec, -axis_turn(ra, dec, self.ra, self.dec)


@dataclass(frozen=True)
class Background:
    """The background of a field. Objects that were found before count as part of it."""

    field: PreparedField
    mixture: FieldMixture
    density: Floats
    """Σ: stars per square field unit, on the field's grid."""
    local_density: Floats
    """Σ(x, y | G) at each star."""
    templates: Templates
    weights: Floats
    """Each star's chance of belonging to no object, not even to the one that is being fitted."""
    unclaimed: Floats
    """Each star's chance of belonging to no object that was found before."""
    odds: Floats
    """The factors of u/b that are the same for every clump, which the search's kernels start
    from."""

    @classmethod
    def fit(
        cls,
        field: PreparedField,
        weights: Floats,
        unclaimed: Floats,
        start: FieldMixture | None = None,
        density: Floats | None = None,
    ) -> Self:
        """Fit it, from an earlier mixture or with a given map if there is one."""
        steps = c.LATER_STEPS if start else c.MOST_STEPS
        start = start or FieldMixture.start(
            field.stars, weights, field.magnitude_nodes, field.max_pm, tilted=field.is_uneven
        )
        mixture, templates = start.fitted(weights, steps), field.diagram.templates(weights)
        if density is None:
            density = field.grid.density(weights)
            local = _by_magnitude(field, weights, density)
        else:
            local = field.grid.at_stars(density)
        motion, parallax_ratio = mixture.densities()
        odds = parallax_ratio * unclaimed / (motion * local)
        return cls(field, mixture, density, local, templates, weights, unclaimed, odds)

    @property
    def stars(self) -> Stars:
        """Those of the field."""
        return self.field.stars

    @property
    def unexplained(self) -> Floats:
        """1 − p, for the clump that is being fitted."""
        return np.minimum(self.weights / np.maximum(self.unclaimed, 1e-9), 1)

    def without(self, probability: Floats) -> Self:
        """Fitted again, with the members of the object that is being fitted left out."""
        weights, density = self.unclaimed * (1 - probability), None
        if probability.sum() > max(self.unclaimed.sum() / 2, c.RICH):
            # Where most stars are members, a map would follow the object and take its stars.
            density = self.field.grid.flat_density(weights)
        return self.fit(self.field, weights, self.unclaimed, self.mixture, density)

    def with_object(self, probability: Floats) -> Self:
        """The same with one more object in it: b ← b / (1 − p) at each star."""
        left = 1 - probability
        return replace(self, unclaimed=self.unclaimed * left, odds=self.odds * left)


def _by_magnitude(field: PreparedField, weights: Floats, density: Floats) -> Floats:
    """Σ at each star, from a map of the stars that are about as bright, over their share of all.

    Dust and shallow scans take the faint stars from a place, and leave the bright ones.
    """
    grid, total = field.grid, np.vdot(density, field.grid.covered)
    stars = grid.cells, field.stars.magnitude, field.magnitude_nodes
    maps = counts_by_node(*stars, weights, density.size)
    for own in maps[:-1]:
        alike = grid.mapped(own.reshape(density.shape), density)
        own[:] = alike.ravel() * (total / np.vdot(alike, grid.covered))
    return at_nodes(*stars, maps)
