"""Where the filter's arrays live: NumPy on the CPU or CuPy on a GPU."""

import logging
import os
import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from gaiaphase.arrays import Ints
from gaiaphase.errors import GaiaphaseError, InputError, cause, warn

BackendName = Literal["auto", "cpu", "gpu"]
Outcome = TypeVar("Outcome")

GPU_FIELDS, GPU_VOXELS = 16, 2**24
VISIBLE = "CUDA_VISIBLE_DEVICES"
NO_CUPY = "CuPy is not installed (it comes with gaiaphase's cuda12 and cuda13 extras)"
_HIDDEN = f"{VISIBLE} is empty"
_DRIVER = Path("/dev/nvidiactl")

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

_given_up: set[Backend] = set()
"""The GPU, once it has failed in this process."""


def get_backend(name: BackendName) -> Backend:
    """The backend of this process; "auto" takes a GPU if one works. Call it only inside tasks."""
    if name == "cpu":
        return CPU
    found = _find_gpu()
    if isinstance(found, Backend):
        return CPU if name == "auto" and found in _given_up else found
    if name == "gpu":
        raise InputError(f"backend gpu: {found}. Use --backend cpu or auto.")
    return CPU


def with_fallback(name: BackendName, work: Callable[[], Outcome]) -> Outcome:
    """Do some work that calls `get_backend`. Under "auto", repeat it on the CPU if a GPU fails.

    CUDA's libraries raise errors of many classes, built-in ones too. So the device is taken to be
    at fault whenever the CPU then succeeds, and this process stays on the CPU.
    """
    if name != "auto" or (device := get_backend(name)) is CPU:
        return work()
    try:
        return work()
    except GaiaphaseError:
        raise
    except Exception as error:
        why = cause(error)
    _given_up.add(device)
    try:
        outcome = work()
    except BaseException:
        _given_up.discard(device)
        raise
    gpu = os.environ.get(VISIBLE, "0").partition(",")[0]
    warn(
        f"GPU {gpu} of {socket.gethostname()} failed, so its work was repeated on the CPU, where "
        f"that worker stays: {why}"
    )
    return outcome


def fallback_notice(name: BackendName) -> tuple[int, str] | None:
    """What to log if "auto" found no GPU in this process."""
    found = _find_gpu() if name == "auto" else CPU
    return note_fallback(found) if isinstance(found, str) else None


def note_fallback(why: str) -> tuple[int, str]:
    """A level and a message for the log. It is news only where a GPU could be expected."""
    expected = why != _HIDDEN and (why != NO_CUPY or _DRIVER.exists())
    return logging.INFO if expected else logging.DEBUG, f"backend auto uses the CPU: {why}"


@cache
def _find_gpu() -> Backend | str:
    """The GPU backend, or why there is none."""
    if os.environ.get(VISIBLE) == "":
        return _HIDDEN
    if find_spec("cupy") is None:
        return NO_CUPY
    try:
        import cupy
        from array_api_compat import cupy as xp

        cupy.asnumpy(cupy.ones((2, 2)) @ cupy.ones((2, 2)))
    except Exception as error:  # CUDA's libraries fail in many ways, with no common base class.
        return f"no CUDA device can be used ({cause(error)})"
    return Backend("gpu", xp, cupy.cuda.Device(), cupy.asnumpy, GPU_FIELDS, GPU_VOXELS)
