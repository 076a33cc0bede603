"""Locks on a file system without flock."""

import errno
import os
import re
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from gaiaphase import locks
from gaiaphase.errors import GaiaphaseError, InputError
from gaiaphase.folders import Folder, atomic_path, write_file
from gaiaphase.pipeline.store import RunStore

HOLDER = """
import sys
from gaiaphase import folders, locks
locks._has_flock = lambda _: False
folder = folders.Folder(sys.argv[1], "record.json", "a folder")
with folder.claim(), folder.lock(".lock-3-of-20", "searching"):
    with folders.atomic_path(folder.record) as partial:
        partial.write_text("old")
        print(flush=True)
        input()
"""


@pytest.fixture(autouse=True, params=[errno.ENOSYS])
def no_flock(monkeypatch, request):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr("fcntl.flock", flock)


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path / "a run", "record.json", "a folder")


@pytest.fixture
def holder(folder):
    """Another process, which holds two locks and is about to rename a file."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", HOLDER, folder.path], text=True, **pipes) as other:
        assert other.stdout.readline()
        yield other
        other.kill()


def fall_silent(folder):
    for file in folder.path.glob("*.lease/*"):
        os.utime(file, (time.time() - locks.STALE_SECONDS - 5,) * 2)


@pytest.mark.parametrize("no_flock", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP], indirect=True)
def test_a_refusal_names_the_holder_and_a_command_that_frees_the_lock(folder, holder):
    holder.kill()
    who = rf"process {holder.pid} on {re.escape(socket.gethostname())}.*since 20\d\d-"
    with pytest.raises(InputError, match=who) as caught, folder.claim():
        pass
    subprocess.run(str(caught.value).partition("at once after: ")[2], shell=True, check=True)
    with folder.claim():
        folder.write({})
    assert folder.read()["format_version"] == 1


def test_a_waiting_claim_says_so_and_outlasts_a_dead_holder(folder, holder, monkeypatch, caplog):
    holder.kill()
    monkeypatch.setattr(locks, "_FIRST_NOTICE_SECONDS", 0)
    monkeypatch.setattr(time, "sleep", lambda _: fall_silent(folder))
    assert RunStore(folder.path).is_busy()
    with folder.claim(wait=True):
        assert not RunStore(folder.path).is_busy()
    assert re.search(
        rf"(?s)waiting for .*{holder.pid}.*taken over from .*{holder.pid}", caplog.text
    )


def test_a_holder_that_was_only_suspended_writes_no_more(folder, holder):
    holder.send_signal(signal.SIGSTOP)
    fall_silent(folder)
    with folder.claim():
        write_file(folder.record, "new")
        holder.send_signal(signal.SIGCONT)
        assert "cannot be written" in holder.communicate("\n")[1]
        assert folder.record.read_text() == "new"
        with pytest.raises(InputError, match=f"process {os.getpid()} "), folder.claim():
            pass


def test_a_holder_whose_lock_was_removed_writes_no_more(folder):
    with folder.claim():
        (folder.path / ".lock.lease" / "1").unlink()
        with (
            pytest.raises(GaiaphaseError, match="lost its lock"),
            atomic_path(folder.record) as own,
        ):
            own.write_text("late")
    assert not folder.record.exists()


def test_a_live_holder_stays_fresh(folder, monkeypatch):
    monkeypatch.setattr(locks, "BEAT_SECONDS", 0.01)
    with folder.claim():
        fall_silent(folder)
        deadline = time.time() + 30
        while time.time() - (folder.path / ".lock.lease" / "1").stat().st_mtime > 60:
            assert time.time() < deadline
            time.sleep(0.01)
        with pytest.raises(InputError, match="another gaiaphase"), folder.claim():
            pass


def test_rivals_for_a_stale_lock_hold_it_one_at_a_time(folder, holder, monkeypatch):
    holder.kill()
    fall_silent(folder)
    monkeypatch.setattr(locks, "_RETRY_SECONDS", 0.001)
    write_file(folder.record, "0")

    def add(_):
        with folder.claim(wait=True):
            write_file(folder.record, str(int(folder.record.read_text()) + 1))

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(add, range(40)))
    assert folder.record.read_text() == "40"


def test_the_marker_of_an_earlier_release_is_named(folder):
    folder.path.mkdir()
    (folder.path / ".lock").write_text("4242\nnode7\n")
    with pytest.raises(GaiaphaseError, match=r"run: rm '.*/\.lock'"), folder.claim(wait=True):
        pass
