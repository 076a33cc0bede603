"""Whether the figures of real objects depend on where the field lies, and what ragged tables give.

    python -m benchmarks.validation.centres [centres ragged]

It takes about 2 CPU minutes, and reads real tables from ../shared.
"""

import sys
import warnings

import numpy as np

import gaiaphase
from gaiaphase.cli.console import print_table
from tests.support.centres import ELSEWHERE, from_five_centres
from tests.support.real_data import SHARED, pinned_tables

OBJECTS = ("dwarf_", "gc_", "oc_", "paceli_", "fmt_astroquery", "fmt_vizier", *ELSEWHERE)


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
