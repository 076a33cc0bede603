"""Samples of a posterior, from the ensemble sampler emcee (Foreman-Mackey et al. 2013)."""

from functools import partial
from typing import NamedTuple

import emcee
import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.detect.likelihood.figures import Uncertainties
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.posterior import Posterior
from gaiaphase.model import constants as c
from gaiaphase.model.gaussians import diagonal


class Chain(NamedTuple):
    """Samples, and the worst parameter's diagnostics."""

    draws: Floats
    """(`DRAWS`, parameters)."""
    n_effective: float
    r_hat: float

    @property
    def converged(self) -> bool:
        return self.n_effective >= t.MIN_EFFECTIVE and self.r_hat <= t.MAX_R_HAT


def sample(posterior: Posterior, errors: Uncertainties, rng: np.random.Generator) -> Chain:
    """After `STEPS` of burn-in, run until converged or for `MAX_STEPS`.

    The moves are differential evolution (ter Braak 2006), at times with a whole step, which can
    leap between modes.
    """
    dimensions = posterior.bounds.shape[1]
    moves = [(emcee.moves.DEMove(sigma=0.3), 0.95), (emcee.moves.DEMove(gamma0=1.0), 0.05)]
    sampler = emcee.EnsembleSampler(
        t.WALKERS, dimensions, posterior.log_density, vectorize=True, moves=moves
    )
    sampler.random_state = np.random.MT19937(rng.integers(2**32)).state
    run = partial(sampler.run_mcmc, skip_initial_state_check=True)
    walkers = run(_start(posterior, errors, rng), t.STEPS, store=False)
    while True:
        walkers = run(walkers, t.STEPS // t.THINNING, thin_by=t.THINNING)
        values = sampler.get_chain()
        flat = values.reshape(-1, dimensions)
        kept = flat[np.linspace(0, len(flat) - 1, t.DRAWS).astype(np.int64)]
        longest = emcee.autocorr.integrated_time(values, tol=0).max()
        chain = Chain(kept, float(len(flat) / longest), split_r_hat(values))
        if chain.converged or len(values) * t.THINNING >= t.MAX_STEPS:
            return chain


def split_r_hat(values: Floats) -> float:
    """The highest R̂ of (steps, walkers, parameters), by halves (Gelman et al. 2013):

        R̂² = (n − 1) / n + var(means) / mean(variances)

    Groups of walkers count as one chain, since they share their moves.
    """
    half, (_, walkers, parameters) = len(values) // 2, values.shape
    chains = values[: 2 * half].reshape(2, half, t.GROUPS, walkers // t.GROUPS, parameters)
    means, variances = (f(chains, axis=(1, 3)).reshape(-1, parameters) for f in (np.mean, np.var))
    ratio = means.var(axis=0, ddof=1) / (variances.mean(axis=0) + 1e-300)
    return float(np.sqrt((half - 1) / half + ratio.max()))


def _start(posterior: Posterior, errors: Uncertainties, rng: np.random.Generator) -> Floats:
    """The walkers: the best eighth of some draws around the quick fit, as wide as its errors."""
    fit, clump = posterior.fit, posterior.fit.clump
    *_, ellipticity, angle = clump.geometry().values()
    shape = ellipticity * np.exp(2j * np.radians(angle))
    noise = (fit.probability.sum() + 1) ** -0.5
    fitted = fit.fitted.templates.modulus[clump.template]
    moduli = posterior.isochrone.modulus, posterior.priors.modulus.mean, fitted
    middle, spread = np.transpose([
        *zip((clump.x, clump.y), np.sqrt(diagonal(errors.position_covariance)), strict=True),
        (np.log(clump.major), errors.log_radius_error),
        *((shape.real, min(noise, 0.2)), (shape.imag, min(noise, 0.2))),
        (np.log(clump.richness), noise),
        *zip((clump.pmra, clump.pmdec), np.sqrt(diagonal(errors.motion_covariance)), strict=True),
        (0.5, 0.2),
        (next(each for each in moduli if not np.isnan(each)), c.MODULUS_FLOOR),
        *((0, t.ISOCHRONE_ERROR), (1.5, 0.7), (0.5, 0.25)),
        *((fit.figures[name], fit.figures[f"{name}_error"]) for name in posterior.further),
    ])  # fmt: skip
    low, high = posterior.bounds
    # They start inside the bounds by a margin, so that no two walkers are alike.
    margin, size = np.minimum(spread, (high - low) / 4), (8 * t.WALKERS, len(low))
    drawn = np.clip(middle, low + margin, high - margin) + margin * rng.normal(size=size)
    return np.asarray(drawn[np.argsort(-posterior.log_density(drawn), kind="stable")[: t.WALKERS]])
