"""The last fit of one clump, against a background from which its own stars are left out."""

from dataclasses import dataclass, replace

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.detect.likelihood import photometry, priors, rivals
from gaiaphase.detect.likelihood.clumps import FREEDOM, Clumps, inside_cut
from gaiaphase.detect.likelihood.fit import improve
from gaiaphase.detect.likelihood.model import Model, Scene
from gaiaphase.detect.likelihood.pairs import Pairs
from gaiaphase.detect.likelihood.surface import DETAIL_STARS
from gaiaphase.sky.tiling import HALF_WIDTH_DEG

RICH = 100.0
"""From this many members a clump's own colours and spread of motions are fitted too."""
ROUNDS, STEPS = 12, 5
SETTLED = 0.015
"""The rounds end when the members change by less than this share, or by a few stars, and the
motion has come to rest."""
DOMINANT = 5.0
"""The contrast of the map at which one object may hold most of the field's stars."""
WIDE = 0.25
"""Degrees. A larger clump must have a tenth of a unit of ts for each of its stars, and one of half
this size must have its centre on searched and covered sky."""
SEGREGATION = 4.0
"""The significance with which a rich clump must be purer in its middle than in its outskirts,
unless it has more than one unit of ts for each member."""
MOST_DISPERSION = 0.3
"""mas/yr, as in a globular cluster 7 kpc away."""


@dataclass(frozen=True)
class Fit:
    """One clump, finished."""

    clump: Clumps
    model: Model
    """The background and templates that the clump was fitted with."""
    background: Model
    """The same with the ordinary templates."""
    probability: Floats
    """Of each star of the field."""
    diffuse: bool
    """Whether this is a slope of the field, or the outskirts of something beyond it."""


def membership(model: Model, clump: Clumps) -> Floats:
    """Each star's probability of belonging to a clump."""
    pairs, probability = Pairs.of(model, clump), np.zeros(len(model.scene.stars))
    odds = pairs.odds(clump, pairs.terms(clump), pairs.ratio(clump))
    probability[pairs.star] = odds / (1 + odds)
    return probability


def polish(background: Model, clump: Clumps, least: float = -np.inf) -> Fit:
    """Fit the background and the clump in turn, then set it against its rivals if above `least`."""
    scene, probability = background.scene, membership(background, clump)
    for _ in range(ROUNDS):
        members, free, motion = probability.sum(), background.free, clump.motion
        weights = free * (1 - probability)
        # Where most stars are members, a map would follow the clump and take its stars from it.
        even = _even(scene, weights) if members > max(free.sum() / 2, RICH) else None
        model = background = Model.fit(scene, weights, free, background.populations, even)
        if members < RICH:
            clump = improve(model, replace(clump, template=0 * clump.template), STEPS)
        else:
            model, clump = _rich(background, clump, probability)
        probability = membership(model, clump)
        if _is_slope(clump):
            return Fit(clump, model, background, probability, diffuse=True)
        still = np.abs(clump.motion - motion).max() < 0.003 + 0.5 / (members + 1)
        if still and abs(probability.sum() - members) < max(SETTLED * members, 3):
            break
    if clump.ts[0] > least:
        clump = replace(clump, ts=clump.ts - rivals.discount(model, clump))
    return Fit(clump, model, background, probability, _is_diffuse(model, clump, probability))


def dominant(model: Model) -> tuple[Model, Clumps] | None:
    """A start for an object so rich that the first background took it in, if there may be one.

    Its stars are taken to be all that the map shows above the field's thinner parts.
    """
    scene, surface = model.scene, model.scene.surface
    density = model.density
    if len(scene.stars) < 8 * DETAIL_STARS:
        density = surface.density(model.weights, max(len(scene.stars) / 8, 8))
    density = density * surface.covered
    floor = float(np.quantile(density[surface.covered > 0], 0.15))
    if density.max() < DOMINANT * floor:
        return None
    local = density.ravel()[surface.cells]
    weights = np.minimum(floor / local, 1)
    core = local >= (local.max() + floor) / 2
    # A Plummer profile is above half of its peak within 0.64 half-light radii.
    area = np.count_nonzero(density >= (local.max() + floor) / 2) * surface.step.prod()
    size = np.clip(np.sqrt([area / np.pi]) / 0.64, priors.SMALLEST, priors.LARGEST)
    position, motion = (
        np.median(values[:, core], axis=1, keepdims=True)
        for values in (scene.stars.position, scene.stars.motion)
    )
    # Even the thin parts may be mostly its stars. Too few field stars is the quicker error to undo.
    weights[((scene.stars.motion - motion) ** 2 / scene.stars.covariance[::2]).sum(0) < 9] /= 8
    flat = Model.fit(scene, weights, model.free, density=_even(scene, weights))
    unlike = np.array([len(flat.templates.prior) - 1])
    clump = replace(
        Clumps.start(position, size, motion, unlike), count=np.array([(1 - weights).sum() + 1])
    )
    return flat, improve(flat, clump, STEPS, scan=False)


