"""Loops over a whole field's stars, for `preparation`, `fit`, `rivals` and `seeds`."""

import math

import numpy as np

from gaiaphase.arrays import Floats, Ints, Singles
from gaiaphase.compiled import Constants, kernel
from gaiaphase.compiled.lanes import WIDTH, filled, load, log1p, store
from gaiaphase.model.kernels.formulae import motion_kernel, student

_SUMMED = 1024


@kernel
def moving_with(
    motion: Floats, covariance: Floats, mean: Floats, margin: Floats, most: float
) -> Ints:
    """The stars within a χ² of a mean motion, with a variance added. Both are one, or one each."""
    stars, count = np.empty(motion.shape[1] + 1, np.int64), 0
    for i in range(motion.shape[1]):
        at, more = min(i, mean.shape[1] - 1), margin[min(i, len(margin) - 1)]
        uu, vv = covariance[0, i] + more, covariance[2, i] + more
        stars[count] = i
        count += (motion[0, i] - mean[0, at]) ** 2 * vv + (
            motion[1, i] - mean[1, at]
        ) ** 2 * uu < most * uu * vv
    return stars[:count]


@kernel
def motion_ratios(
    motion: Floats,
    covariance: Floats,
    odds: Floats,
    stars: Ints,
    mean: Floats,
    variance: float,
    max_pm: float,
    constants: Constants,
) -> Floats:
    """u(μ) × odds of some stars, about one mean motion or one for each star of the field."""
    c, ratios, rows = constants[0], np.empty(len(stars)), np.empty((7, WIDTH), np.float32)
    for start in range(0, len(stars), WIDTH):
        for k in range(WIDTH):
            i = stars[min(start + k, len(stars) - 1)]
            at = min(i, mean.shape[1] - 1)
            rows[0, k], rows[1, k], rows[2, k], rows[3, k] = (
                mean[0, at],
                mean[1, at],
                motion[0, i],
                motion[1, i],
            )
            rows[4, k], rows[5, k], rows[6, k] = (
                covariance[0, i],
                covariance[1, i],
                covariance[2, i],
            )
        u, v = load(rows, 0), load(rows, WIDTH)
        matrix = (
            load(rows, 4 * WIDTH) + variance,
            load(rows, 5 * WIDTH),
            load(rows, 6 * WIDTH) + variance,
        )
        du, dv = load(rows, 2 * WIDTH) - u, load(rows, 3 * WIDTH) - v
        store(rows, 0, student(du, dv, motion_kernel(u, v, matrix, max_pm, c), c.FREEDOM)[0])
        for k in range(min(WIDTH, len(stars) - start)):
            ratios[start + k] = rows[0, k] * odds[stars[start + k]]
    return ratios


@kernel
def single_amplitudes(
    odds: Singles, profile: Floats, fraction: float, most: Floats, steps: int
) -> Floats:
    """For each lane of (stars, `WIDTH`) odds, the λ up to `most` that maximises

        ln L = Σ ln(1 + λ profile × odds) − λ f

    and that maximum. Newton's method is applied to 1/s − 1/f, with s = ∂ ln L / ∂λ + f, which is
    nearly linear.
    """
    result, sums, lanes = (
        np.zeros((2, WIDTH)),
        np.empty((2, WIDTH)),
        np.zeros((3, WIDTH), np.float32),
    )
    for step in range(steps + 1):
        sums[:] = 0
        for k in range(WIDTH):
            lanes[2, k] = result[0, k] = (
                min(result[0, k], most[k]) if step == steps else result[0, k]
            )
        for start in range(0, len(odds), _SUMMED):
            amplitude, first, second = load(lanes, 2 * WIDTH), filled(0), filled(0)
            for i in range(start, min(start + _SUMMED, len(odds))):
                placed = load(odds, i * WIDTH) * profile[i]
                share = (
                    log1p(amplitude * placed)
                    if step == steps
                    else placed / (1 + amplitude * placed)
                )
                first, second = first + share, second + share * share
            store(lanes, 0, first)
            store(lanes, WIDTH, second)
            for k in range(WIDTH):
                sums[0, k], sums[1, k] = sums[0, k] + lanes[0, k], sums[1, k] + lanes[1, k]
        for k in range(WIDTH):
            slope, result[1, k] = sums[0, k], sums[0, k] - result[0, k] * fraction
            if step < steps:
                change = slope * (slope - fraction) / (fraction * sums[1, k] + 1e-30)
                result[0, k] = min(max(result[0, k] + change, 0), 1e12)
    return result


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
    kept, features = (
        np.empty(len(peak) + 1, np.int64),
        np.empty((len(peak) + 1, 5 + bins), np.float32),
    )
    for i in range(len(peak)):
        uu, vv = (
            covariance[0, i] * widening + blur,
            covariance[2, i] * widening + blur,
        )
        uv, u, v = covariance[1, i], motion[0, i], motion[1, i]
        inverse = 1 / (uu * vv - uv * uv)
        top, best = math.log(peak[i] * math.sqrt(inverse) / (2 * math.pi) + 1e-300), -math.inf
        of_u, of_v = (vv * u - uv * v) * inverse, (uu * v - uv * u) * inverse
        for row, value in enumerate(
            (of_u, of_v, -vv * inverse / 2, uv * inverse, -uu * inverse / 2)
        ):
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
        u, v, uu, uv, vv = (
            motion[0, i],
            motion[1, i],
            covariance[0, i],
            covariance[1, i],
            covariance[2, i],
        )
        motion[0, i], motion[1, i] = cos * u - sin * v, sin * u + cos * v
        change = sin * (sin * (vv - uu) - 2 * cos * uv)
        covariance[0, i], covariance[2, i] = uu + change, vv - change
        covariance[1, i] = cos * sin * (uu - vv) + (cos * cos - sin * sin) * uv
