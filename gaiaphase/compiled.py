"""Numba kernels: compiled when first called, and kept on disk for later processes.

Numba renews a kernel only when its own file changes. So a kernel calls no kernel of another file,
and takes every adjustable number as an argument.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS = {
    # Sums may be reordered, which lets them be vectorised. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "nogil": True,
}


def kernel(function: Function) -> Function:
    """Compile a function of arrays and numbers. It checks no index.

    The code is kept beside the source, or in the user's cache if the install is read-only. If
    neither can be written, each process compiles it again.
    """
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))
