"""ts and p_field of whole searches of fixed fields, and oracles for their parts.

After an intended change of the model or its calibration, renew the pins and read the difference:

    python -m tests.detect.test_pinned
"""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import gaiaphase
from gaiaphase.detect.likelihood import fit
from gaiaphase.detect.likelihood.clump import Clump
from gaiaphase.detect.likelihood.p_field import built_in, constants_digest
from gaiaphase.model import constants as c
from gaiaphase.sky.projection import separation
from gaiaphase.tables.stars import floats
from tests.detect.likelihood_support import (
    DEC,
    DWARF,
    RA,
    background,
    dwarf,
    fitted_background,
    with_columns,
)
from tests.detect.test_wide_fields import sky
from tests.helpers import index_row
from tests.support.real_data import SHARED

PINS = Path(__file__).with_name("pins.json")


def best(stars, ra=RA, dec=DEC, **settings):
    run = gaiaphase.search(stars, ra=ra, dec=dec, settings=settings, workers=0)
    return run.candidates[0]


def mock(*tables, **settings):
    return best(pa.concat_tables(tables), **settings)


def real(name):
    row = index_row(name)
    place = float(row["ra"]), float(row["dec"])
    return best(SHARED / row["folder"] / name, *place, release=row["release"].lower())


def cone(stars, radius):
    apart = separation(floats(stars, "ra"), floats(stars, "dec"), DWARF.ra, DWARF.dec)
    return stars.filter(apart < radius)


NO_PHOTOMETRY = {"ignore": ["phot_g_mean_mag", "bp_rp"]}
MOCKS = {
    "six stars": lambda: mock(background(600), dwarf(6, 2, distance=30, r_half=15)),
    "twelve stars": lambda: mock(background(), dwarf(12)),
    "in a cone": lambda: mock(cone(background(4000), 0.4), dwarf(20)),
    "no photometry": lambda: mock(background(), dwarf(20), likelihood=NO_PHOTOMETRY),
    "dense field": lambda: mock(background(30_000), dwarf(40)),
    "rich and flat": lambda: mock(background(), dwarf(400, r_half=200, ellipticity=0.5)),
    "wide": lambda: mock(sky(), dwarf(200, r_half=1000)),
}
REAL = ("dwarf_segue1_dr2.vot", "dwarf_grus2_dr2.vot", "paceli_tuc2_dr2.fits", "gc_kim_3_edr3.txt")


def figures(row):
    return {name: float(f"{row[name]:.5g}") for name in ("ts", "p_field", "n_members")}


def assert_pinned(case, row):
    wanted = json.loads(PINS.read_text())[case]
    margin = 0.15 + 0.002 * wanted["ts"]
    assert row["ts"] == pytest.approx(wanted["ts"], abs=margin)
    assert np.log(row["p_field"] / wanted["p_field"]) == pytest.approx(0, abs=margin / 2)
    assert row["n_members"] == pytest.approx(wanted["n_members"], rel=0.02)


@pytest.mark.parametrize("case", MOCKS)
def test_a_mock_has_its_pinned_figures(case):
    assert_pinned(case, MOCKS[case]())


@pytest.mark.parametrize("name", REAL)
def test_a_real_object_has_its_pinned_figures(shared, name):
    assert_pinned(name, real(name))


def test_the_built_in_calibration_is_of_todays_model():
    assert (built_in().model, built_in().constants) == (c.MODEL, constants_digest())


@pytest.mark.parametrize("radius", [0.4, 9])
def test_p_field_is_gumbels_law_for_the_covered_sky_and_all_scales(radius):
    stars = pa.concat_tables([cone(background(4000), radius), dwarf(20)])
    # The cone lies inside the searched square, and the whole field fills it.
    share = min(np.pi * radius**2 / 1.755**2, 1)
    row, tail = best(stars), built_in().tails["astrometry+errors+g+colour"]
    location, length = (
        np.interp(np.log(4000), np.log(tail.stars), each) for each in (tail.location, tail.scale)
    )
    rate = share**0.65 * (1 + 1 / 16 + 1 / 100) * np.exp((location - row["ts"]) / length)
    assert row["p_field"] == pytest.approx(-np.expm1(-rate), rel=0.2, abs=0)


def test_the_prior_takes_two_ln_two_from_a_clump_of_five_stars(monkeypatch):
    fitted = fitted_background(background(600), dwarf(5, 2, distance=30, r_half=15))
    [clump] = fit.improve(fitted, [Clump(0.19, 0.1, 0.03, DWARF.pmra, DWARF.pmdec)], 20)
    with_prior = fit.improved(fitted, clump, 0)
    monkeypatch.setattr(c, "FEW_STARS", 0.0)
    taken = fit.improved(fitted, clump, 0).ts - with_prior.ts
    assert taken == pytest.approx(2 * np.log1p((5 / clump.richness) ** 3), rel=0.1) and taken > 0.5


@pytest.mark.parametrize("max_pm", [10, 40])
def test_fast_stars_do_not_change_the_figures_of_a_slow_dwarf(max_pm):
    fast, rng = background(3000, seed=1), np.random.default_rng(0)
    pmra, pmdec = rng.normal(0, 12, (2, len(fast)))
    fast = with_columns(fast, pmra=pmra, pmdec=pmdec, source_id=np.arange(len(fast)))
    tables = background(), fast, dwarf(14)
    with pytest.warns(gaiaphase.GaiaphaseWarning, match="NOT CALIBRATED"):
        wider = mock(*tables, cuts={"max_pm": max_pm})
    assert figures(wider) == pytest.approx(figures(mock(*tables)), rel=1e-3, abs=0)


def test_the_narrow_strip_along_gd_1_holds_no_dwarf(shared):
    path = shared / "fields" / "strip_gd1_narrow_dr2.csv"
    run = gaiaphase.search(path, settings={"release": "dr2"}, workers=0)
    assert run.complete and min(run.candidates["n_false"], default=1) > 0.02


if __name__ == "__main__":
    rows = {case: search() for case, search in MOCKS.items()} | {name: real(name) for name in REAL}
    pins = {case: figures(row) for case, row in rows.items()}
    PINS.write_text(json.dumps(pins, indent=1) + "\n")
