"""Catalogues of LSDB as inputs. LSDB is never imported here, since only its users have it.

One that is still as it was opened is read from its files, like any HATS catalogue. One that was
filtered or changed, or that is only in memory, has to be computed by LSDB.
"""

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeGuard

import pyarrow as pa

from gaiaphase.catalog import hats_format as layout
from gaiaphase.errors import InputError
from gaiaphase.tables.record import TableRecord

if TYPE_CHECKING:
    from lsdb import Catalog as LsdbCatalog

MAX_BYTES = 8 << 30
"""The most of a computed catalogue that is held in memory."""


def is_lsdb(source: object) -> "TypeGuard[LsdbCatalog]":
    """Whether `source` is a catalogue of LSDB."""
    return "lsdb" in sys.modules and isinstance(source, sys.modules["lsdb"].Catalog)


def saved_at(catalog: "LsdbCatalog") -> str | None:
    """The folder or address that holds just these rows, if gaiaphase can read it by itself."""
    structure, loading = catalog.hc_structure, catalog.loading_config
    if not (structure.on_disk and structure.unmodified and loading):
        return None
    path = structure.catalog_base_dir
    readable = path.protocol in ("", "file", "http", "https", "s3") and not path.storage_options
    special = loading.search_filter or loading.user_provided_filters or loading.kwargs
    return str(path) if readable and not special else None


def lsdb_record(catalog: "LsdbCatalog") -> TableRecord:
    """The cuts and the release that the catalogue, or the one that it was made from, states."""
    properties, collection = catalog.hc_structure.catalog_info, catalog.hc_collection
    record = layout.read_record(properties.extra_dict().get(layout.RECORD_KEY), catalog.name)
    names = [catalog.name, collection.collection_properties.name if collection else ""]
    return TableRecord(cuts=record.cuts, release=record.release or layout.named_release(*names))


@dataclass(frozen=True)
class LsdbPartition:
    """A partition that is computed in this process when it is needed."""

    task: Any

    @property
    def key(self) -> str:
        """Dask's name for it, which changes with the catalogue and with what was done to it."""
        return str(self.task.key)

    def compute(self) -> pa.Table:
        """Its rows, with all the columns that the catalogue has."""
        frame = self.task.compute(scheduler="synchronous")
        return pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()


def lsdb_partitions(catalog: "LsdbCatalog") -> list[LsdbPartition]:
    """The partitions, none of which is computed yet."""
    if not catalog.npartitions:
        raise InputError(f"the LSDB catalogue {catalog.name}: has no partitions")
    return [LsdbPartition(task) for task in catalog.to_delayed()]


def computed(catalog: "LsdbCatalog") -> pa.Table:
    """All its rows. It is refused as soon as its first partitions show that it is too large."""
    partitions, tables, held = lsdb_partitions(catalog), [], 0
    for done, partition in enumerate(partitions, 1):
        tables.append(table := partition.compute())
        if (size := (held := held + table.nbytes) * len(partitions) / done) > MAX_BYTES:
            raise InputError(
                f"the LSDB catalogue {catalog.name}: would take about {size / 2**30:,.0f} GiB of "
                f"memory, and the limit is {MAX_BYTES >> 30} GiB; narrow it with cone_search, give "
                "it just as it was opened, or pass it through gaiaphase.ingest first"
            )
    return pa.concat_tables(tables, promote_options="permissive")
