"""Matching by position and proper motion."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gaiaphase.arrays import Floats, Ints, Rows
from gaiaphase.sky.frames import motion_difference, sky_axes
from gaiaphase.sky.projection import PHASE_SPACE, chord, separation, unit_vectors

_SAMPLES = 24


@dataclass(frozen=True)
class Points(Rows):
    """Positions in degrees and motions in mas/yr, which may be NaN."""

    ra: Floats
    dec: Floats
    pmra: Floats
    pmdec: Floats

    @classmethod
    def of(cls, table: Mapping[str, ArrayLike]) -> "Points":
        """The points of a table, Arrow's or any other, that has these four columns."""
        return cls(*(np.asarray(table[name], dtype=float) for name in PHASE_SPACE))

    @classmethod
    def at(cls, ra: Floats, dec: Floats) -> "Points":
        """Positions with no motion."""
        return cls(ra, dec, *np.full((2, len(ra)), np.nan))

    def separation(self, other: "Points") -> Floats:
        """Degrees between these points and as many others."""
        return separation(self.ra, self.dec, other.ra, other.dec)

    def motion_difference(self, other: "Points") -> Floats:
        """The length of the difference in motion from as many others, turned to the same axes."""
        own, theirs = np.array([self.pmra, self.pmdec]), np.array([other.pmra, other.pmdec])
        return motion_difference(self.ra, self.dec, own, other.ra, other.dec, theirs)


def nearest(points: Points, others: Points, within: float = 180.0) -> tuple[Ints, Floats]:
    """For each point, the nearest of `others` and how many degrees away; -1 if none is `within`."""
    if not len(points):
        return np.zeros(0, dtype=np.int64), np.zeros(0)
    tree = _tree(others)
    length, index = tree.query(unit_vectors(points.ra, points.dec), 1, 0, 2, chord(within) + 1e-12)
    apart = np.degrees(2 * np.arcsin(np.minimum(length / 2, 1)))
    return np.where(np.isfinite(length), index, -1), apart


def pairs(points: Points, others: Points, radius: float | Floats) -> tuple[Ints, Ints]:
    """Indices into both of all pairs within `radius`, which may be one for each of `others`."""
    if not (len(points) and len(others)):
        return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
    tree = _tree(points)
    found = tree.query_ball_point(unit_vectors(others.ra, others.dec), chord(radius))
    own = np.fromiter(chain.from_iterable(found), dtype=np.int64)
    return own, np.repeat(np.arange(len(others)), np.fromiter(map(len, found), dtype=np.int64))


def best(count: int, own: Ints, other: Ints, cost: Floats) -> Ints:
    """For each of `count` points, its partner in the pair of lowest cost, or -1."""
    order = np.lexsort((other, cost, own))
    points, first = np.unique(own[order], return_index=True)
    chosen = np.full(count, -1)
    chosen[points] = other[order[first]]
    return chosen


def match(points: Points, others: Points, radius: float, max_pm: float | None = None) -> Ints:
    """For each point, the nearest of `others` within `radius` and `max_pm`, or -1."""
    own, other = pairs(points, others, radius)
    if max_pm is not None:
        alike = points[own].motion_difference(others[other]) <= max_pm
        own, other = own[alike], other[alike]
    return best(len(points), own, other, points[own].separation(others[other]))


def union_of_discs(centres: Points, radius: float) -> float:
    """The area that equal discs cover together, in units of one of them.

        N = Σᵢ ⟨1 / m⟩ᵢ

    m is the number of discs that hold a place, and the mean is over an even sample of disc i.
    """
    if len(centres) < 2:
        return float(len(centres))
    tree, total = _tree(centres), 0.0
    east, north, out = sky_axes(centres.ra, centres.dec)
    # Each disc has another sample, since one for all would keep step with a regular tiling.
    shift = (0.5 + np.sqrt(2) * np.arange(len(centres))) % 1
    for number in range(_SAMPLES):
        reach = np.radians(radius) * np.sqrt((number + shift) / _SAMPLES)
        turn = (number + np.arange(len(centres))) * np.pi * (3 - np.sqrt(5))
        places = np.cos(reach) * out + np.sin(reach) * (np.cos(turn) * east + np.sin(turn) * north)
        total += (1 / tree.query_ball_point(places.T, chord(radius), return_length=True)).sum()
    return total / _SAMPLES


def _tree(points: Points) -> Any:
    from scipy.spatial import KDTree  # It takes 0.2 s to import, which one field seldom needs.

    return KDTree(unit_vectors(points.ra, points.dec))
