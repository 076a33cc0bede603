"""Fields for the tests of the likelihood."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from gaiaphase.detect.likelihood.preparation import prepare
from gaiaphase.detect.methods import search_fields
from gaiaphase.mocks.dwarf import Dwarf, draw_dwarf
from gaiaphase.mocks.field_stars import draw_field
from gaiaphase.model.background import Background
from gaiaphase.settings import Settings
from gaiaphase.sky.projection import deproject, project, separation, unit_vectors
from gaiaphase.sky.tiling import HALF_WIDTH
from gaiaphase.tables.stars import SCHEMA, floats
from tests.helpers import field_of

LIKELIHOOD = Settings(method="likelihood", release="dr3")
RA, DEC = 150.0, 20.0
DWARF = Dwarf(150.2, 20.1, -4, 60, 60, pmra=0.2, pmdec=-0.9)
BAD = {
    "pmra_error": [np.nan, 0, 1e30, 1e-12],
    "pmdec_error": [np.nan, 0, 1e30, np.inf],
    "pmra_pmdec_corr": [np.nan, 1, -1],
    "parallax_error": [1e30, 1e-9],
    "phot_g_mean_mag": [np.nan, 3, 99],
    "bp_rp": [np.nan, -20, 50],
}


def background(stars=2000, seed=0, ra=RA, dec=DEC):
    return draw_field(ra, dec, stars, np.random.default_rng(seed))


def dwarf(stars, seed=0, ebv=0.03, population=None, **changes):
    rng = np.random.default_rng([seed, stars])
    model = replace(DWARF, **changes)
    return draw_dwarf(model, rng, n_observed=stars, ebv=ebv, population=population)


def search(*tables, settings=LIKELIHOOD, ra=RA, dec=DEC):
    return search_fields([field_of(pa.concat_tables(tables), ra, dec, settings)])[0]


def fitted_background(*tables):
    """That of all the stars, with none of them left out."""
    prepared = prepare(field_of(pa.concat_tables(tables), RA, DEC, LIKELIHOOD))
    return Background.fit(prepared, *np.ones((2, len(prepared.stars))))


def spoilt(seed):
    """The background of a field with a hole, bad values and a dwarf; and that dwarf's pmra, which
    may be near the cut."""
    rng = np.random.default_rng(seed)
    own = dwarf(int(rng.choice([12, 70, 300])), seed, pmra=rng.choice([0.2, 4.6]), ellipticity=0.4)
    stars = pa.concat_tables([background(int(rng.choice([60, 900, 4000])), seed), own])
    stars = stars.filter(np.hypot(*(plane(stars) - rng.uniform(-1, 1, (2, 1)))) > 0.3)
    for name, values in BAD.items():
        bad = rng.choice(values, len(stars))
        values = np.where(rng.random(len(bad)) < 0.05, bad, floats(stars, name))
        stars = with_columns(stars, **{name: values})
    stars = with_columns(stars, ruwe=rng.lognormal(0.1, 0.2, len(stars)))
    prepared = prepare(field_of(stars, RA, DEC, LIKELIHOOD))
    weights = rng.choice([0, 0.3, 1], len(prepared.stars), p=[0.05, 0.05, 0.9])
    return Background.fit(prepared, weights, np.ones(len(weights))), np.median(floats(own, "pmra"))


def significant(found, level=1e-3):
    return [each.figures for each in found if each.figures["p_field"] < level]


def offset(figures, ra=DWARF.ra, dec=DWARF.dec):
    """In arcmin."""
    return 60 * float(separation(figures["ra"], figures["dec"], ra, dec))


def with_columns(stars, **columns):
    for name, values in columns.items():
        values = np.array(np.broadcast_to(values, len(stars)))
        column = pa.array(values, from_pandas=True).cast(SCHEMA.field(name).type, safe=False)
        stars = stars.drop_columns([name] if name in stars.column_names else [])
        stars = stars.append_column(name, column)
    return stars.select([name for name in SCHEMA.names if name in stars.column_names])


def plane(stars):
    """x and y, from -1 to 1 across the field."""
    directions = unit_vectors(floats(stars, "ra"), floats(stars, "dec"))
    return np.array(project(directions, RA, DEC)) / HALF_WIDTH


def gathered(stars, arcmin, seed=0):
    """The same stars in a Gaussian knot at the place of `DWARF`."""
    spread = np.random.default_rng(seed).normal(0, np.radians(arcmin / 60), (2, len(stars)))
    ra, dec = deproject(*spread, DWARF.ra, DWARF.dec)
    return with_columns(stars, ra=ra, dec=dec)
