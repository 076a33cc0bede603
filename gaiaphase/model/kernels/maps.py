"""The loops of `sky_grid`, and of the maps and diagrams that `background` looks up."""

import math

import numpy as np

from gaiaphase.arrays import Floats, Ints, Singles
from gaiaphase.compiled import Constants, inlined, inner, kernel
from gaiaphase.compiled.lanes import WIDTH, filled, highest, load, maximum, store
from gaiaphase.model.kernels.formulae import between


@kernel
def _squares(values: Ints, window: int, pad: int) -> Ints:
    """The sum in each square of this width, on a square grid with so many zeros round it."""
    side = len(values) + 2 * pad
    running = np.zeros((side + 1, side + 1), np.int64)
    for x in range(side):
        row, inside = 0, pad <= x < side - pad
        for y in range(side):
            row += values[x - pad, y - pad] if inside and pad <= y < side - pad else 0
            running[x + 1, y + 1] = running[x, y + 1] + row
    sums = np.empty((side - window + 1, side - window + 1), np.int64)
    for x in range(len(sums)):
        low, high, own = running[x], running[x + window], sums[x]
        low_end, high_end = low[window:], high[window:]
        for y in range(len(own)):
            own[y] = high_end[y] - high[y] - low_end[y] + low[y]
    return sums


@inner
def _usually_holds(sums: Ints, share: float, stars: int) -> bool:
    """Whether a quantile of the sums that are not zero reaches so many stars."""
    count, fewer, below, above = 0, 0, 0, 2**62
    for x in range(len(sums)):
        for y in range(len(sums)):
            value = sums[x, y]
            count, fewer = count + (value > 0), fewer + ((value > 0) & (value < stars))
            below = max(below, value if value < stars else 0)
            above = min(above, value if value >= stars else 2**62)
    place = share * (count - 1)
    return place >= fewer or (
        place > fewer - 1 and below + (above - below) * (place - fewer + 1) >= stars
    )


@inner
def _mark(values: Ints, zero: bool) -> bool:
    """Put 1 where values are zero, or where they are not, and say if there is any such place."""
    found = 0
    for x in range(len(values)):
        for y in range(len(values)):
            values[x, y] = (values[x, y] == 0) == zero
            found |= values[x, y]
    return found > 0


