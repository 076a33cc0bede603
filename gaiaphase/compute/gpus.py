"""A machine's GPUs, and which worker gets each. Nothing here starts CUDA.

`dask worker --nworkers N --name NAME --preload gaiaphase.compute.gpus` deals them out too.
"""

import os
import re
from importlib.util import find_spec
from itertools import takewhile
from typing import TYPE_CHECKING

from gaiaphase.errors import cause, log
from gaiaphase.wavelet.backend import NO_CUPY, VISIBLE, note_fallback

if TYPE_CHECKING:
    from distributed import Worker

UNWATCHED = {"distributed.diagnostics.nvml": False}
"""Dask's monitor of GPUs stops a process whose `CUDA_VISIBLE_DEVICES` it cannot use."""


def visible_gpus() -> list[str] | str:
    """The GPUs that this process may use, as `CUDA_VISIBLE_DEVICES` names them; or why none."""
    listed = os.environ.get(VISIBLE)
    try:
        present = _count()
    except Exception as error:  # NVML raises classes of its own.
        return f"the NVIDIA driver does not answer ({cause(error)})"
    if present == 0:
        return "the NVIDIA driver has no GPU"
    if listed is None:
        # If they cannot be counted, one worker tries the first.
        return [str(number) for number in range(present or 1)]

    def is_gpu(name: str) -> bool:
        if re.fullmatch("[0-9]{1,6}", name):
            return present is None or int(name) < present
        return name.startswith(("GPU-", "MIG-"))

    # As for CUDA, the list ends at the first entry that is no GPU, such as -1 or NoDevFiles.
    names = takewhile(is_gpu, map(str.strip, listed.split(",")))
    return list(dict.fromkeys(names)) or f"{VISIBLE}={listed!r} names no GPU"


def deal_gpus(workers: int) -> list[str]:
    """Each local worker's `CUDA_VISIBLE_DEVICES`: a GPU of its own while they last, then none."""
    found = visible_gpus() if find_spec("cupy") else NO_CUPY
    if isinstance(found, str):
        log.log(*note_fallback(found))
        return [""] * workers
    log.info(f"{min(len(found), workers)} of {workers} workers get a GPU each")
    return (found + [""] * workers)[:workers]


def dask_setup(worker: "Worker") -> None:
    """Dask's hook for `--preload`: the worker NAME-I keeps only the I-th GPU, if there is one."""
    number, found = str(worker.name).rpartition("-")[2], visible_gpus()
    if number.isdecimal() and isinstance(found, list):
        os.environ[VISIBLE] = found[int(number)] if int(number) < len(found) else ""


def _count() -> int | None:
    """How many GPUs the driver has; None if its Python bindings are not installed."""
    try:
        import pynvml
    except ImportError:
        return None
    pynvml.nvmlInit()
    try:
        return int(pynvml.nvmlDeviceGetCount())
    finally:
        pynvml.nvmlShutdown()
