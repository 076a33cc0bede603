"""Writing and reading local catalogues."""

import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gaiaphase.catalog import hats_metadata
from gaiaphase.catalog.hats_format import CatalogRecord
from gaiaphase.catalog.hats_partition import iter_partition
from gaiaphase.catalog.hats_read import is_hats, open_catalog
from gaiaphase.catalog.hats_write import finish_catalog, write_partition
from gaiaphase.errors import GaiaphaseError, InputError
from gaiaphase.settings import Cuts, Settings
from gaiaphase.sky.healpix import overlaps
from gaiaphase.sky.projection import separation
from gaiaphase.tables.stars import floats
from tests.catalog.hats_support import (
    random_stars,
    read_all,
    write_catalog,
    write_collection,
    write_foreign,
)

STARS = random_stars(3000)
FACE_0 = {"ra": (40, 50), "dec": (40, 50)}


@pytest.fixture
def root(tmp_path):
    return write_catalog(tmp_path / "my cat é", STARS, cuts=Cuts(max_pm=4), release="dr3")


def opened(source):
    return open_catalog(source, columns={})


def test_round_trip(root, monkeypatch):
    monkeypatch.chdir(root.parent)
    catalog = opened(root.name)
    assert (catalog.cuts, catalog.release) == (Cuts(max_pm=4), "dr3")
    assert catalog.columns == tuple(STARS.column_names)
    for partition in catalog.partitions:
        file = Path(partition.location)
        assert file.is_absolute()
        assert partition.rows == pq.read_metadata(file).num_rows
        assert 0.5 * file.stat().st_size < partition.size < file.stat().st_size
        assert pickle.loads(pickle.dumps(partition)) == partition
    for source in (root, root / "hats.properties", root.as_uri()):
        assert is_hats(source)
        assert read_all(source).equals(STARS)
    assert read_all(root, {"pmra": "its name before the ingest"}).equals(STARS)


def test_is_hats_says_no_to_tables(tmp_path):
    (tmp_path / "stars.csv").touch()
    assert not any(map(is_hats, [tmp_path, tmp_path / "stars.csv", tmp_path / "absent"]))


def test_overlapping_partitions_hold_every_star_of_a_cone(tmp_path):
    catalog = opened(write_catalog(tmp_path, STARS, order=1))
    ra, dec = np.array([0.0, 180, 359.9]), np.array([90.0, -20, 0])
    orders, pixels = np.transpose([(each.order, each.pixel) for each in catalog.partitions])
    for *centre, indices in zip(ra, dec, overlaps(orders, pixels, ra, dec, 15), strict=True):
        read = pa.concat_tables(p for i in indices for p in iter_partition(catalog.partitions[i]))
        inside = STARS.filter(separation(floats(STARS, "ra"), floats(STARS, "dec"), *centre) < 15)
        assert set(inside["source_id"].to_pylist()) <= set(read["source_id"].to_pylist())
        assert len(inside) > 20
        assert len(indices) < 8


def test_slices_are_bounded_even_in_one_row_group(tmp_path):
    (partition,) = opened(write_foreign(tmp_path, random_stars(300_000, **FACE_0))).partitions
    assert pq.read_metadata(partition.location).num_row_groups == 1
    assert [len(part) for part in iter_partition(partition)] == [250_000, 50_000]


def test_workers_import_neither_hats_nor_astropy(root, tmp_path):
    foreign = write_foreign(tmp_path / "foreign", STARS)
    code = (
        "import pickle, sys; from gaiaphase.catalog import hats_partition, hats_read, hats_write;"
        "parts = pickle.load(sys.stdin.buffer);"
        "print(sum(len(s) for p in parts for s in hats_partition.iter_partition(p)),"
        "{'hats', 'astropy'} & set(sys.modules))"
    )
    data = pickle.dumps(opened(root).partitions + opened(foreign).partitions)
    result = subprocess.run([sys.executable, "-c", code], input=data, capture_output=True)
    assert result.stdout.decode().split() == ["6000", "set()"], result.stderr


def test_looser_cuts_are_refused_by_name(root):
    catalog = opened(root)
    catalog.resolve(Settings(cuts=Cuts(max_pm=4)), "it")
    catalog.resolve(Settings(cuts=Cuts(max_pm=3, parallax_sigma=2)), "it")
    with pytest.raises(InputError, match=r"cuts\.max_pm = 4"):
        catalog.resolve(Settings(cuts=Cuts()), "it")
    with pytest.raises(InputError, match=r"cuts\.parallax_sigma = 3"):
        catalog.resolve(Settings(cuts=Cuts(max_pm=4, parallax_sigma=3.5)), "it")


def test_fingerprint_follows_the_stars_and_not_the_place(tmp_path):
    first = opened(write_catalog(tmp_path / "a", STARS)).fingerprint
    assert opened((tmp_path / "a").rename(tmp_path / "b")).fingerprint == first
    assert opened(write_catalog(tmp_path / "c", STARS[::-1])).fingerprint == first
    pmra = floats(STARS, "pmra").copy()
    pmra[7] = np.nextafter(pmra[7], 9)
    changed = STARS.set_column(3, "pmra", [pmra])
    assert opened(write_catalog(tmp_path / "d", changed)).fingerprint != first


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data, _: None, "is missing"),
        (lambda data, _: b"", "damaged"),
        (lambda data, _: data[: len(data) // 2], "damaged"),
        (lambda data, _: data[:5000] + bytes([data[5000] ^ 1]) + data[5001:], "damaged"),
        (lambda _, other: other, "is not the file"),
    ],
)
def test_a_damaged_leaf_fails_alone_and_by_name(root, damage, cause):
    before = opened(root)
    path, other = (Path(partition.location) for partition in before.partitions[:2])
    original = path.read_bytes()
    data = damage(original, other.read_bytes())
    path.unlink() if data is None else path.write_bytes(data)
    catalog = opened(root)
    assert catalog == before
    with pytest.raises(InputError, match=rf"Npix=0\.parquet: .*{cause}"):
        list(iter_partition(catalog.partitions[0]))
    assert sum(map(len, iter_partition(catalog.partitions[1]))) == catalog.partitions[1].rows
    path.write_bytes(original)
    assert read_all(root).equals(STARS)


