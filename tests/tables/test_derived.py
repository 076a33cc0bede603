"""Derived columns, against Astropy and against the archive's own tables."""

import warnings

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import Angle, SkyCoord
from astropy.table import Table

from gaiaphase.errors import GaiaphaseWarning, InputError
from gaiaphase.tables.reading import iter_table, read_tables
from gaiaphase.tables.stars import FLUXES, MAGNITUDES, REQUIRED, floats
from tests.tables.samples import assert_same, sample

STARS = sample(60)
SKY = STARS.assign(ra=np.linspace(0.01, 359.9, 60), dec=[-0.3, 0.3, *np.linspace(-89, 89, 58)])
PLACES = SkyCoord(SKY.ra, SKY.dec, unit="deg")
G, BP, RP = MAGNITUDES


def stars_of(table, release=None, **columns):
    (stars,) = iter_table(table, columns=columns, release=release)
    return stars


def assert_places(stars):
    found = SkyCoord(floats(stars, "ra"), floats(stars, "dec"), unit="deg")
    assert found.separation(PLACES).max() < 0.03 * u.arcsec


@pytest.mark.parametrize("release", ["dr2", "dr3"])
@pytest.mark.parametrize(
    "sources",
    [
        FLUXES,
        (G, "bp_g", "g_rp"),
        (BP, "bp_g", RP),
        (RP, "g_rp", "bp_g"),
        (G, BP, "g_rp"),
        (FLUXES[0], "bp_g", FLUXES[2]),
    ],
)
def test_photometry_and_errors_as_the_archive_has_them(shared, release, sources):
    path = shared / "gaia" / f"fmt_allcolumns_{release}.{'vot' if release == 'dr2' else 'fits'}"
    with warnings.catch_warnings(action="ignore"):
        table = Table.read(path, format="votable" if release == "dr2" else "fits")
    table.rename_columns(table.colnames, [name.lower() for name in table.colnames])
    table = table[~np.ma.masked_invalid(table["bp_rp"] + table[G]).mask][:45]
    kept = table["source_id", *REQUIRED[:5], "parallax_over_error", *sources]
    kept.meta.clear()
    stars = stars_of(kept, release)
    assert len(stars) > 10
    for name in (G, "bp_rp", "parallax_error"):
        expected = np.ma.filled(table[name].astype(float), np.nan)
        np.testing.assert_allclose(floats(stars, name), expected, atol=2e-5, err_msg=name)


def test_fluxes_of_a_release_without_zero_points_go_unused():
    frame = STARS.drop(columns=G)
    with pytest.warns(GaiaphaseWarning, match=r"phot_g_mean_flux.*zero points .* unknown"):
        assert_same(stars_of(frame.assign(phot_g_mean_flux=100.0), "dr4"), frame)


def test_a_flux_in_jansky_is_not_gaias():
    table = Table.from_pandas(STARS.drop(columns=G))
    table["FG"] = np.ones(60) * u.mJy
    with pytest.warns(GaiaphaseWarning, match="zero point of this flux is unknown"):
        assert stars_of(table)[G].null_count == 60


@pytest.mark.parametrize(("unit", "scale"), [(None, 1), ("mas-2", 1), ("arcsec-2", 1e6)])
def test_inverse_variances_with_zero_for_missing(unit, scale):
    errors = ["parallax_error", "pmra_error", "pmdec_error"]
    expected = STARS.copy()
    expected.loc[STARS.pmra.isna(), errors] = np.nan
    weights = {name.replace("error", "ivar"): expected[name] ** -2 for name in errors}
    frame = expected.drop(columns=errors).assign(**weights)
    table = Table.from_pandas(frame.fillna(dict.fromkeys([*weights, *REQUIRED[2:5]], 0)))
    table["parallax_ivar"] *= scale
    table["parallax_ivar"].unit = unit
    assert_same(stars_of(table), expected, rtol=1e-6)


def test_a_ratio_that_does_not_fit_the_parallax():
    frame = STARS[:2].drop(columns="parallax_error").assign(parallax=[0.0, 1.0])
    stars = stars_of(frame.assign(parallax_over_error=[0.0, 4.0]))
    assert stars["parallax_error"].to_pylist() == [None, 0.25]
    with pytest.raises(InputError, match=r"parallax / parallax_over_error: -0.25 is impossible"):
        stars_of(frame.assign(parallax_over_error=-4.0))


