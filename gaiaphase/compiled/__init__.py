"""Numba kernels: compiled when first called, and kept on disk for later processes.

Numba renews a kernel only when its own file changes. So a kernel's name holds a digest of this
package and of the files from which it imports compiled code, and adjustable numbers reach it as an
argument: see `record`.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from gaiaphase.errors import log

Function = TypeVar("Function", bound=Callable[..., object])
Constants: TypeAlias = Any
"""From `record`: an array of one element, whose fields are read as attributes."""

_OPTIONS = {
    # Sums may be reordered, which lets them be vectorised. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


class _FirstRun(event.Listener):  # type: ignore[misc]
    """Says once why a search pauses."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("gaiaphase."):
            self.said = True
            log.info("Compiling the likelihood for this machine: about half a minute, only once")

    def on_end(self, ended: Any) -> None:
        """Nothing more."""


event.register("numba:compile", _FirstRun())


def kernel(function: Function) -> Function:
    """Compile a function of arrays and numbers. It checks no index.

    The code is kept beside the source, or in the user's cache if the install is read-only. If
    neither can be written, each process compiles it again.
    """
    used = (getattr(each, "py_func", None) for each in function.__globals__.values())
    files = {Path(each.__code__.co_filename) for each in used if each}
    files = {*files, *Path(__file__).parent.glob("*.py")} - {Path(function.__code__.co_filename)}
    function.__qualname__ += "_" + _digest(*sorted(files))
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(nogil=True, **_OPTIONS)(function))


def inner(function: Function) -> Function:
    """Compile a part of a kernel. It makes no arrays, and so need not count references."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """The same for a part of an innermost loop."""
    options = {"no_cpython_wrapper": True, "_nrt": False, "forceinline": True}
    return cast(Function, numba.njit(**options, **_OPTIONS)(function))


@cache
def record(module: ModuleType) -> Constants:
    """The numbers and tuples of numbers of a module, as one value that a kernel can take."""
    values = {k: np.asarray(v) for k, v in vars(module).items() if k.isupper()}
    layout = [(name, value.dtype, value.shape) for name, value in values.items()]
    return np.array([tuple(values.values())], np.dtype(layout, align=True))


@cache
def _digest(*files: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:8]
