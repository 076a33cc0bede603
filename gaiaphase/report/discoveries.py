"""What a search found, in the order of the page: its targets, and the known objects."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gaiaphase.arrays import Ints
from gaiaphase.lists.kinds import CLUSTER, DWARF, EITHER
from gaiaphase.lists.result import Lists
from gaiaphase.report import cards
from gaiaphase.report.sortable import Columns, sortable, text_columns
from gaiaphase.sky.projection import separation
from gaiaphase.tables.stars import floats

BOUND_KINDS = (DWARF, EITHER, CLUSTER)
"""The kinds of target that may be new satellites, in the order in which the page lists them."""
SAME_PLACE = 0.1
"""Degrees. A search this near to a known object is taken to be a search for it."""

_Row = Mapping[str, Any]
_FIGURES = ("ra", "dec", "b", "pmra", "pmdec", "distance", "m_v", "r_half_pc")
_KNOWN_FIGURES = ("ra", "dec", "pmra", "pmdec", "r_half", "distance", "m_v", "n_stars")


@dataclass(frozen=True)
class Discoveries:
    """The candidates that the page is about, as rows."""

    lists: Lists
    targets: dict[int, _Row]
    """By id: dwarfs first, and each kind by rank."""
    known: dict[str, _Row]
    """The best candidate of each known object that was found, by the object's name."""
    sought: str | None
    """The known object at the position that was searched."""

    @classmethod
    def of(cls, lists: Lists) -> "Discoveries":
        """Those of some lists."""
        places = {kind: place for place, kind in enumerate(BOUND_KINDS)}
        rows = lists.target_tables.targets.to_pylist()
        rows.sort(key=lambda row: places.get(row["kind"], len(places)))
        targets, known = {row["candidate_id"]: row for row in rows}, dict[str, _Row]()
        for row in lists.rows.filter(lists.rows["known_object"].is_valid()).to_pylist():
            if row["candidate_id"] not in targets:
                known.setdefault(row["known_object"], row)
        return cls(lists, targets, known, _sought(lists, known))

    @property
    def kinds(self) -> Counter[str]:
        """How many targets there are of each kind."""
        return Counter(row["kind"] for row in self.targets.values())

    @property
    def sought_id(self) -> int | None:
        """The candidate that is the known object at the searched position."""
        return self.known[self.sought]["candidate_id"] if self.sought in self.known else None

    def leading(self, top: int) -> Ints:
        """The ids that get a figure.

        They are the object that was sought; the targets that may be satellites, gold ones first;
        the known dwarfs; the other targets; and the rest, by the paper's lists and then by rank.
        """
        count = len(self.lists.rows)
        depth, group, place = np.zeros(count, int), np.full(count, 4), np.zeros(count, int)
        for rows in self.lists.arrow().values():
            depth[rows["candidate_id"].to_numpy() - 1] += 1
        for row in self.known.values():
            if row["cut_dwarf"]:
                group[row["candidate_id"] - 1] = 2
        for order, (number, row) in enumerate(self.targets.items()):
            group[number - 1], place[number - 1] = 1 if row["kind"] in BOUND_KINDS else 3, order
            # The paper's clean list leaves out much of the sky, so only gold lifts a target.
            depth[number - 1] = depth[number - 1] if row["confirmed"] else 0
        if self.sought_id is not None:
            group[self.sought_id - 1] = 0
        return np.lexsort((place, -depth, group))[:top] + 1

    def target_table(self, drawn: Collection[int]) -> dict[str, object]:
        """The targets, for the page's script."""
        rows = list(self.targets.values())[: cards.MAX_ROWS]
        first = text_columns(name="name", kind="kind")
        last = text_columns(association="goes with", cautions="cautions")
        return self._table(rows, first, _FIGURES, last, drawn)

    def known_table(self, drawn: Collection[int]) -> dict[str, object]:
        """The known objects that were found, for the page's script."""
        first = text_columns(known_object="name", known_kind="kind")
        return self._table(list(self.known.values()), first, _KNOWN_FIGURES, {}, drawn)

    def _table(
        self,
        rows: Sequence[_Row],
        first: Columns,
        figures: Sequence[str],
        last: Columns,
        drawn: Collection[int],
    ) -> dict[str, object]:
        """The id, the name and kind in `first`, and those figures and `last` that any row has."""
        scores = ("sigma_w",) if self.lists.run.settings.method == "paper" else ("ts", "n_false")
        more = {name: cards.NUMBERS[name] for name in (*scores, *figures)} | dict(last)
        more = {n: own for n, own in more.items() if any(row.get(n) is not None for row in rows)}
        (_, kind), links = first, cards.figure_links(drawn)
        holds, columns = {row[kind]: [row[kind]] for row in rows}, {**cards.ID, **first, **more}
        return sortable(rows, columns, status=kind, holds=holds, links=links, ranked=True)


def _sought(lists: Lists, found: Collection[str]) -> str | None:
    """Of several objects at the place, such as a dwarf and its cluster, one that was found."""
    area = lists.run.record["area"]
    ra, dec = area.get("ra"), area.get("dec")
    if ra is None or dec is None:
        return None
    apart = separation(floats(lists.known, "ra"), floats(lists.known, "dec"), ra, dec)
    near = np.argsort(apart, kind="stable")[: np.count_nonzero(apart < SAME_PLACE)]
    names: list[str] = lists.known["name"].take(near).to_pylist()
    return min(names, key=lambda name: name not in found, default=None)
