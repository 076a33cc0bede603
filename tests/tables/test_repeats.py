import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gaiaphase.errors import GaiaphaseWarning
from gaiaphase.tables.reading import iter_table, read_tables
from gaiaphase.tables.repeats import drop_repeats
from tests.tables.samples import assert_same, sample

STARS = sample(90, ra=0.0)
(TABLE,) = iter_table(STARS, columns={})


def read(*frames):
    with pytest.warns(GaiaphaseWarning, match="negative ids"):
        return read_tables(frames, columns={})


def assert_each_star_once(loaded):
    assert sorted(loaded.stars["dec"].to_numpy()) == pytest.approx(sorted(STARS.dec), abs=1e-5)
    assert (np.diff(loaded.stars["source_id"].to_numpy()) > 0).all()
    assert loaded.repeated == loaded.rows_read - len(STARS)


@given(st.lists(st.integers(0, len(STARS) - 1), max_size=200))
def test_against_pandas(places):
    stars, repeated = drop_repeats(TABLE.take(pa.array(places, pa.int64())))
    assert_same(stars, STARS.iloc[places].drop_duplicates().sort_values("source_id"))
    assert repeated == len(places) - len(set(places))


def test_the_most_complete_row_stays():
    bare = STARS.assign(pmra=np.nan, ra=np.nan, ruwe=0.1)
    for frames in ([bare, STARS], [STARS, bare]):
        stars = read_tables(frames, columns={}).stars
        np.testing.assert_array_equal(stars["ra"], STARS.ra)


def test_two_releases_of_a_star_are_announced():
    later = STARS.assign(pmra=STARS.pmra + 0.2, dec=STARS.dec + 1e-6)
    with pytest.warns(GaiaphaseWarning, match="Do not mix Gaia releases"):
        assert_each_star_once(read_tables([STARS, later], columns={}))


@pytest.mark.parametrize("overlap", [0, 25])
def test_row_numbers_of_two_files_do_not_hide_stars(overlap):
    parts = STARS[: 30 + overlap], STARS[30:][::-1]
    assert_each_star_once(read(*(part.assign(source_id=range(len(part))) for part in parts)))


def test_a_placeholder_id_does_not_hide_stars():
    assert_each_star_once(read(STARS.assign(source_id=-1)))


def test_overlapping_files_without_ids_and_with_fewer_digits():
    bare = STARS.drop(columns="source_id")
    assert_each_star_once(read(bare[:60], bare[30:].round({"ra": 5, "dec": 5, "pmra": 2})))


@pytest.mark.parametrize("dec", [0, 45, 89.9])
def test_copies_are_found_anywhere_within_the_tolerance(dec):
    bare = sample(3001, ra=0.0, dec=dec, spread=0.09).drop(columns="source_id").dropna()
    east, north = np.random.default_rng(0).uniform(-0.035, 0.035, (2, len(bare))) / 3600
    moved = bare.assign(
        ra=(bare.ra + east / np.cos(np.radians(bare.dec))) % 360, dec=bare.dec + north
    )
    assert read(bare, moved).repeated == len(bare)


def test_a_gaia_id_wins_over_a_replacement_and_a_row_number():
    numbered = STARS[:40].assign(source_id=range(40))
    assert_same(read(STARS[20:].drop(columns="source_id"), STARS, numbered).stars, STARS)


def test_close_neighbours_without_ids_both_stay():
    bare = STARS.drop(columns="source_id")
    assert read(bare, bare.assign(dec=bare.dec + 0.18 / 3600)).repeated == 0


@given(st.randoms(use_true_random=False))
def test_row_order_never_matters(random):
    mixed = pd.concat(
        [
            STARS[:60].assign(source_id=np.arange(60) % 7),
            STARS[20:].assign(ruwe=1.0),
            STARS[50:].assign(ruwe=1.5),
            STARS[:30].assign(source_id=-np.arange(1, 31)),
        ]
    )
    (table,) = iter_table(mixed, columns={})
    order = random.sample(range(len(table)), len(table))
    with warnings.catch_warnings(action="ignore", category=GaiaphaseWarning):
        stars, repeated = drop_repeats(table.take(order))
        assert (stars, repeated) == drop_repeats(table)
    assert len(stars) == len(STARS)
    assert drop_repeats(stars) == (stars, 0)
