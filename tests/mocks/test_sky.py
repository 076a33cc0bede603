import shutil
from dataclasses import astuple

import astropy.units as u
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.coordinates import SkyCoord
from hats.io.validation import is_valid_catalog
from scipy import stats

from gaiaphase.catalog.hats_read import open_catalog
from gaiaphase.errors import GaiaphaseError, InputError
from gaiaphase.mocks import patches
from gaiaphase.mocks.dwarf import Dwarf
from gaiaphase.mocks.simulation import read_truth, simulate
from gaiaphase.settings import Cuts
from gaiaphase.tables.stars import apply_cuts, floats

PATCH = {"ra": 0, "dec": 42, "radius": 3, "dwarfs": 6, "partition_stars": 20_000, "seed": 4}
SMALL = {"ra": 190, "dec": 27, "radius": 1}


def leaves(root):
    return {
        p.relative_to(root): pq.ParquetFile(p).read() for p in sorted(root.glob("dataset/*/*/*"))
    }


def stars_of(root):
    return pa.concat_tables(leaves(root).values())


def positions(table):
    return SkyCoord(np.asarray(table["ra"]), np.asarray(table["dec"]), unit="deg")


@pytest.fixture(scope="module")
def patch(tmp_path_factory):
    root, calls = tmp_path_factory.mktemp("sky"), []
    truth = simulate(root, **PATCH, progress=lambda *call: calls.append(call))
    return root, truth, calls


@pytest.mark.filterwarnings("ignore::pandas.errors.Pandas4Warning")  # raised inside lsdb
def test_patch_is_a_valid_catalogue_for_hats_and_lsdb(patch):
    import lsdb

    root, truth, calls = patch
    assert is_valid_catalog(root, strict=True)
    rows = lsdb.open_catalog(root, columns=["ra", "dec"]).compute(progress_bar=False)
    assert len(rows) == truth.meta["n_stars"]
    catalog = open_catalog(root, columns={})
    assert (catalog.cuts, catalog.release, catalog.cones) == (Cuts(), "dr3", ((0, 42, 3),))
    assert calls == [("partitions", done + 1, len(calls)) for done in range(len(calls))]


def test_stars_pass_the_cuts_fill_the_cone_and_have_their_own_ids(patch):
    stars = stars_of(patch[0])
    assert len(apply_cuts(stars, Cuts())[0]) == len(np.unique(stars["source_id"])) == len(stars)
    assert 2.999 < positions(stars).separation(SkyCoord(0, 42, unit="deg")).deg.max() <= 3


def test_truth_names_the_planted_stars(patch):
    root, returned, _ = patch
    truth, members = read_truth(root)
    assert all(truth == returned)
    assert truth["r_half"].unit == "pc"
    planted = stars_of(root).join(members, "source_id", join_type="inner")
    assert np.bincount(planted["dwarf_id"]).tolist() == truth["n_observed"].tolist()
    for row in truth:
        own = planted.filter(floats(planted, "dwarf_id") == row["dwarf_id"])
        assert len(own) >= 30
        assert np.median(positions(own).separation(positions(row)).deg) < 0.2
        assert np.median(own["pmdec"]) == pytest.approx(row["pmdec"], abs=0.2)


def test_chosen_dwarfs_keep_clear_of_each_other_and_of_the_edge(patch):
    centres = positions(patch[1])
    assert centres.match_to_catalog_sky(centres, nthneighbor=2)[1].deg.min() >= 1
    assert centres.separation(SkyCoord(0, 42, unit="deg")).deg.max() <= 2.5


def test_workers_do_not_change_the_sky_and_the_seed_does(patch, tmp_path):
    simulate(tmp_path, **PATCH, workers=2)
    assert leaves(tmp_path) == leaves(patch[0])
    simulate(tmp_path, **PATCH | {"seed": 5, "partition_stars": 1_000_000})
    assert len(leaves(tmp_path)) < len(leaves(patch[0]))  # nothing is left of the earlier sky
    assert not np.isin(stars_of(tmp_path)["ra"], stars_of(patch[0])["ra"]).any()


def test_whole_sphere_follows_the_density_law_in_adapted_partitions(tmp_path):
    simulate(tmp_path, min_density=1, max_density=60, partition_stars=4000)
    tables = leaves(tmp_path)
    assert len({path.parts[1] for path in tables}) > 1
    assert max(map(len, tables.values())) < 4000 + 4 * 4000**0.5
    sky = positions(pa.concat_tables(tables.values())).galactic
    height = np.linspace(-1, 1, 4000, endpoint=False) + 1 / 4000
    expected = (
        (60 ** (1 - np.abs(height)) ** 1.4).reshape(40, -1).mean(axis=1) * 41253 / 4.0214 / 40
    )
    counts = np.histogram2d(sky.l.deg, np.sin(sky.b.rad), (12, 40), [[0, 360], [-1, 1]])[0]
    chi2 = np.sum((counts - expected / 12) ** 2 / (expected / 12))
    assert stats.chi2.sf(chi2, counts.size) > 0.001


