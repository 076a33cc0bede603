"""Where the filter's arrays live: NumPy on the CPU or CuPy on a GPU."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gaiaphase.arrays import Ints
from gaiaphase.errors import InputError

BackendName = Literal["auto", "cpu", "gpu"]

Array: TypeAlias = Any
"""An array on a backend's device. The array API standard has no static type."""


@dataclass(frozen=True, eq=False)  # Hashed by identity, since a CuPy device has no hash.
class Backend:
    """An array library, a device, and the sizes of work that suit it."""

    name: str
    xp: ModuleType
    """A namespace that follows the array API standard."""
    device: object
    download: Callable[[Array], NDArray[Any]]
    fields: int
    """Fields to a launch."""
    voxels: int
    """Output voxels to a launch. Temporaries are a few times this."""

    def upload(self, values: NDArray[Any]) -> Array:
        """Copy an array to the device."""
        return self.xp.asarray(values, device=self.device)

    def upload_indices(self, arrays: Sequence[Ints]) -> list[Array]:
        """Copy several index arrays to the device in one transfer."""
        joined = self.upload(np.concatenate([array.ravel() for array in arrays]))
        ends = np.cumsum([array.size for array in arrays]).tolist()
        return [
            self.xp.reshape(joined[end - array.size : end], array.shape)
            for array, end in zip(arrays, ends, strict=True)
        ]


CPU = Backend("cpu", np, "cpu", np.asarray, fields=1, voxels=2**19)


def get_backend(name: BackendName) -> Backend:
    """The backend of this process; "auto" takes a GPU if one works. Call it only inside tasks."""
    if name == "cpu":
        return CPU
    found = _find_gpu()
    if isinstance(found, Backend):
        return found
    if name == "gpu":
        raise InputError(f"backend gpu: {found}. Use --backend cpu or auto.")
    return CPU


@cache
def _find_gpu() -> Backend | str:
    """The GPU backend, or why there is none."""
    try:
        import cupy
        from array_api_compat import cupy as xp
    except ImportError:
        return "CuPy cannot be imported (it comes with gaiaphase's cuda12 and cuda13 extras)"
    try:
        cupy.asnumpy(cupy.ones((2, 2)) @ cupy.ones((2, 2)))
    except Exception as error:  # CUDA's libraries fail in many ways, with no common base class.
        return f"no CUDA device can be used ({error})"
    return Backend("gpu", xp, cupy.cuda.Device(), cupy.asnumpy, fields=16, voxels=2**24)
