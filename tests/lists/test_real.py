"""Against the authors' published lists and real Gaia tables."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from gaiaphase import make_lists, search
from gaiaphase.lists.known import read_known
from gaiaphase.lists.rules import Rules
from gaiaphase.lists.sagittarius import TRACK
from gaiaphase.references.downloads import References
from tests.helpers import index_row
from tests.lists.support import carried, fake_run


def authors(shared, name):
    path = shared / "reference" / f"candidate_list_{name}.csv"
    return Table.read(path.read_text(encoding="utf-8-sig").splitlines(), format="ascii.csv")


def as_run(path, table, release):
    columns = {"pmra": table["PMRA"], "pmdec": table["PMDEC"], "sigma_w": table["SIGNIFICANCE"]}
    return fake_run(path, table["RA"], table["DEC"], release=release, **columns)


def test_the_authors_flags_and_gold_list(shared, tmp_path):
    clean, edr3 = authors(shared, "clean"), authors(shared, "edr3_all")
    run, second = as_run(tmp_path / "a", clean, "dr2"), as_run(tmp_path / "b", edr3, "edr3")
    with pytest.warns(match="NOT APPLIED"):
        rules = {"skip": ["dwarf", "globular", "open_cluster", "galaxy"]}
        found = make_lists(run, confirm_with=second, reference=shared / "reference", rules=rules)
    found = found.annotated
    for survey, share in {"des": 98.9, "ps1": 100, "delve": 98.8, "decals": 97.7}.items():
        same = found[f"in_{survey}"] == (clean[f"{survey.upper()}_FOOTPRINT"] == "TRUE")
        assert round(100 * same.mean(), 1) >= share, survey
    gold = np.isin(clean["RA"], authors(shared, "gold_standard")["RA"])
    assert gold.sum() == 232 and found["confirmed"][gold].filled(False).all()
    assert found["confirmed"].sum() == 310
    track = Table.read(shared / "reference" / TRACK)
    sky = SkyCoord(clean["RA"], clean["DEC"], unit="deg")
    ridge = SkyCoord(track["ra"], track["dec"])
    index, apart, _ = sky.match_to_catalog_sky(ridge)
    pmra, pmdec = carried(clean["PMRA"], clean["PMDEC"], sky, ridge[index])
    motion = np.hypot(
        pmra - track["pm_ra_cosdec"].value[index], pmdec - track["pm_dec"].value[index]
    )
    assert list(found["cut_sagittarius"]) == list((apart.deg < 10) & (motion < 1.5))
    assert set(found["published"][gold]) == {"gold", "gold_rr_lyrae"}
    assert not np.ma.is_masked(found["published"])


def test_a_distant_dwarf_with_a_huge_listed_size_masks_little(shared):
    known = read_known("dwarf", References(shared / "reference"), Rules()).to_pydict()
    radius = dict(zip(known["name"], known["radius"], strict=True))
    assert radius["UGC 7950"] == 0.1 and radius["Fornax"] == pytest.approx(4 * 19.9 / 60)


@pytest.mark.parametrize("method", ["paper", "likelihood"])
@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("dwarf_bootes1_dr2.vot", "Bootes I"),
        ("dwarf_draco_dr2.vot", "Draco"),
        ("wide_southpole_dr3.fits", "NGC 1841"),
    ],
)
def test_known_objects_are_named_and_kept_out(shared, file, name, method):
    row = index_row(file)
    run = search(shared / "gaia" / file, ra=float(row["ra"]), dec=float(row["dec"]), method=method)
    lists = make_lists(run, reference=shared / "reference", rules={"min_dec": -90})
    best = lists.annotated[0]
    assert best["known_object"] == name and not best["clean"] and not best["cut_south"]
    assert 1 not in lists.clean["candidate_id"]
    assert 1 not in lists.targets["candidate_id"]
