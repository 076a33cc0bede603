"""The device code: gathers and matrix products, written once for NumPy and CuPy."""

from collections.abc import Sequence
from types import ModuleType

import numpy as np
from numpy.typing import DTypeLike

from gaiaphase.arrays import Floats
from gaiaphase.wavelet.backend import Array, Backend


def upload_matrices(backend: Backend, matrices: Sequence[Floats], dtype: DTypeLike) -> Array:
    """Matrices as one device table of (term, input, output), with a zero last input and output."""
    table = np.pad(np.stack(matrices).mT, ((0, 0), (0, 1), (0, 1)))
    return backend.upload(np.ascontiguousarray(table, dtype=dtype))


def contract(
    backend: Backend, tables: Sequence[Array], rows: Sequence[Array], packed: Sequence[Array]
) -> Array:
    """Sum separable terms over points, at the chosen output rows.

    Parameters
    ----------
    tables : 4 arrays from `upload_matrices`, for x, y, pmra, pmdec
    rows : 4 arrays of (items, n), the outputs wanted on each axis
    packed : the 4 arrays of `Packed`, on the device

    Returns
    -------
    (items, nx, ny, nu, nv)
    """
    xp = backend.xp
    terms, inputs, _ = tables[0].shape
    items, sheets, stacks, points = packed[2].shape
    nx, ny, nu, nv = (axis.shape[1] for axis in rows)
    chosen = [
        xp.reshape(xp.take(table, xp.reshape(axis, (-1,)), axis=2), (-1, axis.shape[1]))
        for table, axis in zip(tables, rows, strict=True)
    ]
    offsets = xp.arange(terms, device=backend.device) * (inputs * items)
    offsets = xp.reshape(xp.arange(items, device=backend.device), (-1, 1, 1)) + offsets

    def gather(axis: int, start: int, stop: int) -> Array:
        """The kernel of each slot in some sheets, as (items, sheets, terms, ..., n)."""
        bins = xp.expand_dims(packed[axis][:, start:stop, ...], axis=2)
        index = bins * items + xp.reshape(offsets, (items, 1, terms) + (1,) * (bins.ndim - 3))
        found = xp.take(chosen[axis], xp.reshape(index, (-1,)), axis=0)
        return xp.reshape(found, (*index.shape, -1))

    per_sheet = items * terms * ((stacks + ny) * nu * nv + stacks * points * (nu + nv))
    step = max(4 * backend.voxels // per_sheet, 1)
    total = None
    for start in range(0, sheets, step):
        x, y, u, v = (gather(axis, start, min(start + step, sheets)) for axis in range(4))
        by_stack = xp.reshape(u.mT @ v, (*y.shape[:-1], nu * nv))
        by_sheet = xp.reshape(y.mT @ by_stack, (items, -1, ny * nu * nv))
        part = xp.reshape(x, (items, -1, nx)).mT @ by_sheet
        if total is None:
            total = part
        else:
            total += part
    return xp.reshape(total, (items, nx, ny, nu, nv))


def expand(backend: Backend, tables: Sequence[Array], rows: Sequence[Array], core: Array) -> Array:
    """Turn cores of (items, r, r, r, r) coefficients into the voxels at the chosen rows."""
    xp = backend.xp
    bases = [
        xp.reshape(xp.take(table[0, :-1, :].mT, xp.reshape(axis, (-1,)), axis=0), (*axis.shape, -1))
        for table, axis in zip(tables, rows, strict=True)
    ]
    return multiply_axes(xp, bases, core)


def multiply_axes(xp: ModuleType, matrices: Sequence[Array], cubes: Array) -> Array:
    """Apply 4 stacks of (items, n, r) matrices to the 4 axes of (items, r, r, r, r) cubes."""
    items = cubes.shape[0]
    for matrix in reversed(matrices):
        # Each product takes the last axis and puts it first, so four restore the order.
        cubes = matrix @ xp.reshape(cubes, (items, -1, matrix.shape[2])).mT
    return xp.reshape(cubes, (items, *(matrix.shape[1] for matrix in matrices)))
