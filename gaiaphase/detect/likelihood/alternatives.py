"""Other explanations of a clump: more of the field's own sources in one place.

A window in the dust, an island of coverage, a patch that Gaia scanned more often, a group of
quasars and the debris round a bright star all raise the count of something that is no dwarf. Each
is fitted as a Plummer profile at the clump's place, with an amplitude of its own.
"""

from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Floats, Ints, Singles, median
from gaiaphase.compiled.lanes import WIDTH
from gaiaphase.detect.gaussians import quadratic_form
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.background import Background
from gaiaphase.detect.likelihood.data import BADLY_MEASURED
from gaiaphase.detect.likelihood.fit import amplitudes
from gaiaphase.detect.likelihood.loops.mixture_loops import QUASARS
from gaiaphase.detect.likelihood.loops.ratio_loops import single_amplitudes
from gaiaphase.detect.likelihood.signal import Clumps
from gaiaphase.detect.likelihood.terms import Pairs, in_disc

_KINDS, _WINDOWS = slice(-6, -3), slice(-3, None)
"""Lanes that follow those of the mixture's components."""


class Alternative(NamedTuple):
    """A fitted one. `odds` are of each star, for an amplitude of 1."""

    log_likelihood: float
    odds: Floats
    fraction: float
    amplitude: float


def discount(background: Background, clump: Clumps) -> float:
    """A: what to take from the clump's ts. With a penalty h on the best alternative,

        2 ln L − A = 2 max(ln L(clump), ln L(both) − h) − 2 max(0, ln L(alternative) − h)

    which is the likelihood ratio when the alternative is allowed with and without the clump.
    """
    if not len((pairs := Pairs.of(background, clump)).star):
        return 0.0
    near = in_disc(background.field.stars, clump.position.ravel(), pairs.radius)
    at = near.searchsorted(pairs.star)
    own, not_uniform = np.zeros(len(near)), np.ones(len(near))
    own[at] = pairs.odds / clump.richness
    not_uniform[at] /= 1 + clump.uniform * pairs.ratio
    members = 1 - 1 / (1 + clump.richness * own) + 1e-12
    best = _best_alternative(background, pairs, near, not_uniform, members)
    penalty = c.ALTERNATIVE_PENALTY
    if best.log_likelihood <= penalty:
        return 0.0
    alone = np.log1p(clump.richness * own).sum() - (clump.richness * pairs.fraction).item()
    richness, other = clump.richness / 2, np.array([best.amplitude / 2])
    for _ in range(c.JOINT_STEPS):
        a, b = np.array([own, best.odds]) / (1 + richness * own + other * best.odds)
        sums = np.array([[a.sum()], [b.sum()], [a @ a], [a @ b], [b @ b]])
        richness, other = amplitudes(sums, richness, other, pairs.fraction, best.fraction)
        other = np.minimum(other, best.amplitude)
    both = np.log1p(richness * own + other * best.odds).sum()
    both -= (richness * pairs.fraction + other * best.fraction).item()
    return float(2 * (best.log_likelihood - penalty + alone - max(alone, both - penalty)))


