"""Fit the built-in population to a PARSEC table of 12 Gyr and Z = 0.0001.

python -m tests.support.fit_population TABLE > gaiaphase/stellar/old_population.json
"""

import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import typer
from numpy.polynomial.polynomial import polyfit
from scipy.optimize import least_squares

from gaiaphase.arrays import Floats
from gaiaphase.cli.app import run
from gaiaphase.mocks.parsec import read_branches
from gaiaphase.stellar.population import Branch, fitted_branch

DEGREE = 4
POINTS = 41
# For the stars before and after helium ignition: each stretch, and the M_G at which it ends.
STRETCHES = (
    {"red dwarfs": 7.5, "main sequence": 3.7, "subgiants": 2.4, "red giants": -np.inf},
    {"horizontal branch": 0.1, "helium exhaustion": -0.6, "asymptotic branch": -np.inf},
)
CREDIT = (
    "A fit to a PARSEC isochrone (Bressan et al. 2012, MNRAS 427, 127): 12 Gyr, Z = 0.0001, "
    "Gaia EDR3 bands. Written by tests/support/fit_population.py."
)


def fit_stretch(rows: Branch) -> dict[str, list[float]]:
    """Polynomials in the length along the stretch, fitted at even steps of that length."""
    length = np.cumsum([0, *np.hypot(np.diff(rows.m_g), 3 * np.diff(rows.bp_rp))])
    t = np.linspace(0, 1, POINTS)
    mass, m_g, bp_rp = (np.interp(t, length / length[-1], column) for column in rows)
    fit = {
        "mass": np.round(mass[[0, -1]], 6).tolist(),
        "m_g": np.round(polyfit(t, m_g, DEGREE), 3).tolist(),
        "bp_rp": np.round(polyfit(t, bp_rp, DEGREE), 3).tolist(),
    }

    def misfit(terms: Floats) -> Floats:
        """Relative error of the mass between points, and so of the number of stars there."""
        model = fitted_branch({**fit, "log_rate": [0, *terms]}, POINTS).mass
        return np.asarray((np.diff(model) - np.diff(mass)) / np.sqrt(np.diff(model) * np.ptp(mass)))

    terms = least_squares(misfit, np.zeros(DEGREE)).x
    return {**fit, "log_rate": [0.0, *np.round(terms, 2).tolist()]}


def fit_table(table: Path) -> dict[str, dict[str, list[float]]]:
    """The parameters of every stretch, by name."""
    fits = {}
    for branch, ends in zip(read_branches(table), STRETCHES, strict=True):
        rows = [0, *(int(np.argmax(branch.m_g < end)) or len(branch.m_g) for end in ends.values())]
        for name, (first, last) in zip(ends, pairwise(rows), strict=True):
            fits[name] = fit_stretch(Branch(*(column[first : last + 1] for column in branch)))
    return fits


def main(table: Path) -> None:
    """Print the parametrisation as JSON, a stretch to a line."""
    lines = ",\n".join(f'    "{name}": {json.dumps(fit)}' for name, fit in fit_table(table).items())
    print(f'{{\n  "credit": "{CREDIT}",\n  "branches": {{\n{lines}\n  }}\n}}')


if __name__ == "__main__":
    command = typer.Typer(add_completion=False)
    command.command()(main)
    run(command)
