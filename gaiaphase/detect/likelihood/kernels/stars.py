"""Loops over a whole field's stars, for `preparation`, `fit`, `ridges` and `seeds`."""

import math

import numpy as np

from gaiaphase.arrays import Floats, Ints, Singles
from gaiaphase.compiled import Constants, kernel
from gaiaphase.compiled.lanes import WIDTH, load, store
from gaiaphase.model.kernels.formulae import motion_kernel, student


@kernel
def moving_with(
    motion: Floats, covariance: Floats, mean: Floats, margin: float, most: float
) -> Ints:
    """The stars within a χ² of a (2, 1) mean motion, with a margin added to their variances."""
    stars, count = np.empty(motion.shape[1] + 1, np.int64), 0
    for i in range(motion.shape[1]):
        du, dv = motion[0, i] - mean[0, 0], motion[1, i] - mean[1, 0]
        uu, vv = covariance[0, i] + margin, covariance[2, i] + margin
        stars[count] = i
        count += du * du * vv + dv * dv * uu < most * uu * vv
    return stars[:count]


@kernel
def motion_densities(
    motion: Floats,
    covariance: Floats,
    stars: Ints,
    mean: Floats,
    variance: float,
    max_pm: float,
    constants: Constants,
) -> Singles:
    """u(μ) of `terms.Motion` for some stars, about one mean motion or about one for each."""
    c, rows = constants[0], np.empty((7, WIDTH), np.float32)
    densities = np.empty(len(stars) + WIDTH, np.float32)
    for start in range(0, len(stars), WIDTH):
        for lane in range(WIDTH):
            at = min(start + lane, len(stars) - 1)
            for axis in range(2):
                rows[axis, lane] = mean[axis, min(at, mean.shape[1] - 1)]
                rows[2 + axis, lane] = motion[axis, stars[at]]
            for part in range(3):
                rows[4 + part, lane] = covariance[part, stars[at]] + variance * (part != 1)
        u, v = load(rows[0], 0), load(rows[1], 0)
        parts = motion_kernel(
            u, v, (load(rows[4], 0), load(rows[5], 0), load(rows[6], 0)), max_pm, c
        )
        density = student(load(rows[2], 0) - u, load(rows[3], 0) - v, parts, c.FREEDOM)[0]
        store(densities, start, density)
    return densities[: len(stars)]


@kernel
def below_edges(points: Floats, values: Floats, normals: Floats, edges: int) -> Floats:
    """(normals, edges): the sum of the points' values on one side of each edge, in unit steps."""
    sums, bins = np.zeros((len(normals), edges)), np.empty(len(normals), np.uint32)
    of_x, of_y = normals[:, 0].copy(), normals[:, 1].copy()
    for i in range(len(values)):
        x, y = points[0, i], points[1, i]
        for angle in range(len(bins)):
            place = of_x[angle] * x + of_y[angle] * y + edges / 2
            bins[angle] = np.int32(min(place, edges - 1.0) if place > 0 else 0.0)
        for angle in range(len(bins)):
            sums[angle, bins[angle]] += values[i]
    for angle in range(len(bins)):
        for edge in range(1, edges):
            sums[angle, edge] += sums[angle, edge - 1]
    return sums


@kernel
def seed_features(
    motion: Floats,
    covariance: Floats,
    peak: Floats,
    cells: Ints,
    logs: Singles,
    blur: float,
    constants: Constants,
) -> tuple[Ints, Singles]:
    """The stars whose odds can matter, and their log odds as coefficients: of a trial's u, v, u²,
    uv and v², as in `gaussians.exponent`, and of each bin of distance.

    `logs` holds the logarithms of those bins' ratios.
    """
    c, count, bins = constants[0], 0, logs.shape[1]
    widening = c.FREEDOM / (c.FREEDOM - 2)  # A Gaussian with the variance of Student's t.
    kept = np.empty(len(peak) + 1, np.int64)
    features = np.empty((len(kept), 5 + bins), np.float32)
    for i in range(len(peak)):
        uu, vv = covariance[0, i] * widening + blur, covariance[2, i] * widening + blur
        uv, u, v = covariance[1, i], motion[0, i], motion[1, i]
        inverse = 1 / (uu * vv - uv * uv)
        top, best = math.log(peak[i] * math.sqrt(inverse) / (2 * math.pi) + 1e-300), -math.inf
        of_u, of_v = (vv * u - uv * v) * inverse, (uu * v - uv * u) * inverse
        coefficients = of_u, of_v, -vv * inverse / 2, uv * inverse, -uu * inverse / 2
        for row, value in enumerate(coefficients):
            features[count, row] = value
        for number in range(bins):
            features[count, 5 + number] = logs[cells[i], number] + top - (of_u * u + of_v * v) / 2
            best = max(best, logs[cells[i], number] + top)
        kept[count] = i
        count += best > math.log(c.MIN_SEED_ODDS)
    return kept[:count], features[:count]


@kernel
def into_field_axes(position: Floats, dec: float, motion: Floats, covariance: Floats) -> None:
    """Turn motions and their covariances in place, by the angle of `sky.frames.axis_turn`.

    It follows from a star's gnomonic x and y with no trigonometry: the local east, p × s for the
    pole p and the star s, is carried to the centre along their great circle.
    """
    north, out = math.cos(math.radians(dec)), math.sin(math.radians(dec))
    for i in range(position.shape[1]):
        x, y = position[0, i], position[1, i]
        drop = north * x / (1 + math.sqrt(1 + x * x + y * y))
        cos, sin = north - out * y + drop * x, out * x + drop * y
        length = math.sqrt(cos * cos + sin * sin)
        cos, sin = (cos / length, sin / length) if length else (1.0, 0.0)
        u, v = motion[0, i], motion[1, i]
        uu, uv, vv = covariance[0, i], covariance[1, i], covariance[2, i]
        motion[0, i], motion[1, i] = cos * u - sin * v, sin * u + cos * v
        change = sin * (sin * (vv - uu) - 2 * cos * uv)
        covariance[0, i], covariance[2, i] = uu + change, vv - change
        covariance[1, i] = cos * sin * (uu - vv) + (cos * cos - sin * sin) * uv
