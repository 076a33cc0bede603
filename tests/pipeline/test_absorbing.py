"""Hosts, fragments, knots and the joining of segments, on made-up figures."""

import numpy as np
import pyarrow as pa
import pytest
from astropy.coordinates import SkyCoord

from gaiaphase.pipeline.absorbing import along_plane, find_hosts
from gaiaphase.pipeline.joining import join_segments

PLAIN = {"ra": 10.0, "dec": 0.0, "pmra": 1.0, "pmdec": -1.0, "ts": 100.0, "scale": 2.0}
WIDE = {"scale": 8.0, "r_half": 60.0, "n_members": 1000.0, "p_field": 1e-50, "ts": 500.0}


def objects(*rows):
    usual = PLAIN | {"r_half": 10.0, "n_members": 30.0, "p_field": 1e-6}
    return pa.Table.from_pylist(
        [usual | {"pmra_error": 0.05, "pmdec_error": 0.05} | r for r in rows]
    )


def segments(*rows):
    usual = PLAIN | {"position_angle": 90.0, "width": 0.1, "length": 2.0, "n_members": 100.0}
    return pa.Table.from_pylist(
        [usual | {"pmra_gradient": 0.0, "pmdec_gradient": 0.0} | r for r in rows]
    )


def hosts(rows, ridges=None):
    return find_hosts(rows, segments({}).slice(0, 0) if ridges is None else ridges).tolist()


@pytest.mark.parametrize(
    ("other", "absorbed"),
    [
        ({"ra": 10.7}, True),
        ({"ra": 10.7, "pmra": 2.0}, False),
        ({"ra": 10.2, "r_half": 1.0}, False),
        ({"ra": 13.5}, False),
        ({"r_half": 35.0, "n_members": 400.0, "p_field": 1e-80}, True),
    ],
    ids=["fragment", "moves otherwise", "much denser", "far out", "the middle of it"],
)
def test_a_wide_dwarf_absorbs_its_parts_and_nothing_else(other, absorbed):
    assert hosts(objects(WIDE, other)) == [0, 0 if absorbed else 1]


def test_the_strongest_fit_of_an_object_speaks_for_it():
    widest = WIDE | {"scale": 20.0, "ts": 400.0}
    assert hosts(objects(widest, WIDE, {"ra": 10.5})) == [1, 1, 1]
    assert hosts(objects(widest | {"ts": 600.0}, WIDE, {"ra": 10.5})) == [0, 0, 0]
    assert hosts(
        objects(WIDE | {"r_half": 21.0}, {"r_half": 20.0, "n_members": 900.0, "ts": 700.0})
    ) == [1, 1]


def test_a_cluster_does_not_absorb_the_wide_dwarf_that_is_centred_on_it():
    assert hosts(objects(WIDE, {"r_half": 2.0, "n_members": 2000.0, "ts": 9000.0})) == [0, 1]


def test_a_weak_wide_clump_does_not_join_two_dwarfs():
    weak = WIDE | {"ts": 50.0}
    assert hosts(objects(weak, {"ra": 9.6, "ts": 200.0}, {"ra": 10.4})) == [1, 1, 2]


def test_a_part_across_the_pole_moves_the_opposite_way():
    across = {"ra": 190.0, "dec": 89.8}
    rows = objects(WIDE | {"dec": 89.8}, across, across | {"pmra": -1.0, "pmdec": 1.0})
    assert hosts(rows) == [0, 1, 0]


def test_the_ridge_of_the_disc_is_no_stream_but_what_crosses_it_or_runs_beside_it_is():
    def ridge(b, turn):
        middle, ahead = (SkyCoord(lon, b, unit="deg", frame="galactic").icrs for lon in (40, 41))
        angle = middle.position_angle(ahead).deg + turn
        place = {"ra": middle.ra.deg, "dec": middle.dec.deg, "position_angle": angle}
        return place | {"width": 1.5, "length": 20.0}

    found = along_plane(segments(ridge(0.3, 0), ridge(0.3, 30), ridge(4, 0)))
    assert found.tolist() == [True, False, False]


def test_a_stream_takes_its_knots_but_not_a_core_and_a_dwarf_takes_its_slices():
    rows = objects({"ra": 10.5}, {"r_half": 1.5}, {"dec": 1.0}, {"pmra": 2.0})
    assert hosts(rows, segments({})) == [4, 1, 2, 3, 4]
    assert hosts(objects(WIDE), segments({"width": 0.4})) == [0, 0]


def test_a_knot_just_past_the_end_of_a_segment_is_the_streams_too():
    rows = objects({"ra": 12.5}, {"ra": 12.5, "r_half": 1.5}, {"ra": 14.0})
    assert hosts(rows, segments({})) == [3, 1, 2, 3]


def test_segments_join_along_one_line_and_motion_and_twins_are_listed_once():
    rows = [{}, {"ra": 12.0}, {"ra": 10.1}, {"ra": 11.0, "scale": 8.0, "length": 4.0}]
    rows += [{"position_angle": 20.0}, {"ra": 12.0, "pmra": 3.0}, {"dec": 1.5}, {"ra": 20.0}]
    ids, listed = join_segments(segments(*rows))
    assert ids.tolist() == [1, 1, 1, 1, 2, 3, 4, 5]
    assert np.flatnonzero(~listed).tolist() == [2, 3]


def test_a_gradient_carries_a_stream_across_a_large_change_of_motion():
    steep = {"pmra_gradient": 0.9}
    assert join_segments(segments(steep, steep | {"ra": 12.0, "pmra": 2.8}))[0].tolist() == [1, 1]
