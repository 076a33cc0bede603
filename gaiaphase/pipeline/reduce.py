"""The reduce: from a run's saved parts to its result tables. It can be repeated at any time."""

import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.model.constants import SEARCHED_SHARE
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.joining import stream_tables
from gaiaphase.pipeline.merge import Merged, members_of, merge_parts
from gaiaphase.pipeline.parts import Part, list_parts
from gaiaphase.pipeline.plan import scale_of
from gaiaphase.pipeline.store import (
    RunRecord,
    RunStore,
    field_table,
    parameters_of,
    saved_warning,
    unfinished,
)
from gaiaphase.sky.crossmatch import Points, union_of_discs
from gaiaphase.sky.frames import galactic
from gaiaphase.sky.tiling import FIELD_AREA
from gaiaphase.tables.stars import by_name, floats
from gaiaphase.tables.writing import write_table

MEMBERS_AT_ONCE = 25_000
_LINES = 2_000
"""Candidates that are spelt out as text at once."""


def reduce_run(store: RunStore) -> None:
    """Merge the saved parts and write the results. The caller has claimed the folder."""
    record, parts = store.read_record(), list_parts(store.parts)
    fields = field_table(plan := store.read_plan(), parts)
    scales = scale_of(fields["field_id"].to_numpy())
    narrow, wide = fields.filter(scales == 2), fields.filter(scales > 2)
    method, columns = str(record["settings"]["method"]), record["input"]["columns"]
    # A run of an earlier format keeps the choice among duplicates that it was stored with.
    by_place = record["format_version"] < 4
    merged = merge_parts(parts, plan, method, parameters_of(record), by_place=by_place)
    candidates, detections, tables = _candidates(merged.figures), merged.detections, {}
    warning = saved_warning(record)
    if method == "likelihood":
        candidates = _with_false_alarms(candidates, narrow, record)
        candidates, detections = (schema.flagged(t, warning) for t in (candidates, detections))
        streams = stream_tables(parts, merged.streams, columns)
        tables = dict(zip(("streams.parquet", "stream_members.parquet"), streams, strict=True))
        tables["wide_fields.parquet"] = wide.add_column(1, "scale", [scales[scales > 2] * 1.0])

    # Until the last line, a reader must not take the mixture of old and new files for whole.
    record["complete"], record["n_candidates"] = False, None
    store.write(record)
    nobody, meta = schema.member_schema(columns, method).empty_table(), schema.meta(warning)
    sorted_members = _members(parts, merged, columns, method, store.path)
    write_table(store.path / "members.parquet", nobody, schema.UNITS, meta, more=sorted_members)
    in_pieces = pa.Table.from_batches(candidates.to_batches(_LINES), candidates.schema)
    for name, table in (
        *tables.items(),
        ("fields.parquet", narrow),
        ("detections.parquet", detections),
        ("candidates.parquet", candidates),
        ("candidates.ecsv", in_pieces),
    ):
        write_table(store.path / name, table, schema.UNITS, meta)

    rows = Counter(record["input"]["counts"])
    for counts in {name: each for part in parts for name, each in part.counts.items()}.values():
        rows.update(counts)
    record["rows"] = dict(sorted(rows.items()))
    record["fields"] = dict(sorted(Counter(narrow["status"].to_pylist()).items()))
    if len(wide):
        record["wide_fields"] = dict(sorted(Counter(wide["status"].to_pylist()).items()))
    record["complete"], record["n_candidates"] = not len(unfinished(fields)), len(candidates)
    store.write(record)


def designation(ra: float, dec: float) -> str:
    """A name from a J2000 position, truncated and not rounded, as the IAU asks."""
    minutes, tenths = divmod(int(ra * 2400), 600)
    arcminutes, arcseconds = divmod(int(abs(dec) * 3600), 60)
    return (
        f"GP J{minutes // 60:02d}{minutes % 60:02d}{tenths / 10:04.1f}"
        f"{'-' if dec < 0 else '+'}{arcminutes // 60:02d}{arcminutes % 60:02d}{arcseconds:02d}"
    )


def _candidates(rows: pa.Table) -> pa.Table:
    """The candidates with their ids, names and Galactic coordinates."""
    ra, dec = floats(rows, "ra"), floats(rows, "dec")
    longitude, latitude = galactic(ra, dec)
    names = pa.array(list(map(designation, ra, dec)), pa.string())
    columns = {"candidate_id": np.arange(1, len(rows) + 1), "name": names}
    return pa.table(columns | {"ra": ra, "dec": dec, "l": longitude, "b": latitude} | by_name(rows))


def _with_false_alarms(candidates: pa.Table, fields: pa.Table, record: RunRecord) -> pa.Table:
    """Add `n_false`: how many candidates as good as each one the searched fields give by chance.

        n_false = −ln(1 − p_field) × the searched sky, in units of the square that one field counts

    Overlapping fields find the same chance clumps, so sky that they share counts once. A run
    from before format 3 keeps the values that it was stored with, which count every field whole.
    """
    done = fields.filter(pc.equal(fields["status"], schema.OK))
    searched: float = len(done)
    if record["format_version"] >= 3:
        radius = np.sqrt(FIELD_AREA / np.pi) * SEARCHED_SHARE
        searched = union_of_discs(Points.at(floats(done, "ra"), floats(done, "dec")), radius)
    chance = np.minimum(floats(candidates, "p_field"), np.nextafter(1, 0))
    place = candidates.schema.get_field_index("p_field") + 1
    return candidates.add_column(place, "n_false", [-np.log1p(-chance) * searched])


def _members(
    parts: Sequence[Part], merged: Merged, columns: list[str], method: str, root: Path
) -> Iterator[pa.Table]:
    """The members in order of candidate, sorted through scratch files to bound the memory."""
    sizes, part_of = (merged.candidates[name].to_numpy() for name in ("n_stars", "part"))
    bucket_of = (np.cumsum(sizes) - sizes) // MEMBERS_AT_ONCE
    with tempfile.TemporaryDirectory(dir=root, prefix=".sorting-") as scratch:
        for part in np.unique(part_of):
            own = np.flatnonzero(part_of == part)
            stars = members_of(parts[part], merged, own, columns, method)
            buckets = bucket_of[stars["candidate_id"].to_numpy() - 1]
            for bucket in np.unique(bucket_of[own]):
                rows = stars.filter(buckets == bucket)
                with (
                    Path(scratch, str(bucket)).open("ab") as file,
                    pa.ipc.new_stream(file, rows.schema) as writer,
                ):
                    writer.write_table(rows)
        for bucket in np.unique(bucket_of):
            with pa.OSFile(str(Path(scratch, str(bucket)))) as file:
                holders = np.unique(part_of[bucket_of == bucket])
                rows = pa.concat_tables(pa.ipc.open_stream(file).read_all() for _ in holders)
            yield rows.take(np.argsort(rows["candidate_id"].to_numpy(), kind="stable"))
