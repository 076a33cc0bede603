import sys
from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from matplotlib.path import Path

from gaiaphase import GaiaphaseWarning, InputError, make_lists
from gaiaphase.lists.rules import CUTS
from gaiaphase.lists.sagittarius import read_members
from gaiaphase.references import footprints
from gaiaphase.sky.crossmatch import Points, match
from tests.lists.support import carried, esa_ecsv, fake_run, reference_folder

ONE_EACH = {
    "dwarf": (20, 70.05),
    "globular": (20, 80.4),
    "open_cluster": (20, 82.2),
    "galaxy": (180, -0.55),
    "des": (30, -30),
    "latitude": (300, 30),
    "significance": (180, 40),
    "sagittarius": (220, -15),
    "south": (120, -80),
}


def cuts_of(row):
    return [cut for cut in CUTS if row[f"cut_{cut}"]]


@pytest.fixture
def run(tmp_path):
    ra, dec = zip(*ONE_EACH.values(), (180, 10), strict=True)
    figures = {"sigma_p": [20] * 6 + [8] + [20] * 3, "pmra": -1, "pmdec": -2}
    return fake_run(tmp_path / "run", ra, dec, **figures)


def test_each_cut_flags_its_candidate_and_the_table_adds_up(run, reference):
    lists = make_lists(run, reference=reference)
    assert [cuts_of(row)[0] for row in lists.annotated[:-1]] == list(ONE_EACH)
    assert list(lists.annotated["known_object"][:4]) == ["Far", "Ball", "Open 1", "IC 3"]
    assert list(lists.clean["candidate_id"]) == [10]
    assert list(lists.cuts["removed"]) == [1] * 9
    assert list(lists.cuts["left"]) == list(range(9, 0, -1))
    assert list(lists.cuts["flagged"]) == [lists.annotated[f"cut_{cut}"].sum() for cut in CUTS]
    assert lists.gold is None and lists.gold_rr_lyrae is None


@pytest.mark.parametrize(
    ("rules", "freed"),
    [
        ({"sigma_p": 7.9}, 7),
        ({"min_latitude": 0}, 6),
        ({"min_dec": -85}, 9),
        ({"stream_width": 4}, 8),
    ],
)
def test_thresholds_can_be_changed(run, reference, rules, freed):
    assert list(make_lists(run, reference=reference, rules=rules).clean["candidate_id"]) == [
        freed,
        10,
    ]


def test_a_skipped_cut_is_blank_and_named(run, reference):
    with pytest.warns(GaiaphaseWarning, match=r"NOT APPLIED: des \(switched off"):
        lists = make_lists(run, reference=reference, rules={"skip": ["des"]})
    assert lists.annotated["cut_des"].mask.all() and lists.annotated["in_des"][4]
    assert list(lists.clean["caveats"]) == ["not applied: des"] * 2


@pytest.mark.parametrize(
    "rules", [{"skip": ["dwarves"]}, {"min_latitude": 91}, {"sigma_w": np.nan}, {"b": 1}]
)
def test_bad_rules_are_named(run, rules):
    with pytest.raises(InputError, match=next(iter(rules))):
        make_lists(run, rules=rules, offline=True)


def test_the_radius_grows_with_the_object_and_far_out_the_motion_must_agree(tmp_path):
    dwarfs = (
        ("Giant", 180, 30, 60, 1, -1),
        ("Tiny", 180, 32, 0.1, "", ""),
        ("Wrap", 0.01, 20, 1, 4, 4),
    )
    reference = reference_folder(tmp_path / "reference", *dwarfs)
    ra, dec = [180] * 6 + [359.98], [33.9, 34.1, 33.9, 30.9, 32.01, 32.11, 20]
    run = fake_run(tmp_path / "run", ra, dec, pmra=[1, 1, -1, -1, 1, -1, 0])
    found = make_lists(run, reference=reference).annotated
    assert list(found["known_object"].filled("")) == ["Giant", "", "", "Giant", "Tiny", "", "Wrap"]
    assert (found["nearest_object"][1], found["nearest_separation"][1]) == (
        "Tiny",
        pytest.approx(2.1),
    )
    rules = {"known_scale": 0, "known_radius": 0.2}
    found = make_lists(run, reference=reference, rules=rules).annotated
    assert list(found["known_object"].filled("")) == [""] * 4 + ["Tiny", "Tiny", "Wrap"]


def test_a_dwarf_shows_through_an_open_cluster(tmp_path, reference):
    run = fake_run(tmp_path / "run", 20, [82, 82], pmra=[-1, 1], pmdec=-2)
    found = make_lists(run, reference=reference).annotated
    assert found["known_object"].tolist() == ["Open 1", None]


@pytest.mark.parametrize(("release", "passed"), [("dr2", [1, 2]), ("edr3", [1]), ("dr3", [1])])
def test_the_papers_thresholds(tmp_path, reference, release, passed):
    figures = {"sigma_w": [10.1, 10, 9, 20], "sigma_p": [8.1, 9, 9, np.nan]}
    run = fake_run(tmp_path / "run", 180, [30, 32, 34, 36], release=release, **figures)
    assert list(make_lists(run, reference=reference).clean["candidate_id"]) == passed


def test_the_likelihood_is_cut_on_false_alarms_alone(tmp_path, reference):
    figures = {
        "n_false": [0.9, 1.1, 0.5],
        "p_field": [1e-4, 1e-4, 0.4],
        "sigma_w": 3,
        "sigma_p": -1,
    }
    run = fake_run(tmp_path / "run", 180, [30, 32, 34], method="likelihood", **figures)
    assert list(make_lists(run, reference=reference).clean["candidate_id"]) == [1]
    assert len(make_lists(run, reference=reference, rules={"n_false": 2, "p_field": 1}).clean) == 3


