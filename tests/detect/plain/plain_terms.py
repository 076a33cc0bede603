"""u/b for the stars round some clumps, in plain NumPy: the oracle of `clump_loops`."""

from typing import NamedTuple

import numpy as np
from gaiaphase.detect.likelihood.signal import Clumps, MotionKernel, plummer_term, unit_plummer
from gaiaphase.detect.likelihood.terms import in_disc
from numpy.typing import ArrayLike

from gaiaphase.arrays import Floats, Ints
from gaiaphase.model import constants as c
from gaiaphase.model.background import Background
from gaiaphase.model.gaussians import diagonal, widened


class Terms(NamedTuple):
    """The likelihood's parts at given parameters. The last axis runs over pairs unless said."""

    offset: Floats
    """(2, P) from the clump's centre."""
    taper: Floats
    """q = 1 / (1 + r²)."""
    profile: Floats
    """q² / (π a²): the share of the clump's stars per square degree."""
    motion_ratio: Floats
    ratio: Floats
    """The odds of membership for one star of the clump per square degree: without the template,
    and with it."""
    motion_weight: Floats
    motion_gradient: Floats
    """See `MotionKernel.at`."""
    quantiles: Floats
    unobserved: Floats
    """(S, points): 1 for those of the clump's quantiles that are outside its disc or in a gap."""
    fraction: Floats
    """(S,): f, the share of the others."""


class Pairs:
    """The stars that may belong to each of some clumps: in a disc, and of a like motion.

    Attributes
    ----------
    star
        Each pair's star. The pairs of one clump stand together.
    centre, radius, area
        Of each clump's disc; the area is its covered part.
    """

    def __init__(self, background: Background, clumps: Clumps, near: list[Ints]) -> None:
        field, stars, star = background.field, background.field.stars, np.concatenate(near)
        self.background, self.centre = background, clumps.position
        self.radius = _reach(background, clumps)
        self.sizes = np.array([len(each) for each in near])
        scale, variance = self.spread(np.array([clumps.error_scale, clumps.motion_variance]))
        covariance = widened(stars.covariance.take(star, axis=1), scale, variance)
        offset = stars.motion.take(star, axis=1) - self.spread(clumps.motion)
        chi2 = (offset * offset / (diagonal(covariance) + c.MOTION_MARGIN)).sum(axis=0)
        kept = np.flatnonzero(chi2 < c.MOTION_CHI2)
        self.sizes = np.diff(kept.searchsorted(np.cumsum(self.sizes)), prepend=0)
        self.starts, self.star = np.cumsum(self.sizes) - self.sizes, star[kept]
        self.position = stars.position.take(self.star, 1)
        self.motion = stars.motion.take(self.star, 1)
        self.cells, odds = background.templates.cells[self.star], background.odds[self.star]
        covariance, motion = covariance.take(kept, 1), self.spread(clumps.motion)
        self.kernel = MotionKernel(covariance, motion, field.max_pm, odds)

        self.points = c.FEW_POINTS if clumps.richness.max() < c.MANY_POINTS_FROM else c.MANY_POINTS
        x, y = unit_plummer(2 * self.points)
        disc = np.array([x, y])[:, None] / np.sqrt(1 + x * x + y * y) * self.radius[:, None]
        covered = field.grid.covers(*(disc + self.centre[:, :, None])).mean(axis=1)
        self.area = np.pi * self.radius**2 * np.maximum(covered, 1 / (4 * self.points))

    @classmethod
    def of(cls, background: Background, clumps: Clumps) -> "Pairs":
        discs = zip(clumps.position.T, _reach(background, clumps), strict=True)
        return cls(background, clumps, [in_disc(background.field.stars, *disc) for disc in discs])

    def spread(self, values: Floats) -> Floats:
        """From a value for each clump to one for each pair, along the last axis."""
        return values.repeat(self.sizes, axis=-1)

    def sums(self, values: ArrayLike) -> Floats:
        """The reverse: sums over each clump's pairs."""
        filled, values = self.sizes > 0, np.asarray(values)
        sums = np.zeros((*values.shape[:-1], len(filled)))
        sums[..., filled] = np.add.reduceat(values, self.starts[filled], axis=-1)
        return sums

    def template_ratio(self, clumps: Clumps) -> Floats:
        """Each pair's ratio in colour and magnitude, under its clump's template."""
        ratio = self.background.templates.ratio
        return ratio[self.cells, clumps.template.repeat(self.sizes)].astype(np.float64)

    def terms(self, clumps: Clumps, template_ratio: Floats | None = None) -> Terms:
        """Evaluate the densities. `template_ratio` saves looking that up again."""
        offset = self.position - self.spread(clumps.position)
        taper = 1 / plummer_term(self.spread(clumps.shape), offset)
        profile = taper * taper * self.spread(1 / (np.pi * clumps.radius**2))
        moving, weight, gradient = self.kernel.at(self.motion - self.spread(clumps.motion))
        ratio = moving * (self.template_ratio(clumps) if template_ratio is None else template_ratio)
        quantiles = clumps.quantiles(self.points)
        places = quantiles + clumps.position[:, :, None]
        within = np.square(places - self.centre[:, :, None]).sum(axis=0) < self.radius[:, None] ** 2
        unobserved = 1 - within * self.background.field.grid.covers(*places)
        fraction = np.maximum(1 - unobserved.mean(axis=1), c.MIN_FRACTION)
        of_stars = offset, taper, profile, moving, ratio, weight, gradient
        return Terms(*of_stars, quantiles, unobserved, fraction)

    def odds(self, clumps: Clumps, terms: Terms) -> Floats:
        """The odds of membership, against the background and the uniform part together.

        odds = λ profile × ratio / (1 + η ratio)        p = odds / (1 + odds)
        """
        uniform = self.spread(clumps.uniform) * terms.ratio
        return self.spread(clumps.richness) * terms.profile * terms.ratio / (1 + uniform)


def _reach(background: Background, clumps: Clumps) -> Floats:
    least = min(c.MIN_REACH, np.sqrt(c.REACH_STARS / (np.pi * background.density.mean())))
    return np.maximum(c.REACH * clumps.major, least)
