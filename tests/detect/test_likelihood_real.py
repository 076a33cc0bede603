"""The likelihood on real Gaia tables."""

import numpy as np
import pytest
from astropy.table import Table

from gaiaphase.detect.methods import search_fields
from gaiaphase.settings import Settings
from tests.detect.likelihood_support import offset, significant
from tests.helpers import real_field

DEFAULT = Settings(method="likelihood")
DR2 = Settings(method="likelihood", release="dr2")

# Position and half-light radius (arcmin) from Pace 2025; the motion in DR2 and its statistical
# error from Fritz et al. 2018, and for Grus II from Simon et al. 2020.
KNOWN = [
    ("dwarf_bootes1_dr2.vot", 210.02, 14.51, 10, -0.554, -1.111, 0.09),
    ("dwarf_segue1_dr2.vot", 151.75, 16.08, 4, -1.697, -3.501, 0.2),
    ("dwarf_grus2_dr2.vot", 331.025, -46.442, 6, 0.45, -1.46, 0.09),
    ("dwarf_draco_dr2.vot", 260.07, 57.92, 10, -0.012, -0.158, 0.01),
    ("dwarf_leo2_dr2.vot", 168.36, 22.15, 2.5, 0.025, -0.173, 0.08),
    ("dwarf_sextans_dr2.vot", 153.26, -1.61, 17, -0.438, 0.055, 0.03),
    ("dwarf_fornax_dr2.vot", 39.96, -34.50, 20, 0.374, -0.401, 0.01),
]


@pytest.mark.parametrize(("name", "ra", "dec", "size", "pmra", "pmdec", "error"), KNOWN)
def test_each_known_dwarf_is_its_fields_one_candidate(
    shared, name, ra, dec, size, pmra, pmdec, error
):
    [found] = significant(search_fields([real_field(shared, name, DEFAULT)])[0])
    assert offset(found, ra, dec) < size / 2
    assert found["r_half"] == pytest.approx(size, rel=0.35)
    assert abs(found["pmra"] - pmra) < 2 * np.hypot(found["pmra_error"], error)
    assert abs(found["pmdec"] - pmdec) < 2 * np.hypot(found["pmdec_error"], error)
    assert np.isnan(found["distance"])


@pytest.mark.parametrize(
    ("name", "distance"),
    [
        ("dwarf_draco_dr3.csv", 81.5),
        ("wide_southpole_dr3.fits", 47),
        ("gc_pal5_edr3.txt", 21.9),
        ("fmt_astroquery_pal13_dr3.csv", 23.5),
        ("paceli_ret2_dr2.fits", 31.6),
    ],
)
def test_distances_agree_with_the_literature(shared, name, distance):
    [found] = significant(search_fields([real_field(shared, name, DEFAULT)])[0])
    assert abs(found["distance"] - distance) < 2 * found["distance_error"] < 0.3 * distance


def test_fields_with_nothing_known_give_nothing(shared):
    names = [path.name for path in sorted(shared.glob("gaia/field_*"))] + ["wide_auriga_dr3.fits"]
    assert len(names) == 8
    for name in names:
        settings = DR2 if "dr2" in name else DEFAULT
        assert not significant(search_fields([real_field(shared, name, settings)])[0]), name


@pytest.mark.parametrize("shift", [(0, 0), (0.3, 0.2), (-0.25, -0.35)])
@pytest.mark.parametrize("name", ["ngc_1851", "arp_2", "laevens_3", "segue_3"])
def test_a_cluster_that_dominates_its_table_is_taken_whole(shared, name, shift):
    """Against the members of Vasiliev & Baumgardt 2021, which the table marks."""
    field = real_field(shared, file := f"gc_{name}_edr3.txt", DEFAULT, shift)
    [found] = [each for each in search_fields([field])[0] if each.figures["p_field"] < 1e-3]
    theirs = Table.read(shared / "fields" / file, format="ascii")
    sure = theirs[(theirs["memberprob"] > 0.9) & np.isin(theirs["pmra"], field.column("pmra"))]
    assert np.isin(sure["pmra"], field.column("pmra", found.members)).mean() > 0.75
    for axis in ("pmra", "pmdec"):
        mean = np.average(sure[axis], weights=sure[f"{axis}e"] ** -2)
        assert abs(found.figures[axis] - mean) < 2 * found.figures[f"{axis}_error"]


@pytest.mark.parametrize("name", ["ngc_288", "ngc_6218_m_12"])
def test_a_cluster_that_moves_beyond_the_cut_is_not_given_a_wrong_motion(shared, name):
    assert not significant(search_fields([real_field(shared, f"gc_{name}_edr3.txt", DEFAULT)])[0])
