"""Opening a HATS catalogue, local or remote. No star is read, unless columns have rivals."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from gaiaphase.catalog import hats_format as layout
from gaiaphase.catalog.hats_metadata import MetadataReader
from gaiaphase.catalog.hats_partition import (
    Leaf,
    Partition,
    column_indices,
    first_rows,
    stored_bytes,
)
from gaiaphase.catalog.storage import absolute, is_url, list_folder
from gaiaphase.errors import InputError
from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.columns.choice import (
    EXTRA,
    TWIN,
    Served,
    choose,
    is_open,
    join_served,
    served_by,
)
from gaiaphase.tables.record import TableRecord
from gaiaphase.tables.stars import PARALLAX_BIAS, extra_names, star_schema

if TYPE_CHECKING:
    from hats.catalog import TableProperties


_ENTRY_FILES = (*layout.PROPERTIES, layout.COLLECTION)
_BYTES_PER_VALUE = 6


@dataclass(frozen=True, kw_only=True)
class Catalog(TableRecord):
    """What is known of a catalogue before any star is read."""

    location: str
    partitions: tuple[Partition, ...]
    columns: tuple[str, ...]
    """The standard names of the columns that its star tables have."""
    fingerprint: str
    """A hash of the metadata: it depends neither on the location nor on damage to a partition."""
    served: Served = field(default_factory=dict)
    """The catalogue's own columns behind each one that is renamed or derived."""


def is_hats(source: str | os.PathLike[str]) -> bool:
    """Whether `source` is for `open_catalog`: a URL, or a catalogue, even an unfinished one."""
    if is_url(source):
        return True
    path = Path(source).expanduser()
    signs = (*_ENTRY_FILES, layout.INGEST_MARKER, "dataset/Norder=*")
    try:
        return path.name in _ENTRY_FILES[::2] or any(any(path.glob(sign)) for sign in signs)
    except OSError:
        return False


def open_catalog(
    source: str | os.PathLike[str],
    *,
    columns: Mapping[str, str],
    release: str | None = None,
    extra_columns: Sequence[str] = (),
    only: Collection[str] | None = None,
) -> Catalog:
    """Read the metadata of a catalogue, or of the main catalogue of a collection.

    Parameters
    ----------
    source : path or URL
        A folder, or an http, https or s3 address.
    columns : mapping
        Standard name to the catalogue's own, for names that are not recognised. It is not
        applied to a catalogue that gaiaphase wrote, whose names are the standard ones.
    release : str, optional
        That of a catalogue which records none. It gives the zero points of fluxes.
    extra_columns : sequence of str, optional
        Further numeric columns that the catalogue must have. They keep their names.
    only : collection of str, optional
        The catalogue's columns that may be used. By default all may.

    Raises
    ------
    InputError
        If it is not a finished catalogue of stars with the required columns.
    GaiaphaseError
        If a server keeps failing.
    """
    root = absolute(source)
    if root.endswith(tuple(f"/{name}" for name in _ENTRY_FILES[::2])):
        root = root.rpartition("/")[0]
    reader = MetadataReader(root)
    properties = reader.properties()
    root, extras = reader.root, properties.extra_dict()
    if properties.catalog_type not in ("object", "source"):
        raise InputError(
            f"{root}: is a HATS catalogue of type {properties.catalog_type}, which does not hold "
            "all stars; name the main catalogue or its collection"
        )
    record = layout.read_record(extras.get(layout.RECORD_KEY), root)
    ours = str(extras.get("hats_builder")).startswith(layout.BUILDER)

    pixels, schema = reader.pixels(), reader.schema()
    folders = properties.npix_suffix == "/"
    footers = reader.footers(needed=ours or schema is None or (folders and root.startswith("http")))
    if schema is None:
        if footers is None:
            raise InputError(f"{root}: has neither dataset/_common_metadata nor dataset/_metadata")
        schema = footers.schema.to_arrow_schema()
    wanted = Wanted(mapping={} if ours else columns, extra_columns=extra_columns)
    names = [name for name in schema.names if only is None or name in only]
    wanted, matched = _match(names, wanted, properties, root)
    extra = extra_names(extra_columns)
    for name in extra:
        _check_numeric(schema.field(matched[EXTRA + name]), root)
        reader.digest.update(name.encode())
    stated = record.release or (None if ours else _release(reader, properties, schema.names))
    release = stated or release
    listing = partial(
        _partitions, root, properties, pixels, footers, ours=ours and not extra, release=release
    )
    rows = first_rows(listing(matched)) if is_open(matched) else None
    matched = choose(rows, matched, schema.names, wanted.mapping, root, release)
    served = served_by(matched, release)
    return Catalog(
        location=root,
        partitions=tuple(listing(matched)),
        columns=tuple(star_schema({"source_id", *served, *extra}).names),
        served=join_served([served]),
        cuts=record.cuts,
        release=stated,
        # Another tool that copied our record may have kept only a part of the area.
        cones=record.cones if ours else (),
        fingerprint=reader.digest.hexdigest(),
    )


