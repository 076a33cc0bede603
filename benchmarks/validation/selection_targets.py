"""How often the list of targets gives the right kind, on catalogued objects and real streams.

python -m benchmarks.validation.selection_targets
"""

from collections import Counter

import numpy as np

from gaiaphase.lists import debris, kinds
from gaiaphase.lists.observed import Observed
from gaiaphase.lists.recognition import is_known
from gaiaphase.lists.stream_names import name_streams
from gaiaphase.references.downloads import References
from gaiaphase.references.tracks import read_tracks
from gaiaphase.tables.stars import floats
from tests.support.known_objects import (
    STREAMS,
    clumps,
    debris_of,
    known_objects,
    lvdb,
    random_dwarfs,
    segments,
    sized,
)
from tests.support.real_data import SHARED


def main() -> None:
    folder, tracks = SHARED / "reference", read_tracks(References(SHARED / "streams"))
    objects = known_objects(SHARED)
    for kind, rows in sized(folder).items():
        print(f"{len(rows)} of kind {kind} are called", dict(Counter(kinds.by_size(rows))))

    dwarfs = random_dwarfs(24_000)
    for label, rows in {"": dwarfs, ", with no distance": dwarfs.drop_columns("distance")}.items():
        names = Counter(filter(None, debris_of(rows, tracks)))
        shares = ", ".join(f"{name} {n / len(rows):.1%}" for name, n in names.most_common(5))
        print(f"\nOf {len(rows):,} random dwarfs{label}:")
        print(f"  debris {names.total() / len(rows):.1%} ({shares})")
        print(f"  taken for a known object {is_known(Observed.of(rows), objects).mean():.1%}")
        print(f"  galaxy {kinds.extragalactic(rows, objects)[0].mean():.1%}")
    wraps = [debris.in_plane(Observed.of(dwarfs), t) for t in tracks if t.name == "Sagittarius"]
    print(f"In the plane of Sagittarius, by chance: {np.mean(wraps):.1%}")

    for label, rows in {
        "the Milky Way's dwarfs": lvdb(folder, "dwarf_mw"),
        "its globular clusters": lvdb(folder, "gc_harris", "gc_mw_new"),
        "the clusters of its dwarfs": lvdb(folder, "gc_dwarf_hosted"),
    }.items():
        rows = rows.filter(np.isfinite(floats(rows, "pmra")))
        given = zip(rows["name"].to_pylist(), debris_of(rows, tracks), strict=True)
        known = is_known(Observed.of(rows), objects).sum()
        print(f"\nOf {label}, {len(rows)} have a motion and {known} are recognised. If unknown:")
        owned = {name: owner for name, owner in given if owner}
        print(f"  {owned if len(owned) < 50 else dict(Counter(owned.values()))}")

    print("\nReal members: right, of all; and the other names")
    for file, right in STREAMS.items():
        path = SHARED / "streams" / f"{file}.fits"
        pieces = name_streams(segments(path), np.zeros(0, dtype=np.int64), tracks)["name"]
        found = {"knots": debris_of(clumps(path), tracks), "pieces": pieces.to_pylist()}
        for label, given_names in found.items():
            wrong = Counter(name for name in given_names if name not in right)
            count = len(given_names)
            print(f"  {file} {label}: {count - wrong.total()} of {count}", dict(wrong) or "")


if __name__ == "__main__":
    main()
