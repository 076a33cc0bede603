"""The fit of a clump with terms that the kernels do not know, such as a user's own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.detect.likelihood.fit import Disc, improve, membership
from gaiaphase.detect.likelihood.refit import Fit
from gaiaphase.model import constants as c
from gaiaphase.model.likelihood import marginalise
from gaiaphase.model.terms import Term
from gaiaphase.stellar.population import kiloparsecs

_VALUES_AT_ONCE = 2_000_000
_MOST = 30.0
"""Derived: the largest log ratio of one star, beyond which single precision could overflow."""


def with_terms(fit: Fit, terms: Sequence[Term]) -> Fit:
    """Integrate over the terms' parameters θ, and then fit the clump again at the best of them.

        G(θ) = Σᵢ ln(1 + oddsᵢ rᵢ(θ)) − ln(1 + oddsᵢ)        ts ← ts(θ̂) + 2 ln ⟨exp(G − G(θ̂))⟩

    r is the product of the terms' ratios, and the mean is over their priors. So ts gains twice the
    log of a Bayes factor whose mean is 1 where there is no object, which keeps p_field honest.
    """
    if not terms:
        return fit
    background, clump = fit.fitted, fit.clump
    terms = [term.for_field(fit.background) for term in terms]
    fixed = clump.parameters(background.field.scale.zoom)
    fixed["distance"] = float(kiloparsecs(background.templates.modulus[clump.template]))

    disc = Disc.of(background, clump)
    stars = background.stars.take(disc.stars)
    touched = np.flatnonzero(np.any([term.applies_to(stars) for term in terms], axis=0))
    if not len(touched):
        return fit
    stars, odds = stars.take(touched), disc.odds[touched]

    def gain(**tried: Floats) -> Floats:
        parts = []
        for some in np.array_split(np.arange(c.DRAWS), c.DRAWS * len(stars) // _VALUES_AT_ONCE + 1):
            at = fixed | {name: values[some] for name, values in tried.items()}
            ratio = np.exp(np.minimum(sum(term.evaluate(stars, at) for term in terms), _MOST))
            parts.append(np.broadcast_to(np.log1p(odds * ratio).sum(axis=-1), len(some)))
        return np.concatenate(parts)

    found = marginalise(gain, {k: v for term in terms for k, v in term.parameters.items()})
    log_ratio = sum(term.evaluate(background.stars, fixed | found.best) for term in terms)
    ratio = np.exp(np.minimum(log_ratio, _MOST))
    volume = found.log_evidence - np.log1p(odds * ratio[stars.index]).sum()

    fitted, ordinary = (
        replace(each, odds=each.odds * ratio) for each in (background, fit.background)
    )
    [clump] = improve(fitted, [clump], c.STEPS, choose=False)
    figures = {}
    for name, values in found.draws.items():
        figures[name] = float(found.weights @ values)
        figures[f"{name}_error"] = float(np.sqrt(found.weights @ (values - figures[name]) ** 2))
    clump = clump._replace(ts=clump.ts + 2 * volume)
    return Fit(clump, fitted, ordinary, membership(fitted, clump), figures)
