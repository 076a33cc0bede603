"""From the samples of a posterior to the figures of a measurement, and its members."""

from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood.figures import (
    Uncertainties,
    about_their_mean,
    local_reddening,
    traits,
)
from gaiaphase.detect.likelihood.luminosity import absolute_magnitude, before_cuts
from gaiaphase.detect.likelihood.objects import Found
from gaiaphase.detect.likelihood.refit import Fit
from gaiaphase.detect.likelihood.search import _figures as clump_figures
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.outcome import FIGURES
from gaiaphase.measurement.posterior import Point, Posterior
from gaiaphase.measurement.sampling import Chain
from gaiaphase.model import constants as c
from gaiaphase.model.likelihood import calibrated
from gaiaphase.sky.frames import axis_turn, turned, turned_angle
from gaiaphase.sky.projection import deproject
from gaiaphase.stellar.population import kiloparsecs

_ODDS_AT_ONCE = 2_000_000


class Summary(NamedTuple):
    """See `Measurement`. `probability` is of each star of the prepared field."""

    figures: dict[str, float]
    samples: dict[str, Floats]
    probability: Floats


def quick_summary(field: Field, fit: Fit, errors: Uncertainties) -> Summary:
    """The figures that the search would give, which know nothing of the target's priors."""
    prepared, raw, own = fit.fitted.field, fit.probability, np.flatnonzero(fit.probability)
    likeliest = prepared.stars.rows[np.argsort(-raw, kind="stable")[: max(round(raw.sum()), 2)]]
    found = Found(fit.clump, errors, own, raw[own], traits(fit))
    _, every = clump_figures(field, prepared, found, likeliest)
    figures = {name: every[name] for name in (*FIGURES, "flag_edge") if name in every}
    del figures["ts"]
    p, unseen = calibrated(raw), max(figures["n_members"] - raw.sum(), 0)
    figures["n_members"] = p.sum() + unseen
    # The doubt about λ adds about as much again as that about each star.
    figures["n_members_error"] = float(np.sqrt(2 * p @ (1 - p) + unseen))
    return Summary(figures, {}, p)


def summarise(
    field: Field,
    posterior: Posterior,
    chain: Chain,
    crowded: bool,
    rng: np.random.Generator,
) -> Summary:
    """Each figure is a median, and its error is half of the range from 16% to 84%.

    The errors that all stars share are drawn here: of the motion, the profile and the luminosity
    function, and those of a `crowded` object or a table of few stars.
    """
    at, background, fitted = chain.points, posterior.fit.background, posterior.isochrone
    probability, members = _members(posterior, at, rng)
    ra, dec = deproject(
        np.radians(at.x * field.zoom), np.radians(at.y * field.zoom), field.ra, field.dec
    )
    back = -axis_turn(ra, dec, field.ra, field.dec)
    shared = rng.normal(0, background.field.survey.pm_systematic, (2, len(ra)))
    pmra, pmdec = turned(np.array([at.u, at.v]), back) + shared
    samples = {"ra": field.ra + (ra - field.ra + 180) % 360 - 180, "dec": dec}
    small = bool(background.weights.sum() < t.BACKGROUND_STARS)
    floors = np.array([t.FLOORS, *[t.CROWDED_FLOORS] * crowded, *[t.SMALL_FLOORS] * small])
    floors[0, 2] = floors[0, 2] if background.field.stars.has_g else t.NO_G_FLOOR
    larger, farther, fainter = np.linalg.norm(floors, axis=0)[:, None] * rng.normal(
        size=(3, len(ra))
    )
    r_half = 60 * field.zoom * np.exp(at.log_major + larger)
    samples |= {"pmra": pmra, "pmdec": pmdec, "r_half": r_half}
    samples["ellipticity"] = at.ellipticity
    samples["position_angle"] = about_their_mean(turned_angle(at.angle, back))
    drawn = {"log_major": at.log_major, "ellipticity": at.ellipticity, "modulus": at.modulus}
    figures = {"n_effective": chain.n_effective, "r_hat": chain.r_hat}
    figures |= {"flag_unconverged": not chain.converged}
    figures["flag_tension"] = posterior.beliefs.tension(drawn)

    if posterior.is_free and not np.isnan(fitted.modulus):
        diagram = background.field.diagram
        dust = np.interp(at.dust, np.arange(len(diagram.reddenings)), diagram.reddenings).mean()
        metals = np.interp(at.metals.mean(), np.arange(len(c.METALS)), c.METALS)
        reddening = local_reddening(background, dust, probability)
        fitted = fitted._replace(reddening=float(reddening), metals=float(metals))
    if not np.isnan(fitted.modulus) or not np.isnan(posterior.beliefs.modulus[0]):
        figures |= {name: fitted.figures[name] for name in ("reddening", "metallicity")}
        samples["distance"] = kiloparsecs(at.modulus + farther)
        stars = before_cuts(background, probability, np.array([[at.u.mean()], [at.v.mean()]]))
        # λ runs as high as the probabilities did before they were calibrated.
        stars *= min(members.mean() / np.exp(at.log_richness).mean(), 1)
        apparent = at.modulus + posterior.dimming(at) - at.shift
        metals = np.nan_to_num(fitted.metals, nan=float(np.mean(c.METALS)))
        m_v = absolute_magnitude(background, stars * np.exp(at.log_richness), apparent, metals)
        if np.median(apparent) < t.FARTHEST:
            samples["m_v"] = m_v - at.shift + fainter
    samples["n_members"] = members

    for name, values in samples.items():
        low, figures[name], high = np.quantile(values, [0.1587, 0.5, 0.8413]).tolist()
        figures[f"{name}_error"] = (high - low) / 2
    figures["n_members"], figures["n_members_error"] = float(members.mean()), float(members.std())
    figures["ra_error"] *= np.cos(np.radians(figures["dec"]))
    figures["ra"], figures["position_angle"] = figures["ra"] % 360, figures["position_angle"] % 180
    return Summary(figures, samples, probability)


def _members(posterior: Posterior, at: Point, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Each star's mean probability, and for each sample the members of the whole profile.

    Those are a draw of the observed ones, each by its probability, and of the λ (1 − f) others.
    """
    points, counts = np.array(at), []
    total = np.zeros(len(posterior.fit.probability))
    for part in np.array_split(
        points, points.shape[1] * len(posterior.stars) // _ODDS_AT_ONCE + 1, axis=1
    ):
        _, fraction, odds = posterior.likelihood(own := Point(*part), keep=True)
        factor = t.MEMBER_ODDS * np.exp(rng.normal(0, t.MEMBER_ODDS_SPREAD, (len(odds), 1)))
        p = calibrated(odds / (1 + odds), factor)
        total[posterior.stars] += p.sum(axis=0)
        unseen = rng.poisson(np.exp(own.log_richness) * (1 - fraction))
        counts.append(np.count_nonzero(rng.random(p.shape) < p, axis=1) + unseen)
    return total / points.shape[1], np.concatenate(counts, dtype=np.float64)
