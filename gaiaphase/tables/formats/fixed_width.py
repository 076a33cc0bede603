"""Cells of aligned text by where they stand, so that they may be blank or hold spaces."""

import re
from collections.abc import Sequence

_RULE = re.compile(r" *[-=]+( +[-=]+){2,} *")


class Alignment:
    """Where the columns stand: by a rule of dashes among the lines `below`, or by their names."""

    def __init__(self, names: str, below: Sequence[str]) -> None:
        rule = next((line.rstrip() for line in below if _RULE.fullmatch(line)), "")
        self._width = len(rule)
        cells = re.sub(r"[-=]+", lambda dashes: f"(.{{{len(dashes[0])}}})", rule)
        self._row = re.compile(f"{cells} *") if rule else None
        if not self.ruled(names) or "#" in names:
            self._row = None
        bare = re.sub(r"^\s*#+", lambda mark: " " * len(mark[0]), names)
        spans = [name.span() for name in re.finditer(r"\S+( +[\[(]\S*[\])])?", bare)]
        self._count = len(spans)
        self._starts = {start: place for place, (start, _) in enumerate(spans)}
        self._ends = {end: place for place, (_, end) in enumerate(spans)}

    def ruled(self, line: str) -> list[str]:
        """The cells under the rule's dashes. Empty if there is none, or the line ignores it."""
        found = self._row and "\t" not in line and self._row.fullmatch(line.ljust(self._width))
        return [cell.strip() for cell in found.groups()] if found else []

    def placed(self, line: str, count: int) -> list[str]:
        """The `count` cells of a line whose every word starts or ends with a name; else empty.

        A cell more than there are names is a row's label, which comes first.
        """
        words, labels = list(re.finditer(r"\S+", line)), count - self._count
        if labels not in (0, 1) or "\t" in line or len(words) < 2:
            return []
        cells = [word[0] for word in words[:labels]] + [""] * self._count
        for word in words[labels:]:
            places = {self._starts.get(word.start()), self._ends.get(word.end())}
            place, *others = [place for place in places if place is not None] or [-1]
            if place < 0 or others or cells[labels + place]:
                return []
            cells[labels + place] = word[0]
        return cells
