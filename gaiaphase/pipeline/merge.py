"""Which detections are one object, and which of them speaks for it."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.members import components
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.batches import LAST_FIT_REACH
from gaiaphase.pipeline.parts import SavedPart
from gaiaphase.pipeline.plan import Centres
from gaiaphase.sky.projection import separation
from gaiaphase.sky.tiling import corner_radius
from gaiaphase.tables.stars import floats


def linked_detections(parts: Sequence[SavedPart], method: str) -> pa.Table:
    """All detections, with the `part` and `row` of each and a label, `object`.

    Detections of one scale have one label if they share a star, also through a chain of others.
    Stars are read a few parts at a time, and only parts that overlap on the sky are compared.
    """
    figures = schema.figures(method)
    tables, offsets, seen = [], [0], np.zeros(0, dtype=np.int64)
    for number, part in enumerate(parts):
        table = part.read("detections", [*figures.names, "group"])
        size, ids = len(table), table["field_id"].to_numpy()
        places = {"part": np.full(size, number), "row": np.arange(size)}
        for name, values in (places | {"node": table["group"].to_numpy() + offsets[-1]}).items():
            table = table.append_column(name, pa.array(values))
        # Runs that overlapped in time may both have searched a field.
        tables.append(table.filter(~np.isin(ids, seen)))
        seen = np.concatenate([seen, np.unique(ids)])
        offsets.append(offsets[-1] + size)
    extra = [(name, pa.int64()) for name in ("group", "part", "row", "node")]
    empty = pa.schema([*figures, *extra]).empty_table()
    detections = pa.concat_tables([empty, *tables]).combine_chunks()
    labels = components(_links(parts, offsets), offsets[-1])[detections["node"].to_numpy()]
    detections = detections.drop_columns(["group", "node"]).append_column("object", [labels])
    return detections.sort_by([("field_id", "ascending"), ("row", "ascending")])


def _links(parts: Sequence[SavedPart], offsets: Sequence[int]) -> Ints:
    """Pairs of groups in different parts that share a star."""

    @lru_cache(maxsize=2)
    def stars(number: int) -> tuple[Ints, Ints]:
        table = parts[number].read("stars", ["source_id", "group"])
        return table["source_id"].to_numpy(), table["group"].to_numpy() + offsets[number]

    filled = np.flatnonzero(np.diff(offsets))
    centres = [
        Centres(*(c.to_numpy() for c in parts[i].fields.columns[:3])) for i in filled.tolist()
    ]
    scales = np.array([each.scale[0] for each in centres])
    ra, dec, radius = np.array([each.bounding_cone() for each in centres]).reshape(-1, 3).T
    links = [np.zeros((2, 0), dtype=np.int64)]
    for i, number in enumerate(filled):
        gap = separation(ra[:i], dec[:i], ra[i], dec[i]) - radius[:i] - radius[i]
        near = gap <= 2 * LAST_FIT_REACH * corner_radius(scales[i])
        for other in filled[:i][near & (scales[:i] == scales[i])]:
            (ids, groups), (other_ids, other_groups) = stars(number), stars(other)
            at = np.minimum(np.searchsorted(ids, other_ids), len(ids) - 1)
            shared = ids[at] == other_ids
            pairs = np.unique(groups[at[shared]] * offsets[-1] + other_groups[shared])
            links.append(np.stack(np.divmod(pairs, offsets[-1])))
    return np.concatenate(links, axis=1)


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

    ra, dec, pmra, pmdec = (column[name] for name in ("ra", "dec", "pmra", "pmdec"))
    alike = (
        (column[score] >= column[score][lead] / 2)
        & (separation(ra, dec, ra[lead], dec[lead]) <= half_size("r_x", "r_y"))
        & (np.hypot(pmra - pmra[lead], pmdec - pmdec[lead]) <= half_size("r_pmra", "r_pmdec"))
    )
    return _first_of_each(objects, np.lexsort((column["field_offset"], ~alike, objects)))


def _first_of_each(objects: Ints, order: Ints) -> Ints:
    return np.asarray(order[np.diff(objects[order], prepend=-1) != 0])
