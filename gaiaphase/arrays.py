"""Short names for the NumPy array types used throughout, and small helpers for them."""

from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Singles: TypeAlias = NDArray[np.float32]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]


class Rows:
    """For a dataclass of arrays whose first axis runs over the same things."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, index: Ints | Bools | slice) -> Self:
        return type(self)(*(column[index] for column in vars(self).values()))


def quantiles(values: Floats, shares: ArrayLike) -> Floats:
    """As `np.quantile` of values that are not NaN, in a tenth of its time for a few thousand."""
    ordered, place = np.sort(values), np.multiply(shares, len(values) - 1)
    below = place.astype(np.intp)
    low, high = ordered[below], ordered[np.minimum(below + 1, len(values) - 1)]
    return np.asarray(low + (high - low) * (place - below))


def median(values: Floats) -> float:
    """Likewise `np.median`."""
    ordered = np.sort(values, axis=None)
    return float(ordered[(ordered.size - 1) // 2] + ordered[ordered.size // 2]) / 2
