"""Arranging points in padded blocks, so that filtering them is three batched matrix products.

Points that share x and y form a *stack*; stacks that share x form a *sheet*; sheets belong to an
*item*, which is a field or a box of one. Large stacks and sheets are split, so that a dense clump
does not force padding on the rest.
"""

from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Ints

_FRACTIONS = 0.75 ** np.arange(16)


class Packed(NamedTuple):
    """The bin of each sheet in x, stack in y and point in the motions; padding is bin `bins`."""

    x: Ints
    """(items, sheets)"""
    y: Ints
    """(items, sheets, stacks)"""
    u: Ints
    """(items, sheets, stacks, points)"""
    v: Ints
    """(items, sheets, stacks, points)"""


def pack(cells: Ints, item: Ints, items: int, bins: int, width: int) -> Packed:
    """Pack points that are sorted by item, x and y.

    Parameters
    ----------
    cells : (4, N) int
    item : (N,) int
    width : int
        Output voxels along x or y. One more stack costs as much as this many padded points, and
        one more sheet as much as this many padded stacks.
    """
    if not len(item):
        return Packed(*(np.full((items, *[1] * depth), bins) for depth in (1, 2, 3, 3)))
    line = item * bins + cells[0]
    stack, in_stack, points = _split(line * bins + cells[1], width)
    first_points = np.flatnonzero(in_stack == 0)
    sheet, in_sheet, stacks = _split(line[first_points], width)
    leaders = first_points[in_sheet == 0]
    in_item, _ = _ranks(item[leaders])
    sheets = int(in_item.max()) + 1
    # NumPy multiplies matrices with an inner size of 1 several times slower than those with 2.
    stacks, points = max(stacks, 2), max(points, 2)

    sheet_slot = item[leaders] * sheets + in_item
    stack_slot = sheet_slot[sheet] * stacks + in_sheet
    point_slot = stack_slot[stack] * points + in_stack
    shape = (items, sheets, stacks, points)

    def spread(depth: int, slots: Ints, values: Ints) -> Ints:
        block = np.full(shape[:depth], bins)
        block.ravel()[slots] = values
        return block

    return Packed(
        spread(2, sheet_slot, cells[0, leaders]),
        spread(3, stack_slot, cells[1, first_points]),
        spread(4, point_slot, cells[2]),
        spread(4, point_slot, cells[3]),
    )


def _ranks(keys: Ints) -> tuple[Ints, Ints]:
    """For sorted keys, the place of each among its equals, and the sizes of the groups."""
    bounds = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1], [True]]))
    sizes = bounds[1:] - bounds[:-1]
    return np.arange(len(keys)) - np.repeat(bounds[:-1], sizes), sizes


def _split(keys: Ints, overhead: int) -> tuple[Ints, Ints, int]:
    """Cut groups of equal keys into pieces of the cheapest capacity: piece, place, capacity."""
    ranks, sizes = _ranks(keys)
    frequency = np.bincount(sizes)
    seen = np.flatnonzero(frequency)
    capacities = np.ceil(seen[-1] * _FRACTIONS)
    pieces = np.ceil(seen / capacities[:, None]) @ frequency[seen]
    capacity = int(capacities[np.argmin(pieces * (capacities + overhead))])
    place = ranks % capacity
    return np.cumsum(place == 0) - 1, place, capacity
