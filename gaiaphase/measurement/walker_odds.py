"""The kernel of `posterior`: the odds of every star for each of many walkers."""

import numpy as np

from gaiaphase.arrays import Floats, Singles
from gaiaphase.compiled import kernel

_BLOCK = 16
"""Odds are below 1e18, so that a product of this many stays finite."""


@kernel
def _profile(square: float, exponential: float, scale: float) -> float:
    """π a b u(r²) = (1 − w) / (1 + r²)² + w k² exp(−k r) / 2.

    The exponential is the 32nd power of a series, which can be vectorised. It is good to 1e-4 out
    to three half-light radii, and to 3% where it has fallen to 1e-8.
    """
    z = scale / 32 * np.sqrt(square)
    series = 1 / (1 + z * (1 + z * (1 / 2 + z * (1 / 6 + z / 24))))
    for _ in range(5):
        series *= series
    return float((1 - exponential) / (1 + square) ** 2 + exponential * scale**2 / 2 * series)


@kernel
def _between(place: float, size: int) -> tuple[int, int, float]:
    """The nodes on both sides of a place among so many, and the second's share."""
    place = min(max(place, 0.0), size - 1.0)
    return int(place), min(int(place) + 1, size - 1), place - int(place)


@kernel
def evaluate(
    walkers: Floats,
    values: Floats,
    ratio: Singles,
    unobserved: Floats,
    fitted: Floats,
    freedom: int,
    scale: float,
    least: float,
    odds: Floats,
) -> tuple[Floats, Floats]:
    """ln L and f. The arguments are described in `Posterior`; `odds` has one row, or one each."""
    count, stars = walkers.shape[1], values.shape[1]
    log_likelihood, fraction = np.zeros(count), np.zeros(count)
    colours, base = np.empty(stars, dtype=np.float32), np.empty(stars)
    for number in range(count):
        x, y, log_major, cos, sin, log_richness, u, v, w, dust, metals, place = walkers[:, number]
        ellipticity = max(np.hypot(cos, sin), 1e-12)
        along = np.exp(-2 * log_major)
        across = along / (1 - ellipticity) ** 2
        mean, half = (across + along) / 2, (across - along) / (2 * ellipticity)
        xx, xy, yy = mean + half * cos, -2 * half * sin, mean - half * cos
        central, richness, lost = np.sqrt(along * across) / np.pi, np.exp(log_richness), 0.0
        for cell in range(unobserved.shape[1]):
            dx, dy = unobserved[0, cell] - x, unobserved[1, cell] - y
            lost += unobserved[2, cell] * _profile(
                dx * (xx * dx + xy * dy) + yy * dy * dy, w, scale
            )
        fraction[number] = max(1 - central * lost, least)

        colours[:] = 0
        a = _between(dust, ratio.shape[0])
        b = _between(metals, ratio.shape[1])
        c = _between(place, ratio.shape[2])
        for one, share in ((a[0], 1 - a[2]), (a[1], a[2])):
            for other, part in ((b[0], 1 - b[2]), (b[1], b[2])):
                if share * part > 0:
                    near, far = ratio[one, other, c[0]], ratio[one, other, c[1]]
                    first = np.float32(share * part * (1 - c[2]))
                    second = np.float32(share * part * c[2])
                    for i in range(stars):
                        colours[i] += first * near[i] + second * far[i]

        own, moved_u, moved_v = odds[min(number, len(odds) - 1)], u - fitted[0], v - fitted[1]
        for i in range(stars):
            du, dv = values[2, i] - u, values[3, i] - v
            chi2 = du * (values[4, i] * du + 2 * values[5, i] * dv) + values[6, i] * dv * dv
            base[i] = 1 / (1 + chi2 / freedom)
            dx, dy = values[0, i] - x, values[1, i] - y
            profile = _profile(dx * (xx * dx + xy * dy) + yy * dy * dy, w, scale)
            cut = max(1 + values[8, i] * moved_u + values[9, i] * moved_v, 0.5)
            own[i] = richness * central * profile * values[7, i] * colours[i] / cut
        for _ in range(freedom // 2 + 1):
            for i in range(stars):
                own[i] *= base[i]
        total = 0.0
        for start in range(0, stars, _BLOCK):
            product = 1.0
            for each in own[start : start + _BLOCK]:
                product *= 1 + min(each, 1e18)
            total += np.log(product)
        log_likelihood[number] = total - richness * fraction[number]
    return log_likelihood, fraction
