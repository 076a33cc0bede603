"""Which points of a field the input covers."""

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from gaiaphase.arrays import Bools, Floats
from gaiaphase.detect.field import Field

_NEIGHBOURS = 9.0  # a circle that should hold this many stars is empty once in 8,000


class Covered:
    """Points inside the outline of a field's stars, and not in a hole among them."""

    def __init__(self, field: Field) -> None:
        self._whole = field.coverage >= 1
        self._sides = np.array([[0.0, 0.0, 1.0]])  # which no point is inside of
        if self._whole or len(field) < 3:
            return
        stars = field.points[:, :2]
        try:
            self._sides = ConvexHull(stars).equations
        except QhullError:  # The stars lie on a line.
            return
        self._tree = KDTree(stars)
        # The median gap holds ln 2 stars. A bright dwarf would shrink it, so it is taken over area.
        axis = np.linspace(stars.min(axis=0), stars.max(axis=0), 40).T
        probes = np.reshape(np.meshgrid(*axis), (2, -1)).T
        gaps = np.sort(self._tree.query(probes[self._outlined(probes)])[0])
        surveyed = round(field.coverage * 4 / np.ptp(stars, axis=0).prod() * len(probes))
        gap = np.median(gaps[: max(surveyed, 1)]) if len(gaps) else np.inf
        self._reach = gap * np.sqrt(_NEIGHBOURS / np.log(2))

    def __call__(self, points: Floats) -> Bools:
        """Which (N, 2) `points`, scaled like those of the field, are covered."""
        inside: Bools = np.abs(points).max(axis=1) < 1
        if not self._whole:
            inside &= self._outlined(points)
            if inside.any():
                inside[inside] = self._tree.query(points[inside])[0] < self._reach
        return inside

    def _outlined(self, points: Floats) -> Bools:
        return np.asarray((points @ self._sides[:, :2].T + self._sides[:, 2] <= 0).all(axis=1))
