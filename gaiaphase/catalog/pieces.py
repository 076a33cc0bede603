"""What the reader of each format hands on, and the choice among several tables in one file."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from gaiaphase.catalog.columns import match_columns
from gaiaphase.errors import GaiaphaseWarning, InputError

PIECE_ROWS = 2**17


@dataclass(frozen=True)
class Piece:
    """Some rows of an input, under its own column names and in its own units."""

    table: pa.Table
    matched: Mapping[str, str]
    units: Mapping[str, str]


def warn_of_other_tables(path: Path) -> None:
    """Say that only part of a file is read."""
    message = f"{path}: holds several different star tables, and only the first is read"
    warnings.warn(message, GaiaphaseWarning, stacklevel=2)


def choose_tables(
    tables: Sequence[Sequence[str]], mapping: Mapping[str, str], path: Path
) -> tuple[list[int], dict[str, str]]:
    """Given each table's column names: the first star table and those like it, and the match."""
    matches, errors = {}, []
    for number, names in enumerate(tables):
        try:
            matches[number] = match_columns(names, mapping, str(path))
        except InputError as error:
            errors.append(error)
    if not matches:
        raise errors[0] if errors else InputError(f"{path}: holds no table")
    first = min(matches)
    alike = [number for number in matches if tables[number] == tables[first]]
    if len(alike) < len(matches):
        warn_of_other_tables(path)
    return alike, matches[first]
