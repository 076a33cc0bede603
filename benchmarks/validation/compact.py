"""The share of faint, compact mocks that a whole search of their field recovers.

    python -m benchmarks.validation.compact [MOCKS]

It uses only the public search, so that a copy of it serves an earlier commit too.
"""

import sys

import numpy as np
import pyarrow as pa

import gaiaphase
from gaiaphase.sky.projection import separation
from tests.support.likelihood_fields import real_case

FIRST_SEED = 2_000_000
LEVELS = (0.05, 1e-3, 3e-5)


def best_chance(seed: int) -> float:
    """The lowest p_field at the place and motion of one mock, among 2,500 real stars."""
    case = real_case(2500, seed, mock=True)
    stars = pa.table({"source_id": 2**40 + np.arange(len(case.columns["ra"])), **case.columns})
    rows = gaiaphase.search(stars, ra=case.ra, dec=case.dec, settings={"release": "dr3"}).candidates
    dwarf = case.dwarf
    assert dwarf is not None
    near = separation(rows["ra"], rows["dec"], dwarf.ra, dwarf.dec) < 0.12 + dwarf.angular_size
    alike = np.hypot(rows["pmra"] - dwarf.pmra, rows["pmdec"] - dwarf.pmdec) < 1
    return float(np.min(np.asarray(rows["p_field"])[near & alike], initial=1))


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 400
    chances = np.array([best_chance(FIRST_SEED + number) for number in range(count)])
    print(", ".join(f"{(chances < level).mean():.1%} below {level:g}" for level in LEVELS))
