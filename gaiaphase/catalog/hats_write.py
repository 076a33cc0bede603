"""Writing a HATS catalogue: the partitions anywhere and in any order, then the metadata once.

The two text files are written here, because importing `hats` takes longer than most ingests. The
tests put the result through its strict validation.
"""

import hashlib
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gaiaphase.catalog import hats_format as layout
from gaiaphase.errors import GaiaphaseError, InputError, os_errors
from gaiaphase.folders import atomic_path, remove_partials, write_file
from gaiaphase.sky.healpix import MAX_ORDER, pixel_count, pixel_of, span
from gaiaphase.tables.stars import SCHEMA, floats, star_schema
from gaiaphase.version import __version__

_DIGEST_KEY = "gaiaphase_digest"


def write_partition(root: Path, order: int, pixel: int, stars: pa.Table) -> int:
    """Write the stars of one pixel, atomically.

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
    path = root / layout.leaf_path(order, pixel)
    ra, dec = floats(stars, "ra"), floats(stars, "dec")
    if not (np.isfinite(ra).all() and (np.abs(dec) <= 90).all()):
        raise InputError(f"{path}: some stars have no valid position")
    index = pixel_of(ra, dec, MAX_ORDER)
    if strays := np.count_nonzero(index >> 2 * (MAX_ORDER - order) != pixel):
        raise InputError(f"{path}: {strays} stars lie outside this pixel")

    schema = star_schema(set(stars.column_names) & set(SCHEMA.names))
    table = stars.select(schema.names).cast(schema).add_column(0, layout.INDEX_COLUMN, [index])
    table = table.take(np.lexsort((stars["source_id"].to_numpy(), index)))
    encodings = {f.name: "BYTE_STREAM_SPLIT" for f in schema if pa.types.is_floating(f.type)}
    with atomic_path(path) as partial:
        path.parent.mkdir(parents=True, exist_ok=True)
        with pq.ParquetWriter(
            partial,
            table.schema,
            compression="zstd",
            use_dictionary=False,
            column_encoding=encodings | {layout.INDEX_COLUMN: "DELTA_BINARY_PACKED"},
            write_page_checksum=True,
        ) as writer:
            writer.write_table(table, row_group_size=layout.SLICE_ROWS)
            writer.add_key_value_metadata({_DIGEST_KEY: _digest(table)})
    return len(table)


def finish_catalog(
    root: Path,
    *,
    name: str,
    partitions: Sequence[tuple[int, int]],
    record: layout.CatalogRecord,
    area: str = "",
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
    record : layout.CatalogRecord
        The cuts that were applied, the release and the area covered, where known.
    area : str, optional
        The property `AREA_KEY`.
    """
    if not partitions:
        raise InputError(f"{root}: a catalogue needs at least one partition")
    cells = sorted({(int(o), int(p)) for o, p in partitions}, key=lambda cell: span(*cell))
    footers, digest, size = None, hashlib.sha256(), 0
    for cell in cells:
        relative = layout.leaf_path(*cell)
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

    properties = {
        "obs_collection": re.sub(r"[^\w.-]", "_", name) or "stars",
        "dataproduct_type": "object",
        "hats_nrows": footers.num_rows,
        "hats_col_ra": "ra",
        "hats_col_dec": "dec",
        "hats_col_healpix": layout.INDEX_COLUMN,
        "hats_col_healpix_order": MAX_ORDER,
        "hats_npix_suffix": ".parquet",
        "hats_order": max(order for order, _ in cells),
        "hats_estsize": size // 1024,
        "hats_builder": f"{layout.BUILDER} v{__version__}",
        "hats_version": "v1.0",
        "moc_sky_fraction": f"{sum(1 / pixel_count(order) for order, _ in cells):.8f}",
        layout.RECORD_KEY: record.model_dump_json(),
        _DIGEST_KEY: digest.hexdigest(),
    } | ({layout.AREA_KEY: area} if area else {})
    remove_partials(root, "dataset/*/*/")
    with atomic_path(root / "dataset/_metadata") as partial:
        footers.write_metadata_file(partial)
    with atomic_path(root / "dataset/_common_metadata") as partial:
        pq.write_metadata(footers.schema.to_arrow_schema().remove_metadata(), partial)
    rows = "".join(f"{order},{pixel}\n" for order, pixel in cells)
    write_file(root / "partition_info.csv", f"Norder,Npix\n{rows}")
    # The properties come last, because they make the catalogue openable.
    for file in layout.PROPERTIES:
        write_file(root / file, "".join(f"{key}={value}\n" for key, value in properties.items()))


def _digest(table: pa.Table) -> str:
    """A hash of the values, which carries any change of a star into the catalogue's fingerprint."""
    digest = hashlib.sha1(usedforsecurity=False)
    for column in table.columns:
        numbers = column.cast(pa.float32()) if pa.types.is_boolean(column.type) else column
        digest.update(np.ascontiguousarray(numbers.to_numpy()).data)
    return digest.hexdigest()


def remove_catalog(root: Path, *others: str) -> None:
    """Remove a catalogue and some files beside it, beginning with what makes it openable."""
    with os_errors(root, "the earlier catalogue cannot be removed", GaiaphaseError):
        for name in (*layout.PROPERTIES, "partition_info.csv", *others):
            (root / name).unlink(missing_ok=True)
        if (root / "dataset").exists():
            shutil.rmtree(root / "dataset")
