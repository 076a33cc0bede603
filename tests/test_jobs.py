"""The cluster examples and the installed package."""

import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import gaiaphase
from tests.helpers import plain_sky

ROOT = Path(__file__).resolve().parents[1]


def test_the_slurm_example_makes_a_job_script_of_single_threaded_workers():
    code = (
        "from jobs.slurm_cluster import make_cluster\n"
        "with make_cluster('normal', 'dwarfs', 'lo', 4) as cluster: print(cluster.job_script())"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    for part in ("#SBATCH -p normal", "#SBATCH -A dwarfs", "--nthreads 1", "--nworkers 4"):
        assert part in done.stdout, done.stderr


def test_the_job_array_example_runs_its_shard_away_from_the_checkout(tmp_path):
    catalog = tmp_path / "a $sky"
    gaiaphase.ingest([plain_sky(30, -20, 1)], catalog, workers=0)
    slurm = {"SLURM_ARRAY_TASK_ID": "1", "SLURM_ARRAY_TASK_COUNT": "1", "SLURM_CPUS_PER_TASK": "0"}
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    # SLURM runs a copy of the script, in the folder from which it was submitted.
    script = shutil.copy(ROOT / "jobs" / "array.sbatch", tmp_path / "slurm_script")
    command = ["bash", script, catalog, "a run"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | slurm | path, check=True)
    assert gaiaphase.open_run(tmp_path / "a run").complete


def test_a_built_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    # Without the site module the dependencies are there, but the editable install is not.
    path = os.pathsep.join([str(tmp_path / "site"), sysconfig.get_path("purelib")])
    done = subprocess.run(
        [sys.executable, "-S", "-m", "gaiaphase", "demo"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "Found 5 of 5 planted dwarfs" in done.stdout
    assert "The sky so far: http://127.0.0.1:" in done.stderr
    assert "The planted stream is stream 1." in done.stdout and "1 detected" in done.stdout
    assert "warning" not in done.stderr.lower()
    pages = list((tmp_path / "gaiaphase-demo").glob("*/report/*.html"))
    assert len(pages) == 3 and not any('role="alert"' in p.read_text("utf-8") for p in pages)
    assert 8 in gaiaphase.open_run(tmp_path / "gaiaphase-demo" / "run").candidates["scale"]
