"""The last fit of one clump, against a background from which its own stars are left out."""

from dataclasses import dataclass, replace

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.detect.likelihood import photometry, priors, rivals
from gaiaphase.detect.likelihood.clumps import FREEDOM, Clumps
from gaiaphase.detect.likelihood.fit import improve
from gaiaphase.detect.likelihood.model import Model
from gaiaphase.detect.likelihood.pairs import Pairs

RICH = 100.0
"""From this many members a clump's own colours and spread of motions are fitted too."""
ROUNDS, STEPS = 8, 5
SETTLED = 0.03
"""The rounds end when the members change by less than this share, or by less than a few stars."""
DOMINANT = 5.0
"""The contrast of the map at which one object may hold most of the field's stars."""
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


def membership(model: Model, clump: Clumps) -> Floats:
    """Each star's probability of belonging to a clump."""
    pairs, probability = Pairs.of(model, clump), np.zeros(len(model.scene.stars))
    odds = pairs.odds(clump, pairs.terms(clump), pairs.ratio(clump))
    probability[pairs.star] = odds / (1 + odds)
    return probability


def polish(background: Model, clump: Clumps) -> Fit:
    """Fit the background and the clump in turn, then set the clump against its rivals."""
    probability = membership(background, clump)
    for _ in range(ROUNDS):
        members, free = probability.sum(), background.free
        weights = free * (1 - probability)
        model = background = Model.fit(background.scene, weights, free, background.populations)
        if members < RICH:
            clump = improve(model, replace(clump, template=0 * clump.template), STEPS)
        else:
            model, clump = _rich(background, clump, probability)
        probability = membership(model, clump)
        if abs(probability.sum() - members) < max(SETTLED * min(members, weights.sum()), 4):
            break
    clump = replace(clump, ts=clump.ts - rivals.discount(model, clump))
    return Fit(clump, model, background, probability)


def dominant(model: Model) -> tuple[Model, Clumps] | None:
    """A start for an object so rich that the first background took it in, if there may be one.

    Its stars are taken to be all that the map shows above the field's thinner parts.
    """
    scene, surface = model.scene, model.scene.surface
    density = model.density * surface.covered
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
    flat = Model.fit(scene, weights, model.free, density=np.full(density.shape, floor))
    unlike = np.array([len(flat.templates.prior) - 1])
    clump = replace(
        Clumps.start(position, size, motion, unlike), count=np.array([(1 - weights).sum() + 1])
    )
    return flat, improve(flat, clump, STEPS, scan=False)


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
    slopes = np.array([variance / factor, np.ones(len(members))]) / (variance + extra)
    weighted = slopes * probability[members]
    step = np.linalg.solve(weighted @ slopes.T + np.diag([10, 100]), weighted @ surplus)
    if extra + step[1] < 0:
        step = np.array([weighted[0] @ surplus / (weighted[0] @ slopes[0] + 10), -extra])
    widening = np.clip(clump.widening[:, 0] + step, [0.6, 0], [3, MOST_DISPERSION**2])
    return np.asarray(widening[:, None])
