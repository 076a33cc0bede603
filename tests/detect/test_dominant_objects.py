"""Objects that hold most of their table's stars."""

import numpy as np
import pyarrow as pa
import pytest

import gaiaphase
from gaiaphase.sky.projection import separation
from gaiaphase.tables.stars import floats
from tests.detect.likelihood_support import (
    DWARF,
    background,
    dwarf,
    search,
    significant,
    with_columns,
)

CENTRE = {"ra": DWARF.ra, "dec": DWARF.dec}
CLUSTER = {"distance": 12, "r_half": 10, "dispersion": 5, "pmra": 2, "pmdec": -0.6}


def arcmin(stars):
    return 60 * separation(floats(stars, "ra"), floats(stars, "dec"), DWARF.ra, DWARF.dec)


def cone(radius, *tables):
    stars = pa.concat_tables(tables)
    return stars.filter(arcmin(stars) < radius)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_cluster_whose_core_is_badly_measured_is_one_whole_candidate(seed):
    stars, rng = dwarf(8000, seed, **CLUSTER), np.random.default_rng(seed)
    spoilt = rng.random(len(stars)) < 0.9 * np.exp(-((arcmin(stars) / 2.5) ** 2))
    noise = rng.normal([0, -0.9], 0.7, (len(stars), 2)).T * spoilt
    columns = {"bp_rp": np.where(spoilt, np.nan, floats(stars, "bp_rp"))}
    for name, shift in zip(("pmra", "pmdec"), noise, strict=True):
        columns[name] = np.clip(floats(stars, name) + shift, -4.9, 4.9)
        columns[f"{name}_error"] = np.hypot(floats(stars, f"{name}_error"), 0.3 * spoilt)
    [found] = significant(search(cone(15, background(6000), with_columns(stars, **columns))))
    assert found["n_stars"] > 7000
    assert found["pmra"] == pytest.approx(2, abs=0.04)
    assert -0.6 + noise[1].mean() < found["pmdec"] < -0.6


def test_a_dense_object_in_front_of_a_rich_one_stays_apart():
    rich = dwarf(3000, distance=80, r_half=350)
    near = dwarf(60, distance=30, r_half=5, pmra=0.9, pmdec=-1.4, ra=DWARF.ra + 0.1)
    found = significant(search(background(), rich, near))
    assert [each["pmra"] for each in found] == pytest.approx([DWARF.pmra, 0.9], abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_an_object_that_fills_a_small_cone_is_found_without_a_warning(seed):
    stars = cone(2.5, background(30_000, seed), dwarf(80, seed, **CLUSTER | {"r_half": 4}))
    [found] = gaiaphase.search(stars, **CENTRE).candidates
    assert found["p_field"] < 1e-4 and found["n_stars"] > 50
    assert (found["pmra"], found["pmdec"]) == pytest.approx((2, -0.6), abs=0.1)


def test_small_blank_cones_give_false_alarms_no_more_often_than_p_field_says():
    stars, rng, chances = background(60_000), np.random.default_rng(0), []
    ra, dec = floats(stars, "ra"), floats(stars, "dec")
    for east, north in rng.uniform(-0.8, 0.8, (150, 2)):
        found = search(stars.filter(separation(ra, dec, 150 + east, 20 + north) < 0.03))
        chances += [each.figures["p_field"] for each in found]
    assert sum(chance < 0.01 for chance in chances) <= 4 and min(chances, default=1) > 1e-4


@pytest.mark.parametrize("where", [CENTRE, {}], ids=["centred", "tiled"])
def test_finding_nothing_in_a_small_cone_is_said_to_prove_little(where):
    stars = background(8000)
    with pytest.warns(gaiaphase.GaiaphaseWarning, match=r"only 0\.0[23].*radius of at least 0\.5"):
        gaiaphase.search(cone(6, stars), **where)
    assert gaiaphase.search(cone(30, stars), **where).complete
    assert gaiaphase.search(cone(6, stars), **where, method="paper").complete
