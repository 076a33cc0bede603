"""The kernels of `evidence`. Most stars are unlike most trials, so R is kept sparse."""

from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Floats, Ints, Singles
from gaiaphase.compiled import kernel

_FOLD, _MOST_ODDS = 1e24, 1e12
"""Their product is within single precision."""


class SparseRows(NamedTuple):
    """A matrix by rows: row i has the entries from `starts[i]` to `starts[i + 1]`."""

    starts: Ints
    columns: Ints
    values: Floats


@kernel
def sparse_ratios(
    motion: Floats,
    covariance: Floats,
    factor: Floats,
    motions: Floats,
    bins: Ints,
    blur: Floats,
    freedom: int,
    least: float,
) -> SparseRows:
    """R above `least`: Student's t of `Motion` for each trial, times a (stars, bins) `factor`."""
    stars, power = motion.shape[1], freedom / 2 + 1
    starts, square = np.zeros(stars + 1, dtype=np.int64), np.empty(motions.shape[1])
    columns, values, size = np.empty(64 * stars, dtype=np.int64), np.empty(64 * stars), 0
    for i in range(stars):
        if size + len(square) > len(values):
            more = len(values) + len(square)
            columns = np.concatenate((columns, np.empty(more, dtype=np.int64)))
            values = np.concatenate((values, np.empty(more)))
        for part in range(len(blur)):
            uu, uv, vv = covariance[0, i] + blur[part], covariance[1, i], covariance[2, i]
            vv += blur[part]
            determinant = uu * vv - uv * uv
            peak = factor[i, part] / (2 * np.pi * np.sqrt(determinant))
            if not peak > least:
                continue
            most, scale = (peak / least) ** (1 / power), 1 / (determinant * freedom)
            for trial in range(bins[part], bins[part + 1]):
                u, v = motion[0, i] - motions[0, trial], motion[1, i] - motions[1, trial]
                square[trial] = 1 + (vv * u * u - 2 * uv * u * v + uu * v * v) * scale
            for trial in range(bins[part], bins[part + 1]):
                if square[trial] < most:
                    columns[size], values[size] = trial, peak / square[trial] ** (freedom // 2 + 1)
                    size += 1
        starts[i + 1] = size
    return SparseRows(starts, columns[:size], values[:size])


@kernel
def _multiply(
    rows: SparseRows,
    stars: Ints,
    places: Floats,
    profiles: Floats,
    limits: tuple[float, float],
    products: Singles,
    logs: Floats,
) -> Floats:
    """Πᵢ (1 + wᵢₕ Rᵢₜ) for stars at (3, N) places: x, y and 1/Σ. It is `products` × exp(`logs`).

    A trial is folded into `logs` before it can overflow. The result is 1 for a trial that no star
    touched, which has no `products`; negative for one that was folded; and else a bound.
    """
    (reach, least), count = limits, profiles.shape[1]
    bound, w, one = np.ones(len(products)), np.empty(count, dtype=np.float32), np.float32(1)
    for number in range(len(stars)):
        for h in range(count):
            x, y = places[0, number] - profiles[0, h], places[1, number] - profiles[1, h]
            square = x * (profiles[2, h] * x + 2 * profiles[3, h] * y) + profiles[4, h] * y * y
            w[h] = (square < reach) * profiles[5, h] * places[2, number] / (1 + square) ** 2
        highest = 0.0
        for h in range(count):
            highest = max(highest, w[h])
        if highest == 0:
            continue
        for entry in range(rows.starts[stars[number]], rows.starts[stars[number] + 1]):
            ratio, trial = rows.values[entry], rows.columns[entry]
            if ratio * highest < least:
                continue
            own, factor = products[trial], np.float32(min(ratio, _MOST_ODDS / highest))
            if bound[trial] == 1:
                for h in range(count):
                    own[h] = one + factor * w[h]
            else:
                for h in range(count):
                    own[h] *= one + factor * w[h]
            bound[trial] *= 1 + factor * highest
            if abs(bound[trial]) > _FOLD:
                for h in range(count):
                    before = logs[trial, h] if bound[trial] < 0 else 0.0
                    logs[trial, h] = before + np.log(products[trial, h])
                    products[trial, h] = 1
                bound[trial] = -1
    return bound


@kernel
def log_products(
    rows: SparseRows, places: Floats, profiles: Floats, limits: tuple[float, float], trials: int
) -> Floats:
    """(T, H): Σᵢ ln(1 + wᵢₕ Rᵢₜ), for the first rows' stars at the places given."""
    logs = np.zeros((trials, profiles.shape[1]))
    products = np.ones(logs.shape, dtype=np.float32)
    _multiply(rows, np.arange(places.shape[1]), places, profiles, limits, products, logs)
    return np.log(products) + logs


@kernel
def log_factors(
    rows: SparseRows,
    stars: Ints,
    places: Floats,
    ends: Ints,
    profiles: Floats,
    limits: tuple[float, float],
    prior: Floats,
    expected: Floats,
) -> Floats:
    """ln B for each of some sets of stars and places. `expected` is λ f of each profile."""
    count, result = profiles.shape[1], np.empty(len(ends) - 1)
    logs = np.zeros((len(prior), count))
    products = np.ones(logs.shape, dtype=np.float32)
    fewest = expected.min()
    weight = np.exp(fewest - expected)
    for number in range(len(result)):
        first, last = ends[number], ends[number + 1]
        own = np.ascontiguousarray(places[:, first:last])
        bound = _multiply(rows, stars[first:last], own, profiles, limits, products, logs)
        total, untouched, folded = 1e-300, 0.0, -np.inf
        for trial in range(len(prior)):
            if bound[trial] == 1:
                untouched += prior[trial]
            elif bound[trial] > 0:
                row = 0.0
                for h in range(count):
                    row += products[trial, h] * weight[h]
                total += prior[trial] * row
            else:
                for h in range(count):
                    term = np.log(prior[trial] * products[trial, h]) + logs[trial, h]
                    folded = np.logaddexp(folded, term - expected[h])
        plain = np.log(total + untouched * weight.sum()) - fewest
        result[number] = np.logaddexp(plain, folded) - np.log(count)
    return result
