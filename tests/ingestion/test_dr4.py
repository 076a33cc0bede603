"""DR4 as ESA's draft data model has it: without three of our flags, but with their ingredients."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import gaiaphase
from gaiaphase.catalog.hats_read import open_catalog
from gaiaphase.pipeline.inputs import open_input
from gaiaphase.settings import Settings
from tests.catalog.fetch_support import expected, start_server, stored  # noqa: F401
from tests.catalog.hats_support import serve, write_foreign
from tests.catalog.tap_server import BIAS, FLAGS, gaia_like
from tests.tables.samples import assert_same, sample

EXCESS, CONE = "phot_bp_rp_excess_factor", {"ra": 45.0, "dec": 0.0, "radius": 2.0}
BASE = gaia_like(360, ra=(44, 46), dec=(-1, 1)).drop(columns=[EXCESS, *FLAGS])
CASES = pd.DataFrame(
    [
        (1000.0, 500.0, 750.0, 0.97, 0.01, 1.25, True, False),
        (200.0, 300.0, 400.0, 0.02, 0.51, 3.5, False, True),
        (80.0, 40.0, 50.0, 0.5, 0.5, 1.125, False, False),
        (80.0, np.nan, 50.0, np.nan, np.nan, np.nan, None, None),
        (0.0, 40.0, 50.0, 0.0, 1.0, np.nan, False, True),
    ]
    * 72,
    columns=[
        *(f"phot_{band}_mean_flux" for band in ("g", "bp", "rp")),
        *(f"classprob_dsc_combmod_{kind}" for kind in ("quasar", "galaxy")),
        EXCESS,
        *FLAGS,
    ],
)
DR4 = BASE.join(CASES.iloc[:, :5])
WANTED = expected(BASE.join(CASES.iloc[:, 5:]))[sample().columns]


def collection(root, name, table=DR4, main="gaia"):
    """As STScI lays it out: only the collection's name tells the release."""
    write_foreign(root / "gaia", pa.Table.from_pandas(table))
    properties = root / "gaia" / "properties"
    properties.write_text(properties.read_text().replace("=foreign", "=gaia"))
    text = f"obs_collection={name}\nhats_primary_table_url={main}\n"
    (root / "collection.properties").write_text(text)
    return root


def assert_flags(stars):
    assert_same(stars.drop_columns(FLAGS), WANTED.drop(columns=FLAGS))
    assert all(stars[name].to_pylist() == WANTED[name].tolist() for name in FLAGS)


def test_fetch_ingest_and_search_derive_the_same_flags(start_server, tmp_path):  # noqa: F811
    server = start_server(BASE.join(CASES.iloc[:, 5:]), "dr4", waits=[])
    server.database.execute("DROP TABLE gaiadr4_gaia_source")
    DR4.to_sql("gaiadr4_gaia_source", server.database, index=False)
    gaiaphase.fetch(**CONE, release="dr4", out=tmp_path / "fetched")
    assert_flags(stored(tmp_path / "fetched"))

    DR4.assign(ref_epoch=2017.5).to_csv(tmp_path / "bulk.csv", index=False)
    table = gaiaphase.fetch(**CONE, release="dr4")
    sources = table, tmp_path / "bulk.csv", collection(tmp_path / "hats", "gaia_dr4")
    for number, source in enumerate(sources):
        gaiaphase.ingest(source, out := tmp_path / f"ingested{number}")
        assert_flags(stored(out))
        opened = open_input(source, Settings())
        assert opened.settings.release == "dr4" and {EXCESS, *FLAGS} < set(opened.columns)
    assert opened.served["in_qso_candidates"] == ["classprob_dsc_combmod_quasar > 0.5"]


def test_a_tables_own_flag_stays_and_other_releases_gain_none():
    own = DR4.assign(in_qso_candidates=False)
    opened = open_input(own, Settings(release="dr4"))
    assert not any(any(piece["in_qso_candidates"].to_pylist()) for piece in opened.pieces)
    assert "in_galaxy_candidates" in opened.columns
    assert {EXCESS, *FLAGS}.isdisjoint(open_input(DR4, Settings(release="dr3")).columns)


@pytest.mark.parametrize("release", ["dr3", "dr4"])
def test_a_collection_names_the_release_of_its_plain_main_catalogue(tmp_path, release):
    collection(tmp_path / "hats", f"gaia_{release}")
    with serve(tmp_path, absent=403) as server:
        for root in (f"{tmp_path}/hats", f"{server.url}/hats"):
            for source in (root, f"{root}/gaia"):
                assert open_catalog(source, columns={}).release == release


def test_without_its_collection_a_catalogue_is_dr4_only_by_its_columns(tmp_path):
    other = collection(tmp_path / "other", "gaia_dr4", main="another")
    assert open_catalog(other / "gaia", columns={}).release is None
    biased = collection(tmp_path / "biased", "stars", DR4.assign(**{BIAS: 0.01}))
    assert open_catalog(biased, columns={}).release == "dr4"


@pytest.mark.filterwarnings("ignore::gaiaphase.GaiaphaseWarning")
@pytest.mark.parametrize(("release", "is_told"), [("dr3", False), ("dr4", True)])
def test_a_run_on_dr4_says_that_p_field_is_unchecked(tmp_path, caplog, release, is_told):
    notice = "p_field has not been checked on real DR4"
    with caplog.at_level("INFO", "gaiaphase"):
        run = gaiaphase.search(DR4, tmp_path, ra=45, dec=0, settings={"release": release})
    assert (notice in caplog.text) == is_told
    assert (notice in gaiaphase.write_report(run, top=0).read_text("utf-8")) == is_told
