"""The rehearsal tells whose stars an entry is made of."""

import numpy as np
import pyarrow as pa

from benchmarks.rehearsal_field import MAX_OWNERS, RealSky, owner_of
from benchmarks.rehearsal_objects import BACKGROUND, GLOBULAR, MAGELLANIC
from benchmarks.rehearsal_score import true_owners
from gaiaphase.sky.cone import Cone

SKY = RealSky(Cone(), 1, 300_000, "dr3", 0)
TRUTH = [{"name": each, "origin": each} for each in (BACKGROUND, MAGELLANIC, GLOBULAR)]


def ids(owner, count):
    stars = {"source_id": np.zeros(count, int), "ra": [359.9] * count, "dec": [-89.0] * count}
    return SKY.owned(pa.table(stars), owner)["source_id"].to_numpy()


def origin(*counts):
    stars = np.concatenate([ids(owner, count) for owner, count in enumerate(counts) if count])
    ones = np.ones(len(stars), int)
    members = pa.table({"entry": ones, "source_id": stars, "probability": 0.9 * ones})
    return true_owners(members, "entry", TRUTH)[1]["origin"]


def test_an_id_names_its_owner():
    for owner in (0, 1, MAX_OWNERS - 1):
        assert set(owner_of(ids(owner, 1000))) == {owner}


def test_an_object_needs_three_stars_and_a_third_of_an_entry():
    assert origin(6, 0, 4) == GLOBULAR
    assert origin(0, 6, 4) == GLOBULAR
    assert origin(1, 8, 3) == MAGELLANIC
    assert origin(9, 0, 3) == BACKGROUND
    assert origin(2, 0, 2) == BACKGROUND
