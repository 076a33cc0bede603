"""The field without the dwarf, fitted to weighted stars.

    b = Σ(x, y | G) × b(G, colour) × b(μ, ϖ, flags | G, colour)

The factors come from `sky_grid`, `photometry` and `mixture`. As in Pace & Li 2019, all are learnt
from the field's own stars.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gaiaphase.arrays import Floats, Ints, quantiles
from gaiaphase.compiled import record
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.data import prepare
from gaiaphase.detect.likelihood.dust import deredden
from gaiaphase.detect.likelihood.loops.clump_loops import Surroundings
from gaiaphase.detect.likelihood.loops.map_loops import at_nodes, counts_by_node
from gaiaphase.detect.likelihood.loops.ratio_loops import motion_ratios, moving_with
from gaiaphase.detect.likelihood.mixture import FieldMixture
from gaiaphase.detect.likelihood.photometry import Diagram, Templates
from gaiaphase.detect.likelihood.signal import sampled_points
from gaiaphase.detect.likelihood.sky_grid import SkyGrid
from gaiaphase.sky.frames import axis_turn
from gaiaphase.sky.projection import deproject
from gaiaphase.sky.tiling import HALF_WIDTH_DEG, half_width
from gaiaphase.stellar.motion import KM_S, solar_reflex
from gaiaphase.stellar.population import kiloparsecs
from gaiaphase.stellar.survey import survey


class PreparedField:
    """What is known of a field that is not empty, before anything is fitted.

    Attributes
    ----------
    density
        The map of all its stars.
    reflex
        The motion, in mas/yr, of something at rest in the Galaxy 1 kpc away.
    searched
        How far from the middle clumps are looked for.
    scale, zoom
        Its width in degrees, and the degrees in a unit of position.
    is_crowded, is_uneven
        Whether it has so many stars, or that or such a width, that slight gradients show in it.
    even_pm
        In a wide field, the motion along its axes up to which the cut is the same all over it;
        infinite if that hardly turns.
    usual_radius
        The middle of the prior on a clump's radius.
    """

    def __init__(self, field: Field) -> None:
        stars = prepare(field)
        self.grid = SkyGrid.around(stars.position)
        self.density = self.grid.density(np.ones(len(stars)))
        dereddened = deredden(stars, self.grid, self.density, wide=field.zoom > 1)
        self.stars, self.grid, self.reddening = dereddened
        self.diagram, self.max_pm = Diagram(self.stars, self.reddening), field.settings.cuts.max_pm
        self.reflex = np.array(solar_reflex(field.ra, field.dec, 1.0))
        self.searched = field.searched_half_width * HALF_WIDTH_DEG
        self.scale, self.zoom, self.survey = field.scale, field.zoom, survey(field.settings.release)
        self.is_crowded = len(self.stars) > c.CROWDED_STARS
        self.is_uneven = field.zoom > 1 or self.is_crowded
        self.usual_radius = c.RADIUS if field.zoom == 1 else c.WIDE_RADIUS
        self.even_pm = _even_cut(field) if field.zoom > 1 else np.inf

    @cached_property
    def error_excess(self) -> Floats:
        """ln(trace C / σ²(G)) of each star. Only the shape of σ matters, so any release serves."""
        stars = self.stars
        usual = survey("dr3").parallax_error(stars.magnitude) if stars.has_g else 1.0
        return np.asarray(np.log((stars.covariance[0] + stars.covariance[2]) / usual**2))

    @cached_property
    def depth_nodes(self) -> Floats:
        """The magnitudes that have a map of their own."""
        return np.unique(quantiles(self.stars.magnitude, c.DEPTH_NODES))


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
        start = start or FieldMixture.start(stars, weights, field.max_pm, tilted=field.is_uneven)
        mixture, templates = start.fitted(weights, steps), field.diagram.templates(weights)
        if density is None:
            local = _by_magnitude(field, weights, density := field.grid.density(weights))
        else:
            local = field.grid.at_stars(density)
        odds = mixture.odds() * unclaimed / local
        return cls(field, mixture, density, templates, weights, unclaimed, odds)

    @cached_property
    def surroundings(self) -> Surroundings:
        """The same for the compiled loops."""
        field, stars, templates = self.field, self.field.stars, self.templates
        near = 1 / kiloparsecs(templates.modulus)
        orbits = np.array([templates.prior, near, (near / KM_S) ** 2])
        of_stars = stars.position, stars.motion, stars.covariance, self.odds, templates.cells
        of_field = field.grid.bordered, field.grid.frame, field.reflex, float(field.max_pm)
        ample = (
            np.sqrt(c.CROWDED_STARS / (np.pi * self.density.mean())) if field.is_crowded else np.inf
        )
        lengths = field.usual_radius, self.least_reach, ample, HALF_WIDTH_DEG
        points = sampled_points(c.FEW_POINTS), sampled_points(c.MANY_POINTS)
        return Surroundings(*of_stars, templates.ratio, orbits, *of_field, *lengths, *points)

    @property
    def least_reach(self) -> float:
        """The least radius of the disc that a clump is fitted in."""
        return min(c.MIN_REACH, float(np.sqrt(c.REACH_STARS / (np.pi * self.density.mean()))))

    @property
    def unexplained(self) -> Floats:
        """1 − p, for the clump that is being fitted."""
        return np.minimum(self.weights / np.maximum(self.unclaimed, 1e-9), 1)

    def comoving(self, motion: Floats, variance: float) -> tuple[Ints, Floats]:
        """The stars that may share a motion, and their u/b without profile and template."""
        stars, margin = self.field.stars, np.array([variance + c.MOTION_MARGIN])
        motion = np.ascontiguousarray(motion)
        near = moving_with(stars.motion, stars.covariance, motion, margin, c.MOTION_CHI2)
        return near, self.motion_ratio(near, motion, variance)

    def motion_ratio(self, chosen: Ints, motion: Floats, variance: float) -> Floats:
        """u(μ) × `odds` of some stars: see `MotionKernel`. `motion` is one, or one a star."""
        stars, mean = self.field.stars, np.ascontiguousarray(motion)
        about = chosen, mean, float(variance), float(self.field.max_pm), record(c)
        return motion_ratios(stars.motion, stars.covariance, self.odds, *about)

    def normalised(self, motion: Floats, variance: float) -> Self:
        """The same for clumps of one motion, with each template's ratio divided by Z:

            Z = Σᵢ (1 − pᵢ) (u/b)ᵢ / area       u/b without the profile

        Z is 1 if b is right. An uneven field has the stars to measure it, and needs to: an error of
        a tenth in b outweighs a faint dwarf there. With Z, even stars give no signal, whatever b.
        Z is held at 1 or more, since the sum falls short where the field has no star at all.
        """
        field, templates = self.field, self.templates
        if not field.is_uneven:
            return self
        near, moving = self.comoving(motion, variance)
        moving *= self.unexplained[near]
        sums = np.bincount(templates.cells[near], moving, len(templates.ratio)).astype(np.float32)
        scale = np.maximum(sums @ templates.ratio / np.float32(field.grid.area()), 1)
        ratio = np.asarray(templates.ratio / scale, dtype=np.float32)
        return replace(self, templates=replace(templates, ratio=ratio))

    def with_object(self, probability: Floats) -> Self:
        """The same, with one more object: b ← b / (1 − p) at each star."""
        left = 1 - probability
        return replace(self, unclaimed=self.unclaimed * left, odds=self.odds * left)


def _even_cut(field: Field) -> float:
    """max_pm / (cos θ + sin θ), where east and north turn by up to θ ≤ 45° across the field.

    The cut is a square that turns with them. Near a celestial pole its corners hold stars in some
    parts of the field and none in others, which would pass for clumps and bands.
    """
    x, y = half_width(field.scale) * np.array([[1, 1], [1, -1]])
    turn = np.abs(axis_turn(*deproject(x, y, field.ra, field.dec), field.ra, field.dec))
    most = min(turn.max(), np.pi / 4)
    if most < np.radians(c.HARMLESS_TURN):
        return np.inf
    return float(field.settings.cuts.max_pm / (np.cos(most) + np.sin(most)))


def _by_magnitude(field: PreparedField, weights: Floats, density: Floats) -> Floats:
    """Σ at each star, from a map of the stars about as bright, over their share of all.

    Dust and shallow scans take the faint stars from a place, and leave the bright ones.
    """
    grid, total = field.grid, np.vdot(density, field.grid.covered)
    stars = grid.cells, field.stars.magnitude, field.depth_nodes
    maps = counts_by_node(*stars, weights, density.size)
    for own in maps[:-1]:
        alike = grid.mapped(own.reshape(density.shape), density)
        own[:] = alike.ravel() * (total / np.vdot(alike, grid.covered))
    return at_nodes(*stars, maps)
