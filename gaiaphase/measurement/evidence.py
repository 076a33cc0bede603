"""The Bayes factor of a dwarf at a target against none, as a sum of `Model` over its priors.

    B = Σₕ Σₜ P(h) P(t) exp(−λₕ fₕ) Πᵢ (1 + wᵢₕ Rᵢₜ)

h runs over Plummer profiles, each with a richness λ and cut off at `EXTENT` half-light radii, and t
runs over *trials*, each of which is a distance and a motion. A star's odds λu/b are split into w,
the profile over the field's density at its place, and R, its ratio in motion, parallax and
photometry. So stars and places can be paired anew, as `blanks` does. R leaves out the share of
`Motion` that lies inside the cut, which is close to 1 for the stars that matter.
"""

from typing import NamedTuple, Self

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.likelihood.seeds import motion_lattice
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.priors import Normal, Priors
from gaiaphase.measurement.products import log_products, sparse_ratios
from gaiaphase.model import constants as c
from gaiaphase.model.background import Background
from gaiaphase.model.priors import motion_prior
from gaiaphase.model.shapes import Plummer, along_and_across, unit_plummer
from gaiaphase.stellar.motion import KM_S
from gaiaphase.stellar.population import kiloparsecs


class Trials(NamedTuple):
    """The distances and motions of the sum. Those of one bin of distance stand together."""

    motion: Floats
    prior: Floats
    """(2, T) and (T,)."""
    starts: Ints
    blur: Floats
    """Each bin's first trial, and the variance that makes up for the spacing of its motions."""
    mix: Floats
    """(templates, bins): the share of each template."""

    @classmethod
    def of(cls, background: Background, modulus: Normal) -> Self:
        """A disc of bound orbits for each distance, and a last bin for any motion in the cut."""
        field, templates = background.field, background.templates
        # A dwarf beyond the templates gets the nearest, and their grid needs a prior of some width.
        given = np.clip(modulus.mean, c.MODULI[0], c.MODULI[-1])
        away = (templates.modulus - given) / np.hypot(modulus.spread, t.MODULUS_STEP / 3)
        away = np.nan_to_num(away)
        chance = templates.prior * np.exp(-(away**2) / 2) * (np.abs(away) < t.TENSION)
        bins = np.rint((templates.modulus - np.nan_to_num(given)) / t.MODULUS_STEP)
        mix = (bins[:, None] == np.unique(bins[chance > 0])) * chance[:, None] / chance.sum()
        mix = np.column_stack([mix * (1 - t.SURPRISE), mix.sum(axis=1) * t.SURPRISE])
        shares, parts = mix.sum(axis=0), list[tuple[Floats, Floats, float]]()
        counts = t.MOTIONS * np.sqrt(shares) / np.sqrt(shares).sum()
        for own, share, count in zip(templates.modulus @ mix / shares, shares, counts, strict=True):
            distance, is_last = kiloparsecs(own), len(parts) == len(shares) - 1
            reach = 2 * field.max_pm if is_last else float(c.FASTEST / (KM_S * distance))
            area = min(np.pi * reach**2, (2 * field.max_pm) ** 2)
            spacing = np.sqrt(area / count)
            motion = motion_lattice(field.reflex / distance, reach, spacing, field.max_pm)
            density = np.full(motion.shape[1], 1 / area)
            density = density if is_last else motion_prior(field, motion, 0, own)
            parts.append((motion, share * density * spacing**2, spacing))
        motions, chances, spacings = zip(*parts, strict=True)
        prior, starts = np.concatenate(chances), np.cumsum([0, *map(len, chances)])
        blur = np.square(spacings) / 12
        return cls(np.hstack(motions), prior / prior.sum(), starts, blur, mix / shares)


