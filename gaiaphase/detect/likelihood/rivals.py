"""Other explanations of a clump: more of the field's own sources in one place.

A window in the dust, an island of coverage, a patch that Gaia scanned more often, a group of
quasars and the debris round a bright star all raise the count of something that is no dwarf.
"""

from dataclasses import dataclass

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.likelihood.clumps import Clumps, inside_cut, motion_density
from gaiaphase.detect.likelihood.fit import amplitudes
from gaiaphase.detect.likelihood.model import Model
from gaiaphase.detect.likelihood.pairs import Pairs, in_disc
from gaiaphase.detect.likelihood.populations import QUASARS
from gaiaphase.stellar.survey import survey

HANDICAP = 10.0
"""The log likelihood that a rival must gain before it counts, since most places have none."""
WIDTHS = (1.0, 2.5)
"""The sizes of the rivals, over that of the clump."""
QUASAR_GROUP, QUASAR_CONTRAST = 8.0, 3.0
"""Quasars cluster weakly: a group has at most this many, or this many times the usual density.

So a rich clump near zero motion, as Draco and Leo II are, cannot be put down to them.
"""
WARM = (0.6, 1.3)
"""Dispersions, in mas/yr, of stars that share a clump's colours and mean motion but are unbound."""
BLUE_EDGE = 0.05
"""A change of colour, in magnitudes, that can multiply the stars of a dwarf's colours by e."""
POOR_SCAN = 2.5
"""The significance from which the stars round a clump count as worse measured than the field's."""

_SAMPLE, _CHUNK, _AT_ONCE = 4000, 50_000, 500_000


@dataclass(frozen=True)
class _Rival:
    gain: float
    odds: Floats
    """Of each star, for an amplitude of 1."""
    share: float
    amplitude: float


def discount(model: Model, clump: Clumps) -> float:
    """What to take from the clump's ts, for the best rival: alone, or together with the clump."""
    pairs = Pairs.of(model, clump)
    if not len(pairs.star):
        return 0.0
    near = in_disc(model.scene.stars, clump.position[:, 0], float(pairs.radius[0]))
    terms, ratio, at = pairs.terms(clump), pairs.ratio(clump), near.searchsorted(pairs.star)
    own, damping = np.zeros(len(near)), np.ones(len(near))
    own[at] = pairs.odds(clump, terms, ratio) / clump.count
    damping[at] /= 1 + clump.sheet * terms.likeness * ratio
    members = 1 - 1 / (1 + clump.count * own) + 1e-12
    rival = _best_rival(pairs, clump, near, damping, members)
    if rival.gain <= HANDICAP:
        return 0.0

    share = float(pairs.share(terms)[0])
    alone = np.log1p(clump.count * own).sum() - clump.count[0] * share
    count, other = clump.count / 2, np.array([rival.amplitude / 2])
    for _ in range(12):
        a, b = np.array([own, rival.odds]) / (1 + count * own + other * rival.odds)
        sums = np.array([[a.sum()], [b.sum()], [a @ a], [a @ b], [b @ b]])
        count, other = amplitudes(sums, count, other, (np.array(share), np.array(rival.share)))
        other = np.minimum(other, rival.amplitude)
    both = np.log1p(count * own + other * rival.odds).sum()
    both -= count[0] * share + other[0] * rival.share
    return float(2 * (rival.gain - HANDICAP + alone - max(alone, both - HANDICAP)))


