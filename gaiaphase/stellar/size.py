"""The physical size of an object from its angular size."""

import numpy as np
from numpy.typing import ArrayLike

from gaiaphase.arrays import Floats


def physical_size(arcmin: ArrayLike, distance: ArrayLike) -> Floats:
    """The length in pc of a small angle at `distance` kpc."""
    return np.asarray(1000 * np.multiply(distance, np.radians(arcmin) / 60))
