"""Reading one partition. This runs on workers, so it imports neither `hats` nor Astropy."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gaiaphase.catalog.hats_format import INDEX_COLUMN, SLICE_ROWS
from gaiaphase.catalog.storage import open_file
from gaiaphase.errors import InputError
from gaiaphase.sky.cone import Cone
from gaiaphase.sky.healpix import MAX_ORDER, overlaps, pixel_centres, pixel_radius, span
from gaiaphase.sky.projection import separation
from gaiaphase.tables.columns import standardise
from gaiaphase.tables.stars import floats

_BUFFER_BYTES = 1 << 22
_EPOCH_SLACK = 0.1
"""Degrees by which a star may lie off its pixel, which may come from another epoch's position."""


@dataclass(frozen=True, slots=True)
class Leaf:
    """A Parquet file, with its rows and the bytes of the needed columns, where known."""

    location: str
    rows: int | None = None
    size: int | None = None


@dataclass(frozen=True, slots=True)
class Partition:
    """One HEALPix pixel of a catalogue, and all that a worker needs to read it."""

    order: int
    pixel: int
    location: str
    """The absolute path or URL of its file or folder."""
    rows: int | None
    size: int | None
    """Bytes of the needed columns. Like `rows`, an estimate where `leaves` lack the figure."""
    leaves: tuple[Leaf, ...]
    columns: tuple[tuple[str, str], ...]
    """Pairs of a standard name and the catalogue's own."""
    standard: bool = False
    """Whether gaiaphase wrote it, so that its values need no conversion."""
    release: str | None = None
    """The release whose zero points turn its fluxes into magnitudes."""

    @property
    def names(self) -> list[str]:
        """The catalogue's own names of the columns that are read."""
        return list(dict.fromkeys(name for _, name in self.columns))


def iter_partition(partition: Partition) -> Iterator[pa.Table]:
    """Read the needed columns of a partition, on one thread.

    Yields
    ------
    pyarrow.Table
        Uncut star tables of at most 250,000 rows.

    Raises
    ------
    InputError
        If a file is missing, damaged, or not the one that the catalogue describes.
    GaiaphaseError
        If a server keeps failing.
    """
    for leaf in _leaves(partition):
        with _opened(leaf, partition) as file:
            yield from (_stars(table, leaf, partition) for table in _slices(file, partition))


def iter_near(partition: Partition, cone: Cone) -> Iterator[tuple[str, pa.Table]]:
    """The same for only the row groups that may hold stars of a cone, with a name for each slice.

    A slice has the same name and the same rows whatever the cone.
    """
    for number, leaf in enumerate(_leaves(partition)):
        with _opened(leaf, partition) as file:
            for group in _groups_near(file.metadata, partition, cone):
                for part, table in enumerate(_slices(file, partition, [group])):
                    place = f"/{number}/{group}/{part}" if number or group or part else ""
                    name = f"{partition.order}/{partition.pixel}{place}"
                    yield name, _stars(table, leaf, partition)


def first_rows(partitions: Iterable[Partition]) -> pa.Table | None:
    """The first slice of the needed columns, as the catalogue has them; None if it has no rows."""
    for partition in partitions:
        for leaf in partition.leaves:
            with _opened(leaf, partition) as file:
                for table in _slices(file, partition):
                    return table
    return None


def column_indices(footer: pq.FileMetaData, names: Collection[str]) -> list[int]:
    """Where the named columns stand in a Parquet footer."""
    return [i for i in range(footer.num_columns) if footer.schema.column(i).path in names]


def stored_bytes(group: pq.RowGroupMetaData, columns: Iterable[int]) -> int:
    """The bytes that some columns of a row group take in the file."""
    return sum(group.column(i).total_compressed_size for i in columns)


def _leaves(partition: Partition) -> tuple[Leaf, ...]:
    if not partition.leaves:
        raise InputError(f"{partition.location}: is missing or holds no Parquet file")
    return partition.leaves


