import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from gaiaphase.wavelet.labelling import find_runs, label


@given(st.integers(0, 1000), st.sampled_from([0.0, 0.01, 0.03, 0.1, 0.5, 1.0]))
def test_regions_equal_those_of_scipy(seed, filled):
    rng = np.random.default_rng(seed)
    values = rng.random(rng.integers(2, 9, 4))
    inside = values < filled
    inside[..., -1] = False
    origin = np.array([[0, 5, 100, 119]])
    # Two tiles of one box, and the same voxels again as another box.
    runs = [
        find_runs(values[None, :, :, at], inside[None, :, :, at], np.array([box]), origin + shift)
        for box in (0, 1)
        for at, shift in ((slice(1), 0), (slice(1, None), np.array([0, 0, 1, 0])))
    ]
    regions = label(runs)

    labels, count = ndimage.label(inside, np.ones((3,) * 4))
    assert np.array_equal(np.sort(regions.box), np.repeat([0, 1], count))
    ours = regions[regions.box == 1]
    ours = ours[np.argsort(ours.first)]
    for number in range(count):
        voxels = np.argwhere(labels == number + 1) + origin
        assert ours.peak[number] == values[labels == number + 1].max()
        assert np.array_equal(ours.low[number], voxels.min(axis=0))
        assert np.array_equal(ours.high[number], voxels.max(axis=0) + 1)
        np.testing.assert_allclose(ours.mean[number], voxels.mean(axis=0))
        np.testing.assert_allclose(ours.std[number], voxels.std(axis=0), atol=1e-5)
