"""Every row of the index of ../shared/targets gives its right result.

The row for names.txt is tested with the other names, in tests/references.
"""

import csv
import logging

import numpy as np
import pyarrow as pa
import pytest
from astropy.table import QTable

from gaiaphase import GaiaphaseWarning
from gaiaphase.lists.rr_lyrae import read_variables
from gaiaphase.measurement.target_lists import from_table
from gaiaphase.settings import Cuts
from gaiaphase.tables.columns.targets import read_targets
from gaiaphase.tables.reading import read_tables
from gaiaphase.tables.stars import floats

DRACO = {"ra": 260.0684, "dec": 57.9185}
SIZED = {**DRACO, "r_half": 9.67}
LISTS = {
    "arcsec_mark_in_header.csv": {"Draco": SIZED},
    "units_in_second_comment.txt": {"Draco": {**SIZED, "distance": 81}},
    "b1950_in_header.csv": {"Draco": DRACO},
    "skycoord_fk4.ecsv": {"Draco": DRACO},
    "simbad_distance_unit_column.csv": {
        "NAME Dra dSph": {**DRACO, "distance": 81},
        "NAME Sextans A": {"ra": 152.7533, "dec": -4.6928, "distance": 1430},
    },
    "numbered_names_whitespace.txt": {
        "Draco 1": {**DRACO, "r_half": 9.7},
        "Segue 1": {"ra": 151.7504, "dec": 16.0756, "r_half": 3.6},
        "Willman 1": {"ra": 162.3436, "dec": 51.0501, "r_half": 2.5},
    },
    "a_h_beside_r_h.csv": {
        "Draco": {**SIZED, "ellipticity": 0.29},
        "Ursa Major I": {"ra": 158.77, "dec": 51.95, "r_half": 8.3, "ellipticity": 0.59},
    },
    "names_and_priors_dropped.csv": {"Draco": {**SIZED, "distance": 81.66}},
    "name_with_umlaut.csv": {"Boötes test": DRACO},
    # The file gives Leo IV a plus sign.
    "journal_table_RAh_RAm_RAs.mrt": {"Draco": DRACO, "Leo IV": {"ra": 173.2405, "dec": 0.5453}},
    "unit_arcmins.csv": {"Draco": {**SIZED, "distance": 81.5}},
    "size_in_arcmin_and_pc.csv": {"Draco": {**SIZED, "distance": 81.5}},
    "units_row_J2000.csv": {"Draco": SIZED},
    "aligned_names_with_spaces.txt": {
        "Leo IV": {"ra": 173.2405, "dec": -0.5453, "r_half": 2.5},
        "Draco": {**DRACO, "r_half": 9.7},
        "Ursa Major II": {"ra": 132.8726, "dec": 63.1335, "r_half": 13.8},
    },
    "journal_ascii_with_note.tsv": {
        "Draco": SIZED,
        "Segue 1": {"ra": 151.7504, "dec": 16.0756, "r_half": 3.6},
    },
    "simbad_ascii.txt": {
        "NAME Dra dSph": {"ra": 260.0597, "dec": 57.9212},
        "NAME Sextans dSph": {"ra": 153.2621, "dec": -1.6147},
    },
    "skycoord_column_in_memory.ecsv": {"Draco": DRACO},
    "polars_categorical.arrow": {"Draco": DRACO},
    "excel_dec_as_duration.xlsx": {
        "Draco": {"ra": 260.0667, "dec": 57.9186},
        "Leo II": {"ra": 168.3625, "dec": 22.1528},
    },
    "em_dash_sign.csv": {"Draco": DRACO, "Sextans": {"ra": 153.2629, "dec": -1.6133}},
    "plus_minus_cells.csv": {
        "Draco": {**SIZED, "r_half_error": 0.1, "ellipticity": 0.29},
        "Segue 2": {"ra": 34.8226, "dec": 20.1624, "r_half": 3.8},
    },
    "quoted_hash_names.csv": {
        "#1": {"ra": 260.07, "dec": 57.92},
        "B": {"ra": 260.2, "dec": 57.9},
        "#3": {"ra": 259.9, "dec": 57.8},
    },
}
STARS = ["stars_pm_ra_beside_pm_ra_cosdec.csv", "stars_to_table_without_cosdec.ecsv"]
OTHERS = ["rrl_survey_ids.csv", "rrl_dr2_and_dr3_ids.csv", "names.txt"]


@pytest.fixture
def folder(shared):
    return shared / "targets"


def test_every_row_of_the_index_is_tested(folder):
    rows = csv.DictReader((folder / "INDEX.csv").read_text(encoding="utf-8").splitlines())
    assert {row["file"] for row in rows} == {*LISTS, *STARS, *OTHERS}


@pytest.mark.parametrize("name", LISTS)
def test_lists_of_targets(folder, name):
    source = QTable.read(folder / name) if "in_memory" in name else folder / name
    rows = read_targets(source, 10)
    assert [row.name for row in rows] == list(LISTS[name])
    for row, expected in zip(rows, LISTS[name].values(), strict=True):
        assert row.values.keys() == expected.keys()
        for key, value in expected.items():
            assert row.values[key] == pytest.approx(value, abs=3e-4 if key in DRACO else 5e-3), key
    assert not any(wish.fault for wish in from_table(source).entries)


def test_the_notice_names_what_served_and_what_did_not(folder, caplog):
    with caplog.at_level(logging.INFO, "gaiaphase"):
        read_targets(folder / "a_h_beside_r_h.csv", 10)
    assert "priors from ellipticity, a_h [arcmin]. Not used: 'r_h'" in caplog.text


@pytest.mark.parametrize("name", STARS)
def test_motions_in_ra_include_cos_dec(shared, folder, name):
    stars = read_tables([folder / name], columns={}).stars
    gaia = read_tables([shared / "gaia" / "dwarf_draco_dr3.csv"], columns={}).stars
    gaia = gaia.filter(np.isin(gaia["source_id"], stars["source_id"]))
    assert len(stars) > 500
    np.testing.assert_allclose(floats(stars, "pmra"), floats(gaia, "pmra"), atol=2e-4)


def test_rr_lyrae_with_the_ids_of_a_survey_or_of_two_releases(shared, folder):
    stars = read_tables([shared / "forms" / "reference.csv"], columns={}).stars
    with pytest.warns(GaiaphaseWarning, match="'sourceID' holds no Gaia ids"):
        by_place, known = read_variables(folder / OTHERS[0], "dr3", Cuts()).among(stars)
    assert by_place.sum() == 20 and known.all()
    both = pa.csv.read_csv(folder / OTHERS[1])
    for release in ("dr2", "dr3"):
        ids = read_variables(folder / OTHERS[1], release, Cuts()).ids
        assert ids.tolist() == both[f"{release}_source_id"].to_pylist()
    assert read_variables(folder / OTHERS[1], "dr3", Cuts()).among(stars)[0].sum() == 20
