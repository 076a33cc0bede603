"""Starting or joining a Dask cluster."""

import json
import logging
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from multiprocessing import resource_tracker
from pathlib import Path
from typing import TYPE_CHECKING

from gaiaphase.compute.gpus import UNWATCHED, deal_gpus, visible_gpus
from gaiaphase.errors import InputError, log
from gaiaphase.wavelet.backend import VISIBLE, BackendName, get_backend

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster

CONNECT_SECONDS = 10
BYTES_PER_WORKER = 2 * 2**30
"""By default there is a worker per core, but no more than the memory allows at this rate."""
FORGETFUL = {"distributed.admin.low-level-log-length": 0}
"""Dask otherwise keeps the last thousand messages of each connection, with the tasks in them."""

_LOOPBACK, _DASHBOARD_PORT = "127.0.0.1", 8787

Address = str | os.PathLike[str] | None
"""A scheduler's address, or its scheduler file."""


@contextmanager
def open_cluster(
    workers: int | None, scheduler: Address, backend: BackendName, dashboard: str | None
) -> Iterator["Client"]:
    """A client of the cluster at `scheduler`, or of a new local one. See `Compute`."""
    import dask
    from distributed import Client

    with ExitStack() as stack:
        stack.enter_context(_quiet())
        stack.enter_context(dask.config.set(FORGETFUL))
        if scheduler is not None:
            client = _connect(os.fspath(scheduler))
            stack.callback(client.close)
        else:
            stack.enter_context(_main_hidden())
            stack.enter_context(dask.config.set({} if backend == "gpu" else UNWATCHED))
            address = _dashboard_address(dashboard)
            with _interrupt_held():
                cluster = stack.enter_context(_start(workers, backend, address))
                client = Client(cluster, set_as_default=False)
                stack.callback(client.close)
                # Windows has no signal mask for the workers to inherit.
                client.run(lambda: str(signal.signal(signal.SIGINT, signal.SIG_IGN)))
        if backend == "gpu":
            client.run(lambda: get_backend("gpu").name)
        if client.dashboard_link:
            log.info(f"Dask dashboard: {client.dashboard_link}")
        yield client


def default_workers() -> int:
    """How many CPU workers this machine, or this job's share of it, can carry."""
    from dask.system import CPU_COUNT
    from distributed.system import MEMORY_LIMIT

    return int(max(min(CPU_COUNT, MEMORY_LIMIT // BYTES_PER_WORKER), 1))


def gpu_count() -> int:
    """How many GPUs dask-cuda can use. The driver is asked without making a CUDA context."""
    found = visible_gpus() if find_spec("dask_cuda") else ""
    return len(found) if isinstance(found, list) else 0


def _start(workers: int | None, backend: BackendName, dashboard: str) -> "Cluster":
    # No memory limit: a paused worker would never come back, since it holds nothing to spill.
    options = {"host": _LOOPBACK, "silence_logs": logging.CRITICAL, "memory_limit": 0}
    if backend == "gpu":
        if not 0 < (workers or 1) <= (gpus := gpu_count()):
            raise InputError(
                f"backend gpu: dask-cuda sees {gpus} GPUs and needs one for each worker (it comes "
                "with gaiaphase's cuda12 and cuda13 extras). Use --backend cpu or auto."
            )
        from dask_cuda import LocalCUDACluster

        options |= {"threads_per_worker": 1, "dashboard_address": dashboard}
        return LocalCUDACluster(n_workers=workers or gpus, **options)
    from distributed import Nanny, Scheduler, SpecCluster

    workers = workers or default_workers()
    options |= {"nthreads": 1, "dashboard": False, "dashboard_address": None}
    specs = {
        number: {"cls": Nanny, "options": options | {"env": {VISIBLE: gpu}}}
        for number, gpu in enumerate(deal_gpus(workers) if backend == "auto" else [""] * workers)
    }
    listening = {"host": _LOOPBACK, "port": 0, "dashboard": True, "dashboard_address": dashboard}
    scheduler = {"cls": Scheduler, "options": listening}
    return SpecCluster(specs, scheduler, silence_logs=logging.CRITICAL, name="gaiaphase")


def _connect(scheduler: str) -> "Client":
    from distributed import Client

    address = scheduler
    if "://" not in scheduler and not scheduler.rpartition(":")[2].isdigit():
        address = _read_scheduler_file(Path(scheduler).expanduser())
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{scheduler}: no Dask scheduler answers there: {error}") from error


def _read_scheduler_file(path: Path) -> str:
    """The address in a file that a scheduler, started a moment ago, may not have written yet."""
    deadline = time.monotonic() + CONNECT_SECONDS
    while True:
        try:
            return str(json.loads(path.read_text(encoding="utf-8"))["address"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            if time.monotonic() > deadline:
                raise InputError(
                    f"{path}: is neither HOST:PORT nor a Dask scheduler file: {error}"
                ) from error
            time.sleep(0.2)


def _dashboard_address(wanted: str | None) -> str:
    host, _, port = (wanted or f"{_LOOPBACK}:{_DASHBOARD_PORT}").rpartition(":")
    host = host or _LOOPBACK
    try:
        socket.create_server((host, int(port))).close()
    except (OSError, ValueError, OverflowError) as error:
        if wanted:
            raise InputError(f"dashboard: cannot listen on {wanted}: {error}") from error
        return f"{host}:0"
    return f"{host}:{port}"


@contextmanager
def _interrupt_held() -> Iterator[None]:
    """Put off a first Ctrl-C until the block ends, and shield the processes that it starts.

    Ctrl-C reaches every process of the terminal, but only the client should act on it, and a
    cluster that is half started cannot be closed cleanly. Dask's threads inherit the signal mask
    that is set here, and pass it on to every worker, including those that replace dead ones.
    """
    held: list[int] = []
    usual = signal.getsignal(signal.SIGINT)

    def hold(number: int, _: object) -> None:
        held.append(number)
        signal.signal(signal.SIGINT, usual)

    with ExitStack() as stack:
        if usual is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, hold)
            stack.callback(signal.signal, signal.SIGINT, usual)
        if sys.platform != "win32":
            # Starting this helper of multiprocessing lifts the mask, so it has to come first.
            resource_tracker.ensure_running()
            # While the signal is masked in this thread, another has to receive it.
            stack.callback((ended := threading.Event()).set)
            threading.Thread(target=ended.wait, daemon=True).start()
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield
    if held:
        signal.raise_signal(signal.SIGINT)


@contextmanager
def _main_hidden() -> Iterator[None]:
    """Keep new workers from running the user's script again, so that it needs no main guard."""
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


@contextmanager
def _quiet() -> Iterator[None]:
    """Hold back Dask's tracebacks about lost connections; the run says what happened."""
    import distributed  # noqa: F401 (it sets its levels when first imported)

    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
