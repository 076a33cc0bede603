"""The task that a worker runs: a batch of fields in, their results out. It writes nothing."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from gaiaphase.detect.detection import Detection, Findings
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood.last_fit import TileSearch
from gaiaphase.detect.members import components, link_groups
from gaiaphase.detect.methods import search_tiles
from gaiaphase.errors import GaiaphaseError, cause
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.batches import Batch
from gaiaphase.pipeline.loading import BatchStars, table_of
from gaiaphase.pipeline.plan import Centres
from gaiaphase.wavelet.backend import BackendName, get_backend, with_fallback
from gaiaphase.wavelet.memory import reuse_freed_memory

STARS_PER_LAUNCH = 200_000
_NOBODY = pa.table({"source_id": np.zeros(0, dtype=np.int64)})

Row = dict[str, Any]
Listed = tuple[Detection, pa.Table]
"""A detection, and its members as a star table."""


@dataclass(frozen=True)
class Part:
    """The results of a batch."""

    fields: pa.Table
    detections: pa.Table
    """The figures, `reason` (if the field set it aside), `group` (equal for those that share
    stars), `members` (rows of `stars`) and a list for each of the method's `member_figures`."""
    stars: pa.Table
    """Every member once, sorted by id, with the `group` that it belongs to."""
    counts: dict[str, dict[str, int]] = field(default_factory=dict)
    """Rows read and dropped, by partition."""
    segments: pa.Table | None = None
    """Of streams, if any: their figures, and `members`, a list of stars with their probability."""

    @property
    def has_segments(self) -> bool:
        return self.segments is not None

    def read(self, kind: str, columns: list[str]) -> pa.Table:
        """Some columns of its `stars`, `detections` or `segments`."""
        return getattr(self, kind).select(columns)


class PartBuilder:
    """Collects what fields of one scale have found. It keeps the members but not the fields."""

    def __init__(self, fields: Centres, method: str, parameters: Sequence[str] = ()) -> None:
        self.rows = [row | {"status": schema.FAILED} for row in pa.table(vars(fields)).to_pylist()]
        self._method, self._parameters = method, parameters
        self._clumps, self._segments = list[Listed](), list[Listed]()

    def add(self, row: Row, searched: Field, found: Findings) -> None:
        """Add the findings of the field that has this one of the `rows`."""
        status = schema.EMPTY if searched.is_empty else schema.OK
        row.update(status=status, coverage=searched.coverage, n_detections=len(found.clumps))
        for kept, pairs in ((self._clumps, found.clumps), (self._segments, found.segments)):
            for fitted, each in pairs:
                each = replace(each, figures=each.figures | {"field_id": row["field_id"]})
                if each.figures.get("reason"):  # Its stars must not link two other detections.
                    each = Detection(each.members[:0], each.figures, np.zeros(0))
                kept.append((each, table_of(fitted).take(each.members)))

    def finish(self, counts: dict[str, dict[str, int]]) -> Part:
        return Part(
            pa.Table.from_pylist(self.rows, schema.FIELDS),
            *detection_tables(*_pooled(self._clumps), self._method, self._parameters),
            counts,
            _segment_table(self._segments) if self._segments else None,
        )


def search_batch(batch: Batch, *, backend: BackendName) -> Part:
    """Search a batch. A field that fails is recorded with its cause, and the others go on."""
    reuse_freed_memory()
    part = PartBuilder(batch.fields, batch.settings.method, batch.terms.parameters)
    tiles = TileSearch((stars := BatchStars(batch)).field)
    for launch in _launches(stars, part.rows, get_backend(backend).fields):
        start = time.perf_counter()
        outcomes = _search([each for _, each in launch], tiles, backend)
        seconds = (time.perf_counter() - start) / len(launch)
        for (row, each), (outcome, device) in zip(launch, outcomes, strict=True):
            row.update(n_stars=len(each), seconds=seconds, backend=device)
            if isinstance(outcome, Exception):
                row["error"] = cause(outcome)
            else:
                part.add(row, each, outcome)
    return part.finish({name: dict(counts) for name, counts in stars.counts.items()})