@kernel
def covered_cells(counts: Ints, constants: Constants) -> Floats:
    """The mask of `SkyGrid.around`, less the lanes: nearly empty squares between two full ones."""
    c, side, chosen, sums = constants[0], len(counts), 0, counts
    for chosen in range(len(c.GAP_WINDOWS)):
        sums = _squares(counts, c.GAP_WINDOWS[chosen], c.GAP_WINDOWS[chosen] - 1)
        if _usually_holds(sums, c.GAP_QUANTILE, c.GAP_STARS):
            break
    window, covered = c.GAP_WINDOWS[chosen], np.ones((side, side))
    if _mark(sums, True):
        sums, grown = _squares(sums, window, 0), window // c.BORDER_CELLS
        _mark(sums, True)
        # The squares also shave the true border, by about the distance between stars.
        sums = _squares(sums, 2 * grown + 1, grown)
        for x in range(side):
            for y in range(side):
                covered[x, y] = sums[x, y] > 0
    for number in range(max(chosen - 2, 1), chosen + 1):
        window = c.GAP_WINDOWS[number]
        sums, lanes = _squares(counts, window, window // 2), np.zeros((side, side), np.int64)
        for dx, dy in ((window, 0), (0, window), (window, window), (window, -window)):
            first, last = abs(dy), side - abs(dy)
            for x in range(dx, side - dx if first < last else 0):
                one, other = sums[x + dx, first + dy :], sums[x - dx, first - dy :]
                own, marks = sums[x, first:last], lanes[x, first:last]
                for y in range(len(own)):
                    sides = min(one[y], other[y])
                    marks[y] |= (sides >= c.GAP_STARS) & (c.LANE_CONTRAST * own[y] < sides)
        if _mark(lanes, False):
            lanes = _squares(lanes, window, window // 2)
            for x in range(side):
                for y in range(side):
                    covered[x, y] *= lanes[x, y] == 0 or counts[x, y] > 0
    return covered


@inner
def _product(left: Singles, right: Singles, out: Singles) -> None:
    """out = left @ right, for square matrices whose side is a multiple of `WIDTH`."""
    side = np.uint64(len(left))
    for row in range(np.uint64(0), side, np.uint64(4)):
        one, two, three, four = left[row], left[row + 1], left[row + 2], left[row + 3]
        for column in range(0, len(left), WIDTH):
            a = b = c = d = filled(0)
            for k in range(side):
                lanes = load(right, np.int64(k * side) + column)
                a, b, c, d = (
                    a + one[k] * lanes,
                    b + two[k] * lanes,
                    c + three[k] * lanes,
                    d + four[k] * lanes,
                )
            for below, lanes in enumerate((a, b, c, d)):
                store(out, (np.int64(row) + below) * len(left) + column, lanes)


@inlined
def _smooth(x: Singles, values: Singles, y: Singles, scratch: Singles, out: Singles) -> None:
    _product(x, values, scratch)
    _product(scratch, y, out)


@kernel
def density_map(
    counts: Floats,
    covered: Floats,
    shape: Floats,
    step: Floats,
    detail: float,
    constants: Constants,
) -> Floats:
    """`SkyGrid.density`, from the counts and a first shape."""
    c, side, cell = constants[0], len(counts), step[0] * step[1]
    stars = cells = whole = 0.0
    for x in range(side):
        for y in range(side):
            stars, cells, whole = (
                stars + counts[x, y],
                cells + covered[x, y],
                whole + shape[x, y] * covered[x, y],
            )
    mean = max(stars, 1.0) / cells
    finest = max(
        math.sqrt(detail * cell / (4 * math.pi * mean)), min(step[0], step[1]) / math.sqrt(2)
    )
    maps, taps = np.empty((8, side, side), np.float32), np.empty((2, 2 * side), np.float32)
    seen, mask, expected, observed = maps[0], maps[1], maps[2], maps[3]
    smooth, noise, scratch, factor = maps[4], maps[5], maps[6], maps[7]
    # The smoothing matrices K along x and y, and then the same with every element squared.
    kernels, squared = np.empty((2, side, side), np.float32), np.empty((2, side, side), np.float32)
    level, unit = np.empty((side, side)), mean * cells / whole
    for x in range(side):
        for y in range(side):
            seen[x, y], mask[x, y], factor[x, y] = (
                counts[x, y],
                shape[x, y] * unit * covered[x, y],
                1,
            )
    changed = True
    for number in range(len(c.MAP_OCTAVES)):
        width = finest * 2.0 ** c.MAP_OCTAVES[number]
        again = number > 0 and c.MAP_OCTAVES[number] == c.MAP_OCTAVES[number - 1]
        # A pass that found nothing would find nothing again.
        if width > side * max(step[0], step[1]) / 2 or (again and not changed):
            continue
        for axis in range(2 * (not again)):
            for apart in range(side):
                square = (apart * step[axis] / width) ** 2
                taps[axis, side + apart] = taps[axis, side - apart] = (
                    math.exp(-square / 2) if square < 25 else 0
                )
            for row in range(side):
                for column in range(0, side, WIDTH):
                    lanes = load(taps, (2 * axis + 1) * side + column - row)
                    store(kernels, (axis * side + row) * side + column, lanes)
                    store(squared, (axis * side + row) * side + column, lanes * lanes)
        if not again:
            _smooth(kernels[0], seen, kernels[1], scratch, observed)
        for at in range(0, side * side, WIDTH):
            store(expected, at, load(mask, at) * load(factor, at))
        _smooth(kernels[0], expected, kernels[1], scratch, smooth)
        _smooth(squared[0], expected, squared[1], scratch, noise)
        strongest = filled(0)
        for at in range(0, side * side, WIDTH):
            excess = load(observed, at) - load(smooth, at) - 1e-9
            garrote = maximum(
                1 - c.DETAIL_SIGMA**2 * load(noise, at) / (excess * excess + 1e-9), 0.0
            )
            change = garrote * excess / maximum(load(smooth, at), 1.0)
            store(factor, at, load(factor, at) * maximum(1 + change, 1 / c.LANE_CONTRAST))
            strongest = maximum(change * change, strongest)
        changed = highest(strongest) > 1e-14
    for x in range(side):
        for y in range(side):
            level[x, y] = shape[x, y] * factor[x, y] * unit / cell
    return level


@kernel
def counts_by_node(
    cells: Ints, values: Floats, nodes: Floats, weights: Floats, size: int
) -> Floats:
    """(nodes + 1, size): weighted stars in each cell, shared between the nearest nodes."""
    counts = np.zeros((len(nodes) + 1, size))
    for i in range(len(cells)):
        below, share = between(nodes, values[i])
        counts[below, cells[i]] += weights[i] * (1 - share)
        counts[below + 1, cells[i]] += weights[i] * share
    return counts


@kernel
def at_nodes(cells: Ints, values: Floats, nodes: Floats, maps: Floats) -> Floats:
    """The reverse: for each star, the maps at its cell, interpolated at its value."""
    local = np.empty(len(cells))
    for i in range(len(cells)):
        below, share = between(nodes, values[i])
        local[i] = maps[below, cells[i]] * (1 - share) + maps[below + 1, cells[i]] * share
    return local


@kernel
def template_ratios(
    table: Singles, places: Ints, scale: Floats, per_template: Singles, floor: float, size: int
) -> Singles:
    """(cells, size): the rows of `table` at (cells, reddenings) `places`, side by side, times both
    factors and plus `floor`. The templates that are left over are like the field: 1."""
    ratio, width = np.empty((len(places), size), np.float32), table.shape[1]
    for cell in range(len(places)):
        factor, least = np.float32(scale[cell]), np.float32(floor)
        for dust in range(places.shape[1]):
            shares, own = table[places[cell, dust]], ratio[cell, dust * width :]
            for template in range(width):
                own[template] = shares[template] * per_template[template] * factor + least
        ratio[cell, places.shape[1] * width :] = 1
    return ratio
