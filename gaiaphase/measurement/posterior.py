"""The posterior of a detected target: the search's likelihood, with the target's priors.

    ln P = Σᵢ ln(1 + λ uᵢ/bᵢ) − λ f + ln prior

Two things are free that the search holds fixed, since errors would otherwise be too small. The
profile is any mixture of Plummer's and an exponential of one half-light radius. And the population
moves smoothly between the templates, in distance, metals and reddening.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from gaiaphase.arrays import Floats, Ints, Singles
from gaiaphase.detect.likelihood import figures
from gaiaphase.detect.likelihood.clump import Clump
from gaiaphase.detect.likelihood.figures import Uncertainties
from gaiaphase.detect.likelihood.fit import least_reach, motion_ratio, template_posterior
from gaiaphase.detect.likelihood.refit import Fit
from gaiaphase.detect.likelihood.rivals import Contest, significant_sheet
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.beliefs import Beliefs
from gaiaphase.measurement.walker_odds import evaluate
from gaiaphase.model import constants as c
from gaiaphase.model import priors
from gaiaphase.model.diagram import OLD
from gaiaphase.model.gaussians import diagonal, inverse, widened
from gaiaphase.model.shapes import Plummer
from gaiaphase.model.sky_grid import SkyGrid
from gaiaphase.model.terms import inside_cut
from gaiaphase.sky.tiling import HALF_WIDTH_DEG


class Point(NamedTuple):
    """The parameters. Each runs over the walkers."""

    x: Floats
    y: Floats
    log_major: Floats
    e_cos: Floats
    e_sin: Floats
    """The ellipticity times the cosine and sine of twice the position angle."""
    log_richness: Floats
    u: Floats
    v: Floats
    exponential: Floats
    """The share of that profile."""
    modulus: Floats
    shift: Floats
    """By how much the isochrones are too bright."""
    dust: Floats
    metals: Floats
    """Places among the templates' reddenings and metal contents, from 0."""

    @property
    def ellipticity(self) -> Floats:
        return np.asarray(np.hypot(self.e_cos, self.e_sin))

    @property
    def angle(self) -> Floats:
        return np.asarray(np.degrees(np.arctan2(self.e_sin, self.e_cos)) / 2)


