"""Which worker gets which GPU, with a mock NVML, and what happens when a GPU fails."""

import json
import logging
import subprocess
import sys
from dataclasses import replace
from functools import cache

import pytest

import gaiaphase
from gaiaphase.compute import cluster, gpus
from gaiaphase.compute.driver import Compute
from gaiaphase.errors import GaiaphaseError, GaiaphaseWarning
from gaiaphase.wavelet import backend
from tests.helpers import plain_sky
from tests.support.devices import strict_backend


@pytest.mark.parametrize(
    ("visible", "dealt"),
    [
        (None, ["0", "1", ""]),
        ("1, 0", ["1", "0", ""]),
        ("1,1", ["1", "", ""]),
        ("0,-1,1", ["0", "", ""]),
        ("GPU-bb,MIG-a,MIG-b,MIG-c", ["GPU-bb", "MIG-a", "MIG-b"]),
        *((none, ["", "", ""]) for none in ("NoDevFiles", "", "-1", "7", "²;$ x")),
    ],
)
def test_each_gpu_goes_to_one_worker(gpu_node, monkeypatch, caplog, visible, dealt):
    if visible is not None:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    with caplog.at_level(logging.INFO, "gaiaphase"):
        assert gpus.deal_gpus(3) == dealt
    assert any(dealt) or f"uses the CPU: CUDA_VISIBLE_DEVICES={visible!r}" in caplog.text


def test_auto_starts_a_worker_for_every_core_and_not_for_every_gpu(gpu_node, monkeypatch):
    monkeypatch.setattr(cluster, "default_workers", lambda: 5)
    monkeypatch.setattr("distributed.SpecCluster", lambda specs, *_, **__: specs)
    specs = cluster._start(None, "auto", "127.0.0.1:0").values()
    assert [s["options"]["env"]["CUDA_VISIBLE_DEVICES"] for s in specs] == ["0", "1", "", "", ""]


PROGRAM = """
import gc, json, logging, os, sys
from gaiaphase.compute.driver import Compute
logging.basicConfig(level="INFO")
seen = lambda *_: os.environ["CUDA_VISIBLE_DEVICES"]
with Compute(workers=int(sys.argv[1]), backend="auto").start(1, 0) as driver:
    tasks = (frozenset({"a task", number}) for number in range(40))
    assert [size for _, size in driver.outcomes(len, tasks, "count")] == [2] * 40
    gc.collect()
    kept = sum(type(each) is frozenset and "a task" in each for each in gc.get_objects())
    print(json.dumps([sorted(driver.client.run(seen).values()), kept]))
"""


@pytest.mark.parametrize(
    ("visible", "seen", "why"),
    [("NoDevFiles", [""], "names no GPU"), ("GPU-gone", ["", "GPU-gone"], "libcublas.so")],
)
def test_a_cluster_works_on_the_cpu_says_why_once_and_keeps_no_finished_task(
    gpu_node, monkeypatch, visible, seen, why
):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    command = [sys.executable, "-c", PROGRAM, str(len(seen))]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    dealt, kept = json.loads(done.stdout)
    assert dealt == seen and kept < 20
    assert done.stderr.count("backend auto uses the CPU") == done.stderr.count(why) == 1


@pytest.mark.parametrize(("driver", "level"), [(False, logging.DEBUG), (True, logging.INFO)])
def test_a_missing_cupy_is_news_only_beside_a_gpu(monkeypatch, tmp_path, caplog, driver, level):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(backend, "find_spec", lambda _: None)
    monkeypatch.setattr(backend, "_find_gpu", cache(backend._find_gpu.__wrapped__))
    monkeypatch.setattr(backend, "_DRIVER", tmp_path if driver else tmp_path / "absent")
    with caplog.at_level(logging.DEBUG, "gaiaphase"), Compute(backend="auto").start(1, 1) as here:
        assert list(here.outcomes(abs, [-1, -2], "abs")) == [(-1, 1), (-2, 2)]
    [record] = caplog.records
    assert record.levelno == level and "CuPy is not installed" in record.message


class CUDARuntimeError(RuntimeError):
    pass


def use_failing_gpu(monkeypatch, error, working=lambda: False):
    sound = strict_backend()

    def download(array):
        if not working():
            raise error
        return sound.download(array)

    device = replace(sound, download=download, fields=1)
    monkeypatch.setattr(backend, "_find_gpu", lambda: device)
    return device


def search(**options):
    stars = plain_sky(30, -20, 0.8, [(30, -20, 1, 1)])
    settings = {"method": "paper", "filter": {"bins": 32, "smoothing": 1}}
    return gaiaphase.search(stars, settings=settings, workers=0, **options)


def test_a_gpu_that_fails_in_the_middle_of_a_run_loses_nothing(monkeypatch):
    expected, searched = search(backend="cpu"), []
    search_tiles = gaiaphase.pipeline.work.search_tiles
    monkeypatch.setattr(
        "gaiaphase.pipeline.work.search_tiles", lambda *a: searched.append(a[2]) or search_tiles(*a)
    )
    error = CUDARuntimeError("cudaErrorECCUncorrectable")
    device = use_failing_gpu(monkeypatch, error, lambda: len(searched) < 3)
    with pytest.warns(GaiaphaseWarning, match="repeated on the CPU.*cudaErrorECC") as caught:
        run = search()
    assert len(caught) == 1 and run.complete and set(run.fields["backend"]) == {"cpu", "gpu"}
    assert len(run.members) and run.arrow("members").equals(expected.arrow("members"))
    assert searched[-1] is backend.CPU and searched.count(device) < len(searched) - 1


def test_under_gpu_a_device_error_stays_an_error(monkeypatch):
    use_failing_gpu(monkeypatch, MemoryError("out of device memory"))
    with pytest.warns(GaiaphaseWarning, match="incomplete"):
        run = search(backend="gpu", ra=30, dec=-20)
    assert list(run.fields["error"]) == ["MemoryError: out of device memory"]


def test_any_task_falls_back_but_not_for_a_fault_of_its_own(monkeypatch):
    device = use_failing_gpu(monkeypatch, OSError("CUBLAS_STATUS_ALLOC_FAILED"))

    def task(number):
        own = backend.get_backend("auto")
        return 1 / number * own.download(own.xp.ones(1, device=own.device))[0]

    with Compute(backend="auto").start(1, 1) as driver:
        with pytest.raises(GaiaphaseError, match="ZeroDivisionError"):
            list(driver.results(task, [0], "divide", "tasks", "mock"))
        assert backend.get_backend("auto") is device
        with pytest.warns(GaiaphaseWarning, match="CUBLAS_STATUS"):
            assert list(driver.outcomes(task, [2], "divide")) == [(2, 0.5)]
    assert backend.get_backend("auto") is backend.CPU
