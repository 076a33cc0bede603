"""An ingested catalogue holds exactly the stars that reading and cutting the tables gives."""

import gzip
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv as pacsv
import pyarrow.parquet as pq
import pytest

from gaiaphase.catalog.hats_read import open_catalog
from gaiaphase.errors import GaiaphaseError, GaiaphaseWarning, InputError
from gaiaphase.folders import Folder
from gaiaphase.ingestion import ingest as driver
from gaiaphase.ingestion import partitioning, sources, spill
from gaiaphase.ingestion.ingest import ingest
from gaiaphase.settings import Cuts, Settings
from gaiaphase.sky.cone import Cone
from gaiaphase.tables.reading import read_tables
from gaiaphase.tables.record import record_entries
from gaiaphase.tables.stars import apply_cuts
from tests.catalog.hats_support import random_stars, read_all, serve, write_foreign

STARS = random_stars(6000)
PASSING = STARS.take(
    STARS.to_pandas()
    .query("abs(pmra) < 5 and abs(pmdec) < 5 and parallax < 3 * parallax_error")
    .index.to_numpy()
)


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    """Limits at which a few thousand stars take every path that a full sky does."""
    monkeypatch.setattr(spill, "SPILL_ROWS", 700)
    monkeypatch.setattr(partitioning, "PARTITION_ROWS", 1000)
    monkeypatch.setattr(driver, "ID_TASK_ROWS", 900)
    monkeypatch.setattr(sources, "TASK_SOURCES", 1)


@pytest.fixture
def bulk(tmp_path):
    """Four overlapping files, as ESA's folders have them."""
    folder = tmp_path / "bulk"
    folder.mkdir()
    for number in range(4):
        with gzip.open(folder / f"GaiaSource_{number}.csv.gz", "wb", compresslevel=1) as stream:
            pacsv.write_csv(STARS[1500 * number : 1500 * number + 1600], stream)
    (folder / "_citation.txt").write_text("Please cite.")
    (folder / "MD5SUM.txt").write_text("".join(f"0 GaiaSource_{n}.csv.gz\n" for n in range(4)))
    return folder


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def interrupt(inputs, out, what, after):
    def progress(counted, done, _):
        if (counted, done) == (what, after):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ingest(inputs, out, progress=progress)


def as_tables(sources):
    with warnings.catch_warnings(action="ignore", category=GaiaphaseWarning):
        return apply_cuts(read_tables(sources, columns={}).stars, Cuts())[0]


def test_folder_of_bulk_files(bulk, out):
    summary = ingest(bulk, out, settings={"release": "dr2"})
    assert read_all(out).equals(PASSING)
    twice = pa.concat_tables(STARS[n : n + 100] for n in (1500, 3000, 4500))
    assert summary.repeated == np.isin(twice["source_id"], PASSING["source_id"]).sum() > 0
    assert summary.incomplete == STARS["parallax"].null_count + twice["parallax"].null_count
    assert (summary.rows_read, summary.stars) == (6300, len(PASSING))
    assert summary.incomplete + summary.motion + summary.parallax + summary.repeated == 6300 - len(
        PASSING
    )
    catalog = open_catalog(out, columns={})
    assert (catalog.cuts, catalog.release) == (Cuts(), "dr2")
    assert not list(out.rglob("*.arrow"))
    assert ingest(bulk, out, settings={"release": "dr2"}) == summary
    assert open_catalog(out, columns={}) == catalog


@pytest.mark.filterwarnings("ignore::gaiaphase.errors.GaiaphaseWarning")
def test_real_tables(shared, out):
    names = ["dwarf_draco_dr2.vot", "paceli_tuc2_dr2.fits", "fmt_bulk_dr2_excerpt.csv"]
    files = [shared / "gaia" / name for name in names]
    ingest(files, out)
    assert read_all(out).equals(as_tables(files))


def test_partitions_follow_the_density_and_the_footprint(out):
    clump = random_stars(9000, seed=1, ra=(100, 100.4), dec=(10, 10.4))
    ingest([STARS, clump], out)
    partitions = open_catalog(out, columns={}).partitions
    assert max(partition.rows for partition in partitions) <= 1000
    assert min(p.order for p in partitions) == 0 < 8 <= max(p.order for p in partitions)
    assert read_all(out).equals(as_tables([STARS, clump]))
    ingest(clump[:500].to_pandas(), out.with_name("field"))
    assert {p.order for p in open_catalog(out.with_name("field"), columns={}).partitions} == {5}


