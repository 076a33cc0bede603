"""Other explanations of a clump: more of the field's own sources in one place.

A hole in the dust, an island of coverage, a patch that Gaia scanned more often, a group of quasars
and the debris round a bright star all raise the count of something that is no dwarf.
"""

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.likelihood.clumps import Clumps
from gaiaphase.detect.likelihood.fit import amplitudes
from gaiaphase.detect.likelihood.model import Model
from gaiaphase.detect.likelihood.pairs import Pairs, in_disc
from gaiaphase.detect.likelihood.populations import QUASARS

HANDICAP = 10.0
"""The log likelihood that a rival must gain before it counts, since most places have none."""
WIDTHS = (1.0, 2.5)
"""The sizes of the rivals, over that of the clump."""
QUASAR_GROUP, QUASAR_CONTRAST = 8.0, 3.0
"""Quasars cluster weakly: a group has at most this many, or this many times the usual density.

So a rich clump near zero motion, as Draco and Leo II are, cannot be put down to them.
"""

_SAMPLE, _AT_ONCE = 4000, 500_000


def discount(model: Model, clump: Clumps) -> float:
    """What to take from the clump's ts, for the best rival: alone, or together with the clump."""
    stars, surface, pairs = model.scene.stars, model.scene.surface, Pairs.of(model, clump)
    near = in_disc(stars, clump.position[:, 0], float(pairs.radius[0]))
    if not len(pairs.star):
        return 0.0
    terms, ratio, at = pairs.terms(clump), pairs.ratio(clump), near.searchsorted(pairs.star)
    own, scale = np.zeros(len(near)), model.free[near] / model.density.ravel()[surface.cells[near]]
    usual = float(np.median(model.density.ravel()[surface.cells[near]]))
    own[at] = pairs.odds(clump, terms, ratio) / clump.count
    scale[at] /= 1 + clump.sheet * terms.likeness * ratio

    everywhere = np.arange(0, len(stars), len(stars) // _SAMPLE + 1)
    weights = model.weights[everywhere]
    means = (_kinds(model, everywhere) @ weights + 1) / (weights.sum() + 1)
    chunks = np.array_split(near, len(near) // 50_000 + 1)
    kinds = np.hstack([_kinds(model, chunk).astype(np.float32) for chunk in chunks])
    (x, y), (xx, xy, yy) = stars.position[:, near] - clump.position, clump.shape
    square = xx * x * x + 2 * xy * x * y + yy * y * y

    best, rival, cost, amount = HANDICAP, None, 0.0, 0.0
    for width in WIDTHS:
        area = np.pi * (width * float(clump.size[0])) ** 2
        profile = scale / (area * (1 + square / width**2) ** 2)
        offsets = width * terms.quantiles[:, 0]
        seen = (np.hypot(*offsets) < pairs.radius) * surface.covers(*(offsets + clump.position))
        share = max(float(seen.mean()), 0.05)
        most = np.full(len(means), np.inf)
        most[QUASARS] = max(QUASAR_GROUP, QUASAR_CONTRAST * means[QUASARS] * usual * area)
        for rows in np.array_split(
            np.arange(len(means)), min(kinds.size // _AT_ONCE + 1, len(means))
        ):
            densities = kinds[rows] * profile / means[rows, None]
            counts = np.minimum(_amplitude(densities, share), most[rows])
            gains = np.log1p(counts[:, None] * densities).sum(axis=1) - counts * share
            if gains.max() > best:
                top = gains.argmax()
                best, rival, cost, amount = float(gains[top]), densities[top], share, counts[top]
    if rival is None:
        return 0.0

    share = float(pairs.share(terms)[0])
    alone = np.log1p(clump.count * own).sum() - clump.count[0] * share
    count, other = clump.count / 2, np.array([amount / 2])
    for _ in range(12):
        a, b = np.array([own, rival]) / (1 + count * own + other * rival)
        sums = np.array([[a.sum()], [b.sum()], [a @ a], [a @ b], [b @ b]])
        count, other = amplitudes(sums, count, other, (np.array(share), np.array(cost)))
        other = np.minimum(other, amount)
    both = np.log1p(count * own + other * rival).sum() - count[0] * share - other[0] * cost
    return float(2 * (best - HANDICAP + alone - max(alone, both - HANDICAP)))


def _kinds(model: Model, chosen: Ints) -> Floats:
    """How far each star is of each kind: the field's populations, any, faint, and flagged."""
    stars = model.scene.stars
    faint = stars.magnitude[chosen] > model.populations.grid[0][-2:].mean()
    populations = model.populations.memberships(stars, chosen)
    return np.vstack([populations, np.ones(len(chosen)), faint, stars.flags[1, chosen]])


def _amplitude(densities: Floats, cost: float) -> Floats:
    """For each row of densities, the amplitude that maximises Σ ln(1 + amplitude × row) - cost."""
    amplitude = np.zeros(len(densities))
    for _ in range(6):
        # Newton's method on the reciprocal of the slope, which is nearly linear.
        shares = densities / (1 + amplitude[:, None] * densities)
        slope, curve = shares.sum(axis=1), np.einsum("rn,rn->r", shares, shares)
        amplitude = np.maximum(amplitude + slope * (slope - cost) / (cost * curve + 1e-30), 0)
    return amplitude
