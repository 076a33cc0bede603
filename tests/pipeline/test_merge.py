"""The merge, on made-up detections, against a plain union of sets."""

import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from gaiaphase.detect.detection import Detection
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.merge import best_placed, linked_detections
from gaiaphase.pipeline.parts import Part, list_parts, save_part
from gaiaphase.pipeline.plan import Centres
from gaiaphase.pipeline.work import PartBuilder, detection_tables

FIGURES = schema.figures("paper")
STARS = pa.table({"source_id": 2**62 + np.arange(40)})


def figures(**values):
    plain = {c.name: False if c.type == pa.bool_() else 1 for c in FIGURES}
    return plain | values


def save(folder, field_id, groups):
    found = [Detection(np.array(sorted(group)), figures(field_id=field_id)) for group in groups]
    centre = Centres(np.array([field_id]), np.array([0.3 * field_id]), np.array([0.0]))
    fields = pa.Table.from_pylist(
        [row | {"status": schema.OK} for row in PartBuilder(centre, "paper").rows], schema.FIELDS
    )
    listed = [(each, STARS.take(each.members)) for each in found]
    save_part(folder, Part(fields, detection_tables(listed, "paper")))


groups = st.lists(st.sets(st.integers(0, 39), min_size=1, max_size=3), max_size=5)


@given(st.lists(groups, min_size=1, max_size=5))
def test_detections_are_one_object_exactly_if_a_chain_of_stars_joins_them(tmp_path_factory, parts):
    folder = tmp_path_factory.mktemp("parts")
    for number, part in enumerate(parts):
        save(folder, number, part)
    save(folder, 0, parts[0])  # As when two runs have both searched a field.
    everything = [group for part in parts for group in part]
    joined = np.array([[bool(a & b) for a in everything] for b in everything], dtype=float)
    expected = np.linalg.matrix_power(joined.reshape(len(everything), len(everything)), 25) > 0
    labels = linked_detections(list_parts(folder), schema.FIGURES)["object"].to_numpy()
    assert np.array_equal(labels[:, None] == labels, expected)


def test_noise_that_shares_a_star_does_not_replace_the_dwarf():
    rows = [
        figures(sigma_w=90, field_offset=0.8),
        figures(sigma_w=70, field_offset=0.4),
        figures(sigma_w=10, field_offset=0.0),
        figures(sigma_w=60, field_offset=0.1, pmra=3),
        figures(sigma_w=60, field_offset=0.1, ra=2),
        figures(sigma_w=9.5, field_offset=0.7),
    ]
    table = pa.Table.from_pylist(rows, FIGURES).append_column("object", [[4, 4, 4, 4, 4, 9]])
    assert best_placed(table, "sigma_w").tolist() == [1, 5]
