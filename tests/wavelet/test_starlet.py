"""The wavelet transform of the likelihood's seeds."""

import numpy as np
import pytest

from gaiaphase.model.gaussians import gaussian_matrix
from gaiaphase.wavelet.backend import CPU
from gaiaphase.wavelet.starlet import Starlet, WeightedPoints, peak_scores


def test_the_wavelet_scores_equal_sums_over_the_points():
    rng, centres = np.random.default_rng(0), np.arange(8) + 0.5
    x, y = rng.uniform(0, 8, 900), rng.choice(centres, 900)
    features, weightings = rng.normal(size=(900, 3)), rng.normal(size=(3, 5))
    weights = np.maximum(features @ weightings + 3, 0) ** 2 * 0.08
    softplus = np.logaddexp(0, features @ weightings)
    assert np.abs(weights - softplus)[softplus < 4].max() < 0.17
    unit = ((weights**2).sum(axis=0) + 4) / (weights.sum(axis=0) + 2) / 2
    across, along = (gaussian_matrix(centres, values, 1) for values in (y, x))
    seen = np.einsum("yn,xn,nw->yxw", across, along, weights / unit)
    bonus, level = rng.normal(size=5), np.full((1, 8), 1 / 8, dtype=np.float32)
    score = 2 * (np.sqrt(seen + 0.375) - np.sqrt(seen.mean(axis=(0, 1)) + 0.375)) + bonus

    starlet = Starlet(level, (np.eye(8, dtype=np.float32),), (np.ones((8, 1), dtype=np.float32),))
    points = WeightedPoints(x, y, features.astype(np.float32), weightings, bonus, [np.ones((8, 8))])
    [[(best, which)]] = peak_scores(CPU, starlet, [points])
    assert best == pytest.approx(score.max(axis=2), abs=1e-3)
    assert (which == score.argmax(axis=2)).all()
