"""What a file's metadata say: of its columns, of its frame, and of the query that it answers."""

import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from numbers import Real
from typing import Any

import yaml

from gaiaphase.errors import InputError, warn

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_TOP = re.compile(r"(?i)\b(?:top|limit)[\s(]+(\d{1,18})\b")
_FRAME_KEYS = ("frame", "radesys", "radecsys", "equinox", "differential_type")


@dataclass
class Notes:
    """The metadata of one table, in the same form for every format."""

    columns: dict[str, dict[str, str]] = field(default_factory=dict)
    """By column, its "unit" and its "description", which includes any frame."""
    entries: list[tuple[str, str]] = field(default_factory=list)
    """Pairs of name and value."""
    remarks: str = ""
    """Comments and other statements that belong to no one column."""

    def describe(self, name: str, unit: object = None, description: object = None) -> None:
        """Add to what is known of a column. The first unit stays."""
        known = self.columns.setdefault(name, {"unit": "", "description": ""})
        known["unit"] = known["unit"] or text_of(unit)
        known["description"] = f"{known['description']} {text_of(description)}".strip()

    def add_entries(self, entries: Iterable[tuple[object, object]]) -> None:
        """Take in a header, attributes or Astropy's `meta`, with the frames of its SkyCoords."""
        pairs = [(text_of(key), value) for key, value in entries]
        self.entries += [(key, text_of(v)) for key, v in pairs if isinstance(v, str | bytes | Real)]
        self.remarks += _frame_text(meta := {key.lower(): value for key, value in pairs})
        for comments in (v for key, v in pairs if key.lower() in ("comment", "comments")):
            lines = comments if isinstance(comments, list) else [comments]
            self.remarks += "".join(f"\n{text_of(line)}\n" for line in lines)
        serialised: Any = meta.get("__serialized_columns__", {})
        for name, parts in serialised.items() if isinstance(serialised, Mapping) else ():
            for part in parts:
                self.describe(f"{name}.{part}", None, _frame_text(parts))

    def add_yaml(self, text: str, origin: str, kind: str = "YAML") -> None:
        """Take in the header that ECSV has, and that Astropy also puts in its other formats."""
        listed, meta = (re.search(rf"(?ms)^{k}:.*?(?=^\w|\Z)", text) for k in ("datatype", "meta"))
        try:
            for column in yaml.load(listed[0] if listed else "", _LOADER)["datatype"]:
                self.describe(column["name"], column.get("unit"), column.get("description"))
        except (yaml.YAMLError, TypeError, KeyError, AttributeError):
            message = f"{origin}: its {kind} header is damaged, so its units are unknown"
            raise InputError(message) from None
        with suppress(yaml.YAMLError, TypeError, AttributeError):
            # The archive repeats keys, of which loading would keep only the last.
            events = yaml.parse(meta[0] if meta else "", _LOADER)
            scalars = (each.value for each in events if isinstance(each, yaml.ScalarEvent))
            self.entries += pairwise(value for value in scalars if value != "value")
            loaded = yaml.load(meta[0] if meta else "", _LOADER)["meta"]
            self.add_entries((ChainMap(*loaded) if isinstance(loaded, list) else loaded).items())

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
                cut = bool(re.search(r"(?i)query|adql|sql", name)) and _asks_for(rows, value)
            if cut:
                warn(f"{origin}: the query stopped at its limit of rows, so stars are missing")
                return


def _asks_for(rows: int, query: str) -> bool:
    # XML turns the line breaks of an attribute into spaces, so that a comment has no known end.
    hidden = r"/\*.*?\*/|'[^'\n]*'|--[^\n]*" if "\n" in query.strip() else r"/\*.*?\*/"
    return rows > 1 and rows in map(int, _TOP.findall(re.sub(hidden, " ", query, flags=re.DOTALL)))


def _frame_text(meta: Mapping[str, Any]) -> str:
    """The entries that state a frame, in words such as ``frame=fk5 equinox=J1975.0``."""
    stated = {key: meta[key] for key in _FRAME_KEYS if key in meta}
    time = getattr(stated.get("equinox"), "jyear", None)
    if isinstance(saved := stated.get("equinox"), Mapping):  # A Time, as Astropy saves it.
        time = 2000 + (float(saved["jd1"]) + float(saved["jd2"]) - 2451545) / 365.25
    stated |= {"equinox": f"J{time:.6f}"} if time else {}
    return "".join(f"{key}={text_of(value)} " for key, value in stated.items())


def text_of(value: object) -> str:
    """An item of metadata as text, which is empty for None."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)
