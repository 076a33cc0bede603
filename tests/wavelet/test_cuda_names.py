"""Our CuPy and dask-cuda names and keywords against those packages, which need no GPU to import.

They come with the cuda12 and cuda13 extras.
"""

import ast
import inspect
import warnings
from pathlib import Path

import pytest

from gaiaphase import wavelet
from gaiaphase.compute import cluster

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    cupy = pytest.importorskip("cupy", reason="CuPy is not installed")
    dask_cuda = pytest.importorskip("dask_cuda", reason="dask-cuda is not installed")


def uses(name):
    """Each `name.attribute` in the filter's source, with its call if it is one."""
    for path in Path(wavelet.__file__).parent.glob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        calls = {id(node.func): node for node in ast.walk(tree) if isinstance(node, ast.Call)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value).split(".")[-1] == name:
                yield node.attr, calls.get(id(node))


@pytest.mark.parametrize("name", ["xp", "cupy"])
def test_every_array_function_exists_and_takes_our_arguments(name):
    from array_api_compat import cupy as xp

    found = list(uses(name))
    assert len(found) > 3
    for attribute, call in found:
        function = getattr(xp if name == "xp" else cupy, attribute)
        if call is not None and inspect.isfunction(function):
            inspect.signature(function).bind(*call.args, **{k.arg: k for k in call.keywords})


def test_arrays_and_devices_have_what_we_use():
    for attribute in ("mT", "shape", "ndim", "__matmul__", "__iadd__"):
        assert hasattr(cupy.ndarray, attribute)
    assert inspect.isclass(cupy.cuda.Device)


def test_the_cuda_cluster_takes_our_keywords(monkeypatch):
    from dask_cuda import utils
    from distributed import LocalCluster

    known = {*inspect.signature(dask_cuda.LocalCUDACluster).parameters}
    known |= {*inspect.signature(LocalCluster).parameters}
    monkeypatch.setattr(utils, "get_gpu_count", lambda: 4)
    monkeypatch.setattr(dask_cuda, "LocalCUDACluster", dict)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "1,3")
    options = cluster._start(None, "auto", "127.0.0.1:0")
    assert options["n_workers"] == 2 and options.keys() <= known
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert cluster.gpu_count() == 0
