"""The test of association, at its bounds."""

import numpy as np

from gaiaphase.detect.association import is_part


def test_a_part_moves_with_its_host_and_does_not_stand_out_from_it():
    density = np.array([90, 110, 90, 90, 90, np.nan])
    offset = np.array([0.1, 0.1, 0.2, 0.45, 0.55, 0.1])
    error = np.array([0, 0, 0, 0.1, 0.1, 0])
    assert is_part(density, 10, offset, error).tolist() == [True, False, False, True, False, False]
