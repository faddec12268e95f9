"""Arrange points in rows and columns: by I and Q on a rectangular grid, or by their labels."""

from typing import NamedTuple

import numpy as np

from pcs_core.arrays import FloatArray, IntArray


class Layout(NamedTuple):
    """Rows and columns, together "lines", such that each bit is constant along one of the two.

    cells: (2, M), each point's row, from 0, and its column, counted on from the last row.
    row_classes, column_classes: the `bit_classes` of the rows and of the columns.
    labels: (M,), integers with the rows' bits first. For MI there are no bits.
    """

    cells: IntArray
    row_classes: FloatArray
    column_classes: FloatArray
    labels: IntArray


def bit_classes(bits: IntArray) -> FloatArray:
    """(2 K, M) membership: row 2 k + b is 1 for the symbols whose bit k is b."""
    return np.ascontiguousarray(np.stack([1.0 - bits.T, bits.T], axis=1).reshape(-1, len(bits)))


def _integers(bits: IntArray) -> IntArray:
    return bits @ (1 << np.arange(bits.shape[1]))[::-1]


def _layout(row_keys: np.ndarray, column_keys: np.ndarray, bits: IntArray) -> Layout | None:
    _, in_row, row = np.unique(row_keys, return_index=True, return_inverse=True)
    _, in_column, column = np.unique(column_keys, return_index=True, return_inverse=True)
    by_row = (bits == bits[in_row][row]).all(axis=0)
    if not (by_row | (bits == bits[in_column][column]).all(axis=0)).all():
        return None
    first, second = bits[:, by_row], bits[:, ~by_row]
    return Layout(
        np.stack([row, len(in_row) + column]),
        bit_classes(first[in_row]),
        bit_classes(second[in_column]),
        _integers(np.hstack([first, second])),
    )


def label_layout(bits: IntArray) -> Layout:
    """The first half of a label is its row, and the second half its column."""
    half = bits.shape[1] // 2
    layout = _layout(_integers(bits[:, :half]), _integers(bits[:, half:]), bits)
    assert layout is not None
    return layout


def grid_layout(points: FloatArray, bits: IntArray) -> Layout | None:
    """Rows by I and columns by Q, if distinct complex points fill at least half of that grid."""
    if points.shape[1] != 2 or len(np.unique(points, axis=0)) < len(points):
        return None
    if len(np.unique(points[:, 0])) * len(np.unique(points[:, 1])) > 2 * len(points):
        return None
    return _layout(points[:, 0], points[:, 1], bits)
