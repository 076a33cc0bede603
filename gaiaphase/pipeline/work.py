"""The task that a worker runs: a batch of fields in, their results out. It writes nothing."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from gaiaphase.detect.detection import Detection, Findings
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood.last_fit import TileSearch
from gaiaphase.detect.members import sharing_stars
from gaiaphase.detect.methods import search_tiles
from gaiaphase.errors import GaiaphaseError, cause
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.batches import Batch
from gaiaphase.pipeline.loading import BatchStars, table_of
from gaiaphase.pipeline.parts import Part
from gaiaphase.pipeline.plan import Centres
from gaiaphase.wavelet.backend import BackendName, get_backend, with_fallback
from gaiaphase.wavelet.memory import reuse_freed_memory

STARS_PER_LAUNCH = 200_000
_NOBODY = pa.table({"source_id": np.zeros(0, dtype=np.int64)})

Row = dict[str, Any]
Listed = tuple[Detection, pa.Table]
"""A detection, and its members as a star table."""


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
                own = {"field_id": row["field_id"], "reason": each.figures.get("reason") or None}
                each = replace(each, figures=each.figures | own)
                if own["reason"]:  # Its stars must not link two other detections.
                    each = Detection(each.members[:0], each.figures, np.zeros(0))
                kept.append((each, table_of(fitted).take(each.members)))

    def finish(self, counts: Mapping[str, Mapping[str, int]]) -> Part:
        tables = detection_tables(self._clumps, self._method, self._parameters)
        if self._segments:
            tables["segments"] = _segment_table(self._segments)
        return Part(pa.Table.from_pylist(self.rows, schema.FIELDS), tables, counts)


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
    return part.finish(stars.counts)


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
    listed: Sequence[Listed], method: str, parameters: Sequence[str] = ()
) -> dict[str, pa.Table]:
    """The `detections` and `stars` of a part."""
    found = [each for each, _ in listed]
    stars = pa.concat_tables([own for _, own in listed] or [_NOBODY], promote_options="default")
    ids, first = np.unique(stars["source_id"].to_numpy(), return_index=True)
    members = [ids.searchsorted(own["source_id"].to_numpy()) for _, own in listed]
    figures = schema.figures(method, parameters).append(pa.field("reason", pa.string()))
    columns = _figures(found, figures)
    for name in schema.member_figures(method):
        columns[name] = pa.array([getattr(d, name) for d in found], pa.large_list(pa.float64()))
    columns["group"] = group = sharing_stars(members)
    columns["members"] = pa.array([own.astype("i4") for own in members], pa.large_list(pa.int32()))
    of_star = np.repeat(group, [len(own) for own in members])[first]
    stars = stars.take(first).append_column("group", [of_star])
    return {"stars": stars, "detections": pa.table(columns)}