def failed_part(batch: Batch, error: BaseException) -> Part:
    """The record of a batch whose task ended without a result."""
    part = PartBuilder(batch.fields, batch.settings.method, batch.terms.parameters)
    for row in part.rows:
        row["error"] = cause(error)
    return part.finish({})


def _launches(
    stars: BatchStars, rows: Sequence[Row], size: int
) -> Iterator[list[tuple[Row, Field]]]:
    """The fields whose stars can be read, with their rows. The others' rows get the cause."""
    launch = []
    for number, row in enumerate(rows):
        try:
            launch.append((row, stars.planned(number)))
        except GaiaphaseError as error:
            row["error"] = str(error)
        if len(launch) == size or sum(len(each) for _, each in launch) > STARS_PER_LAUNCH:
            yield launch
            launch = []
    if launch:
        yield launch


def _search(
    fields: Sequence[Field], tiles: TileSearch, backend: BackendName
) -> Sequence[tuple[Findings | Exception, str]]:
    """Each field's outcome, and the name of the backend that gave it."""
    try:
        found = with_fallback(backend, lambda: search_tiles(fields, tiles, get_backend(backend)))
        return [(each, get_backend(backend).name) for each in found]
    except Exception as error:
        if len(fields) == 1:
            return [(error, get_backend(backend).name)]
    return [outcome for each in fields for outcome in _search([each], tiles, backend)]


def _pooled(listed: Sequence[Listed]) -> tuple[list[Detection], pa.Table]:
    """All the members once, sorted by id, and the detections with rows of those as members."""
    stars = pa.concat_tables([own for _, own in listed] or [_NOBODY], promote_options="default")
    ids, first = np.unique(stars["source_id"].to_numpy(), return_index=True)
    found = [
        replace(each, members=ids.searchsorted(own["source_id"].to_numpy())) for each, own in listed
    ]
    return found, stars.take(first)


def _segment_table(listed: Sequence[Listed]) -> pa.Table:
    members = [own.append_column("probability", [each.probability]) for each, own in listed]
    stars = pa.concat_tables(members, promote_options="default").to_struct_array().combine_chunks()
    lists = pa.LargeListArray.from_arrays(np.cumsum([0, *map(len, members)]), stars)
    return pa.table(_figures([each for each, _ in listed], schema.SEGMENTS) | {"members": lists})


def _figures(found: Sequence[Detection], figures: pa.Schema) -> dict[str, pa.Array]:
    # One that was set aside lacks most figures, and one that no term applies to lacks theirs.
    values = {name: [each.figures.get(name) for each in found] for name in figures.names}
    return {f.name: pa.array(values[f.name], f.type, from_pandas=True) for f in figures}


def detection_tables(
    found: Sequence[Detection], stars: pa.Table, method: str, parameters: Sequence[str] = ()
) -> tuple[pa.Table, pa.Table]:
    """The `detections` and `stars` of a part, from detections whose members are rows of `stars`."""
    links, holder = link_groups([each.members for each in found], len(stars))
    group = components(links, len(found))
    is_member = holder >= 0
    place = (np.cumsum(is_member) - 1).astype(np.int32)
    columns = _figures(found, schema.figures(method, parameters))
    columns["reason"] = pa.array(
        [each.figures.get("reason") or None for each in found], pa.string()
    )
    for name in schema.member_figures(method):
        columns[name] = pa.array([getattr(d, name) for d in found], pa.large_list(pa.float64()))
    members = pa.array([place[each.members] for each in found], pa.large_list(pa.int32()))
    stars = stars.filter(is_member).append_column("group", pa.array(group[holder[is_member]]))
    return pa.table(columns | {"group": group, "members": members}), stars
