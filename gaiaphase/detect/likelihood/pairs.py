"""Clumps and the stars round each, as flat lists of pairs, so that many are fitted at once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.likelihood.clumps import Clumps, inside_cut, motion_density, unit_plummer
from gaiaphase.detect.likelihood.model import Model
from gaiaphase.detect.likelihood.stars import Stars

REACH, LEAST_REACH, DISC_STARS = 7.0, 0.35, 1500
"""Stars are fitted out to this many half-light radii, and to at least this many degrees or
this many stars."""
MOTION_REACH = 30.0
"""The χ² beyond which a star's motion rules it out."""
AT_ONCE = 200_000
"""Pairs. More clumps than make this many are fitted in turn."""


def reach(model: Model, clumps: Clumps) -> Floats:
    """The radius of the disc in which each clump is fitted."""
    least = min(LEAST_REACH, np.sqrt(DISC_STARS / (np.pi * model.density.mean())))
    return np.maximum(REACH * clumps.major, least)


def in_disc(stars: Stars, centre: Floats, radius: float) -> Ints:
    """The stars within a radius of a point."""
    x, y = stars.position
    start, stop = x.searchsorted(centre[0] - radius), x.searchsorted(centre[0] + radius)
    square = (x[start:stop] - centre[0]) ** 2 + (y[start:stop] - centre[1]) ** 2
    return np.asarray(np.flatnonzero(square < radius**2) + start)


@dataclass(frozen=True)
class Terms:
    """The likelihood's parts at given parameters. The last axis runs over pairs unless said."""

    offset: Floats
    """(2, P) from the clump's centre."""
    core: Floats
    """1 / (1 + r²), with r in half-light radii."""
    profile: Floats
    """The share of the clump's stars per square degree."""
    likeness: Floats
    """Odds of membership for one star of the clump per square degree, apart from the template."""
    weight: Floats
    pull: Floats
    """See `motion_density`."""
    unseen: Floats
    """(S, points): 1 for those of the clump's `quantiles` that are outside the disc or in a gap."""
    quantiles: Floats


class Pairs:
    """The stars that may belong to each of some clumps."""

    def __init__(self, model: Model, clumps: Clumps, near: list[Ints]) -> None:
        stars = model.scene.stars
        self.model, self.centre, self.radius = model, clumps.position, reach(model, clumps)
        self.sizes = np.array([len(each) for each in near])
        star = np.concatenate(near)
        factor, extra = self.spread(clumps.widening)
        xx, xy, yy = stars.covariance.take(star, axis=1) * factor
        xx, yy = xx + extra, yy + extra
        u, v = stars.motion.take(star, axis=1) - self.spread(clumps.motion)
        # The margin leaves room for the motion to change during the fit.
        kept = np.flatnonzero(u * u / (xx + 0.02) + v * v / (yy + 0.02) < MOTION_REACH)
        self.sizes = np.diff(kept.searchsorted(np.cumsum(self.sizes)), prepend=0)
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.star, xx, xy, yy = star[kept], xx[kept], xy[kept], yy[kept]
        determinant = xx * yy - xy * xy
        self.position = stars.position.take(self.star, axis=1)
        self.motion = stars.motion.take(self.star, axis=1)
        self.cells = model.templates.cells[self.star]
        self.precision = np.array([yy, -xy, xx]) / determinant
        # The cut's effect changes slowly with the motion, and is brought up to date between rounds.
        share, self.cut_pull = inside_cut(
            self.spread(clumps.motion), np.sqrt([xx, yy]), model.scene.max_pm
        )
        self.peak = model.odds[self.star] / (2 * np.pi * np.sqrt(determinant) * share)
        self.points = 96 if clumps.count.max() < 100 else 2048
        x, y = unit_plummer(2 * self.points)
        disc = np.array([x, y])[:, None] / np.sqrt(1 + x * x + y * y) * self.radius[:, None]
        covered = model.scene.surface.covers(*(disc + self.centre[:, :, None])).mean(axis=1)
        self.area = np.pi * self.radius**2 * np.maximum(covered, 0.25 / self.points)

    @classmethod
    def in_groups(cls, model: Model, clumps: Clumps) -> Iterator[tuple[Clumps, "Pairs"]]:
        """The clumps in their order, a group at a time, with their pairs."""
        near, first = [], 0
        for number, radius in enumerate(reach(model, clumps).tolist()):
            near.append(in_disc(model.scene.stars, clumps.position[:, number], radius))
            if sum(map(len, near)) > AT_ONCE or number == len(clumps) - 1:
                group = clumps[first : number + 1]
                yield group, cls(model, group, near)
                near, first = [], number + 1

    @classmethod
    def of(cls, model: Model, clump: Clumps) -> "Pairs":
        """The pairs of a single clump."""
        return next(cls.in_groups(model, clump))[1]

    def spread(self, values: Floats) -> Floats:
        """From a value for each clump to one for each pair, along the last axis."""
        return values.repeat(self.sizes, axis=-1)

    def sums(self, values: Floats) -> Floats:
        """The reverse: sums over each clump's pairs."""
        filled = self.sizes > 0
        sums = np.zeros((*values.shape[:-1], len(filled)))
        sums[..., filled] = np.add.reduceat(values, self.starts[filled], axis=-1)
        return sums

    def ratio(self, clumps: Clumps) -> Floats:
        """Each pair's ratio in colour and magnitude, under its clump's template."""
        table = self.model.templates.table
        return table[self.cells, clumps.template.repeat(self.sizes)].astype(np.float64)

    def terms(self, clumps: Clumps) -> Terms:
        """Evaluate the densities."""
        offset = self.position - self.spread(clumps.position)
        (x, y), (xx, xy, yy) = offset, self.spread(clumps.shape)
        core = 1 / (1 + x * (xx * x + 2 * xy * y) + yy * y * y)
        profile = core * core * self.spread(1 / (np.pi * clumps.size**2))
        apart = self.motion - self.spread(clumps.motion)
        likeness, weight, pull = motion_density(apart, self.precision, self.peak)
        quantiles = clumps.quantiles(self.points)
        places = quantiles + clumps.position[:, :, None]
        within = np.square(places - self.centre[:, :, None]).sum(axis=0) < self.radius[:, None] ** 2
        unseen = 1 - within * self.model.scene.surface.covers(*places)
        return Terms(
            offset, core, profile, likeness, weight, pull - self.cut_pull, unseen, quantiles
        )

    def share(self, terms: Terms) -> Floats:
        """f: the share of each clump's profile that lies on covered sky inside its disc."""
        return np.asarray(np.maximum(1 - terms.unseen.mean(axis=1), 0.05))

    def odds(self, clumps: Clumps, terms: Terms, ratio: Floats) -> Floats:
        """Each pair's odds of membership, against the background and the sheet together."""
        like = terms.likeness * ratio
        sheet = self.spread(clumps.sheet) * like
        return self.spread(clumps.count) * terms.profile * like / (1 + sheet)
