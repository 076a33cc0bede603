"""Reading the rehearsal's lists against the truth, by the owners of each entry's members."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from astropy.table import Table

from benchmarks.rehearsal.field import owner_of
from benchmarks.rehearsal.objects import (
    BACKGROUND,
    GLOBULAR,
    KNOWN,
    MAGELLANIC,
    SAGITTARIUS,
    STREAM,
    UNKNOWN,
)
from gaiaphase.analysis.injection import MIN_OWN_STARS
from gaiaphase.cli.console import print_table
from gaiaphase.limits import MAX_P_FIELD
from gaiaphase.mocks.simulation import TRUTH
from gaiaphase.pipeline.run import Run

BODIES = (UNKNOWN, KNOWN, GLOBULAR)
ORIGINS = (*BODIES, STREAM, MAGELLANIC, SAGITTARIUS, BACKGROUND)
BOUND = ("dwarf", "dwarf or cluster", "cluster")
"""The kinds of target that claim to be a new object."""

_SHARE = 1 / 3
"""Tuned: an owner needs this share of an entry's summed probability."""
_ENOUGH_STARS, _MOST_ROWS = 10, 60
_CUTS = (1e-3, 1e-4, MAX_P_FIELD)
_FIGURES = {
    **dict.fromkeys(("candidate_id", "kind", "association"), ""),
    **dict.fromkeys(("ra", "dec", "b", "pmra", "pmdec"), ".2f"),
    "ts": ".0f",
    "p_field": ".0e",
    "n_stars": "",
    "scale": ".0f",
    "r_half": ".1f",
    "distance": ".0f",
    "m_v": ".1f",
    "truly": "",
    "share": ".2f",
    "cautions": "",
}
_OF_STREAMS = {"stream_id": "", "name": "", "truly": "", "share": ".2f", "ts": ".0f", "n_stars": ""}
_OF_STREAMS |= dict.fromkeys(("ra", "dec", "length", "width", "pmra", "pmdec", "distance"), ".1f")

Row = dict[str, Any]


def true_owners(members: pa.Table, key: str, truth: Sequence[Row]) -> dict[int, Row]:
    """Whose stars each entry is made of: `owner`, `origin`, `truly` (its name) and `share`.

    Among the owners with enough of it, a dwarf or a cluster goes first and the background last.
    """
    stars = members.append_column("owner", [owner_of(members["source_id"].to_numpy())])
    sums = stars.group_by([key, "owner"]).aggregate([("probability", "sum"), ([], "count_all")])
    found = {}
    for entry, parts in _grouped(sums.to_pylist(), key).items():
        total, claims = sum(part["probability_sum"] for part in parts), []
        for part in parts:
            share, origin = part["probability_sum"] / total, truth[part["owner"]]["origin"]
            enough = share >= _SHARE and part["count_all"] >= MIN_OWN_STARS
            rank = (2 + (origin in BODIES)) * enough if origin != BACKGROUND else 1
            claims.append((rank, share, part["owner"]))
        _, share, owner = max(claims)
        own = truth[owner]
        found[entry] = {
            "owner": owner,
            "origin": own["origin"],
            "truly": own["name"],
            "share": share,
        }
    return found


def score(sky: Path, out: Path) -> None:
    """Print how the lists of a run agree with the truth of its sky."""
    run, truth = Run(out), _read(sky / TRUTH)
    owners = true_owners(run.arrow("members"), "candidate_id", truth)
    nobody = {"owner": 0, "origin": BACKGROUND, "truly": "no members"}
    candidates, targets = (
        [row | owners.get(row["candidate_id"], nobody) for row in rows]
        for rows in (run.arrow("candidates").to_pylist(), _read(out / "lists" / "targets.ecsv"))
    )
    significant = [row for row in candidates if row["p_field"] < MAX_P_FIELD]
    print(f"{len(candidates):,} candidates, {len(significant):,} below {MAX_P_FIELD:g}")
    _targets(targets)
    for name, rows in (("targets", targets), ("the significant candidates", significant)):
        groups = _grouped((row for row in rows if row["origin"] in BODIES), "owner").values()
        twice = [group for group in groups if len(group) > 1]
        names = ", ".join(f"{group[0]['truly']} ({len(group)})" for group in twice)
        print(f"\nObjects listed more than once in {name}: {len(twice)}  {names}")
    _unknown(significant, targets)
    _shares(truth, significant)
    owners = true_owners(run.arrow("stream_members"), "stream_id", truth)
    streams = _read(out / "lists" / "streams.ecsv")
    _streams([row | owners.get(row["stream_id"], nobody) for row in streams], truth)
    _chance(candidates)


def _targets(targets: list[Row]) -> None:
    print(f"\n{len(targets):,} targets, by kind and by what they truly are:")
    counts = Counter((row["kind"], row["origin"]) for row in targets)
    kinds = dict.fromkeys([*BOUND, *sorted(kind for kind, _ in counts)])
    rows = [[kind, *(str(counts[kind, origin]) for origin in ORIGINS)] for kind in kinds]
    print_table(["kind", *ORIGINS], rows, left=["kind"])
    for kind in BOUND:
        false = [row for row in targets if row["kind"] == kind and row["origin"] != UNKNOWN]
        _show(f"False entries of the kind '{kind}'", false)
    _show("Known objects in the list", [r for r in targets if r["origin"] in (KNOWN, GLOBULAR)])


