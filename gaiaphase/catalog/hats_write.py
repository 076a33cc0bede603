"""Writing a HATS catalogue: the partitions anywhere and in any order, then the metadata once."""

import hashlib
import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gaiaphase import __version__
from gaiaphase.catalog.hats_format import (
    BUILDER,
    INDEX_COLUMN,
    PROPERTIES,
    RECORD_KEY,
    SLICE_ROWS,
    CatalogRecord,
    leaf_path,
)
from gaiaphase.catalog.healpix import MAX_ORDER, pixel_of
from gaiaphase.catalog.stars import SCHEMA, floats
from gaiaphase.errors import GaiaphaseError, InputError
from gaiaphase.files import PARTIAL_SUFFIX, atomic_path

__all__ = ["CatalogRecord", "finish_catalog", "write_partition"]

_DIGEST_KEY = "gaiaphase_digest"


def write_partition(root: Path, order: int, pixel: int, stars: pa.Table) -> int:
    """Write the stars of one pixel, atomically. Imports neither `hats` nor Astropy.

    Parameters
    ----------
    root : Path
        The folder of the catalogue.
    order, pixel : int
        The nested HEALPix pixel, in which every star must lie.
    stars : pyarrow.Table
        A star table. All partitions of a catalogue must have the same columns.

    Returns
    -------
    int
        The number of rows written.
    """
    path = root / leaf_path(order, pixel)
    ra, dec = floats(stars, "ra"), floats(stars, "dec")
    if not (np.isfinite(ra).all() and (np.abs(dec) <= 90).all()):
        raise InputError(f"{path}: some stars have no valid position")
    index = pixel_of(ra, dec, MAX_ORDER)
    if strays := np.count_nonzero(index >> 2 * (MAX_ORDER - order) != pixel):
        raise InputError(f"{path}: {strays} stars lie outside this pixel")

    schema = pa.schema([field for field in SCHEMA if field.name in stars.column_names])
    table = stars.select(schema.names).cast(schema).add_column(0, INDEX_COLUMN, pa.array(index))
    table = table.take(np.lexsort((stars["source_id"].to_numpy(), index)))
    encodings = {f.name: "BYTE_STREAM_SPLIT" for f in schema if pa.types.is_floating(f.type)}
    with atomic_path(path) as partial:
        path.parent.mkdir(parents=True, exist_ok=True)
        with pq.ParquetWriter(
            partial,
            table.schema,
            compression="zstd",
            use_dictionary=False,
            column_encoding=encodings | {INDEX_COLUMN: "DELTA_BINARY_PACKED"},
            write_page_checksum=True,
        ) as writer:
            writer.write_table(table, row_group_size=SLICE_ROWS)
            writer.add_key_value_metadata({_DIGEST_KEY: _digest(table)})
    return len(table)


def finish_catalog(
    root: Path, *, name: str, partitions: Sequence[tuple[int, int]], record: CatalogRecord
) -> None:
    """Write the metadata that makes written partitions a catalogue. Can be repeated.

    Parameters
    ----------
    root : Path
        The folder of the catalogue.
    name : str
        The name that HATS tools show.
    partitions : sequence of (order, pixel)
        Every partition that `write_partition` has written.
    record : CatalogRecord
        The cuts that were applied, the release and the area covered, where known.
    """
    from hats.catalog import PartitionInfo, TableProperties
    from hats.pixel_math import HealpixPixel

    if not partitions:
        raise InputError(f"{root}: a catalogue needs at least one partition")
    info = PartitionInfo.from_healpix([HealpixPixel(int(o), int(p)) for o, p in partitions])
    footers, digest, size = None, hashlib.sha256(), 0
    for pixel in info.get_healpix_pixels():
        relative = leaf_path(pixel.order, pixel.pixel)
        try:
            footer = pq.read_metadata(root / relative)
            footer.set_file_path(relative.removeprefix("dataset/"))
            if footers is None:
                footers = footer
            else:
                footers.append_row_groups(footer)
        except (OSError, RuntimeError, pa.ArrowException) as error:
            raise GaiaphaseError(f"{root / relative}: cannot be catalogued: {error}") from error
        digest.update(footer.metadata[_DIGEST_KEY.encode()])
        size += (root / relative).stat().st_size
    assert footers is not None

    properties = TableProperties(
        catalog_name=name,
        catalog_type="object",
        total_rows=footers.num_rows,
        ra_column="ra",
        dec_column="dec",
        healpix_column=INDEX_COLUMN,
        healpix_order=MAX_ORDER,
        hats_order=int(info.get_highest_order()),
        hats_estsize=size // 1024,
        hats_builder=f"{BUILDER} v{__version__}",
        hats_version="v1.0",
        moc_sky_fraction=round(float(info.calculate_fractional_coverage()), 8),
        **{RECORD_KEY: record.model_dump_json(), _DIGEST_KEY: digest.hexdigest()},
    )
    for leftover in root.glob(f"dataset/*/*/.*{PARTIAL_SUFFIX}"):
        leftover.unlink(missing_ok=True)
    with atomic_path(root / "dataset/_metadata") as partial:
        footers.write_metadata_file(partial)
    with atomic_path(root / "dataset/_common_metadata") as partial:
        pq.write_metadata(footers.schema.to_arrow_schema().remove_metadata(), partial)
    with atomic_path(root / "partition_info.csv") as partial:
        info.write_to_file(partial)
    # The properties come last, because they make the catalogue openable.
    with atomic_path(root / PROPERTIES[0]) as partial:
        properties.to_properties_file_path(partial, initial_comments="HATS catalog")
    with atomic_path(root / PROPERTIES[1]) as partial:
        shutil.copyfile(root / PROPERTIES[0], partial)


def _digest(table: pa.Table) -> str:
    """A hash of the values, which carries any change of a star into the catalogue's fingerprint."""
    digest = hashlib.sha1(usedforsecurity=False)
    for column in table.columns:
        numbers = column.cast(pa.float32()) if pa.types.is_boolean(column.type) else column
        digest.update(np.ascontiguousarray(numbers.to_numpy()).data)
    return digest.hexdigest()
