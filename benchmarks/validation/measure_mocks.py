"""Mock targets for `benchmarks.validation.measure`: unlike the model, among real DR3 stars."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Bools, Ints
from gaiaphase.detect.field import Field
from gaiaphase.measurement.assessment import assess
from gaiaphase.measurement.outcome import Expected, Measurement
from gaiaphase.mocks.dwarf import Dwarf, draw_dwarf, expected_stars
from gaiaphase.mocks.library import draw_motion
from gaiaphase.releases import gaia_release
from gaiaphase.settings import Cuts, Settings
from gaiaphase.sky.projection import deproject
from tests.support.likelihood_fields import (
    HOSTS,
    Case,
    as_columns,
    host,
    population,
    real_case,
    unlike,
)

SETTINGS = Settings(method="likelihood", release="dr3")
FIELD_STARS = 2500
ISOCHRONE_ERROR = 0.1
"""mag. Each mock is so much brighter or fainter than its isochrone, as real dwarfs are."""
PASSING = 0.8
"""About this share of a mock's stars pass the hosts' cuts."""


class Mock(NamedTuple):
    """A field with a dwarf, and what imaging would say of it."""

    case: Case
    truth: Dwarf
    imaging: Expected
    place: Expected
    """Only a position, which is off by a fifth of the size on each axis."""

    def measured(self, given: Expected, *, posterior: bool, level: float = 0.01) -> Measurement:
        return assess(self.cut_out, given, posterior=posterior, level=level)

    def cut_out(self, ra: float, dec: float, scale: int, *, deep: bool = False) -> Field:
        return Field.cut_out(self.case.columns, ra, dec, SETTINGS, scale=scale)

    def is_member(self, rows: Ints) -> Bools:
        return np.asarray(rows >= len(self.case.columns["ra"]) - self.case.members)


def draw_target(seed: int, stars: tuple[float, float] = (8, 80), *, exactly: int = 0) -> Mock:
    """A dwarf at 30 to 120 kpc, with a Poisson number of stars whose mean is in a range.

    Both are even in the logarithm. It differs from the model as those of `draw_mock` do, and its
    stars share an error in motion and one in magnitude. `exactly` sets the number instead.
    """
    case, rng = real_case(FIELD_STARS, seed, mock=False), np.random.default_rng([13, seed])
    ebv, motion = HOSTS[seed % 2][3], None
    old = population("-1.7" if rng.random() < 0.67 else "-2.2")
    while motion is None:
        count, distance = np.exp(rng.uniform(*np.log([[stars[0], 30], [stars[1], 120]]))).tolist()
        motion = draw_motion(case.ra, case.dec, distance, rng, Cuts())
    shape = rng.uniform(0, 0.6), rng.uniform(0, 180)
    truth = Dwarf(case.ra, case.dec, 0, 100, distance, rng.uniform(3, 8), *shape, *motion)
    m_v = -2.5 * np.log10(count / PASSING / expected_stars(truth, ebv=ebv, population=old))
    truth = replace(truth, m_v=m_v, r_half=10 ** rng.normal(2.07 - 0.116 * (m_v + 6), 0.25))

    u, v = np.array(motion) + rng.normal(0, gaia_release("dr3").pm_systematic, 2)
    factor = 10 ** (rng.normal(0, ISOCHRONE_ERROR) / 5)
    seen = replace(truth, distance=distance * factor, r_half=truth.r_half * factor, pmra=u, pmdec=v)
    many = 4 * exactly + 20 if exactly else None
    drawn = draw_dwarf(seen, rng, host=host(seed % 2), ebv=ebv, population=old, n_observed=many)
    own = {k: each[: exactly or None] for k, each in unlike(as_columns(drawn), seen, rng).items()}
    columns = {name: np.concatenate([values, own[name]]) for name, values in case.columns.items()}

    def near(error: float) -> tuple[float, float]:
        x, y = rng.normal(0, np.radians(error), 2)
        ra, dec = deproject(x, y, truth.ra, truth.dec)
        return float(ra), float(dec)

    size, error = 60 * truth.angular_size, truth.angular_size / 10
    r_half, away = size * np.exp(rng.normal(0, 0.15)), distance * np.exp(rng.normal(0, 0.08))
    flat = float(np.clip(truth.ellipticity + rng.normal(0, 0.12), 0, 0.9))
    given = r_half, 0.15 * r_half, flat, 0.12, truth.position_angle + rng.normal(0, 15), 15
    imaging = Expected(*near(error), error, error, *given, away, 0.08 * away)
    case = Case(case.ra, case.dec, columns, truth, len(own["ra"]))
    return Mock(case, truth, imaging, Expected(*near(2 * error)))
