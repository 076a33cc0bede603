"""The device code on a second device that refuses what CuPy would, and on a GPU if there is one."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from gaiaphase.detect.methods import search_fields
from gaiaphase.errors import InputError
from gaiaphase.settings import Settings
from gaiaphase.wavelet.backend import CPU, get_backend
from tests.helpers import PAPER, field_of, plain_sky
from tests.support.devices import Stopwatch, strict_backend
from tests.support.screen import varied_field

HAS_GPU = get_backend("auto").name == "gpu"


def assert_agrees_with_cpu(backend, fields):
    together = search_fields(fields, backend)
    assert sum(map(len, together)) >= len(fields)
    for field, theirs in zip(fields, together, strict=True):
        [ours] = search_fields([field], CPU)
        assert [each.members.tolist() for each in theirs] == [
            each.members.tolist() for each in ours
        ]
        for one, other in zip(theirs, ours, strict=True):
            assert one.figures == pytest.approx(other.figures, rel=1e-6, nan_ok=True)


@pytest.mark.parametrize(
    "changes", [{}, {"filter.layout": "authors"}, {"filter.bins": 32, "filter.smoothing": 1}]
)
def test_several_fields_in_a_launch_on_the_second_device_agree_with_the_cpu(changes):
    fields = [varied_field(number, PAPER.updated(changes)) for number in (1, 2, 3, 6)]
    assert_agrees_with_cpu(strict_backend(), fields)


def test_fields_that_share_a_launch_share_its_transfers():
    skies = (plain_sky(50, 10, 1.5, [(50.1, 10.1, 1, 1)], seed=seed) for seed in range(8))
    fields, transfers = [field_of(stars, 50, 10) for stars in skies], Counter()
    backend = strict_backend(transfers)
    search_fields(fields[:1], backend)  # The matrices go up once.
    transfers.clear()
    for field in fields:
        search_fields([field], backend)
    apart = transfers.total()
    transfers.clear()
    search_fields(fields, backend)
    assert transfers.total() < apart / 4


def test_the_second_device_really_refuses_host_arrays():
    backend = strict_backend()
    with pytest.raises(Exception, match="device"):
        search_fields([varied_field(1, PAPER)], replace(backend, download=np.asarray))


@pytest.mark.parametrize("method", ["paper", "likelihood"])
def test_a_whole_launch_on_the_gpu_or_its_stand_in_agrees_with_the_cpu(method):
    backend, settings = get_backend("gpu") if HAS_GPU else strict_backend(), Settings(method=method)
    numbers = range(1, backend.fields + 1)
    skies = (
        plain_sky(50, 10, 1.5, [(50, 9.7 + n / 30, 1, n / 9)], 50 + 10 * n, n) for n in numbers
    )
    assert_agrees_with_cpu(backend, [field_of(stars, 50, 10, settings) for stars in skies])


@pytest.mark.skipif(not HAS_GPU, reason="there is no CUDA device")
def test_the_gpu_agrees_with_the_cpu():
    assert_agrees_with_cpu(get_backend("gpu"), [varied_field(n, PAPER) for n in range(1, 17)])


@pytest.mark.parametrize("method", ["paper", "likelihood"])
def test_the_stopwatch_of_the_benchmark_runs_the_device_code(method):
    stars, watch = plain_sky(50, 10, 1.5, [(50.1, 10.1, 1, 1)], 100), Stopwatch("stopwatch")
    assert_agrees_with_cpu(watch.backend(), [field_of(stars, 50, 10, Settings(method=method))])
    assert watch.seconds > 0


@pytest.mark.skipif(HAS_GPU, reason="there is a CUDA device")
def test_without_a_gpu_auto_takes_the_cpu_and_gpu_is_an_error():
    assert get_backend("auto") is CPU
    with pytest.raises(InputError, match=r"backend gpu: .*(CuPy|CUDA)"):
        get_backend("gpu")
