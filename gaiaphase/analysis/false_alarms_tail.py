"""Fitting a calibration to the candidates of fields that hold no dwarf."""

from collections import Counter
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from gaiaphase.arrays import Floats
from gaiaphase.detect.likelihood.p_field import Conditions, constants_digest
from gaiaphase.errors import InputError
from gaiaphase.limits import SCALES
from gaiaphase.model import constants as c
from gaiaphase.settings import Calibration, Cuts, Tail

NODES = (100, 1_000, 10_000, 100_000, 1_000_000)
"""Densities, in stars per field, between which the tail changes linearly with the logarithm."""
FEWEST = 10
"""Candidates that must reach the fitted part of the tail."""
NARROW_LENGTH, WIDE_LENGTH, LENGTH_SPREAD = 2.3, 4.5, 0.1
"""Tuned on five whole empty skies: the prior on the length of the tail in 2° fields and in wider
ones, and the σ of its logarithm. Wide trials are too few to show how long their far tail is."""


class Trial(NamedTuple):
    """One field with no dwarf."""

    conditions: Conditions
    exposure: float
    """The sky in which its candidates were counted, in units of a whole field's counted square."""
    ts: tuple[float, ...]
    """Of each of them."""


def fit_tails(trials: Sequence[Trial], source: str, cuts: Cuts) -> Calibration:
    """Fit the candidates above a threshold u as a Poisson process (Davison & Smith 1990).

    A trial has exposure × r exp(−(ts − u) / length) of them above ts. With n candidates, whose ts
    exceed u by x in all, it adds to the log likelihood

        (n ln r − exposure × r) + (n ln(1 / length) − x / length)

    The two parts are fitted apart. ln r has a term for each scale, set of columns, release and step
    in density, and ln(length) for each scale and step in density.
    """
    over = [np.subtract(trial.ts, c.COMPLETE_TS) for trial in trials]
    counts, excess = np.transpose([(np.sum(x > 0), x[x > 0].sum()) for x in over])
    if counts.sum() < FEWEST:
        raise InputError(
            f"fields: {len(trials):,} gave only {counts.sum():.0f} candidates to fit the tail to, "
            f"and {FEWEST} are needed; ask for more"
        )
    seen = [trial.conditions for trial in trials]
    columns, fields = sorted({each.columns for each in seen}), Counter(each.scale for each in seen)
    usual_release, *others = dict(Counter(each.release for each in seen).most_common())
    grid = product(columns, sorted(fields), NODES)
    wanted = [Conditions(name, stars, 1, scale, usual_release) for name, scale, stars in grid]
    name, stars, _, scale, release = map(np.array, zip(*seen, *wanted, strict=True))
    # Each step runs from 0 to 1 between two nodes, and all are 0 at the middle node. Wide fields
    # have none, since their last fits hold other stars than the first.
    density, nodes = np.log(stars), np.log(NODES)
    steps = np.clip((density[:, None] - nodes[:-1]) / np.diff(nodes), 0, 1)
    steps -= nodes[:-1] < np.median(nodes)
    terms = np.hstack([np.equal.outer(scale, SCALES), steps * (scale == 2)[:, None]])

    exposure = np.array([trial.exposure for trial in trials])
    usual = np.full(len(scale), counts.sum() / exposure.sum())
    kinds = [np.equal.outer(name, columns), np.equal.outer(release, np.array(others, dtype=str))]
    rate, theta = _regress(counts, exposure, usual, np.hstack([terms, *kinds]))
    factors = np.exp(theta[len(theta) - len(others) :]).round(3).tolist()
    usual = 1 / np.where(scale == 2, NARROW_LENGTH, WIDE_LENGTH)
    length = 1 / _regress(counts, excess, usual, LENGTH_SPREAD * terms)[0]
    location = c.COMPLETE_TS + length * np.log(rate)
    tails = {}
    for start in range(0, len(wanted), len(NODES)):
        own = slice(start, start + len(NODES))
        tails[wanted[start].name] = Tail(
            stars=NODES,
            location=tuple(location[own].round(2).tolist()),
            scale=tuple(length[own].round(3).tolist()),
            fields=fields[wanted[start].scale],
            releases=dict(zip(others, factors, strict=True)),
        )
    digest = constants_digest()
    return Calibration(model=c.MODEL, constants=digest, cuts=cuts, source=source, tails=tails)


def _regress(
    counts: Floats, exposure: Floats, usual: Floats, terms: Floats
) -> tuple[Floats, Floats]:
    """Fit counts ~ Poisson(exposure × usual × exp(terms · θ)), with a unit normal prior on θ.

    `usual` and `terms` have further rows after those of the counts. Returns their rates, and θ.
    """
    seen, base = terms[: len(counts)], exposure * usual[: len(counts)]

    def cost(theta: Floats) -> tuple[float, Floats]:
        expected = base * np.exp(seen @ theta)
        total = expected.sum() - counts @ seen @ theta + theta @ theta / 2
        return float(total), (expected - counts) @ seen + theta

    best = minimize(cost, np.zeros(terms.shape[1]), jac=True, method="BFGS").x
    return (usual * np.exp(terms @ best))[len(counts) :], best
