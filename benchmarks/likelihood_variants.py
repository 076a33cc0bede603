"""The likelihood with one idea taken out, to show what each is worth."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from scipy.ndimage import maximum_filter

from gaiaphase.arrays import Floats
from gaiaphase.compiled import record
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood import alternatives, background, data, fit, mixture, objects
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.background import Background, PreparedField
from gaiaphase.detect.likelihood.loops.mixture_loops import QUASARS, TAIL
from gaiaphase.detect.likelihood.signal import Clumps
from gaiaphase.detect.likelihood.sky_grid import SkyGrid
from gaiaphase.settings import Filter
from gaiaphase.sky.tiling import HALF_WIDTH_DEG
from gaiaphase.wavelet.operators import filter_terms

_fitted, _prepare, _fit = mixture.FieldMixture.fitted, data.prepare, Background.fit


def _paper_seeds(field: Background) -> Clumps:
    """Peaks of the paper's filter on every third voxel, against each motion's mean and spread."""
    prepared, grid = field.field, np.arange(7, 90, 3)
    points = np.vstack(
        [prepared.stars.position / HALF_WIDTH_DEG, prepared.stars.motion / prepared.max_pm]
    )
    x, y, u, v = np.clip((points + 1) * 48, 0, 95).astype(int)
    cube = np.zeros((len(grid) ** 2,) * 2)
    for term in filter_terms(Filter()):
        sky, motion = (
            (matrix[grid][:, None, a] * matrix[grid][:, b])
            .reshape(len(cube), -1)
            .astype(np.float32)
            for matrix, a, b in ((term.position, x, y), (term.motion, u, v))
        )
        cube += term.weight * (sky @ motion.T)
    variance = cube.var(axis=0)
    score = (cube - cube.mean(axis=0)) / np.sqrt(variance + 0.1 * variance.mean())
    score = score.reshape((len(grid),) * 4)
    peaks = np.argwhere(score == maximum_filter(score, 3))
    best = (grid[peaks[np.argsort(-score[tuple(peaks.T)])[: c.SEEDS]]].T + 0.5) / 48 - 1
    size, band = np.full(c.SEEDS, c.RADIUS), np.zeros(c.SEEDS, dtype=np.int64)
    return Clumps.start(best[:2] * HALF_WIDTH_DEG, size, best[2:] * prepared.max_pm, band)


def _gaussians_only(own: mixture.FieldMixture, weights: Floats, steps: int) -> mixture.FieldMixture:
    for _ in range(steps):
        own = _fitted(own, weights, 1)
        own.components.weights[:, [QUASARS, TAIL]] *= 1e-6
    return own


def _without_parallax(field: Field) -> data.Stars:
    own = _prepare(field)
    return replace(own, parallax=np.zeros(len(own)), parallax_limit=np.full(len(own), 5.0))


def _with_the_dwarf(
    prepared: PreparedField,
    _: Floats,
    free: Floats,
    start: mixture.FieldMixture | None = None,
    density: Floats | None = None,
) -> Background:
    return _fit(prepared, free, free, start, density)


def _flat(surface: SkyGrid, counts: Floats, *_: object) -> Floats:
    return np.full(surface.covered.shape, counts.sum() / surface.area())


def _constant(value: object) -> Callable[..., object]:
    return lambda *_: value


VARIANTS: dict[str, list[tuple[object, str, object]]] = {
    "everything": [],
    "motions not conditioned on colour and G": [
        (c, "MAGNITUDE_NODES", (0.5,)),
        (c, "COLOUR_NODES", (0.5,)),
    ],
    "no quasars or tails": [(mixture.FieldMixture, "fitted", _gaussians_only)],
    "dwarf left in the background": [(Background, "fit", _with_the_dwarf)],
    "no prior of a bound orbit": [(c, "ORBITS", ((0.0, 1.0),))],
    "no parallax": [(background, "prepare", _without_parallax)],
    "motions not turned": [(data, "into_field_axes", _constant(None))],
    "plain likelihood ratio": [(fit, "log_volume", _constant(0.0))],
    "seeds from the paper's filter": [
        (objects, "find_seeds", lambda all, _: [*map(_paper_seeds, all)])
    ],
    "even background, no alternatives": [
        (SkyGrid, "mapped", _flat),
        (alternatives, "discount", _constant(0.0)),
        (c, "PATCH_STARS", np.inf),
    ],
}
"""What to replace, where, for each."""


@contextmanager
def variant(name: str) -> Iterator[None]:
    """Change the likelihood for the length of the block."""
    with ExitStack() as stack:
        for change in VARIANTS.get(name, []):
            stack.enter_context(patch.object(*change))
        record.cache_clear()
        stack.callback(record.cache_clear)
        yield
