"""Arrange points in rows and columns: by I and Q on a rectangular grid, or by their labels."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pcs_core.arrays import FloatArray, IntArray
from pcs_core.constellation import Constellation, bit_classes, coordinates, label_integers
from pcs_core.matching import has_repeats


class Layout(NamedTuple):
    """Rows and columns, together "lines", such that each bit is constant along one of the two.

    cells: (2, M), each point's row, from 0, and its column, counted on from the last row.
    row_classes, column_classes: the `bit_classes` of the rows and of the columns.
    labels: (M,), integers with the rows' bits first. For MI there are no bits.
    bits: (K,), the place that each of those bits has in the constellation's labels.
    by_i: (M,), the points in the order of their first coordinate.
    rank: (M,), each point's place on a path that mostly goes from neighbour to neighbour.
    """

    cells: IntArray
    row_classes: FloatArray
    column_classes: FloatArray
    labels: IntArray
    bits: IntArray
    by_i: IntArray
    rank: IntArray


@lru_cache(maxsize=16)
def layouts(constellation: Constellation, metric: str) -> tuple[Layout | None, Layout]:
    """The layout by I and Q if there is one; and by label, whose first half is the row."""
    points, no_bits = coordinates(constellation), np.zeros((len(constellation), 0), dtype=np.int64)
    bits = np.asarray(constellation.labels) if metric == "bmi" else no_bits
    half = bits.shape[1] // 2
    rows, columns = label_integers(bits[:, :half]), label_integers(bits[:, half:])
    by_label = _layout(points, bits, rows, columns)
    assert by_label is not None
    return _grid_layout(points, bits), by_label


def _layout(
    points: FloatArray, bits: IntArray, row_keys: np.ndarray, column_keys: np.ndarray
) -> Layout | None:
    _, in_row, row = np.unique(row_keys, return_index=True, return_inverse=True)
    _, in_column, column = np.unique(column_keys, return_index=True, return_inverse=True)
    by_row = (bits == bits[in_row][row]).all(axis=0)
    if not (by_row | (bits == bits[in_column][column]).all(axis=0)).all():
        return None
    first, second = bits[:, by_row], bits[:, ~by_row]
    by_i = np.argsort(points[:, 0], kind="stable")
    strip = np.argsort(by_i) // math.isqrt(len(points))
    return Layout(
        np.stack([row, len(in_row) + column]),
        bit_classes(first[in_row]),
        bit_classes(second[in_column]),
        label_integers(np.hstack([first, second])),
        np.argsort(~by_row, kind="stable"),
        by_i,
        np.argsort(np.lexsort((points[:, -1], strip))),
    )


def _grid_layout(points: FloatArray, bits: IntArray) -> Layout | None:
    """Rows by I and columns by Q, if distinct complex points fill at least half of that grid."""
    if points.shape[1] != 2 or has_repeats(points):
        return None
    if len(np.unique(points[:, 0])) * len(np.unique(points[:, 1])) > 2 * len(points):
        return None
    return _layout(points, bits, points[:, 0], points[:, 1])
