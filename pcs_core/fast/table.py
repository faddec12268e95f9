"""`Sums` as one array with a row for each field, which kernels can fill and chunks can share."""

import numpy as np

from pcs_core.arrays import FloatArray
from pcs_core.sums import Sums

COUNT, MEAN, SCATTER, PRIOR, STRETCH, BLUR, PULL = range(7)  # PULL has a row for each coordinate


def as_table(s: Sums) -> FloatArray:
    return np.vstack([s.count, s.mean, s.scatter, s.prior, s.stretches, s.blurs, s.pull.T])


def as_sums(table: FloatArray) -> Sums:
    return Sums(*table[:PULL], pull=table[PULL:].T)  # type: ignore[misc]


def merge(tables: FloatArray) -> FloatArray:
    """The table of all samples from a stack of tables of parts, added in order."""
    count, mean = tables[:, COUNT], tables[:, MEAN]
    total = tables.sum(axis=0)
    total[MEAN] = (count * mean).sum(axis=0) / np.maximum(total[COUNT], 1)
    offset = mean - total[MEAN]
    total[SCATTER] += (count * offset * offset).sum(axis=0)
    return total
