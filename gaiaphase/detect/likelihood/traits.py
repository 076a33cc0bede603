"""What a fitted clump is like, besides its place and motion: its population and its shape."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood import priors
from gaiaphase.detect.likelihood.background import Background
from gaiaphase.detect.likelihood.luminosity import absolute_magnitude, before_cuts
from gaiaphase.detect.likelihood.photometry import OLD
from gaiaphase.detect.likelihood.signal import Clumps, plummer_term
from gaiaphase.detect.likelihood.terms import calibrated, template_posterior
from gaiaphase.stellar.population import distance_modulus, kiloparsecs


class FittedPopulation(NamedTuple):
    """Means over the old templates' posterior. Lengths are magnitudes."""

    modulus: float
    modulus_error: float
    """Of the true modulus, from the stars alone."""
    dimming: float
    reddening: float
    """Of BP-RP as observed."""
    metals: float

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


NO_POPULATION = FittedPopulation(*[np.nan] * 5)


def figures_of(background: Background, clump: Clumps, p: Floats) -> dict[str, float]:
    """All of them as output columns, from each star's probability."""
    fitted = isochrone(background, template_posterior_of(background, clump), p)
    return (
        fitted.figures | brightness(background, clump, p, fitted) | elongation(background, clump, p)
    )


def template_posterior_of(background: Background, clump: Clumps) -> Floats:
    """The log posterior of each of the background's templates, with no uniform part."""
    return template_posterior(background, replace(clump, uniform=0 * clump.uniform))


def isochrone(background: Background, posterior: Floats, p: Floats) -> FittedPopulation:
    """All NaN unless the stars have G and colour and look like an old population."""
    stars, diagram = background.field.stars, background.field.diagram
    colourless = p @ np.isnan(stars.colour) > c.MAX_COLOURLESS * p.sum()
    if colourless or not (stars.has_g and stars.has_colour):
        return NO_POPULATION
    weights = np.exp(np.maximum(posterior[OLD], -100))
    old, moduli = weights.sum(), background.templates.modulus[OLD]
    weights /= old
    cube = weights.reshape(-1, len(c.METALS), len(c.MODULI))
    # At either end of the grid, the true distance may lie anywhere beyond it.
    if old < 1 / 2 or cube[:, :, [0, -1]].sum() > 1 / 2:
        return NO_POPULATION
    modulus, by_dust = weights @ moduli, cube.sum(axis=(1, 2))
    spread = np.sqrt(weights @ (moduli - modulus) ** 2)
    reddening = by_dust @ diagram.reddenings + p @ stars.dereddened / (p.sum() + 1e-9)
    metals = cube.sum(axis=(0, 2)) @ c.METALS
    return FittedPopulation(
        *map(float, (modulus, spread, by_dust @ diagram.dimmings, reddening, metals))
    )


def brightness(
    background: Background, clump: Clumps, p: Floats, fitted: FittedPopulation
) -> dict[str, float]:
    """M_V, with the errors of the count and of the distance."""
    if np.isnan(fitted.modulus):
        return {"m_v": np.nan, "m_v_error": np.nan}
    away = fitted.figures
    step = np.hypot(fitted.modulus_error, c.MODULUS_FLOOR) * np.array([-1, 0, 1])
    apparent = distance_modulus(away["distance"]) + fitted.dimming + step
    stars = clump.richness.item() * before_cuts(background, p, clump.motion)
    stars *= (calibrated(p).sum() + 1) / (p.sum() + 1)
    near, m_v, far = absolute_magnitude(background, stars, apparent, fitted.metals)
    counting = (2.5 / np.log(10)) ** 2 / (p @ p + 1)
    error = np.sqrt(counting + ((far - near) / 2) ** 2 + c.M_V_FLOOR**2)
    return {"m_v": float(m_v), "m_v_error": float(error)}


def elongation(background: Background, clump: Clumps, p: Floats) -> dict[str, float]:
    """Ellipticity and position angle in the field's axes: the mean and spread of their posterior.

    The likelihood of the shear is taken to be Gaussian, one step of Fisher scoring from the fit:

        score = Σ 2 p q (x² − y², 2 x y) / a² − Σ 2 p q (x² + y²) e / (m a²)
        information = ⅔ Σ p² / m²        m = √(1 + |e|²)
    """
    own = np.flatnonzero(p > c.MIN_PROBABILITY)
    x, y = offset = background.field.stars.position[:, own] - clump.position
    weight = 2 * p[own] / (plummer_term(clump.shape, offset) * clump.radius**2)
    shear, mean = clump.shear.ravel(), np.sqrt(1 + np.square(clump.shear).sum())
    score = np.array([x * x - y * y, 2 * x * y]) @ weight - (x * x + y * y) @ weight * shear / mean
    certain = float(p[own] @ p[own])
    information = c.SHEAR_INFORMATION * certain / mean**2 + 1e-3
    # The stars that a rich clump has beyond an edge are in its fit, and not in this score.
    trust = min(2 * c.ROUND_BELOW / (certain + 1e-9), 1) ** 2
    best = shear + trust * score / information
    grid = np.reshape(np.meshgrid(*[np.linspace(-3, 3, 24)] * 2), (2, -1))
    spread = min(information**-0.5, c.MAX_SHEAR / 2)
    plus, cross = tried = np.clip(best, -c.MAX_SHEAR, c.MAX_SHEAR)[:, None] + spread * grid
    size = np.hypot(plus, cross)
    ellipticity = -np.expm1(-np.arcsinh(size))
    chance = priors.log_ellipticity_prior(ellipticity)
    chance += np.log((1 - ellipticity) / (size * np.hypot(1, size)))
    chance -= information * np.square(tried - best[:, None]).sum(axis=0) / 2
    chance = np.exp(chance - chance.max())
    chance /= chance.sum()
    angle = about_their_mean(np.degrees(np.arctan2(cross, -plus)) / 2, chance)
    figures = {}
    for name, values in (("ellipticity", ellipticity), ("position_angle", angle)):
        figures[name] = float(chance @ values)
        figures[f"{name}_error"] = float(np.sqrt(chance @ (values - figures[name]) ** 2))
    return figures


def about_their_mean(angles: Floats, weights: Floats | float = 1.0) -> Floats:
    """Position angles in degrees, each within 90° of their circular mean, which is in [0, 180)."""
    middle = np.angle(np.sum(weights * np.exp(2j * np.radians(angles))), deg=True) / 2 % 180
    return np.asarray(middle + (angles - middle + 90) % 180 - 90)