def _slices(
    file: pq.ParquetFile, partition: Partition, groups: Sequence[int] | None = None
) -> Iterator[pa.Table]:
    """The needed columns of some row groups, by default of all."""
    groups = range(file.num_row_groups) if groups is None else groups
    rows, expected = 0, sum(file.metadata.row_group(group).num_rows for group in groups)
    for batch in file.iter_batches(SLICE_ROWS, groups, partition.names, use_threads=False):
        rows += len(batch)
        yield pa.Table.from_batches([batch]).replace_schema_metadata()
    if rows != expected:
        raise OSError(f"{rows} of {expected} rows can be read")


def _stars(table: pa.Table, leaf: Leaf, partition: Partition) -> pa.Table:
    if not partition.standard:
        matched = dict(partition.columns)
        table = standardise(table, matched, leaf.location, release=partition.release)
    _check_place(table, partition)
    return table


def _groups_near(footer: pq.FileMetaData, partition: Partition, cone: Cone) -> list[int]:
    """The row groups of a file, but for those whose range of `_healpix_29` is far from a cone."""
    groups, index = list(range(footer.num_row_groups)), column_indices(footer, [INDEX_COLUMN])
    if len(groups) < 2 or not index:
        return groups
    # The partition is cut into 1,024 cells, of which some touch the cone.
    order = min(partition.order + 5, MAX_ORDER)
    start, stop = span(partition.order, partition.pixel)
    shift, centre = 2 * (MAX_ORDER - order), np.array([[cone.ra], [cone.dec]])
    cells = np.arange(start >> shift, stop >> shift)
    orders = np.full(len(cells), order)
    near = cells[overlaps(orders, cells, centre[0], centre[1], cone.radius + _EPOCH_SLACK)[0]]

    def is_needed(group: int) -> bool:
        known = footer.row_group(group).column(index[0]).statistics
        if known is None or not known.has_min_max or known.null_count:
            return True
        if not (isinstance(known.min, int) and start <= known.min <= known.max < stop):
            return True  # The column is not the index that its name suggests.
        return bool(np.any((near >= known.min >> shift) & (near <= known.max >> shift)))

    return list(filter(is_needed, groups))


@contextmanager
def _opened(leaf: Leaf, partition: Partition) -> Iterator[pq.ParquetFile]:
    """A file whose footer has been checked. A failure to read it becomes an `InputError`."""
    try:
        with open_file(leaf.location) as source:
            file = pq.ParquetFile(
                source, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
            )
            _check_footer(leaf, file.metadata, partition.names)
            yield file
    except FileNotFoundError:
        raise InputError(f"{leaf.location}: is missing, though the catalogue lists it") from None
    except PermissionError as error:
        raise InputError(f"{leaf.location}: cannot be read: {error}") from error
    except MemoryError:
        raise
    except (OSError, UnicodeError, pa.ArrowException) as error:
        raise InputError(f"{leaf.location}: is damaged or truncated: {error}") from error


def _check_footer(leaf: Leaf, footer: pq.FileMetaData, names: list[str]) -> None:
    if absent := set(names) - set(footer.schema.names):
        raise InputError(f"{leaf.location}: lacks the column {min(absent)}")
    if leaf.rows is None:
        return
    columns = column_indices(footer, names)
    size = sum(stored_bytes(footer.row_group(i), columns) for i in range(footer.num_row_groups))
    if (footer.num_rows, size) != (leaf.rows, leaf.size):
        raise InputError(
            f"{leaf.location}: is not the file that the catalogue's _metadata describes: "
            f"{footer.num_rows} rows in {size} bytes, not {leaf.rows} in {leaf.size}"
        )


def _check_place(stars: pa.Table, partition: Partition) -> None:
    """Look at a sample of rows, since fields would silently miss stars that are filed elsewhere."""
    step = len(stars) // 64 + 1
    centre = pixel_centres(partition.order, partition.pixel)
    distances = separation(floats(stars, "ra")[::step], floats(stars, "dec")[::step], *centre)
    if np.any(distances > pixel_radius(partition.order) + _EPOCH_SLACK):
        raise InputError(
            f"{partition.location}: holds stars far outside its pixel; the file is misplaced, "
            "or the catalogue is not partitioned by the columns that are read as ra and dec"
        )
