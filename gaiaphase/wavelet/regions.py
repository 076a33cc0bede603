"""Screen, then refine: all regions of the filtered cube that reach a peak level."""

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.wavelet.fast import Boxes, FastFilter, Fields
from gaiaphase.wavelet.labelling import Regions, find_runs, label
from gaiaphase.wavelet.operators import searched_range

GROWTH = np.array([6, 6, 3, 3])


def whole_cubes(count: int, first: int, last: int) -> Boxes:
    """For each of `count` fields, the box from `first` to `last` on every axis."""
    return Boxes(np.arange(count), np.full((count, 4), first), np.full((count, 4), last))


def refine(
    fast: FastFilter, fields: Fields, boxes: Boxes, region_level: Floats, peak_level: Floats
) -> list[Regions]:
    """Each field's regions of voxels >= `region_level` whose peak is > `peak_level` and in `boxes`.

    A region that touches a face of its box is followed into a larger one until it is whole. The
    regions come highest first. `region_level` must be positive.
    """
    first, last = searched_range(fast.bins)
    found, owners = [label([(np.zeros(0, int), np.zeros(0, int), np.zeros(0))])], [boxes.field[:0]]
    attempt, followed = 0, np.zeros(0)
    while len(boxes):
        boxes = _economise(fast, fields, boxes)
        runs = []
        for owner, tiles, values in fast.evaluate(fields, boxes):
            inside = values >= region_level[tiles.field].reshape(-1, 1, 1, 1, 1)
            runs.append(find_runs(values, inside, owner, tiles.low))
        regions = label(runs)
        regions = regions[regions.peak > peak_level[boxes.field[regions.box]]]
        home = boxes[regions.box]
        open_low = (regions.low == home.low) & (home.low > first)
        open_high = (regions.high == home.high) & (home.high < last)
        whole = ~(open_low | open_high).any(axis=1)
        found.append(regions[whole])
        owners.append(home.field[whole])
        # A region is followed only from its own peak. Otherwise two neighbours would each be cut
        # by the other's box, and be found again in turn until one box held both.
        again = ~whole
        if attempt:
            again &= np.isclose(regions.peak[:, None], followed, rtol=1e-9, atol=0).any(axis=1)
        followed = regions.peak[again]

        # The steps lengthen, so that this ends, and are longer on the sky, where regions wander.
        attempt += 1
        step = attempt * GROWTH
        low = np.maximum(regions.low - np.where(open_low, step, attempt + 1), first)
        high = np.minimum(regions.high + np.where(open_high, step, attempt + 1), last)
        boxes = Boxes(home.field, low, high)[np.flatnonzero(again)]

    regions, owner = Regions.join(found), np.concatenate(owners)
    return [_distinct(regions[owner == field]) for field in range(len(fields.cells))]


def _distinct(regions: Regions) -> Regions:
    regions = regions[np.unique(regions.first, return_index=True)[1]]
    # Rounded, so that equal peaks keep their order whichever boxes they were summed in.
    return regions[np.argsort(-regions.peak.astype(np.float32), kind="stable")]


def _economise(fast: FastFilter, fields: Fields, boxes: Boxes) -> Boxes:
    """Boxes that cover the same voxels for less work: each field's costliest become one."""
    parts = []
    for field in np.unique(boxes.field):
        own = boxes[np.flatnonzero(boxes.field == field)]
        motions = fields.cells[field][2:]
        counts = np.zeros((fast.bins + 1,) * 2)
        counts[1:, 1:] = np.bincount(
            motions[0] * fast.bins + motions[1], minlength=fast.bins**2
        ).reshape(fast.bins, fast.bins)
        counts = counts.cumsum(axis=0).cumsum(axis=1)

        cost, points = _cost(fast, counts, own.low, own.high)
        order = np.argsort(-points, kind="stable")
        own, cost = own[order], cost[order]
        low, high = np.minimum.accumulate(own.low), np.maximum.accumulate(own.high)
        last = int(np.argmin(_cost(fast, counts, low, high)[0] - np.cumsum(cost)))
        low = np.vstack([low[last], own.low[last + 1 :]])
        high = np.vstack([high[last], own.high[last + 1 :]])
        parts.append(Boxes(np.full(len(low), field), low, high)[_uncovered(low, high)])
    return Boxes(
        np.concatenate([part.field for part in parts]),
        np.concatenate([part.low for part in parts]),
        np.concatenate([part.high for part in parts]),
    )


def _cost(fast: FastFilter, counts: Floats, low: Ints, high: Ints) -> tuple[Floats, Floats]:
    """Rough multiply-adds for each box, and the points within reach of its motions."""
    start, stop = np.maximum(low - fast.reach, 0).T, np.minimum(high + fast.reach, fast.bins).T
    points = (
        counts[stop[2], stop[3]]
        - counts[start[2], stop[3]]
        - counts[stop[2], start[3]]
        + counts[start[2], start[3]]
    )
    nx, ny, nu, nv = (high - low).T
    area = (stop[0] - start[0]) * (stop[1] - start[1])
    near = points * area / fast.bins**2
    stacks, sheets = np.minimum(near, area), np.minimum(near, stop[0] - start[0])
    cost = nu * nv * ((sheets + 30) * nx * ny + stacks * (ny + 10) + near) + 500 * near + 300_000
    return cost, points


def _uncovered(low: Ints, high: Ints) -> Ints:
    """The boxes that do not lie inside one of the few largest."""
    keep = np.ones(len(low), dtype=bool)
    for box in np.argsort(-(high - low).prod(axis=1), kind="stable")[:4]:
        if keep[box]:
            keep &= ~((low >= low[box]) & (high <= high[box])).all(axis=1)
            keep[box] = True
    return np.flatnonzero(keep)
