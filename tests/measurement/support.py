"""Targets and fields for the tests of `measure`."""

from dataclasses import replace
from functools import cache

import numpy as np
import pyarrow as pa

from gaiaphase.detect.field import Field
from gaiaphase.measurement.assessment import assess
from gaiaphase.measurement.hypothesis import Hypothesis, sure_objects
from gaiaphase.measurement.outcome import Expected
from gaiaphase.mocks.dwarf import draw_dwarf
from gaiaphase.pipeline.loading import Columns
from gaiaphase.tables.stars import apply_cuts
from tests.detect.likelihood_support import DWARF, LIKELIHOOD

HERE = Expected(DWARF.ra, DWARF.dec)
IMAGED = replace(HERE, r_half=60 * DWARF.angular_size, distance=DWARF.distance)
FLAT = replace(DWARF, m_v=-5.8, ellipticity=0.5, position_angle=30, r_half=90)


@cache
def flat_stars():
    return draw_dwarf(FLAT, np.random.default_rng(1), ebv=0.03)


def cutter(*tables, max_pm=5, terms=()):
    settings = LIKELIHOOD.updated({"cuts.max_pm": max_pm})
    columns = Columns(apply_cuts(pa.concat_tables(tables), settings.cuts)[0])

    def cut_out(ra, dec, scale, *, deep=False):
        return replace(Field.cut_out(columns, ra, dec, settings, scale=scale), terms=terms)

    return cut_out


def quick(given, *tables, **options):
    return assess(cutter(*tables, **options), given, posterior=False)


def hypothesis_of(given, *tables, **options):
    [searched] = sure_objects(cutter(*tables, **options)(given.ra, given.dec, 2))
    return Hypothesis(searched, given, 1.0)
