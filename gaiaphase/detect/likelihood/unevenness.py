"""What a background that is a little wrong could explain of a clump or a band.

The wider a clump, the more stars it has and the less they stand out. Dust, Gaia's scans and the
Galaxy's own structure then matter more than chance does.
"""

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.background import Background


def explained(probability: Floats, share: float) -> float:
    """How much of 2 ln L a background explains that is higher by up to a `share` δ, for any stars.

        2 Σ [ln(1 + m) − m (1 − p)]        m = min(p / (1 − p), δ)

    That is the least favourable background in the sense of Huber 1965. It explains all of a clump
    of low contrast, however many stars it has, and little of any other.
    """
    p = probability[probability > 0]
    most = np.minimum(p / np.maximum(1 - p, 1e-9), share)
    return 2 * float((np.log1p(most) - most * (1 - p)).sum())


def scatter(
    background: Background, stars: Ints, ratio: Floats, density: float, size: float
) -> float:
    """How much the stars like a clump's vary over the field, beyond chance, as a share of them.

        s² = Σ [(T − E)² − V] / Σ E²        T = Σ (1 − p) ratio / (1 + density × ratio)

    T is summed in squares of about the clump's `size`, E is in proportion to their covered area,
    and V is T's Poisson variance. `density` is the clump's, and `ratio` is u/b for a density of 1.
    """
    grid = background.field.grid
    side = int(np.clip(2 ** np.rint(np.log2(size / grid.step.mean())), *c.SCATTER_CELLS))
    weight = background.unexplained[stars] * ratio / (1 + density * ratio)

    def squares(values: Floats) -> Floats:
        return np.ravel(values.reshape(c.GRID // side, side, -1, side).sum(axis=(1, 3)))

    seen, area = squares(grid.histogram(weight, stars)), squares(grid.covered)
    expected = area * seen.sum() / area.sum()
    excess = np.square(seen - expected).sum() - weight @ weight
    return float(np.sqrt(max(excess, 0) / (expected @ expected + 1e-9)))
