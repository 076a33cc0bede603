"""The SLURM examples, with mocks of sbatch, squeue and scancel whose jobs run on loopback."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import dask
import pyarrow.parquet as pq
import pytest

from gaiaphase.compute import driver, slurm
from gaiaphase.compute.cluster import FORGETFUL
from gaiaphase.compute.gpus import UNWATCHED
from gaiaphase.errors import GaiaphaseError, InputError
from jobs import slurm_cluster
from tests.helpers import plain_sky

ROOT = Path(__file__).resolve().parents[2]
# A job's id is its process group's, and it is in the queue while its marker exists.
MOCKS = {
    "sbatch": """
        cp "$1" "$QUEUE/script-$$"
        set -m
        (sh -c "$JOB" job "$QUEUE/script-$$"; touch "$QUEUE/ended-$BASHPID") >&- 2>&- &
        echo $! >>"$QUEUE/submitted"
        echo "Submitted batch job $!"
    """,
    "squeue": 'for id in $(<"$QUEUE/submitted"); do [ -e "$QUEUE/ended-$id" ] || echo $id; done',
    "scancel": 'kill -KILL -- "-$1"; touch "$QUEUE/ended-$1"',
}


def mock_commands(folder, monkeypatch, scripts):
    for name, script in scripts.items():
        (folder / name).write_text(f"#!/usr/bin/env bash\n{script}\n")
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)


@pytest.fixture
def queue(tmp_path, monkeypatch):
    """Gives the ids of the jobs so far, each with whether it has ended."""
    mock_commands(tmp_path, monkeypatch, MOCKS)
    monkeypatch.setenv("QUEUE", str(tmp_path))
    (tmp_path / "submitted").touch()

    def jobs():
        ids = (tmp_path / "submitted").read_text().split()
        return {int(each): (tmp_path / f"ended-{each}").exists() for each in ids}

    yield jobs
    for job in (job for job, ended in jobs().items() if not ended):
        with suppress(ProcessLookupError):
            os.killpg(job, signal.SIGKILL)


def run_hurried(program):
    hurry = """
from gaiaphase.compute import driver, slurm
slurm.CHECK_SECONDS = driver._POLL_SECONDS = driver._PATIENCE_SECONDS = 0.2
driver._REMINDER_SECONDS = 0.5
"""
    command = [sys.executable, "-c", hurry + program]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)


def test_a_job_that_reaches_its_wall_time_is_replaced(queue, gpu_node, monkeypatch):
    # Dask's monitor of GPUs would stop at either value.
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "NoDevFiles")
    monkeypatch.setenv("JOB", 'CUDA_VISIBLE_DEVICES=MIG-a,1 bash "$1"')
    done = run_hurried("""
import json, os, subprocess, time
from contextlib import closing
from jobs.slurm_cluster import make_cluster

seen = lambda *_: time.sleep(0.05) or os.environ["CUDA_VISIBLE_DEVICES"]
with make_cluster(None, None, "lo", 2) as cluster, closing(slurm.JobKeeper(cluster, 1)) as keeper:
    with driver.Compute(None, cluster.scheduler_address, watch=keeper.check).start(1, 0) as own:
        results = own.results(seen, range(10), "look", "tasks", "mock")
        next(results)
        subprocess.run("scancel $(squeue)", shell=True, check=True)
        assert len(list(results)) == 9
        own.client.wait_for_workers(2, 60)
        limits = own.client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit)
        assert len(limits) == 2 and not any(limits.values()), limits
        print(json.dumps(sorted(own.client.run(seen).values())))
""")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == ["1", "MIG-a"]
    first, _ = queue()
    assert all(queue().values()) and f"SLURM job {first} has ended" in done.stderr
    assert done.stderr.count("the cluster has had no workers for") > 1


# If the dashboard's port is taken, Tornado leaves open the socket that it could not bind.
@pytest.mark.filterwarnings("ignore:Port 8787", "ignore:unclosed <socket:ResourceWarning")
def test_jobs_that_die_at_once_stop_the_example(queue, monkeypatch, tmp_path):
    monkeypatch.setenv("JOB", "exit 1")
    monkeypatch.setattr(slurm, "CHECK_SECONDS", 0)
    monkeypatch.setattr(driver, "_POLL_SECONDS", 0.1)
    pq.write_table(plain_sky(30, -20, 0.3), sky := tmp_path / "sky.parquet")
    options = [f"--out={tmp_path / 'run'}", "--jobs=2", "--interface=lo"]
    monkeypatch.setattr(sys, "argv", ["slurm_cluster.py", str(sky), *options])
    restored = dask.config.set({key: dask.config.get(key) for key in UNWATCHED | FORGETFUL})
    with restored, pytest.raises(GaiaphaseError, match=r"^[67] SLURM jobs in a row were lost"):
        slurm_cluster.main()
    assert 6 <= len(queue()) <= 7


def test_an_unknown_interface_is_refused_with_the_known_ones():
    with pytest.raises(InputError, match=r"--interface: 'ib99' is not a valid.*'lo"):
        slurm_cluster.make_cluster(None, None, "ib99", 2)


@pytest.fixture
def array_task(tmp_path, monkeypatch):
    """Runs one task of an array, and gives the shard that it would search."""
    mock_commands(tmp_path, monkeypatch, {"python": 'echo "$8"'})

    def run(indices, index, *more):
        figures = {"ID": index, "COUNT": len(indices), "MIN": min(indices), "MAX": max(indices)}
        slurm = {f"SLURM_ARRAY_TASK_{name}": str(value) for name, value in figures.items()}
        command = ["bash", ROOT / "jobs/array.sbatch", "sky", tmp_path / "a run", *more]
        environment = os.environ | slurm | {"SLURM_CPUS_PER_TASK": "8"}
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        return done.stderr if done.returncode else done.stdout.strip()

    return run


def test_single_shards_of_an_array_can_be_submitted_again(array_task):
    assert array_task(range(1, 21), 7) == "7/20"
    assert [array_task(some, some[0]) for some in ([7], [7, 12], [1], [1, 2])] == [
        *["7/20"] * 2,
        *["1/20"] * 2,
    ]
    assert array_task(range(50), 49) == "49/50"
    assert array_task([3], 3, "5") == array_task([3], 3) == "3/5"


@pytest.mark.parametrize("more", [[], ["6"], ["many"], ["0"]])
def test_a_shard_of_an_unknown_split_is_refused(array_task, tmp_path, more):
    assert "give the number of shards" in array_task([7], 7, *more)
    assert not (tmp_path / "a run").exists()
