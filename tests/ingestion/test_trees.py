"""Folder trees of Parquet files that are no HATS catalogue."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gaiaphase
from tests.catalog.hats_support import write_foreign

STARS = gaiaphase.draw_field(150, 30, 600, np.random.default_rng(0), release="dr4")


@pytest.mark.parametrize("out", ["sky", "tree/sky"])
def test_a_tree_without_properties_is_ingested_with_the_release_of_its_rows(tmp_path, out):
    stars = STARS.append_column("ref_epoch", pa.repeat(2017.5, len(STARS)))
    for number in range(3):
        folder = tmp_path / "tree" / "dataset" / f"Norder={number}" / "Dir=0"
        folder.mkdir(parents=True)
        pq.write_table(stars[200 * number :][:200], folder / f"Npix={number}.parquet")
    (tmp_path / "tree" / "partition_info.csv").write_text("Norder,Npix\n0,0\n")
    pq.write_table(stars[:3], tmp_path / "tree" / "data_thumbnail.parquet")
    for _ in range(2):
        with pytest.warns(gaiaphase.GaiaphaseWarning, match="any of its files is missing"):
            summary = gaiaphase.ingest(tmp_path / "tree", tmp_path / out)
        assert (summary.rows_read, summary.stars) == (600, 600)
    assert gaiaphase.search(tmp_path / out, ra=150, dec=30, method="paper").release == "dr4"


def test_a_foreign_catalogue_states_its_release_by_name(tmp_path):
    write_foreign(root := tmp_path / "copy", STARS)
    for path in root.glob("*properties"):
        path.write_text(re.sub("obs_collection=.*", "obs_collection=gaia_dr4", path.read_text()))
    assert gaiaphase.search(root, ra=150, dec=30, method="paper").release == "dr4"
    with pytest.raises(gaiaphase.InputError, match="is of dr4"):
        gaiaphase.ingest(root, tmp_path / "sky", settings={"release": "dr2"})


def test_ingest_says_which_columns_served(tmp_path, caplog):
    pq.write_table(STARS.rename_columns({"pmdec": "pmDE"}), tmp_path / "stars.parquet")
    with caplog.at_level("INFO", "gaiaphase"):
        gaiaphase.ingest(tmp_path / "stars.parquet", tmp_path / "sky")
    assert "Columns: pmdec = pmDE" in caplog.messages
