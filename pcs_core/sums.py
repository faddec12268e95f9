"""The sums over samples that an estimate needs. Kernels and their twin both produce them."""

from dataclasses import dataclass

import numpy as np

from pcs_core.arrays import FloatArray, IntArray

COUNT, MEAN, SCATTER, PRIOR, STRETCH, PULL = range(6)


@dataclass(frozen=True)
class Sums:
    """One column for each symbol, in nats. The rows of `table` are:

    COUNT, MEAN, SCATTER: the number of its samples, their mean score, and the sum of their
        squared deviations from that mean.
    PRIOR: sum_n omega_n A_nm / p_m.
    STRETCH: parts that add up to sum_j x_j . G_j, the derivative of the scores' sum in ln s.
    PULL and the row after it: the coordinates of G_m, where the points' gradient is asked for.
    """

    table: FloatArray

    @property
    def mean(self) -> FloatArray:
        return self.table[MEAN]

    @property
    def prior(self) -> FloatArray:
        return self.table[PRIOR]

    @property
    def stretch(self) -> float:
        return float(self.table[STRETCH].sum())

    @property
    def pull(self) -> FloatArray:
        return self.table[PULL:].T

    def standard_error(self, omega: FloatArray) -> float:
        """Of sum_n omega_n g_n. The composition is fixed, so only variance within a symbol counts.

        A symbol sent once borrows the pooled variance of the others. If all were sent once, the
        variance across symbols stands in, which errs on the safe side.
        """
        used = np.flatnonzero(omega * self.table[COUNT])
        (count, mean, scatter), omega = self.table[:PRIOR].take(used, axis=1), omega[used]
        freedom = count - 1
        if freedom.any():
            pooled = scatter.sum() / freedom.sum()
        elif len(mean) > 1:
            pooled = mean.var(ddof=1)
        else:
            return np.inf
        variance = np.where(freedom > 0, scatter / np.maximum(freedom, 1), pooled)
        return float(np.sqrt((omega**2 * count) @ variance))


def new_table(size: int, dimensions: int) -> FloatArray:
    return np.zeros((PULL + dimensions, size))


def score_table(scores: FloatArray, indices: IntArray, size: int, dimensions: int) -> FloatArray:
    """A table with the rows COUNT, MEAN and SCATTER filled in."""
    table = new_table(size, dimensions)
    table[COUNT] = np.bincount(indices, minlength=size)
    table[MEAN] = np.bincount(indices, scores, size) / np.maximum(table[COUNT], 1)
    table[SCATTER] = np.bincount(indices, (scores - table[MEAN, indices]) ** 2, size)
    return table


def merge(tables: FloatArray) -> FloatArray:
    """The table of all samples from a stack of tables of parts, added in order."""
    count, mean = tables[:, COUNT], tables[:, MEAN]
    total = tables.sum(axis=0)
    total[MEAN] = (count * mean).sum(axis=0) / np.maximum(total[COUNT], 1)
    offset = mean - total[MEAN]
    total[SCATTER] += (count * offset * offset).sum(axis=0)
    return total
