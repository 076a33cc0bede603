"""Our catalogues in hats and lsdb, and those of lsdb and hats-import in our reader."""

import dask
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gaiaphase.catalog.hats_read import open_catalog
from gaiaphase.ingestion.ingest import ingest
from gaiaphase.settings import Cuts
from gaiaphase.sky.projection import separation
from gaiaphase.tables.stars import floats
from tests.catalog.hats_support import random_stars, read_all

# Deprecated features of pandas that lsdb uses.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The 'mode.chained_assignment' option", "ignore:The inplace keyword in"
)

STARS = random_stars(3000, ra=(0, 60), dec=(-20, 20))


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def test_ours_is_valid_and_computes_in_lsdb(tmp_path):
    import lsdb
    from hats.io.validation import is_valid_catalog

    summary = ingest(STARS, tmp_path / "ours")
    ours = read_all(tmp_path / "ours")
    assert is_valid_catalog(tmp_path / "ours", strict=True)
    catalog = lsdb.open_catalog(tmp_path / "ours")
    assert len(catalog) == summary.stars
    frame = catalog.compute()
    assert frame.index.is_monotonic_increasing
    assert pa.Table.from_pandas(frame, preserve_index=False).sort_by("source_id").equals(ours)

    cone = catalog.cone_search(30, 0, 10 * 3600)
    inside = ours.filter(separation(floats(ours, "ra"), floats(ours, "dec"), 30, 0) < 10)
    assert sorted(cone.compute()["source_id"]) == inside["source_id"].to_pylist()
    cone.write_catalog(tmp_path / "cone", progress_bar=False)
    assert read_all(tmp_path / "cone").equals(inside)
    assert open_catalog(tmp_path / "cone", columns={}).cuts == Cuts()


@pytest.mark.parametrize("suffix", [".parquet", "/"])
def test_written_by_lsdb(tmp_path, suffix):
    import lsdb

    frame = STARS.to_pandas(types_mapper=pd.ArrowDtype)
    catalog = lsdb.from_dataframe(frame, partition_rows=600, highest_order=3, margin_threshold=600)
    catalog.write_catalog(tmp_path / "theirs", progress_bar=False, npix_suffix=suffix)
    assert (tmp_path / "theirs/collection.properties").exists()
    assert read_all(tmp_path / "theirs").equals(STARS)


def test_written_by_hats_import(tmp_path):
    from distributed import Client
    from hats_import import ImportArguments, pipeline_with_client

    pq.write_table(STARS, tmp_path / "stars.parquet")
    arguments = ImportArguments(
        output_artifact_name="theirs",
        output_path=tmp_path,
        input_file_list=[tmp_path / "stars.parquet"],
        file_reader="parquet",
        highest_healpix_order=3,
        pixel_threshold=600,
        progress_bar=False,
    )
    with Client(
        processes=False,
        protocol="tcp://",
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as client:
        pipeline_with_client(arguments, client)
    partitions = open_catalog(tmp_path / "theirs", columns={}).partitions
    assert len({partition.order for partition in partitions}) > 1
    assert sum(partition.rows for partition in partitions) == len(STARS)
    assert read_all(tmp_path / "theirs").equals(STARS)
