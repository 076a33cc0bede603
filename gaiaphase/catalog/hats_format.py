"""What the HATS reader and writer share: the layout of a catalogue and our record in it."""

import json

from pydantic import BaseModel, ConfigDict

from gaiaphase.errors import InputError
from gaiaphase.settings import Cuts
from gaiaphase.tables.record import Cone, Release

FORMAT_VERSION = 1
BUILDER = "gaiaphase"
RECORD_KEY = "gaiaphase_record"
"""The HATS property that holds the record, so that no copy of a catalogue loses its cuts."""
INDEX_COLUMN = "_healpix_29"
SLICE_ROWS = 250_000
PROPERTIES = ("hats.properties", "properties")
COLLECTION = "collection.properties"
INGEST_MARKER = "ingest.json"


class CatalogRecord(BaseModel):
    """What a catalogue says of its stars."""

    model_config = ConfigDict(frozen=True)

    format_version: int = FORMAT_VERSION
    cuts: Cuts | None = None
    """The cuts that were applied, if any."""
    release: Release | None = None
    cones: tuple[Cone, ...] = ()
    """The cones that the stars fill; empty if unknown."""


def parse_record(text: str, origin: str) -> CatalogRecord:
    """The record in the JSON `text`, unless a newer gaiaphase wrote it."""
    try:
        values = json.loads(text)
        if values["format_version"] <= FORMAT_VERSION:
            return CatalogRecord.model_validate(values)
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{origin}: the property {RECORD_KEY} is damaged") from error
    raise InputError(
        f"{origin}: has format version {values['format_version']}, and this gaiaphase reads up to "
        f"version {FORMAT_VERSION}; upgrade gaiaphase"
    )


def refuse_looser(applied: Cuts | None, wanted: Cuts, origin: str) -> None:
    """Raise InputError, naming the setting, if `wanted` keeps stars that `applied` removed."""
    # Every cut is an upper limit, so larger is looser.
    for name, limit in applied or ():
        if getattr(wanted, name) > limit:
            raise InputError(
                f"{origin}: was cut at cuts.{name} = {limit:g}, so it lacks stars that "
                f"{getattr(wanted, name):g} asks for; use {limit:g} or less, or get the stars again"
            )


def leaf_path(order: int, pixel: int, suffix: str = ".parquet") -> str:
    """Where a partition lies, relative to its catalogue."""
    return f"dataset/Norder={order}/Dir={pixel // 10_000 * 10_000}/Npix={pixel}{suffix}"
