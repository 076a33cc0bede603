"""What a table states of itself: its release, and the area and cuts that `fetch` recorded."""

import os
import re
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.errors import InputError, warn
from gaiaphase.releases import RELEASES, latest_alike
from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.columns.choice import rivals
from gaiaphase.tables.columns.values import Given
from gaiaphase.tables.formats import READERS, TableSource, in_memory, origin_of, read_pieces
from gaiaphase.tables.formats.kinds import file_kind
from gaiaphase.tables.formats.packing import read_head, table_files, uncompressed
from gaiaphase.tables.formats.pieces import OtherContent, parsing
from gaiaphase.tables.record import TableRecord, combine_records, find_entries, read_entries

_NAME = f"({'|'.join(RELEASES)})"
_DECLARED = re.compile(rf"""(?i)\brelease\b(?:"[^<>]*? value=|["']? *[=:]) *["']?Gaia {_NAME}\b""")
_QUERIED = re.compile(rf"(?i)\bgaia{_NAME}\.gaia_source")
_DESIGNATION = re.compile(rf"(?i)Gaia[ _]{_NAME}[ _]\d")
_IDS_OF = re.compile(rf"(?i)\bGaia[ _]?{_NAME}(?:\.vari_| (?:unique )?(?:source[ _]?)?id)")
_TELLING = re.compile(r"(?i)designation|ref_epoch|release|Gaia[ _]?e?dr\d")
_COLUMNS = Wanted((), ("source_id", "designation", "ref_epoch", "release"), exact=False)
_SAMPLE = 1000


def table_record(source: TableSource) -> TableRecord:
    """The area, cuts and release that `fetch` recorded with a table, or else its stated release.

    That is the first of: a `RELEASE` in its header; the one `gaia_source` that its recorded query
    names; the designations, `ref_epoch` and `release` of its first rows; what its header says of
    its only column of ids.
    """
    kind, header, entries = "", "", {}
    if isinstance(source, str | os.PathLike):
        # The file of an archive is a Path that knows its name there.
        source = (source if isinstance(source, Path) else Path(source)).expanduser()
        if (kind := file_kind(source)) == "bundle":
            return _of_bundle(source)
        if kind == "Parquet":
            with uncompressed(source) as plain, parsing(source, kind):
                entries = dict(next(READERS[kind](plain, f"{source}")).notes.entries)
        else:
            entries, header = find_entries(head := read_head(source)), head.decode("latin-1")
    else:
        entries = dict(in_memory(source).notes.entries)
    if (record := read_entries(entries, origin := origin_of(source))).release:
        return record
    header = header or "\n".join(f"{key}: {value}" for key, value in entries.items())
    for pattern in (_DECLARED, _QUERIED):
        if release := latest_alike({name.lower() for name in pattern.findall(header)}):
            return replace(record, release=release)
    # The start of a text file shows whether reading its rows could tell anything.
    silent = kind in ("text", "VOTable") and not _TELLING.search(header)
    named = set() if silent else _named_in_rows(source)
    if named and not latest_alike(named):
        warn(
            f"{origin}: its designations or epochs are of {' and '.join(sorted(named))}, so its "
            "release is unknown. Do not mix Gaia releases: ids and errors differ between them"
        )
    return replace(record, release=latest_alike(named))


def _of_bundle(path: Path) -> TableRecord:
    """The cuts and release of all its tables. Their cones count only if their rows are counted."""
    records = []
    with table_files(path) as files:
        for file in files:
            with suppress(OtherContent):
                records.append((f"{file}", table_record(file)))
    return replace(combine_records(records), cones=())


def _named_in_rows(source: TableSource) -> set[str]:
    """The releases of the first rows. What is wrong with the table shows when it is read."""
    named, epochs, said = set[str](), set[object](), ""
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        table, matched, _ = next(read_pieces(source, _COLUMNS))
        for key in matched.keys() & _COLUMNS.optional:
            column = table[matched[key]].drop_null()
            if key == "ref_epoch":
                with suppress(pa.ArrowException):
                    epochs = set(pc.unique(column).cast(pa.float64()).to_pylist())
            elif key == "release":
                cells = "\n".join(map(str, pc.unique(column).to_pylist()))
                named |= {each.lower() for each in re.findall(rf"(?im)^Gaia[ _]?{_NAME}$", cells)}
            else:
                sample = column[:: len(column) // _SAMPLE + 1].to_pylist()
                named |= {each.lower() for each in _DESIGNATION.findall(str(sample))}
        if len(ids := rivals(matched, "source_id")) == 1 and not re.search(r"(?i)dr\d", ids[0]):
            said = " ".join(Given.of(table, ids[0], "").said[1:])
    # EDR3 and DR3 share an epoch, so a designation says more.
    epochs -= {RELEASES[name].epoch for name in named}
    named |= {name for name, release in RELEASES.items() if release.epoch in epochs}
    # A header that names two releases may tell of a cross-match.
    if named or len(set(re.findall(_NAME, said.lower()))) > 1:
        return named
    return {each.lower() for each in _IDS_OF.findall(said)}
