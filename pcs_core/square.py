"""A square QAM on AWGN is two copies of a PAM, as long as p is a product."""

from dataclasses import dataclass, replace

import numpy as np

from pcs_core.arrays import FloatArray, IntArray
from pcs_core.constellation import Constellation
from pcs_core.link import Link


@dataclass(frozen=True)
class Square:
    """The link of one axis, which carries half the rate, and each point's two levels."""

    axis: Link
    cells: IntArray

    def product(self, p: FloatArray) -> FloatArray:
        return p[self.cells[0]] * p[self.cells[1]]


def split_square(link: Link) -> Square | None:
    grid = link.constellation._layouts[link.metric][0]
    if link.law != "awgn" or grid is None:
        return None
    i, q = (np.unique(coordinate) for coordinate in link.points.T)
    if len(i) ** 2 != link.size or not np.array_equal(i, q):
        return None
    labels = None
    if link.bits is not None:
        if sorted(grid.row_classes.tolist()) != sorted(grid.column_classes.tolist()):
            return None
        labels = grid.row_classes[1::2].T
    # Real noise has twice the variance of one complex coordinate, so the levels grow by sqrt 2.
    pam = Constellation(np.sqrt(2) * i, labels)
    return Square(replace(link, constellation=pam), grid.cells % len(i))
