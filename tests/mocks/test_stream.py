"""Mock streams, against Astropy's frames, and planted in a synthetic sky."""

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

import gaiaphase
from gaiaphase import InputError, Stream, draw_stream

PATCH = {"ra": 20, "dec": 70, "radius": 1.5, "min_density": 300, "max_density": 300}


def test_a_stream_lies_and_moves_as_asked_in_its_own_frame():
    stream = Stream(350, 75, 200, 0.2, 40, 10, 60, pmra=2, pmdec=-1, pmra_gradient=0.05)
    stars = draw_stream(stream, np.random.default_rng(0)).to_pandas()
    motion = {"pm_ra_cosdec": stars["pmra"].values, "pm_dec": stars["pmdec"].values}
    motion = {name: values * u.mas / u.yr for name, values in motion.items()}
    frame = SkyCoord(350 * u.deg, 75 * u.deg).skyoffset_frame(rotation=(60 - 90) * u.deg)
    own = SkyCoord(stars["ra"].values * u.deg, stars["dec"].values * u.deg, **motion)
    own = own.transform_to(frame)
    assert len(stars) == pytest.approx(8000, rel=0.04)
    assert (own.lat.deg.mean(), own.lat.deg.std()) == pytest.approx((0, 0.2), abs=0.01)
    assert np.ptp(own.lon.deg) == pytest.approx(40, abs=0.1)
    sin, cos = np.sin(np.radians(60)), np.cos(np.radians(60))
    along = np.polyfit(own.lon.deg, own.pm_lon_coslat.value, 1)
    across = np.polyfit(own.lon.deg, own.pm_lat.value, 1)
    assert along == pytest.approx([0.05 * sin, 2 * sin - cos], abs=0.02)
    assert across == pytest.approx([-0.05 * cos, -sin - 2 * cos], abs=0.02)


def test_planted_streams_have_a_truth_and_leave_the_other_stars_as_they_were(cli, tmp_path):
    gaiaphase.simulate(tmp_path / "plain", **PATCH, dwarfs=1)
    gaiaphase.simulate(tmp_path / "sky", **PATCH, dwarfs=1, streams=2)
    plain, stars = (pd.read_parquet(tmp_path / name / "dataset") for name in ("plain", "sky"))
    truth = Table.read(tmp_path / "sky" / "truth_streams.ecsv")
    members = pd.read_parquet(tmp_path / "sky" / "truth_stream_members.parquet")
    assert list(np.bincount(members["stream_id"])) == list(truth["n_observed"])
    assert set(stars["source_id"]) - set(plain["source_id"]) == set(members["source_id"]) != set()
    assert len(gaiaphase.read_truth(tmp_path / "sky")[1]) == len(
        gaiaphase.read_truth(tmp_path / "plain")[1]
    )

    options = [
        word for name, value in PATCH.items() for word in (f"--{name.replace('_', '-')}", value)
    ]
    done = cli("simulate", "--out", "plain", *options, "--plant-streams", "sky/truth_streams.ecsv")
    assert done.returncode == 0 and "truth_streams.ecsv" in done.stdout
    again = Table.read(tmp_path / "plain" / "truth_streams.ecsv")
    assert list(again["n_observed"]) == list(truth["n_observed"])
    gaiaphase.simulate(tmp_path / "plain", **PATCH)
    assert not list((tmp_path / "plain").glob("truth_stream*"))


def test_bad_streams_are_named(tmp_path):
    with pytest.raises(InputError, match="width: must be"):
        Stream(0, 0, 25, -1, 10, 20)
    with pytest.raises(InputError, match="at most 5,000,000"):
        Stream(0, 0, 100_000, 1, 300, 20)
    with pytest.raises(InputError, match="item 0 is a dict"):
        gaiaphase.simulate(tmp_path, **PATCH, streams=[{}])
