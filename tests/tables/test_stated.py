"""The release that a table states, and two releases in one input."""

import json
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io.votable import from_table
from astropy.io.votable.tree import Info, Param
from astropy.table import Table

import gaiaphase
from gaiaphase import GaiaphaseWarning, InputError
from gaiaphase.tables.reading import read_tables, table_record
from gaiaphase.tables.repeats import drop_repeats
from gaiaphase.tables.stars import floats

CENTRE = {"ra": 150, "dec": 30, "method": "paper"}
STARS = gaiaphase.draw_field(150, 30, 400, np.random.default_rng(0))


def saved(path, **columns):
    table = Table(STARS.to_pydict())
    for name, value in columns.items():
        table[name] = np.resize(value, len(table))
    table.write(path, format="votable" if path.suffix == ".vot" else None)
    return path


@pytest.mark.parametrize("suffix", ["csv", "fits", "parquet", "vot"])
@pytest.mark.parametrize(
    ("columns", "release"),
    [
        ({}, None),
        ({"ref_epoch": 2015.5}, "dr2"),
        ({"REF_EPOCH": 2016}, "dr3"),
        ({"ref_epoch": 2017.5}, "dr4"),
        ({"ref_epoch": 2000.0}, None),
        ({"DESIGNATION": "Gaia DR4 4295806720"}, "dr4"),
        ({"designation": "Gaia EDR3 4295806720", "ref_epoch": 2016.0}, "edr3"),
        ({"designation": "J100000.00+300000.0"}, None),
        ({"comment": "Gaia DR2 4295806720"}, None),
    ],
)
def test_rows_state_the_release(tmp_path, suffix, columns, release):
    assert table_record(saved(tmp_path / f"stars.{suffix}", **columns)).release == release


@pytest.mark.parametrize(
    ("query", "declared", "release"),
    [
        ("SELECT * FROM gaiadr4.gaia_source", None, "dr4"),
        ("SELECT * FROM gaiadr2.gaia_source JOIN gaiadr3.gaia_source USING (x)", None, None),
        ("SELECT * FROM mine", "Gaia DR2", "dr2"),
    ],
)
def test_a_header_states_the_release(tmp_path, query, declared, release):
    file = from_table(Table(STARS.to_pydict()))
    file.resources[0].infos.append(Info(name="QUERY", value=query))
    if declared:
        text = {"datatype": "char", "arraysize": "*"}
        file.resources[0].params.append(Param(file, name="RELEASE", value=declared, **text))
    file.to_xml(str(tmp_path / "stars.vot"))
    assert table_record(tmp_path / "stars.vot").release == release


def test_tables_in_memory_state_it_too():
    table = Table(STARS.to_pydict(), meta={"RELEASE": "Gaia DR4"})
    frame = STARS.to_pandas().assign(ref_epoch=2015.5)
    assert [table_record(each).release for each in (table, frame)] == ["dr4", "dr2"]


def test_statements_that_disagree_leave_it_unknown(tmp_path):
    with pytest.warns(GaiaphaseWarning, match="stars.csv: .* dr2 and dr4"):
        assert not table_record(saved(tmp_path / "stars.csv", ref_epoch=[2015.5, 2017.5])).release


def test_a_setting_or_another_table_must_agree_in_astrometry(tmp_path):
    early = saved(tmp_path / "early.csv", designation="Gaia EDR3 4295806720")
    fourth, plain = saved(tmp_path / "fourth.csv", ref_epoch=2017.5), saved(tmp_path / "plain.csv")
    assert gaiaphase.search(early, **CENTRE, settings={"release": "dr3"}).release == "dr3"
    assert gaiaphase.search([plain, fourth], **CENTRE).release == "dr4"
    with pytest.raises(InputError, match=r"fourth\.csv: is of dr4, but the setting release is dr3"):
        gaiaphase.search([plain, fourth], **CENTRE, settings={"release": "dr3"})
    with pytest.raises(InputError, match=r"early\.csv is edr3 and .*fourth\.csv is dr4"):
        gaiaphase.search([early, fourth], **CENTRE)


@pytest.mark.parametrize("packed", [False, True], ids=["folder", "zip"])
def test_the_tables_of_a_folder_or_an_archive_must_agree_too(tmp_path, packed):
    (folder := tmp_path / "parts").mkdir()

    def with_part(name, epoch):
        saved(folder / f"{name}.parquet", ref_epoch=epoch)
        return shutil.make_archive(tmp_path / name, "zip", folder) if packed else folder

    with_part("a", 2017.5)
    assert table_record(with_part("b", 2017.5)).release == "dr4"
    with pytest.raises(InputError, match=r"c\.parquet is dr2"):
        table_record(with_part("c", 2015.5))


def test_a_run_from_before_releases_were_recognised_stays_finished(tmp_path):
    first = gaiaphase.search(saved(path := tmp_path / "stars.csv"), tmp_path / "run", **CENTRE)
    record = json.loads((first.path / "run.json").read_text())
    del record["settings"]["likelihood"]["scales"]
    (first.path / "run.json").write_text(json.dumps(record))
    path.unlink()
    assert gaiaphase.search(saved(path, ref_epoch=2015.5), first.path, **CENTRE).complete


def remeasured(stars, decimals=12):
    """As an earlier release might have them: a few mas away, and half as precise."""
    rng, columns = np.random.default_rng(1), stars.to_pydict()
    for name, spread in {"ra": 2e-6, "dec": 2e-6, "pmra": 0.5, "pmdec": 0.5}.items():
        columns[name] = rng.normal(columns[name], spread).round(decimals)
    columns["parallax_error"] = 2 * floats(stars, "parallax_error")
    columns["source_id"] = stars["source_id"].to_numpy() + 7
    return pa.table(columns, stars.schema)


@pytest.mark.filterwarnings("ignore:.*no source_id")
@pytest.mark.parametrize("decimals", [5, 12])
@pytest.mark.parametrize("without", [[], ["source_id"]])
def test_two_releases_of_the_same_stars_keep_the_better_one(decimals, without):
    other = remeasured(STARS[:100], decimals).drop_columns(without)
    with pytest.warns(GaiaphaseWarning, match="100 stars occur twice"):
        both = read_tables([other, STARS], columns={})
    assert both.stars.equals(read_tables([STARS], columns={}).stars) and both.repeated == 100


def test_ingest_notices_two_releases(tmp_path):
    for name, table in {"a": STARS, "b": remeasured(STARS)}.items():
        pq.write_table(table, tmp_path / f"{name}.parquet")
    with pytest.warns(GaiaphaseWarning, match="stars occur twice"):
        assert gaiaphase.ingest(sorted(tmp_path.iterdir()), tmp_path / "sky").stars == len(STARS)


@pytest.mark.parametrize("decimals", [3, 12])
def test_crowding_and_rounding_are_no_second_release(decimals):
    stars = gaiaphase.draw_field(150, 30, 20_000, np.random.default_rng(0))
    columns = stars.to_pydict()
    for name in ("ra", "dec"):
        columns[name] = (CENTRE[name] + (floats(stars, name) - CENTRE[name]) / 100).round(decimals)
    assert drop_repeats(pa.table(columns, stars.schema))[1] == 0