@dataclass(frozen=True)
class Posterior:
    """The density of one mode, round a quick fit."""

    fit: Fit
    beliefs: Beliefs
    stars: Ints
    """Those of the field that may be members."""
    values: Floats
    """(10, stars): position, motion, precision, peak of u(μ) × odds, and the cut's gradient."""
    ratio: Singles
    """(reddenings, metals, moduli, stars); one template if the population is not free."""
    unobserved: Floats
    """(3, cells): x, y and area of what lies in gaps or beyond the disc."""
    bounds: Floats
    """(2, parameters)."""
    isochrone: figures.FittedPopulation
    """That of the quick fit. It stands in for a population that is not free."""

    @classmethod
    def around(cls, fit: Fit, errors: Uncertainties, beliefs: Beliefs) -> Self:
        background, clump, field = fit.fitted, fit.clump, fit.fitted.field
        major = max(clump.major, np.exp(beliefs.log_major[0]) * beliefs.has_size)
        reach = min(max(t.DISC_RADII * major, least_reach(background)), 4 * HALF_WIDTH_DEG)
        near = field.stars.in_disc(clump.x, clump.y, reach)
        scale, variance = clump.error_scale, clump.variance
        covariance = widened(field.stars.covariance[:, near], scale, variance)
        sigmas, narrowest, widest = t.WINDOW
        window = np.clip(
            sigmas * np.sqrt(diagonal(errors.motion_covariance).max()), narrowest, widest
        )
        offset = field.stars.motion[:, near] - clump.motion
        beyond = np.maximum(np.abs(offset) - window / 2, 0) ** 2 / diagonal(covariance)
        kept = np.flatnonzero(beyond.sum(axis=0) < t.CULLED_CHI2)
        near, covariance = near[kept], covariance[:, kept]
        precision, determinant = inverse(covariance)
        share, cut_gradient = inside_cut(clump.motion, covariance, field.max_pm)
        peak = background.odds[near] / (2 * np.pi * np.sqrt(determinant) * share)
        own = background.templates.of(near, clump.template)
        peak /= (
            1
            + significant_sheet(Contest.of(background, clump), clump)
            * motion_ratio(background, near, clump.motion, variance)
            * own
        )
        measured = field.stars.position[:, near], field.stars.motion[:, near], precision
        values = np.ascontiguousarray(np.vstack([*measured, peak, cut_gradient]))

        chances = template_posterior(fit.background, clump)
        ratio = own.astype(np.float32).reshape(1, 1, 1, -1)
        if len(background.templates.prior) > 1 and np.exp(chances[OLD]).sum() > 1 / 2:
            ratio = background.templates.ratio[background.templates.cells[near], OLD].T
            ratio = np.ascontiguousarray(ratio).reshape(-1, len(c.METALS), len(c.MODULI), len(near))
        largest, [[x], [y]], [[u], [v]] = t.MAX_SIZE_IN_DISC * reach, clump.position, clump.motion
        fastest, most, [given, _] = c.BEYOND_CUT * field.max_pm, c.MAX_ELLIPTICITY, beliefs.modulus
        smallest = min(np.log(c.MIN_RADIUS / 2), beliefs.log_major[0] - 1)
        bounds = [
            *((at - reach / 2, at + reach / 2) for at in (x, y)),
            *((smallest, np.log(largest)), (-most, most), (-most, most)),
            (np.log(t.MIN_STARS), np.inf),
            *((max(at - window, -fastest), min(at + window, fastest)) for at in (u, v)),
            (0, 1),
            (np.fmin(c.MODULI[0], given - 1), np.fmax(c.MODULI[-1], given + 1)),
            *((-np.inf, np.inf), (0, len(c.REDDENINGS) - 1), (0, len(c.METALS) - 1)),
        ]
        unobserved = _unobserved(field.grid, clump, reach)
        isochrone = figures.fitted_population(fit.background, chances, fit.probability)
        return cls(fit, beliefs, near, values, ratio, unobserved, np.transpose(bounds), isochrone)

    @cached_property
    def is_free(self) -> bool:
        """Whether the population is."""
        return len(self.ratio) > 1

    def dimming(self, at: Point) -> Floats:
        """The extinction in G."""
        dimmings = self.fit.fitted.field.diagram.dimmings
        if self.is_free or np.isnan(self.isochrone.dimming):
            return np.asarray(np.interp(at.dust, np.arange(len(dimmings)), dimmings))
        return np.full(len(at.dust), self.isochrone.dimming)

    def log_density(self, walkers: Floats) -> Floats:
        """ln P, up to a constant, of (walkers, parameters)."""
        low, high = self.bounds
        inside = ((walkers > low) & (walkers < high)).all(axis=1)
        inside &= Point(*walkers.T).ellipticity < c.MAX_ELLIPTICITY
        result = np.full(len(walkers), -np.inf)
        at = Point(*walkers[inside].T)
        log_likelihood, fraction, _ = self.likelihood(at)
        result[inside] = np.where(fraction > 1 / c.FEW_POINTS, log_likelihood, -np.inf)
        result[inside] += self._log_prior(at)
        return result

    def likelihood(self, at: Point, *, keep: bool = False) -> tuple[Floats, Floats, Floats]:
        """ln L and f of each walker, and if asked to `keep` them, the (walkers, stars) odds."""
        apparent = at.modulus + self.dimming(at) - at.shift
        place = (apparent - c.MODULI[0]) / (c.MODULI[1] - c.MODULI[0])
        walkers = np.array([*at[:9], at.dust, at.metals, place])
        odds = np.empty((len(at.x) if keep else 1, len(self.stars)))
        stars = self.values, self.ratio, self.unobserved, self.fit.clump.motion.ravel()
        numbers = c.FREEDOM, t.EXPONENTIAL_SCALE, 1 / c.FEW_POINTS
        return *evaluate(walkers, *stars, *numbers, odds), odds

    def _log_prior(self, at: Point) -> Floats:
        """Flat in ln λ, the metals and the profile. 1/ellipticity is the Jacobian of the shape."""
        ellipticity, beliefs = at.ellipticity, self.beliefs
        total = beliefs.log_prior(np.array(at[:2]), at.log_major, ellipticity, at.angle)
        total += beliefs.log_distance_prior(at.modulus) - (at.shift / t.ISOCHRONE_ERROR) ** 2 / 2
        dust = np.interp(at.dust, np.arange(len(c.REDDENINGS)), c.REDDENING_PRIOR)
        moving = priors.motion_prior(self.fit.fitted.field, np.array([at.u, at.v]), 0, at.modulus)
        total += np.log(dust * moving / ellipticity)
        if not self.is_free and not np.isnan(self.isochrone.modulus):
            spread = np.hypot(self.isochrone.modulus_error, t.GRID_ERROR)
            total -= ((at.modulus - at.shift - self.isochrone.modulus) / spread) ** 2 / 2
        return total


def _unobserved(grid: SkyGrid, clump: Clump, reach: float) -> Floats:
    """Polar cells round the quick fit. They stay put, so that f is smooth in the parameters.

    Each ring is turned by the golden ratio of a sector, so that no ellipse can lie along them.
    """
    centre, seen = clump.position, Plummer().points(c.FEW_POINTS, **clump.geometry())
    ratio, sectors = t.FINE_CELLS if grid.covers(*seen).mean() < t.FINE_BELOW else t.COARSE_CELLS
    step, innermost = np.log(ratio), np.log(clump.radius / (t.OUTERMOST * reach))
    rings = np.arange(np.floor(innermost / step), np.ceil(np.log(t.OUTERMOST) / step))
    within = (np.arange(t.SUBSAMPLES) + 0.5) / t.SUBSAMPLES
    r = (reach * np.exp(step * (rings[:, None] + within)))[:, None, :, None]
    turn = np.arange(sectors)[:, None] + rings[:, None, None] * (np.sqrt(5) - 1) / 2 + within
    turn = 2 * np.pi / sectors * turn[:, :, None]
    x, y = centre[0] + r * np.cos(turn), centre[1] + r * np.sin(turn)
    lost = 1 - (r < reach) * grid.covers(x, y)
    share = lost.mean(axis=(2, 3))
    # Each cell's point is the geometric middle of what it loses.
    middle = np.exp((lost * np.log(r)).mean(axis=(2, 3)) / np.maximum(share, 1e-9))
    turn = (lost * turn).mean(axis=(2, 3)) / np.maximum(share, 1e-9)
    area = share * middle**2 * step * 2 * np.pi / sectors
    cells = [centre[0] + middle * np.cos(turn), centre[1] + middle * np.sin(turn), area]
    return np.ascontiguousarray(np.array(cells)[:, share > 0])