def _best_rival(
    pairs: Pairs, clump: Clumps, near: Ints, damping: Floats, members: Floats
) -> _Rival:
    model = pairs.model
    stars, surface = model.scene.stars, model.scene.surface
    density = model.density.ravel()[surface.cells[near]]
    sample = np.arange(0, len(stars), len(stars) // _SAMPLE + 1)
    weights = model.weights[sample]
    means = (_kinds(model, sample) @ weights + 1) / (weights.sum() + 1)
    blocks = []
    for chunk, local in zip(
        *(np.array_split(each, len(near) // _CHUNK + 1) for each in (near, density)), strict=True
    ):
        kinds = _kinds(model, chunk) * (model.free[chunk] / local) / means[:, None]
        blocks.append(np.vstack([kinds, _windows(model, clump, chunk, local)], dtype=np.float32))
    odds = np.hstack(blocks)
    (x, y), (xx, xy, yy) = stars.position[:, near] - clump.position, clump.shape
    square = xx * x * x + 2 * xy * x * y + yy * y * y
    # A window can bring out only so many stars, and the fewer the less dust there is to be thin.
    contrast = np.exp(min(model.scene.dust.patchiness / BLUE_EDGE, 4)) - 0.7
    if _poorly_scanned(model, near, (1 - members) / (1 + square / 4) ** 2, sample):
        contrast = np.inf
    likeness = np.exp(np.log(odds[len(means) :] * density + 1e-3) @ members / members.sum())

    best = _Rival(0.0, square, 1.0, 0.0)
    for width in WIDTHS:
        area = np.pi * (width * float(clump.size[0])) ** 2
        profile, usual = damping / (area * (1 + square / width**2) ** 2), np.median(density) * area
        offsets = width * clump.quantiles(pairs.points)[:, 0]
        seen = (np.hypot(*offsets) < pairs.radius) * surface.covers(*(offsets + clump.position))
        share, most = max(float(seen.mean()), 0.05), np.full(len(odds), np.inf)
        most[QUASARS] = max(QUASAR_GROUP, QUASAR_CONTRAST * means[QUASARS] * usual)
        most[len(means) :] = contrast * usual / likeness
        groups = min(odds.size // _AT_ONCE + 1, len(odds))
        for rows in np.array_split(np.arange(len(odds)), groups):
            placed = odds[rows] * profile
            counts = np.minimum(_amplitude(placed, share), most[rows])
            gains = np.log1p(counts[:, None] * placed).sum(axis=1) - counts * share
            if gains[top := gains.argmax()] > best.gain:
                best = _Rival(float(gains[top]), placed[top], share, float(counts[top]))
    return best


def _poorly_scanned(model: Model, near: Ints, weights: Floats, sample: Ints) -> bool:
    """Whether the field's stars round a clump have larger errors than they have elsewhere.

    Such stars scatter to motions that are rare in the field.
    """
    stars = model.scene.stars

    def excess(chosen: Ints) -> Floats:
        usual = survey("dr3").parallax_error(stars.magnitude[chosen]) if stars.has_g else 1.0
        return np.asarray(np.log(stars.covariance[::2, chosen].sum(axis=0) / usual**2))

    mean = np.average(excess(sample), weights=model.weights[sample] + 1e-9)
    spread = np.average((excess(sample) - mean) ** 2, weights=model.weights[sample] + 1e-9)
    weights = weights * model.free[near]
    return bool(weights @ (excess(near) - mean) > POOR_SCAN * np.sqrt(spread * weights @ weights))


def _kinds(model: Model, chosen: Ints) -> Floats:
    """How far each star is of each kind: the field's populations, any, faint, and flagged."""
    stars = model.scene.stars
    faint = stars.magnitude[chosen] > model.populations.grid[0][-2:].mean()
    populations = model.populations.memberships(stars, chosen)
    return np.vstack([populations, np.ones(len(chosen)), faint, stars.flags[1, chosen]])


def _windows(model: Model, clump: Clumps, chosen: Ints, density: Floats) -> Floats:
    """Odds for stars of the clump's colours that move as the field does, or as a `WARM` clump."""
    stars, templates = model.scene.stars, model.templates
    rows, offset = [model.free[chosen] / density], stars.motion[:, chosen] - clump.motion
    for dispersion in WARM:
        xx, xy, yy = stars.covariance[:, chosen] + dispersion**2 * np.array([[1], [0], [1]])
        determinant = xx * yy - xy * xy
        motion = np.broadcast_to(clump.motion, offset.shape)
        share = inside_cut(motion, np.sqrt([xx, yy]), model.scene.max_pm)[0]
        peak = model.odds[chosen] / (2 * np.pi * np.sqrt(determinant) * share)
        rows.append(motion_density(offset, np.array([yy, -xy, xx]) / determinant, peak)[0])
    return np.asarray(rows * templates.table[templates.cells[chosen], clump.template[0]])


def _amplitude(odds: Floats, cost: float) -> Floats:
    """For each row of odds, the a that maximises Σ ln(1 + a × odds) - a × cost."""
    amplitude = np.zeros(len(odds))
    for _ in range(6):
        # Newton's method on the reciprocal of the slope, which is nearly linear.
        shares = odds / (1 + amplitude[:, None] * odds)
        slope, curve = shares.sum(axis=1), np.einsum("rn,rn->r", shares, shares)
        amplitude = np.maximum(amplitude + slope * (slope - cost) / (cost * curve + 1e-30), 0)
    return amplitude
