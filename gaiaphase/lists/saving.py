"""The folder `lists/` of a run."""

import io
import json
import unicodedata
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from astropy.io.votable import from_table
from astropy.io.votable.tree import Info
from pyarrow import csv

from gaiaphase.errors import InputError
from gaiaphase.folders import atomic_path
from gaiaphase.lists import published
from gaiaphase.lists.result import NAMES, Lists, Record, run_state
from gaiaphase.pipeline.run import Run

FOLDER, RECORD = "lists", "selection.json"
SUFFIXES = {"ecsv": "ecsv", "fits": "fits", "votable": "vot", "csv": "csv"}
MAX_EXPORTED = 200_000
"""The most candidates for FITS and VOTable, which Astropy writes from memory."""


def check_formats(formats: Sequence[str], rows: int) -> None:
    """Refuse a format that cannot be written, before any time is spent."""
    for name in formats:
        if name not in SUFFIXES:
            raise InputError(f"format {name!r}: must be one of {', '.join(SUFFIXES)}")
        if name in ("fits", "votable") and rows > MAX_EXPORTED:
            raise InputError(f"format {name}: holds up to {MAX_EXPORTED:,} candidates; use csv")


def save_lists(lists: Lists, formats: Sequence[str]) -> None:
    """Replace the run's lists, all of them or none. The caller holds the run's lock."""
    folder = lists.run.path / FOLDER
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as a folder: {error.strerror}") from error
    with ExitStack() as renames:
        # Entered first and so renamed last: a folder with a record is a whole one.
        record = renames.enter_context(atomic_path(folder / RECORD))
        record.write_text(json.dumps(lists.record, indent=2) + "\n", encoding="utf-8")
        for name, rows in (("annotated", lists.rows), ("known_objects", lists.known)):
            pq.write_table(rows, renames.enter_context(atomic_path(folder / f"{name}.parquet")))
        earlier = {folder / f"{name}.{suffix}" for name in NAMES for suffix in SUFFIXES.values()}
        for name, rows in lists.arrow().items():
            for kind in {"ecsv", *formats}:
                path = folder / f"{name}.{SUFFIXES[kind]}"
                _write(lists, rows, kind, renames.enter_context(atomic_path(path)))
                earlier.discard(path)
        for path in (folder / RECORD, *earlier):
            path.unlink(missing_ok=True)


def saved_lists(run: Run) -> Lists | None:
    """The lists in the run's folder, unless they are absent, damaged or of earlier results."""
    folder = run.path / FOLDER
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        if record.keys() != Record.__required_keys__ or record["run_state"] != run_state(run):
            return None
        tables = (pq.read_table(folder / f"{n}.parquet") for n in ("annotated", "known_objects"))
        return Lists(run, cast(Record, record), *tables)
    except (OSError, ValueError, AttributeError, pa.ArrowException):
        return None


def csv_bytes(rows: pa.Table) -> bytes:
    """CSV in which a spreadsheet takes no text for a formula."""
    for place, column in enumerate(rows.columns):
        if pa.types.is_string(column.type):
            safe = pc.replace_substring_regex(column, r"^([-=+@\t\r])", r"'\1")
            rows = rows.set_column(place, rows.column_names[place], safe)
    stream = io.BytesIO()
    csv.write_csv(_with_flags(rows, "TRUE", "FALSE"), stream)
    return stream.getvalue()


def _write(lists: Lists, rows: pa.Table, kind: str, path: Path) -> None:
    if kind == "ecsv":
        # Astropy gives the header. Arrow writes the rows many times faster.
        header = io.StringIO()
        lists.astropy(rows.slice(0, 0)).write(header, format="ascii.ecsv", delimiter=",")
        with path.open("wb") as stream:
            stream.write(header.getvalue().encode())
            options = csv.WriteOptions(include_header=False)
            csv.write_csv(_with_flags(rows, "True", "False"), stream, options)
        return
    others = [name for name in rows.column_names if name not in published.NAMES]
    rows = rows.select([*published.NAMES, *others])
    names = [*published.NAMES.values(), *others]
    if kind == "csv":
        path.write_bytes(csv_bytes(rows.rename_columns(names)))
        return
    # Astropy would write a blank flag as true or false in these formats, but keeps a blank number.
    table = lists.astropy(_with_flags(rows, pa.scalar(1, pa.int16()), pa.scalar(0, pa.int16())))
    table.rename_columns(table.colnames, names)
    remarks = [(key, text) for key in ("warnings", "notes", "credits") for text in table.meta[key]]
    table.meta.clear()
    for name in names:
        column = table[name]
        if column.dtype.kind == "U":
            texts = np.ma.filled(column.data, "")
            table[name] = np.array(list(map(_ascii, texts)), str) if kind == "fits" else texts
        elif column.dtype.kind == "i" and hasattr(column, "mask"):
            column.fill_value = -1
    if kind == "fits":
        table.meta["comments"] = [_ascii(f"{key}: {text}") for key, text in remarks]
        table.write(path, format="fits")
    else:
        file = from_table(table)
        for number, (key, text) in enumerate(remarks):
            file.infos.append(Info(ID=f"{key}_{number}", name=key, value=text))
        file.to_xml(str(path), tabledata_format="binary2")


def _with_flags(rows: pa.Table, true: object, false: object) -> pa.Table:
    columns = [pc.if_else(c, true, false) if c.type == pa.bool_() else c for c in rows.columns]
    return pa.table(columns, names=rows.column_names)


def _ascii(text: str) -> str:
    """Printable ASCII, as FITS demands."""
    plain = unicodedata.normalize("NFKD", text.replace("≤", "<=").replace("≥", ">="))
    return "".join(c if " " <= c <= "~" else "?" for c in plain if not unicodedata.combining(c))