def _best_alternative(
    background: Background, pairs: Pairs, near: Ints, not_uniform: Floats, members: Floats
) -> Alternative:
    """The likeliest of `_kinds` and the windows, at each of the `ALTERNATIVE_WIDTHS`.

    A kind k has the odds profile × kᵢ / (⟨k⟩ Σᵢ). Two amplitudes are bounded. Quasars cluster
    weakly, so a rich clump near zero motion, such as Draco, cannot be put down to them. And a
    window brings out only so many stars: the fewer, the less dust there is to be thin. Both bounds
    are lower in a wide field, whose clumps average over more sky.
    """
    field, clump = background.field, pairs.clump
    density = background.density.ravel()[field.grid.cells[near]]
    sample = np.arange(0, len(field.stars), len(field.stars) // c.ALTERNATIVE_SAMPLE + 1)
    weights = background.weights[sample].astype(np.float32)
    means = (weights @ _kinds(background, sample) + 1) / (weights.sum() + 1)
    odds, evenly = _kinds(background, near), background.unclaimed[near] / density
    odds *= evenly.astype(np.float32)[:, None]
    odds /= means
    # Stars of the clump's colours that move as the field does, or loosely with the clump.
    loose = (background.motion_ratio(near, clump.motion, each**2) for each in c.UNBOUND_DISPERSIONS)
    windows = np.array([evenly, *loose]) * background.templates.of(near, clump.template.item())
    odds[:, _WINDOWS] = windows.T

    square = quadratic_form(clump.shape, field.stars.position.take(near, 1) - clump.position)
    contrast = np.exp(min(field.reddening.patchiness / c.BLUE_EDGE, c.MAX_WINDOW)) - c.WINDOW_OFFSET
    best, quantiles = Alternative(0.0, square, 1.0, 0.0), clump.quantiles(pairs.points)[:, 0]
    for width in c.ALTERNATIVE_WIDTHS:
        area, offsets = np.pi * (width * clump.radius.item()) ** 2, width * quantiles
        profile = not_uniform / (area * (1 + square / width**2) ** 2)
        seen = (np.hypot(*offsets) < pairs.radius) * field.grid.covers(*(offsets + clump.position))
        fraction, most = max(float(seen.mean()), c.MIN_FRACTION), np.full(WIDTH, np.inf)
        counts, gains = single_amplitudes(odds, profile, fraction, most, c.SINGLE_STEPS)
        # Bounds only lower a gain, so most clumps need none.
        if gains.max() <= c.ALTERNATIVE_PENALTY:
            continue
        usual, nearness = (
            median(density) * area / field.zoom,
            (1 + square / c.POOR_SCAN_RADIUS**2) ** -2,
        )
        most[QUASARS] = max(c.QUASAR_GROUP, c.QUASAR_CONTRAST * means[QUASARS] * usual)
        if not _poorly_scanned(background, near, (1 - members) * nearness, sample):
            rarity = np.exp(np.log(windows * density + c.MIN_WINDOW_ODDS) @ members / members.sum())
            most[_WINDOWS] = contrast * usual / rarity
        if (counts > most).any():
            counts, gains = single_amplitudes(odds, profile, fraction, most, c.SINGLE_STEPS)
        if gains[top := gains.argmax()] > best.log_likelihood:
            best = Alternative(
                float(gains[top]), odds[:, top] * profile, fraction, float(counts[top])
            )
    return best


def _poorly_scanned(background: Background, near: Ints, weights: Floats, sample: Ints) -> bool:
    """Whether the field's stars round a clump have larger errors, and so scatter to rare motions.

    Σ w (e − ⟨e⟩) > `POOR_SCAN` × √(var(e) Σ w²)        e = ln(trace C / σ²(G))
    """
    excess, everywhere = background.field.error_excess, background.weights[sample] + 1e-9
    sampled = excess[sample]
    mean = everywhere @ sampled / everywhere.sum()
    variance = everywhere @ (sampled - mean) ** 2 / everywhere.sum()
    weights = weights * background.unclaimed[near]
    noise = np.sqrt(variance * weights @ weights)
    return bool(weights @ (excess[near] - mean) > c.POOR_SCAN * noise)


def _kinds(background: Background, chosen: Ints) -> Singles:
    """(chosen, `WIDTH`): how far each star is of a component; any star; faint; badly measured."""
    stars, mixture = background.field.stars, background.mixture
    kinds, faint = mixture.responsibilities(chosen), mixture.magnitudes[-2:].mean()
    rows = (
        np.ones(len(chosen)),
        stars.magnitude[chosen] > faint,
        stars.flags[BADLY_MEASURED, chosen],
    )
    kinds[:, _KINDS] = np.transpose(rows)
    return kinds
