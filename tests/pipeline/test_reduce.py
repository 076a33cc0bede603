"""The reduce of made-up findings: what is listed, how significant it is, and what is kept."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

import gaiaphase
from gaiaphase import GaiaphaseWarning, Settings
from gaiaphase.detect.detection import Detection, Findings
from gaiaphase.detect.likelihood.p_field import built_in, calibration_warning, constants_digest
from gaiaphase.model import constants
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.parts import save_part
from gaiaphase.pipeline.plan import Centres, Shard
from gaiaphase.pipeline.store import RunStore, new_record
from gaiaphase.pipeline.work import PartBuilder
from gaiaphase.settings import Cuts
from gaiaphase.tables.stars import REQUIRED
from tests.helpers import field_of, plain_sky
from tests.lists.support import NO_CATALOGUES

HERE = {"ra": 150.0, "dec": 20.0, "pmra": 1.0, "pmdec": -1.0}
COMPACT = {"scale": 2, "r_half": 3.0, "n_members": 40.0, "ts": 130.0, "p_field": 1e-20}
WIDE = {"scale": 8, "r_half": 40.0, "n_members": 60.0, "ts": 45.0, "p_field": 5e-4}
RIDGE = {"scale": 8, "position_angle": 90.0, "width": 0.3, "length": 7.0, "n_members": 300.0}
COLUMNS = ["source_id", *REQUIRED]
FIELD = field_of(plain_sky(150, 20, 1), 150, 20)


def reduced(folder, clumps, ridges=(), here=HERE, settings=None):
    """The run whose fields found these. Each has five stars of its own, unless `first` is given."""

    def found(number, given, columns):
        usual = {c.name: False if c.type == pa.bool_() else 0.05 for c in columns}
        usual |= here | {"n_stars": 5, "ts": 300.0, "pmra_gradient": 0, "pmdec_gradient": 0}
        members = given.get("first", 5 * number) + np.arange(5)
        return FIELD, Detection(members, usual | given, np.ones(5))

    clumps = [found(n, each, schema.figures("likelihood")) for n, each in enumerate(clumps)]
    ridges = [found(20 + n, each, schema.SEGMENTS) for n, each in enumerate(ridges)]
    source = {"names": ["a"], "release": "dr3", "columns": COLUMNS, "counts": {}}
    record = new_record(Settings.load(settings), {}, source | {"fingerprint": ""})
    plans = [Centres.single(here["ra"], here["dec"], scale) for scale in (2, 8)]
    with (store := RunStore(folder)).begin(record, Centres.join(plans), Shard(), searching=True):
        for plan in plans:
            own = (
                [p for p in of if p[1].figures["scale"] == plan.scale] for of in (clumps, ridges)
            )
            part = PartBuilder(plan, "likelihood")
            part.add(part.rows[0], FIELD, Findings(*own))
            save_part(store.parts, part.finish({}))
    return gaiaphase.reduce(folder)


def fates(run):
    names = ["detection_id", "candidate_id", "reason", "parent_id"]
    return [tuple(row.values()) for row in run.arrow("detections").select(names).to_pylist()]


@pytest.mark.parametrize("r_half", [3.0, 15.0])
def test_a_weak_wide_clump_costs_the_dwarf_inside_it_nothing(tmp_path, r_half):
    best = reduced(tmp_path, [COMPACT | {"r_half": r_half}, WIDE]).candidates[0]
    assert (best["p_field"], best["ts"], best["r_half"]) == (1e-20, 130, r_half)


def test_a_wide_fit_that_speaks_for_a_dwarf_has_its_best_p_field(tmp_path):
    whole = WIDE | {"ts": 150.0, "p_field": 1e-12}
    run = reduced(tmp_path, [COMPACT | {"r_half": 25.0}, whole])
    [found] = run.candidates
    assert (found["scale"], found["p_field"], found["n_detections"]) == (8, 1e-20, 2)
    assert fates(run) == [(1, 1, None, None), (2, 1, "absorbed", 1)]
    assert list(run.detections["p_field"]) == [1e-12, 1e-20]


def test_of_duplicates_the_most_significant_speaks(tmp_path):
    nearer = COMPACT | {"ts": 70.0, "p_field": 1e-8, "field_offset": 0.0, "first": 4}
    run = reduced(tmp_path, [COMPACT, nearer])
    assert list(run.candidates["p_field"]) == [1e-20]
    assert fates(run) == [(1, 1, None, None), (2, 1, "duplicate", 1)]


def test_a_knot_is_not_listed_and_takes_no_dwarf_with_it(tmp_path):
    knot = WIDE | {"r_half": 22.0, "n_members": 200.0, "ts": 200.0, "p_field": 1e-15}
    dwarf = COMPACT | {"r_half": 4.0}
    assert fates(reduced(tmp_path / "alone", [dwarf, knot]))[1][2] == "absorbed"
    run = reduced(tmp_path / "stream", [dwarf, knot], [RIDGE])
    assert list(run.candidates["p_field"]) == [1e-20] and list(run.streams["stream_id"]) == [1]
    assert fates(run) == [(1, None, "knot", -1), (2, 1, None, None)]


def test_the_ridge_of_the_disc_takes_no_dwarf_with_it(tmp_path):
    dwarf, middle, ahead = (
        SkyCoord(lon, b, unit="deg", frame="galactic").icrs
        for lon, b in ((40, 4), (40, 0), (41, 0))
    )
    here = HERE | {"ra": dwarf.ra.deg, "dec": dwarf.dec.deg}
    disc = RIDGE | {"ra": middle.ra.deg, "dec": middle.dec.deg, "width": 2.0, "n_members": 1e5}
    disc["position_angle"] = middle.position_angle(ahead).deg
    run = reduced(tmp_path, [COMPACT], [disc], here)
    assert list(run.candidates["p_field"]) == [1e-20] and not len(run.streams)


def test_a_wide_clump_beyond_the_area_is_kept_but_not_listed(tmp_path):
    run = reduced(tmp_path, [WIDE | {"dec": 23.0}])
    assert not len(run.candidates) and fates(run) == [(1, None, "outside_area", None)]


def test_what_a_field_set_aside_is_kept_and_links_and_absorbs_nothing(tmp_path):
    aside = {"reason": "not_confirmed", "ts": 900.0, "p_field": 1e-90}
    blank = dict.fromkeys(schema.figures("likelihood").names, np.nan) | {"scale": 2}
    other = COMPACT | {"pmra": 3.0, "ts": 50.0, "p_field": 1e-5, "reason": ""}
    clumps = [COMPACT, other, COMPACT | aside | {"first": 3}, blank | {"reason": "lopsided"}]
    run = reduced(tmp_path, [*clumps, WIDE | aside | {"n_members": 9000.0}])
    assert list(run.candidates["p_field"]) == [1e-20, 1e-5] and len(run.members) == 10
    assert [row[1:] for row in fates(run)] == [
        (None, "not_confirmed", None),
        (1, None, None),
        (2, None, None),
        (None, "not_confirmed", None),
        (None, "lopsided", None),
    ]


def test_the_likelihood_does_not_depend_on_the_bins_of_the_papers_filter():
    stars = plain_sky(150, 20, 1.2, [(150, 20, 1, -1)], density=100)
    usual, coarse = (
        gaiaphase.search(stars, settings={"filter": {"bins": bins}}, workers=0) for bins in (96, 15)
    )
    assert len(usual.fields) > 5 and len(usual.candidates)
    for name in ("ts", "p_field", "n_false", "ra", "pmra", "n_stars"):
        assert list(usual.candidates[name]) == list(coarse.candidates[name])


@pytest.mark.filterwarnings("ignore:Cuts NOT APPLIED", "ignore:.*NOT CALIBRATED")
def test_fast_stars_do_not_weaken_a_slow_dwarf_or_shrink_it_in_its_figure():
    stars = plain_sky(150, 20, 1, [(150, 20, 1, -1)]).to_pandas()
    fast = plain_sky(150, 20, 1, density=1000, seed=1).to_pandas()
    fast[["pmra", "pmdec"]] *= 4
    fast["source_id"] += 2**50
    stars = pd.concat([stars, fast[fast[["pmra", "pmdec"]].abs().max(axis=1) > 5]])
    usual, wide = (
        gaiaphase.search(stars, ra=150, dec=20, settings={"cuts": {"max_pm": cut}})
        for cut in (5, 40)
    )
    assert wide.fields["n_stars"][0] > 2 * usual.fields["n_stars"][0]
    assert wide.candidates["ts"][0] == pytest.approx(usual.candidates["ts"][0], rel=0.1)
    assert gaiaphase.plot_candidate(wide, inputs=stars).axes[1].get_xlim() == (-5, 5)


@pytest.mark.filterwarnings("ignore:Cuts NOT APPLIED")
@pytest.mark.parametrize("max_pm", [5, 4])
def test_a_search_that_no_calibration_covers_says_so_everywhere(tmp_path, recwarn, max_pm):
    stars, settings = plain_sky(150, 20, 1, [(150, 20, 1, -1)]), {"cuts": {"max_pm": max_pm}}
    run = gaiaphase.search(stars, tmp_path, ra=150, dec=20, settings=settings)
    said = [str(each.message) for each in recwarn if each.category is GaiaphaseWarning]
    assert len(said) == (max_pm == 4) and all("cuts.max_pm = 5 and not 4" in text for text in said)
    text = said[0] if said else None
    assert json.loads((tmp_path / "run.json").read_text())["calibration_warning"] == text
    lists = gaiaphase.make_lists(run, rules=NO_CATALOGUES)
    files = [Table.read(tmp_path / name) for name in ("candidates.ecsv", "detections.parquet")]
    for table in (run.candidates, *files):
        assert table.meta.get("calibration_warning") == text
    for table in (lists.targets, Table.read(tmp_path / "lists" / "annotated.ecsv")):
        assert (text in table.meta["warnings"]) == bool(said)
        files.append(table)
    assert all(set(table["flag_uncalibrated"]) == {bool(said)} for table in files)
    assert ("not calibrated" in lists.targets["cautions"][0]) == bool(said)
    page = gaiaphase.write_report(run, top=0).read_text(encoding="utf-8")
    assert ("NOT CALIBRATED" in page) == bool(said)


@pytest.mark.parametrize(
    ("made", "max_pm", "columns", "cause"),
    [
        ({}, 9, [], None),
        ({}, 5, [], "likelihood.calibration is for cuts.max_pm = 9 and not 5"),
        ({}, 9, ["bp_rp"], "yours lacks, is for cuts.max_pm = 5 and not 9"),
        ({"model": 2}, 9, [], "is of model 2"),
        ({"constants": "other"}, 9, [], "other constants"),
    ],
)
def test_a_calibration_covers_its_own_model_constants_cuts_and_columns(
    made, max_pm, columns, cause
):
    usual = {"model": constants.MODEL, "constants": constants_digest(), "cuts": Cuts(max_pm=9)}
    tails = {"astrometry": built_in().tails["astrometry"]}
    own = built_in().model_copy(update=usual | made | {"tails": tails})
    settings = Settings().updated({"cuts.max_pm": max_pm, "likelihood.calibration": own})
    text = calibration_warning(settings, columns, [2])
    assert cause in text if cause else text is None
