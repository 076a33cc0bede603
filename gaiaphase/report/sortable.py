"""The tables that a page's script sorts and filters. Every cell is text, so none is rounded."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from gaiaphase.report.rendering import cell

TEXT = "s"

Columns = Mapping[str, tuple[str, str]]
"""For each key of a row, its heading and its format. The first is the id and the second a name."""


def sortable(
    rows: Iterable[Mapping[str, Any]],
    columns: Columns,
    *,
    status: str,
    holds: Mapping[str, Sequence[str]],
    links: Mapping[int, str],
    ranked: bool = False,
) -> dict[str, object]:
    """A table as the script takes it.

    `holds` gives, for each choice in its menu, the values of the column `status` that it shows.
    `links` are by id. A `ranked` table opens in the given order, and any other by id.
    """
    return {
        "heads": [head for head, _ in columns.values()],
        "numeric": [spec != TEXT for _, spec in columns.values()],
        "status": list(columns).index(status),
        "ranked": ranked,
        "holds": holds,
        "links": {str(number): address for number, address in links.items()},
        "rows": [[cell(row[key], spec) for key, (_, spec) in columns.items()] for row in rows],
    }


def text_columns(**heads: str) -> dict[str, tuple[str, str]]:
    """Columns of text, from their keys and headings."""
    return {key: (head, TEXT) for key, head in heads.items()}
