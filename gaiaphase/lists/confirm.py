"""The gold list: clean candidates that a second run finds too."""

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Bools, Floats
from gaiaphase.lists.cuts import insignificant
from gaiaphase.lists.known import identify
from gaiaphase.lists.rules import Rules
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.run import Run
from gaiaphase.releases import same_astrometry
from gaiaphase.sky.crossmatch import Points, match, nearest
from gaiaphase.sky.tiling import COVERING_RADIUS
from gaiaphase.tables.stars import floats, make_schema, take

COLUMNS = make_schema(
    "confirmed:bool confirm_id:int64 confirm_separation confirm_pm_difference confirm_sigma_w "
    "confirm_n_false"
)
_SHIFTS = (-7, -5, -3, 3, 5, 7)
"""Along RA, in matching radii, for the rate of chance matches."""
_FEWEST_SHIFTED = 100


def confirm(
    run: Run, points: Points, clean: Bools, second: Run, known: pa.Table, rules: Rules
) -> tuple[dict[str, pa.Array], list[str]]:
    """The columns of the match with a second run, and what the reader should know of it.

    Only its significant candidates that are no known object can confirm. `confirmed` is null for
    an unmatched candidate where it did not search.
    """
    others = second.arrow("candidates")
    weak, thresholds = insignificant(others, rules, second.release)
    if "significance" not in rules.skip:
        others = others.filter(pa.array(~weak))
    others = others.filter(identify(Points.of(others), known)[1]["known_object"].is_null())
    index = match(points, Points.of(others), rules.confirm_radius, rules.confirm_pm)
    found, partners = index >= 0, take(others, index)
    unknown = ~found & ~_searched(second, points)
    values = [
        pa.array(found, mask=unknown),
        partners["candidate_id"],
        pa.array(points.separation(Points.of(partners)), mask=~found),
        pa.array(points.motion_difference(Points.of(partners)), mask=~found),
        partners["sigma_w"],
        partners["n_false"] if "n_false" in others.column_names else pa.nulls(len(points), "f8"),
    ]
    notes = []
    if "significance" not in rules.skip and weak.any():
        notes.append(f"Candidates of {second.path} with {thresholds} confirm nothing.")
    if run.record["input"]["fingerprint"] == second.record["input"]["fingerprint"]:
        notes.append("Both runs searched the same stars, so a match is no independent evidence.")
    elif run.release and second.release and same_astrometry(run.release, second.release):
        notes.append("Both runs have the same astrometry, so a match is no independent evidence.")
    if not second.complete:
        notes.append(f"{second.path} is INCOMPLETE, so the gold list may lack candidates.")
    if count := int((unknown & clean).sum()):
        notes.append(f"{count:,} of the clean candidates lie outside the fields of {second.path}.")
    shifted = shifted_points(points[clean & ~unknown], rules.confirm_radius)
    shifted = shifted[_searched(second, shifted)]
    if len(shifted) >= _FEWEST_SHIFTED:
        hits = match(shifted, Points.of(others), rules.confirm_radius, rules.confirm_pm) >= 0
        notes.append(
            f"Chance alone would make about {hits.mean() * (clean & ~unknown).sum():,.0f} of the "
            "clean candidates gold: that many match when moved by a few matching radii."
        )
    return dict(zip(COLUMNS.names, values, strict=True)), notes


def shifted_points(points: Points, radius: float) -> Points:
    """Copies of the points, moved along RA far enough to lose their true partners."""
    copies = points[np.repeat(np.arange(len(points)), len(_SHIFTS))]
    step: Floats = np.tile(_SHIFTS, len(points)) * radius / np.cos(np.radians(copies.dec))
    moved = Points((copies.ra + step) % 360, copies.dec, copies.pmra, copies.pmdec)
    return moved[moved.separation(copies) > 2 * radius]


def _searched(run: Run, points: Points) -> Bools:
    fields = run.arrow("fields")
    centres = Points.at(floats(fields, "ra"), floats(fields, "dec"))
    searched = centres[fields["status"].to_numpy() == schema.OK]
    return nearest(points, searched, COVERING_RADIUS)[0] >= 0