def test_unfinished_catalogue(tmp_path):
    write_partition(tmp_path, 0, 0, random_stars(10, **FACE_0))
    assert is_hats(tmp_path)
    with pytest.raises(InputError, match="unfinished"):
        opened(tmp_path)
    with pytest.raises(GaiaphaseError, match=r"Npix=1\.parquet"):
        finish_catalog(tmp_path, name="x", partitions=[(0, 0), (0, 1)], record=CatalogRecord())
    write_partition(tmp_path, 0, 1, STARS[:0])
    finish_catalog(tmp_path, name="x", partitions=[(0, 1), (0, 0)], record=CatalogRecord())
    assert [partition.rows for partition in opened(tmp_path).partitions] == [10, 0]
    assert len(read_all(tmp_path)) == 10


def test_stars_outside_their_pixel_are_not_written(tmp_path):
    with pytest.raises(InputError, match="outside this pixel"):
        write_partition(tmp_path, 0, 0, STARS)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("hats.properties", b'version":1', b'version":2', "format version 2.*upgrade"),
        ("hats.properties", b'"max_pm":4.0', b'"max_pm":', "gaiaphase_record is damaged"),
        ("hats.properties", b"dataproduct_type", b"x", "not valid HATS metadata"),
        ("partition_info.csv", b"0,11\n", b"", "lacks order 0, pixel 11"),
        ("partition_info.csv", b"0,11\n", b"0,11\n1,3\n", "overlaps"),
        ("partition_info.csv", b"0,11\n", b"0,12\n", "does not exist"),
        ("partition_info.csv", b"Norder,Npix", b"<html>", "web page"),
        ("dataset/_metadata", b"PAR1", b"", "_metadata: is not valid"),
    ],
)
def test_bad_metadata(root, name, old, new, cause):
    (root / name).write_bytes((root / name).read_bytes().replace(old, new))
    with pytest.raises(InputError, match=cause):
        opened(root)


@pytest.mark.parametrize("kind", ["margin", "index"])
def test_margins_and_indices_are_refused(tmp_path, kind):
    with pytest.raises(InputError, match=f"of type {kind}"):
        opened(write_foreign(tmp_path, STARS, kind=kind))


def test_other_column_names(tmp_path):
    renamed = STARS.rename_columns({"ra": "x", "dec": "y", "pmdec": "pmDE", "pmra": "east"})
    write_foreign(tmp_path, renamed, position=("x", "y"))
    with pytest.raises(InputError, match="lacks the required column pmra"):
        opened(tmp_path)
    assert read_all(tmp_path, {"pmra": "east"}).equals(STARS)


def test_colour_from_two_bands(tmp_path):
    table = STARS.append_column("BPmag", [np.full(3000, 19.5)])
    write_foreign(tmp_path, table.append_column("RPmag", [np.full(3000, 18.25)]))
    stars = read_all(tmp_path)
    assert opened(tmp_path).columns == tuple(stars.column_names)
    assert set(stars["bp_rp"].to_pylist()) == {1.25}


def test_partitioning_by_other_coordinates_is_noticed(tmp_path):
    other = random_stars(len(STARS), seed=1)
    table = STARS.append_column("l", other["ra"]).append_column("b", other["dec"])
    with pytest.raises(InputError, match="far outside its pixel"):
        read_all(write_foreign(tmp_path, table, position=("l", "b")))


@pytest.mark.parametrize("metadata", [True, False])
def test_collection_with_folder_partitions(tmp_path, metadata):
    main = write_foreign(tmp_path / "main", STARS, folders=True, metadata=metadata)
    write_collection(tmp_path, "main")
    assert read_all(tmp_path).equals(STARS)
    before = opened(tmp_path).fingerprint
    shutil.rmtree(main / "dataset/Norder=0/Dir=0/Npix=3")
    assert opened(tmp_path).fingerprint == before
    with pytest.raises(InputError, match=r"Npix=3.*is missing"):
        read_all(tmp_path)


def test_a_lost_file_of_a_folder_partition_is_noticed(tmp_path):
    write_foreign(tmp_path, STARS, folders=True)
    (tmp_path / "dataset/Norder=0/Dir=0/Npix=3/a.parquet").unlink()
    with pytest.raises(InputError, match=r"Npix=3/a\.parquet: is missing"):
        read_all(tmp_path)


def test_large_metadata_gives_way_to_estimates(tmp_path, monkeypatch):
    exact = opened(write_foreign(tmp_path, STARS)).partitions
    monkeypatch.setattr(hats_metadata, "CHEAP_BYTES", 100)
    for guess, truth in zip(opened(tmp_path).partitions, exact, strict=True):
        assert guess.rows == 250
        assert 0.5 < guess.size / truth.size < 2
    assert read_all(tmp_path).equals(STARS)
