"""`jobs/full_sky.py` against real scheduler and worker processes that are then mistreated."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from distributed import Client

import gaiaphase
from gaiaphase.pipeline.run import Run
from tests.helpers import same_results

JOB = Path(__file__).resolve().parents[2] / "jobs" / "full_sky.py"
DASK = Path(sys.executable).with_name("dask")


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return result


class Processes:
    """Starts processes, each in a group of its own, and kills them all at the end."""

    def __init__(self, folder):
        self.folder, self.started = folder, []

    def start(self, *command, **options):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        command = list(map(str, command))
        options = {"cwd": self.folder, "start_new_session": True} | quiet | options
        self.started.append(subprocess.Popen(command, **options))
        return self.started[-1]

    def cluster(self, workers, **options):
        """A scheduler, its workers and its scheduler file."""
        file = self.folder / f"scheduler-{len(self.started)}.json"
        common = ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--scheduler-file", file]
        scheduler = self.start(DASK, "scheduler", "--port=0", *common)
        wait_for(file.exists)
        arguments = [DASK, "worker", "--nthreads=1", "--no-nanny", *common]
        return scheduler, [self.start(*arguments, **options) for _ in range(workers)], file

    def job(self, sky, out, *more, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = [sys.executable, JOB, sky, "--out", out, "--method=paper", *more]
        return self.start(*command, **pipes, **options)

    def stop(self):
        for process in self.started:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            for pipe in filter(None, (process.stdout, process.stderr)):
                pipe.close()


@pytest.fixture
def processes(tmp_path):
    running = Processes(tmp_path)
    yield running
    running.stop()


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sky")
    gaiaphase.simulate(folder, ra=180, dec=40, radius=4, dwarfs=3, partition_stars=2000, workers=0)
    return folder


@pytest.fixture(scope="module")
def undisturbed(sky):
    run = gaiaphase.search(sky, method="paper", workers=0)
    assert len(run.candidates) >= 3
    return run


def saved(out):
    return sorted(out.glob("parts/*.fields.parquet"))


def finish(job, code):
    _, errors = job.communicate(timeout=240)
    assert job.returncode == code, errors
    assert "Traceback" not in errors
    return errors


def assert_resumes(sky, out, undisturbed):
    """The folder does not pass for whole; the same search then keeps its parts and completes it."""
    before = saved(out)
    assert before and not json.loads((out / "run.json").read_text())["complete"]
    same_results(undisturbed, gaiaphase.search(sky, out, method="paper", workers=0))
    assert set(before) < set(saved(out))


def test_a_killed_worker_changes_nothing(processes, tmp_path, sky, undisturbed):
    _, workers, file = processes.cluster(2)
    job = processes.job(sky, tmp_path / "run", "--scheduler-file", file)
    wait_for(lambda: len(saved(tmp_path / "run")) > 1)
    workers[0].kill()
    assert job.poll() is None
    finish(job, 0)
    same_results(undisturbed, Run(tmp_path / "run"))


def test_a_killed_scheduler_stops_the_job_which_then_resumes(processes, tmp_path, sky, undisturbed):
    scheduler, _, file = processes.cluster(1)
    address = json.loads(wait_for(file.read_text))["address"]
    job = processes.job(sky, tmp_path / "run", "--scheduler", address)
    wait_for(lambda: saved(tmp_path / "run"))
    scheduler.kill()
    assert "scheduler was lost" in finish(job, 1)
    assert_resumes(sky, tmp_path / "run", undisturbed)


def test_a_killed_client_resumes_on_the_same_cluster(processes, tmp_path, sky, undisturbed):
    _, _, file = processes.cluster(1)
    out = tmp_path / "run"
    job = processes.job(sky, out, "--scheduler", file)
    wait_for(lambda: saved(out))
    job.send_signal(signal.SIGSTOP)
    with pytest.raises(gaiaphase.InputError, match="already doing this search"):
        gaiaphase.search(sky, out, method="paper", workers=0)
    job.kill()
    job.wait()
    assert "fields are already done" in finish(processes.job(sky, out, "--scheduler", file), 0)
    same_results(undisturbed, Run(out))


def test_ctrl_c_stops_a_local_cluster_that_listens_on_loopback(
    processes, tmp_path, sky, undisturbed
):
    job = processes.job(
        sky,
        tmp_path / "run",
        "--workers=2",
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    wait_for(lambda: saved(tmp_path / "run"))
    family = [psutil.Process(job.pid), *psutil.Process(job.pid).children(recursive=True)]
    ports = [c for each in family for c in each.net_connections() if c.status == "LISTEN"]
    assert {port.laddr.ip for port in ports} == {"127.0.0.1"}
    os.killpg(job.pid, signal.SIGINT)
    errors = finish(job, 130)
    assert "Dask dashboard: http://127.0.0.1:" in errors and "repeat the command" in errors
    wait_for(lambda: not any(p.is_running() and p.status() != "zombie" for p in family))
    assert_resumes(sky, tmp_path / "run", undisturbed)


def test_ctrl_c_while_the_workers_start_gives_no_traceback(processes, tmp_path, sky):
    job = processes.job(
        sky,
        tmp_path / "run",
        "--workers=1",
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )

    def importing():
        """A worker that has loaded this much has Python's handler, and is not yet ready."""
        children = psutil.Process(job.pid).children()
        workers = [each for each in children if "spawn_main" in " ".join(each.cmdline())]
        return [each for each in workers if each.memory_info().rss > 30e6]

    [worker] = wait_for(importing)
    os.killpg(job.pid, signal.SIGINT)
    assert finish(job, 130).splitlines()[-1].startswith("Stopped.")
    wait_for(lambda: not worker.is_running() or worker.status() == "zombie")
    assert not saved(tmp_path / "run")


