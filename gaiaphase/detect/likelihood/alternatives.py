"""Other explanations of a clump: more of the field's own sources in one place.

A window in the dust, an island of coverage, a patch that Gaia scanned more often, a group of
quasars and the debris round a bright star all raise the count of something that is no dwarf. Each
is fitted as a Plummer profile at the clump's place, with an amplitude of its own.
"""

from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.gaussians import diagonal, quadratic_form, widened
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.background import Background
from gaiaphase.detect.likelihood.data import BADLY_MEASURED
from gaiaphase.detect.likelihood.fit import amplitudes
from gaiaphase.detect.likelihood.mixture import QUASARS
from gaiaphase.detect.likelihood.signal import Clumps, MotionKernel
from gaiaphase.detect.likelihood.terms import Pairs, in_disc
from gaiaphase.stellar.survey import survey

_SHAPE_OF_ERRORS = "dr3"
"""The release whose σ(G) is divided out of the errors. Only its shape matters."""
_STARS_AT_ONCE, _VALUES_AT_ONCE = 50_000, 500_000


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
    near = in_disc(background.field.stars, clump.position.ravel(), pairs.radius.item())
    terms, at = pairs.terms(clump), near.searchsorted(pairs.star)
    own, not_uniform = np.zeros(len(near)), np.ones(len(near))
    own[at] = pairs.odds(clump, terms) / clump.richness
    not_uniform[at] /= 1 + clump.uniform * terms.motion_ratio * pairs.template_ratio(clump)
    members = 1 - 1 / (1 + clump.richness * own) + 1e-12
    best = _best_alternative(pairs, clump, near, not_uniform, members)
    penalty = c.ALTERNATIVE_PENALTY
    if best.log_likelihood <= penalty:
        return 0.0
    alone = np.log1p(clump.richness * own).sum() - (clump.richness * terms.fraction).item()
    richness, other = clump.richness / 2, np.array([best.amplitude / 2])
    for _ in range(c.JOINT_STEPS):
        a, b = np.array([own, best.odds]) / (1 + richness * own + other * best.odds)
        sums = np.array([[a.sum()], [b.sum()], [a @ a], [a @ b], [b @ b]])
        richness, other = amplitudes(sums, richness, other, terms.fraction, best.fraction)
        other = np.minimum(other, best.amplitude)
    both = np.log1p(richness * own + other * best.odds).sum()
    both -= (richness * terms.fraction + other * best.fraction).item()
    return float(2 * (best.log_likelihood - penalty + alone - max(alone, both - penalty)))


