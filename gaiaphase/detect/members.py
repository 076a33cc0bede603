"""From regions of the cube to groups of stars, and their Poisson significance."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gaiaphase.arrays import Floats, Ints


def inside_ellipses(points: Floats, centres: Floats, radii: Floats) -> list[Ints]:
    """For each region, the sorted stars inside both its sky ellipse and its motion ellipse.

    Parameters
    ----------
    points : (N, 4)
    centres, radii : (R, 4)
    """
    members = []
    # A region one voxel thick has no width, and so no members.
    for centre, radius in zip(centres, np.maximum(radii, 1e-12), strict=True):
        stars = np.flatnonzero(np.abs(points[:, 0] - centre[0]) < radius[0])
        for a, b in ((2, 3), (0, 1)):
            along = (points[:, a].take(stars) - centre[a]) / radius[a]
            across = (points[:, b].take(stars) - centre[b]) / radius[b]
            stars = stars[along * along + across * across < 1]
        members.append(stars)
    return members


def sharing_stars(groups: Sequence[Ints]) -> Ints:
    """A label for each group, equal where a chain of shared stars joins them."""
    owners = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    stars = np.concatenate([np.zeros(0, dtype=np.int64), *groups])
    _, first, star = np.unique(stars, return_index=True, return_inverse=True)
    return components(np.array([owners, owners[first][star]]), len(groups))


def components(links: Ints, count: int) -> Ints:
    """A label for each of `count` things, equal where (2, L) `links` chain them together."""
    if not links.size:
        return np.arange(count)
    graph = coo_array((np.ones(links.shape[1], dtype=bool), tuple(links)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)


def join_groups(groups: Sequence[Ints]) -> Iterator[tuple[int, Ints]]:
    """Join groups that share a star; yield the first group and the sorted stars of each set."""
    labels = sharing_stars(groups)
    for first in np.sort(np.unique(labels, return_index=True)[1]):
        joined = [groups[group] for group in np.flatnonzero(labels == labels[first]).tolist()]
        yield int(first), np.unique(np.concatenate(joined))


def poisson_significance(points: Floats, members: Ints, coverage: float) -> float:
    """The paper's sigma_p: (members - E) / √E. NaN if the members span no area.

    E is the number of the field's stars in the members' bounding box in motion, times the share
    of the covered area that the ellipse inside their bounding box on the sky takes up.
    """
    own = points[members]
    low, high = own.min(axis=0), own.max(axis=0)
    u, v = points[:, 2], points[:, 3]
    comoving = np.count_nonzero((u >= low[2]) & (u <= high[2]) & (v >= low[3]) & (v <= high[3]))
    expected = comoving * np.pi / 4 * (high[0] - low[0]) * (high[1] - low[1]) / (4 * coverage)
    return float((len(members) - expected) / np.sqrt(expected)) if expected > 0 else np.nan
