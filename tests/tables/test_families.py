"""Gaia's own columns are found beside those of other surveys, or the table is refused."""

import json
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hats.pixel_math.healpix_shim import radec2pix
from hypothesis import given, settings
from hypothesis import strategies as st

from gaiaphase.catalog.hats_read import open_catalog
from gaiaphase.errors import GaiaphaseWarning, InputError
from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.reading import read_tables
from gaiaphase.tables.stars import REQUIRED
from tests.catalog.hats_support import read_all, write_foreign
from tests.tables.samples import assert_same, match_columns, sample

STARS = sample(60).iloc[:, :15].drop(columns="phot_bp_rp_excess_factor")
STARS["source_id"] = radec2pix(12, STARS.ra, STARS.dec).astype("int64") * 2**35 + 128 * STARS.index
STARS = STARS.sort_values("source_id", ignore_index=True)
OTHER = sample(60, seed=2).fillna(0.5).assign(ra=STARS.ra + 1e-4, dec=STARS.dec + 1e-4)
VIZIER = "Source RA_ICRS DE_ICRS pmRA pmDE Plx e_Plx e_pmRA e_pmDE pmRApmDEcor Gmag BP-RP RUWE epsi"
SPELLINGS = [list(STARS), [name.upper() for name in STARS], VIZIER.split()]
NAMING_GAIA = ["gaia_{}", "{}_gaia", "GaiaDR3_{}", "{}_gaia_dr3", "gaia_source.{}", "{}_edr3"]
NEUTRAL = ["{}_1", "{}_y", "g.{}", "cat_{}", "{}_main"]
SURVEY = {
    "source_id": 177 * 10**15 + np.arange(60),
    "ra": OTHER.ra,
    "dec": OTHER.dec,
    "pmra": OTHER.pmra,
    "pmdec": OTHER.pmdec,
    "e_pmRA": OTHER.pmra_error,
    "gmag": OTHER.phot_g_mean_mag,
    "rmag": OTHER.phot_g_mean_mag - 1,
}
NEAR_MISSES = "ra_error ra_dec_corr parallax_corr pmra_gsr e_Gmag bp_rp_0 pm pml pmb l b teff"


def read(frame, **columns):
    return read_tables([frame], columns=columns)


@settings(max_examples=150)
@given(
    spelling=st.sampled_from(SPELLINGS),
    form=st.sampled_from(NAMING_GAIA + NEUTRAL),
    other_form=st.sampled_from(["{}", "{}_2", "{}_x", "des_{}", "{}_ps1_dr2"]),
    decoys=st.sets(st.sampled_from(list(SURVEY))),
    misses=st.sets(st.sampled_from(NEAR_MISSES.split())),
    only_clashes=st.booleans(),
    random=st.randoms(use_true_random=False),
)
def test_renamed_decorated_and_shuffled(
    spelling, form, other_form, decoys, misses, only_clashes, random
):
    clashing = {name for name in STARS if name in decoys}
    for pair in ({"ra", "dec"}, {"pmra", "pmdec"}):
        if pair & decoys:
            clashing, decoys = clashing | pair, decoys | pair
    if "e_pmRA" in decoys:
        clashing.add("pmra_error")
    own = {
        standard: form.format(name) if standard in clashing or not only_clashes else name
        for standard, name in zip(STARS, spelling, strict=True)
    }
    columns = {form.format(name): OTHER.parallax_error for name in sorted(misses)}
    columns |= {other_form.format(name): SURVEY[name] for name in sorted(decoys)}
    columns |= {name: STARS[standard] for standard, name in own.items()}
    frame = pd.DataFrame(columns)[random.sample(list(columns), len(columns))]
    if (only_clashes and form in NEUTRAL) or (
        only_clashes and other_form == "{}" and "dr3" in form.lower()
    ):
        # No name says which are Gaia's; the user's word must then be enough.
        chosen = {standard: own[standard] for standard in clashing}
        assert_same(read(frame, **chosen).stars, STARS)
        return
    loaded = read(frame)
    assert_same(loaded.stars, STARS)
    assert loaded.served == {key: [name] for key, name in own.items() if key != name}


