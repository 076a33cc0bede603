"""The device code: gathers and matrix products, written once for NumPy and CuPy.

Results have the axes (item, y, pmra, pmdec, x). Putting x last lets the final product write them
in place, and regions are longest along the sky axes, which keeps their runs few.
"""

from collections.abc import Sequence
from math import prod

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
    (items, ny, nu, nv, nx)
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
        part = by_sheet.mT @ xp.reshape(x, (items, -1, nx))
        if total is None:
            total = part
        else:
            total += part
    return xp.reshape(total, (items, ny, nu, nv, nx))


def expand(backend: Backend, tables: Sequence[Array], rows: Sequence[Array], core: Array) -> Array:
    """Turn cores of (items, ry, ru, rv, rx) coefficients into voxels, as `contract` lays them out."""
    xp = backend.xp
    items = core.shape[0]
    for axis in (1, 2, 3, 0):
        basis = xp.take(tables[axis][0, :-1, :].mT, xp.reshape(rows[axis], (-1,)), axis=0)
        rank = basis.shape[1]
        size = prod(core.shape[1:]) // rank
        core = xp.reshape(core, (items, rank, size)).mT @ xp.reshape(basis, (items, -1, rank)).mT
    return xp.reshape(core, (items, *(rows[axis].shape[1] for axis in (1, 2, 3, 0))))
