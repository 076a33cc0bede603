"""The formats that PyArrow reads: Parquet, Feather and Arrow, and its tables in memory."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from gaiaphase.errors import InputError
from gaiaphase.tables.formats.astropy_files import votable_notes, votable_of
from gaiaphase.tables.formats.notes import Notes, text_of
from gaiaphase.tables.formats.pieces import PIECE_ROWS, Batch, StoredTable, parsing


def from_arrow(table: pa.Table, origin: str) -> StoredTable:
    """An Arrow table, with what its metadata say."""
    notes = _notes(table.schema, origin)
    return StoredTable(table.column_names, lambda places: [table.select(places).columns], notes)


def parquet_tables(path: Path, origin: str, folders: Sequence[str] = ()) -> Iterator[StoredTable]:
    """The table of a Parquet file. Those of its `folders` named ``column=value`` add a column."""

    def load(places: list[int]) -> Iterator[Batch]:
        asked = [names[place] for place in places]
        for batch in file.iter_batches(PIECE_ROWS, columns=[*dict.fromkeys(asked)]):
            for name in added.keys() & asked:
                value = None if added[name] == "__HIVE_DEFAULT_PARTITION__" else added[name]
                batch = batch.append_column(name, pa.repeat(pa.scalar(value, "string"), len(batch)))
            found = {name: iter(batch.schema.get_all_field_indices(name)) for name in asked}
            yield [batch.column(next(found[name])) for name in asked]

    with path.open("rb") as stream:
        file = pq.ParquetFile(
            stream, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
        )
        schema = file.schema_arrow
        pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder)
        added = {name: value for name, value in pairs if name not in schema.names}
        names = [*schema.names, *added]
        yield StoredTable(names, load, _notes(schema, origin, file.metadata.metadata))


def arrow_tables(path: Path, origin: str) -> Iterator[StoredTable]:
    """The table of a Feather file, or of an Arrow file or stream."""

    def load(places: list[int]) -> Iterator[Batch]:
        source.seek(0)
        batches = file = opener(source, options=pa.ipc.IpcReadOptions(included_fields=places))
        if magic == b"ARRO":
            batches = map(file.get_batch, range(file.num_record_batches))
        for batch in batches:
            batch.validate(full=True)  # Arrow trusts the offsets in a file.
            for start in range(0, len(batch), PIECE_ROWS):
                yield batch.slice(start, PIECE_ROWS).columns

    with pa.memory_map(str(path)) as source:
        if (magic := source.read_at(4, 0)) == b"FEA1":
            from pyarrow import feather

            (whole := feather.read_table(source)).validate(full=True)
            yield from_arrow(whole, origin)
        else:
            opener = pa.ipc.open_file if magic == b"ARRO" else pa.ipc.open_stream
            schema = opener(source).schema
            yield StoredTable(schema.names, load, _notes(schema, origin))


def _notes(schema: pa.Schema, origin: str, more: Mapping[bytes, bytes] | None = None) -> Notes:
    """From the metadata of Arrow's fields and schema, and `more` of the file's own."""
    notes, metadata = Notes(), {**(more or {}), **(schema.metadata or {})}
    if xml := metadata.get(b"IVOA.VOTable-Parquet.content"):
        try:
            with parsing(origin, "VOTable"):
                fields = (file := votable_of(text_of(xml), origin)).get_first_table().fields
        except InputError as error:
            message = f"{origin}: its VOTable header is damaged, so its units are unknown"
            raise InputError(message) from error
        # The convention goes by place. A name is surer, where columns were moved since.
        names = [field.name for field in fields]
        by_place = len(names) == len(schema) and set(names) != set(schema.names)
        notes = votable_notes(file, fields, schema.names if by_place else names)
    if described := metadata.get(b"table_meta_yaml"):
        notes.add_yaml(text_of(described), origin)
    for each in schema:
        own = each.metadata or {}
        notes.describe(each.name, own.get(b"unit"), own.get(b"description"))
    notes.add_entries(metadata.items())
    return notes
