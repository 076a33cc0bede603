"""u/b for the stars round a clump: those in a disc that have a like motion, its *pairs*.

    u/b = profile × ratio        ratio = u(μ) × `Background.odds` × the template's ratio

A new term that depends on the clump's parameters is one more factor in `_terms` of `clump_loops`.
"""

from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.compiled import record
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.background import Background
from gaiaphase.detect.likelihood.data import Stars
from gaiaphase.detect.likelihood.loops.clump_loops import gather, pair_terms, template_chances
from gaiaphase.detect.likelihood.signal import Clumps


class Pairs(NamedTuple):
    """The likelihood's parts for one clump. The last axis of each array runs over its pairs."""

    clump: Clumps
    star: Ints
    radius: float
    area: float
    """Of the disc; the area is its covered part."""
    points: int
    fraction: float
    """So many of the clump's quantiles were tried, and f is the share that is observed."""
    offset: Floats
    """(2, P) from the clump's centre."""
    taper: Floats
    """q = 1 / (1 + r²)."""
    profile: Floats
    """q² / (π a²): the share of the clump's stars per square degree."""
    ratio: Floats
    """The odds of membership for one star of the clump per square degree."""
    motion_gradient: Floats
    precision: Floats
    """See `MotionKernel`."""

    @classmethod
    def of(cls, background: Background, clump: Clumps) -> "Pairs":
        field, [own] = background.surroundings, clump.parameters()
        disc = gather(field, own, record(c))
        single, fraction, area = pair_terms(field, disc, own, record(c))
        rows = single[:, : len(disc.star)].astype(np.float64)
        of_disc = disc.star, disc.reach, area, disc.points.shape[1], fraction
        return cls(
            clump, *of_disc, rows[:2], rows[2], rows[3], rows[4] * rows[8], rows[6:8], rows[9:]
        )

    @property
    def odds(self) -> Floats:
        """The odds of membership, against the background and the uniform part together.

        odds = λ profile × ratio / (1 + η ratio)        p = odds / (1 + odds)
        """
        own = self.clump.richness * self.profile * self.ratio
        return np.asarray(own / (1 + self.clump.uniform * self.ratio))


def membership(background: Background, clump: Clumps) -> Floats:
    """The probability that each star of the field belongs to a clump."""
    pairs, probability = Pairs.of(background, clump), np.zeros(len(background.odds))
    probability[pairs.star] = (odds := pairs.odds) / (1 + odds)
    return probability


def template_posterior(background: Background, clump: Clumps) -> Floats:
    """The log posterior of each of the background's templates.

        ln P(t) = ln prior(t) + ln p(μ | distance of t) + Σᵢ ln(1 + oddsᵢ(t)) + constant

    Stars that no template could make members add the same to each, near enough, and are left out.
    """
    field, [own] = background.surroundings, clump.parameters()
    return np.asarray(template_chances(field, gather(field, own, record(c)), own, record(c))[1])


def calibrated(probability: Floats, factor: Floats | float = c.MEMBER_ODDS) -> Floats:
    """The probabilities that are reported: k p / (k p + 1 − p), as in Platt 1999.

    The fit's own run high, since the signal has long tails that keep ts from resting on few stars.
    """
    return np.asarray(factor * probability / (1 - (1 - factor) * probability))


def in_disc(stars: Stars, centre: Floats, radius: float) -> Ints:
    """The stars within a radius of a point."""
    (x, y), (centre_x, centre_y) = stars.position, centre
    start, stop = x.searchsorted(centre_x - radius), x.searchsorted(centre_x + radius)
    square = (x[start:stop] - centre_x) ** 2 + (y[start:stop] - centre_y) ** 2
    return np.asarray(np.flatnonzero(square < radius**2) + start)
