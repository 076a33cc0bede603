"""The results of batches, and how a run saves them in its `parts` folder.

A part is three files that are never changed, and a fourth if it has segments of streams. Its
`fields` file is written last, so a part exists whole or not at all, and any number of processes can
add parts side by side.
"""

import json
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gaiaphase.errors import warn
from gaiaphase.folders import atomic_path
from gaiaphase.pipeline import schema
from gaiaphase.tables.reading import read_saved


@dataclass(frozen=True)
class Part:
    """The results of a batch. Of one that was saved, only `fields` is held in memory.

    Attributes
    ----------
    tables
        Each as a table or as its file. `detections` has the figures, `reason` (if the field set it
        aside), `group` (equal for those that share stars), `members` (rows of `stars`) and a list
        for each of the method's `member_figures`. `stars` has every member once, sorted by id, with
        the `group` that it belongs to. If there are streams, `segments` has their figures and
        `members`, a list of stars with their probability.
    counts
        Rows read and dropped, by partition.
    """

    fields: pa.Table
    tables: Mapping[str, pa.Table | Path]
    counts: Mapping[str, Mapping[str, int]] = field(default_factory=dict)

    def read(self, kind: str, columns: list[str] | None = None) -> pa.Table:
        """One of its `tables`, or some columns of it."""
        if not isinstance(table := self.tables[kind], Path):
            return table.select(columns or table.column_names)
        if not (columns and "reason" in columns):
            return read_saved(table, "repeat the search", columns)
        table = schema.up_to_date(read_saved(table, "repeat the search"))
        if "reason" not in table.column_names:
            table = table.append_column("reason", pa.nulls(len(table), pa.string()))
        return table.select(columns)


def gathered(parts: Sequence[Part], kind: str, layout: pa.Schema) -> pa.Table:
    """The `detections` or `segments` of all parts, with the `part` and `row` of each."""
    places = [(name, pa.int64()) for name in ("part", "row")]
    tables, seen = [pa.schema([*layout, *places]).empty_table()], np.zeros(0, dtype=np.int64)
    for number, part in enumerate(parts):
        if kind in part.tables:
            table = part.read(kind, layout.names)
            table = table.append_column("part", pa.repeat(number, len(table)))
            table = table.append_column("row", [np.arange(len(table))])
            # Runs that overlapped in time may both have searched a field.
            tables.append(table.filter(~np.isin(ids := table["field_id"].to_numpy(), seen)))
            seen = np.append(seen, np.unique(ids))
    order = [("field_id", "ascending"), ("row", "ascending")]
    return pa.concat_tables(tables).sort_by(order).combine_chunks()


def save_part(folder: Path, part: Part) -> None:
    """Add a part to the folder."""
    stem = folder / f"{abs(part.fields['field_id'][0].as_py() + 1):05d}-{uuid.uuid4().hex[:12]}"
    notes = {"counts": json.dumps(part.counts)}
    if "segments" in part.tables:
        notes["segments"] = "yes"
    fields = part.fields.replace_schema_metadata(notes)
    for kind, table in (*part.tables.items(), ("fields", fields)):
        with atomic_path(_path(stem, kind)) as partial:
            pq.write_table(table, partial, use_dictionary=False, write_page_checksum=True)


def list_parts(folder: Path) -> list[Part]:
    """The whole parts, by name. Every page is read, and a part with any damage is left out."""
    parts = []
    for path in sorted(folder.glob("[!.]*.fields.parquet")):
        stem = path.with_name(path.name.partition(".")[0])
        try:
            fields = read_saved(path, "repeat the search")
            notes = fields.schema.metadata
            counts = dict(json.loads(notes[b"counts"]))
            kinds = ["stars", "detections", *["segments"] * (b"segments" in notes)]
            files = {kind: _path(stem, kind) for kind in kinds}
            part = Part(fields.select(schema.FIELDS.names), files, counts)
            for kind in kinds:
                part.read(kind)
            parts.append(part)
        except (ValueError, KeyError, TypeError) as error:
            warn(f"{stem}: this saved batch is damaged and is not used ({error})")
    return parts


def _path(stem: Path, kind: str) -> Path:
    return stem.with_name(f"{stem.name}.{kind}.parquet")
