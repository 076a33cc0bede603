"""The errors of a fitted clump, and what its members say of its population, brightness and
shape."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from gaiaphase.arrays import Floats
from gaiaphase.detect.likelihood.clump import Clump, ellipse_of
from gaiaphase.detect.likelihood.fit import template_posterior
from gaiaphase.detect.likelihood.luminosity import absolute_magnitude, before_cuts
from gaiaphase.detect.likelihood.refit import Fit
from gaiaphase.model import constants as c
from gaiaphase.model import priors
from gaiaphase.model.background import Background
from gaiaphase.model.diagram import OLD
from gaiaphase.model.gaussians import inverse, student_weight, widened
from gaiaphase.model.likelihood import calibrated
from gaiaphase.model.terms import inside_cut
from gaiaphase.stellar.population import kiloparsecs


class Uncertainties(NamedTuple):
    """From the stars alone, in the field's axes. A covariance is xx, xy and yy."""

    position_covariance: Floats
    motion_covariance: Floats
    log_radius_error: float


def uncertainties(fit: Fit) -> Uncertainties:
    """Inverses of the Fisher information, which allows for the doubt about the members.

    On the sky it is Σ s sᵀ, for the scores s in ln λ, the centre in half-light radii, and ln a.
    With the taper q = 1 / (1 + r²) and r² = dᵀQd / a²:

        s = p (1, 4 q Q d / a, 2 − 4 q)

    In motion it is that of known members, less what the doubt takes away (Louis 1982):

        I = Σ p C⁻¹ (ν + 2) / (ν + 4) − Σ p (1 − p) g gᵀ        g = ∂ ln u / ∂μ
    """
    clump, own = fit.clump, np.flatnonzero(fit.probability > c.NEGLIGIBLE)
    stars, p = fit.fitted.stars, fit.probability[own]
    x, y = (stars.position[:, own] - clump.position) / clump.radius
    taper, mean = _taper(clump, stars.position[:, own]), np.sqrt(1 + clump.plus**2 + clump.cross**2)
    inward = [(mean - clump.plus) * x - clump.cross * y, (mean + clump.plus) * y - clump.cross * x]
    scores = p * np.array([np.ones(len(p)), *(4 * taper * inward), 2 - 4 * taper])
    known_before = np.diag([c.DAMPING, c.DAMPING, c.DAMPING, c.RADIUS_SPREAD**-2])
    _, (_, xx, xy, _), (_, _, yy, _), (*_, of_radius) = np.linalg.inv(
        scores @ scores.T + known_before
    )
    unit = clump.radius * (1 if clump.plus or clump.cross else c.UNKNOWN_SHAPE)

    covariance = widened(stars.covariance[:, own], clump.error_scale, clump.variance)
    (uu, uv, vv), _ = inverse(covariance)
    u, v = offset = stars.motion[:, own] - clump.motion
    gradient = student_weight(covariance, offset) * [uu * u + uv * v, uv * u + vv * v]
    gradient -= inside_cut(clump.motion, covariance, fit.fitted.field.max_pm)[1]
    complete = np.array([[uu, uv], [uv, vv]]) @ p * (c.FREEDOM + 2) / (c.FREEDOM + 4)
    complete += c.DAMPING * np.eye(2)
    missing = (gradient * p * (1 - p)) @ gradient.T
    worst = np.linalg.eigvals(np.linalg.solve(complete, missing)).real.max()
    most = c.MAX_MISSING_INFORMATION
    (uu, uv), (_, vv) = np.linalg.inv(complete - missing * (most / max(worst, most)))
    return Uncertainties(np.array([xx, xy, yy]) * unit**2, np.array([uu, uv, vv]), of_radius**0.5)


class FittedPopulation(NamedTuple):
    """Means over the posterior of the old templates, in magnitudes. All are NaN if none fits."""

    modulus: float = np.nan
    modulus_error: float = np.nan
    """Of the true distance modulus, from the stars alone."""
    dimming: float = np.nan
    reddening: float = np.nan
    """What dust adds to G and to BP−RP."""
    metals: float = np.nan

    @property
    def figures(self) -> dict[str, float]:
        """Output columns."""
        (lowest, per_unit), away = c.METALLICITY, float(kiloparsecs(np.array(self.modulus)))
        spread = np.hypot(self.modulus_error, c.MODULUS_FLOOR) * np.log(10) / 5
        return {
            "distance": away,
            "distance_error": float(away * spread),
            "reddening": self.reddening,
            "metallicity": lowest + per_unit * self.metals,
        }


def traits(fit: Fit) -> dict[str, float]:
    """The output columns of a clump's population, brightness and shape, and of any further
    terms."""
    background, clump, p = fit.background, fit.clump, fit.probability
    population = fitted_population(background, template_posterior(background, clump), p)
    return population.figures | _brightness(fit, population) | _elongation(fit) | dict(fit.figures)


