"""False alarms in small cones of real sky: python -m benchmarks.validation.small_tables [CONES]

The cones lie at random in the real tables that hold no known object, and round the clusters of the
disc. Their stars keep their places, so a real clump among them counts as a false alarm too.
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np

from gaiaphase.cli.console import print_table
from gaiaphase.detect.field import Field
from gaiaphase.detect.methods import search_fields
from gaiaphase.pipeline.loading import Columns
from gaiaphase.settings import Settings
from gaiaphase.sky.projection import deproject, separation
from gaiaphase.tables.reading import read_tables
from gaiaphase.tables.stars import apply_cuts, floats
from tests.support.real_data import SHARED, pinned_tables

RADII, LEVELS = (0.03, 0.05, 0.1, 0.25), (0.1, 0.01, 1e-3, 3e-5)
CLUSTER = 0.1
"""Degrees round an open cluster that are left out."""


def cones(radius: float, count: int) -> Iterator[Field]:
    """So many from each table that has room, but no more than would cover it."""
    for row in pinned_tables():
        hole = CLUSTER + radius if row["file"].startswith("oc_") else 0
        if not (hole or row["file"].startswith(("field_", "wide_auriga"))):
            continue
        if (reach := float(row["radius_deg"]) - radius) <= hole:
            continue
        settings = Settings(release=row["release"].lower())
        stars = read_tables([SHARED / row["folder"] / row["file"]], columns={}).stars
        stars, rng = apply_cuts(stars, settings.cuts)[0], np.random.default_rng(len(stars))
        for _ in range(min(count, round((reach**2 - hole**2) / radius**2) + 1)):
            offset = np.radians(np.sqrt(rng.uniform(hole**2, reach**2)))
            turn, centre = rng.uniform(0, 2 * np.pi), (float(row["ra"]), float(row["dec"]))
            ra, dec = map(float, deproject(offset * np.cos(turn), offset * np.sin(turn), *centre))
            inside = separation(floats(stars, "ra"), floats(stars, "dec"), ra, dec) < radius
            field = Field.cut_out(Columns(stars.filter(inside)), ra, dec, settings)
            if not field.is_empty:
                yield field


def main(count: int = 60) -> None:
    warnings.simplefilter("ignore")
    rows = []
    for radius in RADII:
        found = (search_fields([field])[0] for field in cones(radius, count))
        best = np.array([min([1, *(d.figures["p_field"] for d in each)]) for each in found])
        seen = [f"{(best < level).sum()} / {level * len(best):.2g}" for level in LEVELS]
        rows.append([f"{radius:g}", f"{len(best):,}", *seen])
    print_table(["radius", "cones", *(f"below {level:g}" for level in LEVELS)], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
