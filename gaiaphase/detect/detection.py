"""What the search of one field returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.field import Field
from gaiaphase.detect.members import poisson_significance
from gaiaphase.sky.projection import deproject
from gaiaphase.sky.tiling import HALF_WIDTH_DEG, half_width

if TYPE_CHECKING:
    from gaiaphase.detect.likelihood.p_field import Conditions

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


@dataclass
class Findings:
    """All that the search of one field gives, each with the field whose stars its members are."""

    clumps: list[tuple[Field, Detection]]
    """Best first. One that the field has set aside has a text as the `reason` in its figures. It
    needs no members, and its other figures may be NaN or absent."""
    segments: list[tuple[Field, Detection]]
    """Of streams."""
    conditions: "Conditions | None" = None
    """Those of the field itself, if the likelihood searched it."""


def describe(field: Field, members: Ints, centre: Floats, radii: Floats) -> dict[str, float]:
    """The figures of every detection. `centre` and `radii` are (4,), scaled like the points."""
    half, degrees = half_width(field.scale), HALF_WIDTH_DEG * field.zoom
    ra, dec = deproject(centre[0] * half, centre[1] * half, field.ra, field.dec)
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
        "r_x": radii[0] * degrees,
        "r_y": radii[1] * degrees,
        "r_pmra": radii[2] * max_pm,
        "r_pmdec": radii[3] * max_pm,
        "g_mean": magnitudes.mean() if len(magnitudes) else np.nan,
        "g_brightest": magnitudes.min() if len(magnitudes) else np.nan,
        "field_offset": np.abs(centre[:2]).max() * degrees,
        "flag_partial": field.coverage < PARTIAL_COVERAGE,
    }


class CutOut(Protocol):
    """A source of fields."""

    def __call__(self, ra: float, dec: float, scale: int, *, deep: bool = False) -> Field:
        """The field centred on a position. With `deep`, a wide one keeps its faint stars too."""
