import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's data files, which are read in place."""
    if not (SHARED / "gaia").is_dir():
        reason = "the folder ../shared with real Gaia tables is not there"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED


@pytest.fixture
def cli(tmp_path):
    """Run the real command in a process of its own, in a scratch folder."""

    def run(*arguments, timeout=300):
        command = [sys.executable, "-m", "gaiaphase", *map(str, arguments)]
        return subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, timeout=timeout
        )

    return run