class Evidence:
    """What B needs of the stars around a target.

    Attributes
    ----------
    profiles, richness, fraction
        The parameters of each `Plummer` profile, its λ and its f.
    reach
        The radius of the disc that holds the profiles.
    pool, rows
        The stars that blank places are made of, and their R. The first `inside` are in that disc.
    """

    def __init__(self, background: Background, priors: Priors) -> None:
        field, stars, templates = background.field, background.stars, background.templates
        self.background, self.trials = background, (trials := Trials.of(background, priors.modulus))
        self.profiles, quantile = priors.profiles()
        x0, y0, major, *_ = self.profiles.values()
        order = np.argsort(apart := np.hypot(*stars.position), kind="stable")
        self.reach = (np.hypot(x0, y0) + c.EXTENT * major).max()
        if len(order) > t.MOST_STARS:
            self.reach = min(self.reach, apart[order[t.MOST_STARS]])
        self.inside = int(np.count_nonzero(apart < self.reach))
        self.pool = pool = order[: max(t.POOL_STARS, int(t.POOL_FACTOR * self.inside))]

        columns = {name: values[:, None] for name, values in self.profiles.items()}
        x, y = Plummer().points(count := c.MANY_POINTS // 4, **columns)
        seen = field.grid.covers(x, y) * (x * x + y * y < self.reach**2)
        self.fraction = (seen * (np.hypot(*unit_plummer(count)) < c.EXTENT)).mean(axis=1)
        density, (fewest, most) = field.grid.at_stars(background.density)[pool], t.RICHNESSES
        # A large profile in a dense field needs more stars to stand out from the field's noise.
        noise = np.sqrt(np.pi * major**2 * np.median(density[: max(self.inside, 1)]))
        self.richness = fewest * (np.maximum(most, noise) / fewest) ** quantile

        cells, own = np.unique(templates.cells[pool], return_inverse=True)
        mixed = templates.ratio[cells] @ trials.mix.astype(np.float32)
        ratio = (background.odds[pool] * density)[:, None] * mixed[own]
        measured = stars.motion[:, pool], stars.covariance[:, pool], ratio
        lattice = trials.motion, trials.starts, trials.blur
        self.rows = rows = sparse_ratios(*measured, *lattice, c.FREEDOM, t.MIN_RATIO)
        if field.scale.is_wide:
            # As in the search's `normalised`: the mean of R is 1 if the background is right.
            weights = np.repeat(background.unexplained[pool], np.diff(rows.starts)) * rows.values
            mean = np.bincount(rows.columns, weights, len(trials.prior)) / len(pool)
            self.rows = rows._replace(values=rows.values / np.maximum(mean, 1)[rows.columns])

    def packed(self, richness: Floats) -> Floats:
        """(6, H), for the kernels: each profile's centre, the matrix of its r², and its peak."""
        x0, y0, major, ellipticity, angle = self.profiles.values()
        axes = np.array([major, major * (1 - ellipticity)])
        of_x, of_y = (along_and_across(*unit, angle) / axes for unit in ((1, 0), (0, 1)))
        matrix = np.sum([of_x * of_x, of_x * of_y, of_y * of_y], axis=1)
        return np.vstack([x0, y0, matrix, richness / (np.pi * axes.prod(axis=0))])

    def log_summands(self, richness: Floats | None = None, left: Floats | None = None) -> Floats:
        """(T, H): the logarithm of each part of the sum for B at the target.

        Parameters
        ----------
        richness
            In place of the profiles' own. This is for limits, and so keeps even the weakest stars.
        left
            For each star of the field, the chance that it belongs to nothing else.
        """
        field, own = self.background.field, self.pool[: self.inside]
        limits = c.EXTENT**2, t.MIN_ODDS if richness is None else c.NEGLIGIBLE
        richness, prior = self.richness if richness is None else richness, self.trials.prior
        density = field.grid.at_stars(self.background.density)[own]
        weight = (1 if left is None else left[own]) / density
        places = np.vstack([field.stars.position[:, own], weight])
        logs = log_products(self.rows, places, self.packed(richness), limits, len(prior))
        return np.asarray(logs + np.log(prior / t.PROFILES)[:, None] - richness * self.fraction)