def decorated(form, names=REQUIRED):
    return [form.format(name) for name in names]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ([*STARS, *decorated("dr2_{}", STARS)], {name: name for name in STARS}),
        ([*STARS, *decorated("{}_dr3", STARS)], {name: name for name in STARS}),
        ([*STARS, "gaia_dr2_phot_g_mean_mag"], {"phot_g_mean_mag": "phot_g_mean_mag"}),
        ([*REQUIRED, *decorated("gaiaedr3_{}")], {"parallax": "gaiaedr3_parallax"}),
        ([*REQUIRED, *decorated("{}_2", STARS)], {"ra": "ra_2", "pmra": "pmra_2"}),
        ([*REQUIRED, "RAJ2000", "DEJ2000"], {"ra": "ra", "dec": "dec"}),
        ([*REQUIRED, "gmag", "GaiaG"], {"phot_g_mean_mag": "GaiaG"}),
        ([*REQUIRED, "Gmag", "gmag", "rmag"], {"phot_g_mean_mag": "Gmag"}),
        ([*REQUIRED, "g_mag", "phot_g_mean_flux"], {"phot_g_mean_mag": None}),
        ([*REQUIRED, "G", "G_BP", "G_RP"], {"phot_rp_mean_mag": "G_RP", "g_rp": None}),
        ([*REQUIRED, "gmag", "G", "bp_rp"], {"phot_g_mean_mag": "G"}),
        ([*REQUIRED, "gmag", "xm_phot_g_mean_mag", "xm_ruwe"], {"ruwe": "xm_ruwe"}),
        ([*REQUIRED, "gmag", "phot_g_mean_mag_dered"], {"phot_g_mean_mag": None}),
        ([*REQUIRED[2:], "ra_gaia_cone", "dec_gaia_cone", "ra_ztf"], {"ra": "ra_gaia_cone"}),
        ([*REQUIRED[2:], "l", "B", "b"], {"b": "b"}),
        (["ra", "dec", *VIZIER.split()], {"ra": "RA_ICRS", "dec": "DE_ICRS"}),
        (["RAdeg", "DEdeg", "DE-", *REQUIRED[2:]], {"dec": "DEdeg"}),
        (["pmra", "pmdec", "pmra_error", *decorated("gaia_{}")], {"pmra_error": None}),
    ],
)
def test_who_wins(names, expected):
    matched = match_columns(names, {}, "t")
    assert {standard: matched.get(standard) for standard in expected} == expected


def merged(names, forms=("{}_x", "{}_y"), other=OTHER):
    ours = STARS.rename(columns={name: forms[0].format(name) for name in names})
    return ours.assign(**{forms[1].format(name): other[name] for name in names})


@pytest.mark.parametrize(
    ("names", "forms"),
    [
        (["ra", "dec"], ("{}_1", "{}_2")),
        (list(STARS), ("{}_x", "{}_y")),
        (list(STARS), ("gaia_dr3_{}", "gaia_dr2_{}")),
    ],
)
def test_a_tie_is_refused_and_the_option_that_it_gives_is_enough(names, forms):
    frame, first = merged(names, forms), forms[0].format("ra")
    with pytest.raises(InputError, match=f"ra is ambiguous: .*--column ra={first} or"):
        read(frame)
    assert_same(read(frame, ra=first).stars, STARS)


def test_a_tie_of_identical_columns_is_none():
    assert_same(read(merged(list(STARS), other=STARS)).stars, STARS)
    assert_same(read(STARS.assign(SOURCE_ID=STARS.source_id.astype(str))).stars, STARS)


def test_second_motions_without_a_second_parallax_are_ambiguous():
    with pytest.raises(InputError, match="pmra is ambiguous"):
        read(merged(["pmra", "pmdec"], ("{}_dr3", "{}")))


def test_a_tie_of_merged_optional_columns_leaves_them_out():
    with pytest.warns(GaiaphaseWarning, match="ruwe is ambiguous.*--column ruwe=ruwe_x"):
        assert_same(read(merged(["ruwe"])).stars, STARS.drop(columns="ruwe"))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("gaia_dr3_source_id", "source_id"),
        ("source_id", "dr2_source_id"),
        ("Source", "sourceID"),
        ("source_id_y", "source_id_x"),
        ("REF_ID", "objid"),
    ],
)
def test_the_ids_that_point_at_the_stars_serve(ours, theirs):
    frame = STARS.rename(columns={"source_id": ours}).assign(**{theirs: SURVEY["source_id"]})
    assert_same(read(frame).stars, STARS)


def test_another_ref_id_is_no_id():
    with pytest.warns(GaiaphaseWarning, match="has no source_id column"):
        read(STARS.drop(columns="source_id").assign(ref_id=7))


def test_a_position_that_the_stars_share_is_not_theirs():
    frame = STARS.assign(ra=120.0, dec=-30.0, ra_star=STARS.ra, dec_star=STARS.dec)
    with pytest.raises(InputError, match=r"ra is ambiguous.*--column ra=ra_star"):
        read(frame)
    assert_same(read(frame, ra="ra_star").stars, STARS)
    with pytest.warns(GaiaphaseWarning, match="may be a target's"):
        read(frame.drop(columns="ra_star"))


