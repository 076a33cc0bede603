import astropy.units as u
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gaiaphase.errors import GaiaphaseWarning, InputError
from gaiaphase.tables.columns import standardise
from gaiaphase.tables.stars import REQUIRED, SCHEMA, UNITS
from tests.tables.samples import match_columns, sample

STARS = sample(200)


def convert(frame, **units):
    table = pa.Table.from_pandas(frame, preserve_index=False)
    fields = [each.with_metadata({"unit": units.get(each.name, "")}) for each in table.schema]
    table = table.cast(pa.schema(fields))
    return standardise(table, match_columns(table.column_names, {}, "t"), "t")


@pytest.mark.parametrize(
    "names",
    [
        ["RA_ICRS", "DE_ICRS", "pmRA", "pmDE", "Plx", "e_Plx"],
        ["RA_deg", "Dec_deg", "pm_ra_cosdec", "pm_dec", "plx", "plxe"],
        ["RAdeg", "DEdeg", "pmra_masyr", "pmdec_mas_yr", "parallax_mas", "plx_err_mas"],
        ["R.A. (deg)", "Decl. [deg]", " PMRA ", "PM Dec", "Parallax", "Parallax Error"],
        [f"gaia_source.{name}" for name in REQUIRED],
        [f"GAIA_DR3_{name}" for name in REQUIRED],
    ],
)
def test_aliases(names):
    others = ["ra_error", "parallax_over_error", "pm", "g", "id", "E(BP-RP)"]
    assert match_columns(names + others, {}, "t") == dict(zip(REQUIRED, names, strict=True))


def test_the_surer_name_wins():
    names = [
        "_RAJ2000",
        "RAJ2000",
        "RA_ICRS",
        *REQUIRED[1:],
        "gmag",
        "Gmag",
        "designation",
        "Source",
    ]
    matched = match_columns(names, {}, "t")
    assert [matched[n] for n in ("ra", "phot_g_mean_mag", "source_id")] == [
        "RA_ICRS",
        "Gmag",
        "Source",
    ]


def test_a_mapping_settles_ambiguity_and_can_swap():
    assert match_columns([*REQUIRED, "RA"], {"ra": "RA"}, "t")["ra"] == "RA"
    matched = match_columns(REQUIRED, {"ra": "dec", "dec": "ra"}, "t")
    assert (matched["ra"], matched["dec"]) == ("dec", "ra")


@pytest.mark.parametrize(
    ("names", "mapping", "message"),
    [
        (REQUIRED[:3], {}, "columns pmdec, parallax, parallax_error"),
        ([*REQUIRED, "RA"], {}, "'ra', 'RA'; choose with --column ra=ra or --column ra=RA"),
        ([*REQUIRED[1:], "ra_star", "ra_host"], {}, "ambiguous.*--column ra=ra_star or"),
        ([*REQUIRED[1:], "ra_star"], {}, "lacks the required column ra.*--column ra=ra_star"),
        ([*REQUIRED, "l", "b"], {"ra": "l", "dec": "b"}, "are Galactic"),
        ([*REQUIRED, "pm_l_cosb"], {"pmra": "pm_l_cosb"}, "is a Galactic proper motion"),
        (["l", "b", "pml", "pmb", *REQUIRED[4:]], {}, "Convert the Galactic proper motions"),
        (["l", "b", "pmra_gal", "pmdec_gal", *REQUIRED[4:]], {}, "lacks .* pmra, pmdec"),
        (REQUIRED, {"ra": "alpha"}, "no column 'alpha'"),
        (REQUIRED, {"alpha": "ra"}, "cannot map 'alpha'"),
        (REQUIRED, {"ra": "ra", "dec": "ra"}, "two meanings"),
    ],
)
def test_refusals(names, mapping, message):
    table = pa.table({name: [float(number)] for number, name in enumerate(names)})
    with pytest.raises(InputError, match=f"^t: .*{message}"):
        standardise(table, match_columns(names, mapping, "t"), "t")


@pytest.mark.parametrize(
    ("name", "written", "meant"),
    [
        ("ra", "Angle[deg]", "deg"),
        ("ra", "Degrees", "deg"),
        ("dec", "arcmin", "arcmin"),
        ("pmra", "Angular Velocity[mas/year]", "mas/yr"),
        ("pmra", "mas.yr**-1", "mas/yr"),
        ("pmra", "µas yr⁻¹", "uas/yr"),
        ("pmra", "mas/a", "mas/yr"),
        ("pmra", "mas/d", "mas/d"),
        ("pmdec_error", "10-3arcsec/yr", "mas/yr"),
        ("parallax", "nrad", "nrad"),
    ],
)
def test_units_against_astropy(name, written, meant):
    expected = (STARS[name].to_numpy() * u.Unit(meant)).to_value(UNITS[name])
    np.testing.assert_allclose(convert(STARS, **{name: written})[name], expected, rtol=1e-7)


