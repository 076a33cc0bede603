"""The kinds of the targets, against catalogued objects and the real members of streams."""

import hashlib
from collections import Counter

import numpy as np
import pytest
from astropy.table import Table
from cdshealpix import to_ring

from gaiaphase.lists.kinds import by_size
from gaiaphase.lists.observed import Observed
from gaiaphase.lists.recognition import is_known
from gaiaphase.references.downloads import EXTRAS, References
from gaiaphase.references.dust_map import DUST_MAP, coarse_reddening
from gaiaphase.references.tracks import REPOSITORY, read_tracks
from gaiaphase.sky.healpix import pixel_centres
from tests.support import known_objects as oracle


@pytest.fixture(scope="module")
def tracks(unpublished):
    return read_tracks(References(unpublished / "streams"))


def test_sizes_tell_the_catalogued_dwarfs_from_the_clusters(shared):
    for kind, rows in oracle.sized(shared / "reference").items():
        called = Counter(by_size(rows))
        assert called[kind] > 0.9 * len(rows) and set(called) == {kind, "dwarf or cluster"}


def test_few_random_dwarfs_are_lost(unpublished, tracks):
    dwarfs = oracle.random_dwarfs(3000, seed=1)
    assert np.mean([name is not None for name in oracle.debris_of(dwarfs, tracks)]) < 0.03
    assert is_known(Observed.of(dwarfs), oracle.known_objects(unpublished)).mean() < 0.03


@pytest.mark.parametrize("file", ["c_12", "indus", "orphan_chenab", "phoenix"])
def test_knots_of_real_streams_are_named(unpublished, tracks, file):
    names = oracle.debris_of(oracle.clumps(unpublished / "streams" / f"{file}.fits"), tracks)
    assert set(names) <= {None, *oracle.STREAMS[file]} and names.count(None) < 0.1 * len(names)


def test_the_clouds_claim_their_clusters_and_not_their_satellites(shared):
    rows = oracle.lvdb(shared / "reference", "dwarf_mw", "gc_dwarf_hosted")
    owner = dict(zip(rows["name"].to_pylist(), oracle.debris_of(rows, []), strict=True))
    assert owner["NGC 1841"] == owner["Reticulum"] == "LMC" and owner["Lindsay 1"] == "SMC"
    assert owner["Lindsay 114"] == "Magellanic Bridge"
    for name in ("Carina II", "Carina III", "Hydrus I", "Pictor II", "Reticulum II", "Tucana II"):
        assert owner[name] is None, name


def test_the_pinned_maps_and_the_order_of_the_dust(unpublished):
    folder, pixels = unpublished / "maps", np.arange(12 * 64**2)
    for name in EXTRAS.keys() - {REPOSITORY}:
        assert hashlib.sha256((folder / name).read_bytes()).hexdigest() == EXTRAS[name][1]
    expected = np.array(Table.read(folder / DUST_MAP)["I"])[to_ring(pixels.astype("u8"), 6)]
    assert (coarse_reddening(*pixel_centres(6, pixels), References(folder)) == expected).all()
