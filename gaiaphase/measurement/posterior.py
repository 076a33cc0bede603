"""The posterior of a detected target: `Model`, with the target's priors.

    ln P = Σᵢ ln(1 + λ uᵢ/bᵢ) − λ f + ln prior

Two things are free that the search holds fixed, since errors would otherwise be too small. The
profile is any mixture of Plummer's and an exponential of one half-light radius. And the population
moves smoothly between the templates, in distance, metals and reddening.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.detect.likelihood.figures import Uncertainties, fitted_population
from gaiaphase.detect.likelihood.fit import comoving, least_reach, motion_ratio, template_posterior
from gaiaphase.detect.likelihood.refit import Fit
from gaiaphase.detect.likelihood.rivals import Contest, significant_sheet
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.priors import Normal, Priors
from gaiaphase.measurement.walker_odds import evaluate
from gaiaphase.model import constants as c
from gaiaphase.model.diagram import OLD
from gaiaphase.model.gaussians import diagonal, inverse, widened
from gaiaphase.model.priors import motion_prior
from gaiaphase.model.shapes import Plummer
from gaiaphase.model.terms import Term, inside_cut
from gaiaphase.stellar.population import kiloparsecs


class Point(NamedTuple):
    """The parameters of the default model. Each runs over the walkers."""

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

    @classmethod
    def of(cls, walkers: Floats) -> Self:
        """From (walkers, parameters), in which those of any further terms come last."""
        return cls(*walkers.T[: len(cls._fields)])

    @property
    def ellipticity(self) -> Floats:
        return np.asarray(np.hypot(self.e_cos, self.e_sin))

    @property
    def angle(self) -> Floats:
        return np.asarray(np.degrees(np.arctan2(self.e_sin, self.e_cos)) / 2)


class Posterior:
    """The density of one mode, around a quick fit. A kernel gives the default model's odds.

    Attributes
    ----------
    stars
        Those of the field that may be members.
    values
        (10, stars): position, motion, precision, the peak of u(μ) × odds, and the cut's gradient.
    ratio
        (reddenings, metals, moduli, stars), or one template if the population is not free.
    unobserved
        (3, points): x, y and area of points that sample the gaps and what lies beyond the disc.
    isochrone
        That of the quick fit. It stands in for a population that is not free.
    further
        The priors of the further terms' parameters.
    """

    def __init__(
        self, fit: Fit, errors: Uncertainties, priors: Priors, terms: Sequence[Term] = ()
    ) -> None:
        background, clump, field = fit.fitted, fit.clump, fit.fitted.field
        self.fit, self.priors = fit, priors
        major = np.fmax(clump.major, priors.given.r_half * priors.arcmin)
        reach = max(c.REACH * major, least_reach(background))
        variance = diagonal(errors.motion_covariance).max()
        sigmas, narrowest, widest = t.WINDOW
        window = np.clip(sigmas * np.sqrt(variance), narrowest, widest)
        moving = comoving(background, clump.motion, clump.variance + variance)
        self.stars = near = np.intersect1d(field.stars.in_disc(clump.x, clump.y, reach), moving)
        stars = field.stars.take(near)

        covariance = widened(stars.covariance, clump.error_scale, clump.variance)
        precision, determinant = inverse(covariance)
        share, cut_gradient = inside_cut(clump.motion, covariance, field.max_pm)
        own = background.templates.of(near, clump.template)
        sheet = significant_sheet(Contest.of(background, clump), clump)
        peak = background.odds[near] / (2 * np.pi * np.sqrt(determinant) * share)
        peak /= 1 + sheet * motion_ratio(background, near, clump.motion, clump.variance) * own
        values = np.vstack([stars.position, stars.motion, precision, peak, cut_gradient])
        self.values = np.ascontiguousarray(values)

        chances = template_posterior(fit.background, clump)
        self.isochrone = fitted_population(fit.background, chances, fit.probability)
        self.is_free = len(background.templates.prior) > 1 and np.exp(chances[OLD]).sum() > 1 / 2
        self.ratio = own.astype(np.float32).reshape(1, 1, 1, -1)
        if self.is_free:
            ratio = np.ascontiguousarray(background.templates.of_old_populations(near).T)
            self.ratio = ratio.reshape(-1, len(c.METALS), len(c.MODULI), len(near))

        # These points stay where they are, so that f is smooth in the parameters.
        circle = {"x0": clump.x, "y0": clump.y, "r_half": reach / c.REACH}
        x, y = Plummer().points(c.MANY_POINTS, **circle)
        lost = 1 - field.grid.covers(x, y) * (np.hypot(x - clump.x, y - clump.y) < reach)
        area = lost / (c.MANY_POINTS * Plummer().density(x, y, **circle))
        self.unobserved = np.array([x, y, area]).compress(lost > 0, axis=1)

        self.terms = [term.for_field(fit.background) for term in terms]
        self.further = {name: each for term in self.terms for name, each in term.parameters.items()}
        self._touched = np.flatnonzero(sum(term.applies_to(stars) for term in self.terms))
        self._touched_stars = stars.take(self._touched)

        fastest, most, given = c.BEYOND_CUT * field.max_pm, c.MAX_ELLIPTICITY, priors.modulus.mean
        self.bounds = np.transpose([
            *((at - reach / 2, at + reach / 2) for at in (clump.x, clump.y)),
            (min(np.log(c.MIN_RADIUS / 2), priors.log_major.mean - 1), np.log(reach)),
            *((-most, most), (-most, most), (0, np.inf)),
            *np.clip(clump.motion + window * np.array([-1, 1]), -fastest, fastest),
            (0, 1),
            (np.fmin(c.MODULI[0], given - 1), np.fmax(c.MODULI[-1], given + 1)),
            *((-np.inf, np.inf), (0, len(c.REDDENINGS) - 1), (0, len(c.METALS) - 1)),
            *(each.ppf([0, 1]) for each in self.further.values()),
        ])  # fmt: skip

    def apparent_modulus(self, at: Point) -> Floats:
        """With the extinction in G and the error of the isochrones."""
        dimming = _at_place(self.fit.fitted.field.diagram.dimmings, at.dust)
        is_known = not (self.is_free or np.isnan(self.isochrone.dimming))
        return at.modulus - at.shift + (self.isochrone.dimming if is_known else dimming)

    def parameters(self, walkers: Floats) -> dict[str, Floats]:
        """Those of `Model`, by name."""
        at, field, clump = Point.of(walkers), self.fit.fitted.field, self.fit.clump
        x0, y0, r_half = field.scale.zoom * np.array([at.x, at.y, np.exp(at.log_major)])
        named = {"x0": x0, "y0": y0, "r_half": r_half, "richness": np.exp(at.log_richness)}
        named |= {"ellipticity": at.ellipticity, "position_angle": at.angle}
        named |= {"pmra": at.u, "pmdec": at.v, "distance": kiloparsecs(at.modulus)}
        named |= {
            "error_scale": 0 * x0 + clump.error_scale,
            "dispersion": 0 * x0 + clump.variance**0.5,
        }
        named["reddening"] = _at_place(field.diagram.reddenings, at.dust)
        named["metallicity"] = c.METALLICITY[0] + c.METALLICITY[1] * _at_place(c.METALS, at.metals)
        return named | dict(zip(self.further, walkers.T[len(at) :], strict=True))

    def log_density(self, walkers: Floats) -> Floats:
        """ln P, up to a constant, of (walkers, parameters)."""
        low, high = self.bounds
        inside = ((walkers > low) & (walkers < high)).all(axis=1)
        inside &= Point.of(walkers).ellipticity < c.MAX_ELLIPTICITY
        result = np.full(len(walkers), -np.inf)
        if inside.any():
            log_likelihood, fraction, _ = self.likelihood(own := walkers[inside])
            log_likelihood[fraction <= 1 / c.FEW_POINTS] = -np.inf
            result[inside] = log_likelihood + self._log_prior(own)
        return result

    def likelihood(self, walkers: Floats, *, keep: bool = False) -> tuple[Floats, Floats, Floats]:
        """ln L and f of each walker, and if asked to `keep` them, the (walkers, stars) odds."""
        at = Point.of(walkers)
        place = (self.apparent_modulus(at) - c.MODULI[0]) / (c.MODULI[1] - c.MODULI[0])
        profile = at.x, at.y, at.log_major, at.e_cos, at.e_sin, at.log_richness
        packed = np.array([*profile, at.u, at.v, at.exponential, at.dust, at.metals, place])
        odds = np.empty((len(walkers) if keep or self.terms else 1, len(self.stars)))
        stars = self.values, self.ratio, self.unobserved, self.fit.clump.motion.ravel()
        numbers = c.FREEDOM, t.EXPONENTIAL_SCALE, 1 / c.FEW_POINTS
        log_likelihood, fraction = evaluate(packed, *stars, *numbers, odds)
        if self.terms:
            named = {name: each[:, None] for name, each in self.parameters(walkers).items()}
            log_ratio = sum(term.evaluate(self._touched_stars, named) for term in self.terms)
            before = odds[:, self._touched]
            odds[:, self._touched] = after = before * np.exp(np.minimum(log_ratio, 100))
            log_likelihood += (np.log1p(after) - np.log1p(before)).sum(axis=1)
        return log_likelihood, fraction, odds

    def _log_prior(self, walkers: Floats) -> Floats:
        """Flat in ln λ, the metals and the profile. 1/ellipticity is the Jacobian of the shape."""
        at, priors, isochrone = Point.of(walkers), self.priors, self.isochrone
        ellipticity = at.ellipticity
        total = priors.log_density(walkers.T[:2], at.log_major, ellipticity, at.angle)
        total += priors.modulus.log_density(at.modulus) - (at.shift / t.ISOCHRONE_ERROR) ** 2 / 2
        moving = motion_prior(self.fit.fitted.field, np.array([at.u, at.v]), 0, at.modulus)
        total += np.log(_at_place(c.REDDENING_PRIOR, at.dust) * moving / ellipticity)
        if not self.is_free:
            fitted = Normal(isochrone.modulus, np.hypot(isochrone.modulus_error, t.GRID_ERROR))
            total += fitted.log_density(at.modulus - at.shift)
        for prior, values in zip(self.further.values(), walkers.T[len(at) :], strict=True):
            total += prior.logpdf(values)
        return total


def _at_place(nodes: Floats | Sequence[float], place: Floats) -> Floats:
    return np.asarray(np.interp(place, np.arange(len(nodes)), nodes))
