import re
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from astropy.table import Table
from typer.testing import CliRunner

import gaiaphase
from gaiaphase.cli.app import app
from gaiaphase.measurement import assessment
from tests.helpers import plain_sky


def test_a_named_dwarf_in_a_real_table(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table, reference = shared / "gaia" / "dwarf_bootes1_dr2.vot", shared / "reference"
    priors = "--distance=66", "--distance-error=3", "--no-posterior"
    command = "measure", table, "--out=my boo", "--target=Boötes I", "--reference", reference
    done = CliRunner().invoke(app, [*map(str, command), *priors])
    assert done.exit_code == 0, done.output
    [row] = Table.read(tmp_path / "my boo" / "measurements.ecsv")
    assert (row["pmra"], row["pmdec"]) == pytest.approx((-0.46, -1.06), abs=0.2)
    assert re.search(rf"1  Boötes I +detected .* {row['pmdec']:+.2f}", done.stdout)
    assert done.stdout.endswith("Next: gaiaphase report 'my boo'\n")
    [given] = Table.read(tmp_path / "my boo" / "targets.ecsv")
    assert (given["distance"], given["distance_error"]) == (66, 3)


def test_a_bad_list_exits_2_with_one_message(cli, tmp_path):
    (tmp_path / "[red]list.csv").write_text("name,ra\na,1\n")
    done = cli("measure", "absent.fits", "--targets=[red]list.csv", "--out=out")
    assert done.returncode == 2 and not (tmp_path / "out").exists()
    assert re.fullmatch(r"error: \[red\]list\.csv: lacks the column dec.*\n", done.stderr)


@pytest.mark.filterwarnings("ignore:.*incomplete")
def test_only_a_failed_target_gives_exit_code_1(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pq.write_table(plain_sky(30, -20, 1.5, [(30.1, -20, 2, 1)]), "stars.parquet")
    Path("list.csv").write_text("name,ra,dec\n[bold]a,30.1,-20\nb,30,?\n")
    command = "measure stars.parquet --targets list.csv --out out --no-posterior"
    with monkeypatch.context() as patch:
        patch.setattr(assessment, "assess", lambda *_, **__: 1 / 0)
        done = CliRunner().invoke(app, command)
    assert done.exit_code == 1 and "[bold]a: failed: ZeroDivisionError" in done.stderr
    done = CliRunner().invoke(app, f"{command} --report")
    assert done.exit_code == 0 and "b: bad_row: has no dec" in done.stderr
    assert Path(done.stdout.rpartition("Report: ")[2].strip()).is_file()


def test_a_run_of_the_first_release_gives_targets_and_settings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.unpack_archive(Path(__file__).parents[1] / "promises" / "441d66b.zip")
    command = (
        "measure sky --run run_likelihood --top 1 --out out --no-posterior --set cuts.max_pm=4.5"
    )
    with pytest.warns(gaiaphase.GaiaphaseWarning, match="NOT CALIBRATED.*max_pm = 5 and not 4.5"):
        done = CliRunner().invoke(app, command)
    assert done.exit_code == 0, done.output
    assert "uncalibrated" in done.stdout
    found, run = gaiaphase.open_measurements("out"), gaiaphase.open_run("run_likelihood")
    assert found.table["p_field"][0] == run.candidates["p_field"][0] and "p_field" in done.stdout
    assert found.settings == run.settings.updated({"cuts.max_pm": 4.5})