def test_ids_show_that_ra_is_in_hours():
    with pytest.warns(GaiaphaseWarning, match="ra is in hours"):
        read(STARS.assign(ra=STARS.ra / 15))


@pytest.mark.parametrize(
    ("dropped", "added"),
    [
        ("phot_g_mean_mag", ["gmag", "rmag"]),
        ("phot_g_mean_mag", ["G_MAG", "I_MAG"]),
        ("phot_g_mean_mag", ["phot_g_mean_mag_corrected"]),
        ("bp_rp", ["bp_rp_0"]),
        ("bp_rp", ["phot_bp_mean_mag"]),
    ],
)
def test_unused_photometry_gets_a_warning(dropped, added):
    frame = STARS.drop(columns=dropped)
    with pytest.warns(GaiaphaseWarning, match=f"no {dropped} is read.*'{added[0]}'"):
        assert_same(read(frame.assign(**dict.fromkeys(added, 19.0))).stars, frame)


def test_bp_shows_whose_g_it_is():
    g = STARS.phot_g_mean_mag
    frame = STARS.drop(columns="phot_g_mean_mag").assign(phot_bp_mean_mag=g + 0.4)
    assert_same(read(frame.assign(gmag=g)).stars, STARS)
    with pytest.warns(GaiaphaseWarning, match="no phot_g_mean_mag is read.*'gmag'"):
        assert "phot_g_mean_mag" not in read(frame.assign(gmag=g + 0.6)).stars.column_names


def test_what_is_no_photometry_gets_none():
    frame = STARS.drop(columns=["phot_g_mean_mag", "bp_rp"])
    others = ["e_Gmag", "phot_bp_n_obs", "phot_g_mean_flux_error", "logg", "E(BP-RP)", "ag_gspphot"]
    with warnings.catch_warnings(action="error"):
        assert_same(read(frame.assign(**dict.fromkeys(others, 1.0))).stars, frame)


def test_the_release_is_stated_by_the_leading_family():
    wanted = Wanted((), ("designation", "ref_epoch"), exact=False)
    names = [*decorated("{}_b", [*REQUIRED, "designation"]), "designation", "dr2_ref_epoch"]
    assert wanted.match(names, "t") == {
        "designation": "designation_b",
        "designation?1": "designation",
    }


def test_a_catalogue_follows_the_same_rule(tmp_path):
    ours = STARS.rename(columns={"source_id": "gaia_dr3_source_id", "pmra": "pmRA"})
    flux = 10 ** (-0.4 * (ours.pop("phot_g_mean_mag") - 25.68837))
    ours = ours.assign(source_id=np.arange(60), gmag=20.0, phot_g_mean_flux_gaia=flux)
    write_foreign(tmp_path, pa.Table.from_pandas(ours, preserve_index=False))
    assert open_catalog(tmp_path, columns={}, release="dr2").served == {
        "source_id": ["gaia_dr3_source_id"],
        "pmra": ["pmRA"],
        "phot_g_mean_mag": ["25.6884 - 2.5 log10(phot_g_mean_flux_gaia)"],
    }
    assert_same(
        read_all(tmp_path), STARS.assign(phot_g_mean_mag=STARS.phot_g_mean_mag - 0.001), 1e-6
    )


def test_the_command_and_the_record_say_what_served(cli, tmp_path):
    frame = STARS.drop(columns="bp_rp").assign(BP=19.0, RP=18.0).rename(columns={"ra": "ra_gaia"})
    frame.to_csv(tmp_path / "stars.csv", index=False)
    done = cli("search", "stars.csv", "--ra", 120, "--dec", -30, "--workers", 0, "--out", "run")
    assert "Columns: ra = ra_gaia; bp_rp = BP - RP" in done.stdout, done.stderr
    record = json.loads((tmp_path / "run" / "run.json").read_text())
    assert record["input"]["column_sources"] == {"ra": ["ra_gaia"], "bp_rp": ["BP - RP"]}


@pytest.mark.parametrize(
    ("sizes", "warned"), [([1000], 1), ([1001], 0), ([500, 3000], 2), ([1000, 1000, 7], 0)]
)
def test_round_row_counts(tmp_path, sizes, warned):
    paths = [tmp_path / f"{number}.parquet" for number in range(len(sizes))]
    for seed, (path, rows) in enumerate(zip(paths, sizes, strict=True)):
        sample(rows, seed).to_parquet(path)
    with warnings.catch_warnings(record=True, action="always") as caught:
        read_tables(paths, columns={})
    assert ["a round number" in str(each.message) for each in caught] == [True] * warned
