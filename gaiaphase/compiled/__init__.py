"""Numba kernels: compiled when first called, and kept on disk for later processes.

A kernel is compiled again when its own file changes, or a file from which it imports compiled code,
or this package. Adjustable numbers from other files must reach it as an argument: see `record`.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar, cast

import numba

from gaiaphase.compiled.records import Constants, record
from gaiaphase.compiled.sharing import Kernel

__all__ = ["Constants", "inlined", "inner", "kernel", "record"]

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS = {
    # Sums may be reordered, which lets them be vectorised. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile a function of arrays and numbers. It checks no index.

    The code is kept beside the source, or in the user's cache if the install is read-only. If
    neither can be written, each process compiles it again.
    """
    used = (getattr(each, "py_func", None) for each in function.__globals__.values())
    files = {Path(each.__code__.co_filename) for each in (function, *used) if each}
    files |= set(Path(__file__).parent.glob("*.py"))
    compiled = Kernel(function, targetoptions={"nopython": True, "nogil": True, **_OPTIONS})
    # A function that was typed at a prompt has no file, and is not kept.
    with suppress(OSError):
        sources = b"".join(path.read_bytes() for path in sorted(files))
        compiled.keep_on_disk(hashlib.sha256(sources).digest())
    return cast(Function, compiled)


def inner(function: Function) -> Function:
    """Compile a part of a kernel. It makes no arrays, and so need not count references."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """The same for a part of an innermost loop."""
    options = {"no_cpython_wrapper": True, "_nrt": False, "forceinline": True}
    return cast(Function, numba.njit(**options, **_OPTIONS)(function))
