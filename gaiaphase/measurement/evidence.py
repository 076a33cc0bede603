"""The Bayes factor of a dwarf at a target against none, as a sum over its priors.

    B = Σₕ Σₜ P(h) P(t) exp(−λₕ fₕ) Πᵢ (1 + wᵢₕ Rᵢₜ)

h runs over *shapes*: profiles, each with a richness λ. t runs over *trials*: each a distance and a
motion. The odds λu/b of the search are split into w, the profile over the field's density at the
star's place, and R, the ratio in all else. So stars and places can be paired anew: see `blanks`.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.likelihood.clump import Clump
from gaiaphase.detect.likelihood.seeds import motion_lattice
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.beliefs import Beliefs
from gaiaphase.measurement.products import SparseRows, log_products, sparse_ratios
from gaiaphase.model import constants as c
from gaiaphase.model import priors
from gaiaphase.model.background import Background
from gaiaphase.model.shapes import Plummer
from gaiaphase.stellar.motion import KM_S
from gaiaphase.stellar.population import kiloparsecs


class Trials(NamedTuple):
    """The distances and motions that are tried. Those of a band of distance stand together."""

    motion: Floats
    prior: Floats
    """(2, T) and (T,)."""
    starts: Ints
    blur: Floats
    """Each band's first trial, and the variance that makes up for the spacing of its motions."""
    mix: Floats
    """(templates, bands): the share of each template."""

    @classmethod
    def of(cls, background: Background, beliefs: Beliefs) -> Self:
        """Discs of bound orbits, and a last band for any motion inside the cut."""
        field, templates = background.field, background.templates
        modulus, (given, spread) = templates.modulus, beliefs.modulus
        chance = templates.prior.copy()
        if not np.isnan(given):
            # A dwarf beyond the templates is tried at the nearest. Their grid needs some width.
            given = np.clip(given, c.MODULI[0], c.MODULI[-1])
            away = np.abs(modulus - given) / np.hypot(spread, t.BAND_WIDTH / 3)
            chance *= np.exp(-(away**2) / 2) * (away < t.BAND_SIGMAS)
        band = np.rint((modulus - np.nan_to_num(given)) / t.BAND_WIDTH)
        mix = (band[:, None] == np.unique(band[chance > 0])) * chance[:, None] / chance.sum()
        (anywhere, coarse), shares = t.ANY_MOTION, mix.sum(axis=0)
        moduli, counts = modulus @ mix / shares, t.MOTIONS * np.sqrt(shares) / np.sqrt(shares).sum()
        parts = []
        for own, share, count in zip(moduli, shares, counts, strict=True):
            distance = kiloparsecs(own)
            reach = float(t.FASTEST / (KM_S * distance))
            area = min(np.pi * reach**2, (2 * field.max_pm) ** 2)
            spacing = max(np.sqrt(area / count), t.FINEST_SPACING)
            motion = motion_lattice(field.reflex / distance, reach, spacing, field.max_pm)
            prior = priors.motion_prior(field, motion, 0, own) * spacing**2
            parts.append((motion, share * (1 - anywhere) * prior, spacing))
        coarse = max(coarse, 2 * field.max_pm / c.MAX_MOTIONS)
        motion = motion_lattice(np.zeros(2), np.sqrt(2) * field.max_pm, coarse, field.max_pm)
        parts.append((motion, np.full(motion.shape[1], anywhere / motion.shape[1]), coarse))
        motions, chances, spacings = zip(*parts, strict=True)
        prior, mix = np.concatenate(chances), np.column_stack([mix / shares, mix.sum(axis=1)])
        starts, blur = np.cumsum([0, *map(len, chances)]), np.square(spacings) / 12
        return cls(np.hstack(motions), prior / prior.sum(), starts, blur, mix)


