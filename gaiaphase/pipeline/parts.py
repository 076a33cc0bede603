"""The saved results of batches, in a run's `parts` folder.

A part is three files that are never changed, and a fourth if it has segments of streams. Its
`fields` file is written last, so a part exists whole or not at all, and any number of processes can
add parts side by side.
"""

import json
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gaiaphase.errors import warn
from gaiaphase.folders import atomic_path
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.work import Part
from gaiaphase.tables.reading import read_saved


@dataclass(frozen=True)
class SavedPart:
    """A part on disk. Only its small field table is held in memory."""

    stem: Path
    fields: pa.Table

    @property
    def counts(self) -> dict[str, dict[str, int]]:
        """Rows read and dropped, by partition."""
        return dict(json.loads(self.fields.schema.metadata[b"counts"]))

    @property
    def has_segments(self) -> bool:
        """Whether it has that fourth file."""
        return b"segments" in self.fields.schema.metadata

    def read(self, kind: str, columns: list[str] | None = None) -> pa.Table:
        """Its `stars`, `detections` or `segments`."""
        path = _path(self.stem, kind)
        if kind == "detections" and columns and "reason" in columns:
            table = schema.up_to_date(read_saved(path, "repeat the search"))
            if "reason" not in table.column_names:
                table = table.append_column("reason", pa.nulls(len(table), pa.string()))
            return table.select(columns)
        return read_saved(path, "repeat the search", columns)


AnyPart = Part | SavedPart
"""The merge reads parts in memory and on disk alike."""


def gathered(parts: Sequence[AnyPart], kind: str, layout: pa.Schema) -> pa.Table:
    """The `detections` or `segments` of all parts, with the `part` and `row` of each."""
    places = [(name, pa.int64()) for name in ("part", "row")]
    tables, seen = [pa.schema([*layout, *places]).empty_table()], np.zeros(0, dtype=np.int64)
    for number, part in enumerate(parts):
        if kind == "detections" or part.has_segments:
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
    notes, tables = {"counts": json.dumps(part.counts)}, {"stars": part.stars}
    if part.segments is not None:
        notes["segments"], tables["segments"] = "yes", part.segments
    tables |= {"detections": part.detections, "fields": part.fields.replace_schema_metadata(notes)}
    for kind, table in tables.items():
        with atomic_path(_path(stem, kind)) as partial:
            pq.write_table(table, partial, use_dictionary=False, write_page_checksum=True)


def list_parts(folder: Path) -> list[SavedPart]:
    """The whole parts, by name. Every page is read, and a part with any damage is left out."""
    parts = []
    for path in sorted(folder.glob("[!.]*.fields.parquet")):
        stem = path.with_name(path.name.partition(".")[0])
        try:
            fields = read_saved(path, "repeat the search")
            json.loads(fields.schema.metadata[b"counts"])
            part = SavedPart(stem, fields.select(schema.FIELDS.names))
            for kind in ("stars", "detections", *["segments"] * part.has_segments):
                part.read(kind)
            parts.append(part)
        except (ValueError, KeyError, TypeError) as error:
            warn(f"{stem}: this saved batch is damaged and is not used ({error})")
    return parts


def _path(stem: Path, kind: str) -> Path:
    return stem.with_name(f"{stem.name}.{kind}.parquet")
