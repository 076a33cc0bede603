"""Searching a real table from several field centres around its object."""

import numpy as np
from astropy.table import Row

import gaiaphase
from gaiaphase.sky.projection import deproject, separation
from gaiaphase.tables.reading import read_tables
from tests.support.real_data import SHARED

SHIFTS = ((0, 0), (0.45, 0.3), (-0.4, 0.45), (-0.5, -0.35), (0.3, -0.55))
"""Of the five field centres from the object, in degrees."""
ELSEWHERE = {"wide_southpole_dr3.fits": (71.345, -83.999), "patchy_leo2_dr2.vot": (168.36, 22.15)}
ELSEWHERE |= {"patchy_sextans_dr2.vot": (152.75, -4.69)}
"""Objects that are not at their table's centre."""


def from_five_centres(table: dict[str, str]) -> list[Row | None]:
    """The best candidate below 0.01 at the object's place, from each centre."""
    stars = read_tables([SHARED / table["folder"] / table["file"]], columns={}).stars
    place = ELSEWHERE.get(table["file"]) or (float(table["ra"]), float(table["dec"]))
    settings, found = {"release": table["release"].lower()}, []
    for east, north in np.radians(SHIFTS):
        ra, dec = map(float, deproject(east, north, *place))
        rows = gaiaphase.search(stars, ra=ra, dec=dec, settings=settings).candidates
        rows = rows[(separation(rows["ra"], rows["dec"], *place) < 0.15) & (rows["p_field"] < 0.01)]
        found.append(rows[0] if len(rows) else None)
    return found
