"""The device code on a second device that refuses what CuPy would, and on a GPU if there is one."""

from collections import Counter
from dataclasses import replace

import array_api_strict
import numpy as np
import pytest

from benchmarks.screen import varied_field
from gaiaphase.detect.methods import search_fields
from gaiaphase.errors import InputError
from gaiaphase.wavelet.backend import CPU, Backend, get_backend
from tests.helpers import PAPER, field_of, plain_sky

HAS_GPU = get_backend("auto").name == "gpu"


def strict_backend(transfers=None):
    """array-api-strict's second device, with a GPU's sizes of launch."""
    transfers = Counter() if transfers is None else transfers

    class Counting(Backend):
        def upload(self, values):
            transfers["up"] += 1
            return super().upload(values)

    def download(array):
        transfers["down"] += 1
        return np.asarray(array.to_device(array_api_strict.Device("CPU_DEVICE")))

    device = array_api_strict.Device("device1")
    return Counting("gpu", array_api_strict, device, download, fields=16, voxels=2**23)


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


@pytest.mark.skipif(not HAS_GPU, reason="there is no CUDA device")
def test_the_gpu_agrees_with_the_cpu():
    assert_agrees_with_cpu(get_backend("gpu"), [varied_field(n, PAPER) for n in range(1, 17)])


@pytest.mark.skipif(HAS_GPU, reason="there is a CUDA device")
def test_without_a_gpu_auto_takes_the_cpu_and_gpu_is_an_error():
    assert get_backend("auto") is CPU
    with pytest.raises(InputError, match=r"backend gpu: .*(CuPy|CUDA)"):
        get_backend("gpu")
