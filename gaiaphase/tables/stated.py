"""What a table states of itself: its release, and the area and cuts that `fetch` recorded."""

import os
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from gaiaphase.errors import InputError, warn
from gaiaphase.releases import RELEASES, latest_alike
from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.formats import TableSource, is_instance, origin_of, read_pieces
from gaiaphase.tables.formats.bundles import table_files
from gaiaphase.tables.formats.notes import entry_notes
from gaiaphase.tables.formats.packing import OtherContent, file_kind, read_head, uncompressed
from gaiaphase.tables.formats.pieces import parsing
from gaiaphase.tables.record import TableRecord, combine_records, find_entries, read_entries

if TYPE_CHECKING:
    from astropy.table import Table
    from pandas import DataFrame

_NAME = f"({'|'.join(RELEASES)})"
_DECLARED = re.compile(rf"""(?i)\brelease\b(?:"[^<>]*? value=|["']? *[=:]) *["']?Gaia {_NAME}\b""")
_QUERIED = re.compile(rf"(?i)\bgaia{_NAME}\.gaia_source")
_DESIGNATION = re.compile(rf"(?i)Gaia[ _]{_NAME}[ _]\d")
_TELLING = re.compile(r"(?i)designation|ref_epoch|Gaia[ _]e?dr\d")
_COLUMNS = Wanted((), ("source_id", "designation", "ref_epoch"), exact=False)
_SAMPLE = 1000


def table_record(source: TableSource) -> TableRecord:
    """The area, cuts and release that `fetch` recorded with a table, or else its stated release.

    That is the first of: a `RELEASE` in its header; the one `gaia_source` that its recorded query
    names; the designations and `ref_epoch` of its first rows.
    """
    if isinstance(source, str | os.PathLike):
        # The file of an archive is a Path that knows its name there.
        source = (source if isinstance(source, Path) else Path(source)).expanduser()
        if (kind := file_kind(source)) in ("folder", "archive"):
            return _of_bundle(source)
        entries, header = _file_header(source, kind)
        plain_text = kind in ("text", "votable")  # Its header names all its columns.
    else:
        entries = _metadata(source)
        header, plain_text = _as_text(entries), False
    if (record := read_entries(entries, origin := origin_of(source))).release:
        return record
    for pattern in (_DECLARED, _QUERIED):
        if release := latest_alike({name.lower() for name in pattern.findall(header)}):
            return replace(record, release=release)
    named = set() if plain_text and not _TELLING.search(header) else _named_in_rows(source)
    if named and not latest_alike(named):
        warn(
            f"{origin}: its designations or epochs are of {' and '.join(sorted(named))}, so its "
            "release is unknown. Do not mix Gaia releases: ids and errors differ between them"
        )
    return replace(record, release=latest_alike(named))


def _of_bundle(path: Path) -> TableRecord:
    """The cuts and release of all its tables. Their cones count only if their rows are counted."""
    records = []
    with table_files(path) as files:
        for file in files:
            with suppress(OtherContent):
                records.append((f"{file}", table_record(file)))
    return replace(combine_records(records), cones=())


def _file_header(path: Path, kind: str) -> tuple[Mapping[str, object], str]:
    """A file's metadata, as entries and as text."""
    if kind != "parquet":
        head = read_head(path)
        return find_entries(head), head.decode("latin-1")
    with uncompressed(path) as plain, parsing(path, "Parquet"):
        entries = _decoded(pq.read_schema(plain))
    return entries, _as_text(entries)


def _metadata(table: "Table | DataFrame | pa.Table") -> Mapping[str, object]:
    if isinstance(table, pa.Table):
        return _decoded(table.schema)
    return dict(table.meta) if is_instance(table, "astropy.table", "Table") else {}


def _as_text(entries: Mapping[str, object]) -> str:
    return "\n".join(f"{key}: {value}" for key, value in entries.items())


def _decoded(schema: pa.Schema) -> dict[str, str]:
    return dict(entry_notes((schema.metadata or {}).items()).entries)


def _named_in_rows(source: TableSource) -> set[str]:
    """The releases of the first rows. What is wrong with the table shows when it is read."""
    named, epochs = set[str](), set[object]()
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        piece = next((each for each in read_pieces(source, _COLUMNS) if len(each.table)), None)
        columns = {key: piece.table[name] for key, name in piece.matched.items()} if piece else {}
        for key, values in columns.items():
            column = values.drop_null()
            if key == "ref_epoch":
                with suppress(pa.ArrowException):
                    epochs = set(pc.unique(column).cast(pa.float64()).to_pylist())
            else:
                rows = pa.array(range(0, len(column), len(column) // _SAMPLE + 1), pa.int64())
                found = _DESIGNATION.findall(str(column.take(rows).to_pylist()))
                named |= {each.lower() for each in found}
    # EDR3 and DR3 share an epoch, so a designation says more.
    epochs -= {RELEASES[name].epoch for name in named}
    return named | {name for name, release in RELEASES.items() if release.epoch in epochs}
