"""From a field's seeds to its distinct objects, the richest taken out first."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.likelihood.clumps import Clumps
from gaiaphase.detect.likelihood.fit import improve
from gaiaphase.detect.likelihood.measure import Measures, measure
from gaiaphase.detect.likelihood.model import Model, Scene
from gaiaphase.detect.likelihood.photometry import in_bands
from gaiaphase.detect.likelihood.polish import dominant, polish
from gaiaphase.detect.likelihood.seeds import find_seeds
from gaiaphase.wavelet.backend import Backend

HEATS = ((6, 3, False), (2, 4, True))
"""After a first few steps for every seed: how many of the best go on, for how many steps,
and whether with a sheet."""
PURSUED, KEPT, COMPLETE = 25.0, 27.0, 29.0
"""A clump is given up below the first ts before it is polished, and below the second after.

The third is where the calibration starts to count. A third of the fields with no dwarf reach it.
"""
CLEAR = 45.0
"""The ts that a start from the map must reach, since it leaves the field no map to begin with."""
STRONG = 60.0
"""An object with this ts may have hidden others, so the field is seeded again without it."""
PASSES = 5
FRAGMENT_CONTRAST = 10.0
"""A clump that moves with a stronger object is part of it unless it is this many times denser."""


@dataclass
class Found:
    """An object, and the stars that may belong to it."""

    clump: Clumps
    measures: Measures
    stars: Ints
    probability: Floats
    diffuse: bool

    @property
    def ts(self) -> float:
        return float(self.clump.ts[0])


def find_objects(scene: Scene, backend: Backend, lap: Callable[[str], object] = str) -> list[Found]:
    """The objects of a field, highest ts first."""
    everyone = np.ones(len(scene.stars))
    model, found = Model.fit(scene, everyone, everyone, density=scene.density), list[Found]()
    lap("background")
    if start := dominant(model):
        rest = _pursue(*start, found, CLEAR)
        found = [each for each in found if not each.diffuse]
        model = rest if rest and found else model
        lap("polish")
    for _ in range(PASSES):
        known, first = len(found), model
        finalists = race(model, backend, lap)
        for number in np.flatnonzero(finalists.ts > PURSUED).tolist():
            clump = finalists[[number]]
            if model is not first:
                clump = improve(model, clump, 2)
            if clump.ts[0] > PURSUED:
                model = _pursue(model, clump, found, KEPT) or model
        lap("polish")
        if all(each.ts < STRONG for each in found[known:]):
            break
    return sorted((each for each in found if not each.diffuse), key=lambda each: -each.ts)


def race(model: Model, backend: Backend, lap: Callable[[str], object] = str) -> Clumps:
    """Fit all the seeds roughly, and the better ones well. The result is sorted, best first."""
    coarse = replace(model, templates=in_bands(model.templates))
    clumps = find_seeds(model, coarse.templates, backend)
    lap("seeds")
    if not len(clumps):
        return clumps
    clumps = improve(coarse, clumps, 3, sheet=False)
    clumps = replace(clumps, template=0 * clumps.template)
    for places, steps, sheet in HEATS:
        clumps = _distinct(clumps)
        clumps = clumps[: max(places, np.count_nonzero(clumps.ts > PURSUED))]
        clumps = improve(model, clumps, steps, sheet=sheet)
    lap("fit")
    return _distinct(clumps)


def _distinct(clumps: Clumps) -> Clumps:
    """The clumps, best first, less those that have run into a better one."""
    clumps = clumps[np.argsort(-clumps.ts, kind="stable")]
    apart, unlike = (
        np.hypot(*(values[:, :, None] - values[:, None]))
        for values in (clumps.position, clumps.motion)
    )
    same = (apart < 0.7 * np.maximum.outer(clumps.size, clumps.size)) & (unlike < 0.25)
    return clumps[np.flatnonzero(~np.tril(same, -1).any(axis=1))]


def _pursue(model: Model, clump: Clumps, found: list[Found], least: float) -> Model | None:
    """Finish a clump. If it holds up, note it and return the model in which to look for more."""
    fit = polish(model, clump, least)
    if not fit.clump.ts[0] > least:
        return None
    stars = np.flatnonzero(fit.probability > 1e-3)
    new = Found(fit.clump, measure(fit), stars, fit.probability[stars], fit.diffuse)
    host = next((each for each in found if _is_fragment(new, each)), None)
    for each in found:
        each.probability = each.probability * (1 - fit.probability[each.stars])
    if host is None:
        found.append(new)
    else:
        joined = fit.probability.copy()
        joined[host.stars] += host.probability
        host.stars = np.flatnonzero(joined > 1e-3)
        host.probability = np.minimum(joined[host.stars], 1)
    return fit.background.beside(fit.probability)


def _is_fragment(new: Found, old: Found) -> bool:
    """Whether a clump is only a place where a stronger object departs from its fitted profile."""
    clump, host = new.clump, old.clump
    errors = np.hypot(new.measures.motion_error, old.measures.motion_error)
    tolerance = 0.15 + np.sqrt(host.widening[1, 0]) + 3.5 * errors
    if np.hypot(*((clump.motion - host.motion)[:, 0] / tolerance)) > 1:
        return False
    (x, y), (xx, xy, yy) = clump.position - host.position, host.shape
    square = (xx * x * x + 2 * xy * x * y + yy * y * y)[0]
    there = host.count / (host.size * (1 + square)) ** 2
    return bool(
        (square < 4 and not old.diffuse)
        or (clump.count / clump.size**2 < FRAGMENT_CONTRAST * there)[0]
    )