def test_copies_on_both_sides_of_a_border(out):
    first = random_stars(400, ra=(0, 1e-7), dec=(50, 80))
    second = first.set_column(1, "ra", [np.full(400, 360 - 1e-7)])
    inputs = [first[:300], second[100:].drop_columns("in_qso_candidates"), random_stars(900, 1)]
    summary = ingest(inputs, out)
    assert read_all(out).equals(as_tables(inputs))
    assert summary.repeated == len(as_tables([first[100:300]])) > 50


def test_row_numbers_as_ids(out):
    tables = [PASSING[start : start + 1200] for start in (0, 1200)]
    inputs = [table.set_column(0, "source_id", [np.arange(1200)]) for table in tables]
    with pytest.warns(GaiaphaseWarning, match="1,200 source ids stand for several stars"):
        assert ingest(inputs, out).stars == 2400
    assert read_all(out).equals(as_tables(inputs))


@pytest.mark.parametrize(
    ("what", "after", "resumed_at"),
    [
        ("files read", 2, (2, 0)),
        ("id ranges checked", 1, (4, 0)),
        ("partitions written", 5, (4, 5)),
    ],
)
def test_resume_repeats_no_finished_work(bulk, out, what, after, resumed_at):
    interrupt(bulk, out, what, after)
    with pytest.raises(InputError, match="unfinished"):
        open_catalog(out, columns={})
    first = {}
    summary = ingest(bulk, out, progress=lambda counted, done, _: first.setdefault(counted, done))
    assert (first["files read"], first["partitions written"]) == resumed_at
    assert summary == ingest(bulk, out.with_name("undisturbed"))
    assert read_all(out).equals(PASSING)


def test_resume_after_sigkill(bulk, out):
    code = (
        "import os, sys; from gaiaphase.pipeline.ingest import ingest;"
        "stop = lambda *at: at[:2] == ('partitions written', 3) and os.kill(os.getpid(), 9);"
        "ingest(*sys.argv[1:], progress=stop)"
    )
    assert subprocess.run([sys.executable, "-c", code, bulk, out]).returncode == -signal.SIGKILL
    ingest(bulk, out)
    assert read_all(out).equals(PASSING)


@pytest.mark.parametrize("finished", [False, True])
def test_other_settings_or_inputs_are_refused_by_name(bulk, out, finished):
    ingest(bulk, out) if finished else interrupt(bulk, out, "files read", 4)
    files = sorted(bulk.glob("*.gz"))
    with pytest.raises(InputError, match=r"cuts\.max_pm was 5\.0 and is now 4\.0"):
        ingest(bulk, out, settings={"cuts": {"max_pm": 4}})
    with pytest.raises(InputError, match=r"GaiaSource_0\.csv\.gz is no longer an input"):
        ingest(files[1:], out)
    with pytest.raises(InputError, match="in memory .* is a new input"):  # noqa: RUF043
        ingest([bulk, STARS], out)
    ingest(files[::-1], out, settings={"filter": {"bins": 64}})
    files[2].write_bytes(files[1].read_bytes())
    with pytest.raises(InputError, match=r"GaiaSource_2\.csv\.gz has changed"):
        ingest(bulk, out)
    assert read_all(out).equals(PASSING)


@pytest.mark.parametrize("repair", [True, False])
def test_a_damaged_file_can_be_repaired_or_left_out(bulk, out, repair):
    *good, bad = sorted(bulk.glob("*.gz"))
    original = bad.read_bytes()
    bad.write_bytes(original[:9000])
    with pytest.raises(InputError, match=bad.name):
        ingest(bulk, out)
    bad.write_bytes(original)
    inputs, done = [*good, bad] if repair else good, []
    ingest(inputs, out, progress=lambda *at: done.append(at[1]))
    assert done[0] == 3
    assert read_all(out).equals(as_tables(inputs))


def test_a_failed_start_leaves_the_folder_usable(tmp_path, out):
    pq.write_table(STARS.rename_columns({"pmra": "east"}), path := tmp_path / "stars.parquet")
    with pytest.raises(InputError, match="lacks the required column pmra"):
        ingest(path, out)
    mapped = Settings(columns={"pmra": "east"})
    with pytest.raises(InputError, match="no star is left of 6,000 rows"):
        ingest(path, out, settings=mapped.updated({"cuts.max_pm": 1e-9}))
    ingest(path, out, settings=mapped)
    assert read_all(out).equals(PASSING)


def test_a_full_disk_is_reported_and_resumed(bulk, out):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(GaiaphaseError, match="cannot be written: File too large"):
            ingest(bulk, out)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    ingest(bulk, out)
    assert read_all(out).equals(PASSING)