def test_the_parallax_bias_is_subtracted_once():
    frame = STARS[:2].drop(columns="parallax_error").assign(parallax=1.0, parallax_over_error=4.0)
    frame["tentative_parallax_bias"] = [-0.25, np.nan]
    loaded = read_tables([frame], columns={})
    assert loaded.stars["parallax"].to_pylist() == [1.25, 1]
    assert loaded.stars["parallax_error"].to_pylist() == [0.25, 0.25]
    assert loaded.served["parallax"] == ["parallax - tentative_parallax_bias"]
    assert stars_of(loaded.stars) == loaded.stars
    corrected = frame.assign(mine=2.0, parallax_error=0.25)
    assert stars_of(corrected, parallax="mine")["parallax"].to_pylist() == [2, 2]


@pytest.mark.parametrize(
    "style", [{"sep": ":"}, {"sep": " ", "pad": True}, {}, {"sep": ("°", "′", "″")}]
)
def test_sexagesimal_text(style):
    unit = "deg" if "°" in style.get("sep", "") else "hour"
    ra = PLACES.ra.to_string(unit=unit, precision=4, **style)
    dec = PLACES.dec.to_string(precision=3, alwayssign=True, **style)
    assert_places(stars_of(SKY.assign(ra=ra, dec=dec)))


def test_sexagesimal_ra_in_degrees():
    frame = SKY.assign(ra=PLACES.ra.to_string(sep=":", precision=3))
    with pytest.warns(GaiaphaseWarning, match="taken as degrees"):
        assert_places(stars_of(frame))
    with pytest.raises(InputError, match="could be hours or degrees"):
        stars_of(frame[:3].rename(columns={"ra": "ra [deg]"}))


def test_sexagesimal_gaps_and_decimal_minutes():
    stars = stars_of(STARS[:3].assign(dec=["-00:30.6", "", "−10 00 36,0"]))
    np.testing.assert_allclose(floats(stars, "dec"), [Angle("-0d30.6m").deg, np.nan, -10.01])


@pytest.mark.parametrize(
    ("name", "text"),
    [("ra", "12:61:00"), ("ra", "25h00m00s"), ("ra", "187.5"), ("dec", "91:00:00")],
)
def test_bad_sexagesimal_text(name, text):
    with pytest.raises(InputError, match=f"column '{name}'"):
        stars_of(STARS[:2].assign(**{name: ["10:00:00", text]}))


def test_the_parts_of_a_machine_readable_table(tmp_path):
    table = Table.from_pandas(SKY[["source_id", *REQUIRED[2:]]].fillna(1))
    table["place"] = PLACES
    table.write(tmp_path / "table.txt", format="ascii.mrt")
    # Astropy writes a plus before -0.3°.
    text = (tmp_path / "table.txt").read_text().replace("+00 18 00", "-00 18 00", 1)
    (tmp_path / "table.txt").write_text(text)
    assert_places(stars_of(tmp_path / "table.txt"))


def test_galactic_positions_leave_the_motions_alone():
    lon, lat = PLACES.galactic.l.deg, PLACES.galactic.b.deg
    stars = stars_of(SKY.drop(columns=["ra", "dec"]).assign(GLON=lon, GLAT=lat, pml=1.0, pmb=2.0))
    assert_places(stars)
    assert_same(stars.drop_columns(["ra", "dec"]), SKY.drop(columns=["ra", "dec"]))


def test_galactic_positions_as_the_archive_has_them(shared):
    table = Table.read(shared / "gaia" / "wide_auriga_dr3.fits", unit_parse_strict="silent")[:45]
    stars = stars_of(table["source_id", "l", "b", *REQUIRED[2:]])
    for name in ("ra", "dec"):
        np.testing.assert_allclose(floats(stars, name), table[name], rtol=0, atol=1e-7)


@pytest.mark.parametrize("filler", [0, -1, 30, 99.99, -999])
def test_filler_magnitudes_are_missing(filler):
    frame = STARS[:2].drop(columns="bp_rp").assign(**{G: [filler, 19], BP: [filler, 20]})
    with pytest.warns(GaiaphaseWarning, match="taken as missing"):
        stars = stars_of(frame.assign(**{RP: [filler, 18.5]}))
    assert (stars[G].to_pylist(), stars["bp_rp"].to_pylist()) == ([None, 19], [None, 1.5])


def test_a_colour_of_zero_is_missing_only_in_a_pile():
    colour = pd.Series(np.linspace(-0.5, 2, 60)).round(1)
    assert stars_of(STARS.assign(bp_rp=colour))["bp_rp"].null_count == 0
    for filler in (0, 9.99):
        with pytest.warns(GaiaphaseWarning, match="taken as missing"):
            stars = stars_of(STARS.assign(bp_rp=colour.where(colour < 1, filler)))
        assert np.isnan(floats(stars, "bp_rp")[colour >= 1]).all()
