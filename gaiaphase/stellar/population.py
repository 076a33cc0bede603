"""A single burst of star formation, as weighted points in colour and absolute magnitude."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.polynomial import polyval

from gaiaphase.arrays import Floats

SUN_M_V = 4.83
_G_MINUS_V = (-0.02704, 0.01424, -0.2156, 0.01426)
"""Powers of BP-RP, from Riello et al. 2021."""


class Branch(NamedTuple):
    """An unbroken stretch of an isochrone, in order of initial mass (solar masses)."""

    mass: Floats
    m_g: Floats
    bp_rp: Floats


@dataclass(frozen=True, eq=False)
class Population:
    """Points along an isochrone, without dust. Each array has shape (points,).

    Attributes
    ----------
    mass, m_g, bp_rp
        Initial mass, absolute G magnitude and colour.
    weight
        Stars at this point per solar luminosity, in V, of the whole population.
    """

    mass: Floats
    m_g: Floats
    bp_rp: Floats
    weight: Floats

    @classmethod
    def from_branches(cls, branches: Iterable[Branch], *, step: float = 0.005) -> Self:
        """Weight an isochrone by the Chabrier mass function.

        Parameters
        ----------
        branches
            No star is placed in the gap between one branch and the next.
        step
            The longest distance between points, in magnitudes.
        """
        parts = []
        for branch in branches:
            path = np.hypot(np.diff(branch.m_g), np.diff(branch.bp_rp))
            pieces = np.maximum(np.ceil(path / step), 1).astype(int)
            rows = np.arange(len(branch.mass))
            ends = np.concatenate([[0], np.cumsum(pieces)])
            middles = np.interp(np.arange(ends[-1]) + 0.5, ends, rows)
            widths = np.repeat(np.diff(branch.mass) / pieces, pieces)
            parts.append([*(np.interp(middles, rows, column) for column in branch), widths])
        mass, m_g, bp_rp, widths = np.concatenate(parts, axis=1)
        number = chabrier(mass) * widths
        light = number @ luminosity(m_g - polyval(np.clip(bp_rp, -0.5, 5), _G_MINUS_V))
        return cls(mass, m_g, bp_rp, number / light)


def chabrier(mass: Floats) -> Floats:
    """Stars per unit initial mass, up to a constant: Chabrier 2003, for single stars."""
    lognormal = np.exp(-0.5 * (np.log10(np.minimum(mass, 1) / 0.079) / 0.69) ** 2)
    return np.asarray(lognormal / mass * np.maximum(mass, 1) ** -1.3)


def luminosity(m_v: float | Floats) -> Floats:
    """Solar luminosities in V of an absolute magnitude."""
    return np.asarray(10 ** (0.4 * (SUN_M_V - m_v)))


def distance_modulus(distance: float | Floats) -> Floats:
    """Apparent minus absolute magnitude at a distance in kpc."""
    return np.asarray(5 * np.log10(distance) + 10)


def fitted_branch(fit: Mapping[str, Sequence[float]], points: int = 41) -> Branch:
    """Evaluate one stretch of the built-in parametrisation.

    `m_g`, `bp_rp` and `log_rate` are polynomials in t, which runs from 0 to 1 along the stretch.
    The initial mass grows between the two values of `mass` in proportion to exp(`log_rate`).
    """
    t = np.linspace(0, 1, points)
    grown = np.cumsum([0, *np.exp(polyval((t[1:] + t[:-1]) / 2, fit["log_rate"]))])
    first, last = fit["mass"]
    mass = first + (last - first) * grown / grown[-1]
    return Branch(mass, np.asarray(polyval(t, fit["m_g"])), np.asarray(polyval(t, fit["bp_rp"])))


@cache
def old_population(step: float = 0.005) -> Population:
    """The built-in population: 12 Gyr, Z = 0.0001, with its horizontal and asymptotic branches.

    It is a fit to a PARSEC isochrone (Bressan et al. 2012) in the Gaia EDR3 bands, made by
    ``tests/support/fit_population.py``. `step` is as in `Population.from_branches`.
    """
    fits = json.loads((files(__package__) / "old_population.json").read_text(encoding="utf-8"))
    population = Population.from_branches(map(fitted_branch, fits["branches"].values()), step=step)
    for column in vars(population).values():
        column.flags.writeable = False
    return population


def kiloparsecs(modulus: Floats) -> Floats:
    """The distance of a distance modulus."""
    return np.asarray(10 ** (modulus / 5 - 2))