def _even(scene: Scene, weights: Floats) -> Floats:
    return np.full(scene.surface.covered.shape, (weights.sum() + 1) / scene.surface.area())


def _is_slope(clump: Clumps) -> bool:
    faint = clump.size[0] > WIDE and clump.ts[0] < 0.1 * clump.count[0]
    return bool(faint or clump.size[0] > 0.95 * priors.LARGEST)


def _is_diffuse(model: Model, clump: Clumps, probability: Floats) -> bool:
    scene, offset = model.scene, np.abs(clump.position).max()
    inside = offset < scene.searched and scene.surface.covers(*clump.position)[0]
    if offset >= HALF_WIDTH_DEG:
        return True
    if clump.size[0] > WIDE / 2 and not inside:
        return True
    if probability.sum() < max(RICH, clump.ts[0]):
        return False
    # Any crowd can be split into stars of one motion and the rest, if both share one profile.
    (x, y), (xx, xy, yy) = scene.stars.position - clump.position, clump.shape
    density = model.density.ravel()[scene.surface.cells]
    expected = clump.count / (np.pi * density * clump.size**2)
    expected /= (1 + xx * x * x + 2 * xy * x * y + yy * y * y) ** 2
    ratio = probability / np.maximum(1 - probability, 1e-12) / expected
    share = min(probability.sum() / model.free.sum(), 0.999)
    likeness = share * ratio / (1 - share + share * ratio)
    [[a, ab], [_, b]] = np.cov(likeness, expected / (1 + expected), aweights=model.free + 1e-9)
    return bool(ab * np.sqrt(model.free.sum()) <= SEGREGATION * np.sqrt(a * b))


def _rich(background: Model, clump: Clumps, probability: Floats) -> tuple[Model, Clumps]:
    """Fit a clump whose stars are enough to show their own diagram and their own spread."""
    diagram, templates = background.scene.diagram, background.templates
    scanned = improve(background, replace(clump, template=0 * clump.template), 0)
    [best], members = scanned.template, probability.sum()
    own = diagram.density(probability) / diagram.density(background.weights)
    own = photometry.STRAYS + (1 - photometry.STRAYS) * own
    ratio = (members * own + RICH * templates.table[:, best]) / (members + RICH)
    model = background.with_template(ratio, templates.modulus[best])
    widening = _widening(model, clump, probability)
    clump = replace(clump, template=0 * clump.template, penalty=scanned.penalty, widening=widening)
    return model, improve(model, clump, 2 * STEPS, scan=False)


def _widening(model: Model, clump: Clumps, probability: Floats) -> Floats:
    """A step towards the factor on the errors and the dispersion that fit the members' motions."""
    stars, members = model.scene.stars, np.flatnonzero(probability > 0.01)
    factor, extra = clump.widening[:, 0]
    xx, xy, yy = stars.covariance[:, members] * factor
    u, v = stars.motion[:, members] - clump.motion
    variance = (xx + yy) / 2
    xx, yy = xx + extra, yy + extra
    square = (yy * u * u - 2 * xy * u * v + xx * v * v) / (xx * yy - xy * xy)
    surplus = square * (FREEDOM + 2) / (FREEDOM + square) / 2 - 1
    # The cut on motion takes the wider stars from a clump that lies near it.
    motion, max_pm = np.broadcast_to(clump.motion, (2, len(members))), model.scene.max_pm
    pull = inside_cut(motion, np.sqrt([xx, yy]), max_pm)[1]
    surplus -= (pull * (np.sign(motion) * max_pm - motion)).sum(axis=0) / 2
    slopes = np.array([variance / factor, np.ones(len(members))]) / (variance + extra)
    weighted = slopes * probability[members]
    step = np.linalg.solve(weighted @ slopes.T + np.diag([10, 100]), weighted @ surplus)
    if extra + step[1] < 0:
        step = np.array([weighted[0] @ surplus / (weighted[0] @ slopes[0] + 10), -extra])
    widening = np.clip(clump.widening[:, 0] + step, [0.6, 0], [3, MOST_DISPERSION**2])
    return np.asarray(widening[:, None])
