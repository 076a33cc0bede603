"""The cache of kernels and the sharing of their compilation, on tiny kernels."""

import errno
import gc
import importlib
import inspect
import os
import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest

from gaiaphase import locks
from gaiaphase.compiled import record, sharing, signatures
from gaiaphase.compiled.cache import KernelCache
from gaiaphase.compiled.sharing import Kernel
from gaiaphase.compiled.signatures import Call, expected_calls
from gaiaphase.errors import GaiaphaseWarning

SOURCE = "from gaiaphase.compiled import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n"
LIMITS = (1.0, 2.0)


class Pair(NamedTuple):
    first: object
    second: object


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Gives the kernel of a module as a new process would have it, with nothing in memory."""
    names = "first", "second", "helper"
    for name in names:
        (tmp_path / f"{name}.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(KernelCache, "failing", False)
    monkeypatch.setattr(Kernel, "_impatient", False)

    def forget():
        for name in names:
            sys.modules.pop(name, None)

    yield lambda name="first": forget() or importlib.import_module(name).twice
    forget()


def compiles(kernel, argument=4):
    """Whether a call had to compile the kernel. Its result must be right either way."""
    assert kernel(argument) == 2 * argument
    return bool(kernel.stats.cache_misses)


def zeroed(content):
    start = content.index(b"\x7fELF" if b"\x7fELF" in content else b"object") + 64
    return content[:start] + bytes(512) + content[start + 512 :]


@pytest.mark.parametrize("damage", [lambda _: b"", lambda whole: whole[:-100], zeroed])
def test_a_damaged_file_is_compiled_again_and_replaced(fresh, tmp_path, damage):
    assert compiles(fresh()) and not compiles(fresh())
    [file] = tmp_path.glob("__pycache__/*.kernel")
    file.write_bytes(damage(file.read_bytes()))
    assert compiles(fresh()) and not compiles(fresh())
    assert gc.isenabled()


def test_code_for_other_arguments_is_never_used(fresh, tmp_path):
    assert compiles(fresh(), 4) and compiles(fresh(), 0.25)
    one, other = tmp_path.glob("__pycache__/*.kernel")
    one.write_bytes(other.read_bytes())
    assert compiles(fresh(), 4) + compiles(fresh(), 0.25) == 1


def test_a_change_to_an_imported_kernel_is_noticed(fresh, tmp_path):
    caller = "from helper import twice as helper\n" + SOURCE.replace("2 * x", "helper(x)")
    (tmp_path / "first.py").write_text(caller)
    assert compiles(fresh())
    (tmp_path / "helper.py").write_text(SOURCE.replace("2 * x", "3 * x"))
    assert fresh()(4) == 12


def test_a_full_disk_gives_one_warning_and_leaves_no_file(fresh, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(GaiaphaseWarning, match="No space left on device.*NUMBA_CACHE_DIR") as given:
        assert compiles(fresh()) and compiles(fresh("second"))
    assert len(given) == 1 and not list(tmp_path.glob("__pycache__/*kernel*"))


@pytest.mark.parametrize("has_home", [True, False])
def test_a_kernel_is_cached_from_a_read_only_install_or_else_still_runs(tmp_path, has_home):
    """A file in the place of a folder keeps even the superuser from writing there."""
    (tmp_path / "own.py").write_text(SOURCE)
    for blocked in ("__pycache__", *["home"] * (not has_home)):
        (tmp_path / blocked).touch()
    home = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    variables = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | home
    program = "from own import twice; print(twice(4), sum(twice.stats.cache_hits.values()))"
    outputs = [
        subprocess.check_output(
            [sys.executable, "-c", program], cwd=tmp_path, env=variables, text=True
        )
        for _ in range(1 + has_home)
    ]
    assert outputs == ["8 0\n", "8 1\n"][: 1 + has_home]


def test_a_folder_without_locks_still_caches(fresh, monkeypatch):
    monkeypatch.setattr(locks, "_has_flock", lambda _: False)
    assert compiles(fresh()) and not compiles(fresh())


def test_a_suspended_holder_is_not_waited_for_for_ever(fresh, monkeypatch):
    monkeypatch.setattr(sharing, "PATIENCE_SECONDS", 0.2)
    kernel = fresh()
    with locks.try_lock(kernel.cache.lock_file):
        assert compiles(kernel)


def test_a_waiting_process_compiles_later_modules_and_then_loads(fresh, tmp_path, monkeypatch):
    assert compiles(fresh())
    [file] = tmp_path.glob("__pycache__/*.kernel")
    hidden = file.rename(tmp_path / "hidden")
    listed = {
        name: [Call(name, "twice", ["int64"])] for name in ("helper", "first", "gone", "second")
    }
    monkeypatch.setattr(sharing, "expected_calls", lambda: listed)
    # The holder of the lock delivers its kernel when the waiting process has nothing left to do.
    monkeypatch.setattr(sharing.time, "sleep", lambda _: hidden.exists() and hidden.rename(file))
    kernel = fresh()
    with locks.try_lock(kernel.cache.lock_file):
        assert not compiles(kernel)
    assert not compiles(fresh("second")) and compiles(fresh("helper"))


def test_processes_that_start_together_compile_once(tmp_path):
    (tmp_path / "own.py").write_text(SOURCE)
    program = (
        "from own import twice; print(); input(); twice(4); print(len(twice.stats.cache_misses))"
    )
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    command = [sys.executable, "-uc", program]
    both = [subprocess.Popen(command, cwd=tmp_path, env=variables, **pipes) for _ in range(2)]
    for process in both:
        process.stdout.readline()
    for process in both:
        process.stdin.write("\n")
    assert sorted(process.communicate(timeout=100)[0] for process in both) == ["0\n", "1\n"]


def test_every_kind_of_argument_survives_the_list(fresh, tmp_path, monkeypatch):
    frozen = np.zeros((2, 3), np.float32).T
    frozen.flags.writeable = False
    rows = np.zeros(3, np.dtype([("flag", bool), ("place", float, 2)], align=True))
    arrays = frozen, np.zeros(4, bool)[::2], rows, record(sys.modules[__name__])
    values = 1, 0.5, True, None, (1, 2), (1, arrays), Pair(1, 2), Pair(frozen, 0.5)
    signature = tuple(map(numba.typeof, values))
    monkeypatch.setattr(signatures, "LIST", tmp_path / "list")
    signatures.save_calls([Call.of(fresh(), signature)])
    [call] = expected_calls.__wrapped__()["first"]
    assert call.signature() == signature and call.kernel()(4) == 8


def test_the_listed_kernels_exist():
    calls = [call for module in expected_calls.__wrapped__().values() for call in module]
    assert calls
    for call in calls:
        try:
            inspect.signature(call.kernel().py_func).bind(*call.signature())
        except (ImportError, AttributeError, TypeError) as error:
            pytest.fail(f"{call.name}: {error}; run make signatures")
