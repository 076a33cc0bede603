"""Other explanations of a clump, and A, the part of its ts that they take away.

A *rival* is a shape that is filled with one kind of star. It is fitted both alone and together with
the clump. There are two families:

- More of the field's own sources, in a Plummer profile at the clump's place. A window in the dust,
  an island of coverage, a patch that Gaia scanned more often and a group of quasars are such.
- Stars like the clump's, in an even sheet, a slope or a step across the field. Halo debris, the
  outskirts of a galaxy beyond the field and the edge of a survey are such. `streams` does the same
  for a ridge.

Besides, a background that is only a little wrong can explain a wide clump of low contrast.
"""

from typing import NamedTuple, Self

import numpy as np

from gaiaphase.arrays import Floats, Ints, Singles, median
from gaiaphase.compiled.lanes import WIDTH
from gaiaphase.detect.likelihood.clump import Clump
from gaiaphase.detect.likelihood.fit import Disc, best_amplitudes, motion_ratio, stars_like
from gaiaphase.model import constants as c
from gaiaphase.model.background import Background
from gaiaphase.model.kernels.components import QUASARS
from gaiaphase.model.shapes import Shape, Slope, Step
from gaiaphase.model.stars import BADLY_MEASURED

_KINDS, _WINDOWS = slice(-6, -3), slice(-3, None)
"""The lanes that follow those of the mixture's components."""


def discount(
    background: Background,
    clump: Clump,
    probability: Floats,
    enough: float = np.inf,
    *,
    may_fill: bool = False,
) -> float:
    """A: the most ts that any other explanation takes from a clump.

    To save time, the contest ends once A is more than `enough`. A clump that `may_fill` its
    table cannot be told from a sheet, and has its own law of chance.
    """
    taken = explained_by_unevenness(background, clump, probability)
    if taken < enough and not may_fill:
        taken = max(taken, explained_by_like_stars(background, clump))
    if taken < enough:
        taken = max(taken, explained_by_field_stars(background, clump))
    return taken


def _taken(clump: float, rival: float, both: float, penalty: float) -> float:
    """A, from ln L of the clump alone, of a rival alone, and of both. With the rival's penalty h,

        2 ln L − A = 2 max(ln L(clump), ln L(both) − h) − 2 max(0, ln L(rival) − h)

    which is the likelihood ratio when the rival is allowed both with and without the clump.
    """
    return 2 * (clump - max(clump, both - penalty) + max(0, rival - penalty))


class Contest(NamedTuple):
    """A clump among all the stars of the field that are like its own."""

    stars: Ints
    ratio: Floats
    own: Floats
    """Their odds for a surface density of 1, and for a clump of richness 1."""
    fraction: float
    area: float
    sheet: float
    log_likelihood: float
    """η and ln L of the best fit of the clump with a sheet that covers the whole field."""

    @classmethod
    def of(cls, background: Background, clump: Clump) -> Self:
        disc, own = Disc.of(background, clump), np.zeros(len(background.odds))
        own[disc.stars] = disc.odds / clump.richness
        (stars, ratio), area = stars_like(background, clump), background.field.grid.area()
        odds, start = np.array([own[stars], ratio]), (clump.richness, 0.0)
        (_, sheet), value = best_amplitudes(odds, (disc.fraction, area), start)
        return cls(stars, ratio, own[stars], disc.fraction, area, sheet, value)


def significant_sheet(contest: Contest, clump: Clump) -> float:
    """η: the density of an even sheet of stars like the clump's, as far as it is significant.

        η = η̂ max(1 − k² / (2 Δ ln L), 0)

    Δ ln L is what the best sheet η̂ adds to the clump. As in the map, k = `DETAIL_SIGMA`.
    """
    _, alone = best_amplitudes(contest.own[None], [contest.fraction], [clump.richness])
    gain = 2 * (contest.log_likelihood - alone)
    return contest.sheet * (1 - c.DETAIL_SIGMA**2 / gain) if gain > c.DETAIL_SIGMA**2 else 0.0


