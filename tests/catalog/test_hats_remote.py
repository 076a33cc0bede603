"""Catalogues behind real HTTP, on loopback servers that fail, stall and truncate."""

import os
from collections import Counter
from itertools import count

import numpy as np
import pytest

from gaiaphase.catalog import storage
from gaiaphase.catalog.hats_partition import iter_partition
from gaiaphase.catalog.hats_read import open_catalog
from gaiaphase.errors import GaiaphaseError, InputError
from gaiaphase.settings import Cuts
from tests.catalog.hats_support import (
    random_stars,
    read_all,
    serve,
    write_catalog,
    write_collection,
    write_foreign,
)

STARS = random_stars(12_000, ra=(40, 140), dec=(50, 60))


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(storage, "FIRST_PAUSE", 0.001)
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    root = tmp_path_factory.mktemp("site")
    write_catalog(root / "ours", STARS, cuts=Cuts())
    write_foreign(root / "set/main", STARS, folders=True)
    write_collection(root / "set", "main")
    write_foreign(root / "unlisted", STARS, folders=True, metadata=False)
    return root


@pytest.mark.parametrize(("ranges", "absent"), [(True, 404), (False, 403), ("no suffix", 404)])
def test_reading_needs_no_listing(site, ranges, absent):
    with serve(site, ranges=ranges, absent=absent) as server:
        for name in ("ours", "set/"):
            assert read_all(f"{server.url}/{name}").equals(STARS)
            remote, local = (open_catalog(f"{at}/{name}", columns={}) for at in (server.url, site))
            assert (remote.fingerprint, remote.cuts) == (local.fingerprint, local.cuts)
        assert not any(path.is_dir() for path in server.asked)


def test_only_the_needed_columns_are_fetched(tmp_path):
    wide, rng = STARS, np.random.default_rng(0)
    for number in range(60):
        wide = wide.add_column(number // 8, f"other_{number}", [rng.random(len(wide))])
    with serve(write_foreign(tmp_path, wide)) as server:
        partition = open_catalog(server.url, columns={}).partitions[0]
        server.sent = 0
        assert sum(map(len, iter_partition(partition))) == partition.rows
        assert server.sent <= partition.size + storage.TAIL_BYTES
    assert server.sent < 0.2 * (tmp_path / "dataset/Norder=0/Dir=0/Npix=0.parquet").stat().st_size


@pytest.mark.parametrize(
    ("fault", "ranges"),
    [(503, True), (429, True), ("truncate", True), ("truncate", False), ("shift", True)],
)
def test_two_failures_in_three_requests_change_nothing(site, fault, ranges):
    requests = count(1)
    with serve(site, ranges=ranges) as server:
        server.fault = lambda _: fault if next(requests) % 3 else None
        assert read_all(f"{server.url}/ours").equals(STARS)


def test_a_stalled_request_is_repeated(site, monkeypatch):
    monkeypatch.setenv("GAIAPHASE_TIMEOUT", "0.3")
    seen = Counter()

    def fault(path):
        seen[path.name] += 1
        stalls = (path.name, seen[path.name]) in {("hats.properties", 1), ("Npix=0.parquet", 2)}
        return "stall" if stalls else None

    with serve(site) as server:
        server.fault = fault
        assert read_all(f"{server.url}/ours").equals(STARS)
    assert seen["hats.properties"] >= 2


@pytest.mark.parametrize("name", ["hats.properties", "_metadata", "Npix=1.parquet"])
def test_a_failing_server_is_not_taken_for_a_missing_file(site, name):
    with serve(site) as server:
        server.fault = lambda path: 500 if path.name == name else None
        with pytest.raises(GaiaphaseError, match=f"{name}: .*6 attempts: HTTP 500") as caught:
            read_all(f"{server.url}/ours")
    assert not isinstance(caught.value, InputError)


def test_a_server_that_fails_in_the_middle_of_a_file(site):
    with serve(site) as server:
        partition = open_catalog(f"{server.url}/ours", columns={}).partitions[0]
        requests = count()
        server.fault = lambda _: "truncate" if next(requests) > 1 else None
        with pytest.raises(GaiaphaseError, match=r"Npix=0\.parquet: cannot be fetched"):
            list(iter_partition(partition))


def test_refusals(site, monkeypatch):
    with serve(site) as server:
        with pytest.raises(InputError, match="is not a HATS catalogue"):
            read_all(f"{server.url}/nothing")
        with pytest.raises(InputError, match="HTTP cannot list"):
            read_all(f"{server.url}/unlisted")
        with pytest.raises(InputError, match="only folders and http"):
            read_all(server.url.replace("http", "ftp"))
        server.fault = lambda path: 404 if path.name == "Npix=1.parquet" else None
        with pytest.raises(InputError, match=r"Npix=1\.parquet: is missing"):
            read_all(f"{server.url}/ours")
        server.fault = lambda _: 403
        with pytest.raises(InputError, match="HTTP 403"):
            read_all(f"{server.url}/ours")
        monkeypatch.setenv("GAIAPHASE_TIMEOUT", "soon")
        with pytest.raises(InputError, match="GAIAPHASE_TIMEOUT"):
            read_all(f"{server.url}/ours")


def test_s3_on_a_loopback_endpoint(site, monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, "dummy")
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
        monkeypatch.setenv(name, str(site / "absent"))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    with serve(site) as server:
        monkeypatch.setenv("AWS_ENDPOINT_URL", server.url)
        for bucket in ("ours", "set", "unlisted"):
            assert read_all(f"s3://{bucket}").equals(STARS)
        assert not storage._s3().anon
        monkeypatch.delenv("AWS_ACCESS_KEY_ID")
        assert storage._s3().anon