@pytest.mark.parametrize("name", ["thesis.tex", "ingest.json", "hats.properties"])
def test_a_folder_of_someone_else_is_left_alone(out, name):
    (out / "dataset").mkdir(parents=True)
    (out / name).write_text("{}")
    with pytest.raises(InputError, match="choose a new or empty folder"):
        ingest(STARS, out)
    assert (out / name).read_text() == "{}"
    assert {path.name for path in out.glob("[!.]*")} == {name, "dataset"}


def test_two_ingests_cannot_share_a_folder(out):
    with Folder(out, "", "").claim(), pytest.raises(InputError, match="another gaiaph"):
        ingest(STARS, out)


def test_bad_inputs_create_nothing(tmp_path, out):
    for inputs, cause in (
        (tmp_path / "absent.csv", "absent.csv: cannot be read"),
        (tmp_path, "no table files"),
        ([], "nothing to ingest"),
    ):
        with pytest.raises(InputError, match=cause):
            ingest(inputs, out)
    assert not out.exists()


def test_too_many_rows_in_one_place(out):
    with (
        pytest.warns(GaiaphaseWarning, match="share their position"),
        pytest.raises(InputError, match=r"within 13 arcsec of RA 10\.00"),
    ):
        ingest(random_stars(3000, ra=(10.002, 10.002), dec=(5, 5)), out)


def test_an_incomplete_download_is_pointed_out(bulk, out):
    (bulk / "GaiaSource_1.csv.gz").rename(bulk / "GaiaSource_1.csv.gz.part")
    with pytest.warns(GaiaphaseWarning) as caught:
        ingest(bulk, out)
    left_out, absent = (str(entry.message) for entry in caught)
    assert "left out, such as GaiaSource_1.csv.gz.part" in left_out
    assert "holes, such as GaiaSource_1.csv.gz" in absent


def test_the_record_of_a_fetched_table_is_kept_and_obeyed(tmp_path, out):
    entries = record_entries(Cone(10, 20, 1.5), Cuts(max_pm=4), "edr3", len(STARS))
    table = STARS.replace_schema_metadata({key: str(value) for key, value in entries.items()})
    pq.write_table(table, path := tmp_path / "field.parquet")
    tight = Settings(cuts=Cuts(max_pm=4))
    with pytest.raises(InputError, match=r"field\.parquet: was cut at cuts\.max_pm = 4"):
        ingest(path, out)
    with pytest.raises(InputError, match="is of edr3"):
        ingest(path, out, settings=tight.updated({"release": "dr2"}))
    ingest(path, out, settings=tight)
    with pytest.raises(InputError, match=r"was cut at cuts\.max_pm = 4"):
        ingest(out, tmp_path / "again")
    ingest(out, tmp_path / "again", settings=tight)
    catalog = open_catalog(tmp_path / "again", columns={})
    assert (catalog.cones, catalog.release) == ((Cone(10, 20, 1.5),), "edr3")
    pq.write_table(table[:900], path)
    ingest(path, tmp_path / "edited", settings=tight)
    assert open_catalog(tmp_path / "edited", columns={}).cones == ()


def test_command_on_a_cluster_with_a_remote_catalogue(cli, tmp_path, out, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    write_foreign(tmp_path / "site", pa.concat_tables([STARS, PASSING[:7]]), folders=True)
    pq.write_table(PASSING[:30].drop_columns("source_id"), tmp_path / "no_ids.parquet")
    with serve(tmp_path / "site") as server:
        result = cli("ingest", server.url, "no_ids.parquet", "--out", "out", "--workers", 1)
    assert result.returncode == 0, result.stderr
    assert "37 repeat another row" in result.stdout
    assert result.stderr.count("has no source_id column") == 1
    assert read_all(out).equals(PASSING)

    result = cli("ingest", "no_ids.parquet", "--out", "site")
    assert (result.returncode, "Traceback" in result.stderr) == (2, False)


@pytest.mark.parametrize(("release", "threshold"), [("dr2", 9), ("edr3", 10), ("dr3", 10)])
def test_the_configuration_of_each_release(release, threshold):
    settings = Settings.load(Path(__file__).parents[2] / "catalogs" / f"{release}.toml")
    assert (settings.release, settings.detection.peak_threshold) == (release, threshold)


def test_files_and_tables_in_memory_count_towards_one_total(tmp_path, out):
    pq.write_table(PASSING[:30], path := tmp_path / "stars.parquet")
    counted = []
    ingest([path, PASSING[30:60]], out, progress=lambda *state: counted.append(state))
    assert [state[1:] for state in counted if state[0] == "files read"] == [(0, 2), (1, 2), (2, 2)]
