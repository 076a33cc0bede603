"""From the detections of many fields to candidates: which are one object, and which speaks for it.

No detection is deleted. One that is no candidate gets a `reason`, and a `parent_id` if something
else speaks for it.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.members import components
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.absorbing import REACH, along_plane, find_hosts, in_area
from gaiaphase.pipeline.batches import LAST_FIT_REACH
from gaiaphase.pipeline.joining import join_segments
from gaiaphase.pipeline.parts import Part, gathered
from gaiaphase.pipeline.plan import Centres
from gaiaphase.sky.crossmatch import Points, pairs
from gaiaphase.sky.projection import separation
from gaiaphase.sky.tiling import corner_radius
from gaiaphase.tables.stars import by_name, floats


class Merged(NamedTuple):
    """The result of a merge. Candidates and segments have the `part` and `row` of their members."""

    candidates: pa.Table
    """Best first, with their figures and `n_detections`."""
    detections: pa.Table
    streams: pa.Table
    """The listed segments, with their `stream_id`."""
    given_up: dict[int, Ints]
    """By the row of a wide candidate, the ids of the stars that it leaves to narrower ones."""

    @property
    def figures(self) -> pa.Table:
        """The candidates without the columns that only the merge needs."""
        return self.candidates.drop_columns(["reason", "part", "row", "object"])


def merge_parts(
    parts: Sequence[Part],
    plan: Centres,
    method: str,
    parameters: Sequence[str] = (),
    *,
    by_place: bool = False,
) -> Merged:
    """Merge what the planned fields have found.

    Of detections that share stars, the most significant speaks. With the paper's method or with
    `by_place` it is the best placed one instead, because a field's edge distorts its figures.
    """
    detections = linked_detections(parts, figures := schema.figures(method, parameters))
    segments = gathered(parts, "segments", schema.SEGMENTS).sort_by([("ts", "descending")])
    reason = np.array(detections["reason"].to_pylist(), dtype=object)
    rows = np.flatnonzero(detections["reason"].is_null().to_numpy())
    usable, score = detections.take(rows), schema.SCORE[method]
    choose = best_placed if by_place or method == "paper" else _most_significant
    speakers = rows[choose(usable, score)]
    objects = detections.take(speakers)
    object_of = np.searchsorted(objects["object"].to_numpy(), usable["object"].to_numpy())
    parent_id, candidate_id = np.zeros((2, len(detections)), dtype=np.int64)
    reason[rows], parent_id[rows] = "duplicate", speakers[object_of] + 1

    host = listed = np.arange(len(objects))
    keys = [*(floats(objects, name) for name in ("pmra", "dec", "ra")), -floats(objects, score)]
    reason[speakers], parent_id[speakers] = None, 0
    if method == "likelihood":
        segments = segments.filter(~along_plane(segments))
        host = find_hosts(objects, segments)
        # What speaks for anything in the area is listed, even if it lies outside itself.
        roots = np.unique(host[in_area(objects, segments, plan)])
        listed, kept = roots[roots < len(objects)], roots[roots >= len(objects)]
        stream_id, shown = join_segments(segments := segments.take(kept - len(objects)))
        segments = segments.append_column("stream_id", [stream_id]).filter(shown)

        ids = np.zeros(len(host), dtype=np.int64)
        ids[: len(objects)], ids[kept] = speakers + 1, -stream_id
        host = host[: len(objects)]
        parent_id[speakers] = parent = np.where(host == np.arange(len(host)), 0, ids[host])
        reason[speakers] = np.select([parent > 0, parent < 0], ["absorbed", "knot"], "outside_area")
        reason[speakers[listed]] = None

        chance = np.ones(len(ids))
        np.minimum.at(chance, host, floats(objects, "p_field"))
        keys.append(chance[: len(objects)])
        objects = pa.table(by_name(objects) | {"p_field": keys[-1]})

    listed = listed[np.lexsort([key[listed] for key in keys])]
    rank = np.zeros(host.max(initial=0) + 1, dtype=np.int64)
    rank[listed] = np.arange(1, len(listed) + 1)
    candidate_id[rows] = rank[host[object_of]]
    counts = np.bincount(candidate_id, minlength=len(listed) + 1)[1:]
    candidates = objects.take(listed).append_column("n_detections", [counts])
    columns = {
        "candidate_id": pa.array(candidate_id, mask=candidate_id == 0),
        **by_name(detections.select(figures.names)),
        "detection_id": np.arange(1, len(detections) + 1),
        "reason": pa.array(reason, pa.string()),
        "parent_id": pa.array(parent_id, mask=parent_id == 0),
    }
    candidates, given_up = _own_stars(parts, candidates)
    return Merged(candidates, pa.table(columns), segments, given_up)


def linked_detections(parts: Sequence[Part], figures: pa.Schema) -> pa.Table:
    """All detections, with the `part` and `row` of each and a label, `object`.

    Detections of one scale have one label if they share a star, also through a chain of others.
    Stars are read a few parts at a time, and only parts that overlap on the sky are compared.
    """
    layout = pa.schema([*figures, ("reason", pa.string()), ("group", pa.int64())])
    detections = gathered(parts, "detections", layout)
    # The groups of all parts are numbered through.
    offsets = np.cumsum([0, *(len(part.read("detections", ["group"])) for part in parts)])
    groups = detections["group"].to_numpy() + offsets[detections["part"].to_numpy()]
    labels = components(_links(parts, offsets), offsets[-1])[groups]
    return detections.drop_columns(["group"]).append_column("object", [labels])


def _links(parts: Sequence[Part], offsets: Ints) -> Ints:
    """Pairs of groups in different parts that share a star."""

    @lru_cache(maxsize=2)
    def stars(number: int) -> tuple[Ints, Ints]:
        table = parts[number].read("stars", ["source_id", "group"])
        return table["source_id"].to_numpy(), table["group"].to_numpy() + offsets[number]

    filled = np.flatnonzero(np.diff(offsets))
    centres = [Centres.of(parts[number].fields) for number in filled.tolist()]
    scales = np.array([each.scale[0] for each in centres])
    ra, dec, radius = np.array([each.bounding_cone() for each in centres]).reshape(-1, 3).T
    links = [np.zeros((2, 0), dtype=np.int64)]
    for i, number in enumerate(filled):
        gap = separation(ra[:i], dec[:i], ra[i], dec[i]) - radius[:i] - radius[i]
        near = gap <= 2 * LAST_FIT_REACH * corner_radius(scales[i])
        for other in filled[:i][near & (scales[:i] == scales[i])]:
            (ids, groups), (other_ids, other_groups) = stars(number), stars(other)
            _, own, theirs = np.intersect1d(ids, other_ids, assume_unique=True, return_indices=True)
            linked = np.unique(groups[own] * offsets[-1] + other_groups[theirs])
            links.append(np.stack(np.divmod(linked, offsets[-1])))
    return np.concatenate(links, axis=1)


def _most_significant(detections: pa.Table, score: str) -> Ints:
    """For each object, the row of the detection with the lowest p_field."""
    objects, chance = detections["object"].to_numpy(), floats(detections, "p_field")
    return _first_of_each(objects, np.lexsort((-floats(detections, score), chance, objects)))


def best_placed(detections: pa.Table, score: str) -> Ints:
    """For each object, the row of the detection that lies nearest the middle of its field.

    Only detections of the same clump as the strongest compete: those at least half as high, at
    its position and motion. Otherwise a patch of noise that shares one star with a dwarf could
    take its place.
    """
    objects = detections["object"].to_numpy()
    column = {name: floats(detections, name) for name in (score, *schema.FIGURES.names)}
    strongest = _first_of_each(objects, np.lexsort((-column[score], objects)))
    lead = strongest[np.searchsorted(objects[strongest], objects)]

    def half_size(a: str, b: str) -> Floats:
        size = np.maximum(column[a], column[b])
        return np.asarray(np.maximum(size, size[lead]) / 2)

    points = Points.of(detections)
    alike = (
        (column[score] >= column[score][lead] / 2)
        & (points.separation(points[lead]) <= half_size("r_x", "r_y"))
        & (points.motion_difference(points[lead]) <= half_size("r_pmra", "r_pmdec"))
    )
    return _first_of_each(objects, np.lexsort((column["field_offset"], ~alike, objects)))


def _first_of_each(objects: Ints, order: Ints) -> Ints:
    return np.asarray(order[np.diff(objects[order], prepend=-1) != 0])


def _own_stars(parts: Sequence[Part], candidates: pa.Table) -> tuple[pa.Table, dict[int, Ints]]:
    """No star is listed twice: a wide candidate leaves to a narrower one those that both claim.

    Returns the candidates with what is left as `n_stars`, and by row the ids that each gives up.
    """
    given_up: dict[int, Ints] = {}
    if "scale" not in candidates.column_names:
        return candidates, given_up
    scale, sizes = floats(candidates, "scale"), candidates["n_stars"].to_numpy().copy()

    @cache
    def ids(rank: int) -> Ints:
        part, row = parts[candidates["part"][rank].as_py()], candidates["row"][rank].as_py()
        own = part.read("detections", ["members"])["members"][row].values
        return np.asarray(part.read("stars", ["source_id"])["source_id"].take(own).to_numpy())

    points, wide = Points.of(candidates), np.flatnonzero(scale > 2)
    reach = REACH * floats(candidates, "r_half")[wide] / 60
    others, owners = pairs(points, points[wide], reach)
    for number, rank in enumerate(wide.tolist()):
        narrower = [at for at in others[owners == number].tolist() if scale[at] < scale[rank]]
        claimed = np.concatenate([np.zeros(0, dtype=np.int64), *map(ids, narrower)])
        given_up[rank] = np.intersect1d(ids(rank), claimed)
        sizes[rank] -= len(given_up[rank])
    return pa.table(by_name(candidates) | {"n_stars": sizes}), given_up


def members_of(part: Part, merged: Merged, rows: Ints, columns: list[str], method: str) -> pa.Table:
    """The members of the candidates in these rows, all of which come from this part."""
    names = schema.member_figures(method)
    lists = part.read("detections", ["members", *names]).take(merged.candidates["row"].take(rows))
    stars = part.read("stars", columns).take(pc.list_flatten(lists["members"]))
    for name in names:
        stars = stars.append_column(name, pc.list_flatten(lists[name]))
    owners = np.repeat(rows, pc.list_value_length(lists["members"]).to_numpy())
    ids, left = stars["source_id"].to_numpy(), np.ones(len(stars), dtype=bool)
    for row in merged.given_up.keys() & rows.tolist():
        left &= (owners != row) | ~np.isin(ids, merged.given_up[row])
    return stars.add_column(0, "candidate_id", [owners + 1]).filter(left)
