"""The commands of the sensitivity analysis: their text, their figures and their exit codes."""

import inspect
import sys

import numpy as np
import pyarrow.parquet as pq
import pytest

import gaiaphase
from gaiaphase.cli import app
from gaiaphase.mocks.census import survey_limit
from gaiaphase.report.recovery import plot_sensitivity
from tests.helpers import plain_sky

RANGES = ["--range", "r_half=10:200", "--range", "dispersion=2:10", "--range"]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command in this process, which saves the imports."""
    monkeypatch.chdir(tmp_path)
    log = app.logging.getLogger("gaiaphase")
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(log, name, getattr(log, name))

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["gaiaphase", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            app.main()
        return stop.value.code, "".join(capsys.readouterr())

    return run


def test_from_mocks_to_the_figure_and_the_forecast(command, tmp_path, monkeypatch):
    monkeypatch.setattr("gaiaphase.analysis.forecast._SATELLITES", 20_000)
    monkeypatch.setattr("gaiaphase.analysis.forecast._DRAWS", 50)
    options = ["--fields", 1, "--mocks", 45, "--method", "paper", *RANGES, "n_observed=3:60"]
    code, text = command("sensitivity", "--out", "s", *options)
    measured = gaiaphase.Sensitivity(tmp_path / "s")
    assert code == 0 and f"Recovered: {measured.mocks['recovered'].sum()} of 45" in text
    assert (tmp_path / "s" / "sensitivity.png").read_bytes()[1:4] == b"PNG"

    panel = plot_sensitivity(measured).axes[1]
    r_half, m_v = panel.collections[1].get_paths()[0].vertices.T
    on_contour = measured.selection(m_v, r_half, 45.2, 1500, ebv=measured.fields["ebv"][0])
    assert np.nanmedian(on_contour) == pytest.approx(0.5, abs=0.01)
    for line, name in zip(panel.lines, ("des", "ps1"), strict=True):
        assert line.get_ydata() == pytest.approx(survey_limit(name, line.get_xdata(), 45.2))

    code, text = command("forecast", "s", "--min-latitude", 70, "--known-m-v", -4)
    expected = gaiaphase.forecast(measured, min_latitude=70, known_m_v=-4)[-1]
    assert code == 0 and f"{expected['new_low']:.1f}-{expected['new_high']:.1f}" in text


def test_calibrate_writes_settings_that_search_takes(command, tmp_path):
    options = ["--fields", 1, "--mocks", 35, *RANGES, "n_observed=12:25"]
    code, text = command("calibrate", "--out", "c", *options)
    assert code == 0 and "(not fitted)" in text and (tmp_path / "c" / "calibration.png").is_file()
    pq.write_table(plain_sky(150, 20, 1), tmp_path / "stars.parquet")
    place = ["--ra", 150, "--dec", 20, "--config", "c/settings.toml"]
    assert command("search", "stars.parquet", "--out", "run", *place)[0] == 0
    intercept = gaiaphase.open_run(tmp_path / "run").settings.detection.n_intercept
    assert f"n_intercept = {intercept:.2f}" in text


def test_validate_prints_its_table(command, shared):
    files = [shared / "gaia" / f"dwarf_{name}_dr2.vot" for name in ("leo2", "segue1", "grus2")]
    code, text = command(
        "validate", *files, "--method", "paper", "--reference", shared / "reference"
    )
    assert code == 0 and "2 high, 0 low, 1 missed" in text and "Fritz et al. 2018 (2 high)" in text


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["sensitivity", "--out", "s", "--range", "distance=30"], "NAME=LOW:HIGH"),
        (["sensitivity", "absent.csv", "--out", "s"], "absent.csv"),
        (["calibrate", "--out", "s", "--mocks", -1], "mocks"),
        (["validate", "absent.csv", "--reference", "."], "lvdb_dwarf_mw.csv"),
        (["forecast", "."], "sensitivity.json"),
        (["forecast", ".", "--census", "total"], "NAME=NUMBER"),
    ],
)
def test_bad_input_exits_2(command, words, message):
    code, text = command(*words)
    assert code == 2 and message in text


@pytest.mark.parametrize("name", ["sensitivity", "calibrate", "validate", "forecast"])
def test_commands_and_functions_have_the_same_defaults(name):
    options, arguments = (inspect.signature(getattr(m, name)).parameters for m in (app, gaiaphase))
    shared = [n for n, each in arguments.items() if each.kind == each.KEYWORD_ONLY and n in options]
    assert len(shared) > 3
    assert [options[n].default for n in shared] == [arguments[n].default for n in shared]
