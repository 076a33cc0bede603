"""Fields for the tests of the likelihood."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from gaiaphase.detect.methods import search_fields
from gaiaphase.mocks.dwarf import Dwarf, draw_dwarf
from gaiaphase.mocks.field_stars import draw_field
from gaiaphase.settings import Settings
from gaiaphase.sky.projection import deproject, project, separation, unit_vectors
from gaiaphase.sky.tiling import HALF_WIDTH
from gaiaphase.tables.stars import SCHEMA, floats
from tests.helpers import field_of

LIKELIHOOD = Settings(method="likelihood", release="dr3")
RA, DEC = 150.0, 20.0
DWARF = Dwarf(150.2, 20.1, -4, 60, 60, pmra=0.2, pmdec=-0.9)


def background(stars=2000, seed=0, ra=RA, dec=DEC):
    return draw_field(ra, dec, stars, np.random.default_rng(seed))


def dwarf(stars, seed=0, ebv=0.03, population=None, **changes):
    rng = np.random.default_rng([seed, stars])
    model = replace(DWARF, **changes)
    return draw_dwarf(model, rng, n_observed=stars, ebv=ebv, population=population)


def search(*tables, settings=LIKELIHOOD, ra=RA, dec=DEC):
    return search_fields([field_of(pa.concat_tables(tables), ra, dec, settings)])[0]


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
