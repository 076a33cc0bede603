"""The likelihood of one object in one field."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from gaiaphase.arrays import Floats
from gaiaphase.errors import InputError
from gaiaphase.model import constants as c
from gaiaphase.model.background import Background
from gaiaphase.model.shapes import Plummer, Shape, Value
from gaiaphase.model.terms import DEFAULT_TERMS, Prior, Term, argument_names, arguments


class Model:
    """A shape and some terms, against the background of one field.

        odds = λ ρ r / (1 + η r)        ln L = Σ ln(1 + odds) − λ f        p = odds / (1 + odds)

    λ is the `richness`, ρ the shape's density and f its observed fraction. r is the product of the
    terms' ratios, over the background's density on the sky. η is the surface density of an even
    `sheet` of stars like the object's, which counts as background and is 0 unless given.

    The methods take the parameters by name, as numbers or as columns of shape (K, 1). Lengths are
    degrees from the centre of the field. The default model has `richness`, `x0`, `y0`, `r_half`,
    `pmra`, `pmdec`, `distance`, `metallicity` and `reddening`, and optionally `ellipticity`,
    `position_angle`, `error_scale` and `dispersion`.

    Parameters
    ----------
    background
        That of one field. `field_model` fits it, and makes the model for you.
    shape, terms
        By default a Plummer ellipse, with the motion, the parallax and the photometry.
    """

    def __init__(
        self,
        background: Background,
        shape: Shape | None = None,
        terms: Sequence[Term] = DEFAULT_TERMS,
    ) -> None:
        self.background, self.stars, self.shape = background, background.stars, shape or Plummer()
        self.terms = [term.for_field(background) for term in terms]

    @property
    def parameters(self) -> list[str]:
        """The names of all that its shape and its terms take."""
        names = list(argument_names(self.shape.density))
        names += [name for term in self.terms for name in argument_names(term.log_ratio)]
        return ["richness", "sheet", *dict.fromkeys(names)]

    def odds(self, richness: Value, sheet: Value = 0.0, **at: Value) -> Floats:
        """The odds that each of `stars` belongs to the object."""
        if unknown := at.keys() - self.parameters:
            known = ", ".join(self.parameters)
            raise InputError(f"{min(unknown)}: is no parameter of this model, which has {known}")
        background, zoom = self.background, self.background.field.scale.zoom
        log_ratio = sum(term.evaluate(self.stars, at) for term in self.terms)
        ratio = np.exp(log_ratio) * background.unclaimed * zoom**2 / background.local_density
        x, y = self.stars.position * zoom
        density = self.shape.density(x, y, **arguments(self.shape.density, at))
        return np.asarray(richness * density * ratio / (1 + sheet * ratio))

    def without_members(self, **at: Value) -> "Model":
        """The model again, with this object's stars left out of the background.

        A background that is fitted to all stars takes in part of any object, which lowers ln L.
        """
        return Model(self.background.without(self.membership(**at)), self.shape, self.terms)

    def membership(self, **at: Value) -> Floats:
        """The probability that each of `stars` belongs to the object."""
        odds = self.odds(**at)
        return odds / (1 + odds)

    def log_likelihood(self, richness: Value, **at: Value) -> Floats:
        """ln L, against a field with no object: one number, or K of them."""
        grid = self.background.field.grid.zoomed(self.background.field.scale.zoom)
        expected = richness * self.shape.observed(grid, **arguments(self.shape.density, at))
        gain = np.log1p(self.odds(richness, **at)).sum(axis=-1, keepdims=True)
        return np.asarray((gain - expected)[..., 0])


class Marginal(NamedTuple):
    """What is left of a likelihood when some parameters are integrated over their priors."""

    log_evidence: float
    """ln ∫ L × prior."""
    draws: dict[str, Floats]
    weights: Floats
    """Draws of each parameter, and their weights in the posterior, which add up to 1."""
    best: dict[str, float]
    """The draw of the highest likelihood."""


def marginalise(log_likelihood: Callable[..., Floats], priors: Mapping[str, Prior]) -> Marginal:
    """Integrate over a few parameters by adaptive importance sampling (Cappé et al. 2004).

        Z = ⟨L × prior / proposal⟩

    `log_likelihood` takes them by name, as columns. They are drawn in the space where their priors
    are standard normal. The first proposal is the prior, and each later one is a Student's t around
    the best of the last draws. The draws are quasi-random, so the result is always the same.
    """
    from scipy import stats  # It takes half a second to import, and only further terms need it.

    size = max(len(priors), 1)
    even = stats.qmc.Sobol(size + 1, seed=0).random(c.DRAWS)
    freedom = 2 * (size + 1)  # It must exceed 2, and the tails may be shorter in more dimensions.
    unit = ndtri(even[:, :-1]) * np.sqrt(freedom / stats.chi2.ppf(even[:, -1:], freedom))
    mean, covariance = np.zeros(size), np.eye(size)
    for _ in range(c.DRAW_ROUNDS):
        normal = mean + unit @ np.linalg.cholesky(covariance).T
        quantiles = ndtr(normal).clip(1e-12, 1 - 1e-12).T
        draws = {
            name: each.ppf(q) for (name, each), q in zip(priors.items(), quantiles, strict=False)
        }
        logs = log_likelihood(**{name: values[:, None] for name, values in draws.items()})
        logs = np.broadcast_to(logs, c.DRAWS)
        proposal = stats.multivariate_t.logpdf(normal, mean, covariance, freedom)
        log_weights = logs + stats.norm.logpdf(normal).sum(axis=1) - proposal
        weights = np.exp(log_weights - logsumexp(log_weights))
        if 1 / (weights @ weights) > c.DRAWS / 5:
            break
        # Capping the highest weights keeps one lucky draw from shrinking the proposal to a point.
        capped = np.minimum(log_weights, np.sort(log_weights)[-int(np.sqrt(c.DRAWS))])
        capped = np.exp(capped - capped.max())
        mean = np.average(normal, axis=0, weights=capped)
        covariance = np.atleast_2d(np.cov(normal.T, aweights=capped))
    best = {name: float(values[logs.argmax()]) for name, values in draws.items()}
    return Marginal(float(logsumexp(log_weights) - np.log(c.DRAWS)), draws, weights, best)


def calibrated(probability: Floats, factor: Floats | float = c.MEMBER_ODDS) -> Floats:
    """The probabilities that are reported: k p / (k p + 1 − p), as in Platt 1999.

    Those of a fit are a little too high, because the fit adapts itself to the stars that are there.
    """
    return np.asarray(factor * probability / (1 - (1 - factor) * probability))
