"""Made-up stars with Gaia's column names, for the tests of readers."""

import io
import zipfile

import astropy.units as u
import numpy as np
import pandas as pd
from astropy.table import Table

from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.reading import read_tables
from gaiaphase.tables.stars import UNITS


def sample(rows=60, seed=1, ra=120.0, dec=-30.0, spread=1.0):
    """Values have at most 12 digits, so they survive any format. Every seventh star has gaps."""
    rng = np.random.default_rng(seed)

    def uniform(low, high, decimals=9):
        return rng.uniform(low, high, rows).round(decimals)

    frame = pd.DataFrame(
        {
            "source_id": np.sort(rng.integers(2**55, 2**55 + 2**53, rows)) * 128,
            "ra": (uniform(ra - spread, ra + spread) % 360).round(9),
            "dec": uniform(dec - spread, dec + spread),
            "pmra": uniform(-7, 7),
            "pmdec": uniform(-7, 7),
            "parallax": uniform(-1, 2),
            "parallax_error": uniform(0.1, 1),
            "pmra_error": uniform(0.1, 1, 4),
            "pmdec_error": uniform(0.1, 1, 4),
            "pmra_pmdec_corr": uniform(-1, 1, 4),
            "phot_g_mean_mag": uniform(14, 21, 4),
            "bp_rp": uniform(0, 3, 4),
            "phot_bp_rp_excess_factor": uniform(1, 2, 4),
            "ruwe": uniform(0.8, 2, 4),
            "astrometric_excess_noise": uniform(0, 2, 4),
            "in_qso_candidates": rng.random(rows) < 0.3,
            "in_galaxy_candidates": rng.random(rows) < 0.3,
        }
    )
    frame.loc[3::7, ["pmra", "pmdec", "parallax", "parallax_error"]] = np.nan
    frame.loc[5::7, ["bp_rp", "ruwe"]] = np.nan
    return frame


def assert_same(stars, frame, rtol=0.0):
    """The star table holds exactly the frame's columns and values, with null for NaN."""
    assert stars.column_names == list(frame.columns)
    for name in frame:
        found = stars[name].to_numpy()
        expected = frame[name].to_numpy().astype(found.dtype)
        assert stars[name].null_count == frame[name].isna().sum(), name
        if rtol and found.dtype.kind == "f":
            np.testing.assert_allclose(found, expected, rtol=rtol, err_msg=name)
        else:
            np.testing.assert_array_equal(found, expected, err_msg=name)


def match_columns(names, mapping, origin):
    return Wanted(mapping=mapping).match(names, origin)


def lines(*parts):
    return "\n".join(parts) + "\n"


def saved(table, kind, **options):
    stream = io.StringIO() if kind.startswith("ascii") else io.BytesIO()
    table.write(stream, format=kind, **options)
    return stream.getvalue()


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def read_content(folder, content, **columns):
    """Read content from a file whose name says nothing of its format."""
    path = folder / "stars.dat"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_tables([path], columns=columns)


def in_other_units():
    stars = sample()
    table = Table.from_pandas(stars, units={n: u.Unit(UNITS[n]) for n in stars if n in UNITS})
    for name, unit in {"ra": "rad", "pmra": "arcsec/yr", "parallax_error": "uas"}.items():
        table[name].convert_unit_to(unit)
    return table
