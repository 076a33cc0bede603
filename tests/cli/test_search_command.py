import re
import subprocess
import sys

import pyarrow.parquet as pq
import pytest
from astropy.table import Table

from gaiaphase.wavelet.backend import get_backend
from tests.helpers import plain_sky


@pytest.fixture
def table(tmp_path):
    pq.write_table(plain_sky(30, -20, 1.5, [(30.1, -20, 2, 1)]), tmp_path / "[bold]stars.parquet")
    return "[bold]stars.parquet"


def test_a_named_target_in_a_real_table(cli, shared, tmp_path):
    table, reference = shared / "gaia" / "dwarf_bootes1_dr2.vot", shared / "reference"
    done = cli("search", table, "--out=run", "--target=Boötes I", "--reference", reference)
    assert done.returncode == 0, done.stderr
    best = Table.read(tmp_path / "run" / "candidates.ecsv")[0]
    assert (best["ra"], best["dec"]) == pytest.approx((210.02, 14.51), abs=0.1)
    assert re.search(rf"1  {re.escape(best['name'])}  {best['ra']:.3f}", done.stdout)
    assert "2,249 read" in done.stdout and "1/1" in done.stderr


def test_bad_input_exits_2_with_one_message(cli, tmp_path):
    (tmp_path / "[red]page.csv").write_text("<!DOCTYPE html><html>503</html>")
    done = cli("search", "[red]page.csv", "--out=run")
    assert done.returncode == 2 and not (tmp_path / "run").exists()
    assert re.fullmatch(r"error: \[red\]page\.csv: .*\n", done.stderr)


@pytest.mark.skipif(get_backend("auto").name == "gpu", reason="there is a CUDA device")
@pytest.mark.parametrize("workers", [0, 1])
def test_asking_for_a_missing_gpu_is_an_error(cli, tmp_path, table, workers):
    done = cli("search", table, "--out=run", "--backend=gpu", f"--workers={workers}")
    assert done.returncode == 2 and not (tmp_path / "run").exists()
    assert re.fullmatch(r"error: backend gpu: .*\n", done.stderr)


def test_a_dry_run_counts_the_fields_and_writes_nothing(cli, tmp_path, table):
    planned = cli("search", table, "--out=run", "--dry-run").stdout
    assert "Bytes to read" in planned and "Estimated time" in planned
    assert not (tmp_path / "run").exists()
    assert cli("search", table, "--out=run").returncode == 0
    fields = pq.read_metadata(tmp_path / "run" / "fields.parquet").num_rows
    assert f"Fields: {fields} in" in planned


def test_help_imports_nothing_heavy():
    code = "import sys, gaiaphase.cli.app; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "typer" in loaded.split()
    assert not {"numpy", "pydantic", "astropy", "dask", "pyarrow"} & set(loaded.split())