def _release(reader: MetadataReader, properties: "TableProperties", names: list[str]) -> str | None:
    """The release of another tool's catalogue: by its name, its collection's, or its columns."""
    return (
        layout.named_release(properties.catalog_name)
        or layout.named_release(reader.collection_name())
        or ("dr4" if PARALLAX_BIAS in names else None)
    )


def _check_numeric(column: pa.Field, root: str) -> None:
    kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal
    if not any(is_kind(column.type) for is_kind in kinds):
        raise InputError(f"{root}: column {column.name!r}: holds {column.type}, not numbers")


def _match(
    names: list[str], wanted: Wanted, properties: "TableProperties", root: str
) -> tuple[Wanted, dict[str, str]]:
    """Match names as for any table, or else with the position columns that the catalogue states."""
    matched = {}
    with suppress(InputError):
        matched = wanted.match(names, root)
    if "ra" not in matched or f"ra{TWIN}0" in matched:
        stated = {"ra": properties.ra_column, "dec": properties.dec_column}
        wanted = replace(wanted, mapping=stated | dict(wanted.mapping))
        matched = wanted.match(names, root)
    if twice := [name for name in matched.values() if names.count(name) > 1]:
        raise InputError(f"{root}: has two columns named {twice[0]!r}; rename or remove one")
    return wanted, matched


def _partitions(
    root: str,
    properties: "TableProperties",
    pixels: list[tuple[int, int]],
    footers: pq.FileMetaData | None,
    matched: dict[str, str],
    *,
    ours: bool,
    release: str | None,
) -> Iterator[Partition]:
    folders = properties.npix_suffix == "/"
    described = {} if footers is None else _described_leaves(root, footers, matched)
    if unlisted := set(described) - set(pixels):
        order, pixel = min(unlisted)
        raise InputError(
            f"{root}/partition_info.csv: lacks order {order}, pixel {pixel}, which _metadata has"
        )
    # HATS balances its partitions, so the mean is a fair estimate.
    mean_rows = properties.total_rows and properties.total_rows // max(len(pixels), 1)
    mean_size = mean_rows and mean_rows * _BYTES_PER_VALUE * len(matched)
    columns = tuple(matched.items())
    for order, pixel in pixels:
        suffix = "" if folders else properties.npix_suffix
        location = f"{root}/{layout.leaf_path(order, pixel, suffix)}"
        known = described.get((order, pixel), {})
        files = _folder_files(location, known) if folders else [location]
        leaves = tuple(known.get(file, Leaf(file)) for file in files)
        rows, size = mean_rows, mean_size
        if leaves and all(leaf.rows is not None for leaf in leaves):
            rows = sum(leaf.rows or 0 for leaf in leaves)
            size = sum(leaf.size or 0 for leaf in leaves)
        yield Partition(order, pixel, location, rows, size, leaves, columns, ours, release)


def _described_leaves(
    root: str, footers: pq.FileMetaData, matched: dict[str, str]
) -> dict[tuple[int, int], dict[str, Leaf]]:
    """The files that `_metadata` lists, by order and pixel and then by location."""
    columns = column_indices(footers, set(matched.values()))
    found: dict[tuple[int, int], dict[str, Leaf]] = defaultdict(dict)
    for index in range(footers.num_row_groups):
        group = footers.row_group(index)
        path = unquote(group.column(0).file_path or "")
        if parts := re.search(r"Norder=(\d+)/Dir=\d+/Npix=(\d+).*", path):
            leaves, location = found[int(parts[1]), int(parts[2])], f"{root}/dataset/{parts[0]}"
            so_far = leaves.get(location, Leaf(location))
            rows, size = group.num_rows, stored_bytes(group, columns)
            leaves[location] = Leaf(location, rows + (so_far.rows or 0), size + (so_far.size or 0))
    return found


def _folder_files(location: str, known: Mapping[str, Leaf]) -> list[str]:
    """The files of a folder partition: those in `_metadata`, and any that were added later."""
    names = list_folder(location)
    if names is None and not known:
        raise InputError(
            f"{location}: is a folder whose files dataset/_metadata does not name, and HTTP "
            "cannot list them; read the catalogue from S3 or from a local copy"
        )
    listed = (f"{location}/{name}" for name in names or () if not name.startswith((".", "_")))
    return sorted({*known, *listed})
