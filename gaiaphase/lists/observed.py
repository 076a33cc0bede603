"""Candidates with their errors, and the one test of whether they move with a catalogued object.

Known objects, streams and the Clouds all use the tolerances here. `detect.association` compares two
fits of our own, and is too lenient for a catalogue that covers much of the sky.

In this package, "the suite" is `benchmarks.validation.selection_targets`.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Bools, Floats, Rows
from gaiaphase.sky.crossmatch import Points
from gaiaphase.tables.stars import floats

SIGMAS = 3.0
"""Two values agree if they differ by less than this many errors."""
MOTION, MAX_MOTION = 0.5, 0.8
"""Tuned on the suite's stream members, clusters of the Clouds and random dwarfs: the tolerance in
mas/yr for a precise motion, and the most that errors or a warm stream can widen it to."""
DISTANCE = 0.35
"""Tuned on the clusters of Sagittarius and the suite's random dwarfs: the tolerance in
ln(distance). It allows for depth, and for stars that are richer in metals than our isochrone."""
MAX_DISTANCE_ERROR = 0.2
"""Tuned on the suite's poorly fitted dwarfs, which would otherwise match at any distance: the
largest relative error of a distance that widens the tolerance. It is also assumed for a distance or
size that has no error."""
MOTION_ERROR = 0.15
"""Tuned on the suite's pieces of streams: the error in mas/yr that is assumed for a motion without
one, as for a segment of a stream or a candidate of the paper's method."""


def figure(rows: pa.Table, name: str) -> Floats:
    """A column, or NaN in every row if the search method does not measure it."""
    return floats(rows, name) if name in rows.column_names else np.full(len(rows), np.nan)


@dataclass(frozen=True)
class Observed(Rows):
    """The place, motion, size and distance of candidates, or of points along streams."""

    points: Points
    motion_error: Floats
    """In mas/yr, on one axis."""
    radius: Floats
    """The half-light radius in degrees. For the paper's method, half that of its outline."""
    distance: Floats
    """In kpc; NaN if none was fitted."""
    distance_error: Floats
    """Relative to the distance; NaN if it is not known."""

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
            figure(rows, "distance_error") / distance,
        )

    def motion_offset(self, others: Points, spread: float = 0.0) -> Floats:
        """The difference in motion from as many others, as a fraction of the tolerance:

            |Δμ| / min(√(max(MOTION, spread)² + (3σ)²), MAX_MOTION)

        They move together if this is under 1. It is NaN if a motion is not known. `spread` is how
        far the motions of the others' own stars extend from their mean, in mas/yr.
        """
        tolerance = np.hypot(max(MOTION, spread), SIGMAS * self.motion_error)
        return self.points.motion_difference(others) / np.minimum(tolerance, MAX_MOTION)

    def at_distance(self, distance: Floats | float) -> Bools:
        """Whether |ln(d/d′)| < √(DISTANCE² + (3σ/d)²). It holds if either distance is unknown."""
        error = np.fmin(self.distance_error, MAX_DISTANCE_ERROR)
        with np.errstate(divide="ignore", invalid="ignore"):
            apart = np.abs(np.log(self.distance / distance))
        return np.asarray(~(apart > np.hypot(DISTANCE, SIGMAS * error)))
