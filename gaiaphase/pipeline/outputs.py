"""Result tables as Astropy tables, Parquet and ECSV, all with their units."""

import io
from collections.abc import Iterable
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from astropy.table import Column, MaskedColumn, Table
from astropy.table.meta import get_yaml_from_table

from gaiaphase.folders import atomic_path
from gaiaphase.pipeline.schema import UNITS

_ECSV_ROWS = 5_000


def to_astropy(table: pa.Table) -> Table:
    """An Astropy table with units, in which missing values are masked."""
    columns = []
    for name, column in zip(table.column_names, table.columns, strict=True):
        is_text = pa.types.is_string(column.type)
        values = column.fill_null("" if is_text else pa.scalar(0).cast(column.type)).to_numpy()
        values = values.astype(str) if is_text else values
        if column.null_count:
            mask = column.is_null().to_numpy()
            columns.append(MaskedColumn(values, name, mask=mask, unit=UNITS.get(name)))
        else:
            columns.append(Column(values, name, unit=UNITS.get(name)))
    return Table(columns, copy=False)


def write_parquet(path: Path, first: pa.Table, more: Iterable[pa.Table] = ()) -> None:
    """Write tables of one schema to one file, with the metadata from which Astropy reads units."""
    sample = to_astropy(first.slice(0, 0))
    metadata = {"table_meta_yaml": "\n".join(get_yaml_from_table(sample))}
    for column in first.schema:
        if pa.types.is_string(column.type):
            longest = max(map(len, first[column.name].drop_null().to_pylist()), default=1)
            metadata[f"table::len::{column.name}"] = str(max(longest, len("None")))
    schema = first.schema.with_metadata(metadata)
    with atomic_path(path) as partial, pq.ParquetWriter(partial, schema) as writer:
        writer.write_table(first.cast(schema))
        for table in more:
            writer.write_table(table.cast(schema))


def write_ecsv(path: Path, table: pa.Table) -> None:
    """Write ECSV some rows at a time: Astropy holds every cell of its input as a string."""
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8") as stream:
        for start in range(0, max(len(table), 1), _ECSV_ROWS):
            text = io.StringIO()
            to_astropy(table.slice(start, _ECSV_ROWS)).write(text, format="ascii.ecsv")
            lines = text.getvalue().splitlines()
            header = 1 + next(i for i, line in enumerate(lines) if not line.startswith("#"))
            stream.writelines(f"{line}\n" for line in lines[header if start else 0 :])