def test_density_has_no_steps_inside_a_steep_patch(tmp_path):
    centre = SkyCoord(180, 4, unit="deg", frame="galactic").icrs
    options = {"ra": centre.ra.deg, "dec": centre.dec.deg, "radius": 1, "partition_stars": 10_000}
    simulate(tmp_path, **options, min_density=1, max_density=400_000)
    sky = positions(stars_of(tmp_path)).galactic
    x, b = (sky.l.deg - 180) * np.cos(sky.b.rad), sky.b.deg
    counts, _, edges = np.histogram2d(x, b, 28, [[-0.7, 0.7], [3.3, 4.7]])
    law = 400_000 ** (1 - np.sin(np.radians(edges[1:] - 0.025))) ** 1.4 / 4.0214 * 0.05**2
    assert stats.chi2.sf(np.sum((counts - law) ** 2 / law), counts.size) > 0.001


def test_given_dwarfs_at_a_pole_on_the_edge_and_out_of_sight(tmp_path):
    dwarfs = [
        Dwarf(0, -90, -7, 100, 50),
        Dwarf(5, -89.01, -7, 100, 50),
        Dwarf(9, -89.5, -3, 50, 900),
    ]
    truth = simulate(tmp_path, ra=0, dec=-90, radius=1, dwarfs=dwarfs, release="dr2")
    whole, halved, unseen = truth["n_observed"]
    assert halved / whole == pytest.approx(0.5, abs=0.12)
    assert unseen == 0
    assert floats(stars_of(tmp_path), "dec").max() <= -89


def test_other_folders_are_left_alone(patch, tmp_path):
    shutil.copytree(patch[0] / "dataset", tmp_path / "dataset")
    with pytest.raises(InputError, match="is not a synthetic sky"):
        simulate(tmp_path, **SMALL)
    assert leaves(tmp_path) == leaves(patch[0])
    with pytest.raises(InputError, match="no readable truth table"):
        read_truth(tmp_path)


def test_a_failed_run_leaves_no_catalogue_and_can_be_repeated(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    simulate(tmp_path, **SMALL)
    (tmp_path / "notes.txt").write_text("mine")
    with monkeypatch.context() as patched:
        patched.setattr(patches, "write_partition", fail)
        with pytest.raises(GaiaphaseError, match=r"is unfinished: order \d+, pixel \d+: No space"):
            simulate(tmp_path, **SMALL)
    with pytest.raises(InputError):
        open_catalog(tmp_path, columns={})
    assert len(simulate(tmp_path, **SMALL)) == len(read_truth(tmp_path)[1]) == 0
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_sky_too_large_for_the_disk_is_refused(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=10**9)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(InputError, match=r"1\.0 GB are free"):
        simulate(tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"radius": None}, "give all three"),
        ({"radius": 0}, "radius"),
        ({"radius": 0.02}, "holds about"),
        ({"dec": 100}, "dec"),
        ({"min_density": float("nan")}, "min_density"),
        ({"max_density": 100}, "max_density"),
        ({"release": "dr1"}, "release"),
        ({"seed": -1}, "seed"),
        ({"dwarfs": -1}, "dwarfs"),
        ({"dwarfs": 20}, "room for only"),
        ({"dwarfs": ["Draco"]}, "not a Dwarf"),
        ({"dwarfs": [Dwarf(10, 27, -5, 100, 50)]}, "outside the patch"),
        ({"dwarfs": [Dwarf(190, 27, -20, 100, 20)]}, "the limit is"),
    ],
)
def test_bad_options_write_nothing(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        simulate(tmp_path / "sky", **SMALL | changes)
    assert not (tmp_path / "sky").exists()


def test_command(cli, tmp_path):
    (tmp_path / "one.csv").write_text("ra,dec,m_v,r_half,distance\n190,27,-6,100,50\n")
    options = ["simulate", "--out", "sky", "--ra", 190, "--dec", 27, "--radius", 1]
    done = cli(*options, "--plant", "one.csv")
    assert done.returncode == 0, done.stderr
    assert f"Wrote {len(stars_of(tmp_path / 'sky')):,} stars" in done.stdout
    assert read_truth(tmp_path / "sky")[0]["m_v"].tolist() == [-6]
    refused = cli(*options, "--plant", "one.csv", "--dwarfs", 1)
    assert (refused.returncode, refused.stderr.count("\n")) == (2, 1)


def test_quantities_give_the_sky_that_numbers_give(tmp_path):
    plain = Dwarf(150, 30, -5, 60, 80, 4, 0.25, 90, 1, -0.5)
    shape = 60 * u.pc, 80_000 * u.pc, 4000 * u.m / u.s, 25 * u.percent, 5400 * u.arcmin
    motion = 1 * u.mas / u.yr, -500 * u.uas / u.yr
    given = Dwarf(10 * u.hourangle, 30 * u.deg, -5 * u.mag, *shape, *motion)
    assert astuple(given) == pytest.approx(astuple(plain))
    one = simulate(tmp_path / "a", ra=150, dec=30, radius=0.5, dwarfs=[plain])
    cone = {"ra": 150 * u.deg, "dec": 30 * u.deg, "radius": 30 * u.arcmin}
    other = simulate(tmp_path / "b", **cone, dwarfs=[given])
    assert one.meta["n_stars"] == other.meta["n_stars"] > one["n_observed"][0] > 0
    with pytest.raises(InputError, match=r"r_half: .* pc, not 3\.0 arcmin"):
        Dwarf(150, 30, -5, 3 * u.arcmin, 80)
