"""Stand-ins for a GPU: one that refuses what CuPy would, and one that times the device's work."""

import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import array_api_strict
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from gaiaphase.wavelet.backend import CPU, GPU_FIELDS, GPU_VOXELS, Array, Backend


def strict_backend(transfers: Counter[str] | None = None) -> Backend:
    """array-api-strict's second device, with a GPU's sizes of launch. It counts its transfers."""
    counts = Counter[str]() if transfers is None else transfers

    class Counting(Backend):
        def upload(self, values: NDArray[Any]) -> Array:
            counts["up"] += 1
            return super().upload(values)

    def download(array: Array) -> NDArray[Any]:
        counts["down"] += 1
        return np.asarray(array.to_device(array_api_strict.Device("CPU_DEVICE")))

    device = array_api_strict.Device("device1")
    return Counting("gpu", array_api_strict, device, download, GPU_FIELDS, GPU_VOXELS)


class Stopwatch(ModuleType):
    """NumPy as a device's namespace. It adds up the `seconds` that go into the device's arrays."""

    seconds = overhead = 0.0
    """The second is the time that the timing itself takes."""

    def backend(self) -> Backend:
        """It has the CPU's sizes of launch, at which NumPy is as fast as in a real run."""
        return Backend("gpu", self, "cpu", _bare, CPU.fields, CPU.voxels)

    def __getattr__(self, name: str) -> Any:
        found = getattr(np, name)
        is_function = callable(found) and not isinstance(found, type)
        return partial(self.timed, found) if is_function else found

    def timed(self, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        """Call a function of NumPy's on the device's arrays."""
        entered = time.perf_counter()
        arguments, keywords = _bare(arguments), {key: _bare(keywords[key]) for key in keywords}
        start = time.perf_counter()
        result = function(*arguments, **keywords)
        self.seconds += (taken := time.perf_counter() - start)
        result = _Timed(result, self) if isinstance(result, np.ndarray) else result
        self.overhead += time.perf_counter() - entered - taken
        return result


class _Timed(NDArrayOperatorsMixin):
    def __init__(self, values: NDArray[Any], watch: Stopwatch) -> None:
        self.values, self._watch = values, watch

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        return self._watch.timed(getattr(ufunc, method), *inputs, **keywords)

    def __getattr__(self, name: str) -> Any:
        return self._watch.timed(getattr, self, name)

    def __getitem__(self, key: Any) -> Any:
        return self._watch.timed(self.values.__getitem__, key)

    def __setitem__(self, key: Any, values: Any) -> None:
        self._watch.timed(self.values.__setitem__, key, values)


def _bare(thing: Any) -> Any:
    if isinstance(thing, list | tuple):
        return (list if isinstance(thing, list) else tuple)(map(_bare, thing))
    return thing.values if isinstance(thing, _Timed) else thing
