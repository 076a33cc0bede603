"""p_target: how often a blank place like the target's has as high a Bayes factor.

A blank place is the target's own disc, with its gaps and its density, filled with stars that are
drawn from around it without repeats. That is a permutation test, which holds for any priors and
needs no calibration. Drawing stops once the answer is plain (Besag & Clifford 1991).
"""

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.evidence import Evidence
from gaiaphase.measurement.products import log_factors
from gaiaphase.model import constants as c


def blank_factors(evidence: Evidence, log_bayes: float, rng: np.random.Generator) -> Floats:
    """ln B at as many blank places as it takes to judge `log_bayes`, highest first."""
    background, grid, reach = evidence.background, evidence.background.field.grid, evidence.reach
    weights = background.weights[evidence.pool]
    ordinary = np.flatnonzero(rng.random(len(weights)) < weights)
    density = background.density * grid.covered
    # A cell of the map is drawn by its stars, then a place in it, which is kept if in the disc.
    edges = [
        np.clip([x - dx / 2, x + dx / 2], -reach, reach)
        for x, dx in zip(grid.centres, grid.step, strict=True)
    ]
    (left, right), (low, high) = edges
    counts = (density * np.outer(right - left, high - low)).ravel()
    running = np.cumsum(counts)
    # The pool's size is known, so the number in the disc is binomial.
    share = min(running[-1] / max(len(ordinary), 1), 1)

    work = running[-1] * (len(evidence.rows.values) / len(weights) + t.PROFILES)
    most = np.clip(t.BLANK_WORK / (work + 10 * len(evidence.trials.prior)), *t.BLANKS)
    richness, found = evidence.richness, np.zeros(0)
    model = evidence.packed(richness), (c.EXTENT**2, t.MIN_ODDS)
    while len(found) < most:
        sizes = rng.binomial(len(ordinary), share, t.ENOUGH_BETTER)
        cells = running.searchsorted(running[-1] * rng.random(sizes.sum()))
        column, row = np.divmod(cells, c.GRID)
        x = left[column] + (right - left)[column] * rng.random(len(cells))
        y = low[row] + (high - low)[row] * rng.random(len(cells))
        places = np.array([x, y, (x * x + y * y < reach**2) / density.ravel()[cells]])
        stars = np.concatenate([rng.choice(ordinary, size, replace=False) for size in sizes])
        drawn = evidence.rows, stars, places, np.cumsum([0, *sizes])
        more = log_factors(*drawn, *model, evidence.trials.prior, richness * evidence.fraction)
        found = -np.sort(-np.append(found, more))
        # As a ts, its lead over the blanks would make it a sure object.
        plain = 2 * (log_bayes - found[t.TAIL_BLANKS - 1]) > c.DOMINANT_TS
        if plain or np.count_nonzero(found >= log_bayes) >= t.ENOUGH_BETTER:
            break
    return found


def chance_of(log_bayes: float, blanks: Floats) -> float:
    """The share of n blank places that do better. Beyond the k-th best it is extrapolated:

        p = k / (n + 1) × exp((ln Bₖ − ln B) / `TAIL_SCALE`)

    The mean of B is 1 where there is nothing, so a true tail falls at least as fast as 1/B.
    """
    if (beyond := log_bayes - blanks[t.TAIL_BLANKS - 1]) > 1e-9:
        tail = np.exp(-min(beyond / t.TAIL_SCALE, 680))
        return float(t.TAIL_BLANKS / (len(blanks) + 1) * tail)
    # A tie counts as half.
    better = sum(np.count_nonzero(blanks > log_bayes + margin) for margin in (1e-9, -1e-9))
    return float((better + 1) / (2 * len(blanks) + 2))
