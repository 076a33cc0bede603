"""The paper's sigma_w at places that the likelihood has found."""

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.detect.background import fit_background
from gaiaphase.detect.field import Field
from gaiaphase.wavelet.backend import Backend
from gaiaphase.wavelet.fast import Boxes, fast_filter

REACH = 3
"""Bins on each side of the centre in which the peak is looked for: the width of the smoothing."""


def paper_scores(field: Field, centres: Floats, backend: Backend) -> tuple[list[float], bool]:
    """The highest score near each of (M, 4) centres, and whether the field counts as crowded."""
    fast, cells = fast_filter(field.settings.filter, backend), field.cells()
    background = fit_background(cells, field.coverage, field.settings)
    middle = np.clip((centres + 1) * (fast.bins / 2), 0, fast.bins - 1).astype(np.int64)
    low, high = np.maximum(middle - REACH, 0), np.minimum(middle + REACH + 1, fast.bins)
    boxes = Boxes(np.zeros(len(centres), dtype=np.int64), low, high)
    peaks = np.full(len(centres), -np.inf)
    for owners, tiles, values in fast.evaluate(fast.prepare([cells]), boxes):
        for owner, size, tile in zip(owners, tiles.high - tiles.low, values, strict=True):
            peaks[owner] = max(peaks[owner], tile[tuple(map(slice, size))].max())
    return background.score(peaks).round(5).tolist(), background.crowded
