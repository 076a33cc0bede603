"""How processes share the work of compiling, so that each kernel is compiled once on a machine.

A process that needs a kernel which is not in the cache locks the kernel's module, and compiles it.
Others that need it meanwhile compile modules that will be needed later, and then load the result.
The lock covers a module because its kernels share their inner functions, which are not cached.
"""

import gc
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from itertools import dropwhile
from typing import Any, ClassVar

from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from gaiaphase.compiled.cache import KernelCache
from gaiaphase.compiled.signatures import Call, expected_calls
from gaiaphase.errors import log
from gaiaphase.locks import try_lock

PATIENCE_SECONDS = 60.0
"""After waiting this long, a process takes the holder for suspended, and never waits again."""
_RETRY_SECONDS = 0.1


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """Numba's dispatcher, with our cache, and taking turns with other processes."""

    calls: ClassVar[list[tuple["Kernel", Any]]] = []
    """Each kernel that Python has called in this process, with its signature, in order."""
    cache: KernelCache | None = None
    _announced = _impatient = False

    def keep_on_disk(self, sources: bytes) -> None:
        """Use the cache, for code made from the sources that have this digest."""
        with suppress(RuntimeError):
            self.cache = self._cache = KernelCache(self.py_func, sources)

    def compile(self, signature: Any) -> Any:
        """Numba's hook: load or compile the kernel for these types of arguments."""
        # A process that is already compiling takes no second lock, so there can be no deadlock.
        if global_compiler_lock.is_locked():
            return super().compile(signature)
        Kernel.calls.append((self, signature))
        with global_compiler_lock, _no_garbage_collection():
            if self.cache and self.cache.holds(signature):
                return super().compile(signature)
            if not Kernel._announced:
                Kernel._announced = True
                log.info(
                    "Compiling the likelihood for this machine: about half a minute, only once"
                )
            with self._turn(signature):
                return super().compile(signature)

    def _turn(self, signature: Any) -> AbstractContextManager[object]:
        """Wait until this process holds the module's lock, or until it has no use for it."""
        modules = dropwhile(lambda module: module != self.__module__, expected_calls())
        later, deadline = list(modules)[1:], time.monotonic() + PATIENCE_SECONDS
        # Where the result cannot be saved or the folder has no locks, each process works alone.
        with suppress(OSError):
            while self.cache and not (KernelCache.failing or Kernel._impatient):
                if lock := try_lock(self.cache.lock_file):
                    return lock
                if self.cache.holds(signature):
                    break
                Kernel._impatient = time.monotonic() > deadline
                if later:
                    _compile_ahead(expected_calls()[later.pop(0)])
                    deadline = time.monotonic() + PATIENCE_SECONDS
                else:
                    time.sleep(_RETRY_SECONDS)
        return nullcontext()


def _compile_ahead(calls: list[Call]) -> None:
    """Compile the listed kernels of one module, unless another process is at work on it."""
    try:
        if lock := try_lock(calls[0].kernel().cache.lock_file):
            with lock:
                for call in calls:
                    call.kernel().compile(call.signature())
    except Exception as error:  # The list may be out of date. A real fault shows at the real call.
        log.debug(f"{calls[0].module} was not compiled ahead: {error}")


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """The compiler makes millions of objects, and sweeping them as it goes would slow it down."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
