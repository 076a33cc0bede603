"""What every command shares: text that the terminal cannot encode, and Ctrl-C."""

import io
import os
import sys

import pytest

from gaiaphase.cli import console
from gaiaphase.cli.app import run
from gaiaphase.errors import InputError, log, warn
from gaiaphase.folders import Folder

NOT_UTF_8 = os.fsdecode(b"Bo\xf6tes")


@pytest.fixture(autouse=True)
def usual_log(monkeypatch):
    """Undoes what `run` does to the log."""
    monkeypatch.setattr(log, "handlers", log.handlers)
    monkeypatch.setattr(log, "propagate", log.propagate)
    level = log.level
    yield
    log.setLevel(level)


@pytest.mark.parametrize(
    ("encoding", "name", "shown"),
    [
        ("ascii", "Boötes", r"Bo\xf6tes"),
        ("cp1252", "Boötes ω", r"Boötes \u03c9"),
        ("utf-8", NOT_UTF_8, r"Bo\udcf6tes"),
        ("utf-8", "Boötes ω", "Boötes ω"),
    ],
)
def test_text_that_the_terminal_cannot_encode_is_escaped(monkeypatch, encoding, name, shown):
    terminal = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", terminal)
    monkeypatch.setattr(sys, "stderr", terminal)

    def command():
        console.print_rows([{"name": name, "ts": 1}, {"name": "Draco", "ts": 2}], ["name", "ts"])
        console.out.print(name)
        print(name)
        log.info(name)
        warn(name)
        raise InputError(name)

    with pytest.raises(SystemExit, match="2"):
        run(command)
    lines = terminal.buffer.getvalue().decode(encoding).splitlines()
    assert sum(shown in line for line in lines) == 6
    assert lines[2].index("1.0") == lines[3].index("2.0")


def test_a_folder_whose_name_is_not_text_is_refused_before_it_is_made(tmp_path):
    with (
        pytest.raises(InputError, match="not valid UTF-8"),
        Folder.of(tmp_path / NOT_UTF_8, "run").claim(),
    ):
        pass
    assert not list(tmp_path.iterdir())


def test_ctrl_c_in_a_plain_script_gives_a_message(capsys):
    def command():
        raise KeyboardInterrupt

    with pytest.raises(SystemExit, match="130"):
        run(command)
    assert capsys.readouterr().err.startswith("Stopped.")
