"""The search's figures of a detected target, and the test of each prior against them."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from gaiaphase.arrays import Floats
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood.figures import Uncertainties, fitted_population, traits
from gaiaphase.detect.likelihood.fit import template_posterior
from gaiaphase.detect.likelihood.luminosity import absolute_magnitude, before_cuts
from gaiaphase.detect.likelihood.objects import Found
from gaiaphase.detect.likelihood.refit import Fit
from gaiaphase.detect.likelihood.search import clump_figures
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.outcome import FIGURES
from gaiaphase.measurement.priors import Normal, Priors, nearest_angle
from gaiaphase.model import constants as c
from gaiaphase.model.diagram import OLD
from gaiaphase.model.gaussians import diagonal
from gaiaphase.model.likelihood import calibrated
from gaiaphase.stellar.population import kiloparsecs


class Comparison(NamedTuple):
    """A prior, and what the stars alone say of its quantity: Σ weight × N(value, error²)."""

    prior: Normal
    values: Floats | float
    error: float
    weights: Floats | float = 1.0

    @property
    def agrees(self) -> bool:
        """Whether their difference has more than the tail beyond `TENSION` σ on each side of 0."""
        pulls = (self.prior.mean - self.values) / np.hypot(self.error, self.prior.spread)
        return bool(abs(np.sum(self.weights * ndtr(pulls)) - 1 / 2) < ndtr(t.TENSION) - 1 / 2)

    def combined(self) -> Normal:
        """The mean and the standard deviation of their product."""
        joint = Normal(self.prior.mean, float(np.hypot(self.error, self.prior.spread)))
        weights = softmax(np.log(self.weights) + joint.log_density(np.atleast_1d(self.values)))
        share = (self.prior.spread / joint.spread) ** 2
        means = share * self.values + (1 - share) * self.prior.mean
        mean = float(np.sum(weights * means))
        return Normal(mean, np.sqrt(share * self.error**2 + np.sum(weights * (means - mean) ** 2)))


class QuickFit:
    """What the stars say of a target without its priors.

    Attributes
    ----------
    figures, probability
        Output columns, and the membership of each star of the prepared field.
    floors
        The errors that no number of stars lowers: of ln r_half, of the modulus and of M_V.
    moduli
        The log posterior of the old templates, or None if the stars give no distance.
    """

    def __init__(self, field: Field, fit: Fit, errors: Uncertainties, *, is_crowded: bool) -> None:
        background, stars, raw = fit.background, fit.background.stars, fit.probability
        self.fit, self.errors, own = fit, errors, np.flatnonzero(raw)
        likeliest = stars.rows[np.argsort(-raw, kind="stable")[: max(round(raw.sum()), 2)]]
        found = Found(fit.clump, errors, own, raw[own], traits(fit))
        _, every = clump_figures(field, background.field, found, likeliest)
        wanted = {*FIGURES, *fit.figures, "flag_edge"} - {"ts"}
        self.figures = {name: value for name, value in every.items() if name in wanted}
        self.probability = p = calibrated(raw)
        unseen = max(fit.clump.richness - raw.sum(), 0)
        # The doubt about λ adds about as much again as that about each star.
        error = float(np.sqrt(2 * p @ (1 - p) + unseen))
        self.figures |= {"n_members": p.sum() + unseen, "n_members_error": error}

        in_doubt = is_crowded or background.weights.sum() < c.DETAIL_STARS
        of_m_v = c.M_V_FLOOR if stars.has_g else c.GUESSED_MAGNITUDE_SPREAD
        self.floors = np.hypot([t.PROFILE_FLOOR, 0, of_m_v], np.multiply(t.DOUBT_FLOORS, in_doubt))
        chances = template_posterior(background, fit.clump)
        self.population = fitted_population(background, chances, raw)
        is_old = stars.has_g and stars.has_colour and np.exp(chances[OLD]).sum() > 1 / 2
        self.moduli = np.maximum(chances[OLD], -100) if is_old else None

    def in_tension(self, priors: Priors) -> list[str]:
        """The names of the priors that the stars disagree with."""
        wrong = [name for name, each in self._comparisons(priors).items() if not each.agrees]
        wrong = list(dict.fromkeys("place" if name in ("x", "y") else name for name in wrong))
        # One wrong prior may hide another.
        return wrong and wrong + self.in_tension(Priors(priors.given.without(wrong), priors.scale))

    def with_priors(self, priors: Priors) -> dict[str, float]:
        """The figures that the priors change. Each is combined with its own prior."""
        prepared, figures = self.fit.background.field, dict[str, float]()
        best = {name: each.combined() for name, each in self._comparisons(priors).items()}
        if "x" in best and priors.has_centre_error:
            ra, dec, _ = prepared.on_sky(best["x"].mean, best["y"].mean)
            zoom = prepared.scale.zoom
            figures |= {"ra": float(ra), "ra_error": zoom * best["x"].spread}
            figures |= {"dec": float(dec), "dec_error": zoom * best["y"].spread}
        if "r_half" in best:
            r_half = np.exp(best["r_half"].mean) / priors.arcmin
            figures |= {"r_half": r_half, "r_half_error": r_half * best["r_half"].spread}
        for name in best.keys() & {"ellipticity", "position_angle"}:
            figures |= {name: best[name].mean % 180, f"{name}_error": best[name].spread}
        if not np.isnan((modulus := best.get("distance", priors.modulus)).mean):
            distance = float(kiloparsecs(np.array(modulus.mean)))
            error = distance * modulus.spread * np.log(10) / 5
            figures |= {"distance": distance, "distance_error": error} | self._brightness(modulus)
        return figures

    def magnitudes(self, stars: Floats | float, apparent: Floats, metals: float) -> Floats:
        """M_V for so many stars inside the cuts, or NaN if it is too far for them to tell."""
        background, metals = self.fit.background, sum(c.METALS) / 2 if np.isnan(metals) else metals
        stars = stars * before_cuts(background, self.probability, self.fit.clump.motion)
        m_v = absolute_magnitude(background, stars, apparent, metals)
        return m_v if np.median(apparent) < t.FARTHEST else m_v * np.nan

    def _brightness(self, modulus: Normal) -> dict[str, float]:
        p, usual = self.probability, self.fit.background.field.diagram.dimmings @ c.REDDENING_PRIOR
        apparent = modulus.mean + np.nan_to_num(self.population.dimming, nan=usual)
        steps = apparent + modulus.spread * np.array([-1, 0, 1])
        near, m_v, far = self.magnitudes(self.figures["n_members"], steps, self.population.metals)
        counting = 2.5 / np.log(10) / np.sqrt(p @ p + 1)
        error = np.linalg.norm([counting, (far - near) / 2, self.floors[2]])
        return {"m_v": m_v, "m_v_error": float(error)}

    def _comparisons(self, priors: Priors) -> dict[str, Comparison]:
        """One for each prior that is given and can be tested. A rough place or size is no prior."""
        clump, got, (floor, of_modulus, _) = self.fit.clump, self.figures, self.floors
        pairs, major = {}, clump.major
        for name, prior, value, least in (
            ("ellipticity", priors.ellipticity, got["ellipticity"], floor),
            ("position_angle", priors.angle, got["position_angle"], np.degrees(floor)),
        ):
            if not np.isnan(prior.mean):
                near = float(nearest_angle(value, prior.mean))
                pairs[name] = Comparison(prior, near, np.hypot(got[f"{name}_error"], least))
        if not priors.given.rough:
            # A default error grows with the size, which would pass any place in a large host.
            spreads = priors.centre_spread(min(major, t.SIZE / 60)).ravel()
            errors = np.hypot(np.sqrt(diagonal(self.errors.position_covariance)), floor * major)
            # A few stars may lie close together by chance, and then say less than their fit claims.
            errors *= np.fmax(priors.given.r_half * priors.arcmin / major, 1)
            for name, value, spread, error in zip("xy", clump[:2], spreads, errors, strict=True):
                pairs[name] = Comparison(Normal(0, spread), value, error)
        if priors.given.r_half > 0 and not priors.given.rough:
            # A faint clump is fitted as a circle, whose radius is less than the major axis.
            major = max(major, clump.radius / np.sqrt(1 - got["ellipticity"]))
            error = np.hypot(self.errors.log_radius_error, floor)
            pairs["r_half"] = Comparison(priors.log_major, np.log(major), error)
        if self.moduli is not None and not np.isnan(given := priors.modulus.mean):
            moduli = self.fit.background.templates.modulus[OLD].reshape(-1, len(c.MODULI)).copy()
            # The templates at the ends of the grid stand for all distances beyond them.
            moduli[:, 0] = moduli[:, 0].clip(max=given)
            moduli[:, -1] = moduli[:, -1].clip(min=given)
            error = np.hypot(c.MODULUS_FLOOR, of_modulus)
            pairs["distance"] = Comparison(
                priors.modulus, moduli.ravel(), error, softmax(self.moduli)
            )
        return pairs
