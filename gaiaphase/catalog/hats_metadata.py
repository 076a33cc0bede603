"""The metadata of a HATS catalogue: fetched by `storage`, understood by `hats`.

`hats.read_hats` is not given the address itself, because over HTTP it takes a failing server for
a missing file and then falls back on listing folders.
"""

import hashlib
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import pyarrow as pa
import pyarrow.parquet as pq

from gaiaphase.catalog.hats_format import COLLECTION, INGEST_MARKER, PROPERTIES
from gaiaphase.catalog.storage import absolute, is_url, open_file
from gaiaphase.errors import InputError
from gaiaphase.sky.healpix import MAX_ORDER, pixel_count, span

if TYPE_CHECKING:
    from hats.catalog import TableProperties

CHEAP_BYTES = 32 << 20
"""A larger `_metadata` is read only if nothing else can tell the files of the catalogue."""
MAX_BYTES = 1 << 30

Parsed = TypeVar("Parsed")


@dataclass
class MetadataReader:
    """Reads the small files under `root`, and hashes all that it reads."""

    root: str
    digest: "hashlib._Hash" = field(default_factory=hashlib.sha256)
    refusal: str = ""
    collection: str | None = None
    """The name of the collection through which the catalogue was reached, if any."""

    def properties(self) -> "TableProperties":
        """The properties of the catalogue. For a collection, `root` moves to its main catalogue."""
        from hats.catalog import TableProperties

        for may_be_collection in (True, False):
            for name in PROPERTIES:
                if (found := self._parse(name, TableProperties.read_from_file)) is not None:
                    return found
            if not (may_be_collection and self._enter_collection()):
                break
        raise InputError(f"{self.root}: {self._why_no_catalogue()}")

    def collection_name(self) -> str:
        """The name of the collection whose main catalogue this is, or else nothing.

        A catalogue that was opened by its own address may have one in the folder above it.
        """
        if self.collection is not None:
            return self.collection
        above = MetadataReader(self.root.rpartition("/")[0])
        with suppress(InputError):
            if not above.root.endswith("/") and above._enter_collection():
                return (above.collection or "") if above.root == self.root else ""
        return ""

    def pixels(self) -> list[tuple[int, int]]:
        """Order and pixel of each partition, in the order of the nested scheme."""
        from hats.catalog import PartitionInfo

        info = self._parse("partition_info.csv", PartitionInfo.read_from_csv)
        if info is None:
            info = self._parse("dataset/_metadata", PartitionInfo.read_from_file)
        if info is None:
            raise InputError(f"{self.root}: has neither partition_info.csv nor dataset/_metadata")
        pixels = [(int(p.order), int(p.pixel)) for p in info.get_healpix_pixels()]
        reached = 0
        for order, pixel in pixels:
            valid = 0 <= order <= MAX_ORDER and 0 <= pixel < pixel_count(order)
            if not valid or span(order, pixel)[0] < reached:
                raise InputError(
                    f"{self.root}/partition_info.csv: order {order}, pixel {pixel} "
                    "does not exist or overlaps another partition"
                )
            reached = span(order, pixel)[1]
        return pixels

    def footers(self, *, needed: bool) -> pq.FileMetaData | None:
        """The footers of all files, unless they are absent, or large and not `needed`."""
        limit = None if needed else CHEAP_BYTES
        return self._parse("dataset/_metadata", pq.read_metadata, skip_above=limit)

    def schema(self) -> pa.Schema | None:
        """The columns of the catalogue, if it states them."""
        return self._parse("dataset/_common_metadata", pq.read_schema)

    def _enter_collection(self) -> bool:
        """If `root` is a collection, move it to the main catalogue."""
        from hats.catalog.dataset.collection_properties import CollectionProperties

        if (collection := self._parse(COLLECTION, CollectionProperties.read_from_file)) is None:
            return False
        main, self.collection = collection.hats_primary_table_url, collection.name
        anchored = is_url(main) or (Path(main).is_absolute() and not is_url(self.root))
        self.root = absolute(main if anchored else f"{self.root}/{main.removeprefix('./')}")
        return True

    def _parse(
        self, name: str, parser: Callable[[Path], Parsed], skip_above: int | None = None
    ) -> Parsed | None:
        location = f"{self.root}/{name}"
        try:
            with open_file(location) as source:
                size = source.size()
                self.digest.update(f"{name} {size}".encode())
                if skip_above is not None and size > skip_above:
                    return None
                if size > MAX_BYTES:
                    raise InputError(f"{location}: is larger than the limit of 1 GiB")
                data = source.read(size)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            # Object stores answer "forbidden" for a file that does not exist.
            if isinstance(error, PermissionError) and is_url(location):
                self.refusal = f" (the server answers: {error})"
                return None
            raise InputError(f"{location}: cannot be read: {error}") from error
        self.digest.update(data)
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "copy")
            copy.write_bytes(data)
            try:
                return parser(copy)
            except Exception as error:  # The parsers behind hats share no narrower base class.
                html = data.lstrip()[:1] == b"<"
                cause = "it is a web page" if html else " ".join(str(error).split())[:200]
                raise InputError(f"{location}: is not valid HATS metadata: {cause}") from error

    def _why_no_catalogue(self) -> str:
        if not is_url(self.root):
            if not Path(self.root).exists():
                return "no such folder"
            if any(Path(self.root, name).exists() for name in ("dataset", INGEST_MARKER)):
                return (
                    "is an unfinished catalogue, with no hats.properties; "
                    "repeat the command that was writing or copying it"
                )
        hint = "; a table must be downloaded first" if is_url(self.root) else ""
        return f"is not a HATS catalogue: it has no hats.properties{self.refusal}{hint}"