def explained_by_like_stars(background: Background, clump: Clump) -> float:
    """A for a sheet of stars like the clump's, plus that for a slope or a step on top of it.

    The sheet that is fitted beside the clump counts as background. A sheet that could take the
    clump's place is a rival, and the greater of the two losses stands. That rival fades out as the
    clump's lead over it goes from half of `STRONG_TS` to all of it, since it has then plainly lost.
    """
    contest, grid = Contest.of(background, clump), background.field.grid
    alone, beside = (
        best_amplitudes(own[None], [contest.fraction], [clump.richness])[1]
        for own in (contest.own, contest.own / (1 + contest.sheet * contest.ratio))
    )
    evenly = (contest.sheet + clump.richness * contest.fraction / contest.area,)
    (sheet,), base = best_amplitudes(contest.ratio[None], (contest.area,), evenly)
    (x, y), by_shape = background.stars.position[:, contest.stars], 0.0
    for shape, at in _likeliest_shapes(background, contest, clump):
        total = shape.observed(grid, **at).item()
        odds = np.array([contest.ratio, contest.ratio * shape.density(x, y, **at), contest.own])
        totals, half = (contest.area, total, contest.fraction), clump.richness / 2
        start = sheet / 2, half * contest.fraction / (total + 1e-9), half
        _, rival = best_amplitudes(odds[:2], totals[:2], start[:2])
        if rival - base > c.RIVAL_PENALTY:
            _, both = best_amplitudes(odds, totals, start)
            gains = contest.log_likelihood - base, rival - base, both - base
            by_shape = max(by_shape, _taken(*gains, c.RIVAL_PENALTY))
    lead = 2 * (contest.log_likelihood - base) - by_shape
    in_its_place = _taken(alone, base, contest.log_likelihood, c.SHAPE_PENALTY)
    in_its_place *= float(np.clip(2 - 2 * lead / c.STRONG_TS, 0, 1))
    return max(2 * (alone - beside), in_its_place) + by_shape


def _likeliest_shapes(
    background: Background, contest: Contest, clump: Clump
) -> list[tuple[Shape, dict[str, float]]]:
    """The slope and the step that correlate best with a coarse map of the stars like a clump's."""
    grid = background.field.grid
    weights = np.log1p(contest.ratio * clump.central_density / 4)
    counts, areas = _squares(grid.histogram(weights, contest.stars), 4), _squares(grid.covered, 4)
    x, y = (each.ravel() for each in np.meshgrid(*grid.centres[:, 2::4], indexing="ij"))
    excess, size = counts - areas * counts.sum() / areas.sum(), np.ptp(grid.centres, axis=1).max()
    angles, chosen = np.arange(0, 360, 15.0), list[tuple[Shape, dict[str, float]]]()
    offsets = np.linspace(-1, 1, 9) * size / 2
    for shape, name, values in (
        (Slope(), "scale_length", size / 2.0 ** np.arange(1, 5)),
        (Step(), "edge", offsets),
    ):
        angle, value = (each.reshape(-1, 1) for each in np.meshgrid(angles, values))
        tried = shape.density(x, y, **{"position_angle": angle, name: value})
        tried = tried - (tried @ areas / areas.sum())[:, None]
        score = tried @ excess / np.sqrt(tried**2 @ areas + 1e-9)
        if score[best := score.argmax()] > 1e-3:
            chosen.append((shape, {"position_angle": angle[best].item(), name: value[best].item()}))
    return chosen


def explained_by_field_stars(background: Background, clump: Clump) -> float:
    """A for the likeliest kind of the field's own sources, in the clump's own profile.

    A kind k has the odds profile × kᵢ / (⟨k⟩ Σᵢ).
    """
    stars, disc = background.stars, Disc.of(background, clump)
    near, own = stars.in_disc(clump.x, clump.y, disc.radius), np.zeros(len(stars))
    own[disc.stars] = disc.odds / clump.richness
    own = own[near]
    kinds, means = _odds_by_kind(background, clump, near)
    profile = clump.density(stars.position[:, near]) / clump.richness
    counts, gains = _single_amplitudes(odds := kinds.T * profile.astype(np.float32), disc.fraction)
    if gains.max() < c.RIVAL_PENALTY:  # Bounds can only lower a gain, so most clumps need none.
        return 0.0
    members = 1 - 1 / (1 + clump.richness * own) + 1e-12
    counts = np.minimum(counts, _most_stars(background, clump, near, kinds, means, members))
    gains = np.log1p(counts[:, None] * odds).sum(axis=1) - counts * disc.fraction
    best = gains.argmax()
    pair, start = np.array([own, odds[best]]), (clump.richness / 2, counts[best] / 2)
    _, both = best_amplitudes(pair, [disc.fraction] * 2, start, np.array([np.inf, counts[best]]))
    alone = np.log1p(clump.richness * own).sum() - clump.richness * disc.fraction
    return max(_taken(alone, gains[best], both, c.RIVAL_PENALTY), 0.0)


def _single_amplitudes(odds: Singles, fraction: float) -> tuple[Singles, Singles]:
    """For each row of odds, the λ that maximises ln L = Σ ln(1 + λ odds) − λ f, and that maximum.

    Newton's method is applied to 1/s − 1/f, with s = ∂ ln L / ∂λ + f, which is nearly linear.
    """
    odds, counts = np.ascontiguousarray(odds), np.zeros(len(odds), dtype=np.float32)
    for _ in range(c.STEPS):
        shares = odds / (1 + counts[:, None] * odds)
        slope, curvature = shares.sum(axis=1), np.einsum("ij,ij->i", shares, shares)
        counts = np.maximum(counts + slope * (slope / fraction - 1) / (curvature + 1e-20), 0)
    return counts, np.log1p(counts[:, None] * odds).sum(axis=1) - counts * fraction