def _unknown(significant: list[Row], targets: list[Row]) -> None:
    found, listed = (
        _grouped((row for row in rows if row["origin"] == UNKNOWN), "owner")
        for rows in (significant, targets)
    )
    kinds = Counter(rows[0]["kind"] for rows in listed.values())
    as_kinds = ", ".join(f"{count} as '{kind}'" for kind, count in kinds.most_common())
    print(f"\nUnknown dwarfs found: {len(found)}; among the targets: {as_kinds or 'none'}")
    lost = [rows[0] for owner, rows in found.items() if owner not in listed]
    _show("Unknown dwarfs found but not listed, as matches of known objects or repeats", lost)
    wrong = [rows[0] for rows in listed.values() if rows[0]["kind"] not in BOUND]
    _show("Unknown dwarfs taken for debris or for a galaxy", wrong)


def _shares(truth: list[Row], significant: list[Row]) -> None:
    found, rows = {row["owner"] for row in significant}, []
    groups = _grouped((row for row in truth if row["searched"]), "origin")
    groups = {origin: groups.get(origin, []) for origin in BODIES}
    groups["unknown, beyond DES and PS1"] = [r for r in groups[UNKNOWN] if r["beyond_surveys"]]
    for name, group in groups.items():
        rich = [row for row in group if row["n_observed"] >= _ENOUGH_STARS]
        counts = (
            f"{sum(r['owner'] in found for r in each)} of {len(each)}" for each in (group, rich)
        )
        rows.append([name, *counts])
    print(f"\nFound below {MAX_P_FIELD:g}, of those whose centres were searched:")
    print_table(["", "all", f"with {_ENOUGH_STARS} stars or more"], rows, left=[""])
    for origin in BODIES:
        missed = [row for row in groups[origin] if row["owner"] not in found]
        missed.sort(key=lambda row: -row["n_observed"])
        names = [
            f"{r['name']} ({r['n_observed']})" for r in missed if r["n_observed"] >= _ENOUGH_STARS
        ]
        print(f"Richest missed, {origin}: {', '.join(names[:15]) or 'none'}")


def _streams(streams: list[Row], truth: list[Row]) -> None:
    planted = [
        row for row in truth if row["origin"] == STREAM and row["n_observed"] >= _ENOUGH_STARS
    ]
    real = [row for row in streams if row["origin"] == STREAM]
    right = [row for row in streams if _same_name(row["name"], row["truly"])]
    found, named = ({r["owner"] for r in rows if r["origin"] == STREAM} for rows in (real, right))
    print(
        f"\nOf {len(planted)} streams with {_ENOUGH_STARS} stars or more, {len(found)} are found, "
        f"in {len(real)} rows, and {len(named)} are named rightly"
    )
    origins = Counter(row["origin"] for row in streams).most_common()
    print(
        "Rows of the streams by origin:", ", ".join(f"{n} {name}" for name, n in origins) or "none"
    )
    _show(
        "Streams that are false, unnamed or misnamed",
        [r for r in streams if r not in right],
        _OF_STREAMS,
    )


def _chance(candidates: list[Row]) -> None:
    """`n_false` at a cut is read off the candidates' own, which is in proportion to -ln(1 - p)."""
    usable = sorted((r["p_field"], r["n_false"]) for r in candidates if 0 < r["p_field"] < 1)
    p_field, n_false = np.transpose(usable or [(0.5, np.nan)])
    chance, rows = [row["p_field"] for row in candidates if row["origin"] == BACKGROUND], []
    for cut in _CUTS:
        expected = -np.log1p(-cut) * np.interp(cut, p_field, n_false / -np.log1p(-p_field))
        rows.append([f"{cut:g}", str(sum(p < cut for p in chance)), f"{expected:.3g}"])
    print("\nCandidates made of the background:")
    print_table(["p_field below", "seen", "n_false"], rows)


def _same_name(given: str | None, true: str) -> bool:
    """Whether two names share a part: Orphan is Orphan-Chenab, but Gaia-1 is not Gaia-10."""
    own, other = (set(re.split(r"-(?=[a-z])", (name or "").lower())) for name in (given, true))
    return bool(own & other)


def _show(title: str, rows: Sequence[Row], formats: Mapping[str, str] = _FIGURES) -> None:
    print(f"\n{title}: {len(rows)}", f"(the first {_MOST_ROWS})" * (len(rows) > _MOST_ROWS))
    cells = [
        ["" if row.get(name) is None else format(row[name], how) for name, how in formats.items()]
        for row in rows[:_MOST_ROWS]
    ]
    if cells:
        print_table(list(formats), cells, left=["kind", "association", "name", "truly", "cautions"])


def _grouped(rows: Iterable[Row], key: str) -> dict[Any, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row[key]].append(row)
    return dict(groups)


def _read(path: Path) -> list[Row]:
    table = Table.read(path)
    columns = [table[name].tolist() for name in table.colnames]
    return [dict(zip(table.colnames, row, strict=True)) for row in zip(*columns, strict=True)]
