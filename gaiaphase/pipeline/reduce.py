"""The reduce: from a run's saved parts to its result tables. It can be repeated at any time."""

import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.arrays import Ints
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.absorbing import along_plane, hosts, in_area, in_streams
from gaiaphase.pipeline.joining import all_segments, stream_tables
from gaiaphase.pipeline.merge import best_placed, linked_detections
from gaiaphase.pipeline.parts import SavedPart, list_parts
from gaiaphase.pipeline.plan import Centres, scale_of
from gaiaphase.pipeline.store import RunRecord, RunStore, field_table, unfinished
from gaiaphase.settings import Settings
from gaiaphase.sky.crossmatch import Points, pairs, union_of_discs
from gaiaphase.sky.frames import galactic
from gaiaphase.sky.tiling import FIELD_AREA
from gaiaphase.tables.stars import by_name, floats
from gaiaphase.tables.writing import write_table
from gaiaphase.wavelet.operators import searched_share

MEMBERS_AT_ONCE = 25_000
_LINES = 2_000
"""Candidates that are spelt out as text at once."""


def reduce_run(store: RunStore) -> None:
    """Merge the saved parts and write the results. The caller has claimed the folder."""
    record, parts = store.read_record(), list_parts(store.parts)
    fields = field_table(plan := store.read_plan(), parts)
    scales = scale_of(fields["field_id"].to_numpy())
    narrow, wide = fields.filter(scales == 2), fields.filter(scales > 2)
    method = str(record["settings"]["method"])
    score, figures = schema.SCORE[method], schema.figures(method).names
    detections = linked_detections(parts, method)
    kept, tables = best_placed(detections, score), {}
    if method == "likelihood":
        detections, kept, segments = _across_scales(detections, kept, all_segments(parts), plan)
        streams = stream_tables(parts, segments, record["input"]["columns"])
        tables = dict(zip(("streams.parquet", "stream_members.parquet"), streams, strict=True))
        tables["wide_fields.parquet"] = wide.add_column(1, "scale", [scales[scales > 2] * 1.0])
    keys = [floats(detections, name)[kept] for name in ("pmra", "dec", "ra")]
    keys.append(-floats(detections, score)[kept])
    if "p_field" in figures:
        keys.append(floats(detections, "p_field")[kept])
    kept = kept[np.lexsort(keys)]
    objects = detections["object"].to_numpy()
    ids = np.zeros(objects.max(initial=-1) + 1, dtype=np.int64)
    ids[objects[kept]] = np.arange(1, len(kept) + 1)
    winners, taken = _own_stars(parts, detections.take(kept))
    n_detections = np.bincount(ids[objects], minlength=len(kept) + 1)[1:]
    candidates = _candidates(winners.select(figures), n_detections)
    if "p_field" in figures:
        candidates = _with_false_alarms(candidates, narrow, record)
    detections = detections.select(figures)

    # Until the last line, a reader must not take the mixture of old and new files for whole.
    record["complete"], record["n_candidates"] = False, None
    store.write(record)
    nobody = schema.member_schema(record["input"]["columns"], method).empty_table()
    sorted_members = _members(parts, winners, taken, record["input"]["columns"], method, store.path)
    write_table(store.path / "members.parquet", nobody, schema.UNITS, more=sorted_members)
    in_pieces = pa.Table.from_batches(candidates.to_batches(_LINES), candidates.schema)
    for name, table in (
        *tables.items(),
        ("fields.parquet", narrow),
        ("detections.parquet", detections.add_column(0, "candidate_id", [ids[objects]])),
        ("candidates.parquet", candidates),
        ("candidates.ecsv", in_pieces),
    ):
        write_table(store.path / name, table, schema.UNITS)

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


def _across_scales(
    detections: pa.Table, kept: Ints, segments: pa.Table, plan: Centres
) -> tuple[pa.Table, Ints, pa.Table]:
    """The detections, winners and segments that remain when each host has absorbed its parts."""
    winners, objects = detections.take(kept), detections["object"].to_numpy()
    host, (knots, slices) = hosts(winners), in_streams(winners, segments)
    near, reaches = in_area(winners, segments, plan)
    listed = np.isin(np.arange(len(kept)), host[near]) & ~knots
    owner = host[np.searchsorted(objects[kept], objects)]
    place = detections.schema.get_field_index("object")
    detections = detections.set_column(place, "object", [objects[kept][owner]])
    rows = np.cumsum(listed[owner]) - 1
    streams = segments.filter(reaches & ~slices & ~along_plane(segments))
    return detections.filter(listed[owner]), rows[kept[listed]], streams


