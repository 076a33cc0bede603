"""The task that a worker runs: a batch of fields in, their results out. It writes nothing."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from gaiaphase.detect.detection import Detection
from gaiaphase.detect.field import Field
from gaiaphase.detect.members import components, link_groups
from gaiaphase.detect.methods import search_fields
from gaiaphase.errors import cause
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.batches import Batch
from gaiaphase.pipeline.loading import BatchStars
from gaiaphase.pipeline.plan import Centres
from gaiaphase.wavelet.backend import Backend, BackendName, get_backend
from gaiaphase.wavelet.memory import reuse_freed_memory

STARS_PER_LAUNCH = 200_000


@dataclass(frozen=True)
class Part:
    """The results of a batch."""

    fields: pa.Table
    detections: pa.Table
    """The figures, `group` (equal for those that share stars), `members` (rows of `stars`) and a
    list for each of the method's `member_figures`."""
    stars: pa.Table
    """Every member once, sorted by id, with the `group` that it belongs to."""
    counts: dict[str, dict[str, int]] = field(default_factory=dict)
    """Rows read and dropped, by partition."""


def search_batch(batch: Batch, *, backend: BackendName) -> Part:
    """Search a batch. A field that fails is recorded with its cause, and the others go on."""
    device = get_backend(backend)
    reuse_freed_memory()
    stars = BatchStars(batch)
    rows = field_rows(batch.fields, schema.FAILED)
    readable = []
    for number, needs in enumerate(batch.needs):
        if causes := [stars.errors[piece] for piece in needs if piece in stars.errors]:
            rows[number]["error"] = causes[0]
        else:
            readable.append(number)

    found: list[Detection] = []
    for launch in _launches(stars, batch.fields, readable, device.fields):
        start = time.perf_counter()
        outcomes = _search([each for _, each in launch], device)
        seconds = (time.perf_counter() - start) / len(launch)
        for (number, each), outcome in zip(launch, outcomes, strict=True):
            row = rows[number]
            row.update(n_stars=len(each), seconds=seconds, backend=device.name)
            if isinstance(outcome, Exception):
                row["error"] = cause(outcome)
                continue
            status = schema.EMPTY if each.is_empty else schema.OK
            row.update(status=status, coverage=each.coverage, n_detections=len(outcome))
            for detection in outcome:
                detection.figures["field_id"] = batch.fields.field_id[number]
                found.append(replace(detection, members=each.rows[detection.members]))
    return Part(
        pa.Table.from_pylist(rows, schema.FIELDS),
        *detection_tables(found, stars.table, batch.settings.method),
        {name: dict(counts) for name, counts in stars.counts.items()},
    )


def failed_part(fields: Centres, error: BaseException, method: str) -> Part:
    """The record of a batch whose task ended without a result."""
    rows = [row | {"error": cause(error)} for row in field_rows(fields, schema.FAILED)]
    nobody = pa.table({"source_id": np.zeros(0, dtype=np.int64)})
    return Part(pa.Table.from_pylist(rows, schema.FIELDS), *detection_tables([], nobody, method))


def field_rows(fields: Centres, status: str) -> list[dict[str, object]]:
    """A row of the field table for each field."""
    return [row | {"status": status} for row in pa.table(vars(fields)).to_pylist()]


def _launches(
    stars: BatchStars, centres: Centres, numbers: Sequence[int], size: int
) -> Iterator[list[tuple[int, Field]]]:
    launch = []
    for number in numbers:
        launch.append((number, stars.field(centres.ra[number], centres.dec[number])))
        if len(launch) == size or sum(len(each) for _, each in launch) > STARS_PER_LAUNCH:
            yield launch
            launch = []
    if launch:
        yield launch


def _search(fields: Sequence[Field], device: Backend) -> Sequence[list[Detection] | Exception]:
    try:
        return search_fields(fields, device)
    except Exception as error:
        if len(fields) == 1:
            return [error]
    return [outcome for each in fields for outcome in _search([each], device)]


def detection_tables(
    found: Sequence[Detection], stars: pa.Table, method: str
) -> tuple[pa.Table, pa.Table]:
    """The `detections` and `stars` of a part, from detections whose members are rows of `stars`."""
    figures = schema.figures(method)
    links, holder = link_groups([each.members for each in found], len(stars))
    group = components(links, len(found))
    is_member = holder >= 0
    place = (np.cumsum(is_member) - 1).astype(np.int32)
    values = {name: [each.figures[name] for each in found] for name in figures.names}
    columns = {f.name: pa.array(values[f.name], f.type, from_pandas=True) for f in figures}
    for name in schema.member_figures(method):
        columns[name] = pa.array([getattr(d, name) for d in found], pa.large_list(pa.float64()))
    members = pa.array([place[each.members] for each in found], pa.large_list(pa.int32()))
    stars = stars.filter(is_member).append_column("group", pa.array(group[holder[is_member]]))
    return pa.table(columns | {"group": group, "members": members}), stars
