"""The lists that Darragh-Ford et al. 2021 published, and their column names."""

import numpy as np
import pyarrow as pa

from gaiaphase.references.downloads import References, read_points
from gaiaphase.sky.crossmatch import Points, match

RADIUS, MAX_PM = 0.25, 1.0
"""How near a candidate must be to one of the authors', in degrees and in mas/yr."""

FILES = {
    "edr3": "candidate_list_edr3_all.csv",
    "clean": "candidate_list_clean.csv",
    "gold": "candidate_list_gold_standard.csv",
    "gold_rr_lyrae": "candidate_list_gold_standard_rr_lyrae.csv",
}
"""The most select comes last."""

NAMES = {
    "sigma_w": "SIGNIFICANCE",
    "ra": "RA",
    "dec": "DEC",
    "l": "l",
    "b": "b",
    "in_des": "DES_FOOTPRINT",
    "in_ps1": "PS1_FOOTPRINT",
    "in_delve": "DELVE_FOOTPRINT",
    "in_decals": "DECALS_FOOTPRINT",
    "high_ebv": "EBV_FLAG",
    "pmra": "PMRA",
    "pmdec": "PMDEC",
    "confirm_sigma_w": "EDR3",
    "rr_lyrae": "RR_LYRAE",
    "n_stars": "NSTARS",
    "g_mean": "MAG_AVG",
    "g_brightest": "MAG_MAX",
}
"""Our column names to theirs, in their order."""


def read_published(name: str, references: References) -> Points:
    """The candidates of one of the authors' lists."""
    names = ("RA", "DEC", "PMRA", "PMDEC")
    path = references.path(FILES[name])
    return Points(*read_points(path, names, "a list of Darragh-Ford et al."))


def published(points: Points, references: References) -> pa.Array:
    """For each point, the most select of the authors' lists that holds it, or null."""
    found = np.full(len(points), None)
    for name in FILES:
        found[match(points, read_published(name, references), RADIUS, MAX_PM) >= 0] = name
    return pa.array(found, pa.string())
