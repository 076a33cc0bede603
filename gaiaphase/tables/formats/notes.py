"""What a file's metadata say of its units, and of the query that it answers."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from xml.etree import ElementTree

import pyarrow as pa
import yaml

from gaiaphase.errors import InputError, warn

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_TOP = re.compile(r"(?i)\b(?:top|limit)[\s(]+(\d{1,18})\b")


@dataclass(frozen=True)
class FileNotes:
    """Units by column, and the other metadata as pairs of name and value."""

    units: Mapping[str, str] = field(default_factory=dict)
    entries: Sequence[tuple[str, str]] = ()

    def __or__(self, other: "FileNotes") -> "FileNotes":
        stated = {name: unit for name, unit in other.units.items() if unit}
        return FileNotes({**self.units, **stated}, [*self.entries, *other.entries])

    def check_status(self, origin: str) -> None:
        """Refuse the answer to a query that failed."""
        for name, value in self.entries:
            if name.upper() == "QUERY_STATUS" and value.upper().startswith("ERROR"):
                said = " ".join(value.split())[:300]
                raise InputError(f"{origin}: holds the answer to a failed query: {said}")

    def check_rows(self, rows: int, origin: str) -> None:
        """Warn if the server marked an overflow, or the query asked for just so many rows."""
        for name, value in self.entries:
            if name.upper() == "QUERY_STATUS":
                cut = value.lstrip().upper().startswith("OVERFLOW")
            else:
                is_query = re.search(r"(?i)query|adql|sql", name)
                cut = bool(is_query) and rows > 1 and rows in _row_limits(value)
            if cut:
                warn_of_row_limit(origin)
                return


def warn_of_row_limit(origin: str) -> None:
    """Say that the server marked its answer as incomplete."""
    warn(f"{origin}: the query stopped at its limit of rows, so stars are missing")


def _row_limits(query: str) -> list[int]:
    # XML turns the line breaks of an attribute into spaces, so that a comment has no known end.
    hidden = r"/\*.*?\*/|'[^'\n]*'|--[^\n]*" if "\n" in query.strip() else r"/\*.*?\*/"
    return [int(top) for top in _TOP.findall(re.sub(hidden, " ", query, flags=re.DOTALL))]


def entry_notes(entries: Iterable[tuple[object, object]]) -> FileNotes:
    """The entries that are text, of a header or of attributes."""
    return FileNotes(
        entries=[(text_of(k), text_of(v)) for k, v in entries if isinstance(v, str | bytes)]
    )


def text_of(value: object) -> str:
    """An item of metadata as text, which is empty for none."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)


def yaml_notes(text: str, origin: str, kind: str = "YAML") -> FileNotes:
    """From the header that ECSV has, and that Astropy also puts in Parquet and HDF5."""
    listed, meta = (re.search(rf"(?ms)^{k}:.*?(?=^\w|\Z)", text) for k in ("datatype", "meta"))
    # `meta` is only scanned: it may repeat a key, or hold tags that only Astropy knows.
    scalars = []
    with suppress(yaml.YAMLError):
        for event in yaml.parse(meta[0] if meta else "", _LOADER):
            if isinstance(event, yaml.ScalarEvent) and event.value != "value":
                scalars.append(event.value)
    with suppress(yaml.YAMLError, TypeError, KeyError, AttributeError):
        columns = yaml.load(listed[0] if listed else "", _LOADER)["datatype"]
        units = {column["name"]: column.get("unit", "") for column in columns}
        return FileNotes(units, list(pairwise(scalars)))
    raise InputError(f"{origin}: its {kind} header is damaged, so its units are unknown")


def votable_notes(xml: bytes, names: Sequence[str], origin: str) -> FileNotes:
    """From the VOTable without rows that describes the columns of a VOParquet file."""
    try:
        root = ElementTree.fromstring(xml.strip())
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        message = f"{origin}: its VOTable header is damaged, so its units are unknown"
        raise InputError(message) from error
    fields = root.findall(".//{*}FIELD")
    units = {each.get("name", ""): each.get("unit", "") for each in fields}
    if len(fields) == len(names):
        # The convention goes by place. A name is surer, where columns were moved since.
        units = {n: each.get("unit", "") for n, each in zip(names, fields, strict=True)} | units
    entries = [
        (each.get("name", ""), value)
        for each in (*root.findall(".//{*}INFO"), *root.findall(".//{*}PARAM"))
        for value in (each.get("value", ""), each.text or "")
    ]
    return FileNotes(units, entries)


def arrow_notes(
    schema: pa.Schema, origin: str, more: Mapping[bytes, bytes] | None = None
) -> FileNotes:
    """From the metadata of Arrow's fields and schema, and `more` of the file's own."""
    metadata = {**(more or {}), **(schema.metadata or {})}
    units = {each.name: text_of((each.metadata or {}).get(b"unit")) for each in schema}
    notes = FileNotes(units) | entry_notes(metadata.items())
    if xml := metadata.get(b"IVOA.VOTable-Parquet.content"):
        notes |= votable_notes(xml, schema.names, origin)
    if described := metadata.get(b"table_meta_yaml"):
        notes |= yaml_notes(text_of(described), origin)
    return notes
