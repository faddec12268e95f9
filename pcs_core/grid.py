"""Recognise points on a rectangular grid, where the Gaussian likelihood factors into I and Q."""

from dataclasses import dataclass

import numpy as np

from pcs_core.arrays import FloatArray, IntArray


@dataclass(frozen=True)
class Grid:
    """Point m lies at (levels[0][cells[0, m]], levels[1][cells[1, m]]). Cells may be vacant.

    classes holds the `bit_classes` of each axis's levels, if every bit depends on one axis alone.
    """

    levels: tuple[FloatArray, FloatArray]
    cells: IntArray
    classes: tuple[FloatArray, FloatArray] | None


def bit_classes(bits: IntArray | None, size: int) -> FloatArray:
    """(2 K, size) membership: row 2 k + b is 1 for the symbols whose bit k is b."""
    if bits is None:
        return np.zeros((0, size))
    return np.ascontiguousarray(np.stack([1.0 - bits.T, bits.T], axis=1).reshape(-1, size))


def find_grid(points: FloatArray, bits: IntArray | None) -> Grid | None:
    """The grid that distinct complex points fill at least half of, if there is one."""
    if points.shape[1] != 2:
        return None
    i, first_i, row = np.unique(points[:, 0], return_index=True, return_inverse=True)
    q, first_q, column = np.unique(points[:, 1], return_index=True, return_inverse=True)
    size = len(points)
    if len(i) * len(q) > 2 * size or len(np.unique(row * len(q) + column)) < size:
        return None
    classes = None
    if bits is not None:
        on_i = (bits == bits[first_i][row]).all(axis=0)
        on_q = (bits == bits[first_q][column]).all(axis=0) & ~on_i
        if (on_i | on_q).all() and on_i.any() and on_q.any():
            classes = (
                bit_classes(bits[first_i][:, on_i], len(i)),
                bit_classes(bits[first_q][:, on_q], len(q)),
            )
    return Grid((i, q), np.stack([row, column]).astype(np.int64), classes)
