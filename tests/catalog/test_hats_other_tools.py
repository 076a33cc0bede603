"""Our catalogues in hats and lsdb, and those of lsdb and hats-import in our reader."""

import dask
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.coordinates import SkyCoord

import gaiaphase
from gaiaphase.catalog import lsdb_catalogs
from gaiaphase.catalog.hats_partition import Partition
from gaiaphase.catalog.hats_read import open_catalog
from gaiaphase.ingestion.ingest import ingest
from gaiaphase.pipeline.inputs import open_input
from gaiaphase.settings import Cuts, Settings
from gaiaphase.sky.projection import separation
from gaiaphase.tables.stars import floats
from tests.catalog.hats_support import random_stars, read_all
from tests.helpers import plain_sky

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


@pytest.fixture
def field(tmp_path):
    """A clump among field stars, as a table and as a collection of DR2 that LSDB wrote."""
    import lsdb

    stars = plain_sky(30, -20, 1.5, [(30, -20, 2, 1)], density=200)
    frame = stars.to_pandas(types_mapper=pd.ArrowDtype).assign(ruwe=1.0)
    catalog = lsdb.from_dataframe(
        frame, partition_rows=1200, highest_order=5, margin_threshold=None
    )
    catalog.write_catalog(tmp_path / "sky", catalog_name="gaia_dr2", progress_bar=False)
    return frame, tmp_path / "sky"


def test_search_measure_and_ingest_take_an_lsdb_catalogue(field, tmp_path):
    import lsdb

    frame, root = field
    opened, place = lsdb.open_catalog(root), {"ra": 30, "dec": -20}
    for name, catalog, rows in (
        ("opened", opened, frame),
        ("filtered", opened.query("pmra > -1"), frame.query("pmra > -1")),
    ):
        run = gaiaphase.search(catalog, **place, method="paper")
        direct = gaiaphase.search(rows, **place, method="paper", settings={"release": "dr2"})
        assert run.release == "dr2" and len(run.members)
        assert run.arrow("members").equals(direct.arrow("members"))
        summary = ingest(catalog, tmp_path / name)
        assert summary.rows_read == len(rows) and ingest(catalog, tmp_path / name) == summary
        assert open_catalog(tmp_path / name, columns={}).release == "dr2"
    with pytest.raises(gaiaphase.InputError, match="holds a different run"):
        ingest(opened.query("pmra > -2"), tmp_path / "filtered")
    assert list(gaiaphase.measure(opened, ra=200, dec=40).table["status"]) == ["not_covered"]


def test_an_lsdb_catalogue_gives_the_rows_and_columns_that_it_shows(field, monkeypatch):
    import lsdb

    frame, root = field
    cone = SkyCoord(frame.ra.to_numpy(), frame.dec.to_numpy(), unit="deg")
    cone = cone.separation(SkyCoord(30, -20, unit="deg")).deg < 0.5
    narrow = lsdb.open_catalog(root, columns=list(frame.columns.drop("ruwe")))
    opened = open_input(narrow, Settings())
    assert "ruwe" not in opened.columns and isinstance(opened.pieces[0], Partition)
    for catalog, rows in (
        (narrow.cone_search(30, -20, 1800), cone.sum()),
        (lsdb.open_catalog(root, search_filter=lsdb.ConeSearch(30, -20, 1800)), cone.sum()),
        (lsdb.open_catalog(root, filters=[("pmra", ">", 1)]), (frame.pmra > 1).sum()),
        (lsdb.from_dataframe(frame[:50], margin_threshold=None), 50),
    ):
        assert open_input(catalog, Settings()).counts["rows"] == rows
    monkeypatch.setattr(lsdb_catalogs, "MAX_BYTES", 1000)
    with pytest.raises(gaiaphase.InputError, match="narrow it with cone_search"):
        open_input(narrow.query("pmra > 0"), Settings())
