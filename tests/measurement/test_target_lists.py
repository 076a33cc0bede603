"""Tables of targets as people write them, and the other ways to name a target."""

import math

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.table import MaskedColumn, QTable, Table

from gaiaphase import GaiaphaseWarning, InputError
from gaiaphase.measurement.target_lists import from_place, from_table


@pytest.fixture
def read(tmp_path):
    def rows(text, encoding="utf-8"):
        (tmp_path / "list.csv").write_bytes(text.encode(encoding))
        return from_table(tmp_path / "list.csv").entries

    return rows


def known(wish):
    return {k: v for k, v in vars(wish.expected).items() if k != "rough" and not math.isnan(v)}


@pytest.mark.parametrize(
    "text",
    [
        "name,ra,dec,r_half,distance\nBoö 1,150.5,-30.25,2,80\n",
        "\ufeffName;RA;DEC;R_Half;Distance\r\nBoö 1;150,5;-30,25;2;80\r\n;;;;\r\n",
        "# mine\nname\tRAJ2000\tDEJ2000\trhalf\tdist\nBoö 1\t10:02:00\t-30:15:00\t2\t80\n",
        'object ra dec r_half_arcsec distance_pc\n"Boö 1" 10h02m00s -30d15m00s 120 8e4\n',
        "name,ra,dec,r_half [deg],distance (Mpc)\nBoö 1,-209.5,−30.25,0.03333333333,0.08\n",
        "name,ra,dec,r_half_arcmin,distance_kpc,pa,notes\nBoö 1,150.5,-30.25,2,80,NaN,new\n",
        "name,ra,dec,r_half,distance\n,deg,deg,arcsec,pc\nBoö 1,150.5,-30.25,120,80000\n",
    ],
)
def test_one_target_however_it_is_written(read, text):
    [wish] = read(text)
    assert (wish.name, wish.fault, wish.expected.rough) == ("Boö 1", None, False)
    assert known(wish) == pytest.approx({"ra": 150.5, "dec": -30.25, "r_half": 2, "distance": 80})


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "vot", "parquet"])
def test_units_masks_and_errors_survive_any_format(tmp_path, suffix):
    table = Table({"name": [7, 8], "ra": [10.0, 20] * u.deg, "dec": [0.0, 1] * u.deg})
    table["r_half"] = MaskedColumn([90.0, 1], mask=[False, True], unit="arcsec")
    table["r_half_error"], table["ra_error"] = [6.0, 6] * u.arcsec, [36, np.nan] * u.arcsec
    table.write(path := tmp_path / f"list.{suffix}", format={"vot": "votable"}.get(suffix))
    first, second = (listed := from_table(path)).entries
    assert (first.name, second.name, known(second)) == ("7", "8", {"ra": 20, "dec": 1})
    expected = {"ra": 10, "dec": 0, "ra_error": 0.01, "r_half": 1.5, "r_half_error": 0.1}
    assert known(first) == pytest.approx(expected)
    assert listed.record()["fingerprint"] == from_table(table).record()["fingerprint"]


def test_tables_in_memory():
    frame = pd.DataFrame({"name": [None, "a\n b"], "ra": [15, 15], "dec": [-1.5, 2]})
    assert [w.name for w in from_table(frame).entries] == ["GP J010000.0-013000", "a b"]
    [wish] = from_table(QTable({"ra": [1] * u.hourangle, "dec": [30] * u.arcmin})).entries
    assert known(wish) == pytest.approx({"ra": 15, "dec": 0.5})


def test_a_bad_cell_spoils_only_its_row(read):
    rows = {
        "first,tbd,tbd,,": "ra: 'tbd' is not a number",
        "007,10:00:00,+20 30 00,,": None,
        "slip,25:00:00,20,,": "over 24 hours",
        "decimal,150,20.5,,0": None,
        "minutes,10:75:00,20,,": "ra: '10:75:00' is no sexagesimal ra",
        "pole,10,91,,": "dec: must be a number from -90 to 90",
        ",,20,,": "has no ra",
        "size,10,20,-1,": "r_half: must be",
        "range,10,20,1,0.2-0.3": "ellipticity: '0.2-0.3' is not a number",
        'comma,10,"20,5",,': "dec: '20,5' has another decimal mark",
        "endless,10,20,inf,": "r_half: must be",
    }
    wishes = read("\n".join(["name,ra,dec,r_half,ellipticity", *rows]))
    for wish, (row, fault) in zip(wishes, rows.items(), strict=True):
        assert wish.name == (row.split(",")[0] or "row 7")
        assert fault in wish.fault if fault else wish.fault is None
    assert known(wishes[1]) == {"ra": 150, "dec": 20.5}
    assert known(wishes[3]) == {"ra": 150, "dec": 20.5, "ellipticity": 0}
    assert known(wishes[7]) == {"ra": 10, "dec": 20}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,ra\na,1\n", "lacks the column dec"),
        ("", "empty"),
        ("name,ra,dec,distance [mag]\na,1,2,20\n", "cannot be converted to kpc"),
        ("<!DOCTYPE html><html>503</html>", "(?i)web page|html"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(read, text, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read(text)
    assert "list.csv" in str(caught.value)


def test_a_table_of_candidates_is_no_list_of_priors(read):
    with pytest.warns(GaiaphaseWarning, match="give the run"):
        read("name,ra,dec,p_field\na,1,2,0.01\n")


def test_a_name_brings_only_a_rough_size(shared):
    def sextans(**priors):
        return from_place("Sextans", None, None, priors, shared / "reference").entries[0]

    assert known(sextans()).keys() == {"ra", "dec", "r_half"} and sextans().expected.rough
    assert 10 < sextans().expected.r_half < 30 and sextans().name == "Sextans"
    own = sextans(r_half=0.1 * u.deg, distance=86_000 * u.pc).expected
    assert (own.r_half, own.distance, own.rough) == (pytest.approx(6), pytest.approx(86), False)
