"""The folder `lists/` of a run."""

import json
from collections.abc import Sequence
from contextlib import ExitStack
from typing import cast

import pyarrow as pa

from gaiaphase.errors import InputError, os_errors
from gaiaphase.folders import NewerFormat, atomic_path, check_entries, check_version
from gaiaphase.lists import published
from gaiaphase.lists.result import (
    FORMAT_VERSION,
    NAMES,
    REMARKS,
    UNITS,
    Lists,
    ListsRecord,
    run_state,
)
from gaiaphase.lists.rules import Rules
from gaiaphase.lists.target_table import TargetTables
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.run import Run
from gaiaphase.tables.reading import read_saved
from gaiaphase.tables.writing import Meta, with_flags, write_table

FOLDER, RECORD = "lists", "selection.json"
OWN = ("targets", "streams")
"""The lists that are not the paper's."""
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
    with os_errors(folder, "cannot be used as a folder"):
        folder.mkdir(exist_ok=True)
    with ExitStack() as renames:
        # Entered first and so renamed last: a folder with a record is a whole one.
        record = renames.enter_context(atomic_path(folder / RECORD))
        record.write_text(json.dumps(lists.record, indent=2) + "\n", encoding="utf-8")
        own = dict(zip(OWN, lists.target_tables[:2], strict=True))
        for name, rows in {"annotated": lists.rows, "known_objects": lists.known, **own}.items():
            write_table(folder / f"{name}.parquet", rows, together=renames)
        earlier = {folder / f"{name}.{end}" for name in (*NAMES, *OWN) for end in SUFFIXES.values()}
        for name, rows in (lists.arrow() | own).items():
            export = _exported_own if name in own else _exported
            for kind in {"ecsv", *formats}:
                path = folder / f"{name}.{SUFFIXES[kind]}"
                write_table(path, *export(lists, rows, kind), delimiter=",", together=renames)
                earlier.discard(path)
        for path in (folder / RECORD, *earlier):
            path.unlink(missing_ok=True)


def saved_lists(run: Run) -> Lists | None:
    """The lists in the run's folder, unless they are absent, damaged or of earlier results.

    Those of a newer format are refused, so that nothing takes them for damaged and replaces them.
    """
    folder = run.path / FOLDER
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        version, keys = record.get("format_version", 1), ListsRecord.__required_keys__
        check_version(folder / RECORD, version, FORMAT_VERSION)
        keys |= ListsRecord.__optional_keys__ if version == FORMAT_VERSION else frozenset()
        if record.keys() != keys or record["run_state"] != run_state(run):
            return None
        check_entries(record, ListsRecord, folder / RECORD)
        Rules.load(record["rules"])
        made = None
        if version == FORMAT_VERSION:
            targets, streams = (read_saved(folder / f"{name}.parquet", "") for name in OWN)
            made = TargetTables(targets, streams, record["targets"])
        tables = (read_saved(folder / f"{n}.parquet", "") for n in ("annotated", "known_objects"))
        return Lists(run, cast(ListsRecord, record), *tables, made=made)
    except NewerFormat:
        raise
    except (OSError, ValueError, AttributeError, TypeError):
        return None


def _exported(lists: Lists, rows: pa.Table, kind: str) -> tuple[pa.Table, dict[str, str], Meta]:
    """Rows, units and remarks for a format. All but ECSV begin with the authors' columns."""
    if kind == "ecsv":
        return rows, schema.UNITS, lists.meta()
    names = published.NAMES | {n: n for n in rows.column_names if n not in published.NAMES}
    rows = rows.select(list(names)).rename_columns(list(names.values()))
    units = {new: schema.UNITS[old] for old, new in names.items() if old in schema.UNITS}
    return _flagged(rows, units, lists.meta(), kind)


def _exported_own(lists: Lists, rows: pa.Table, kind: str) -> tuple[pa.Table, dict[str, str], Meta]:
    """The same for the targets and streams, whose columns keep their names."""
    meta = lists.target_meta()
    return (rows, UNITS, meta) if kind == "ecsv" else _flagged(rows, UNITS, meta, kind)


def _flagged(
    rows: pa.Table, units: dict[str, str], meta: Meta, kind: str
) -> tuple[pa.Table, dict[str, str], Meta]:
    if kind == "csv":
        return with_flags(rows), units, {}
    # Astropy would write a blank flag as true or false in these formats, but keeps a blank number.
    rows = with_flags(rows, pa.scalar(1, pa.int16()), pa.scalar(0, pa.int16()))
    return rows, units, {key: meta[key] for key in REMARKS}
