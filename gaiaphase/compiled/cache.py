"""Compiled kernels on disk, in the folder that Numba chooses.

Numba's own files have no checksum, and it runs whatever it finds in them. Here each signature of a
kernel has a file of its own, which begins with a checksum of the code and of the sources that the
code was made from. A file that is damaged or out of date is ignored, and then replaced.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import FunctionCache
from numba.core.registry import cpu_target

from gaiaphase.errors import GaiaphaseError, warn
from gaiaphase.folders import write_file

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(FunctionCache):  # type: ignore[misc]
    """The saved code of one kernel. Numba raises a `RuntimeError` if no folder can be written."""

    failing = False
    """Whether this process has failed to save any kernel."""

    def __init__(self, function: Callable[..., object], sources: bytes) -> None:
        super().__init__(function)
        self._sources = sources + numba.__version__.encode()
        module = Path(self.cache_path, Path(function.__code__.co_filename).stem)
        self._stem = f"{module}.{function.__name__}.{sys.implementation.cache_tag}"
        self.lock_file = Path(f"{module}.lock")
        """Is locked by the process that is compiling kernels of this module."""

    def holds(self, signature: Any) -> bool:
        """Whether sound code for these types of arguments is saved."""
        return self._read(signature) is not None

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba's hook: the saved code, or None to have it compiled."""
        context.refresh()
        if (content := self._read(signature)) is None:
            return None
        try:
            saved_for, code = pickle.loads(content)
        except (ImportError, AttributeError):  # The class of an argument has moved.
            return None
        return self._impl.rebuild(context, code) if saved_for == signature else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Numba's hook: save new code. If that fails, the code in memory still serves."""
        if not self._impl.check_cachable(compiled):
            return
        content = serialize.dumps((signature, self._impl.reduce(compiled)))
        try:
            Path(self.cache_path).mkdir(parents=True, exist_ok=True)
            write_file(self._file(signature), self._checksum(content) + content)
        except (OSError, GaiaphaseError) as error:
            if not KernelCache.failing:
                KernelCache.failing = True
                reason = getattr(error.__cause__ or error, "strerror", None) or error
                warn(
                    f"{self.cache_path}: compiled code cannot be saved ({reason}), so the next run "
                    "will compile it again. Set NUMBA_CACHE_DIR to keep it in another folder"
                )

    def _read(self, signature: Any) -> bytes | None:
        try:
            saved = self._file(signature).read_bytes()
        except OSError:
            return None
        checksum, content = saved[:_CHECKSUM_BYTES], saved[_CHECKSUM_BYTES:]
        return content if checksum == self._checksum(content) else None

    def _file(self, signature: Any) -> Path:
        # The processor is part of the name, because unlike machines may share the folder.
        processor = cpu_target.target_context.codegen().magic_tuple()
        digest = hashlib.sha256(repr((signature, processor)).encode()).hexdigest()
        return Path(f"{self._stem}.{digest[:16]}.kernel")

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self._sources + content).digest()
