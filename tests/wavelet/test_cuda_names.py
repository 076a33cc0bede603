"""Our CuPy and dask-cuda names and keywords against those packages, which need no GPU to import.

They come with the cuda12 and cuda13 extras. `make test-cuda` installs them and runs this.
"""

import ast
import inspect
import re
import warnings
from importlib.metadata import distributions
from pathlib import Path

import pytest

from gaiaphase import wavelet
from gaiaphase.compute import cluster, gpus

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


def test_nvml_has_what_we_use():
    import pynvml

    names = set(re.findall(r"pynvml\.(\w+)", inspect.getsource(gpus)))
    assert len(names) > 2 and names <= set(dir(pynvml))


def test_the_extras_bring_cublas_the_compiler_and_the_headers():
    names = {file.name for each in distributions() for file in each.files or ()}
    for start in ("libcublas.so", "libnvrtc.so", "cuda_runtime.h"):
        assert any(name.startswith(start) for name in names), start


def test_the_cuda_cluster_takes_our_keywords(monkeypatch):
    from distributed import LocalCluster

    known = {*inspect.signature(dask_cuda.LocalCUDACluster).parameters}
    known |= {*inspect.signature(LocalCluster).parameters}
    monkeypatch.setattr(gpus, "_count", lambda: 4)
    monkeypatch.setattr(dask_cuda, "LocalCUDACluster", dict)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "1,3")
    options = cluster._start(None, "gpu", "127.0.0.1:0")
    assert options["n_workers"] == 2 and options.keys() <= known
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert cluster.gpu_count() == 0