def _odds_by_kind(background: Background, clump: Clump, near: Ints) -> tuple[Singles, Floats]:
    """(near, `WIDTH`): the odds of each kind for a surface density of 1; and ⟨k⟩ of each kind.

    The last lanes are stars of the clump's colours, as a window in the dust brings them out. They
    move as the field does, or loosely with the clump.
    """
    field = background.field
    sample = np.arange(0, len(field.stars), len(field.stars) // c.REACH_STARS + 1)
    weights = background.weights[sample].astype(np.float32)
    means = (weights @ _kinds(background, sample) + 1) / (weights.sum() + 1)
    evenly = background.unclaimed[near] / background.density.ravel()[field.grid.cells[near]]
    odds = _kinds(background, near) * evenly.astype(np.float32)[:, None] / means
    loose = (
        motion_ratio(background, near, clump.motion, each**2) for each in c.UNBOUND_DISPERSIONS
    )
    odds[:, _WINDOWS] = (
        np.array([evenly, *loose]) * background.templates.of(near, clump.template)
    ).T
    return odds, means


def _kinds(background: Background, chosen: Ints) -> Singles:
    """(chosen, `WIDTH`): how far each star is of each component, any star, faint, or badly
    measured."""
    stars, kinds = background.stars, background.mixture.responsibilities(chosen)
    faint = stars.magnitude[chosen] > background.field.magnitude_nodes[-2:].mean()
    kinds[:, _KINDS] = np.transpose(
        [np.ones(len(chosen)), faint, stars.flags[BADLY_MEASURED, chosen]]
    )
    return kinds


def _most_stars(
    background: Background,
    clump: Clump,
    near: Ints,
    kinds: Singles,
    means: Floats,
    members: Floats,
) -> Floats:
    """The bound on each kind's amplitude.

    Quasars cluster weakly, so a rich clump near zero motion, such as Draco, cannot be put down to
    them. A window brings out only so many stars, and fewer the less dust there is. Both bounds are
    lower in a wide field, whose clumps average over more sky.
    """
    field, most = background.field, np.full(WIDTH, np.inf)
    density = background.density.ravel()[field.grid.cells[near]]
    usual = median(density) * np.pi * clump.radius**2 / field.scale.zoom
    most[QUASARS] = max(c.QUASAR_GROUP, c.QUASAR_CONTRAST * means[QUASARS] * usual)
    logs = np.log(kinds[:, _WINDOWS].T * density + c.NEGLIGIBLE)
    contrast = np.expm1(field.reddening.patchiness / c.BLUE_EDGE)
    most[_WINDOWS] = contrast * usual / np.exp(logs @ members / members.sum())
    return most


def explained_by_unevenness(background: Background, clump: Clump, probability: Floats) -> float:
    """A for a background that is a little wrong. An uneven field shows how wrong it may be."""
    field = background.field
    share = c.UNEVENNESS * min(field.scale.zoom * clump.radius / c.UNEVEN_RADIUS, 1) ** 2
    if field.is_uneven:
        stars, ratio = stars_like(background, clump)
        varied = scatter(background, stars, ratio, clump.central_density / 4, 2 * clump.radius)
        share = max(share, c.DETAIL_SIGMA * varied)
    return explained(probability, share)


def explained(probability: Floats, share: float) -> float:
    """How much of 2 ln L a background explains that is higher, for any stars, by up to a share δ.

        2 Σ [ln(1 + m) − m (1 − p)]        m = min(p / (1 − p), δ)

    That is the least favourable background in the sense of Huber 1965. It explains all of a clump
    of low contrast, however many stars that has, and little of any other.
    """
    p = probability[probability > 0]
    most = np.minimum(p / np.maximum(1 - p, 1e-9), share)
    return 2 * float((np.log1p(most) - most * (1 - p)).sum())


def scatter(
    background: Background, stars: Ints, ratio: Floats, density: float, size: float
) -> float:
    """How much the stars like an object's vary over the field, beyond chance, as a share of them.

        s² = Σ [(T − E)² − V] / Σ E²        T = Σ (1 − p) ratio / (1 + density × ratio)

    T is summed in squares of about the object's `size`, of which there are at least four to a side.
    E is in proportion to their covered area, and V is the Poisson variance of T. `density` is the
    object's, and `ratio` is u/b for a density of 1.
    """
    grid = background.field.grid
    side = int(np.clip(2 ** np.rint(np.log2(size / grid.step.mean())), 4, c.GRID // 4))
    weight = background.unexplained[stars] * ratio / (1 + density * ratio)
    seen, area = _squares(grid.histogram(weight, stars), side), _squares(grid.covered, side)
    expected = area * seen.sum() / area.sum()
    excess = np.square(seen - expected).sum() - weight @ weight
    return float(np.sqrt(max(excess, 0) / (expected @ expected + 1e-9)))


def _squares(values: Floats, side: int) -> Floats:
    """The sums of a map in squares of so many cells a side."""
    return np.ravel(values.reshape(c.GRID // side, side, -1, side).sum(axis=(1, 3)))