def test_sagittarius_by_members_against_another_healpix(tmp_path, reference):
    import hpgeom

    rng = np.random.default_rng(1)
    stars = Table(
        [rng.uniform(150, 200, 300), rng.uniform(10, 40, 300), *rng.normal(-1, 1, (2, 300))],
        names=["RA_ICRS", "DE_ICRS", "pmRA", "pmDE"],
    )
    ra, dec, motion = (
        rng.uniform(130, 220, 400),
        rng.uniform(0, 50, 400),
        rng.uniform(-4, 4, (2, 400)),
    )
    theirs, ours = (hpgeom.angle_to_pixel(8, *at) for at in (stars.columns[:2].values(), (ra, dec)))
    total = np.hypot(stars["pmRA"], stars["pmDE"])
    expected = [
        pixel in theirs and abs(speed - total[theirs == pixel].mean()) < 1.5
        for pixel, speed in zip(ours, np.hypot(*motion), strict=True)
    ]
    stars["pmRA"] = (stars["pmRA"] * u.mas / u.yr).to("arcsec / yr")
    stars.write(tmp_path / "stream.fits")
    run = fake_run(tmp_path / "run", ra, dec, pmra=motion[0], pmdec=motion[1])
    lists = make_lists(run, reference=reference, sagittarius=tmp_path / "stream.fits")
    assert list(lists.annotated["cut_sagittarius"]) == expected and 30 < sum(expected) < 300


def test_members_as_vizier_exports_them(tmp_path):
    header = "#VizieR\n\nRA_ICRS;DE_ICRS;pmRA;pmDE\ndeg;deg;mas/yr;mas/yr\n--;--;--;--\n"
    (tmp_path / "asu.tsv").write_text(header + "1;-2;3;4\n5;6;;\n")
    stars = read_members(tmp_path / "asu.tsv")
    assert np.array(list(vars(stars).values())).tolist() == [[1], [-2], [3], [4]]
    with pytest.raises(InputError, match="not list"):
        read_members([1, 2])


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot", "parquet", None])
def test_members_come_in_their_own_units(tmp_path, suffix):
    columns = [[np.pi] * u.rad, [90] * u.arcmin, [0.002] * u.arcsec / u.yr, [-500] * u.uas / u.yr]
    source = Table(columns, names=["ra", "dec", "pmra", "pmdec"])
    if suffix:
        path = tmp_path / f"stream.{suffix}"
        source["pmdec"] = source["pmdec"].to("mas / d")
        source.write(path, **({"format": "votable"} if suffix == "vot" else {}))
        source = path
    assert np.ravel(list(vars(read_members(source)).values())) == pytest.approx([180, 1.5, 2, -0.5])


def test_members_as_esa_serves_them(tmp_path):
    units = {"ra": "deg", "dec": "deg", "pmra": "mas.yr**-1", "pmdec": "mas.yr**-1"}
    stars = read_members(esa_ecsv(tmp_path / "stream.csv", units, "5,6,null,null", "1,-2,3,4"))
    assert np.array(list(vars(stars).values())).tolist() == [[1], [-2], [3], [4]]


def test_matches_against_astropy():
    rng = np.random.default_rng(2)
    one, other = (
        Points(rng.uniform(0, 360, 300), rng.uniform(75, 90, 300), *rng.normal(0, 1, (2, 300)))
        for _ in range(2)
    )
    sky = SkyCoord(one.ra[:, None], one.dec[:, None], unit="deg")
    others = SkyCoord(other.ra, other.dec, unit="deg")
    apart = sky.separation(others).deg
    own = carried(one.pmra[:, None], one.pmdec[:, None], sky, others)
    apart[np.hypot(own[0] - other.pmra, own[1] - other.pmdec) > 1] = 99
    expected = np.where(apart.min(axis=1) <= 1, apart.argmin(axis=1), -1)
    assert list(match(one, other, 1, 1)) == list(expected) and 50 < (expected >= 0).sum() < 250


def test_the_des_polygon_against_matplotlib():
    ra, dec = np.random.default_rng(3).uniform([-180, -70], [180, 10], (5000, 2)).T
    expected = Path(footprints._outline("des-round19-poly.txt")).contains_points(np.c_[ra, dec])
    assert list(footprints.footprints(ra % 360, dec, dec)["des"]) == list(expected)
    assert expected.sum() > 500


def test_the_authors_lists_annotate(tmp_path, reference):
    run = fake_run(tmp_path / "run", 180, [50.2, 55, 50.3, 55], pmra=[1, 1, 1, 3])
    found = make_lists(run, reference=reference).annotated["published"]
    assert list(found.filled("")) == ["edr3", "clean", "", ""]


def test_dust_is_flagged_only_with_a_map(run, reference, monkeypatch):
    lists = make_lists(run, reference=reference)
    assert lists.annotated["high_ebv"].mask.all()
    assert "dustmaps is not installed" in " ".join(lists.record["notes"])
    module = SimpleNamespace(SFDQuery=lambda: lambda sky: np.abs(sky.dec.deg) / 100)
    monkeypatch.setitem(sys.modules, "dustmaps.sfd", module)
    found = make_lists(run, reference=reference).annotated
    assert list(found["high_ebv"]) == list(np.abs(found["dec"]) > 20)
