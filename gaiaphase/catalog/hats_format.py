"""What the HATS reader and writer share: the layout of a catalogue and our record in it."""

import re

from pydantic import BaseModel, ValidationError

from gaiaphase.errors import InputError
from gaiaphase.folders import parse_record, stamp
from gaiaphase.releases import RELEASES, ReleaseName, latest_alike
from gaiaphase.settings import Cuts
from gaiaphase.sky.cone import Cone

FORMAT_VERSION = 1
BUILDER = "gaiaphase"
RECORD_KEY = "gaiaphase_record"
"""The HATS property that holds the record, so that no copy of a catalogue loses its cuts."""
AREA_KEY = "gaiaphase_area"
"""The HATS property with the area that `fetch` was asked for, which need not be a set of cones."""
INDEX_COLUMN = "_healpix_29"
SLICE_ROWS = 250_000
PROPERTIES: tuple[str, ...] = ("hats.properties", "properties")
COLLECTION = "collection.properties"
INGEST_MARKER = "ingest.json"


class CatalogRecord(BaseModel, frozen=True):
    """What a catalogue says of its stars."""

    format_version: int = FORMAT_VERSION
    cuts: Cuts | None = None
    """The cuts that were applied, if any."""
    release: ReleaseName | None = None
    cones: tuple[Cone, ...] = ()
    """The cones that the stars fill; empty if unknown."""


def leaf_path(order: int, pixel: int, suffix: str = ".parquet") -> str:
    """Where a partition lies, relative to its catalogue."""
    return f"dataset/Norder={order}/Dir={pixel // 10_000 * 10_000}/Npix={pixel}{suffix}"


def named_release(*names: str) -> str | None:
    """The release in the names of a catalogue and its collection, as in `gaia_dr3`, if just one."""
    return latest_alike(re.findall(f"gaia[ _-]?({'|'.join(RELEASES)})", "/".join(names).lower()))


def read_record(text: str | None, root: str) -> CatalogRecord:
    """The record in the property `RECORD_KEY`, or an empty one if the catalogue has none."""
    origin = f"{root}: the property {RECORD_KEY}"
    try:
        return CatalogRecord(**parse_record(text, origin, stamp(FORMAT_VERSION)) if text else {})
    except ValidationError as error:
        raise InputError(f"{origin} is damaged") from error
