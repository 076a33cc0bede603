"""Whether the figures of real objects depend on where the field lies, and what ragged tables give.

    python -m benchmarks.centres [centres ragged]

It takes about 2 CPU minutes, and reads real tables from ../shared.
"""

import sys
import warnings

import numpy as np
from astropy.table import Row

import gaiaphase
from benchmarks.real_data import SHARED, pinned_tables
from gaiaphase.cli.console import print_table
from gaiaphase.sky.projection import deproject, separation
from gaiaphase.tables.reading import read_tables

SHIFTS = ((0, 0), (0.45, 0.3), (-0.4, 0.45), (-0.5, -0.35), (0.3, -0.55))
"""Of the five field centres from the object, in degrees."""
ELSEWHERE = {"wide_southpole_dr3.fits": (71.345, -83.999), "patchy_leo2_dr2.vot": (168.36, 22.15)}
ELSEWHERE |= {"patchy_sextans_dr2.vot": (152.75, -4.69)}
"""Objects that are not at their table's centre."""
OBJECTS = ("dwarf_", "gc_", "oc_", "paceli_", "fmt_astroquery", "fmt_vizier", *ELSEWHERE)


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


def centres() -> None:
    lines = []
    for table in (row for row in pinned_tables() if row["file"].startswith(OBJECTS)):
        found = [row for row in from_five_centres(table) if row is not None]
        line = [table["file"], str(len(found)), "", "", ""]
        if found:
            ts = np.array([row["ts"] for row in found])
            pulls = [
                np.ptp([row[name] for row in found]) / min(row[f"{name}_error"] for row in found)
                for name in ("pmra", "pmdec")
            ]
            line[2:] = f"{ts.min():.0f}", f"{np.ptp(ts) / ts.max():.1%}", f"{max(pulls):.2f}"
        lines.append(line)
    heads = ["table", "found from", "least ts", "range of ts", "range of motion, in errors"]
    print_table(heads, lines, left=("table",))


def ragged() -> None:
    for name in ("gaia/patchy_leo2_dr2.vot", "fields/patchy_sextans_dr2.vot"):
        run = gaiaphase.search(SHARED / name, workers=0, settings={"release": "dr2"})
        rows = run.candidates[run.candidates["p_field"] < 0.01]
        print(f"{name}: {run.record['fields']}, {len(run.streams)} segments of streams")
        shown = ["ra", "dec", "pmra", "pmdec", "ts", "p_field", "n_members", "r_half", "scale"]
        print_table(shown, [[f"{row[column]:.5g}" for column in shown] for row in rows])


if __name__ == "__main__":
    warnings.simplefilter("ignore", gaiaphase.GaiaphaseWarning)
    parts = {"centres": centres, "ragged": ragged}
    for part in sys.argv[1:] or parts:
        parts[part]()
