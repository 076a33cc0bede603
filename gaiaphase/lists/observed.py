"""Candidates with their errors, and whether they share the motion and distance of something."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Bools, Floats, Rows
from gaiaphase.sky.crossmatch import Points
from gaiaphase.sky.frames import motion_difference
from gaiaphase.tables.stars import floats

SIGMAS = 3.0
"""Figures agree within so many of their errors, added in quadrature to a tolerance."""
MOTION_ERROR, DISTANCE_ERROR = 0.15, 0.1
"""Tuned: the errors of a candidate that states none, in mas/yr and as a share of the distance."""
MAX_MOTION_ERROR, MAX_DISTANCE_ERROR = 0.3, 0.2
"""Tuned: larger errors than these widen no match, or a poor fit would match everything."""


def figure(rows: pa.Table, name: str) -> Floats:
    """A column, or NaN where the method does not measure it."""
    return floats(rows, name) if name in rows.column_names else np.full(len(rows), np.nan)


@dataclass(frozen=True)
class Observed(Rows):
    """What is compared of candidates or of segments of streams."""

    points: Points
    motion_error: Floats
    """In mas/yr, on one axis."""
    radius: Floats
    """The half-light radius in degrees. For the paper's method, half that of its outline."""
    distance: Floats
    """In kpc; NaN if none was fitted."""
    distance_error: Floats
    """As a share of the distance."""

    @classmethod
    def of(cls, rows: pa.Table) -> "Observed":
        error = np.hypot(figure(rows, "pmra_error"), figure(rows, "pmdec_error")) / np.sqrt(2)
        outline = np.sqrt(figure(rows, "r_x") * figure(rows, "r_y")) / 2
        radius, distance = figure(rows, "r_half") / 60, figure(rows, "distance")
        return cls(
            Points.of(rows),
            np.nan_to_num(error, nan=MOTION_ERROR),
            np.nan_to_num(np.where(np.isnan(radius), outline, radius)),
            distance,
            np.nan_to_num(figure(rows, "distance_error") / distance, nan=DISTANCE_ERROR),
        )

    def motion_offset(self, others: Points, tolerance: Floats | float) -> Floats:
        """|Δμ| / √(tolerance² + (3σ)²) from as many others: under 1 if they move together."""
        own, motion = self.points, np.array([others.pmra, others.pmdec])
        moving = np.array([own.pmra, own.pmdec])
        unlike = motion_difference(own.ra, own.dec, moving, others.ra, others.dec, motion)
        error = np.minimum(self.motion_error, MAX_MOTION_ERROR)
        return np.asarray(unlike / np.hypot(tolerance, SIGMAS * error))

    def at_distance(self, distance: Floats | float, tolerance: float) -> Bools:
        """|ln(d/d′)| < √(tolerance² + (3σ/d)²), or one of the two is not known."""
        error = np.minimum(self.distance_error, MAX_DISTANCE_ERROR)
        with np.errstate(divide="ignore", invalid="ignore"):
            apart = np.abs(np.log(self.distance / distance))
        return np.asarray(~(apart > np.hypot(tolerance, SIGMAS * error)))
