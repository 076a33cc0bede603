"""What the tests of fetching share: a service to ask, and the stars that it should give."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy.coordinates import SkyCoord

from gaiaphase.catalog import archive, tap
from gaiaphase.references.downloads import CACHE_VARIABLE
from tests.catalog.tap_server import BIAS, TapServer


@pytest.fixture
def start_server(monkeypatch, tmp_path_factory):
    """Starts a service with some stars, which then stands in for ESA's."""
    servers = []

    def start(stars, release="dr3", **attributes):
        servers.append(server := TapServer(stars, [release]))
        vars(server).update(attributes)
        monkeypatch.setattr(archive, "ARCHIVE_URL", server.url)
        return server

    monkeypatch.setenv(CACHE_VARIABLE, str(tmp_path_factory.mktemp("cache")))
    monkeypatch.setattr(archive, "ARCHIVE_URL", "http://127.0.0.1:0")
    monkeypatch.setattr(tap, "FIRST_PAUSE", 0.002)
    yield start
    for server in servers:
        server.close()


def expected(stars, ra=0, dec=0, radius=180, min_latitude=0):
    if BIAS in stars:
        stars = stars.assign(parallax=stars.parallax - stars[BIAS].fillna(0)).drop(columns=BIAS)
    sky = SkyCoord(stars.ra.to_numpy(), stars.dec.to_numpy(), unit="deg")
    inside = sky.separation(SkyCoord(ra, dec, unit="deg")).deg <= radius
    inside &= np.abs(sky.galactic.b.deg) >= min_latitude
    slow = (stars.pmra.abs() < 5) & (stars.pmdec.abs() < 5)
    return stars[inside & slow & (stars.parallax < 3 * stars.parallax_error)]


def stored(root):
    frame = pd.concat(map(pd.read_parquet, root.glob("dataset/*/*/*.parquet")))
    frame = frame.drop(columns="_healpix_29").sort_values("source_id")
    return pa.Table.from_pandas(frame, preserve_index=False)


def downloads(server):
    return [query for query in server.queries if "g.pmdec_error" in query]