def _own_stars(parts: Sequence[SavedPart], winners: pa.Table) -> tuple[pa.Table, dict[int, Ints]]:
    """No star is listed twice: a wide candidate leaves to a narrower one those that both claim.

    Returns the winners with what is left as `n_stars`, and by rank the ids that each has left.
    """
    taken: dict[int, Ints] = {}
    if "scale" not in winners.column_names:
        return winners, taken
    scale, sizes = floats(winners, "scale"), winners["n_stars"].to_numpy().copy()

    @cache
    def ids(rank: int) -> Ints:
        part, row = parts[winners["part"][rank].as_py()], winners["row"][rank].as_py()
        own = part.read("detections", ["members"])["members"][row].values
        return np.asarray(part.read("stars", ["source_id"])["source_id"].take(own).to_numpy())

    points, wide = Points.of(winners), np.flatnonzero(scale > 2)
    reach = (c.REACH + 1) * floats(winners, "r_half")[wide] / 60
    others, owners = pairs(points, points[wide], reach)
    for number, rank in enumerate(wide.tolist()):
        narrower = [at for at in others[owners == number].tolist() if scale[at] < scale[rank]]
        claimed = np.concatenate([np.zeros(0, dtype=np.int64), *map(ids, narrower)])
        taken[rank] = np.intersect1d(ids(rank), claimed)
        sizes[rank] -= len(taken[rank])
    return winners.set_column(winners.schema.get_field_index("n_stars"), "n_stars", [sizes]), taken


def _candidates(winners: pa.Table, n_detections: Ints) -> pa.Table:
    ra, dec = floats(winners, "ra"), floats(winners, "dec")
    longitude, latitude = galactic(ra, dec)
    names = pa.array(list(map(designation, ra, dec)), pa.string())
    columns = {"candidate_id": np.arange(1, len(winners) + 1), "name": names}
    columns |= {"ra": ra, "dec": dec, "l": longitude, "b": latitude}
    return pa.table(columns | by_name(winners) | {"n_detections": n_detections})


def _with_false_alarms(candidates: pa.Table, fields: pa.Table, record: RunRecord) -> pa.Table:
    """Add `n_false`: how many candidates as good as each one the searched fields give by chance.

        n_false = −ln(1 − p_field) × the searched sky, in units of what one field searches

    Overlapping fields find the same chance clumps, so sky that they share counts once. A run
    from before format 3 keeps the values that it was stored with, which count every field whole.
    """
    done = fields.filter(pc.equal(fields["status"], schema.OK))
    searched: float = len(done)
    if record["format_version"] >= 3:
        share = searched_share(Settings.load(record["settings"]).filter.bins)
        radius = np.sqrt(FIELD_AREA / np.pi) * share
        searched = union_of_discs(Points.at(floats(done, "ra"), floats(done, "dec")), radius)
    chance = np.minimum(floats(candidates, "p_field"), np.nextafter(1, 0))
    place = candidates.schema.get_field_index("p_field") + 1
    return candidates.add_column(place, "n_false", [-np.log1p(-chance) * searched])


def _members(
    parts: Sequence[SavedPart],
    winners: pa.Table,
    taken: dict[int, Ints],
    columns: list[str],
    method: str,
    root: Path,
) -> Iterator[pa.Table]:
    """The winners' members in order of rank, sorted through scratch files to bound the memory."""
    sizes, part_of, row_of = (winners[name].to_numpy() for name in ("n_stars", "part", "row"))
    bucket_of = (np.cumsum(sizes) - sizes) // MEMBERS_AT_ONCE
    with tempfile.TemporaryDirectory(dir=root, prefix=".sorting-") as scratch:
        for part in np.unique(part_of):
            stars = parts[part].read("stars", columns)
            lists = parts[part].read("detections", ["members", *schema.member_figures(method)])
            own = np.flatnonzero(part_of == part)
            for bucket in np.unique(bucket_of[own]):
                ranks = own[bucket_of[own] == bucket]
                chosen = lists.take(row_of[ranks])
                rows = stars.take(pc.list_flatten(chosen["members"]))
                for name in schema.member_figures(method):
                    rows = rows.append_column(name, pc.list_flatten(chosen[name]))
                owners = np.repeat(ranks, pc.list_value_length(chosen["members"]).to_numpy())
                ids, left = rows["source_id"].to_numpy(), np.ones(len(rows), dtype=bool)
                for rank in taken.keys() & ranks.tolist():
                    left &= (owners != rank) | ~np.isin(ids, taken[rank])
                rows = rows.add_column(0, "candidate_id", [owners + 1]).filter(left)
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
