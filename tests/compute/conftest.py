import os
import shutil
import sys
from pathlib import Path

import pytest


@pytest.fixture
def gpu_node(tmp_path, monkeypatch):
    """A mock NVML with two GPUs, and a CuPy that fails on import; for new processes too."""
    (site := tmp_path / "site").mkdir()
    shutil.copy(Path(__file__).with_name("mock_nvml.py"), site / "pynvml.py")
    (site / "cupy.py").write_text("raise ImportError('libcublas.so: cannot open shared object')\n")
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    for name in ("pynvml", "cupy"):
        monkeypatch.setitem(sys.modules, name, None)  # So that the mock is forgotten afterwards.
        del sys.modules[name]
