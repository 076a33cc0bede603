"""A cone reads only the row groups that it needs."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.coordinates import SkyCoord
from cdshealpix import lonlat_to_healpix

from gaiaphase.catalog.hats_partition import iter_near
from gaiaphase.catalog.hats_read import open_catalog
from gaiaphase.pipeline.inputs import open_input
from gaiaphase.pipeline.loading import field_at, table_of
from gaiaphase.settings import Settings
from gaiaphase.sky.cone import Cone
from tests.catalog.hats_support import random_stars, serve, write_foreign

STARS = random_stars(60_000, ra=(25, 65), dec=(30, 60))
SKY = SkyCoord(STARS["ra"].to_numpy(), STARS["dec"].to_numpy(), unit="deg")
INDEX = lonlat_to_healpix(SKY.ra, SKY.dec, 29).astype(np.int64)


def catalogue(root, index=INDEX, **options):
    """One partition in sorted row groups, as STScI's are."""
    table = STARS.append_column("_healpix_29", [index]).take(np.argsort(INDEX))
    (file,) = write_foreign(root, table, metadata=False).glob("dataset/*/*/*.parquet")
    pq.write_table(table, file, row_group_size=1000, **options)
    return file


def ids_near(root, cone):
    (partition,) = open_catalog(root, columns={}).partitions
    return {name: set(stars["source_id"].to_pylist()) for name, stars in iter_near(partition, cone)}


def test_a_field_transfers_a_small_part_of_its_partition(tmp_path):
    file = catalogue(tmp_path)
    with serve(tmp_path) as server:
        stars = table_of(field_at(open_input(server.url, Settings()), 45, 45))
    assert stars.equals(table_of(field_at(open_input(STARS, Settings()), 45, 45))) and len(stars)
    assert server.sent < 0.2 * file.stat().st_size


def test_no_star_of_a_cone_is_skipped_and_slices_keep_their_names(tmp_path):
    catalogue(tmp_path)
    everything, rng = ids_near(tmp_path, Cone(0, 0, 180)), np.random.default_rng(0)
    assert sum(map(len, everything.values())) == len(STARS)
    for cone in rng.uniform((22, 28, 0.05), (68, 62, 4), (20, 3)):
        found = ids_near(tmp_path, Cone(*cone))
        inside = SKY.separation(SkyCoord(*cone[:2], unit="deg")).deg <= cone[2]
        assert set(STARS.filter(inside)["source_id"].to_pylist()) <= set().union(*found.values())
        assert found.items() <= everything.items() and len(found) < 20


@pytest.mark.parametrize(
    "options",
    [
        {"write_statistics": False},
        {"index": INDEX + 4**29},
        {"index": pa.array(INDEX, mask=np.arange(len(INDEX)) % 9 == 0)},
    ],
    ids=["no statistics", "of another pixel", "with nulls"],
)
def test_an_index_that_cannot_be_trusted_skips_nothing(tmp_path, options):
    catalogue(tmp_path, **options)
    assert len(ids_near(tmp_path, Cone(45, 45, 1))) == 60
