"""A square QAM on AWGN is two copies of a PAM, as long as p is a product."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcs_core.arrays import FloatArray, IntArray
from pcs_core.constellation import Constellation
from pcs_core.link import Link
from pcs_core.noise_models import Gaussian


class Square(NamedTuple):
    """The link of one axis, which carries half the rate, and each point's two levels."""

    axis: Link
    cells: IntArray

    def product(self, p: FloatArray) -> FloatArray:
        return p[self.cells[0]] * p[self.cells[1]]


def split_square(link: Link) -> Square | None:
    gaussian = isinstance(link.true_noise, Gaussian) and link.true_noise == link.assumed_noise
    if not gaussian or link.dimensions != 2:
        return None
    (i, rows), (q, columns) = (np.unique(axis, return_inverse=True) for axis in link.points.T)
    cells = rows * len(i) + columns
    # np.array_equal would swallow an exception that a signal's handler raises.
    if i.tolist() != q.tolist() or not len(np.unique(cells)) == link.size == len(i) ** 2:
        return None
    labels = None
    if link.bits is not None:  # each bit must belong to one axis, and both axes have the same
        bits = link.bits[np.argsort(cells)].reshape(len(i), len(i), -1)
        bits = bits ^ bits[0, 0]
        on_i, on_q = ((bits == line).all(axis=(0, 1)) for line in (bits[:, :1], bits[:1]))
        labels, others = bits[:, 0, on_i], bits[0][:, ~on_i]
        if not (on_i | on_q).all() or sorted(labels.T.tolist()) != sorted(others.T.tolist()):
            return None
    # Real noise has twice the variance of one complex coordinate, so the levels grow by sqrt 2.
    pam = Constellation(np.sqrt(2) * i, labels)
    return Square(replace(link, constellation=pam), np.array([rows, columns]))
