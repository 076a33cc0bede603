"""What a folder holds of the targets that are done.

A batch saves each target's own files and then, in one file, their rows. A target is done if it has
a row, and its files have the size that the row states.
"""

import uuid
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.errors import InputError, os_errors, warn
from gaiaphase.measurement.layouts import UNITS, field_layout, member_layout, outcome_layout
from gaiaphase.measurement.measure_store import MeasureStore
from gaiaphase.measurement.target_work import Finished
from gaiaphase.pipeline.inputs import Input
from gaiaphase.tables.reading import read_saved
from gaiaphase.tables.writing import write_table

_SIZE = pa.field("bytes", pa.int64())


def save_targets(store: MeasureStore, results: Sequence[Finished], source: Input) -> None:
    """Add targets to the folder."""
    rows, own = [], pa.schema(list(member_layout(source.columns))[2:])
    around, layout = field_layout(source.columns), outcome_layout(source.terms.parameters)
    for result in results:
        target_id = result.row["target_id"]
        tables = _with(result.members, own), result.samples, _with(result.field_stars, around)
        for path, table in zip(_files(store, target_id), tables, strict=True):
            if table is not None:
                write_table(path, table, UNITS)
        rows.append(result.row | {"bytes": _size(store, target_id)})
    if rows:
        name = f"{rows[0]['target_id']:04d}-{uuid.uuid4().hex[:12]}.rows.parquet"
        write_table(store.parts / name, pa.Table.from_pylist(rows, layout.append(_SIZE)))


def saved_rows(store: MeasureStore, layout: pa.Schema) -> pa.Table:
    """The rows of the targets that are done. The caller has claimed the folder."""
    tables = [layout.append(_SIZE).empty_table()]
    for path in sorted(store.parts.glob("[!.]*.rows.parquet")):
        try:
            tables.append(read_saved(path, "its targets are measured again"))
        except InputError as error:
            warn(str(error))
            with os_errors(path, "cannot be removed"):
                path.unlink()
    rows = pa.concat_tables(tables, promote_options="default")  # Older rows lack newer columns.
    sizes = pa.array([_size(store, number) for number in rows["target_id"].to_pylist()], pa.int64())
    rows = rows.filter(pc.equal(rows["bytes"], sizes))
    first = np.unique(rows["target_id"].to_numpy(), return_index=True)[1]
    return rows.take(first).select(layout.names)


def _files(store: MeasureStore, target_id: int) -> tuple[Path, ...]:
    return store.members(target_id), store.samples(target_id), store.field_stars(target_id)


def _size(store: MeasureStore, target_id: int) -> int:
    return sum(path.stat().st_size for path in _files(store, target_id) if path.exists())


def _with(stars: pa.Table | None, layout: pa.Schema) -> pa.Table | None:
    """The stars with every column of the input, though their partitions may lack some."""
    if stars is None:
        return None
    whole = pa.concat_tables([layout.empty_table(), stars], promote_options="default")
    return whole.select(layout.names)
