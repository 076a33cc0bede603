"""What the search of one field returns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.field import Field
from gaiaphase.detect.members import poisson_significance
from gaiaphase.sky.projection import deproject
from gaiaphase.sky.tiling import HALF_WIDTH, HALF_WIDTH_DEG

PARTIAL_COVERAGE = 0.95


@dataclass(frozen=True)
class Detection:
    """A clump as one field sees it."""

    members: Ints
    """Sorted indices into the field's stars."""
    figures: dict[str, float]
    """Values by the column names of the candidate table."""
    probability: Floats | None = None
    """Each member's probability of belonging to the clump, where the method gives one."""


def describe(field: Field, members: Ints, centre: Floats, radii: Floats) -> dict[str, float]:
    """The figures of every detection. `centre` and `radii` are (4,), scaled like the points."""
    ra, dec = deproject(centre[0] * HALF_WIDTH, centre[1] * HALF_WIDTH, field.ra, field.dec)
    max_pm = field.settings.cuts.max_pm
    magnitudes = field.column("phot_g_mean_mag", members)
    magnitudes = magnitudes[np.isfinite(magnitudes)]
    return {
        "ra": float(ra),
        "dec": float(dec),
        "pmra": centre[2] * max_pm,
        "pmdec": centre[3] * max_pm,
        "sigma_p": poisson_significance(field.points, members, field.coverage),
        "n_stars": len(members),
        "r_x": radii[0] * HALF_WIDTH_DEG,
        "r_y": radii[1] * HALF_WIDTH_DEG,
        "r_pmra": radii[2] * max_pm,
        "r_pmdec": radii[3] * max_pm,
        "g_mean": magnitudes.mean() if len(magnitudes) else np.nan,
        "g_brightest": magnitudes.min() if len(magnitudes) else np.nan,
        "field_offset": np.abs(centre[:2]).max() * HALF_WIDTH_DEG,
        "flag_partial": field.coverage < PARTIAL_COVERAGE,
    }


Lap = Callable[[str], object]
"""Called with the name of each stage as it ends, for timing."""