@dataclass(frozen=True)
class Evidence:
    """What B needs of the stars round a target."""

    background: Background
    trials: Trials
    shapes: list[Clump]
    richness: Floats
    fraction: Floats
    """f of each shape."""
    reach: float
    """The radius of the disc that holds the shapes."""
    pool: Ints
    """The stars that blank places are made of. The first `inside` of them are in that disc."""
    inside: int
    rows: SparseRows
    """R for the pool."""

    @classmethod
    def of(cls, background: Background, beliefs: Beliefs) -> Self:
        field, trials = background.field, Trials.of(background, beliefs)
        (shapes, quantile), apart = beliefs.shapes(), np.hypot(*field.stars.position)
        order = np.argsort(apart, kind="stable")
        reach = max(np.hypot(each.x, each.y) + t.SHAPE_REACH * each.major for each in shapes)
        reach = min(reach, apart[order[t.MOST_STARS]]) if len(apart) > t.MOST_STARS else reach
        inside = int(np.count_nonzero(apart < reach))
        pool = order[: max(t.POOL_STARS, int(t.POOL_FACTOR * inside))]

        # Each point stands for an equal share of a profile, which holds r²/(1 + r²) within r.
        within = t.SHAPE_REACH**2 / (1 + t.SHAPE_REACH**2)
        share = np.tile((np.arange(half := c.MANY_POINTS // 8) + 0.5) / half, 2)
        places = np.stack([Plummer().points(2 * half, **each.geometry()) for each in shapes], 1)
        seen = field.grid.covers(*places) * (np.hypot(*places) < reach) * (share < within)
        density = field.grid.at_stars(background.density)[pool]
        (fewest, most), radius = t.RICHNESSES, np.array([each.radius for each in shapes])
        crowd = np.sqrt(np.pi * radius**2 * np.median(density[: max(inside, 1)]))
        factor = np.maximum(most, t.CROWD_RICHNESS * crowd) / fewest
        richness = fewest * factor**quantile

        templates, stars = background.templates, field.stars
        cells, own = np.unique(templates.cells[pool], return_inverse=True)
        mixed = templates.ratio[cells] @ trials.mix.astype(np.float32)
        ratio = (background.odds[pool] * density)[:, None] * mixed[own]
        measured = stars.motion[:, pool], stars.covariance[:, pool], ratio
        tried = trials.motion, trials.starts, trials.blur
        rows = sparse_ratios(*measured, *tried, c.FREEDOM, t.MIN_RATIO)
        if field.scale.is_wide:
            # As in `Background.normalised`: the mean of R is 1 if the background is right.
            weights = np.repeat(background.unexplained[pool], np.diff(rows.starts)) * rows.values
            mean = np.bincount(rows.columns, weights, len(trials.prior)) / len(pool)
            rows = rows._replace(values=rows.values / np.maximum(mean, 1)[rows.columns])
        return cls(
            background, trials, shapes, richness, seen.mean(axis=1), reach, pool, inside, rows
        )

    def profiles(self, richness: Floats) -> Floats:
        """(6, H): the shapes as the kernels take them."""
        x, y, radius, plus, cross = np.transpose(
            [(each.x, each.y, each.radius, each.plus, each.cross) for each in self.shapes]
        )
        mean = np.sqrt(1 + plus**2 + cross**2)
        shape = np.array([mean - plus, -cross, mean + plus]) / radius**2
        return np.vstack([x, y, shape, richness / (np.pi * radius**2)])

    def log_terms(self, richness: Floats | None = None, left: Floats | None = None) -> Floats:
        """(T, H): the log of each term of B at the target.

        Parameters
        ----------
        richness
            In place of the shapes' own.
        left
            For each star of the field, the chance that it belongs to nothing else.
        """
        field, own = self.background.field, self.pool[: self.inside]
        least = t.MIN_ODDS if richness is None else t.LIMIT_ODDS
        richness = self.richness if richness is None else richness
        weight = 1 / field.grid.at_stars(self.background.density)[own]
        places = np.vstack(
            [field.stars.position[:, own], weight * (1 if left is None else left[own])]
        )
        limits, prior = (t.SHAPE_REACH**2, least), self.trials.prior
        logs = log_products(self.rows, places, self.profiles(richness), limits, len(prior))
        return np.asarray(logs + np.log(prior / t.SHAPES)[:, None] - richness * self.fraction)

    def upper_limit(self) -> float:
        """The λ below which `LIMIT_LEVEL` of the posterior lies, for a prior that is flat in λ.

        Each shape's λ counts only where the shape is covered, so that one in a gap sets no limit.
        """
        covered = np.where(self.fraction > t.MIN_COVERED * self.fraction.max(), 0, -np.inf)

        def log_likelihood(richness: float) -> float:
            return float(logsumexp(self.log_terms(np.full(t.SHAPES, richness)) + covered))

        top = highest = t.RICHNESSES[0] / self.fraction.max()
        best = log_likelihood(0)
        while top < 1e6 * highest and (now := log_likelihood(top)) + np.log(top) > best - 4:
            top, best = 2 * top, max(best, now + np.log(top))
        tried = top * np.linspace(0, 1, t.LIMIT_STEPS) ** 2
        fine = np.linspace(0, top, 1000)
        logs = np.interp(fine, tried, [log_likelihood(each) for each in tried])
        total = np.cumsum(np.exp(logs - logs.max()))
        return float(np.interp(t.LIMIT_LEVEL * total[-1], total, fine))
