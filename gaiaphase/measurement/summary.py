"""From the samples of a posterior to the figures of a measurement, and its members."""

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.detect.likelihood.figures import about_their_mean, local_reddening
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.posterior import Point, Posterior
from gaiaphase.measurement.quick_fit import QuickFit
from gaiaphase.measurement.sampling import Chain
from gaiaphase.model import constants as c
from gaiaphase.model.likelihood import calibrated
from gaiaphase.sky.frames import turned, turned_angle
from gaiaphase.stellar.population import kiloparsecs

_ODDS_AT_ONCE = 2_000_000


def summarise(
    quick: QuickFit, posterior: Posterior, chain: Chain, rng: np.random.Generator
) -> tuple[dict[str, float], dict[str, Floats], Floats]:
    """The figures, the samples, and the membership of each star of the prepared field.

    Each figure is a median, and its error is half of the range from 16% to 84%. The errors that all
    stars share are drawn here: that of the motion, and the `floors` of the quick fit.
    """
    at, named = Point.of(chain.draws), posterior.parameters(chain.draws)
    background, fitted = posterior.fit.background, posterior.isochrone
    probability, members = _members(posterior, chain.draws, rng)
    field, (ra, dec, back) = background.field, background.field.on_sky(at.x, at.y)
    shared = rng.normal(0, field.survey.pm_systematic, (2, len(ra)))
    pmra, pmdec = turned(np.array([at.u, at.v]), back) + shared
    larger, farther, fainter = quick.floors[:, None] * rng.normal(size=(3, len(ra)))
    samples = {"ra": field.ra + (ra - field.ra + 180) % 360 - 180, "dec": dec}
    samples |= {"pmra": pmra, "pmdec": pmdec, "r_half": 60 * named["r_half"] * np.exp(larger)}
    samples["ellipticity"] = at.ellipticity
    samples["position_angle"] = about_their_mean(turned_angle(at.angle, back))
    figures = {"n_effective": chain.n_effective, "r_hat": chain.r_hat}
    figures |= {"flag_unconverged": not chain.converged, "m_v": np.nan, "m_v_error": np.nan}

    if posterior.is_free and not np.isnan(fitted.modulus):
        figures["reddening"] = local_reddening(background, named["reddening"].mean(), probability)
        figures["metallicity"] = named["metallicity"].mean()
        fitted = fitted._replace(
            metals=(figures["metallicity"] - c.METALLICITY[0]) / c.METALLICITY[1]
        )
    if not np.isnan([fitted.modulus, posterior.priors.modulus.mean]).all():
        samples["distance"] = kiloparsecs(at.modulus + farther)
        # λ runs as high as the probabilities did before they were calibrated.
        stars = named["richness"] * min(members.mean() / named["richness"].mean(), 1)
        m_v = quick.magnitudes(stars, posterior.apparent_modulus(at), fitted.metals)
        if not np.isnan(m_v).any():
            samples["m_v"] = m_v - at.shift + fainter
    samples |= {"n_members": members} | {name: named[name] for name in posterior.further}

    for name, values in samples.items():
        low, figures[name], high = np.quantile(values, [0.1587, 0.5, 0.8413]).tolist()
        figures[f"{name}_error"] = (high - low) / 2
    figures["n_members"], figures["n_members_error"] = float(members.mean()), float(members.std())
    figures["ra_error"] *= np.cos(np.radians(figures["dec"]))
    figures["ra"], figures["position_angle"] = figures["ra"] % 360, figures["position_angle"] % 180
    return figures, samples, probability


def _members(
    posterior: Posterior, draws: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Each star's mean probability, and for each sample the members of the whole profile.

    Those are a draw of the observed ones, each by its probability, and of the λ (1 − f) others.
    """
    total, counts = np.zeros(len(posterior.fit.probability)), []
    for part in np.array_split(draws, len(draws) * len(posterior.stars) // _ODDS_AT_ONCE + 1):
        _, fraction, odds = posterior.likelihood(part, keep=True)
        factor = c.MEMBER_ODDS * np.exp(rng.normal(0, t.MEMBER_ODDS_SPREAD, (len(odds), 1)))
        p = calibrated(odds / (1 + odds), factor)
        total[posterior.stars] += p.sum(axis=0)
        unseen = rng.poisson(np.exp(Point.of(part).log_richness) * (1 - fraction))
        counts.append(np.count_nonzero(rng.random(p.shape) < p, axis=1) + unseen)
    return total / len(draws), np.concatenate(counts, dtype=np.float64)
