"""How often the list of targets gives the right kind, on catalogued objects and real streams.

python -m benchmarks.validation.selection_targets
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from gaiaphase.lists import debris, kinds
from gaiaphase.lists.observed import Observed
from gaiaphase.lists.recognition import GIANTS, is_known, is_repeat
from gaiaphase.lists.stream_names import name_streams
from gaiaphase.references.downloads import References
from gaiaphase.references.tracks import Track, read_tracks
from gaiaphase.tables.stars import floats
from tests.support.known_objects import (
    STREAMS,
    clumps,
    debris_of,
    known_objects,
    lvdb,
    parts,
    random_dwarfs,
    segments,
    sized,
)
from tests.support.real_data import SHARED


def main() -> None:
    tracks, objects = read_tracks(References(SHARED / "streams")), known_objects(SHARED)
    for kind, rows in sized(SHARED / "reference").items():
        print(f"{len(rows)} of kind {kind} are called", dict(Counter(kinds.by_size(rows))))
    lost_dwarfs(tracks, objects)
    catalogued_objects(tracks, objects)
    parts_of_known_objects(objects)
    real_streams(tracks)


def lost_dwarfs(tracks: Sequence[Track], objects: pa.Table) -> None:
    """How often a new dwarf is mistaken for something else."""
    dwarfs = random_dwarfs(24_000)
    for label, rows in {
        "": dwarfs,
        ", with no distance": dwarfs.drop_columns("distance"),
        ", with five times the errors": random_dwarfs(24_000, error_factor=5),
    }.items():
        names = Counter(filter(None, debris_of(rows, tracks)))
        shares = ", ".join(f"{name} {n / len(rows):.1%}" for name, n in names.most_common(5))
        print(f"\nOf {len(rows):,} random dwarfs{label}:")
        print(f"  debris {names.total() / len(rows):.1%} ({shares})")
        print(f"  taken for a known object {is_known(Observed.of(rows), objects).mean():.1%}")
        print(f"  galaxy {kinds.extragalactic(rows, objects)[0].mean():.1%}")
    wraps = [debris.in_plane(Observed.of(dwarfs), t) for t in tracks if t.name == "Sagittarius"]
    print(f"In the plane of Sagittarius, by chance: {np.mean(wraps):.1%}")


def catalogued_objects(tracks: Sequence[Track], objects: pa.Table) -> None:
    """Whether real objects are recognised, and what they would be called if they were unknown."""
    for label, rows in {
        "the Milky Way's dwarfs": with_motion("dwarf_mw"),
        "its globular clusters": with_motion("gc_harris", "gc_mw_new"),
        "the clusters of its dwarfs": with_motion("gc_dwarf_hosted"),
    }.items():
        given = zip(rows["name"].to_pylist(), debris_of(rows, tracks), strict=True)
        known = is_known(Observed.of(rows), objects).sum()
        print(f"\nOf {label}, {len(rows)} have a motion and {known} are recognised. If unknown:")
        owned = {name: owner for name, owner in given if owner}
        print(f"  {owned if len(owned) < 50 else dict(Counter(owned.values()))}")


def parts_of_known_objects(objects: pa.Table) -> None:
    """Whether clumps around real objects are kept out of the list."""
    print("\nMock clumps at 1 to 20 half-light radii")
    for tables in (("dwarf_mw",), ("gc_harris", "gc_mw_new")):
        hosts = with_motion(*tables)
        small = ~np.isin(hosts["name"].to_numpy(), GIANTS)
        hosts = hosts.filter(small & np.isfinite(floats(hosts, "r_half")))
        rows = parts(hosts, 20)
        known = is_known(Observed.of(rows), objects).sum()
        print(f"  of {len(hosts)} in {' and '.join(tables)}: {known} of {len(rows)} recognised")
        both = pa.concat_tables([hosts.select(rows.column_names), rows])
        repeats = is_repeat(Observed.of(both))[len(hosts) :].sum()
        print(f"    if the host were only a candidate, {repeats} would be repeats")


def real_streams(tracks: Sequence[Track]) -> None:
    """Whether knots and pieces of real streams get the right name.

    No constant was tuned on the streams outside `STREAMS`. For those, a name is right if it begins
    with that of the file.
    """
    totals = Counter[tuple[str, str, str]]()
    for path in sorted((SHARED / "streams").glob("*.fits")):
        stem = path.stem.replace("_", "")
        alike = [t.name for t in tracks if t.name.lower().replace("-", "").startswith(stem)]
        right = STREAMS.get(path.stem, alike)
        group = "tuned on" if path.stem in STREAMS else "held out"
        knots, pieces = clumps(path), segments(path)
        named = name_streams(pieces, np.zeros(0, dtype=np.int64), tracks) if len(pieces) else None
        for label, names in {
            "knots": debris_of(knots, tracks) if len(knots) else [],
            "pieces": [] if named is None else named["name"].to_pylist(),
        }.items():
            for name in names:
                verdict = "right" if name in right else f"{path.stem} as {name}"
                totals[group, label, verdict if name else "unnamed"] += 1
    print("\nReal members of streams")
    for (group, label, verdict), count in sorted(totals.items()):
        print(f"  {group}, {label}: {count} {verdict}")


def with_motion(*tables: str) -> pa.Table:
    rows = lvdb(SHARED / "reference", *tables)
    return rows.filter(np.isfinite(floats(rows, "pmra")))


if __name__ == "__main__":
    main()