def test_a_full_disk_is_named_and_the_run_resumes(processes, tmp_path, sky, undisturbed):
    # A limit on the size of files makes writes fail half way, as a full disk does.
    limit = max(path.stat().st_size for path in undisturbed.path.glob("parts/*")) - 1
    _, _, file = processes.cluster(1)
    out = tmp_path / "run"
    job = processes.job(sky, out, "--scheduler", file)
    wait_for(lambda: saved(out))
    psutil.Process(job.pid).rlimit(resource.RLIMIT_FSIZE, (min(limit, 2000),) * 2)
    errors = finish(job, 1)
    assert "cannot be written" in errors and str(out) in errors
    assert not list(out.rglob("*.partial"))
    assert_resumes(sky, out, undisturbed)


def test_a_corrupt_partition_fails_only_its_fields(processes, tmp_path, sky, undisturbed):
    copy, out = Path(shutil.copytree(sky, tmp_path / "sky")), tmp_path / "run"
    leaf = max(copy.rglob("Npix=*.parquet"), key=lambda path: path.stat().st_size)
    whole = leaf.read_bytes()
    leaf.write_bytes(whole[: len(whole) // 2])
    _, _, file = processes.cluster(1)
    errors = finish(processes.job(copy, out, "--scheduler", file), 1)
    assert leaf.name in errors and "INCOMPLETE" in errors
    fields = Run(out).fields
    failed = fields[fields["status"] == "failed"]
    assert 0 < len(failed) < len(fields) / 2 and all(leaf.name in text for text in failed["error"])
    leaf.write_bytes(whole)
    assert_resumes(copy, out, undisturbed)


def test_shards_side_by_side_in_one_folder_equal_one_run(processes, tmp_path, sky, undisturbed):
    out = tmp_path / "run"
    for job in [processes.job(sky, out, f"--shard={i}/2", "--workers=0") for i in (1, 2)]:
        finish(job, 0)
    assert Run(out).complete
    same_results(undisturbed, Run(out))


def test_auto_decides_on_each_worker_and_gpu_needs_them_all(processes, tmp_path, sky, undisturbed):
    (tmp_path / "second_device.py").write_text(
        f"import sys; sys.path.append({str(JOB.parents[1])!r})\n"
        "from gaiaphase.wavelet import backend\n"
        "from tests.wavelet.test_backend import strict_backend\n"
        "device = strict_backend()\n"
        "backend._find_gpu = lambda: device\n"
    )
    _, [worker], file = processes.cluster(1, env=os.environ | {"CUDA_VISIBLE_DEVICES": ""})
    processes.start(*worker.args, "--preload", tmp_path / "second_device.py")
    with Client(scheduler_file=str(file), set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
    with pytest.raises(gaiaphase.InputError, match="backend gpu"):
        gaiaphase.search(sky, backend="gpu", scheduler=file)
    mixed = gaiaphase.search(sky, method="paper", scheduler=file)
    assert set(mixed.fields["backend"]) == {"cpu", "gpu"}
    assert mixed.arrow("members").equals(undisturbed.arrow("members"))


def test_a_script_without_a_main_guard_gets_the_same_result(processes, tmp_path, sky, undisturbed):
    script = tmp_path / "script.py"
    script.write_text(
        f"import gaiaphase\ngaiaphase.search({str(sky)!r}, 'run', method='paper', workers=2)\n"
    )
    assert processes.start(sys.executable, script).wait(timeout=240) == 0
    same_results(undisturbed, Run(tmp_path / "run"))


def test_the_dashboard_shows_the_sky_and_the_candidates(
    processes, tmp_path, sky, undisturbed, browser_page
):
    _, _, file = processes.cluster(1)
    errors = finish(processes.job(sky, tmp_path / "run", "--scheduler", file), 0)
    browser_page.goto(errors.partition("The sky so far: ")[2].split()[0])
    count = len(undisturbed.fields)
    browser_page.get_by_text(f"{count} of {count} fields").wait_for()
    cells = browser_page.locator("#rows tr").first.locator("td").all_inner_texts()
    best = undisturbed.detections[undisturbed.detections["sigma_w"].argmax()]
    assert (cells[1], cells[5]) == (f"{best['ra']:.3f}", f"{best['sigma_w']:.1f}")
    middle = "sky.getContext('2d').getImageData(1000, 500, 200, 100).data"
    assert browser_page.evaluate(f"{middle}.filter(value => value === 0x8f).length") > 10_000
    assert browser_page.errors == []