def fitted_population(background: Background, posterior: Floats, p: Floats) -> FittedPopulation:
    """From the log posterior of the templates. The members need G and colour, and must look old.

    Our isochrones are too crude for all that many stars could tell, so the likelihood is tempered
    by the power `ISOCHRONE_STARS` / Σ p², if that is below 1 (Bissiri, Holmes & Walker 2016).
    """
    stars, diagram = background.stars, background.field.diagram
    if not (stars.has_g and stars.has_colour and p @ np.isfinite(stars.colour) > 1):
        return FittedPopulation()
    old, moduli = np.exp(posterior[OLD]).sum(), background.templates.modulus[OLD]
    power, prior = (
        c.ISOCHRONE_STARS / max(float(p @ p), c.ISOCHRONE_STARS),
        np.log(diagram.prior[OLD]),
    )
    weights = softmax(prior + power * (posterior[OLD] - prior))
    cube = weights.reshape(-1, len(c.METALS), len(c.MODULI))
    # At either end of the grid, the true distance may lie anywhere beyond it.
    if old < 1 / 2 or cube[:, :, [0, -1]].sum() > 1 / 2:
        return FittedPopulation()
    modulus, by_dust = weights @ moduli, cube.sum(axis=(1, 2))
    return FittedPopulation(
        modulus=float(modulus),
        modulus_error=float(np.sqrt(weights @ (moduli - modulus) ** 2)),
        dimming=float(by_dust @ diagram.dimmings),
        reddening=local_reddening(background, by_dust @ diagram.reddenings, p),
        metals=float(cube.sum(axis=(0, 2)) @ c.METALS),
    )


def local_reddening(background: Background, reddening: float, p: Floats) -> float:
    """A template's reddening, plus how much more than usual was taken out of the members'
    colours."""
    more = p @ background.stars.dereddened / (p.sum() + 1e-9) - background.field.reddening.removed
    return max(float(reddening + more), 0.0)


def expected_members(clump: Clump, p: Floats) -> float:
    """The richness, lowered as much as the probabilities are when they are `calibrated`."""
    return float(clump.richness * (calibrated(p).sum() + 1) / (p.sum() + 1))


def _brightness(fit: Fit, population: FittedPopulation) -> dict[str, float]:
    """M_V, with the errors of the count and of the distance."""
    if np.isnan(population.modulus):
        return {"m_v": np.nan, "m_v_error": np.nan}
    background, p = fit.background, fit.probability
    step = np.hypot(population.modulus_error, c.MODULUS_FLOOR) * np.array([-1, 0, 1])
    apparent = population.modulus + population.dimming + step
    stars = expected_members(fit.clump, p) * before_cuts(background, p, fit.clump.motion)
    near, m_v, far = absolute_magnitude(background, stars, apparent, population.metals)
    counting = (2.5 / np.log(10)) ** 2 / (p @ p + 1)
    error = np.sqrt(counting + ((far - near) / 2) ** 2 + c.M_V_FLOOR**2)
    return {"m_v": float(m_v), "m_v_error": float(error)}


def _elongation(fit: Fit) -> dict[str, float]:
    """The mean and the spread of the posterior of ellipticity and position angle in the field's
    axes.

    The likelihood of the shear e is taken to be Gaussian, one step of Fisher scoring from the fit:

        score = Σ 2 p q (x² − y², 2 x y) / a² − Σ 2 p q (x² + y²) e / (m a²)
        information = ⅔ Σ p² / m²        m = √(1 + |e|²)
    """
    clump, own = fit.clump, np.flatnonzero(fit.probability > c.NEGLIGIBLE)
    position, p = fit.fitted.stars.position[:, own], fit.probability[own]
    (x, y), weight = position - clump.position, 2 * p * _taper(clump, position) / clump.radius**2
    shear = np.array([clump.plus, clump.cross])
    mean, certain = np.sqrt(1 + shear @ shear), float(p @ p)
    score = np.array([x * x - y * y, 2 * x * y]) @ weight - (x * x + y * y) @ weight * shear / mean
    information = c.SHEAR_INFORMATION * certain / mean**2 + 1e-3
    # The stars that a rich clump has beyond an edge are in its fit, but not in this score.
    trust = min(2 * c.ROUND_BELOW / (certain + 1e-9), 1) ** 2
    best = shear + trust * score / information
    grid = np.reshape(np.meshgrid(*[np.linspace(-3, 3, 24)] * 2), (2, -1))
    spread = min(information**-0.5, c.MAX_SHEAR / 2)
    tried = np.clip(best, -c.MAX_SHEAR, c.MAX_SHEAR)[:, None] + spread * grid
    size, (ellipticity, angle) = np.hypot(*tried), ellipse_of(*tried)
    chance = priors.log_ellipticity_prior(ellipticity)
    chance += np.log((1 - ellipticity) / (size * np.hypot(1, size)))
    chance -= information * np.square(tried - best[:, None]).sum(axis=0) / 2
    chance = np.exp(chance - chance.max())
    chance /= chance.sum()
    figures = {}
    for name, values in (
        ("ellipticity", ellipticity),
        ("position_angle", about_their_mean(angle, chance)),
    ):
        figures[name] = float(chance @ values)
        figures[f"{name}_error"] = float(np.sqrt(chance @ (values - figures[name]) ** 2))
    return figures


def _taper(clump: Clump, position: Floats) -> Floats:
    """q = 1 / (1 + r²) at (2, N) positions."""
    return np.sqrt(clump.density(position) / clump.central_density)


def about_their_mean(angles: Floats, weights: Floats | float = 1.0) -> Floats:
    """Position angles in degrees, each within 90° of their circular mean, which is in [0, 180)."""
    middle = np.angle(np.sum(weights * np.exp(2j * np.radians(angles))), deg=True) / 2 % 180
    return np.asarray(middle + (angles - middle + 90) % 180 - 90)