def _best_alternative(
    pairs: Pairs, clump: Clumps, near: Ints, not_uniform: Floats, members: Floats
) -> Alternative:
    """The likeliest of `_kinds` and `_windows`, at each of the `ALTERNATIVE_WIDTHS`.

    A kind k has the odds profile × kᵢ / (⟨k⟩ Σᵢ). Two amplitudes are bounded. Quasars cluster
    weakly, so a rich clump near zero motion, such as Draco, cannot be put down to them. And a
    window brings out only so many stars: the fewer, the less dust there is to be thin. Both bounds
    are lower in a wide field, whose clumps average over more sky.
    """
    background, field = pairs.background, pairs.background.field
    density = field.grid.at_stars(background.density)[near]
    sample = np.arange(0, len(field.stars), len(field.stars) // c.ALTERNATIVE_SAMPLE + 1)
    weights = background.weights[sample]
    means = (_kinds(background, sample) @ weights + 1) / (weights.sum() + 1)
    blocks, windows, chunks = [], slice(len(means), None), len(near) // _STARS_AT_ONCE + 1
    for chunk, local in zip(
        np.array_split(near, chunks), np.array_split(density, chunks), strict=True
    ):
        kinds = _kinds(background, chunk) * (background.unclaimed[chunk] / local) / means[:, None]
        both = [kinds, _windows(background, clump, chunk, local)]
        blocks.append(np.vstack(both, dtype=np.float32))
    odds = np.hstack(blocks)

    square = quadratic_form(clump.shape, field.stars.position[:, near] - clump.position)
    contrast = np.exp(min(field.reddening.patchiness / c.BLUE_EDGE, c.MAX_WINDOW)) - c.WINDOW_OFFSET
    if _poorly_scanned(
        background, near, (1 - members) / (1 + square / c.POOR_SCAN_RADIUS**2) ** 2, sample
    ):
        contrast = np.inf
    rarity = np.exp(np.log(odds[windows] * density + c.MIN_WINDOW_ODDS) @ members / members.sum())
    best = Alternative(0.0, square, 1.0, 0.0)
    for width in c.ALTERNATIVE_WIDTHS:
        area = np.pi * (width * clump.radius.item()) ** 2
        profile = not_uniform / (area * (1 + square / width**2) ** 2)
        usual = np.median(density) * area / field.zoom
        offsets = width * clump.quantiles(pairs.points).reshape(2, -1)
        seen = (np.hypot(*offsets) < pairs.radius) * field.grid.covers(*(offsets + clump.position))
        fraction, most = max(float(seen.mean()), c.MIN_FRACTION), np.full(len(odds), np.inf)
        most[QUASARS] = max(c.QUASAR_GROUP, c.QUASAR_CONTRAST * means[QUASARS] * usual)
        most[windows] = contrast * usual / rarity
        for rows in np.array_split(
            np.arange(len(odds)), min(odds.size // _VALUES_AT_ONCE + 1, len(odds))
        ):
            placed = odds[rows] * profile
            counts = np.minimum(_amplitude(placed, fraction), most[rows])
            gains = np.log1p(counts[:, None] * placed).sum(axis=1) - counts * fraction
            if gains[top := gains.argmax()] > best.log_likelihood:
                best = Alternative(float(gains[top]), placed[top], fraction, float(counts[top]))
    return best


def _poorly_scanned(background: Background, near: Ints, weights: Floats, sample: Ints) -> bool:
    """Whether the field's stars round a clump have larger errors, and so scatter to rare motions.

    Σ w (e − ⟨e⟩) > `POOR_SCAN` × √(var(e) Σ w²)        e = ln(trace C / σ²(G))
    """
    stars, everywhere = background.field.stars, background.weights[sample] + 1e-9
    typical = survey(_SHAPE_OF_ERRORS).parallax_error

    def excess(chosen: Ints) -> Floats:
        usual = typical(stars.magnitude[chosen]) if stars.has_g else 1.0
        return np.asarray(np.log(diagonal(stars.covariance)[:, chosen].sum(axis=0) / usual**2))

    sampled = excess(sample)
    mean = np.average(sampled, weights=everywhere)
    variance = np.average((sampled - mean) ** 2, weights=everywhere)
    weights = weights * background.unclaimed[near]
    noise = np.sqrt(variance * weights @ weights)
    return bool(weights @ (excess(near) - mean) > c.POOR_SCAN * noise)


def _kinds(background: Background, chosen: Ints) -> Floats:
    """How far each star is of each kind: the mixture's components, any, faint, badly measured."""
    stars, mixture = background.field.stars, background.mixture
    faint = stars.magnitude[chosen] > mixture.magnitudes[-2:].mean()
    bad = stars.flags[BADLY_MEASURED, chosen]
    return np.vstack([mixture.responsibilities(stars, chosen), np.ones(len(chosen)), faint, bad])


def _windows(background: Background, clump: Clumps, chosen: Ints, density: Floats) -> Floats:
    """Odds for stars of the clump's colours that move as the field does, or loosely with the
    clump."""
    field, templates, odds = background.field, background.templates, background.odds[chosen]
    rows = [background.unclaimed[chosen] / density]
    offset = field.stars.motion[:, chosen] - clump.motion
    motion = np.broadcast_to(clump.motion, offset.shape)
    for dispersion in c.UNBOUND_DISPERSIONS:
        covariance = widened(field.stars.covariance[:, chosen], 1, dispersion**2)
        density, _, _ = MotionKernel(covariance, motion, field.max_pm, odds).at(offset)
        rows.append(density)
    return np.asarray(rows * templates.ratio[templates.cells[chosen], clump.template.item()])


def _amplitude(odds: Floats, fraction: float) -> Floats:
    """For each row of odds, the λ that maximises Σ ln(1 + λ odds) − λ f.

    Newton's method is applied to 1/s − 1/f, with s = Σ odds / (1 + λ odds), which is nearly linear.
    """
    amplitude = np.zeros(len(odds))
    for _ in range(c.SINGLE_STEPS):
        shares = odds / (1 + amplitude[:, None] * odds)
        slope, curve = shares.sum(axis=1), np.einsum("rn,rn->r", shares, shares)
        step = slope * (slope - fraction) / (fraction * curve + 1e-30)
        amplitude = np.maximum(amplitude + step, 0)
    return amplitude
