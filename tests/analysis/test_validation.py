"""Known satellites: invented ones, and the real ones at hand."""

import numpy as np
import pyarrow as pa
import pytest
from astropy.table import Table

import gaiaphase
from gaiaphase import GaiaphaseWarning, InputError
from tests.helpers import plain_sky

SATELLITES = """key,name,ra,dec,confirmed_real,rhalf,rhalf_physical,distance,M_V,pmra,pmdec
a,Found,150.5,20,1,3,50,57,-7,1.2,-1.0
b,Wrong motion,149.5,20,1,3,50,57,-6,2.0,2.0
c,No motion,150,20.5,1,,,57,-5,,
d,Absent,150,19.5,1,3,50,57,-4,0,0
e,Beyond the edge,150,21.6,1,3,50,57,-3,0,0
f,Doubtful,150,20,0,3,50,57,-2,0,0
"""
CLUMPS = [(150.5, 20, 1.0, -1.0), (149.5, 20, -2.0, 2.0), (150, 20.5, 3.0, 3.0)]


@pytest.fixture
def reference(tmp_path):
    (folder := tmp_path / "reference").mkdir()
    (folder / "lvdb_dwarf_mw.csv").write_text(SATELLITES)
    motions = "key,ref,pmra,pmdec\na,2018A&A...619A.103F,0.5,-0.5\na,other,9,9\n"
    (folder / "lvdb_pm_overview.csv").write_text(motions)
    return folder


@pytest.mark.parametrize("method", ["paper", "likelihood"])
def test_each_covered_satellite_gets_a_status_and_residuals(reference, tmp_path, method):
    stars = plain_sky(150, 20, 1.4, CLUMPS)
    table = gaiaphase.validate(stars, tmp_path / "out", method=method, reference=reference)
    assert list(table["name"]) == ["Found", "Wrong motion", "No motion", "Absent"]
    assert list(table["status"]) == ["high", "missed", "high", "missed"]
    residuals = [
        table[0][f"pm{axis}_residual{by}"] for by in ("", "_fritz") for axis in ("ra", "dec")
    ]
    assert residuals == pytest.approx([-0.2, 0, 0.5, -0.5], abs=0.06)
    assert np.isnan(table["pmra_residual"][2]) and table["chance"][2] > table["chance"][0] == 0
    saved = Table.read(tmp_path / "out" / "validation.ecsv")
    assert list(saved["status"]) == list(table["status"]) and saved["pmra"].unit == "mas / yr"


def test_a_satellite_gets_the_scores_and_the_warning_of_a_search_there(reference, tmp_path):
    stars, settings = plain_sky(150, 20, 1.4, CLUMPS[:1]), {"cuts": {"max_pm": 4}}
    with pytest.warns(GaiaphaseWarning, match="NOT CALIBRATED"):
        gaiaphase.validate(stars, tmp_path / "out", settings=settings, reference=reference)
    with pytest.warns(GaiaphaseWarning, match="NOT CALIBRATED"):
        run = gaiaphase.search(stars, ra=150.5, dec=20, settings=settings)
    table = Table.read(tmp_path / "out" / "validation.ecsv")
    for name in ("ts", "p_field", "pmra", "n_stars"):
        assert table[name][0] == run.candidates[name][0]
    assert table.meta["calibration_warning"] == run.calibration_warning


def test_a_wide_satellite_is_found_in_a_wide_field(reference, tmp_path):
    row = "w,Wide,150,20,1,70,2000,100,-8,0.3,-0.3"
    (reference / "lvdb_dwarf_mw.csv").write_text(f"{SATELLITES.splitlines()[0]}\n{row}\n")
    wide = gaiaphase.Dwarf(150, 20, -8, 2000, 100, pmra=0.3, pmdec=-0.3)
    gaiaphase.simulate(tmp_path / "sky", ra=150, dec=20, radius=4, dwarfs=[wide])
    [found] = gaiaphase.validate(tmp_path / "sky", reference=reference)
    assert found["status"] == "high" and found["scale"] > 2 and found["offset"] < 0.3


def test_a_peak_below_the_threshold_is_of_low_significance(reference):
    stars = plain_sky(150, 20, 1.4, CLUMPS[:1], density=800)
    stars = pa.concat_tables([stars.slice(0, len(stars) - 40), stars.slice(len(stars) - 5)])
    row = gaiaphase.validate(stars, method="paper", reference=reference)[0]
    assert row["status"] == "low" and 5 < row["sigma_w"] < 9


def test_an_input_without_satellites_and_a_foreign_folder_are_refused(reference, tmp_path):
    with pytest.raises(InputError, match="covers none of the 5"):
        gaiaphase.validate(plain_sky(10, 10, 0.5), reference=reference)
    with pytest.raises(InputError, match="holds other files"):
        gaiaphase.validate(plain_sky(150, 20, 1), reference, reference=reference)


def test_real_dwarfs_are_found_with_their_published_motions(shared):
    files = [shared / "gaia" / f"dwarf_{name}_dr2.vot" for name in ("draco", "segue1", "sextans")]
    table = gaiaphase.validate(files, method="paper", reference=shared / "reference")
    assert dict(table["name", "status"].iterrows()) == {
        "Draco": "high",
        "Sextans": "low",
        "Segue 1": "high",
    }
    assert np.hypot(table["pmra_residual_fritz"], table["pmdec_residual_fritz"]).max() < 0.15
