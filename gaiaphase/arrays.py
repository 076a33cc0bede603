"""Short names for the NumPy array types used throughout."""

from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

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
