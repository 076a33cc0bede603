"""The filter as the paper describes it: slow, plain, and the oracle for the fast one."""

import warnings
from collections.abc import Callable

import numpy as np
import pywt
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from gaiaphase.arrays import Ints
from gaiaphase.settings import Filter

Cube = NDArray[np.float32]

_POSITION, _MOTION = (0, 1), (2, 3)


def direct_filter(cells: Ints, settings: Filter) -> Cube:
    """Histogram the points, amplify wavelet scales, and smooth.

    Parameters
    ----------
    cells : (N, 4) int
        Each point's bin in x, y, pmra and pmdec.

    Returns
    -------
    (bins, bins, bins, bins) float32
    """
    histogram = np.zeros((settings.bins,) * 4, dtype=np.float32)
    np.add.at(histogram, tuple(cells.T), 1)
    summed = sum(_sharpen(histogram, wavelet, settings) for wavelet in settings.wavelets)
    return np.asarray(gaussian_filter(summed, settings.smoothing))


def _sharpen(histogram: Cube, wavelet: str, settings: Filter) -> Cube:
    if settings.layout == "4d":
        return _amplify(histogram, wavelet, settings, _POSITION + _MOTION)
    # The authors' layout: a 2D transform in motion, then one in position of its low-pass part.
    return _amplify(
        histogram,
        wavelet,
        settings,
        _MOTION,
        lambda low: _amplify(low, wavelet, settings, _POSITION),
    )


def _amplify(
    cube: Cube,
    wavelet: str,
    settings: Filter,
    axes: tuple[int, ...],
    treat_low_pass: Callable[[Cube], Cube] = lambda low: low,
) -> Cube:
    with warnings.catch_warnings():
        # The paper goes one level deeper than PyWavelets advises for 96 bins.
        warnings.filterwarnings("ignore", "Level value of")
        low, *details = pywt.wavedecn(cube, wavelet, "zero", settings.levels, axes)
    for scale in settings.scales:
        for band in details[-1 - scale].values():
            band *= settings.factor
    restored = pywt.waverecn([treat_low_pass(low), *details], wavelet, "zero", axes)
    return np.asarray(restored[tuple(slice(size) for size in cube.shape)])
