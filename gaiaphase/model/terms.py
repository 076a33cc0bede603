"""The kinds of evidence about a star, besides its place on the sky."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from functools import cache
from types import MappingProxyType
from typing import Any, Protocol, Self

import numpy as np
from scipy.special import ndtr

from gaiaphase.arrays import Bools, Floats
from gaiaphase.errors import GaiaphaseError, InputError
from gaiaphase.model import constants as c
from gaiaphase.model.background import Background
from gaiaphase.model.gaussians import diagonal, student_t, widened
from gaiaphase.model.shapes import Value, along_and_across
from gaiaphase.model.stars import Stars
from gaiaphase.stellar.population import distance_modulus


class Prior(Protocol):
    """The prior of one parameter. Any frozen continuous distribution of `scipy.stats` is one."""

    def logpdf(self, x: Any) -> Any: ...

    def ppf(self, q: Any) -> Any: ...


class Term(ABC):
    """One kind of evidence about a star. To add one, name its columns and write `log_ratio`.

    Attributes
    ----------
    columns
        The columns of the input that it reads. It ignores a star that lacks any of them.
    parameters
        The prior of each parameter that it brings to the model, by name.
    """

    columns: tuple[str, ...] = ()
    parameters: Mapping[str, Prior] = MappingProxyType({})
    background: Background

    @abstractmethod
    def log_ratio(self, stars: Stars, *args: Any, **parameters: Any) -> Floats:
        """ln(u/b) of each star: how much likelier its values are in the object than in the field.

        Both must be densities that integrate to one over the values that a star could have had.
        Name in the signature each parameter that is needed: the term's own, and any other of the
        model, such as `distance`. Each comes as a number, or as a column of shape (K, 1) with K
        values to try at once, so plain NumPy arithmetic gives a result of shape (K, stars).
        """

    def for_field(self, background: Background) -> Self:
        """A copy for use in one field. Extend this to learn from the field's own stars.

        `background.stars` has all of them, and `background.weights` is the chance of each that it
        belongs to no object.
        """
        term = copy(self)
        term.background = background
        return term

    def applies_to(self, stars: Stars) -> Bools:
        """Which of the stars have all of its columns."""
        values = np.reshape([stars[name] for name in self.columns], (len(self.columns), len(stars)))
        return np.asarray(np.isfinite(values).all(axis=0))

    def evaluate(self, stars: Stars, at: Mapping[str, Value]) -> Floats:
        """`log_ratio` at the parameters that it asks for, and 0 for stars that lack its columns."""
        if not len(known := np.flatnonzero(self.applies_to(stars))):
            return np.zeros(len(stars))
        some = stars if len(known) == len(stars) else stars.take(known)
        own = np.asarray(self.log_ratio(some, **arguments(self.log_ratio, at)), dtype=np.float64)
        if own.shape[-1:] != (len(known),) or not (own < np.inf).all():
            raise GaiaphaseError(
                f"{type(self).__name__}.log_ratio: must give one number for each star, and none "
                "may be NaN or plus infinity"
            )
        logs = np.zeros((*own.shape[:-1], len(stars)))
        logs[..., known] = own
        return logs


class Motion(Term):
    """An object's stars share one proper motion, from which each is moved by its own error.

        u(μ) = t(μ − μ₀; C) / S        C = `error_scale` × the star's covariance + `dispersion`²

    t is Student's distribution, and S is its share inside the cut on motion. The field's density is
    that of its mixture, given the star's other values.
    """

    def log_ratio(
        self,
        stars: Stars,
        pmra: Value,
        pmdec: Value,
        error_scale: Value = 1.0,
        dispersion: Value = 0.0,
    ) -> Floats:
        u, v, scale, variance, _ = np.broadcast_arrays(
            pmra, pmdec, error_scale, np.square(dispersion), stars.parallax
        )
        covariance = widened(np.array([scale * each for each in stars.covariance]), 1, variance)
        density = student_t(covariance, np.array([stars.motion[0] - u, stars.motion[1] - v]))
        share, _ = inside_cut(np.array([u, v]), covariance, self.background.field.max_pm)
        in_field = self.background.mixture.densities().motion[stars.index]
        return np.asarray(np.log(density / (share * in_field)))


class StreamMotion(Motion):
    """The same along a `Ridge`, with a mean motion that changes by so many mas/yr a degree."""

    def log_ratio(  # type: ignore[override]
        self,
        stars: Stars,
        pmra: Value,
        pmdec: Value,
        pmra_gradient: Value,
        pmdec_gradient: Value,
        x0: Value,
        y0: Value,
        position_angle: Value,
        dispersion: Value = 0.0,
    ) -> Floats:
        x, y = stars.position * self.background.field.scale.zoom
        along, _ = along_and_across(x - x0, y - y0, position_angle)
        pmra, pmdec = pmra + pmra_gradient * along, pmdec + pmdec_gradient * along
        return super().log_ratio(stars, pmra, pmdec, dispersion=dispersion)


class Parallax(Term):
    """An object's stars are too far away to show a parallax, and are seldom flagged.

    The flags mark quasars and galaxies, and stars that are badly measured. The term has no
    parameters: `FieldMixture` holds the object as one more of its components.
    """

    def log_ratio(self, stars: Stars) -> Floats:
        return np.log(self.background.mixture.densities().parallax_ratio[stars.index])


class Photometry(Term):
    """An object's stars follow an old isochrone and its luminosity function.

    The ratio is interpolated between the templates of the field's `Diagram`. `distance` is in kpc,
    `metallicity` is [M/H], and `reddening` is what dust adds to BP−RP.
    """

    def log_ratio(
        self, stars: Stars, distance: Value, metallicity: Value, reddening: Value
    ) -> Floats:
        diagram, (lowest, per_unit) = self.background.field.diagram, c.METALLICITY
        dimming = np.interp(reddening, diagram.reddenings, diagram.dimmings)
        of_dust = _shares(reddening, diagram.reddenings)
        of_metals = _shares((metallicity - lowest) / per_unit, np.array(c.METALS))
        of_modulus = _shares(distance_modulus(distance) + dimming, c.MODULI)
        shares = np.einsum("...i,...j,...k->...ijk", of_dust, of_metals, of_modulus)
        old = self.background.templates.of_old_populations(stars.index)
        return np.asarray(np.log((shares.reshape(*shares.shape[:-3], -1) * old).sum(axis=-1)))


DEFAULT_TERMS = (Motion(), Parallax(), Photometry())


def inside_cut(motion: Floats, covariance: Floats, max_pm: float) -> tuple[Floats, Floats]:
    """S, and the gradient of ln S, for mean motions of shape (2, ...).

        S = Π [Φ((max_pm − μ)/s) − Φ((−max_pm − μ)/s)]        s² = σ² ν / (ν − 2)

    The product is over the two axes, for a Gaussian that has the variance of Student's t.
    """
    spread = np.sqrt(diagonal(covariance) * c.FREEDOM / (c.FREEDOM - 2))
    high, low = (max_pm - motion) / spread, (-max_pm - motion) / spread
    share = np.maximum(ndtr(high) - ndtr(low), c.NEGLIGIBLE)
    edges = np.exp(-0.5 * np.minimum(low**2, 100)) - np.exp(-0.5 * np.minimum(high**2, 100))
    return share.prod(axis=0), edges / (np.sqrt(2 * np.pi) * spread * share)


def arguments(method: Any, at: Mapping[str, Value]) -> dict[str, Value]:
    """Those of a model's parameters that a method of a term or of a shape names."""
    for name, is_needed in _signature(method.__func__).items():
        if is_needed and name not in at:
            owner = type(method.__self__).__name__
            raise InputError(f"{name}: is needed by {owner}, but has no value and no prior")
    return {name: at[name] for name in argument_names(method) if name in at}


def argument_names(method: Any) -> tuple[str, ...]:
    """The parameters that a method of a term or of a shape names."""
    return tuple(_signature(method.__func__))


@cache
def _signature(function: Callable[..., Floats]) -> dict[str, bool]:
    """The parameters that follow the stars or the positions, and whether each lacks a default."""
    return {
        name: each.default is each.empty
        for name, each in inspect.signature(function).parameters.items()
        if name not in ("self", "stars", "x", "y") and each.kind is not each.VAR_KEYWORD
    }


def _shares(values: Value, nodes: Floats) -> Floats:
    """(..., nodes): the share of each node in a linear interpolation at these values."""
    return np.stack([np.interp(values, nodes, own) for own in np.eye(len(nodes))], axis=-1)