def test_units_in_names():
    frame = STARS.assign(ra=STARS.ra / 15, parallax=STARS.parallax / 1000)
    stars = convert(frame.rename(columns={"ra": "RA (hours)", "parallax": "plx_arcsec"}))
    np.testing.assert_allclose(stars["ra"], STARS.ra)
    np.testing.assert_allclose(stars["parallax"], STARS.parallax)


def test_ra_wraps():
    stars = convert(STARS[:4].assign(ra=[-1e-20, 360, -10, 359.5]))
    assert stars["ra"].to_pylist() == [0, 0, 350, 359.5]


def test_colour_from_the_two_bands():
    stars = convert(STARS.drop(columns="bp_rp").assign(BPmag=18 + STARS.bp_rp, RPmag=18.0))
    np.testing.assert_allclose(stars["bp_rp"], STARS.bp_rp, atol=1e-6)
    assert stars.schema == pa.schema([field for field in SCHEMA if field.name in STARS])


@pytest.mark.parametrize(
    ("name", "value"),
    [("parallax_error", -999), ("pmra", 1e20), ("dec", np.inf), ("phot_g_mean_mag", 99.99)],
)
def test_placeholders_are_missing(name, value):
    with pytest.warns(GaiaphaseWarning, match="taken as missing"):
        stars = convert(STARS[:2].assign(**{name: [value, 1]}))
    assert stars[name].to_pylist() == [None, 1]


@pytest.mark.parametrize(
    ("name", "value"), [("ra", 400), ("dec", -90.01), ("parallax_error", -0.1)]
)
def test_impossible_values(name, value):
    with pytest.raises(InputError, match=f"'{name}': {value} is impossible"):
        convert(STARS.assign(**{name: value}))


@given(st.floats(-1000, 1000), st.sampled_from(["{!r}", " {:+.17e} ", "{:.17E}"]), st.booleans())
def test_numbers_as_text_are_exact(value, form, comma):
    text = form.format(value).replace(".", "," if comma else ".")
    assert convert(STARS[:2].assign(pmra=[text, "--"]))["pmra"].to_pylist() == [value, None]


@pytest.mark.parametrize("flags", [[1, 0], [1.0, 0.0], ["T", "F"], ["True", "false"], [" 1", "no"]])
def test_flags(flags):
    stars = convert(STARS[:3].assign(in_qso_candidates=[*flags, None]))
    assert stars["in_qso_candidates"].to_pylist() == [True, False, None]


def test_a_column_of_other_values_is_no_flag():
    with pytest.warns(GaiaphaseWarning, match="is ignored"):
        stars = convert(STARS[:3].assign(in_qso_candidates=[0, 1, 7]))
    assert stars["in_qso_candidates"].null_count == 3


ROUNDINGS = {
    "float": lambda ids: ids.astype(float),
    "float, then integer": lambda ids: ids.astype(float).astype("int64"),
    "float as text": lambda ids: ids.map("{:.1f}".format),
    "shortest digits": lambda ids: ids // 100 * 100,
    "scientific": lambda ids: ids.map("{:.5E}".format),
    "six digits": lambda ids: ids // 10**13 * 10**13,
    "fifteen digits": lambda ids: ids // 10**4 * 10**4,
    "names": lambda ids: "star " + ids.astype(str),
    "too long": lambda ids: ids.astype(str) + "1",
}


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_rounded_ids_are_replaced_as_if_absent(rounding):
    with pytest.warns(GaiaphaseWarning, match="no source_id column"):
        absent = convert(STARS.drop(columns="source_id"))["source_id"].to_pylist()
    with pytest.warns(GaiaphaseWarning, match="negative ids"):
        stars = convert(STARS.assign(source_id=ROUNDINGS[rounding](STARS.source_id))[::-1][:150])
    assert stars["source_id"].to_pylist() == absent[::-1][:150]
    assert max(absent) < 0
    assert len(set(absent)) == len(absent)


@pytest.mark.parametrize("rows", [1, 200])
def test_a_true_id_may_end_in_zeros(rows):
    ids = [5_000_000_000_123_440_000 // 80_000 * 80_000, *STARS.source_id[1:rows]]
    assert convert(STARS[:rows].assign(source_id=ids))["source_id"].to_pylist() == ids


def test_the_largest_ids_as_padded_text():
    ids = [2**63 - 1, -(2**62), 7]
    stars = convert(STARS[:3].assign(source_id=[f" {value} " for value in ids]))
    assert stars["source_id"].to_pylist() == ids


def test_a_star_table_passes_unchanged():
    with pytest.warns(GaiaphaseWarning):
        stars = convert(STARS.drop(columns="source_id"))
    assert standardise(stars, match_columns(stars.column_names, {}, "t"), "t") == stars
